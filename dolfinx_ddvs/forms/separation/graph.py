"""Scalar expressions of position, parameters, time, inputs and test and trial functions.

UFL is read into these once. They are index-free, cheap to build and compare, and ordered alike
on every rank and in every run.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from hashlib import blake2b
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from dolfinx_ddvs.symbolic import expressions
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Expr

PARAMETER, TIME, INPUT, SPACE, ARGUMENT = 1, 2, 4, 8, 16
SYMBOLS = PARAMETER | TIME | INPUT
"""Bits of `Node.depends`."""

_LEAVES = {"parameter": PARAMETER, "time": TIME, "input": INPUT, "field": SPACE}
_LEAVES |= {"argument": ARGUMENT, "number": 0}

DEEPEST = 50_000
"""Python's ``sum`` of n UFL terms is a tree of depth n, and reading it takes 3 frames a level."""

_DIGEST = attrgetter("digest")

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Derivative:
    """One ``component`` of a UFL terminal's ``order``-th gradient, on one ``side`` of a facet.

    A test or trial function, or the unknown, is on one ``factor`` of the `ProductSpace`.
    """

    terminal: Any
    order: int
    component: tuple[int, ...]
    side: str
    factor: int = 0


class Node:
    """An operation of `OPERATIONS` on ``args``, or a leaf.

    ``data`` is a float for a ``"number"``, a `Symbol` for a ``"parameter"``, ``"time"`` or
    ``"input"``, and a `Derivative` for a ``"field"`` or an ``"argument"``. Nodes with one
    ``shape`` differ only in their numbers, symbols and Functions, so one kernel serves them.
    """

    __slots__ = ("args", "data", "depends", "digest", "first", "op", "shape")

    def __init__(
        self, op: str, args: tuple[Node, ...] = (), data: Any = None, kind: str = "", key: str = ""
    ) -> None:
        """A leaf's ``kind`` goes into its shape, and its ``key`` tells it from others of it."""
        self.op, self.args, self.data = op, args, data
        self.depends: int = _LEAVES.get(op, 0)
        self.first: float = data.serial if op == "parameter" else math.inf
        for arg in args:
            self.depends |= arg.depends
            self.first = min(self.first, arg.first)
        self.shape: bytes = _digest(f"{op}:{kind}", [arg.shape for arg in args])
        self.digest: bytes = _digest(f"{op}:{kind}:{key}", [arg.digest for arg in args])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __lt__(self, other: Node) -> bool:
        """Numbers first, then parameters in the order in which they were made."""
        return self._rank() < other._rank()

    def _rank(self) -> tuple[bool, float, bytes, bytes]:
        return self.op != "number", self.first, self.shape, self.digest


def unrestricted(node: Node) -> Node:
    """With its fields and arguments on no side of a facet."""

    def leaf(each: Node) -> Node:
        if each.op not in ("field", "argument") or not each.data.side:
            return each
        data = replace(each.data, side="")
        return Node(each.op, data=data, kind=each.shape.hex(), key=each.digest.hex())

    return fold(node, leaf, apply)


def _digest(label: str, parts: list[bytes]) -> bytes:
    return blake2b(label.encode() + b"".join(parts), digest_size=16).digest()


def number(value: float) -> Node:
    value = float(value) + 0.0  # makes -0.0 the same node as 0.0
    return Node("number", data=value, key=value.hex())


ZERO, ONE = number(0), number(1)


def apply(op: str, *args: Node) -> Node:
    """An operation, with numbers folded.

    Nothing is regrouped, so a condition such as ``x**2 + y**2 < 0.04`` rounds as in DOLFINx at
    the points that lie exactly on its edge.
    """
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].data else args[2]
    if op == "where" and args[1] == args[2]:
        return args[1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(arg.data for arg in args)))
    if op in ("add", "mul", "and", "or"):
        first, second = sorted(args)
        if first == (ZERO if op in ("add", "or") else ONE):
            return second
        if first == (ONE if op == "or" else ZERO):
            return first
        args = (first, second)
    if op == args[0].op == "abs":  # which UFL would turn into a node that holds itself
        return args[0]
    if op in ("div", "pow") and args[1] == ONE:
        return args[0]
    return Node(op, args)


def total(op: str, nodes: list[Node]) -> Node:
    """The sum (``"add"``) or product (``"mul"``) of ``nodes``, as a shallow tree."""
    if len(nodes) <= 1:
        return nodes[0] if nodes else ZERO if op == "add" else ONE
    half = (len(nodes) + 1) // 2
    return apply(op, total(op, nodes[:half]), total(op, nodes[half:]))


def walk(roots: Iterable[Node]) -> list[Node]:
    """Each distinct node once, children first."""
    return list(expressions.walk(roots, _DIGEST))


def leaves(node: Node, bits: int) -> list[Node]:
    """The distinct leaves of the kinds in ``bits``."""
    return [each for each in walk([node]) if not each.args and each.depends & bits]


def is_random(node: Node) -> bool:
    """Whether it holds a parameter that has a distribution."""
    return any(each.data.range and each.data.range.quantiles for each in leaves(node, PARAMETER))


def overlap(first: Node, second: Node) -> bool:
    """Whether two nodes both hold position, time, or one and the same parameter."""
    if first.depends & second.depends & ~PARAMETER:
        return True
    return not set(leaves(first, PARAMETER)).isdisjoint(leaves(second, PARAMETER))


def fold(node: Node, leaf: Callable[[Node], T], inner: Callable[..., T]) -> T:
    """Build ``leaf(node)`` at the leaves and ``inner(op, *results)`` above them."""
    return expressions.fold(
        node, lambda each, args: inner(each.op, *args) if args else leaf(each), _DIGEST
    )


def evaluate(node: Node, values: Mapping[Node, Any]) -> Any:
    """The value, broadcast over the arrays given for the leaves."""
    with np.errstate(all="ignore"):
        return fold(
            node,
            lambda leaf: leaf.data if leaf.op == "number" else values[leaf],
            lambda op, *args: OPERATIONS[op](*args),
        )


def substitute(node: Node, values: Mapping[Node, float]) -> Node:
    """``node`` with numbers in place of some leaves."""
    return fold(node, lambda leaf: number(values[leaf]) if leaf in values else leaf, apply)


def expression(node: Node) -> Expr:
    """A node of parameters, time and inputs alone, as the plain data that models keep."""

    def leaf(each: Node) -> Expr:
        if each.op == "number":
            return Expr("number", value=each.data)
        kind = each.data.kind
        return Expr("time") if kind == "time" else Expr(kind, name=each.data.name)

    return fold(node, leaf, lambda op, *args: Expr(op, args))


def text(node: Node) -> str:
    """A formula for messages."""

    def leaf(each: Node) -> Expr:
        if each.op == "number":
            return Expr("number", value=float(f"{each.data:.6g}"))
        if not each.depends & (SPACE | ARGUMENT):
            return expression(each)
        data = each.data
        # UFL would call the test and trial functions v_0 and v_1.
        name = "vu"[data.terminal.number() > 0] if each.op == "argument" else str(data.terminal)
        name = "grad(" * data.order + name + ")" * data.order
        return Expr("parameter", name=name + (str(list(data.component)) if data.component else ""))

    def inner(op: str, *args: Expr) -> Expr:
        if op == "mul" and args[0] is args[1]:
            return Expr("pow", (args[0], Expr("number", value=2.0)))
        lead = args[0]
        while lead.op in ("mul", "div"):
            lead = lead.args[0]
        return Expr(op, args[::-1] if op == "add" and lead.value < 0 else args)  # x - p

    return str(fold(node, leaf, inner))


@contextmanager
def deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
