"""Integrands as plain data: functions of the unknown at quadrature points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.symbolic.derivatives import ZERO, derivative
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Expr, WithoutCaches, number, walk
from dolfinx_ddvs.symbolic.knots import Knots
from dolfinx_ddvs.symbolic.narrow_peaks import PeakSearch

UNKNOWN, FACTOR, FIELD = "u", "c", "x"
"""A leaf's name is one of these letters and an index."""
HIGHEST_PRODUCT = 16
"""Integer powers up to this one are multiplied out, which is ten times faster than ``pow``."""


def variable(letter: str, index: int) -> Expr:
    return Expr("parameter", name=f"{letter}{index}")


@dataclass(frozen=True)
class Capacity(WithoutCaches):
    """A ``formula`` that holds the ``unknown``, and multiplies its ``rate`` in a ``flux``.

    All three are indices in an `Integrand`.
    """

    formula: Expr
    flux: int
    unknown: int
    rate: int

    @cached_property
    def knots(self) -> Knots:
        return Knots.of(self.formula, variable(UNKNOWN, self.unknown).name)

    @cached_property
    def other_leaves(self) -> list[tuple[str, int]]:
        """The letter and the index of each."""
        leaves = {(name[0], int(name[1:])) for name in self.formula.names("parameter")}
        return sorted(leaves - {(UNKNOWN, self.unknown)})

    @property
    def unknowns(self) -> list[int]:
        return [self.unknown, *(at for letter, at in self.other_leaves if letter == UNKNOWN)]

    @property
    def exact(self) -> bool:
        """Whether its integral over the unknown is right for a change of any size."""
        return len(self.unknowns) == 1 and not self.knots.unsolved

    @cached_property
    def values(self) -> Pointwise:
        return Pointwise((self.formula,))

    @cached_property
    def knot_values(self) -> Pointwise:
        return Pointwise(self.knots.formulas)


@dataclass(frozen=True)
class Integrand(WithoutCaches):
    """``sum_k fluxes[k] * v_k``, where ``v_k`` is a component or a derivative of the test function.

    The leaves of a flux are `variable`s: components and derivatives of the unknown, the system's
    factors (functions of parameters, inputs and time), and fields (functions of position).
    ``rates[j]`` says whether unknown ``j`` is taken of du/dt instead of u. It is then the rate of
    unknown ``twins[j]``, or that is -1.

    Terms with a `latent` capacity are stepped by their enthalpy. All values and slopes here are
    those of the other, `direct` terms.
    """

    fluxes: tuple[Expr, ...]
    rates: tuple[bool, ...]
    twins: tuple[int, ...] = ()

    @cached_property
    def capacities(self) -> tuple[Capacity, ...]:
        found = (
            Capacity(derivative(flux, variable(UNKNOWN, rate).name), k, twin, rate)
            for k, flux in enumerate(self.fluxes)
            for rate, twin in enumerate(self.twins)
            if twin >= 0
        )
        return tuple(
            each
            for each in found
            if variable(UNKNOWN, each.unknown).name in each.formula.names("parameter")
        )

    @cached_property
    def latent(self) -> tuple[Capacity, ...]:
        """The capacities that may change abruptly, as a polynomial does not."""
        return tuple(each for each in self.capacities if each.knots.formulas or each.knots.unsolved)

    @cached_property
    def direct(self) -> tuple[Expr, ...]:
        return tuple(
            without(flux, [each.rate for each in self.latent if each.flux == k])
            for k, flux in enumerate(self.fluxes)
        )

    @cached_property
    def slopes(self) -> dict[tuple[int, int], Expr]:
        """The derivative of flux ``k`` by unknown ``j``, where it is not zero."""
        return {
            (k, j): derivative(_flat_at_zero(flux), variable(UNKNOWN, j).name)
            for k, flux in enumerate(self.direct)
            for j in range(len(self.rates))
            if variable(UNKNOWN, j).name in flux.names("parameter")
        }

    @cached_property
    def peak_search(self) -> PeakSearch:
        watched = self.direct + tuple(each.formula for each in self.latent if not each.exact)
        return PeakSearch(watched, [variable(UNKNOWN, j).name for j in range(len(self.rates))])

    @cached_property
    def flux_values(self) -> Pointwise:
        return Pointwise(self.direct)

    @cached_property
    def slope_values(self) -> Pointwise:
        return Pointwise(tuple(self.slopes.values()))


def without(flux: Expr, rates: list[int]) -> Expr:
    """A flux less its terms in some ``rates``, in which it is linear. It may be `ZERO`."""
    names = {variable(UNKNOWN, each).name for each in rates}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        gone = [each is ZERO for each in args]
        if not args:
            return ZERO if node.name in names else node
        if node.op == "add" and any(gone):
            return args[gone[0]]
        vanishes = {"mul": any(gone), "div": gone[0], "where": all(gone[1:])}.get(node.op)
        return ZERO if vanishes else Expr(node.op, tuple(args))

    return flux.fold(visit) if rates else flux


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
