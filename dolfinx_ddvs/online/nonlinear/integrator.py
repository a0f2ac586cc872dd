"""Time steps with error control for ``G(t, u, du/dt) = 0``: all that methods have in common.

The samples of a batch advance together, but each by its own steps, so that none depends on the
others. Steps end at the stops of the signals, and the state follows the data where they jump.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING, TINY, Control, SteppedEquation
from dolfinx_ddvs.online.nonlinear.history import History, cubic
from dolfinx_ddvs.online.nonlinear.newton import jump, newton
from dolfinx_ddvs.signals.timeline import SIDE, Timeline

NEWTON_SHARE = 0.05
"""The share of a step's tolerance that Newton's method may leave."""
SAFETY, MOST_GROWTH, MOST_SHRINKAGE = 0.85, 4.0, 0.1
SKIPPING_ERROR = 16.0
"""The error of a step that passes over a peak of a formula unseen. It about halves the step."""
INSTANT = 1e-10
"""The backward Euler step that carries the state over a jump, as a share of the window."""
SHORTEST = 1e-14
"""A step below this share of the time so far, or of `INSTANT`, has met a jump or a blow-up."""
MOST_LEAPS = 40
"""So many unannounced jumps between two stops mean a solution that chatters."""
JUMP = 1e-6
"""A factor that changes by a smaller share of its size across a stop is continuous there."""


@dataclass(eq=False)
class Progress:
    """Where each sample stands. Every array has the samples in front.

    ``stages`` ``(3, n)`` holds the changes over the latest step, of length ``previous``; they
    are zero after a jump, which was at ``jumped``. ``step`` is the step to try next, and
    ``opening`` the one to try after a jump. ``factors`` are those just before ``t``. ``scales``
    are the members' largest departures from the levels ``origin``.
    """

    t: Array
    states: Array
    stages: Array
    previous: Array
    step: Array
    opening: Array
    jumped: Array
    factors: Array
    scales: Array
    origin: Array

    @staticmethod
    def initial(equation: SteppedEquation, timeline: Timeline, control: Control) -> Progress:
        """At time 0, where the data are about to be switched on."""
        count, norms, window = len(timeline), equation.norms, timeline.factors.window
        factors = timeline(np.arange(count), np.zeros((count, 1)))[:, 0]
        states = equation.initial(factors)
        origin = norms.levels(states)
        scales = norms.departures(norms.squares(states), origin, origin)
        return Progress(
            t=np.zeros(count),
            states=states,
            stages=np.zeros((count, 3, states.shape[1])),
            previous=np.full(count, window),
            step=np.full(count, control.first * window),
            opening=np.full(count, control.first * window),
            jumped=np.zeros(count),
            factors=np.full_like(factors, np.nan),
            scales=np.maximum(scales, control.least),
            origin=origin,
        )

    def copy(self) -> Progress:
        return Progress(*(getattr(self, each.name).copy() for each in fields(self)))

    def moved(self, equation: SteppedEquation, states: Array) -> Progress:
        """At the same time with other ``states`` ``(samples, n)``, as if just before a jump."""
        norms, own = equation.norms, self.copy()
        departures = norms.departures(norms.squares(states), norms.levels(states), self.origin)
        own.states[:], own.stages[:], own.factors[:] = states, 0.0, np.nan
        own.scales[:] = np.maximum(self.scales, departures)
        return own

    def extrapolated(self, rows: Array, places: Array) -> Array:
        """States ``(rows, k, n)`` on the latest step's cubic, ``places`` of its length ahead."""
        stages = self.stages[rows]
        return self.states[rows, None] + cubic(1 + places)[:, :, 1:] @ stages - stages[:, 2:]


@dataclass(frozen=True, eq=False)
class Attempt:
    """One step of some samples, which every array has in front.

    ``stages`` ``(3, n)`` are the changes up to the `NODES`, and ``error`` is a share of the
    tolerance. The equation was evaluated at ``times`` ``(4,)``, with ``factors`` and ``states``
    there. A step that has not ``converged`` is tried again at ``retry`` times its length.
    """

    stages: Array
    error: Array
    converged: Array
    scales: Array
    times: Array
    factors: Array
    states: Array
    retry: float = 0.3


class Integrator(ABC):
    """Moves ``progress`` on. With ``together`` all samples make the same decisions, so that the
    differences between neighbours are those of a smooth function.

    A step's error goes with its length to the power ``order``, unless it holds a jump or a kink.
    A method for ``kinked`` solutions takes every step that fails for such a one.
    """

    order: ClassVar[int]
    kinked: ClassVar[bool] = False
    _euler: ClassVar[Any] = staticmethod(newton)

    def __init__(
        self,
        equation: SteppedEquation,
        timeline: Timeline,
        control: Control,
        progress: Progress,
        together: bool = False,
    ) -> None:
        self._equation, self._timeline, self._control = equation, timeline, control
        self._now, self._together, self._window = progress, together, timeline.factors.window
        self._failures = np.full(len(timeline), np.nan)
        self._steps: list[tuple[Array, ...]] = []

    def run(self, until: float | Array) -> History:
        """The steps from the common time of all samples, ``until`` a time or each one's own."""
        now, count = self._now, len(self._timeline)
        start, initial = float(now.t[0]), now.states.copy()
        end = np.full(count, until)
        stops = self._timeline.stops(start, end)
        passed, attempts = np.zeros((2, count), int)
        lows, side = now.t.copy(), np.minimum(SIDE * end, (end - start) / 4)
        rows = entering = np.arange(count)
        with np.errstate(all="ignore"):
            while True:
                if len(entering):
                    self._enter(entering, side[entering, None])
                    lows[entering], attempts[entering] = now.t[entering], 0
                if not len(rows := rows[np.isnan(self._failures[rows]) & (now.t < end)[rows]]):
                    break
                highs = stops[rows, passed[rows]]
                self._attempt(rows, lows[rows], highs, side[rows])
                attempts[rows] += 1
                shortest = SHORTEST * np.maximum(now.t[rows], INSTANT * self._window)
                if (stuck := ~(now.step[rows] > shortest) & (now.t[rows] < highs)).any():
                    self._leap(rows[stuck], highs[stuck], side[rows[stuck]])
                    attempts[rows[stuck]] += self._control.most_steps // MOST_LEAPS
                lost = rows[attempts[rows] > self._control.most_steps]
                self._failures[lost] = now.t[lost]
                entering = rows[(now.t[rows] == highs) & (highs < end[rows])]
                passed[entering] += 1
        return self._history(start, end, initial)

    @abstractmethod
    def _step(self, rows: Array, h: Array, earliest: Array, latest: Array) -> Attempt:
        """Try steps of length ``h``, with the data read between two times ``(rows, 1)``."""

    def _jump(self, rows: Array, factors: Array) -> tuple[Array, Array]:
        """The states just after the data jump to ``factors``, and which have been found."""
        now, tolerance = self._now, NEWTON_SHARE * self._control.tolerance
        states, converged = jump(
            self._euler,
            self._equation,
            factors,
            now.states[rows],
            tolerance,
            INSTANT * self._window,
        )
        self._failures[rows[~converged]] = now.t[rows[~converged]]
        return states, converged

    def _enter(self, rows: Array, side: Array) -> None:
        """Begin the span after a stop: where the data jump, the state may have to follow."""
        now, equation = self._now, self._equation
        after, before = self._timeline(rows, now.t[rows, None] + side)[:, 0], now.factors[rows]
        smooth = abs(after - before) <= JUMP * abs(after) + JUMP * abs(before)
        if self._timeline.varies:  # a ramp from zero changes by all of its size
            later = self._timeline(rows, now.t[rows, None] + 2 * side)[:, 0]
            smooth |= abs(after - before) <= 8 * abs(later - after)
        jumps = ~smooth.all(axis=1)
        if not jumps.any():
            return
        rows, after = rows[jumps], after[jumps]
        now.stages[rows], now.jumped[rows] = 0.0, now.t[rows]
        now.step[rows] = np.minimum(now.step[rows], now.opening[rows])
        moved = now.states[rows, None]
        equation.constrain(after[:, None], moved)
        changed = equation.norms.squares(moved - now.states[rows, None])[:, 0]
        chosen = (changed != 0).any(axis=1) | equation.algebraic
        if chosen.any():
            now.states[rows[chosen]] = self._jump(rows[chosen], after[chosen])[0]

    def _leap(self, rows: Array, highs: Array, side: Array) -> None:
        """Cross a jump that no stop announced, as where an input passes a threshold."""
        now, instant = self._now, INSTANT * self._window
        ends = np.minimum(np.maximum(now.t[rows] + instant, now.t[rows] * (1 + SIDE)), highs)
        factors = self._timeline(rows, np.minimum(ends, highs - side)[:, None])[:, 0]
        states, converged = self._jump(rows, factors)
        rows, ends, states = rows[converged], ends[converged], states[converged]
        self._steps.append((rows, ends, np.full(len(rows), instant), states[:, None].repeat(4, 1)))
        now.t[rows], now.jumped[rows], now.states[rows], now.stages[rows] = ends, ends, states, 0.0
        now.step[rows], now.factors[rows] = now.opening[rows], factors[converged]

    def _attempt(self, rows: Array, lows: Array, highs: Array, side: Array) -> None:
        """Try one step between the stops ``lows`` and ``highs``, and choose the next."""
        now = self._now
        t, start = now.t[rows], now.states[rows, None]
        longest = self._control.longest * np.maximum(self._window, highs - lows)
        wanted, gap = np.minimum(now.step[rows], longest), highs - t
        h = np.where(gap <= 1.1 * wanted, gap, np.minimum(wanted, gap / 2))
        attempt = self._step(rows, h, (lows + side)[:, None], (highs - side)[:, None])
        error, converged = attempt.error, attempt.converged & np.isfinite(attempt.error)
        if self._equation.may_peak or self._timeline.may_peak:
            skipping = self._skips_peak(rows, attempt, h)
            error = np.where(skipping, np.maximum(error, SKIPPING_ERROR), error)
        accepted, first = converged & (error <= 1), now.jumped[rows] == t

        change = np.minimum(SAFETY * (error + TINY) ** (-1 / self.order), MOST_GROWTH)
        # In the layer after a jump, the error falls far more slowly than that power.
        change = np.where(
            (first | self.kinked) & ~accepted, np.minimum(0.5, SAFETY / error), change
        )
        change = np.where(converged, np.maximum(change, MOST_SHRINKAGE), attempt.retry)
        clipped = accepted & (h < wanted) & (change >= 1)
        now.step[rows] = np.where(clipped, np.maximum(wanted, h * change), h * change)
        now.scales[rows[converged]] = attempt.scales[converged]
        opened = rows[accepted & first]
        now.opening[opened] = now.step[opened]

        rows, ends = rows[accepted], np.where(h == gap, highs, t + h)[accepted]
        start, stages = start[accepted], attempt.stages[accepted]
        values = np.concatenate([start, start + stages], axis=1)
        self._steps.append((rows, ends, ends - now.jumped[rows], values))
        now.t[rows], now.states[rows], now.stages[rows] = ends, values[:, 3], stages
        now.previous[rows], now.factors[rows] = h[accepted], attempt.factors[accepted, -1]

    def _skips_peak(self, rows: Array, attempt: Attempt, h: Array) -> Array:
        """Which steps pass over a peak or a dip that their places miss."""
        skipping = np.zeros(len(rows), bool)
        if self._timeline.may_peak:
            skipping |= self._timeline.skips_peak(rows, attempt.times)
        if self._equation.may_peak:
            rates = np.broadcast_to(attempt.stages[:, 2:] / h[:, None, None], attempt.states.shape)
            skipping |= self._equation.skips_peak(attempt.factors, attempt.states, rates)
        skipping &= h > INSTANT * self._window
        return np.full(len(rows), skipping.any()) if self._together else skipping

    def _scales(
        self, rows: Array, states: Array, squares: Array | None = None
    ) -> tuple[Array, Array]:
        """For each member, the scale once it has reached ``states``, and the rounding floor."""
        now, norms = self._now, self._equation.norms
        squares = norms.squares(states) if squares is None else squares
        departures = norms.departures(squares, norms.levels(states), now.origin[rows])
        return np.maximum(now.scales[rows], departures), ROUNDING * norms.passed_on(
            np.sqrt(squares)
        ) + TINY

    def _size(self, errors: Array, squares: Array, scales: Array, floors: Array) -> Array:
        """The share ``(samples,)`` of the tolerance that errors with these squared norms use."""
        control = self._control
        sizes = (np.sqrt(squares.max(axis=1)) / (control.tolerance * scales + floors)).max(axis=1)
        if control.gauges is not None:
            readings = self._equation.norms.readings(errors, control.gauges)
            sizes = np.maximum(sizes, readings / control.tolerance)
        return np.full(len(sizes), sizes.max()) if self._together else sizes

    def _history(self, start: float, end: Array, initial: Array) -> History:
        count, failed = len(initial), ~np.isnan(self._failures)
        steps = [[each[~failed[step[0]]] for each in step] for step in self._steps if failed.any()]
        taken = np.zeros(count, int)
        for rows, *_ in steps or self._steps:
            taken[rows] += 1
        most = max(taken.max(), 1)
        edges, ages = end[:, None].repeat(most + 1, axis=1), end[:, None].repeat(most, axis=1)
        edges[:, 0], taken[:] = start, 0
        empty = np.zeros((count, most, 4, initial.shape[1]))
        history = History(edges, empty, ages, initial, self._failures, self._window)
        for rows, ends, since, values in steps or self._steps:
            at = taken[rows]
            edges[rows, at + 1], ages[rows, at], history.values[rows, at] = ends, since, values
            taken[rows] += 1
        history.values[failed] = np.nan
        return replace(history, initial=np.where(failed[:, None], np.nan, initial))
