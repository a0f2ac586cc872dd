"""Integrands as plain data: functions of the unknown at quadrature points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.symbolic.bumps import Bumps
from dolfinx_ddvs.symbolic.derivatives import derivative
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Expr, WithoutCaches, number, walk

UNKNOWN, FACTOR, FIELD = "u", "c", "x"
"""A leaf's name is one of these letters and an index."""
HIGHEST_PRODUCT = 16
"""Integer powers up to this one are multiplied out, which is ten times faster than ``pow``."""


def variable(letter: str, index: int) -> Expr:
    return Expr("parameter", name=f"{letter}{index}")


@dataclass(frozen=True)
class Integrand(WithoutCaches):
    """``sum_k fluxes[k] * v_k``, where ``v_k`` is a component or a derivative of the test function.

    The leaves of a flux are `variable`s: components and derivatives of the unknown, the system's
    factors (functions of parameters, inputs and time), and fields (functions of position).
    ``rates[j]`` says whether unknown ``j`` is taken of du/dt instead of u.
    """

    fluxes: tuple[Expr, ...]
    rates: tuple[bool, ...]

    @cached_property
    def slopes(self) -> dict[tuple[int, int], Expr]:
        """The derivative of flux ``k`` by unknown ``j``, where it is not zero."""
        return {
            (k, j): derivative(_flat_at_zero(flux), variable(UNKNOWN, j).name)
            for k, flux in enumerate(self.fluxes)
            for j in range(len(self.rates))
            if variable(UNKNOWN, j).name in flux.names("parameter")
        }

    @cached_property
    def bumps(self) -> Bumps:
        return Bumps(self.fluxes, [variable(UNKNOWN, j).name for j in range(len(self.rates))])

    @cached_property
    def flux_values(self) -> Pointwise:
        return Pointwise(self.fluxes)

    @cached_property
    def slope_values(self) -> Pointwise:
        return Pointwise(tuple(self.slopes.values()))


def _flat_at_zero(expression: Expr) -> Expr:
    """The same function, whose roots have the slope 0 at 0.

    Natural convection, ``abs(d)**0.25 * d``, starts at ``d = 0``, where the product rule would
    multiply infinity by zero.
    """
    zero = number(0)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        node, exponent = Expr(node.op, tuple(args)), args[-1]
        if node.op == "sqrt" or (node.op == "pow" and exponent.value < 1):
            at_zero = Expr(node.op, (zero, *args[1:]))
            return Expr("where", (Expr("eq", (args[0], zero)), at_zero, node))
        return node

    return expression.fold(visit)


class Pointwise:
    """Expressions compiled to one NumPy call for each distinct node.

    `Program` keeps every node in one table of one shape, which suits many scalars. Here a few
    nodes are large arrays, and each keeps the shape that broadcasting gives it.
    """

    def __init__(self, expressions: tuple[Expr, ...]) -> None:
        self._values: list[Any] = []
        self._slots: dict[tuple[Any, ...], int] = {}
        self._leaves: list[tuple[int, str, int]] = []
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        found: dict[int, int] = {}
        for node in walk(expressions):
            if node.args:
                found[id(node)] = self._apply(node.op, *(found[id(arg)] for arg in node.args))
            elif node.op == "number":
                found[id(node)] = self._number(node.value)
            else:
                found[id(node)] = slot = self._slot((node.name,))
                self._leaves.append((slot, node.name[0], int(node.name[1:])))
        self._leaves = list(dict.fromkeys(self._leaves))
        self._results = [found[id(each)] for each in expressions]
        needed = set(self._results)
        for slot, _, args in reversed(self._steps):
            needed.update(args if slot in needed else ())
        self._steps = [step for step in self._steps if step[0] in needed]

    def __call__(self, variables: Mapping[str, Any]) -> list[Any]:
        """The values, given for each letter a sequence of arrays that broadcast together."""
        values = self._values.copy()
        for slot, letter, index in self._leaves:
            values[slot] = variables[letter][index]
        for slot, function, args in self._steps:
            values[slot] = function(*[values[arg] for arg in args])
        return [values[slot] for slot in self._results]

    def _slot(self, key: tuple[Any, ...], value: float | None = None) -> int:
        if key not in self._slots:
            self._slots[key] = len(self._values)
            self._values.append(value)
        return self._slots[key]

    def _number(self, value: float) -> int:
        return self._slot(("number", value), value)

    def _apply(self, op: str, *args: int) -> int:
        known = [self._values[arg] for arg in args]
        if None not in known:
            with np.errstate(all="ignore"):
                return self._number(float(OPERATIONS[op](*known)))
        if op == "where" and known[0] is not None:
            return args[1] if known[0] else args[2]
        if op == "pow" and known[1] in range(1, HIGHEST_PRODUCT + 1):
            half, odd = divmod(int(known[1]), 2)
            if not half:
                return args[0]
            root = self._apply("pow", args[0], self._number(float(half)))
            square = self._apply("mul", root, root)
            return self._apply("mul", square, args[0]) if odd else square
        if (op, *args) not in self._slots:
            self._steps.append((self._slot((op, *args)), OPERATIONS[op], args))
        return self._slots[(op, *args)]
