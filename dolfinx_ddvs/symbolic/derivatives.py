"""Derivatives of expressions with respect to parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import ONE, Expr, number

ZERO = number(0)
CONDITIONS = ("lt", "le", "eq", "and", "or", "not")


def _op(op: str, *args: Expr | float) -> Expr:
    return Expr(op, tuple(each if isinstance(each, Expr) else number(each) for each in args))


def _times(first: Expr, second: Expr) -> Expr:
    return second if first == ONE else first if second == ONE else _op("mul", first, second)


def _minus(node: Expr) -> Expr:
    return _op("mul", -1, node)


def _one_plus(sign: float, node: Expr) -> Expr:
    return _op("add", 1, _op("mul", sign, _op("mul", node, node)))


def _radius(y: Expr, x: Expr) -> Expr:
    return _op("add", _op("mul", x, x), _op("mul", y, y))


def _bessel(lower: float, upper: float) -> Callable[..., tuple[Expr, ...]]:
    """``f_n' = lower f_(n-1) + upper f_(n+1)``. The order is a number."""

    def partials(f: Expr, order: Expr, x: Expr) -> tuple[Expr, ...]:
        below, above = (_op(f.op, _op("add", order, step), x) for step in (-1, 1))
        return ZERO, _op("add", _op("mul", lower, below), _op("mul", upper, above))

    return partials


def _power(f: Expr, x: Expr, n: Expr) -> tuple[Expr, ...]:
    by_exponent = _op("where", _op("eq", f, 0), 0, _op("mul", f, _op("ln", x)))
    return _op("mul", n, _op("pow", x, _op("add", n, -1))), by_exponent


_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda f, x, y: (ONE, ONE),
    "mul": lambda f, x, y: (y, x),
    "div": lambda f, x, y: (_op("div", 1, y), _minus(_op("div", f, y))),
    "pow": _power,
    "abs": lambda f, x: (_op("add", _op("lt", 0, x), _minus(_op("lt", x, 0))),),
    "sqrt": lambda f, x: (_op("div", 0.5, f),),
    "exp": lambda f, x: (f,),
    "ln": lambda f, x: (_op("div", 1, x),),
    "sin": lambda f, x: (_op("cos", x),),
    "cos": lambda f, x: (_minus(_op("sin", x)),),
    "tan": lambda f, x: (_one_plus(1, f),),
    "asin": lambda f, x: (_op("div", 1, _op("sqrt", _one_plus(-1, x))),),
    "acos": lambda f, x: (_op("div", -1, _op("sqrt", _one_plus(-1, x))),),
    "atan": lambda f, x: (_op("div", 1, _one_plus(1, x)),),
    "atan2": lambda f, y, x: (_op("div", x, _radius(y, x)), _op("div", _minus(y), _radius(y, x))),
    "sinh": lambda f, x: (_op("cosh", x),),
    "cosh": lambda f, x: (_op("sinh", x),),
    "tanh": lambda f, x: (_one_plus(-1, f),),
    "erf": lambda f, x: (_op("mul", 2 / math.sqrt(math.pi), _op("exp", _minus(_op("mul", x, x)))),),
    "bessel_j": _bessel(0.5, -0.5),
    "bessel_y": _bessel(0.5, -0.5),
    "bessel_i": _bessel(0.5, 0.5),
    "bessel_k": _bessel(-0.5, -0.5),
}
"""For a node ``f`` and its arguments, the derivative with respect to each argument."""

_STEEP = ("sqrt", "pow", "asin", "acos")
"""Finite functions with an infinite slope, which must not spoil ``sqrt(max(x, 0))`` at x < 0."""


def derivative(expression: Expr, name: str) -> Expr:
    """The derivative with respect to the parameter ``name``, between jumps. It may be `ZERO`."""

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if not slopes:
            return ONE if (node.op, node.name) == ("parameter", name) else ZERO
        if node.op in CONDITIONS or all(each is ZERO for each in slopes):
            return ZERO
        if node.op == "where":
            return _op("where", node.args[0], *slopes[1:])
        if node.op in ("min", "max"):
            return _op("where", _op("le", *node.args), *slopes[:: 1 if node.op == "min" else -1])
        terms = []
        for partial, slope in zip(_PARTIALS[node.op](node, *node.args), slopes, strict=True):
            if slope is not ZERO:
                term = _times(partial, slope)
                steep = node.op in _STEEP and slope != ONE
                terms.append(_op("where", _op("eq", slope, 0), 0, term) if steep else term)
        return reduce(lambda a, b: _op("add", a, b), terms)

    return expression.fold(visit)


def moves_a_jump(expression: Expr, name: str) -> bool:
    """Whether the parameter ``name`` may shift a time at which the expression jumps."""
    return any(
        node.op in ("lt", "le", "atan2") and node.names("time") and name in node.names("parameter")
        for node in expression.nodes()
    )


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives that are not zero: ``entries[i]`` is of ``rows[i]`` by ``columns[i]``."""

    entries: tuple[Expr, ...]
    rows: Array
    columns: Array

    @staticmethod
    def of(expressions: tuple[Expr, ...], names: tuple[str, ...]) -> Gradient:
        place = {name: column for column, name in enumerate(names)}
        found = [
            (derivative(expression, name), row, place[name])
            for row, expression in enumerate(expressions)
            for name in sorted(expression.names("parameter"))
        ]
        rows, columns = (np.array([each[k] for each in found], int) for k in (1, 2))
        return Gradient(tuple(each[0] for each in found), rows, columns)
