"""Interval arithmetic: the range of every node of a program over boxes of its variables.

An enclosure holds the values that NumPy computes, so it needs no outward rounding: rounded
arithmetic is monotone. A NaN at either end means that the node may be undefined in the box.

The natural extension and the mean value form are those of Moore, Kearfott and Cloud, Introduction
to Interval Analysis, SIAM (2009).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Program

Interval = tuple[Array, Array]


def enclose(program: Program, low: Array, high: Array) -> Interval:
    """Bounds ``(nodes, n)`` over ``n`` boxes whose corners are ``(variables, n)``."""
    low, high = program.blank(low), program.blank(high)
    with np.errstate(all="ignore"):
        for step in program.steps:
            args = [(low.take(rows, 0), high.take(rows, 0)) for rows in step.args]
            low[step.rows], high[step.rows] = _RULES[step.op](*args)
    return low, high


def enclose_along(program: Program, start: Array, end: Array) -> Interval:
    """Bounds ``(nodes, n)`` on the straight lines between two points ``(variables, n)``.

    Where terms cancel, as in a square that is multiplied out, `enclose` overrates by the size of
    those terms. Here the mean value theorem keeps each node within ``rest`` of ``middle + slope
    s``, for ``s`` in [-1, 1], and the slopes cancel too.
    """
    low, high = program.blank(np.minimum(start, end)), program.blank(np.maximum(start, end))
    middle = program.table((start + end) / 2)
    slope, rest = np.zeros((2, *middle.shape))
    slope[: len(start)] = (end - start) / 2
    with np.errstate(all="ignore"):
        for step in program.steps:
            args, rows = [(low[each], high[each]) for each in step.args], step.rows
            least, most = low[rows], high[rows] = _RULES[step.op](*args)
            rest[rows] = np.maximum(most - middle[rows], middle[rows] - least)
            if step.op not in _PARTIALS:
                continue
            own, left = np.zeros((2, *least.shape))
            for (lower, upper), arg in zip(_PARTIALS[step.op](*args), step.args, strict=True):
                mean, radius, moves = (lower + upper) / 2, (upper - lower) / 2, abs(slope[arg])
                varies = moves + rest[arg] != 0
                own += np.where(varies, mean * slope[arg], 0)
                left += np.where(varies, abs(mean) * rest[arg] + radius * (moves + rest[arg]), 0)
            closer, radius = left < rest[rows], abs(own) + left
            slope[rows], rest[rows] = np.where(closer, own, 0), np.where(closer, left, rest[rows])
            low[rows] = np.where(closer, np.maximum(least, middle[rows] - radius), least)
            high[rows] = np.where(closer, np.minimum(most, middle[rows] + radius), most)
    return low, high


def _hull(a: Array, b: Array) -> Interval:
    return np.minimum(a, b), np.maximum(a, b)


def _monotone(function: Callable[..., Array], a: Interval) -> Interval:
    return _hull(function(a[0]), function(a[1]))


def _corners(function: Callable[..., Array], a: Interval, b: Interval) -> Interval:
    """For a function that is monotone in each argument while the other is held."""
    first = _hull(function(a[0], b[0]), function(a[0], b[1]))
    second = _hull(function(a[1], b[0]), function(a[1], b[1]))
    return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])


def _unless(unknown: Array, a: Interval, limit: Any = np.inf) -> Interval:
    """Widen to ``[-limit, limit]`` where ``unknown``, but keep a NaN."""
    low, high = np.minimum(a[0], -limit), np.maximum(a[1], limit)
    return np.where(unknown, low, a[0]), np.where(unknown, high, a[1])


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _divide(a: Interval, b: Interval) -> Interval:
    # A zero at one end of the divisor takes the sign of the other values.
    signed = b[0] + 0.0, np.where((b[1] == 0) & (b[0] < 0), -0.0, b[1])
    return _unless((b[0] < 0) & (b[1] > 0), _corners(np.divide, a, signed))


def _power(a: Interval, b: Interval) -> Interval:
    whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))
    even, size = whole & (b[0] % 2 == 0), _abs(a)
    base = np.where(even, size[0], a[0]), np.where(even, size[1], a[1])
    low, high = _unless((base[0] < 0) & (base[1] >= 0) & (b[0] < 0), _corners(np.power, base, b))
    return np.where((a[0] < 0) & ~whole, np.nan, low), high


def _meets(a: Interval, phase: float, period: float) -> Array:
    """Whether the interval holds ``phase`` plus a multiple of ``period``."""
    return np.ceil((a[0] - phase) / period) <= np.floor((a[1] - phase) / period)


def _wave(function: Callable[..., Array], crest: float, a: Interval) -> Interval:
    low, high = _monotone(function, a)
    return (
        np.where(_meets(a, crest + np.pi, 2 * np.pi), np.minimum(low, -1.0), low),
        np.where(_meets(a, crest, 2 * np.pi), np.maximum(high, 1.0), high),
    )


def _atan2(y: Interval, x: Interval) -> Interval:
    cut = (y[0] <= 0) & (y[1] >= 0) & (x[0] <= 0)
    return _unless(cut, _corners(np.arctan2, y, x), np.pi)


def _bessel_j(order: Interval, x: Interval) -> Interval:
    """J has slope at most 1, except near 0 for orders in (0, 1), where it is monotone."""
    low, high = _corners(special.jv, order, x)
    slack = np.where(order[0] == order[1], (x[1] - x[0]) / 2, np.inf)
    bounded = (order[0] >= 0) | ((order[0] == order[1]) & (order[0] % 1 == 0))
    # J rises from zero up to its order at least.
    slack = np.where((x[0] >= 0) & (x[1] <= order[0]) & (order[0] == order[1]), 0.0, slack)
    modulus = np.hypot(special.jv(order[0], x[0]), special.yv(order[0], x[0]))
    slack = np.where(bounded, slack, slack * modulus * (1 + abs(order[0]) / x[0]))
    limit = np.where(bounded, 1.0, np.inf)
    return np.maximum(low - slack, -limit), np.minimum(high + slack, limit)


def _bessel_y(order: Interval, x: Interval) -> Interval:
    """The slope of Y is at most the modulus of the Hankel function of the next order."""
    low, high = _corners(special.yv, order, x)
    above = abs(order[0]) + 1
    slope = np.hypot(special.jv(above, x[0]), special.yv(above, x[0]))
    slack = np.where(order[0] == order[1], slope * (x[1] - x[0]) / 2, np.inf)
    return low - slack, high + slack


def _bessel_i(order: Interval, x: Interval) -> Interval:
    """I is monotone on each side of 0, for whole or positive orders."""
    low, high = _corners(special.iv, order, x)
    middle = special.iv(order[0], np.clip(0.0, *x))
    regular = (order[0] >= 0) | ((order[0] == order[1]) & (order[0] % 1 == 0))
    return _unless(~regular, (np.minimum(low, middle), np.maximum(high, middle)))


def _equal(a: Interval, b: Interval) -> Interval:
    return (a[0] == b[1]) & (a[1] == b[0]), ~((a[0] > b[1]) | (a[1] < b[0]))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, never = condition[0] > 0, (condition[0] == 0) & (condition[1] == 0)
    return (
        np.where(always, a[0], np.where(never, b[0], np.minimum(a[0], b[0]))),
        np.where(always, a[1], np.where(never, b[1], np.maximum(a[1], b[1]))),
    )


def _rising(function: Callable[..., Array], a: Interval, b: Interval) -> Interval:
    return function(a[0], b[0]), function(a[1], b[1])


_MONOTONE = ("sqrt", "exp", "ln", "asin", "acos", "atan", "sinh", "tanh", "erf", "not")
_RULES: dict[str, Callable[..., Interval]] = {
    **{op: partial(_monotone, OPERATIONS[op]) for op in _MONOTONE},
    **{op: partial(_rising, OPERATIONS[op]) for op in ("add", "min", "max", "and", "or")},
    "mul": partial(_corners, np.multiply),
    "div": _divide,
    "pow": _power,
    "abs": _abs,
    "square": lambda a: _monotone(np.square, _abs(a)),
    "cosh": lambda a: _monotone(np.cosh, _abs(a)),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": lambda a: _unless(_meets(a, np.pi / 2, np.pi), _monotone(np.tan, a)),
    "atan2": _atan2,
    "bessel_j": _bessel_j,
    "bessel_y": _bessel_y,
    "bessel_i": _bessel_i,
    "bessel_k": lambda order, x: _corners(special.kv, _abs(order), x),
    "lt": lambda a, b: (a[1] < b[0], ~(a[0] >= b[1])),
    "le": lambda a, b: (a[1] <= b[0], ~(a[0] > b[1])),
    "eq": _equal,
    "where": _where,
}
_ONE = np.ones(1), np.ones(1)


def _minus(a: Interval) -> Interval:
    return -a[1], -a[0]


def _power_partials(a: Interval, b: Interval) -> tuple[Interval, Interval]:
    times = _RULES["mul"]
    return times(b, _power(a, (b[0] - 1, b[1] - 1))), times(_RULES["ln"](a), _power(a, b))


_PARTIALS: dict[str, Callable[..., tuple[Interval, ...]]] = {
    "add": lambda a, b: (_ONE, _ONE),
    "mul": lambda a, b: (b, a),
    "square": lambda a: ((2 * a[0], 2 * a[1]),),
    "div": lambda a, b: (_divide(_ONE, b), _divide(_divide(_minus(a), b), b)),
    "pow": _power_partials,
    "sqrt": lambda a: (_monotone(lambda x: 0.5 / np.sqrt(x), a),),
    "ln": lambda a: (_divide(_ONE, a),),
    "exp": lambda a: (_RULES["exp"](a),),
    "sin": lambda a: (_RULES["cos"](a),),
    "cos": lambda a: (_minus(_RULES["sin"](a)),),
    "sinh": lambda a: (_RULES["cosh"](a),),
    "cosh": lambda a: (_RULES["sinh"](a),),
    "tanh": lambda a: (_monotone(lambda x: np.cosh(x) ** -2, _abs(a)),),
}
"""Enclosures of the derivatives by each argument. Any other operation keeps its plain enclosure."""
