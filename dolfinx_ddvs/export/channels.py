"""The signals that enter an exported system, and how large they get."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.symbolic.expressions import ONE, Expr, number

PANEL_SAMPLES = 9
"""Points on each polynomial panel of a signal: enough to find its size to a few percent."""
INPUT_SAMPLES = 64
"""Combinations of inputs at which the size of a signal that holds some is sought."""


@dataclass(frozen=True, eq=False)
class Levels:
    """``bases`` has each signal's value nearest to zero, and ``usual`` its distance from that.

    The distance is a root mean square over time, which is small for a short pulse. The range 0 to
    1 stands in for an input that has none. Both only choose the units of the states.
    """

    bases: Array
    usual: Array


def holds(expression: Expr, *leaves: str) -> bool:
    return any(node.op in leaves for node in expression.nodes())


def channel_of(name: str) -> Expr:
    return Expr("input", name=name)


def split(expression: Expr, values: dict[str, float], whole: Collection[Expr]) -> dict[Expr, float]:
    """``expression`` as a sum of weights times channels, at the parameter ``values``.

    A channel is an input, `ONE`, or any other expression of time and inputs. Those in ``whole``
    are not taken apart, so that a fixed signal is the function that the user wrote.
    """

    def visit(node: Expr, args: list[dict[Expr, float]]) -> dict[Expr, float]:
        numbers = [arg[ONE] if list(arg) == [ONE] else None for arg in args]
        if node.op not in ("time", "input") and None not in numbers:
            with np.errstate(all="ignore"):
                return {ONE: float(node.evaluate(values))}
        if node in whole:
            return {node: 1.0}
        if node.op == "add":
            return {key: args[0].get(key, 0) + args[1].get(key, 0) for key in args[0] | args[1]}
        if node.op == "mul" and numbers != [None, None]:
            factor, terms = args[::-1] if numbers[0] is None else args
            return {key: factor[ONE] * weight for key, weight in terms.items()}
        if node.op == "div" and numbers[1]:
            return {key: weight / numbers[1] for key, weight in args[0].items()}
        if node.op == "pow" and numbers[1] == 1:
            return args[0]
        if node.op == "where" and numbers[0] is not None:
            return args[1] if numbers[0] else args[2]
        return {node: 1.0}

    return expression.fold(visit)


def at_values(expression: Expr, values: dict[str, float]) -> Expr:
    """The expression with numbers in place of its parameters, and of all that they decide."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = Expr(node.op, tuple(args)) if args else node
        if node.op == "parameter" or (args and all(arg.op == "number" for arg in args)):
            with np.errstate(all="ignore"):
                return number(node.evaluate(values))
        return node

    return expression.fold(visit)


def time_parts(expression: Expr) -> list[Expr]:
    """The largest parts of an expression that hold time and no input."""

    def visit(node: Expr, args: list[tuple[bool, list[Expr]]]) -> tuple[bool, list[Expr]]:
        parts = list(dict.fromkeys(part for _, each in args for part in each))
        if node.op == "input" or any(driven for driven, _ in args):
            return True, parts
        return False, [node] if parts or node.op == "time" else []

    return expression.fold(visit)[1]


def resolve(expressions: Sequence[Expr], t_end: float) -> Piecewise:
    """Functions of time alone as polynomials on panels, which end at their jumps and kinks.

    Those in which a pulse may be missed are refused.
    """
    return Resolver(tuple(expressions), (), t_end)(np.zeros((1, 0)))


def levels(signals: Sequence[Expr], reduced: Reduced, point: Array) -> Levels:
    """The sizes of ``signals`` over the window and the inputs' ranges, at ``point``."""
    ranges = {each.name: (each.low, each.high) for each in reduced.parameters.input_ranges}
    times, shares = np.zeros(1), np.ones(1)
    values = reduced.parameters.describe(point[0])
    if parts := [part for each in signals for part in time_parts(at_values(each, values))]:
        assert reduced.t_end is not None
        pieces = resolve(parts, reduced.t_end)
        places = (np.arange(PANEL_SAMPLES) + 0.5) / PANEL_SAMPLES
        times = (pieces.edges[0, :-1, None] + pieces.widths[0, :, None] * places).ravel()
        shares = pieces.widths[0].repeat(PANEL_SAMPLES) / (PANEL_SAMPLES * pieces.edges[0, -1])
    # Each input is at either end of its range, and the two extreme combinations come first.
    ends = np.random.default_rng(0).integers(2, size=(len(reduced.inputs), INPUT_SAMPLES))
    ends[:, :2] = 0, 1
    given = {
        name: np.take(ranges.get(name, (0.0, 1.0)), chosen)[:, None]
        for name, chosen in zip(reduced.inputs, ends, strict=True)
    }
    bases, usual = np.zeros((2, len(signals)))
    for k, signal in enumerate(signals):
        with np.errstate(all="ignore"):
            found = np.atleast_2d(signal.evaluate(values | given, times))
        found = np.where(np.isfinite(found), found, 0.0)
        bases[k] = np.clip(0.0, found.min(), found.max())
        distances = abs(found - bases[k]).max(axis=0)
        usual[k] = np.sqrt((shares * distances**2).sum())
    return Levels(bases, usual)
