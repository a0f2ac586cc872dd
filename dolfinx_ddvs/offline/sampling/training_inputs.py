"""The signals, frequencies and times with which training drives a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.training_inputs import Channels, TrainingInputs
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.reduced import Offsets
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import ONE
from dolfinx_ddvs.symbolic.parameters import Range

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
SETTLING, LONGEST = 5.0, 50.0
"""A response has settled after so many time constants. It is followed for up to so many windows."""
RESONANCES = 16
"""The slowest oscillating modes each get a frequency, since their peaks may be narrow."""
MIXED_SIGNS = 2
"""Heaters and coolers may cancel with all inputs high, so random mixes of ends are tried too."""
MIXED_FROM, MIXES, SINGLES = 8, 3, 5
"""From the first number of channels on, a check tries so many mixes, and so many single ones."""
FROZEN_TIMES = 24
"""An input with several factors of time is tried with those factors frozen at so many times."""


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


class InputDesign:
    """Makes the `TrainingInputs` that cover every signal that the inputs may later be."""

    def __init__(
        self,
        signals: Signals,
        ranges: tuple[Range, ...],
        scales: TimeScales,
        held: Mapping[str, float] | None = None,
        lasting: bool = False,
        offsets: Offsets | None = None,
    ) -> None:
        """The inputs ``held`` stay at the given levels, as part of the run. With ``lasting``, step
        responses that settle soon after the window are followed until they have."""
        self._lasting = lasting and not any(each.names("time") for each in signals.expressions)
        self._offsets = offsets or Offsets()
        self._longer: tuple[TrainingInputs, TrainingInputs] | None = None
        self.signals, self.scales, self._held = signals, scales, dict(held or {})
        self._free = sorted(set(signals.inputs) - set(self._held))
        self.ranges = tuple(each for each in ranges if each.name in self._free)
        self._latest: TrainingInputs | None = None

    def denser(self, factor: float) -> InputDesign:
        scales = replace(self.scales, density=factor * self.scales.density)
        return InputDesign(
            self.signals, self.ranges, scales, self._held, self._lasting, self._offsets
        )

    def at(self, point: Array) -> TrainingInputs:
        """The same object for all points, unless a signal holds a parameter."""
        if self._latest is None or self.signals.parametric:
            drives = [self.signals.drive(point[None], levels) for levels in self._levels]
            times, roots = self.scales.quadrature(drives[0])
            watched = np.zeros(1)
            if self.scales.fastest is not None:
                closer = replace(self.scales, density=2 * self.scales.density)
                watched = np.union1d(closer.quadrature(drives[0])[0], self._step_times[[0, -1]])
            channels = self._channels(point, times) if self._free else None
            self._latest = TrainingInputs(
                drives[0], times, roots, channels, tuple(drives[1:]), watched
            )
        return self._latest

    def frozen(self, points: Array, count: int) -> Array:
        """The run's signals ``(points, signals, count)`` at evenly spread times."""
        values = self.signals.frozen(points, self._levels[0], count)
        return np.broadcast_to(values, (len(points), *values.shape[1:]))

    def mixed(self, point: Array, seed: int, rank: Callable[[], Array]) -> TrainingInputs | None:
        """With a few channels that stand for many, or None if there are few.

        Channels with ranges give way to random mixes. For errors ``e_j`` of n channels,
        ``sum_j |e_j| <= sqrt(n sum_j |e_j|^2)``, and that sum of squares is the mean square of
        ``sum_j +-e_j``. Those with none are judged singly, so the worst by ``rank()`` stay.
        """
        inputs, random = self.at(point), np.random.default_rng(seed)
        channels, modulated = inputs.channels, (g for g in self.signals.expressions if g.args)
        if not channels or len(channels) < MIXED_FROM or any(g.names("input") for g in modulated):
            return None
        ranged, singly = channels.swing > 0, np.flatnonzero(channels.swing == 0)
        signs = random.choice([-1.0, 1.0], (len(channels), MIXES if ranged.any() else 0))
        if len(singly) > SINGLES:
            singly = singly[np.argsort(-rank()[singly], kind="stable")]
            singly = np.append(singly[: SINGLES - 1], random.choice(singly[SINGLES - 1 :]))
        mix = np.hstack([channels.mix * channels.swing @ signs, channels.mix[:, singly]])
        swing = np.zeros(mix.shape[1])
        swing[: signs.shape[1]] = np.sqrt(ranged.sum()) / MIXES
        run = inputs.drive.values(inputs.times[:1])[0] * channels.mix.any(axis=1, keepdims=True)
        mixes = replace(channels, mix=mix, swing=swing)
        return replace(inputs, channels=mixes, directions=np.hstack([run, mix]))

    def adapted(self, inputs: TrainingInputs, modal: ModalSolution) -> TrainingInputs:
        """``inputs``, with frequencies that suit a solution that grows or oscillates, and
        with times that suit one that settles late."""
        t_end, channels, rates = self.signals.t_end, inputs.channels, modal.rates[0]
        if t_end is None or not channels:
            return inputs
        if self._lasting and SETTLING / LONGEST < rates.real.min(initial=np.inf) * t_end < SETTLING:
            if self._longer is None or self._longer[0] is not inputs:
                late = np.geomspace(t_end, LONGEST * t_end, 2 * TIMES_PER_DECADE)
                longer = replace(channels, times=np.union1d(channels.times, late))
                self._longer = inputs, replace(inputs, channels=longer)
            inputs = self._longer[1]
            channels = inputs.channels or channels
        peaks = np.sort(rates.imag[rates.imag > np.maximum(rates.real, 1 / t_end)])[:RESONANCES]
        if modal.growth * t_end < DAMPING / 10 and not len(peaks):
            return inputs
        sigma = DAMPING / t_end + modal.growth
        frequencies = sigma + 1j * np.union1d(channels.frequencies.imag, peaks)
        return replace(
            inputs, channels=replace(channels, frequencies=frequencies, gain=_gain(sigma, t_end))
        )

    @cached_property
    def frequencies(self) -> Array:
        """``sigma + i omega``, from 0 to past the mesh's fastest rate. Their number is even."""
        t_end, fastest = self.signals.t_end, self.scales.fastest
        if t_end is None or fastest is None:
            return np.zeros(1)
        highest = min(3 * fastest * t_end, HIGHEST_FREQUENCY)
        count = FREQUENCIES_PER_DECADE * self.scales.density * np.log10(highest)
        omegas = np.append(0, np.geomspace(1, highest, 2 * int(np.ceil(count / 2)) + 1))
        return (DAMPING + 1j * omegas) / t_end

    @cached_property
    def _levels(self) -> list[dict[str, float]]:
        """The inputs' values in the run, and then in the extremes."""
        count = len(self.ranges)
        mixed = np.random.default_rng(0).permuted([np.arange(count) % 2] * MIXED_SIGNS, axis=1)
        ends = np.unique(np.vstack([np.zeros(count), np.ones(count), mixed, 1 - mixed[0]]), axis=0)
        return [
            dict.fromkeys(self._free, 0.0)
            | dict(self._offsets.levels)
            | self._held
            | {r.name: r.low + x * (r.high - r.low) for r, x in zip(self.ranges, row, strict=True)}
            for row in [np.full(count, 0.5), *(ends if count else [])]
        ]

    @cached_property
    def _step_times(self) -> Array:
        t_end, fastest, density = self.signals.t_end, self.scales.fastest, self.scales.density
        if t_end is None or fastest is None:
            return np.zeros(1)
        count = TIMES_PER_DECADE * density * np.log10(t_end * fastest / EARLIEST)
        even = np.linspace(0, t_end, int(EVEN_TIMES * density) if density > 1 else 2)[1:]
        return np.union1d(np.geomspace(EARLIEST / fastest, t_end, int(count))[:-1], even)

    def _channels(self, point: Array, times: Array) -> Channels:
        mix, swing = zip(*self._directions(point, times), strict=True)
        t_end, fastest = self.signals.t_end, self.scales.fastest
        gain, quadrature = 1.0, (np.zeros(1), np.ones(1))
        if t_end is not None and fastest is not None:
            gain = _gain(DAMPING / t_end, t_end)
            step = Signals((ONE,), (), t_end).drive(np.zeros((1, 0)), {})
            nodes, weights = step.quadrature(min(fastest, 1e4 / t_end))
            quadrature = nodes, np.sqrt(weights)
        return Channels(
            np.transpose(mix), np.array(swing), self.frequencies, gain, self._step_times, quadrature
        )

    def _directions(self, point: Array, times: Array) -> list[tuple[Array, float]]:
        """Each channel's share in the signals, and its swing."""
        signals, found = self.signals, []
        swings = {each.name: (each.high - each.low) / 2 for each in self.ranges}
        times = np.union1d(times, self._step_times[[0, -1]])
        silent = dict.fromkeys(signals.inputs, 0.0)
        for name in self._free:
            own = [k for k, g in enumerate(signals.expressions) if name in g.names("input")]
            factors = np.zeros((len(signals), len(times)))
            factors[own] = 1
            if any(signals.expressions[k].args for k in own):
                on, off = (signals.drive(point[None], silent | {name: x}) for x in (1.0, 0.0))
                factors = (on.values(times) - off.values(times))[0]
            peaks = abs(factors).max(axis=1)
            if len(own) == 1 or name in swings:
                # A factor times the input is a signal in the range times that factor's peak.
                units = np.eye(len(signals))[own]
                found += [(unit * peaks, swings.get(name, 0.0)) for unit in units]
            else:
                chosen = times.searchsorted(np.linspace(0, times[-1], FROZEN_TIMES))
                chosen = np.append(chosen, abs(factors[own]).argmax(axis=1))
                found += [(column, 0.0) for column in np.unique(factors[:, chosen].T, axis=0)]
        for weights in self._offsets.sums:
            if len(weights) > 1 and weights.keys() <= set(self._free):
                found.append(
                    (np.array([weights.get(g.name, 0.0) for g in signals.expressions]), 0.0)
                )
        return found


def _gain(sigma: float, t_end: float) -> float:
    """``exp(sigma t_end)`` times the norm of ``exp(-sigma t)`` over the window."""
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.expm1(2 * sigma * t_end) / (2 * sigma)))
