"""A residual, split into affine terms that stay exact and integrands for quadrature points."""

from __future__ import annotations

from typing import Any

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
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply
from dolfinx_ddvs.forms.separation.products import joined
from dolfinx_ddvs.forms.separation.split import NONLINEAR

POINT_MEASURES = ("cell", "exterior_facet")


class Residual:
    """Collects ``m(du/dt, v) + a(u, v) - L(v) + sum(fluxes[place][v] * v)`` from forms.

    ``function`` is the splitter's copy of the Function that stands for the unknown, if any.
    """

    def __init__(self, splitter: Splitter, unknown: Unknown, function: Any) -> None:
        self._splitter, self.unknown, self.function = splitter, unknown, function
        self._exact: dict[str, Gathered] = {"a": {}, "m": {}, "L": {}}
        self.fluxes: dict[Place, dict[Node, Node]] = {}

    def add(self, form: Any, where: str) -> None:
        """Add ``form``, which is the one named ``"F"``, ``"a"``, ``"m"`` or ``"L"``."""
        for node, places in self._splitter.integrands(form, where):
            if where in ("a", "m"):
                self._slopes(node, 1, where)
            node = apply("mul", graph.number(-1 if where == "L" else 1), self._posed(node, where))
            for test, flux in self._slopes(node, 0, where).items():
                parts = linear_parts(flux, self.unknown.holds)
                load = graph.total("mul", [graph.number(-1), parts.constant, test])
                rest = [parts.rest, apply("mul", graph.number(-1), self._keep("L", load, places))]
                for leaf, slope in parts.slopes.items():
                    name = "m" if leaf.data.terminal is self.unknown.rate else "a"
                    term = graph.total("mul", [slope, self.unknown.trial(leaf), test])
                    rest.append(self._keep(name, term, places))
                if (total := graph.total("add", rest)) != ZERO:
                    self._at_points(test, total, places, where)

    def terms(self, name: str) -> list[Term[Integral]]:
        """The exact terms of ``"a"``, ``"m"`` or ``"L"``."""
        return terms_of(self._exact[name], name, 1 if name == "L" else 2)

    def _posed(self, node: Node, where: str) -> Node:
        """``node`` with the `Unknown` in place of the user's Function and the trial function."""

        def leaf(each: Node) -> Node:
            if _is_argument(each, 1):
                return self.unknown.leaf(each, of_rate=where == "m")
            if each.op == "field" and each.data.terminal is self.function:
                return self.unknown.leaf(each, of_rate=False)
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
                    "position and the rest, is supported on dx and ds only."
                )
            fluxes = self.fluxes.setdefault((region, rule), {})
            fluxes[test] = apply("add", fluxes.get(test, ZERO), flux)


def _is_argument(leaf: Node, number: int) -> bool:
    return leaf.op == "argument" and leaf.data.terminal.number() == number
