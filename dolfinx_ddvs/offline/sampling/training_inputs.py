"""The signals, frequencies and times with which training drives a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.slow_modes import Settling
from dolfinx_ddvs.fom.training_inputs import Channels, Later, TrainingInputs
from dolfinx_ddvs.offline.budget import ROUNDING_MARGIN
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.signals.extent import Enclosure, Extent
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.parameters import Range
from dolfinx_ddvs.system.affine import AffineSystem

FASTEST_RESOLVED = 1e12
"""Rates times ``t_end`` beyond this carry no weight in a norm over time."""
HIGHEST_FREQUENCY = 3e8
"""Times ``1 / t_end``. Inputs that change faster are outside what training covers."""
FREQUENCIES_PER_DECADE = 2.5
"""Each gives two columns. A decade of rates takes two modes at a tolerance of 1e-3, four at
1e-6."""
TIMES_PER_DECADE = 10
"""An output's error changes sign about once in a factor of 3 in time; this finds each peak to 5
%."""
EVEN_TIMES = 64
"""Fronts and oscillations do not slow down with time, so a system that can have them gets these."""
EARLIEST = 1e-2
"""The first time watched, as a share of the fastest time constant."""
DAMPING = 0.5
"""Times ``1 / t_end``: the sigma for which Parseval's identity loses least on a finite window."""
SETTLING, AT_REST = 5.0, 100.0
"""The later times run to so many of the longest time constants. One more, so many times later, is
the state at rest, and shows a mode that a model has and the problem has not."""
RESONANCES = 16
"""The slowest oscillating modes each get a frequency, since their peaks may be narrow."""
MIXED_SIGNS = 2
"""Heaters and coolers may cancel with all inputs high, so random mixes of ends are tried too."""
MIXED_FROM, MIXES = 8, 3
"""From the first number of bounded channels on, a check tries so many mixes of them."""
FROZEN_TIMES = 24
"""A travelling source with no range is tried standing still at so many times."""


def time_scales(operators: Operators, points: Array) -> TimeScales:
    """What a quadrature must resolve for solutions at ``points``."""
    t_end = operators.system.t_end
    if t_end is None:
        return TimeScales(None)
    fastest = max(operators.fastest_rate(operators.stiffness(p), operators.mass(p)) for p in points)
    fastest = float(np.clip(fastest, 10 / t_end, FASTEST_RESOLVED / t_end))
    # Without symmetry, fronts travel and modes oscillate, which takes more points to follow.
    return TimeScales(fastest, 1.0 if operators.symmetric else 1.5)


def given_inputs(
    signals: Signals, point: Array, inputs: Mapping[str, Any], scales: TimeScales
) -> TrainingInputs:
    """The problem as it stands, under the given inputs."""
    drive = signals.drive(point[None], inputs)
    return TrainingInputs(drive, *scales.quadrature(drive))


@dataclass(frozen=True, eq=False)
class InputDesign:
    """Makes the `TrainingInputs` that cover every signal that the inputs may later be.

    With a ``settling`` they cover all times. After the window, a signal that holds time counts as
    an input with the range that it ever has. The inputs ``held`` stay at those levels.

    If an input has no range, it can cancel any other data. So those are free channels too.
    """

    system: AffineSystem
    scales: TimeScales
    tol: float
    settling: Settling | None = None
    held: Mapping[str, float] = field(default_factory=dict)
    t_min: float = np.inf

    def denser(self, factor: float) -> InputDesign:
        return replace(self, scales=replace(self.scales, density=factor * self.scales.density))

    def at(self, point: Array) -> TrainingInputs:
        """The same object for all points, unless a signal holds a parameter."""
        return self._inputs(point) if self.system.signals.parametric else self._everywhere

    def frozen(self, points: Array, count: int) -> Array:
        """The run's signals ``(points, signals, count)`` at evenly spread times."""
        values = self.system.signals.frozen(points, self._levels[0], count)
        return np.broadcast_to(values, (len(points), *values.shape[1:]))

    def mixed(self, point: Array, seed: int) -> TrainingInputs | None:
        """With a few random mixes in place of many bounded channels, or else None.

        For errors ``e_j`` of n channels, ``sum_j |e_j| <= sqrt(n sum_j |e_j|^2)``, and that sum of
        squares is the mean square of ``sum_j +-e_j``.
        """
        inputs, random = self.at(point), np.random.default_rng(seed)
        channels = inputs.channels
        if not channels or len(channels) < MIXED_FROM or inputs.free or self.t_min < np.inf:
            return None
        if any(g.names("input") for g in self.system.signals.expressions if g.args):
            return None
        signs = random.choice([-1.0, 1.0], (len(channels), MIXES))
        mix = channels.mix * channels.swing.max(axis=0) @ signs
        swing = np.outer(channels.swing.any(axis=1), np.full(MIXES, np.sqrt(len(channels)) / MIXES))
        driven = [bool(g.names("input")) for g in self.system.signals.expressions]
        run = inputs.drive.values(inputs.times[:1])[0] * np.array(driven)[:, None]
        mixes = replace(channels, mix=mix, swing=swing, lags=np.zeros(MIXES))
        return replace(inputs, channels=mixes, directions=np.hstack([run, mix[:-1]]))

    def adapted(self, inputs: TrainingInputs, modal: ModalSolution) -> TrainingInputs:
        """``inputs``, with frequencies that suit a solution that grows or oscillates."""
        t_end, channels, rates = self.system.t_end, inputs.channels, modal.rates[0]
        if t_end is None or not channels:
            return inputs
        peaks = np.sort(rates.imag[rates.imag > np.maximum(rates.real, 1 / t_end)])[:RESONANCES]
        if modal.growth * t_end < DAMPING / 10 and not len(peaks):
            return inputs
        sigma, late = DAMPING / t_end + modal.growth, channels.horizons > 0
        window = sigma + 1j * np.union1d(channels.frequencies[~late].imag, peaks)
        channels = replace(
            channels,
            frequencies=np.append(window, channels.frequencies[late]),
            horizons=np.append(np.zeros(len(window), int), channels.horizons[late]),
            gain=_gain(sigma, t_end),
        )
        return replace(inputs, channels=channels)

    @cached_property
    def frequencies(self) -> Array:
        """``sigma + i omega`` for the window, from 0 to past the mesh's fastest rate."""
        t_end, fastest = self.system.t_end, self.scales.fastest
        if t_end is None or fastest is None:
            return np.zeros(1)
        highest = min(3 * fastest * t_end, HIGHEST_FREQUENCY)
        count = FREQUENCIES_PER_DECADE * self.scales.density * np.log10(highest)
        omegas = np.append(0, np.geomspace(1, highest, 2 * int(np.ceil(count / 2)) + 1))
        return (DAMPING + 1j * omegas) / t_end

    @property
    def last_time(self) -> float:
        """The latest time that is checked."""
        return float(self._late_times[0].max(initial=self.system.t_end or 0.0))

    @property
    def late_frequencies(self) -> Array:
        """One for each later time."""
        times = self._late_times[0]
        return (DAMPING + 1j) / times if len(times) else times

    @cached_property
    def _late_times(self) -> tuple[Array, Array]:
        """For the field, and the closer ones for outputs."""
        t_end = self.system.t_end
        if self.settling is None or t_end is None:
            return np.zeros(0), np.zeros(0)
        decades = np.log10(max(SETTLING / (self.settling.slowest * t_end), 1))
        count = int(np.ceil(FREQUENCIES_PER_DECADE * decades))
        stride = round(TIMES_PER_DECADE / FREQUENCIES_PER_DECADE)
        times = t_end * np.logspace(0, decades, 1 + stride * count)
        # Where a part is insulated at one end of a range, rest comes ever later near that end.
        rest = times[-1] * AT_REST ** np.arange(
            1, 4 if self.settling.drift and self.settling.complete else 2
        )
        if count and not self.settling.complete:
            rest = rest[:0]
        return np.append(times[stride::stride], rest), np.append(times[1:], rest)

    @cached_property
    def _everywhere(self) -> TrainingInputs:
        return self._inputs(self.system.parameters.centre)

    @cached_property
    def _ranges(self) -> tuple[Range, ...]:
        ranges = self.system.parameters.input_ranges
        acting = set(self.system.signals.inputs) - set(self.held)
        return tuple(each for each in ranges if each.name in acting)

    @cached_property
    def _unranged(self) -> list[str]:
        ranged = {each.name for each in self._ranges}
        return sorted(set(self.system.signals.inputs) - ranged - set(self.held))

    @cached_property
    def _timed(self) -> Array:
        """The indices of the signals that hold time, in an order that depends on them alone."""
        signals = self.system.signals.expressions
        timed = [index for index, each in enumerate(signals) if each.names("time")]
        return np.array(
            timed if self.system.windowed else sorted(timed, key=lambda k: str(signals[k])), int
        )

    @cached_property
    def _levels(self) -> list[dict[str, float]]:
        """The inputs' values in the run, and then in the extremes."""
        count = len(self._ranges)
        mixed = np.random.default_rng(0).permuted([np.arange(count) % 2] * MIXED_SIGNS, axis=1)
        ends = np.unique(np.vstack([np.zeros(count), np.ones(count), mixed, 1 - mixed[0]]), axis=0)
        return [
            dict.fromkeys(self._unranged, 0.0)
            | dict(self.held)
            | {r.name: r.low + x * (r.high - r.low) for r, x in zip(self._ranges, row, strict=True)}
            for row in [np.full(count, 0.5), *(ends if count else [])]
        ]

    @cached_property
    def _step_times(self) -> Array:
        t_end, fastest, density = self.system.t_end, self.scales.fastest, self.scales.density
        if t_end is None or fastest is None:
            return np.zeros(1)
        count = TIMES_PER_DECADE * density * np.log10(t_end * fastest / EARLIEST)
        even = np.linspace(0, t_end, int(EVEN_TIMES * density) if density > 1 else 2)
        return np.union1d(np.geomspace(EARLIEST / fastest, t_end, int(count))[:-1], even)

    @cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self.system.signals)

    def extent(self, point: Array) -> Extent:
        """Of the signals that hold time. It is zero if training covers only the window."""
        if self.settling is None or not len(self._timed):
            count = len(self.system.signals)
            return Extent(np.zeros((2, count)), np.zeros(count), True)
        inputs = {name: (x, x) for name, x in self.held.items()}
        inputs |= dict.fromkeys(self._unranged, (-1.0, 1.0))
        inputs |= {each.name: (each.low, each.high) for each in self._ranges}
        return self._enclosure.at(point, inputs)

    def _inputs(self, point: Array) -> TrainingInputs:
        signals = self.system.signals
        drives = [signals.drive(point[None], levels) for levels in self._levels]
        times, roots = self.scales.quadrature(drives[0])
        watched = np.zeros(1)
        if self.scales.fastest is not None:
            closer = replace(self.scales, density=2 * self.scales.density)
            watched = np.union1d(closer.quadrature(drives[0])[0], self._step_times[[0, 1, -1]])
        # The steps that the signals without time make, and the initial value.
        levels = np.ones((len(signals) + 1, len(drives)))
        levels[:-1] = np.transpose([each.values(times[:1])[0, :, 0] for each in drives])
        levels[self._timed] = 0
        extent = self.extent(point)
        channels = self._channels(point, np.union1d(times, watched[[-1]]), levels[:, :1], extent)
        later = self._later(levels, extent.ends[:, self._timed])
        return TrainingInputs(
            drives[0],
            times,
            roots,
            channels,
            tuple(drives[1:]),
            watched,
            later=later,
            t_min=self.t_min,
        )

    def _later(self, levels: Array, ends: Array) -> Later | None:
        if self.settling is None:
            return None
        levels = levels.copy()
        levels[self._timed] = ends.mean(axis=0)[:, None]
        if len(self._timed):
            more = levels[:, [min(1, levels.shape[1] - 1), -1]]
            more[self._timed] = ends.T
            levels = np.hstack([levels, more])
        settling, (times, watched) = self.settling, self._late_times
        settled = np.minimum(settling.slowest * times, 1)
        rounding = ROUNDING_MARGIN * (settling.rounding * settled + settling.drift * times)
        return Later(levels, times, watched, rounding, rounding / self.tol)

    def _channels(self, point: Array, times: Array, own: Array, extent: Extent) -> Channels | None:
        """``own`` is the run as a step."""
        signals, timed = self.system.signals, self._timed
        units, silent = np.eye(len(signals) + 1), dict.fromkeys(signals.inputs, 0.0)
        times = times if len(timed) else times[:1]

        def values(levels: Mapping[str, float]) -> Array:
            return np.pad(signals.drive(point[None], levels).values(times)[0], [(0, 1), (0, 0)])

        # Each input's factors ``(signals + 1, times)``, parted into a fixed mix and the rest.
        names, off = [*(each.name for each in self._ranges), *self._unranged], values(silent)
        factors = {name: values(silent | {name: 1.0}) - off for name in names}
        fixed = {
            name: each[:, :1] * ~units[:, timed].any(1)[:, None] for name, each in factors.items()
        }
        halves = {each.name: (each.high - each.low) / 2 for each in self._ranges}
        acting = [name for name in halves if fixed[name].any()]
        mixes, swings = [fixed[name] for name in acting], [[halves[name]] * 2 for name in acting]
        lags = [0.0] * len(acting)
        if self.system.windowed or not self._unranged:
            for k in timed:
                within = sum(half * abs(factors[name][k]).max() for name, half in halves.items())
                if after := np.ptp(extent.ends[:, k]) / 2 or within:
                    lag = after / max(extent.slopes[k], after / times[-1])
                    mixes.append(units[:, [k]])
                    swings.append([within, after])
                    lags.append(0.0 if within else lag)
        sets = np.zeros(0, int)
        if self._unranged:
            free = np.hstack([own, *(fixed[n] for n in self._unranged if fixed[n].any())])
            sources = [factors[name] - fixed[name] for name in self._unranged]
            more, moments = units[:, timed], np.zeros(len(timed), int)
            if self.system.windowed:
                more, moments = _frozen(
                    sources, values(self._levels[0]) * more.any(1)[:, None], times
                )
            mixes += [free, more]
            sets = np.append(np.zeros(free.shape[1], int), moments)
        if not swings and not len(sets):
            return None
        t_end, late = self.system.t_end, self.late_frequencies
        return Channels(
            np.hstack(mixes),
            np.reshape(swings, (-1, 2)).T,
            np.append(lags, np.zeros(len(sets))),
            sets,
            np.append(self.frequencies, late),
            np.append(np.zeros(len(self.frequencies), int), 1 + np.arange(len(late))),
            1.0 if t_end is None else _gain(DAMPING / t_end, t_end),
            np.append(self._step_times, self._late_times[1]),
        )


def _frozen(sources: list[Array], run: Array, times: Array) -> tuple[Array, Array]:
    """Travelling ``sources`` ``(signals + 1, times)`` and the ``run`` at some times, as columns,
    and a number for the time of each. Their many signals make up one source at any time."""
    sources = [each for each in sources if each.any()]
    if not sources:
        return np.zeros((len(run), 0)), np.zeros(0, int)
    chosen = times.searchsorted(np.linspace(0, times[-1], FROZEN_TIMES))
    peaks = (abs(each[each.any(axis=1)]).argmax(axis=1) for each in sources)
    chosen = np.unique(np.concatenate([chosen, *peaks]))
    columns = np.hstack([each[:, chosen] for each in (*sources, run)])
    moments = np.tile(1 + np.arange(len(chosen)), len(sources) + 1)
    return columns[:, columns.any(axis=0)], moments[columns.any(axis=0)]


def _gain(sigma: float, t_end: float) -> float:
    """``exp(sigma t_end)`` times the norm of ``exp(-sigma t)`` over the window."""
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.expm1(2 * sigma * t_end) / (2 * sigma)))
