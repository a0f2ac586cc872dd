"""Scalar functions of parameters, time and inputs, as plain data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": special.erf,
    "bessel_j": special.jv,
    "bessel_y": special.yv,
    "bessel_i": special.iv,
    "bessel_k": special.kv,
    "min": np.minimum,
    "max": np.maximum,
    "lt": lambda a, b: 1.0 * np.less(a, b),
    "le": lambda a, b: 1.0 * np.less_equal(a, b),
    "eq": lambda a, b: 1.0 * np.equal(a, b),
    "and": np.minimum,
    "or": np.maximum,
    "not": lambda a: 1.0 - a,
    "where": np.where,
}
"""What each inner node computes. Conditions are the numbers 0 and 1."""


_STEPS = OPERATIONS | {"square": np.square}

_INFIX = {
    "or": (" or ", 1),
    "and": (" and ", 2),
    "lt": (" < ", 3),
    "le": (" <= ", 3),
    "eq": (" == ", 3),
    "add": (" + ", 4),
    "mul": ("*", 5),
    "div": ("/", 5),
    "pow": ("**", 6),
}
"""Each operator's sign and how tightly it binds."""
_ATOM = 7
_LONGEST_TEXT = 2000
"""Longer text is cut: written out, a tree with shared branches can be exponentially long."""


class Branching(Protocol):
    """An `Expr`, or a node with live UFL objects at its leaves, from which one is made."""

    @property
    def args(self) -> tuple[Self, ...]:
        """The children."""


Tree = TypeVar("Tree", bound=Branching)


class WithoutCaches:
    """Makes a dataclass pickle and copy its fields alone, and not its cached properties."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        kind: Any = type(self)
        return partial(kind, **values), ()


@dataclass(frozen=True)
class Expr(WithoutCaches):
    """A node of an expression tree.

    The leaves are ``"number"`` (with ``value``), ``"parameter"`` and ``"input"`` (with ``name``)
    and ``"time"``. Any other ``op`` is a key of `OPERATIONS`, applied to ``args``.
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: float = 0.0
    name: str = ""

    def __post_init__(self) -> None:
        # The children's hashes are known by now, so that hashing never recurses.
        self.__dict__["_hash"] = hash((self.op, self.args, self.value, self.name))

    def __hash__(self) -> int:
        return self.__dict__["_hash"]

    def __str__(self) -> str:
        return self.fold(_text)[0]

    def fold(self, visit: Callable[[Expr, list[Any]], Any]) -> Any:
        """Apply ``visit(node, its children's results)`` from the leaves up."""
        return fold(self, visit)

    def evaluate(self, symbols: Mapping[str, Any], time: Any = None) -> Any:
        """The value, broadcast over the arrays given for parameters, inputs and time."""

        def visit(node: Expr, args: list[Any]) -> Any:
            if args:
                return OPERATIONS[node.op](*args)
            if node.op == "number":
                return node.value
            return time if node.op == "time" else symbols[node.name]

        return self.fold(visit)

    def with_leaves(self, new: Callable[[Expr], Expr]) -> Expr:
        """The same expression with ``new(leaf)`` in the place of each leaf."""
        return self.fold(lambda node, args: replace(node, args=tuple(args)) if args else new(node))

    def with_time(self, time: Expr) -> Expr:
        """The same expression with another in the place of time."""
        return self.with_leaves(lambda leaf: time if leaf.op == "time" else leaf)

    def nodes(self) -> Iterator[Expr]:
        """Every node, children first. A node that several branches share comes once."""
        return walk([self])

    def names(self, op: str) -> set[str]:
        """The names of the ``"parameter"`` or ``"input"`` leaves."""
        return {node.name for node in self.nodes() if node.op == op}


ONE = Expr("number", value=1.0)
TIME = Expr("time")


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def walk(roots: Iterable[Tree], key: Callable[[Tree], Hashable] = id) -> Iterator[Tree]:
    """The nodes of several trees, children first, with no limit on depth.

    Nodes with the same ``key`` come once.
    """
    seen: set[Hashable] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif key(node) not in seen:
            seen.add(key(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def fold(
    root: Tree, visit: Callable[[Tree, list[Any]], Any], key: Callable[[Tree], Hashable] = id
) -> Any:
    """Apply ``visit(node, its children's results)`` from the leaves up."""
    results: dict[Hashable, Any] = {}
    for node in walk([root], key):
        results[key(node)] = visit(node, [results[key(arg)] for arg in node.args])
    return results[key(root)]


def _text(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """A node as Python would write it, and how tightly that text binds."""
    if node.op == "number":
        return f"{node.value:.12g}", _ATOM if node.value >= 0 else _INFIX["mul"][1]
    if not args:
        return node.name or "t", _ATOM
    if node.op not in _INFIX:
        text, rank = f"{node.op}({', '.join(text for text, _ in args)})", _ATOM
    else:
        sign, rank = _INFIX[node.op]
        needed = rank + (node.op == "pow"), rank + (node.op in ("div", "pow"))
        left, right = (
            text if binds >= need else f"({text})"
            for (text, binds), need in zip(args, needed, strict=True)
        )
        if node.op == "add" and right.startswith("-"):
            text = f"{left} - {right[1:]}"
        elif node.op == "mul" and left == "-1":
            text = right[1:] if right.startswith("-") else f"-{right}"
        else:
            text = left + sign + right
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...", rank


@dataclass(frozen=True, eq=False)
class Instruction:
    """One operation on many nodes: it fills ``rows`` from one array of rows for each argument."""

    op: str
    rows: slice
    args: tuple[Array, ...]


class Program:
    """Expressions compiled to a few array operations on a table with a row for each node.

    Equal subtrees share a row, and nodes of one depth and operation share an `Instruction`. The
    table starts with the variables (the parameters or inputs ``names``, then time if ``timed``)
    and the numbers. ``results`` holds the row of each expression.
    """

    def __init__(
        self, expressions: tuple[Expr, ...], names: tuple[str, ...], timed: bool = False
    ) -> None:
        self.variables = len(names) + timed
        # A node is (depth, op, value or arguments); its number is its place in this dict.
        nodes: dict[tuple[int, str, Any], int] = {(-1, "", name): i for i, name in enumerate(names)}
        if timed:
            nodes[-1, "", None] = len(names)
        found: dict[int, tuple[int, int]] = {}
        for node in walk(expressions):
            key: tuple[int, str, Any]
            if node.args:
                op, (depths, args) = node.op, zip(*(found[id(a)] for a in node.args), strict=True)
                if (op == "mul" and args[0] == args[1]) or (
                    op == "pow" and node.args[1] == number(2)
                ):
                    op, args = "square", args[:1]  # faster, and its enclosure is never negative
                key = (max(depths) + 1, op, args)
            elif node.op == "number":
                key = (0, "", node.value)
            elif (key := (-1, "", None if node.op == "time" else node.name)) not in nodes:
                raise ValueError(f"An expression holds {node}, which is not among {list(names)}.")
            found[id(node)] = max(key[0], 0), nodes.setdefault(key, len(nodes))
        ordered = sorted(nodes, key=lambda key: key[:2])
        row = np.argsort([nodes[key] for key in ordered])
        self.size = len(ordered)
        self.numbers = np.array([key[2] for key in ordered if key[0] == 0], float)[:, None]
        self.results = row[np.array([found[id(each)][1] for each in expressions], int)]
        self.steps: list[Instruction] = []
        start = self.variables + len(self.numbers)
        for (_, op), group in groupby(ordered[start:], key=lambda key: key[:2]):
            rows = row[np.array([key[2] for key in group])]
            self.steps.append(
                Instruction(op, slice(start, start + len(rows)), tuple(rows.T.copy()))
            )
            start += len(rows)

    def blank(self, variables: Array) -> Array:
        """A table ``(size, n)`` with only its leaves filled, from ``variables`` (variables, n)."""
        table = np.empty((self.size, variables.shape[1]))
        table[: self.variables] = variables
        table[self.variables : self.variables + len(self.numbers)] = self.numbers
        return table

    def table(self, variables: Array) -> Array:
        """The value ``(size, n)`` of every node."""
        table = self.blank(variables)
        if self.steps:
            with np.errstate(all="ignore"):
                for step in self.steps:
                    table[step.rows] = _STEPS[step.op](*[table.take(a, 0) for a in step.args])
        return table

    def __call__(self, variables: Array) -> Array:
        """The value ``(expressions, n)`` of every expression."""
        return self.table(variables).take(self.results, 0)


@dataclass(frozen=True)
class Coefficients(WithoutCaches):
    """Functions of the parameters ``names``, evaluated together for a batch of points.

    Constant ones need no names.
    """

    expressions: tuple[Expr, ...]
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.expressions)

    @cached_property
    def constant(self) -> bool:
        return not any(node.op == "parameter" for node in walk(self.expressions))

    @cached_property
    def _program(self) -> Program:
        return Program(self.expressions, () if self.constant else self.names)

    def __call__(self, points: Array) -> Array:
        """Values ``(samples, terms)`` at ``points`` ``(samples, parameters)``."""
        return np.ascontiguousarray(self._program(points.T[: self._program.variables]).T)
