"""Integrands as formulas of the symbols alone, in which a sampler can look for narrow regions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.forms.nonlinear.tabulation import Tabulator
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN

SITES = 6
RISES, WITHOUT_LEVEL = (1.0, 1.15, 1.3), (0.0, 1.0, 300.0)
"""The unknown is frozen at these multiples of its first level or, if that is 0, at these values."""


def frozen_fluxes(statement: SteppedStatement) -> Iterator[Expr]:
    """Each flux at a few quadrature points and levels of the unknown. Collective."""
    factors, layout = statement.factors.expressions, statement.frame.layout
    symbols = {f"{FACTOR}{index}": each for index, each in enumerate(factors)}
    ranged = {name for name, e in symbols.items() if e.names("parameter") | e.names("input")}
    level, random = _level(statement), np.random.default_rng(0)
    levels = level * np.array(RISES) if level else WITHOUT_LEVEL
    for integral in statement.integrals:
        held = set().union(*(flux.names("parameter") for flux in integral.integrand.fluxes))
        if not held & ranged:
            continue
        sites = np.zeros((1, 0))
        if integral.fields:
            own = Tabulator(statement.assembler.kernels, statement.unknown, integral)
            points = np.sort(random.choice(len(own), min(len(own), SITES), replace=False))
            rule = own(points, np.zeros((layout.size, 0)), 0)
            sites = np.vstack(layout.gather(rule.fields.T))
            sites = sites[:: max(len(sites) // SITES, 1)]
        for index in range(max(len(sites), len(levels)) if len(sites) else 0):
            values = {f"{FIELD}{j}": x for j, x in enumerate(sites[index % len(sites)])}
            for j, leaf in enumerate(integral.unknowns):
                is_slope = leaf.data.order or integral.integrand.rates[j]
                values[f"{UNKNOWN}{j}"] = 0.0 if is_slope else levels[index % len(levels)]
            leaves = symbols | {name: number(value) for name, value in values.items()}
            yield from (_substituted(flux, leaves) for flux in integral.integrand.fluxes)


def _level(statement: SteppedStatement) -> float:
    """The largest size of the initial value, or of a steady problem's first guess."""
    factors, initial, space = statement.factors, statement.initial, statement.frame.parameters
    centre = np.concatenate([space.centre, np.zeros(len(factors.inputs) + 1)])
    start = initial.vectors @ factors.program(centre[:, None])[initial.index, 0]
    start = statement.guess if factors.t_end is None else start
    return float(statement.frame.layout.max(float(abs(start).max(initial=0.0))))


def _substituted(flux: Expr, leaves: Mapping[str, Expr]) -> Expr:
    return flux.with_leaves(lambda leaf: leaves.get(leaf.name, leaf))
