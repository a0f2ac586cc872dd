"""Terms that a shape changes alike, and that therefore share one interpolant.

All components of a family, such as the six of ``det(F) F^-1 F^-T``, are interpolated together, at
about the terms that one would take. They are relative to the unmoved cell, so that small cells
count as much as large ones. A film's matrix and its load get the same weights, and so still cancel
at the ambient temperature.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dolfinx_ddvs.forms.discrete.terms import Family, Integral, Place, Term
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node, apply
from dolfinx_ddvs.forms.separation.products import joined
from dolfinx_ddvs.forms.shape.pull_back import METRIC, STRETCH, PullBack

Terms = Mapping[Any, list[Term[Integral]]]


def with_families(forms: Terms, pull_back: PullBack) -> dict[Any, list[Term[Integral]]]:
    """Each form's terms. Those that `PullBack.family` has marked get their `Family`."""
    members: dict[tuple[Node, bool], dict[Place, dict[Node, None]]] = {}
    for term in (term for terms in forms.values() for term in terms if _is_marked(term)):
        for each in term.sources:
            places = members.setdefault((term.mixed, each.rule.kind == "cell"), {})
            moving = (joined(pull_back.moving(product)) for product in each.integrand)
            places.setdefault((each.region, each.rule), {}).update(dict.fromkeys(moving))
    families = {key: _family(places, pull_back) for key, places in members.items()}

    def split(term: Term[Integral]) -> list[Term[Integral]]:
        if not _is_marked(term):
            return [term]
        found = []
        for on_cells in True, False:
            if sources := tuple(x for x in term.sources if (x.rule.kind == "cell") == on_cells):
                family = families[term.mixed, on_cells]
                found.append(replace(term, mixed=family.factor, sources=sources, family=family))
        return found

    return {name: [one for term in terms for one in split(term)] for name, terms in forms.items()}


def _is_marked(term: Term[Integral]) -> bool:
    return not {STRETCH, METRIC}.isdisjoint(graph.leaves(term.mixed, graph.SPACE))


def _family(places: Mapping[Place, Mapping[Node, None]], pull_back: PullBack) -> Family:
    distinct = list(dict.fromkeys(each for own in places.values() for each in own))
    components = tuple(map(pull_back.explicit, distinct))
    selectors = tuple(Node("field", kind="selector", key=str(at)) for at in range(len(distinct)))
    factor = graph.total("add", [apply("mul", *x) for x in zip(selectors, components, strict=True)])
    held = {place: [*map(distinct.index, own)] for place, own in places.items()}
    return Family(factor, selectors, components, held, pull_back.place)
