"""A nonlinear or time-varying model as the data of ``runtime/nonlinear.h``."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_ddvs.export.channels import holds
from dolfinx_ddvs.export.fmu.header import Code, Header
from dolfinx_ddvs.export.fmu.unit import EngineLayout, Unit
from dolfinx_ddvs.online.nonlinear.enthalpy import GAUSS_NODES, GAUSS_WEIGHTS, Storage
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.online.nonlinear.system import STEADY_SHARE, SteppedSystem
from dolfinx_ddvs.symbolic.expressions import Expr, walk
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, variable, without

STEP_SHARE = 0.1
"""Of the model's own tolerance for a step. Co-Simulation takes many more steps, which add up."""
_SWITCHES = ("lt", "le", "tanh", "erf", "atan")


def write_nonlinear(header: Header, unit: Unit, rom: SteppedSystem) -> EngineLayout:
    equation, control, signals = rom.equation, rom.control, rom.factors.expressions
    steady, window = rom.factors.t_end is None, rom.factors.t_end or 1.0
    header.array("int", "FIXED_SIGNALS", [*equation.lifts, *equation.starts])
    stiffness, masses = map(equation.factors_of, (rom.terms.stiffness, rom.terms.mass))
    header.array("int", "TERM_SIGNALS", [*stiffness, *masses])
    header.array("int", "TERM_OF_RATE", [0] * len(stiffness) + [1] * len(masses))
    header.array("double", "MATRICES", rom.terms.matrices)
    header.array("int", "LOAD_SIGNALS", rom.excitation.load_signals)
    header.array("double", "LOADS", -rom.terms.loads.T)
    _write_rules(header, rom)
    header.array("double", "GRAMS", equation.norms.grams)
    header.array("int", "MODE_MEMBERS", equation.members)
    header.array("double", "RESPONSES", control.least)
    header.matrix("GAUGES", np.zeros((0, rom.size)) if control.gauges is None else control.gauges.T)
    header.array("double", "ANCHORS", rom.anchors)
    header.array("double", "GUESSES", rom.guesses)
    ranges = rom.parameters.ranges + rom.parameters.input_ranges
    header.array("int", "LOGARITHMIC", [each.log for each in ranges])

    timed_mass = any(holds(signals[k], "time", "input") for k in masses)
    varying = timed_mass or any(any(rule.integrand.rates) for rule in equation.rules)
    header.define(
        ENGINE="nonlinear.h",
        STEADY=steady,
        LIFTS=len(equation.lifts),
        FIXED=equation.fixed,
        MODES=equation.modes,
        MEMBERS=len(equation.norms.grams),
        TERMS=len(rom.terms.matrices),
        LOAD_COUNT=len(rom.excitation.load_signals),
        GUESS_COUNT=len(rom.guesses),
        MASSLESS=equation.algebraic,
        CONSTANT_MASS=not (varying or equation.algebraic),
        CONSERVES_HEAT=not timed_mass and all(_is_stored(rule, signals) for rule in equation.rules),
        TOLERANCE=control.tolerance * (STEADY_SHARE if steady else STEP_SHARE),
        FIRST_STEP=control.first * window,
        LONGEST_STEP=control.longest * window,
    )
    at_once = signals if steady or equation.algebraic else [signals[k] for k in equation.lifts]
    direct = frozenset(node.name for node in walk(at_once) if node.op == "input")
    return EngineLayout(0 if steady else equation.modes, signals, np.arange(rom.size), direct)


def _write_rules(header: Header, rom: SteppedSystem) -> None:
    """The records of the rules, then of the stores, the latent ones first, and of the watches."""
    equation, factors = rom.equation, rom.factors
    rules, latent, smooth, watches = (list[tuple[int | str, ...]]() for _ in range(4))
    for k, rule in enumerate(equation.rules):
        integrand, record = rule.integrand, _Records(header, f"RULE{k}", rule, factors.expressions)
        rules.append(record(integrand.direct, [*integrand.slopes.values()], [*integrand.slopes]))
        for each in integrand.capacities:
            places = each.unknown, each.flux, len(integrand.fluxes)
            store = record([each.formula], each.knots.one_by_one(), places)
            (latent if each in integrand.latent else smooth).append(store)
        if integrand.peak_search.parts:
            watches.append(record(integrand.peak_search.parts, (), ()))
    header.records("Rule", "RULE_LIST", [*rules, *latent, *smooth, *watches])
    header.array("double", "STORE_RESPONSES", [_response(each, rom) for each in equation.stores])
    header.array("double", "GAUSS_NODES", GAUSS_NODES)
    header.array("double", "GAUSS_WEIGHTS", GAUSS_WEIGHTS)
    header.formulas("SIGNAL_PEAKS", factors.peak_search.parts, factors.names + factors.inputs, True)
    direct = walk(flux for rule in equation.rules for flux in rule.integrand.direct)
    header.define(
        RULES=len(rules),
        LATENT=len(latent),
        STORES=len(latent) + len(smooth),
        WATCHES=len(watches),
        SWITCHING=bool(latent or watches) or any(node.op in _SWITCHES for node in direct),
    )


def _is_stored(rule: PointRule, signals: tuple[Expr, ...]) -> bool:
    """Whether all of its terms in du/dt are the rates of enthalpies, of the field alone."""
    integrand = rule.integrand
    rates = {variable(UNKNOWN, j).name for j, is_rate in enumerate(integrand.rates) if is_rate}
    for k, flux in enumerate(integrand.fluxes):
        rest = without(flux, [each.rate for each in integrand.capacities if each.flux == k])
        if rest.names("parameter") & rates:
            return False
    held = (leaf for each in integrand.capacities for leaf in each.other_leaves)
    timed = any(letter == FACTOR and holds(signals[at], "time", "input") for letter, at in held)
    return not timed and all(each.exact for each in integrand.capacities)


def _response(store: Storage, rom: SteppedSystem) -> float:
    """The size that a store's unknown has in a smooth field whose norm is the least response."""
    equation = rom.equation
    own = equation.fixed + np.flatnonzero(equation.members == store.member)
    sizes = abs(store.trials[store.capacity.unknown][own]).max(axis=1)
    sizes /= np.sqrt(equation.norms.gram.diagonal()[own])
    return float(rom.control.least[store.member] * np.median(sizes))


class _Records:
    """Writes a rule's arrays, and then gives ``Rule`` records that share them."""

    def __init__(
        self, header: Header, name: str, rule: PointRule, signals: tuple[Expr, ...]
    ) -> None:
        rates = rule.integrand.rates
        counts = {UNKNOWN: len(rates), FACTOR: len(signals), FIELD: len(rule.fields)}
        self._leaves = tuple(variable(x, k).name for x, size in counts.items() for k in range(size))
        self._header, self._names = header, (f"{name}_{k}" for k in itertools.count())
        self._counts = len(rule), len(rates), len(rule.fields)
        arrays = [
            ("int", f"{name}_OF_RATE", rates),
            ("double", f"{name}_TRIALS", rule.trials.transpose(2, 0, 1)),
            ("double", f"{name}_TESTS", rule.tests.swapaxes(0, 1) * rule.weights[:, None, None]),
            ("double", f"{name}_FIELDS", rule.fields.T),
        ]
        for array in arrays:
            header.array(*array)
        self._arrays = [each for _, each, _ in arrays]

    def __call__(
        self, fluxes: Sequence[Expr], slopes: Sequence[Expr], pairs: Sequence[Any]
    ) -> tuple[int | str, ...]:
        name = next(self._names)
        self._header.formulas(f"{name}_FLUXES", fluxes, self._leaves)
        self._header.formulas(f"{name}_SLOPES", slopes, self._leaves)
        self._header.array("int", f"{name}_PAIRS", pairs)
        pointers = f"&{name}_FLUXES", f"&{name}_SLOPES", f"{name}_PAIRS", *self._arrays
        return *self._counts, *map(Code, pointers)
