"""The times at which a circuit simulator must stop, to follow a formula of time for ever.

A simulator evaluates a B source only at its own steps, and so can pass over a pulse. It does stop
at the corners of a PWL or a PULSE source. A formula is therefore taken apart, until each part
either comes to rest or is periodic, and each part gets the points of its own table.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.channels import holds, resolve, split
from dolfinx_ddvs.export.spice_signals import GOLDEN, settles, table
from dolfinx_ddvs.symbolic.expressions import ONE, TIME, Expr

CHORD = 1e-4
"""The share of a part's swing by which it may bend between two stops: a tenth of SPICE's reltol."""
PERIODIC_CHORD = 1e-2
"""The same for a periodic part, which takes a source, and so four stops, for each point."""
DOUBLINGS = 40
"""Of the window, in search of a time at which a part has come to rest."""
MOST_CYCLES = 400
"""Waves whose common period holds no more cycles repeat together, as days do in a year."""
WAVES = ("sin", "cos", "tan")
COMPARISONS = ("lt", "le", "eq")
COMBINATIONS = ("add", "mul", "where", "and", "or", "not")
"""These have no pulse that their arguments have not."""


def breakpoints(signal: Expr, t_end: float) -> list[str]:
    """Sources that stay at 0, for a function of time alone, with no parameters."""
    times, sources, seen = [_points(signal, t_end, CHORD)], [], set()

    def visit(part: Expr) -> None:
        if part in seen or part == TIME or not holds(part, "time"):
            return
        seen.add(part)
        args = part.args
        if part.op == "div" and holds(args[0], "time"):
            args = args[0], Expr("div", (ONE, args[1]))
        elif part.op in COMBINATIONS:
            pass
        elif period := _period(part):
            sources.extend(_pulses(part, period))
            return
        elif rest := _time_of_rest(part, t_end):
            later = _points(part, rest, CHORD)
            times.append(later[later > t_end])
            return
        elif part.op in WAVES + COMPARISONS:
            raise ValueError(
                f"A netlist cannot hold {part}, which neither repeats nor comes to rest, so that a "
                "simulator could step over its changes. Make it an Input, or export to .fmu."
            )
        for each in args:
            visit(each)

    visit(signal)
    return [stops(np.unique(np.concatenate(times))), *sources]


def stops(times: Array) -> str:
    """A source that stays at 0, and has a corner at each of the increasing ``times``."""
    return f"PWL({' '.join(f'{t!r} 0' for t in times.tolist())})"


def _points(part: Expr, t_end: float, chord: float) -> Array:
    return table(resolve([part], t_end), chord)[:, 0]


def _time_of_rest(part: Expr, t_end: float) -> float | None:
    """A time from which ``part`` stays, to within `CHORD` of its change late in the window."""
    with np.errstate(all="ignore"):
        values = np.asarray(part.evaluate({}, t_end * 2.0 ** np.arange(-1, DOUBLINGS)), float)
    slack = CHORD * abs(values[1] - values[0])
    for k, value in enumerate(values[1:]):
        if np.isfinite([value, slack]).all() and settles(part, t_end * 2**k, value, slack):
            return t_end * 2**k
    return None


def _period(part: Expr) -> float | None:
    """The period of an expression that holds time only in waves of commensurate frequencies."""

    def frequencies(node: Expr, args: list[frozenset[float] | None]) -> frozenset[float] | None:
        if node.op in WAVES and (terms := split(node.args[0], {}, ())).keys() <= {TIME, ONE}:
            return frozenset([abs(terms.get(TIME, 0.0))]) - {0.0}
        if node == TIME or None in args:
            return None
        return frozenset(each for arg in args for each in arg or ())

    if not (found := part.fold(frequencies)):
        return None
    ratios = np.array(list(found)) / max(found)
    cycles = math.lcm(*(Fraction(r).limit_denominator(MOST_CYCLES).denominator for r in ratios))
    whole = np.allclose(ratios * cycles, np.round(ratios * cycles), rtol=1e-12, atol=0)
    return 2 * math.pi * cycles / max(found) if whole and cycles <= MOST_CYCLES else None


def _pulses(part: Expr, period: float) -> list[str]:
    """A source for each point of one cycle. ngspice 39 does not stop in the repeats of a PWL.

    The cycle is cut from two, so that a jump at its start is seen from both sides. A source's
    other three corners are far apart, and at no round share of the period.
    """
    times = _points(part, 2 * period, PERIODIC_CHORD)
    cycle = times[(times > GOLDEN * period) & (times <= (1 + GOLDEN) * period)] % period
    shape = " ".join([repr(GOLDEN**3 * period)] * 3)
    return [f"PULSE(0 0 {t or period!r} {shape} {period!r})" for t in cycle.tolist()]
