"""Refusing the abrupt terms that a time step could pass over with no sign of it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.symbolic.pointwise import UNKNOWN, variable
from dolfinx_ddvs.system.parallel import Layout

_STEPS = ("lt", "le", "min", "max", "tanh", "erf", "atan")


def check_abrupt_terms(integrals: Sequence[PointIntegral], layout: Layout) -> None:
    """Collective."""
    for integral in integrals:
        unsolved = (node for each in integral.integrand.latent for node in each.knots.unsolved)
        if any(node.op in ("lt", "le") for node in unsolved):
            raise FormError(
                f"m has a condition on the unknown, over {integral.region.label}, that cannot be "
                "solved for it, so the heat that it stores cannot be found. Compare the unknown "
                "itself with a level, as in conditional(T < level, ...)."
            )
    # Two steps in separate integrals may add up to a peak, which neither integrand shows.
    for one, other in combinations(integrals, 2):
        if (one.rule.mesh, one.rule.kind) != (other.rule.mesh, other.rule.kind) or not _steps(
            one
        ) & _steps(other):
            continue
        ours, theirs = ({*map(tuple, each.region.entities.tolist())} for each in (one, other))
        if layout.max(len(ours & theirs)):
            raise FormError(
                f"Two terms that switch with the unknown overlap, over {one.region.label} with "
                f"degree {one.rule.degree} and over {other.region.label} with degree "
                f"{other.rule.degree}. They may add up to a narrow peak, which a time step would "
                "pass over. Write both with one measure and one degree, such as dx(1, degree=2)."
            )


def _steps(integral: PointIntegral) -> set[tuple[Node, Node]]:
    """Each test function, with an unknown at which its direct flux can step between two levels."""
    leaves = {variable(UNKNOWN, j).name: each for j, each in enumerate(integral.unknowns)}
    return {
        (test, leaves[name])
        for test, flux in zip(integral.tests, integral.integrand.direct, strict=True)
        for node in filter(_is_step, flux.nodes())
        for name in node.names("parameter") & leaves.keys()
    }


def _is_step(node: Expr) -> bool:
    logistic = node.op == "div" and any(each.op == "exp" for each in node.args[1].nodes())
    return logistic or node.op in _STEPS
