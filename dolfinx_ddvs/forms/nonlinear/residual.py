"""A residual, split into affine terms that stay exact and integrands for quadrature points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import ufl

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.terms import (
    Gathered,
    Integral,
    Place,
    Splitter,
    Term,
    gather,
    terms_of,
)
from dolfinx_ddvs.forms.nonlinear.integrals import Unknown
from dolfinx_ddvs.forms.nonlinear.linearity import linear_parts
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Derivative, Node, apply
from dolfinx_ddvs.forms.separation.products import joined
from dolfinx_ddvs.forms.separation.reader import argument
from dolfinx_ddvs.forms.separation.split import NONLINEAR

POINT_MEASURES = ("cell", "exterior_facet", "interior_facet")


class Residual:
    """Collects ``m(du/dt, v) + a(u, v) - L(v) + sum(fluxes[place][v] * v)`` from forms.

    ``functions`` are the splitter's copies of those that stand for the unknown, if any.
    """

    def __init__(self, splitter: Splitter, unknown: Unknown, functions: Sequence[Any]) -> None:
        self._splitter, self.unknown, self.functions = splitter, unknown, functions
        self._exact: dict[str, Gathered] = {"a": {}, "m": {}, "L": {}}
        self.fluxes: dict[Place, dict[Node, Node]] = {}

    def add(self, form: Any, where: str) -> None:
        """Add ``form``, which is the one named ``"F"``, ``"a"``, ``"m"`` or ``"L"``."""
        for node, places in self._splitter.integrands(form, where):
            if where in ("a", "m"):
                self._slopes(node, 1, where)
            node = apply("mul", graph.number(-1 if where == "L" else 1), self._posed(node, where))
            for test, flux in self._slopes(node, 0, where).items():
                self._add_flux(test, flux, places, where)

    def add_derived(self, form: Any, factor: int, where: str) -> None:
        """Subtract an output's ``form``, whose field is the test function, from a Real's row."""
        own = ufl.TestFunction(self.unknown.spaces[factor])

        def leaf(each: Node) -> Node:
            return self.unknown.leaf(each, of_rate=False) if _is_argument(each, 0) else each

        for node, places in self._splitter.integrands(form, where):
            for each in graph.walk([node]):
                if each.op == "where" and each.args[0].depends & graph.ARGUMENT:
                    raise FormError(
                        f"{where} has a condition on the field, and so may jump each time that a "
                        "quadrature point meets it. Write it with ufl.max_value and ufl.min_value, "
                        "or smooth the step with ufl.tanh."
                    )
            side = "+" * (places[0][1].kind == "interior_facet")
            flux = apply("mul", graph.number(-1), graph.fold(node, leaf, apply))
            self._add_flux(argument(Derivative(own, 0, (), side, factor)), flux, places, where)

    def _add_flux(self, test: Node, flux: Node, places: list[Place], where: str) -> None:
        parts = linear_parts(flux, self.unknown.holds)
        load = graph.total("mul", [graph.number(-1), parts.constant, test])
        rest = [parts.rest, apply("mul", graph.number(-1), self._keep("L", load, places))]
        for leaf, slope in parts.slopes.items():
            term = graph.total("mul", [slope, self.unknown.trial(leaf), test])
            rest.append(self._keep("m" if self.unknown.is_rate(leaf) else "a", term, places))
        if (total := graph.total("add", rest)) != ZERO:
            self._at_points(test, total, places, where)

    def couplings(self) -> list[Integral]:
        """Bilinear integrals that join the same rows as the `fluxes` do."""
        found: Gathered = {}
        for place, fluxes in self.fluxes.items():
            for test, flux in fluxes.items():
                for leaf in filter(self.unknown.holds, graph.walk([flux])):
                    pair = self._splitter.split(apply("mul", test, self.unknown.trial(leaf)), "F")
                    gather(found, pair, [place], "F")
        return [each for term in terms_of(found, "F", 2) for each in term.sources]

    def terms(self, name: str) -> list[Term[Integral]]:
        """The exact terms of ``"a"``, ``"m"`` or ``"L"``."""
        return terms_of(self._exact[name], name, 1 if name == "L" else 2)

    def _posed(self, node: Node, where: str) -> Node:
        """``node`` with the `Unknown` in place of the user's Function and the trial function."""

        def leaf(each: Node) -> Node:
            if _is_argument(each, 1):
                return self.unknown.leaf(each, of_rate=where == "m")
            for factor, function in enumerate(self.functions if each.op == "field" else ()):
                if each.data.terminal is function:
                    return self.unknown.leaf(each, False, factor)
            return each

        return graph.fold(node, leaf, apply)

    def _slopes(self, node: Node, number: int, where: str) -> dict[Node, Node]:
        """What multiplies each leaf of the test function (0) or of the trial function (1)."""
        parts = linear_parts(node, lambda leaf: _is_argument(leaf, number))
        name = ("test", "trial")[number]
        if parts.rest != ZERO:
            raise FormError(
                f"{where} is nonlinear in its {name} function, in {graph.text(parts.rest)}. "
                + (NONLINEAR if number else "Each term must hold that function once.")
            )
        if parts.constant != ZERO:
            remedy = " Move it to the load, as ufl.lhs(F) and ufl.rhs(F) do." if number else ""
            raise FormError(
                f"{where} has the term {graph.text(parts.constant)}, which lacks the {name} "
                f"function. Each term must hold that function once.{remedy}"
            )
        return parts.slopes

    def _keep(self, name: str, term: Node, places: list[Place]) -> Node:
        """Keep what separates of a linear term. Returns the flux of the rest."""
        split, left = self._splitter.split(term, name), []
        for key in [key for key in split if key[2] != ONE]:
            left += [apply("mul", key[0], joined(*each)) for each in split.pop(key).items()]
        gather(self._exact[name], split, places, name)
        rest = self._slopes(self._posed(graph.total("add", left), name), 0, name)
        return graph.total("add", list(rest.values()))

    def _at_points(self, test: Node, flux: Node, places: list[Place], where: str) -> None:
        if self._splitter.mapper is not None:
            flux = self._splitter.mapper.explicit(flux)
        for region, rule in places:
            if rule.kind not in POINT_MEASURES:
                raise FormError(
                    f"{where} has the term {graph.text(apply('mul', flux, test))} on "
                    f"{region.label}. A term that is nonlinear, or that does not separate into "
                    "position and the rest, is supported on dx, ds and dS only."
                )
            fluxes = self.fluxes.setdefault((region, rule), {})
            fluxes[test] = apply("add", fluxes.get(test, ZERO), flux)


def _is_argument(leaf: Node, number: int) -> bool:
    return leaf.op == "argument" and leaf.data.terminal.number() == number
