"""The three-stage Radau IIA method, of order 5, for ``G(t, u, du/dt) = 0``.

A step finds the cubic that satisfies the equation at the three Radau points. The samples of a
batch advance together, but each by its own steps, so that none depends on the others.

Newton's method needs the inverse of ``D x M / h + I x J``, with D the derivative at the three
points. With ``P = (J + s M)^-1`` and ``K = s P M``, that is ``(I + (D / (h s) - I) x K)^-1 P``.
The eigenvalues of K lie in the disc over [0, 1], and there a quadratic in K is as good as the
inverse. So a step needs one real matrix, whose shift ``s`` need only be near ``1 / h``.

The error of the cubic is ``P`` times its residual between the Radau points. That holds for slow
and for stiff modes, so that the solution is as good inside a step as at its end.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.nonlinear.capacity import gains
from dolfinx_ddvs.online.nonlinear.equation import (
    ROUNDING,
    TINY,
    Control,
    Linearised,
    SteppedEquation,
)
from dolfinx_ddvs.online.nonlinear.history import NODES, History, cubic, cubic_slope
from dolfinx_ddvs.online.nonlinear.newton import jump
from dolfinx_ddvs.signals.timeline import SIDE, Timeline

_DERIVATIVE = cubic_slope(NODES[1:])[:, 1:]
BEST_SHIFT = float(np.linalg.eigvals(_DERIVATIVE).real.max())
"""``h s`` at the real eigenvalue of D, 3.64."""
SHIFT_SPREAD = 2.0
"""A costly factorization serves steps within this factor of the one that it is best for."""
CHECKS = np.array([0.0, 0.39, 0.88, 1.0])
"""Where the residual is checked: at the start, which sees a switch before the first Radau point,
and where the error of the cubic peaks between the first two. The last two are for an equation with
peaks: they see a step that ends on a flank, and what Newton's method has left there."""
_CHECK_WEIGHTS = np.array([0.3, 1.0, 1.0, 1.0])[:, None]
"""A smooth residual is about three times larger at the start."""
_CHECK_VALUES, _CHECK_SLOPES = cubic(CHECKS)[:, 1:], cubic_slope(CHECKS)[:, 1:]
_PLACES = np.concatenate([NODES[1:], CHECKS])
_PATH = [3, 0, 1, 2]
"""The start and the Radau points, among those places."""
_KNOTS = np.array([0.0, 0.5, 1.0])
"""The eigenvalues of K at which the quadratic is exact. It is within 3 % between them."""
_KNOTS_TO_POWERS = np.linalg.inv(np.vander(_KNOTS, increasing=True))

MOST_ITERATIONS = 8
NEWTON_SHARE = 0.05
"""The share of a step's tolerance that Newton's method may leave."""
SLOW = 4
"""After this many iterations a costly factorization is renewed."""
SAFETY, MOST_GROWTH, MOST_SHRINKAGE = 0.85, 4.0, 0.1
HIDDEN_ERROR = 16.0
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
        count, norms, window = len(timeline), equation.norms, timeline.factors.t_end
        factors = timeline(np.arange(count), np.zeros((count, 1)))[:, 0]
        assert window is not None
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


def integrate(
    equation: SteppedEquation, timeline: Timeline, control: Control, together: bool = False
) -> History:
    """From the initial value to the timeline's ends. See `Radau` for ``together``."""
    end = timeline.factors.t_end if timeline.ends is None else timeline.ends
    assert end is not None
    progress = Progress.initial(equation, timeline, control)
    return Radau(equation, timeline, control, progress, together).run(end)


class Radau:
    """Moves ``progress`` on. With ``together`` all samples make the same decisions, so that the
    differences between neighbours are those of a smooth function.
    """

    def __init__(
        self,
        equation: SteppedEquation,
        timeline: Timeline,
        control: Control,
        progress: Progress,
        together: bool = False,
    ) -> None:
        assert timeline.factors.t_end is not None
        self._equation, self._timeline, self._control = equation, timeline, control
        self._now, self._together, self._window = progress, together, timeline.factors.t_end
        self._kept: tuple[Linearised, Array] | None = None
        self._failures = np.full(len(timeline), np.nan)
        self._gains, self._checks = np.ones(len(timeline)), len(CHECKS) if equation.bumpy else 2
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
            rows, tolerance = rows[chosen], NEWTON_SHARE * self._control.tolerance
            now.states[rows], converged = jump(
                equation, after[chosen], now.states[rows], tolerance, INSTANT * self._window
            )
            self._failures[rows[~converged]], self._kept = now.t[rows[~converged]], None

    def _leap(self, rows: Array, highs: Array, side: Array) -> None:
        """Cross a jump that no stop announced, as where an input passes a threshold."""
        now, instant = self._now, INSTANT * self._window
        ends = np.minimum(np.maximum(now.t[rows] + instant, now.t[rows] * (1 + SIDE)), highs)
        factors = self._timeline(rows, np.minimum(ends, highs - side)[:, None])[:, 0]
        tolerance = NEWTON_SHARE * self._control.tolerance
        states, converged = jump(self._equation, factors, now.states[rows], tolerance, instant)
        self._failures[rows[~converged]], self._kept = now.t[rows[~converged]], None
        rows, ends, states = rows[converged], ends[converged], states[converged]
        self._steps.append((rows, ends, np.full(len(rows), instant), states[:, None].repeat(4, 1)))
        now.t[rows], now.jumped[rows], now.states[rows], now.stages[rows] = ends, ends, states, 0.0
        now.step[rows], now.factors[rows] = now.opening[rows], factors[converged]

    def _attempt(self, rows: Array, lows: Array, highs: Array, side: Array) -> None:
        """Try one step between the stops ``lows`` and ``highs``, and choose the next."""
        now, equation = self._now, self._equation
        t, start = now.t[rows], now.states[rows, None]
        longest = self._control.longest * np.maximum(self._window, highs - lows)
        wanted, gap = np.minimum(now.step[rows], longest), highs - t
        earliest, latest = (lows + side)[:, None], (highs - side)[:, None]
        h = np.where(gap <= 1.1 * wanted, gap, np.minimum(wanted, gap / 2))
        places, checks = _PLACES[: 3 + self._checks], slice(self._checks)
        times = np.minimum(np.maximum(t[:, None] + h[:, None] * places, earliest), latest)
        factors, inverse = self._timeline(rows, times), (1 / h)[:, None, None]

        before = now.stages[rows]
        # A cubic is no guide far beyond its own step.
        reach = np.minimum(h / now.previous[rows], MOST_GROWTH)
        points = start + cubic(1 + reach[:, None] * NODES[1:])[:, :, 1:] @ before - before[:, 2:]
        equation.constrain(factors[:, :3], points)
        stages = points - start
        shared = self._kept is not None and all(
            abs(np.log(h * self._kept[1] / BEST_SHIFT)) <= np.log(SHIFT_SPREAD)
        )
        if not shared:
            # Steps mostly grow, so a matrix that is to be kept is made for a longer one.
            shifts = BEST_SHIFT / h / (0.9 * SHIFT_SPREAD if equation.costly else 1.0)
            rates = _DERIVATIVE[1:2] @ stages * inverse
            self._kept = equation.linearise(factors[:, 1:2], points[:, 1:2], rates, shifts), shifts
        assert self._kept is not None
        linear, shifts = self._kept
        quadratic = _quadratic(float(h[0] * shifts[0]) if equation.costly else BEST_SHIFT)
        converged, iterations, floors, scales = self._iterate(
            rows, factors[:, :3], stages, inverse, quadratic
        )
        if not equation.costly or iterations > SLOW or not converged.all():
            self._kept = None

        inside = start + _CHECK_VALUES[checks] @ stages
        true = inside.copy()
        equation.constrain(factors[:, 3:], true)
        slopes = _CHECK_SLOPES[checks] @ stages * inverse
        residuals = equation.residual(factors[:, 3:], true, slopes)
        errors = (linear.solve(residuals) + inside - true) * _CHECK_WEIGHTS[checks]
        if equation.bumpy:
            ends = np.hstack([start, start + stages[:, 2:]])
            self._gains[rows] = gains(equation, linear, factors[:, 2:3], ends, h, errors)
        error = self._size(rows, errors, equation.norms.squares(errors), scales, floors)
        converged &= np.isfinite(error)
        if equation.bumpy or self._timeline.bumpy:
            hidden = self._hidden(rows, times[:, _PATH], factors[:, _PATH], stages, h)
            error = np.where(hidden, np.maximum(error, HIDDEN_ERROR), error)
        accepted, first = converged & (error <= 1), now.jumped[rows] == t

        change = np.minimum(SAFETY * (error + TINY) ** -0.25, MOST_GROWTH)
        # In the layer after a jump, the error falls far more slowly than the step's fourth power.
        change = np.where(first & ~accepted, np.minimum(0.5, SAFETY / error), change)
        change = np.where(converged, np.maximum(change, MOST_SHRINKAGE), 1.0 if shared else 0.3)
        clipped = accepted & (h < wanted) & (change >= 1)
        now.step[rows] = np.where(clipped, np.maximum(wanted, h * change), h * change)
        now.scales[rows[converged]] = scales[converged]
        now.stages[rows[~converged]] = 0.0
        opened = rows[accepted & first]
        now.opening[opened] = now.step[opened]

        rows, ends = rows[accepted], np.where(h == gap, highs, t + h)[accepted]
        start, stages = start[accepted], stages[accepted]
        values = np.concatenate([start, start + stages], axis=1)
        self._steps.append((rows, ends, ends - now.jumped[rows], values))
        now.t[rows], now.states[rows], now.stages[rows] = ends, values[:, 3], stages
        now.previous[rows], now.factors[rows] = h[accepted], factors[accepted, 2]

    def _hidden(self, rows: Array, times: Array, factors: Array, stages: Array, h: Array) -> Array:
        """Which steps pass over a peak or a dip that their places miss."""
        hidden = np.zeros(len(rows), bool)
        if self._timeline.bumpy:
            hidden |= self._timeline.hides(rows, times)
        if self._equation.bumpy:
            start = self._now.states[rows, None]
            rates = (stages[:, 2:] / h[:, None, None]).repeat(len(_PATH), axis=1)
            hidden |= self._equation.hides(factors, np.hstack([start, start + stages]), rates)
        hidden &= h > INSTANT * self._window
        return np.full(len(rows), hidden.any()) if self._together else hidden

    def _iterate(
        self, rows: Array, factors: Array, stages: Array, inverse: Array, quadratic: Array
    ) -> tuple[Array, int, Array, Array]:
        """Improve ``stages`` in place.

        Returns which samples converged, the iterations, and for each member the rounding floor
        and the scale, which counts this step's own departure.
        """
        assert self._kept is not None
        equation, norms, now = self._equation, self._equation.norms, self._now
        linear, shifts = self._kept[0], self._kept[1][:, None, None]
        start, origin, known = now.states[rows, None], now.origin[rows], now.scales[rows]
        going, converged = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        before = np.zeros(len(rows))
        for iteration in range(1, MOST_ITERATIONS + 1):
            residuals = equation.residual(factors, start + stages, _DERIVATIVE @ stages * inverse)
            terms = quadratic @ linear.solve(residuals)
            change = terms[:, 3:6] + shifts * linear.relax(terms[:, 6:])
            change = terms[:, :3] + shifts * linear.relax(change)
            change[~going] = 0.0
            stages -= change
            end = start + stages[:, 2:]
            squares = norms.squares(np.concatenate([change, end], axis=1))
            departures = norms.departures(squares[:, 3], norms.levels(end[:, 0]), origin)
            scales = np.maximum(known, departures)
            floors = ROUNDING * np.sqrt(squares[:, 3]) + TINY
            size = self._size(rows, change, squares[:, :3], scales, floors)
            rate = size / (before + TINY) if iteration > 1 else np.full(len(rows), 0.7)
            converged |= going & (size * rate <= NEWTON_SHARE * (1 - np.minimum(rate, 0.9)))
            # A member at rest starts to move only in the iteration after the one that drives it.
            going &= ~converged & ((rate < 1) | (iteration <= known.shape[1])) & np.isfinite(size)
            before = size
            if not going.any():
                break
        return converged, iteration, floors, scales

    def _size(
        self, rows: Array, errors: Array, squares: Array, scales: Array, floors: Array
    ) -> Array:
        """The share ``(samples,)`` of the tolerance that errors with these squared norms use."""
        control = self._control
        tolerances = control.tolerance / self._gains[rows]
        allowed = tolerances[:, None] * scales + floors
        sizes = (np.sqrt(squares.max(axis=1)) / allowed).max(axis=1)
        if control.gauges is not None:
            readings = self._equation.norms.readings(errors, control.gauges)
            sizes = np.maximum(sizes, readings / tolerances)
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


@lru_cache(maxsize=8)
def _quadratic(shift: float) -> Array:
    """The factors ``(3 * 3, 3)`` of 1, K and K^2 in the inverse, for ``h s = shift``."""
    coupling = _DERIVATIVE / shift - np.eye(3)
    inverses = np.linalg.inv(np.eye(3) + _KNOTS[:, None, None] * coupling)
    return np.tensordot(_KNOTS_TO_POWERS, inverses, 1).reshape(9, 3)
