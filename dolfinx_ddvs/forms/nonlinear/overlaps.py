"""Two steps in separate integrals may add up to a peak, which neither integrand shows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.symbolic.pointwise import UNKNOWN, variable
from dolfinx_ddvs.system.parallel import Layout


def warn_of_split_peaks(integrals: Sequence[PointIntegral], layout: Layout) -> None:
    """Collective."""
    for one, other in combinations(integrals, 2):
        if one.rule.kind != other.rule.kind or not _steep_terms(one) & _steep_terms(other):
            continue
        ours, theirs = ({*map(tuple, each.region.entities.tolist())} for each in (one, other))
        if layout.max(len(ours & theirs)):
            warn(
                f"Two terms that may change steeply with the unknown overlap, over "
                f"{one.region.label} with degree {one.rule.degree} and over {other.region.label} "
                f"with degree {other.rule.degree}. If they add up to a narrow peak, as of latent "
                "heat, a time step can pass over it. Write both with one measure.",
                UserWarning,
            )


def _steep_terms(integral: PointIntegral) -> set[tuple[Node, bool, Node]]:
    """Each test function, whether its flux holds a rate, and an unknown that it is steep in."""
    integrand = integral.integrand
    leaves = {variable(UNKNOWN, j).name: each for j, each in enumerate(integral.unknowns)}
    rates = {name for name, rate in zip(leaves, integrand.rates, strict=True) if rate}
    terms = zip(integral.tests, integrand.fluxes, integrand.bumps.steep, strict=True)
    return {
        (test, not rates.isdisjoint(flux.names("parameter")), leaves[name])
        for test, flux, steep in terms
        for name in steep
    }
