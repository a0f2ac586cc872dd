"""A closed loop over time, as the traces that its following inputs take.

Over each step those are parabolas that meet the laws at the three Radau points, and the system
follows them as it does any input. That is implicit, so a high gain needs no short steps. The step
is as long as the laws are also met between those points.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.linalg.anderson import Anderson
from dolfinx_ddvs.online.beyond.laws import Laws
from dolfinx_ddvs.online.following import PLACES, POWERS, TERMS, Trial
from dolfinx_ddvs.signals.piecewise import Piecewise

SHARE, LOOSEST = 0.3, 1e-3
"""A law may be missed by what would, if held, take the first share of a tolerance, and at most by
the second share of its input. The misses change sign within each step."""
ITERATED, MOST_ITERATIONS = 0.03, 14
STIFFEST = 1e-3
"""A law with a high gain is missed by far more than its input is wrong. The iteration shows by how
much, down to this share."""
SHORTEST = 1e-10
"""Of the window or of the time so far. Such a step crosses a jump of a law."""
MOST_JUMPS, MOST_STEPS = 60, 20_000
"""Between two stops of the signals."""
UNBOUNDED = 1e9
"""An input with no range has run away at this times what it was early on."""
TO_POLYNOMIAL = np.linalg.inv(POWERS[:TERMS])


class Loop:
    """``window`` is the time scale, and ``finer`` multiplies the errors.

    From the inputs, ``held`` gives the coordinates at ``end``, the last time that counts.
    """

    def __init__(
        self,
        laws: Laws,
        follower: Any,
        window: float,
        held: Callable[[Array], Array],
        end: float,
        finer: float = 1.0,
    ) -> None:
        self._laws, self.follower, self._window = laws, follower, window
        training = laws.reduced.training
        assert training is not None
        ranges = {each.name: (each.low, each.high) for each in laws.reduced.parameters.input_ranges}
        self._ends = np.array([ranges.get(name, (-np.inf, np.inf)) for name in laws.names]).T
        self._widths = self._ends[1] - self._ends[0]
        self._finer, self._share = finer, min(training.tol, training.swing_tol, LOOSEST)
        self._largest = np.zeros(len(laws.names))
        self._damping = np.ones(len(laws.names))
        self._tighten_for(held, end)
        self._slack = 2 * SHARE * self._share * np.nan_to_num(self._widths, posinf=0)
        self._held = False
        self.runaway: ToleranceError | None = None

    def _tighten_for(self, held: Callable[[Array], Array], end: float) -> None:
        """For each ``atol``, by what the inputs' whole ranges do to its output up to ``end``."""
        training = self._laws.reduced.training
        if training is None or not training.atol:
            return
        levels = self._laws.levels(np.array([end]))
        low, high = ((held(each), end, levels(0, each)) for each in self._ends)
        for name, atol in training.atol.items():
            swing = abs(self._laws.reading(name, *high) - self._laws.reading(name, *low))
            self._share = atol / swing if swing * self._share > atol else self._share

    @property
    def accuracy(self) -> float:
        return SHARE * self._share * self._finer

    def run(self, state: Any, stops: Array, on_the_way: bool = False) -> tuple[Any, Piecewise]:
        """From time 0 to the last of ``stops``: the last state, and the inputs' traces.

        An input that leaves its range raises an error. But ``on_the_way`` to a settled state it is
        held just outside, and the error is kept in `runaway`.
        """
        self._held, self.runaway = on_the_way, None
        edges, pieces, t = [0.0], list[Array](), 0.0
        wanted = opening = 1e-3 * self._window
        values, early = np.clip(0.0, *self._ends), np.zeros(len(self._widths))
        with np.errstate(all="ignore"):
            for stop in stops.tolist():
                jumps, steps, first = 0, 0, True
                while t < stop:
                    shortest = SHORTEST * max(min(self._window, stops[-1]), t)
                    h = stop - t if stop - t <= 1.1 * wanted else min(wanted, (stop - t) / 2)
                    found, after, error = self._attempt(state, t, h, values)
                    change = np.clip(0.8 * error ** (-1 / TERMS), 0.05, 5.0)
                    if not error <= 1 and h > shortest:
                        wanted = max(min(h * change, opening if first else h), 0.9 * shortest)
                        continue
                    jumps, steps = jumps + (not error <= 1), steps + 1
                    self._check(found, t, h, early, jumps, steps)
                    self._largest = np.maximum(self._largest, abs(found).max(axis=0))
                    early = np.where(
                        (t < self._window) & (steps < 20) | (early == 0), self._largest, early
                    )
                    wanted = max(h * change, wanted * (h < wanted and change >= 1), shortest)
                    opening, first = wanted if first else opening, False
                    state, values, t = after, found[TERMS - 1], stop if h == stop - t else t + h
                    edges.append(t)
                    pieces.append((TO_POLYNOMIAL @ found[:TERMS]).T)
        return state, Piecewise(np.array([edges]), np.array([pieces]))

    def _attempt(self, state: Any, t: float, h: float, guess: Array) -> tuple[Array, Any, float]:
        """The laws' values ``(PLACES, inputs)``, the last state, and the error over its limit."""
        trial: Trial = self.follower.step(state, t, h)
        exact, accelerated = self._laws.at(t + h * PLACES), Anderson()
        low, high = self._ends + np.outer([-3, 3], self._slack)

        def laws(*given: Any) -> Array:
            return exact(*given).clip(low, high) if self._held else exact(*given)

        values, found = np.tile(guess, (TERMS, 1)), np.full((len(PLACES), len(guess)), np.nan)
        first = None
        for _ in range(MOST_ITERATIONS):
            states, after = trial(polynomials := TO_POLYNOMIAL @ values)
            if not np.isfinite(states).all():
                return found, after, np.inf
            found[:TERMS] = laws(states, own := POWERS @ polynomials, range(TERMS))
            if not np.isfinite(found[:TERMS]).all():
                return found, after, np.inf
            sizes = np.maximum(self._largest, abs(found[:TERMS]).max(axis=0))
            allowed = self.accuracy * np.minimum(self._widths, 10 * sizes) + 1e-300
            allowed = np.where(np.isinf(self._widths), allowed / 10, allowed)
            found[:TERMS] += (push := self._laws.pushed * 2 * ITERATED * allowed)
            step = (found[:TERMS] - values) / allowed
            if converged := abs(step).max() <= ITERATED:
                break
            first = abs(step).max(axis=0) if first is None else first
            values = values + accelerated(values, step * allowed)
        found[TERMS:] = laws(states, own, range(TERMS, len(PLACES))) + push
        if converged:
            found[:TERMS] = values
        if converged and first is not None:
            moved = abs(values - guess).max(axis=0) / allowed / first
            self._damping = np.where(first > 1, moved.clip(STIFFEST, 1), self._damping)
        error = float(np.nan_to_num(abs((found - own) * self._damping / allowed).max(), nan=np.inf))
        found[TERMS:] = own[TERMS:] + (found - own)[TERMS:] * self._damping
        return found, after, max(error, 0.0 if converged else 27.0, 1e-9)

    def outside(self, values: Array) -> Array:
        """Which of ``values`` ``(..., inputs)`` have left their ranges."""
        return (values < self._ends[0] - self._slack) | (values > self._ends[1] + self._slack)

    def _check(
        self, found: Array, t: float, h: float, early: Array, jumps: int, steps: int
    ) -> None:
        (low, high), slack, order = self._ends, self._slack, PLACES.argsort()
        for column in () if self.runaway else np.flatnonzero(self.outside(found).any(axis=0))[:1]:
            own = found[order, column]
            side = 1 if own.max() > high[column] + slack[column] else -1
            end = high[column] if side > 0 else low[column]
            when = t + h * np.interp(side * end, np.maximum.accumulate(side * own), PLACES[order])
            self.runaway = ToleranceError(
                f"Under its Feedback, input {self._laws.names[column]!r} leaves its range "
                f"[{low[column]:g}, {high[column]:g}] at t = {when:.4g}. That is thermal runaway, "
                "or else the range is too narrow: widen it, and reduce again."
            )
            if not self._held:
                raise self.runaway
        lost = ~np.isfinite(found).all(axis=0) | (
            (abs(found).max(axis=0) > UNBOUNDED * early) & (early > 0) & (steps > 100)
        )
        for column in np.flatnonzero(lost):
            raise ToleranceError(
                f"Under its Feedback, input {self._laws.names[column]!r} grows without bound or is "
                f"not finite at t = {t:.4g}. That is thermal runaway, or a fault in the law."
            )
        if jumps > MOST_JUMPS or steps > MOST_STEPS:
            raise ToleranceError(
                f"The Feedback keeps switching or swinging near t = {t:.4g}, and never settles. "
                "Smooth the law, or run a controller with hysteresis on model.stepper."
            )
