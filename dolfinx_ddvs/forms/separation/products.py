"""Sums of products of factors, in a canonical form in which equal products merge."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum

from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node, apply, number, total

MAX_EXPANSION = 1000
"""The most terms that a product of two sums may multiply out to."""

Product = tuple[tuple[Node, int], ...]
"""Sorted factors, each with an integer power."""

Sum = dict[Product, float]
"""Products with their numeric scales."""


class Role(Enum):
    """What a factor becomes in the affine system."""

    COEFFICIENT = "parameters alone"
    SIGNAL = "time, perhaps with parameters"
    INPUT = "an input"
    FIELD = "position alone"
    MIXED = "position, with parameters or time"
    ARGUMENT = "a test or trial function"


def role(node: Node) -> Role:
    depends = node.depends
    if depends & graph.ARGUMENT:
        return Role.ARGUMENT
    if depends & graph.INPUT:
        return Role.INPUT
    if depends & graph.SPACE:
        return Role.MIXED if depends & graph.SYMBOLS else Role.FIELD
    return Role.SIGNAL if depends & graph.TIME else Role.COEFFICIENT


def factor(node: Node) -> Sum:
    """``node`` as one factor that is not looked into."""
    if node.op == "number":
        return {(): node.data} if node.data else {}
    return {((node, 1),): 1.0}


def select(product: Product, *roles: Role) -> tuple[Product, Product]:
    """The factors that have one of ``roles``, and the others."""
    chosen = tuple(each for each in product if role(each[0]) in roles)
    return chosen, tuple(each for each in product if role(each[0]) not in roles)


def times(first: Product, second: Product) -> Product:
    if not first or not second:
        return first or second
    powers = dict(first)
    for node, power in second:
        powers[node] = powers.get(node, 0) + power
    return tuple(sorted(each for each in powers.items() if each[1]))


def add(terms: Iterable[tuple[Product, float]]) -> Sum:
    result: Sum = {}
    for product, scale in terms:
        result[product] = result.get(product, 0.0) + scale
    return {product: scale for product, scale in result.items() if scale}


def multiply(first: Sum, second: Sum) -> Sum:
    return add((times(p, q), s * t) for p, s in first.items() for q, t in second.items())


def joined(product: Product, scale: float = 1.0) -> Node:
    """The product as one node."""
    above = [apply("pow", node, number(power)) for node, power in product if power > 0]
    below = [apply("pow", node, number(-power)) for node, power in product if power < 0]
    return apply("div", apply("mul", number(scale), total("mul", above)), total("mul", below))


class Collector:
    """Merges products that differ only in the factors of one role."""

    def __init__(self) -> None:
        self._first_seen: dict[tuple[tuple[Product, float], ...], tuple[Node, float]] = {}

    def __call__(self, terms: Sum, kind: Role) -> Sum:
        if len(terms) < 2:
            return terms
        groups: dict[Product, list[tuple[Product, float]]] = {}
        for product, scale in terms.items():
            chosen, rest = select(product, kind)
            groups.setdefault(rest, []).append((chosen, scale))
        merged = []
        for rest, summands in groups.items():
            product, scale = summands[0] if len(summands) == 1 else self._merge(sorted(summands))
            merged.append((times(rest, product), scale))
        return add(merged)

    def _merge(self, summands: list[tuple[Product, float]]) -> tuple[Product, float]:
        """One factor for a sum: the same one for ``1 + k`` and for ``-2 - 2*k``."""
        lead = summands[0][1]
        key = tuple((product, scale / lead) for product, scale in summands)
        if key not in self._first_seen:
            self._first_seen[key] = total("add", [joined(*each) for each in summands]), lead
        node, first_lead = self._first_seen[key]
        return ((node, 1),), lead / first_lead
