"""Whether a linear problem must be stepped through time, as a nonlinear one is.

Responses can be added up only if the operator is constant and the inputs enter linearly.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dolfinx_ddvs.forms.discrete.terms import Splitter
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node

NONLINEAR_DEGREE = 2
"""Stands for any dependence that is no polynomial."""


def needs_stepping(
    splitter: Splitter, forms: Mapping[str, Any], boundary_values: Mapping[str, Any]
) -> bool:
    """``forms`` has ``"a"``, ``"m"``, the load and the outputs, by their names in errors."""

    def nodes(names: Iterable[str]) -> Iterator[Node]:
        for where in names:
            for integral in () if forms[where] is None else forms[where].integrals():
                yield from splitter.components(integral.integrand(), where)

    if any(node.depends & (graph.TIME | graph.INPUT) for node in nodes(("a", "m"))):
        return True
    data = [*nodes(where for where in forms if where not in ("a", "m"))]
    for where, value in boundary_values.items():
        data += splitter.components(value, where)
    return any(_degree(node) > 1 for node in data if node.depends & graph.INPUT)


def _degree(node: Node) -> int:
    """In the inputs that have ranges. No other input can be stepped: its separation refuses it."""

    def inner(op: str, *degrees: int) -> int:
        if op == "mul":
            return sum(degrees)
        linear = {"add": (0, 1), "div": (0,), "where": (1, 2)}.get(op, ())
        return max(d if at in linear else NONLINEAR_DEGREE * d for at, d in enumerate(degrees))

    return graph.fold(node, lambda leaf: int(leaf.op == "input" and bool(leaf.data.range)), inner)
