"""Functions of time and inputs as SPICE sources: tables of points, and formulas."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import Piecewise, powers
from dolfinx_ddvs.symbolic.expressions import Expr, Program
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose

EDGE = 1e-6
"""A jump becomes a ramp about its time, of this share of the shorter panel beside it."""
SHORTEST_EDGE = 1e-10
"""But of no smaller a share of the window: a simulator merges breakpoints nearer than that."""
SKEW, GOLDEN = 1e-6, (5**0.5 - 1) / 2
"""Points are moved off round times by up to this share of their spacing. If a step of ngspice 39
happens to end on a point, it stops at none of that table's later ones, and misses their pulses."""
CURVATURE_SAMPLES = 9
SMALLEST_SWING = 1e-6
"""A swing counts as no smaller than this share of the signal, so that rounding is not followed."""
FOREVER = 1e100
"""A time that stands for all later ones, and whose square is still finite."""
LONGEST_FORMULA = 100_000
"""Written out, an expression with shared branches can be exponentially long."""

_SPELLINGS = {
    "add": "({0}+{1})",
    "mul": "({0}*{1})",
    "div": "({0}/{1})",
    "pow": "pow({0},{1})",
    "min": "min({0},{1})",
    "max": "max({0},{1})",
    "and": "min({0},{1})",
    "or": "max({0},{1})",
    "not": "(1-{0})",
    "lt": "({0}<{1} ? 1 : 0)",
    "le": "({0}<={1} ? 1 : 0)",
    "eq": "({0}=={1} ? 1 : 0)",
    "where": "({0}>0.5 ? {1} : {2})",
} | {
    name: name + "({0})"
    for name in "abs sqrt exp ln sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
}


def table(pieces: Piecewise, tolerance: float) -> Array:
    """Points ``(n, 2)`` whose straight lines are within ``tolerance`` of one signal's swing.

    Not of its size, since an air temperature may swing by 2 K about 293 K.
    """
    edges, widths, polynomials = pieces.edges[0], pieces.widths[0], pieces.coefficients[0, :, 0]
    terms = polynomials.shape[1]
    places = powers(np.linspace(0, 1, CURVATURE_SAMPLES), terms).T
    second = polynomials[:, 2:] * (np.arange(2, terms) * np.arange(1, terms - 1))
    curvature = abs(second @ places[: second.shape[1]]).max(axis=1)
    values = polynomials @ places
    swing = max(np.ptp(values), SMALLEST_SWING * abs(values).max()) or 1.0
    # A chord of length h misses a curve by at most its curvature times h^2 / 8.
    counts = np.maximum(np.ceil(np.sqrt(curvature / (8 * tolerance * swing))), 1).astype(int)
    gaps = np.maximum(EDGE * np.minimum(widths[1:], widths[:-1]), SHORTEST_EDGE * edges[-1])
    gaps = np.pad(np.where(pieces.jumps[:, 0], gaps / 2, 0), 1)
    times = np.concatenate(
        [
            np.linspace(edges[k] + gaps[k], edges[k + 1] - gaps[k + 1], counts[k] + 1)
            for k in np.flatnonzero(widths > gaps[:-1] + gaps[1:])
        ]
    )
    times = np.unique(times)
    times = times[np.diff(times, prepend=-np.inf) > SHORTEST_EDGE * edges[-1] / 2]
    moves = SKEW * np.diff(times, prepend=0) * (GOLDEN * np.arange(len(times)) % 1)
    jumps = gaps > 0
    fixed = np.isin(times, [*(edges - gaps)[jumps], *(edges + gaps)[jumps], edges[-1]])
    times = np.where(fixed, times, times - moves)
    return np.column_stack([times, pieces(times[None])[0, :, 0]])


def settles(signal: Expr, t_end: float, last: float, tolerance: float) -> bool:
    """Whether a signal stays within ``tolerance`` of ``last`` from ``t_end`` on."""
    program = Program((signal,), (), timed=True)
    bounds = enclose(program, np.array([[t_end]]), np.array([[FOREVER]]))
    return all(abs(each[program.results[0], 0] - last) <= tolerance for each in bounds)


def formula(expression: Expr, node_of: Callable[[Expr], str | None]) -> str:
    """An expression for a B source. ``node_of`` gives the node that carries a part, if any does."""

    def visit(node: Expr, args: list[str | ValueError]) -> str | ValueError:
        if (name := node_of(node)) is not None:
            return f"v({name})"
        if not args:
            return "time" if node.op == "time" else f"({node.value!r})"
        if failures := [arg for arg in args if isinstance(arg, ValueError)]:
            return failures[0]
        if node.op not in _SPELLINGS:
            return ValueError(f"SPICE has no function {node.op}")
        text = _SPELLINGS[node.op].format(*args)
        if node.op == "pow" and node.args[1].op == "number" and node.args[1].value % 2 == 1:
            # Simulators take the absolute value of the base.
            text = f"({args[0]}*pow({args[0]},{node.args[1].value - 1!r}))"
        return text if len(text) < LONGEST_FORMULA else ValueError("it is too long for one line")

    text = expression.fold(visit)
    if isinstance(text, ValueError):
        raise ValueError(
            f"A netlist cannot hold the signal {expression}: {text}. Make it an Input, or export "
            "to .fmu."
        )
    return text
