"""Integrals that must be evaluated point by point: as plain data, and as compiled kernels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.block_matrix import Bound
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template
from dolfinx_ddvs.forms.discrete.regions import Region, Rule
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply
from dolfinx_ddvs.forms.separation.reader import argument
from dolfinx_ddvs.symbolic.derivatives import CONDITIONS
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, Integrand, variable


class Unknown:
    """The solution and its time derivative, as the Functions that kernels read."""

    def __init__(self, spaces: ProductSpace) -> None:
        self.spaces = spaces
        names = [f"u{k}" if len(spaces) > 1 else "u" for k in range(len(spaces))]
        self._functions = [
            [fem.Function(space, name=x, dtype=np.float64) for x in (name, f"d{name}/dt")]
            for space, name in zip(spaces, names, strict=True)
        ]

    def holds(self, leaf: Node) -> bool:
        pair = self._functions[leaf.data.factor] if leaf.op == "field" else ()
        return any(leaf.data.terminal is each for each in pair)

    def is_rate(self, leaf: Node) -> bool:
        return leaf.data.terminal is self._functions[leaf.data.factor][1]

    def leaf(self, like: Node, of_rate: bool, factor: int | None = None) -> Node:
        """The same component of the same derivative as ``like``, of the state or the rate."""
        factor = like.data.factor if factor is None else factor
        data = replace(like.data, terminal=self._functions[factor][of_rate], factor=factor)
        kind = f"unknown{data.order}{data.component}{data.side}{factor or ''}"
        return Node("field", data=data, kind=kind, key=data.terminal.name)

    def trial(self, like: Node) -> Node:
        return argument(
            replace(like.data, terminal=ufl.TrialFunction(self.spaces[like.data.factor]))
        )

    def place(self, state: Array, rate: Array) -> None:
        for pair, rows in zip(self._functions, self.spaces.rows, strict=True):
            for function, values in zip(pair, (state, rate), strict=True):
                function.x.array[:] = values if len(self.spaces) == 1 else values[rows]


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

    Each largest part that holds symbols alone, or position on one side of a facet, becomes a leaf.
    """
    unknowns: dict[Node, int] = {}
    fields: dict[Node, int] = {}
    inner: dict[Node, Expr] = {}
    inside = rule.kind == "interior_facet"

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
            node.depends & graph.SPACE
            and (node.depends & graph.SYMBOLS or (inside and _two_sided(node)))
        ):
            inner[node] = Expr(node.op, tuple(map(outer, node.args)))
    expressions = tuple(map(outer, fluxes.values()))
    rates = tuple(map(unknown.is_rate, unknowns))
    twins = (
        unknowns.get(unknown.leaf(each, of_rate=False), -1) if rate else -1
        for each, rate in zip(unknowns, rates, strict=True)
    )
    integrand = Integrand(expressions, rates, tuple(twins))
    return PointIntegral(region, rule, integrand, tuple(fluxes), tuple(unknowns), tuple(fields))


def _two_sided(node: Node) -> bool:
    return {each.data.side for each in graph.walk([node]) if each.op == "field"} >= {"+", "-"}


@dataclass(frozen=True)
class _FactorLeaf:
    """Stands in a leaf for the symbol whose value is the factor ``serial``."""

    serial: int


class BoundIntegrals:
    """Compiled integrands over their regions, which read the `Unknown` and the factors."""

    def __init__(self, kernels: Kernels, terms: Iterable[tuple[PointIntegral, Node, Any]]) -> None:
        """Each term comes with its test function and any trial function."""
        sums: dict[tuple[PointIntegral, tuple[int, ...]], list[Node]] = {}
        for integral, node, arguments in terms:
            key = integral, tuple(each.data.factor for each in arguments)
            sums.setdefault(key, []).append(graph.total("mul", [node, *arguments]))
        self._bound = []
        for (integral, _), nodes in sums.items():
            if (total := graph.total("add", nodes)) == ZERO:
                continue
            template = Template([total])
            kernels.compile(template, integral.rule, "F or m")
            if len(entities := integral.region.entities):
                held = [at for at, each in enumerate(template.scalars) if each.op != "number"]
                sources = np.array([template.scalars[at].data.serial for at in held], int)
                numbers = template.numbers(dict.fromkeys(template.scalars, 0.0))
                constant = fem.Constant(integral.rule.mesh, numbers)
                form = kernels.bind(template, integral.rule, entities, constant)
                self._bound.append(
                    ((template.factors, form), constant.value, np.array(held, int), sources)
                )

    def __call__(self, factors: Array) -> list[Bound]:
        """This rank's forms, at ``factors`` ``(factors,)``."""
        for _, numbers, held, sources in self._bound:
            numbers[held] = factors[sources]
        return [each[0] for each in self._bound]


def residual_forms(kernels: Kernels, integrals: Sequence[PointIntegral]) -> BoundIntegrals:
    terms = (
        (each, _node(flux, each), [test])
        for each in integrals
        for flux, test in zip(each.integrand.direct, each.tests, strict=True)
    )
    return BoundIntegrals(kernels, terms)


def slope_forms(
    kernels: Kernels, integrals: Sequence[PointIntegral], unknown: Unknown, of_rate: bool
) -> BoundIntegrals:
    """The derivative by the state, or by the rate."""
    terms = (
        (each, _node(slope, each), [each.tests[k], unknown.trial(each.unknowns[j])])
        for each in integrals
        for (k, j), slope in each.integrand.slopes.items()
        if each.integrand.rates[j] == of_rate
    )
    return BoundIntegrals(kernels, terms)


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
