"""Integrals that must be evaluated point by point: as plain data, and as compiled kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template
from dolfinx_ddvs.forms.discrete.regions import Region, Rule
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Derivative, Node, apply
from dolfinx_ddvs.symbolic.derivatives import CONDITIONS
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, Integrand, variable


class Unknown:
    """The solution and its time derivative, as the Functions that kernels read."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.state = fem.Function(space, name="u", dtype=np.float64)
        self.rate = fem.Function(space, name="du/dt", dtype=np.float64)

    def holds(self, leaf: Node) -> bool:
        return leaf.op == "field" and id(leaf.data.terminal) in (id(self.state), id(self.rate))

    def leaf(self, like: Node, of_rate: bool) -> Node:
        """The same component of the same derivative as ``like``, of the state or the rate."""
        function = self.rate if of_rate else self.state
        return _leaf("field", function, like.data, "unknown", function.name)

    def trial(self, like: Node) -> Node:
        return _leaf("argument", ufl.TrialFunction(self.space), like.data, "1", "")


def _leaf(op: str, terminal: Any, like: Derivative, kind: str, key: str) -> Node:
    data = Derivative(terminal, like.order, like.component, like.side)
    return Node(op, data=data, kind=f"{kind}{like.order}{like.component}{like.side}", key=key)


@dataclass(frozen=True, eq=False)
class PointIntegral:
    """An `Integrand` over a region, with the graph's nodes for its leaves and test functions."""

    region: Region
    rule: Rule
    integrand: Integrand
    tests: tuple[Node, ...]
    unknowns: tuple[Node, ...]
    fields: tuple[Node, ...]


def point_integral(
    region: Region,
    rule: Rule,
    fluxes: Mapping[Node, Node],
    unknown: Unknown,
    factors: dict[Node, int],
) -> PointIntegral:
    """From the flux of each test function. New functions of the symbols are added to ``factors``.

    Each largest part that holds symbols alone, or position alone, becomes one leaf.
    """
    unknowns: dict[Node, int] = {}
    fields: dict[Node, int] = {}
    inner: dict[Node, Expr] = {}

    def outer(node: Node) -> Expr:
        if node in inner:
            return inner[node]
        if node.op == "number":
            return number(node.data)
        if node.op in CONDITIONS:  # which is no number in UFL
            return Expr("lt", (number(0.5), outer(apply("where", node, ONE, ZERO))))
        letter, known = (FIELD, fields) if node.depends & graph.SPACE else (FACTOR, factors)
        return variable(letter, known.setdefault(node, len(known)))

    for node in graph.walk(fluxes.values()):
        if unknown.holds(node):
            inner[node] = variable(UNKNOWN, unknowns.setdefault(node, len(unknowns)))
        elif any(arg in inner for arg in node.args) or (
            node.depends & graph.SPACE and node.depends & graph.SYMBOLS
        ):
            inner[node] = Expr(node.op, tuple(map(outer, node.args)))
    expressions = tuple(map(outer, fluxes.values()))
    rates = tuple(each.data.terminal is unknown.rate for each in unknowns)
    twins = (
        unknowns.get(unknown.leaf(each, of_rate=False), -1) if rate else -1
        for each, rate in zip(unknowns, rates, strict=True)
    )
    integrand = Integrand(expressions, rates, tuple(twins))
    return PointIntegral(region, rule, integrand, tuple(fluxes), tuple(unknowns), tuple(fields))


@dataclass(frozen=True)
class _FactorLeaf:
    """Stands in a leaf for the symbol whose value is the factor ``serial``."""

    serial: int


class BoundIntegrals:
    """Compiled integrands over their regions, which read the `Unknown` and the factors."""

    def __init__(self, kernels: Kernels, parts: Sequence[tuple[PointIntegral, Node]]) -> None:
        self._bound = []
        for integral, node in parts:
            template = Template([node])
            kernels.compile(template, integral.rule, "F or m")
            if len(entities := integral.region.entities):
                held = [at for at, each in enumerate(template.scalars) if each.op != "number"]
                sources = np.array([template.scalars[at].data.serial for at in held], int)
                numbers = template.numbers(dict.fromkeys(template.scalars, 0.0))
                constant = fem.Constant(kernels.space.mesh, numbers)
                form = kernels.bind(template, integral.rule, entities, constant)
                self._bound.append((form, constant.value, np.array(held, int), sources))

    def __call__(self, factors: Array) -> list[fem.Form]:
        """This rank's forms, at ``factors`` ``(factors,)``."""
        for _, numbers, held, sources in self._bound:
            numbers[held] = factors[sources]
        return [each[0] for each in self._bound]


def residual_forms(kernels: Kernels, integrals: Sequence[PointIntegral]) -> BoundIntegrals:
    def whole(integral: PointIntegral) -> Node:
        pairs = zip(integral.integrand.direct, integral.tests, strict=True)
        return graph.total("add", [apply("mul", _node(flux, integral), v) for flux, v in pairs])

    return BoundIntegrals(
        kernels, [(each, node) for each in integrals if (node := whole(each)) != ZERO]
    )


def slope_forms(
    kernels: Kernels, integrals: Sequence[PointIntegral], unknown: Unknown, of_rate: bool
) -> BoundIntegrals:
    """The derivative by the state, or by the rate."""
    parts = []
    for each in integrals:
        terms = [
            graph.total("mul", [_node(slope, each), each.tests[k], unknown.trial(each.unknowns[j])])
            for (k, j), slope in each.integrand.slopes.items()
            if each.integrand.rates[j] == of_rate
        ]
        if (total := graph.total("add", terms)) != ZERO:
            parts.append((each, total))
    return BoundIntegrals(kernels, parts)


def _node(expression: Expr, integral: PointIntegral) -> Node:
    def valued(node: Node) -> Node:
        return apply("where", node, ONE, ZERO) if node.op in CONDITIONS else node

    def visit(each: Expr, args: list[Node]) -> Node:
        if args:
            logical = {"where": 1, "and": 2, "or": 2, "not": 1}.get(each.op, 0)
            return apply(each.op, *args[:logical], *map(valued, args[logical:]))
        if each.op == "number":
            return graph.number(each.value)
        letter, index = each.name[0], int(each.name[1:])
        if letter == FACTOR:
            return Node("parameter", data=_FactorLeaf(index), key=each.name)
        return (integral.unknowns if letter == UNKNOWN else integral.fields)[index]

    return valued(expression.fold(visit))
