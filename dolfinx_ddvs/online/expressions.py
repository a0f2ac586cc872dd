"""Scalar functions of parameters, time and inputs, as plain data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dolfinx_ddvs.arrays import Array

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


@dataclass(frozen=True)
class Expr:
    """A node of an expression tree.

    The leaves are ``"number"`` (with ``value``), ``"parameter"`` and ``"input"`` (with ``name``)
    and ``"time"``. Any other ``op`` is a key of `OPERATIONS`, applied to ``args``.
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: float = 0.0
    name: str = ""

    def evaluate(self, symbols: Mapping[str, Any], time: Any = None) -> Any:
        """The value, broadcast over the arrays given for parameters, inputs and time."""
        if self.op == "number":
            return self.value
        if self.op == "time":
            return time
        if not self.args:
            return symbols[self.name]
        return OPERATIONS[self.op](*(arg.evaluate(symbols, time) for arg in self.args))

    def nodes(self) -> Iterator[Expr]:
        """Every node, children first."""
        for arg in self.args:
            yield from arg.nodes()
        yield self

    def names(self, op: str) -> set[str]:
        """The names of the ``"parameter"`` or ``"input"`` leaves."""
        return {node.name for node in self.nodes() if node.op == op}


ONE = Expr("number", value=1.0)
TIME = Expr("time")


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


@dataclass(frozen=True)
class Coefficients:
    """Functions of the parameters ``names``, evaluated together for a batch of points."""

    expressions: tuple[Expr, ...]
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.expressions)

    @cached_property
    def constant(self) -> bool:
        return not any(expression.names("parameter") for expression in self.expressions)

    def __call__(self, points: Array) -> Array:
        """Values ``(samples, terms)`` at ``points`` ``(samples, parameters)``."""
        symbols = dict(zip(self.names, points.T, strict=True))
        values = np.empty((len(points), len(self.expressions)))
        with np.errstate(all="ignore"):
            for column, expression in enumerate(self.expressions):
                values[:, column] = expression.evaluate(symbols)
        return values
