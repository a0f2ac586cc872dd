"""What the errors of one solution are measured against, for all inputs and all times at once.

Let ``e`` be the error in the run, ``E_j(s)`` that in channel j's transfer function, and ``e_j(t)``
that in its step response. For signals that stay within ``swing`` of the middle, Parseval's
identity bounds the error of the field, and the total variation gives the worst of an output::

    |error|    <= |e| + gain sum_j swing_j max_s |E_j(s)|
    |error(t)| <= |e(t)| + sum_j swing_j TV(e_j; 0, t)

Free channels may carry signals that cancel. So at each frequency the field's error must be small
beside the response itself, ``|E(s) c| <= tol |H(s) c|``, for every combination ``c`` of them. That
response counts without its mean, which may be a level such as 293 K.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.step_response import step_error
from dolfinx_ddvs.system.norms import FieldNorm, relative

GRAM_RESOLUTION = 1e-7
"""A Gram matrix cannot tell a combination below this share of its parts from zero."""
LEAST_SWING = 1e-2
"""An output that hardly moves, as one far from the sources, counts as if it swung by this share of
what a uniform field of the solution's size would give."""
OUTPUT_ROUNDING = 1e-9
"""No output's error is asked below this share of its level, which a constant one would do."""
LATE_ROOM = 10.0
"""At rest, a free channel such as an ambient gives a uniform field, whose size is all floor. The
worst combination of channels then finds up to this times the rounding that one field shows."""


@dataclass(frozen=True, eq=False)
class FieldScale:
    """Makes errors in a history relative to one solution.

    ``sizes`` ``(members, horizons)`` are those of the largest run. ``spans`` are what the bounded
    channels count against: the same, unless free channels can cancel the run. ``grams``
    ``(members, frequencies, free, free)`` give the squared size of any combination of free
    channels, once each has been divided by its entry of ``lengths`` ``(frequencies, free)``.

    If errors matter ``always``, as they do in outputs, no time of the run weighs less than the
    average one. If they are ``absolute``, a later and larger state weighs as the window does.
    """

    inputs: TrainingInputs
    sizes: Array
    spans: Array
    grams: Array | None = None
    lengths: Array | None = None
    always: bool = False
    absolute: bool = False

    @staticmethod
    def of(
        inputs: TrainingInputs, norm: FieldNorm, modal: ModalSolution, history: Array
    ) -> FieldScale:
        """For one sample and its ``history``."""
        with np.errstate(all="ignore"):
            others = (replace(modal, drive=d).coordinates(inputs.times)[0] for d in inputs.extremes)
            runs = [history[:, : len(inputs.times)], *(each * inputs.roots for each in others)]
            window, late = np.stack(runs, axis=1), None
            if inputs.later is not None:
                late = inputs.window_root * modal.held(inputs.later.levels, inputs.later.times)[0]
            sizes = _sizes(inputs, norm, window, late, False)
            if not inputs.free:
                return FieldScale(inputs, sizes, sizes)
            # Whatever the free channels do, one of two opposite extremes is at least this large.
            late = None if late is None else late - late[:, :1]
            spans = _sizes(inputs, norm, window - window[:, :1], late, True)
            return FieldScale(inputs, sizes, spans, *_free_grams(inputs, norm, history))

    @property
    def finite(self) -> bool:
        return all(each is None or np.isfinite(each).all() for each in (self.sizes, self.grams))

    @cached_property
    def _weights(self) -> Array:
        """Each column's weight in the relative error. A free channel's is 1."""
        inputs, channels = self.inputs, self.inputs.channels

        def inverse(sizes: Array) -> Array:
            least = sizes.min(axis=0)
            if self.absolute:
                least = np.where(least > 0, least[least > 0].min(initial=np.inf), 0)
            return np.divide(1, least, out=np.zeros(len(least)), where=least > 0)

        run = inverse(self.sizes)
        window = np.full(len(inputs.roots), run[0])
        if self.always:
            window *= np.maximum(np.sqrt(np.mean(inputs.roots**2)) / inputs.roots, 1)
        if not channels:
            return np.concatenate([window, run[1:]])
        # A frequency counts at its own horizon and at all later ones.
        felt = np.maximum.accumulate((self._swings * inverse(self.spans))[:, ::-1], axis=1)[:, ::-1]
        transfer = np.ones((len(channels), len(channels.horizons)))
        transfer[: channels.bounded] = felt[:, channels.horizons]
        return np.concatenate([window, run[1:], channels.by_column(transfer)])

    @cached_property
    def _swings(self) -> Array:
        """The factors ``(bounded, horizons)`` of the bounded channels in the error."""
        channels = self.inputs.channels
        assert channels is not None
        return channels.gain * channels.swing[np.minimum(np.arange(self.inputs.horizons), 1)].T

    @cached_property
    def _whitening(self) -> tuple[Array, Array | None]:
        """``W`` ``(frequencies, free, free)``, for which no ``H W c`` with ``|c| = 1`` is smaller
        than 1 in any member, and the ``R`` of each member for which all ``H W R c`` are 1."""
        assert self.grams is not None and self.lengths is not None
        roots = _power(self.grams, -0.5)
        if len(roots) == 1:
            return roots[0] / self.lengths[:, :, None], None
        squares = (roots @ roots).sum(axis=0)
        return _power(squares, 0.5) / self.lengths[:, :, None], _power(squares, -0.5) @ roots

    def weigh(self, history: Array) -> Array:
        """A history ``(size, columns)`` in which a norm of 1 is a relative error of 1."""
        with np.errstate(all="ignore"):
            weighted = history * self._weights
            if self.grams is not None:
                values = _free_transfer(self.inputs, weighted) @ self._whitening[0]
                parts = values[..., None].view(float).swapaxes(0, 1)
                _transfer(self.inputs, weighted)[:, :, -self.inputs.free :] = parts
        return weighted

    def error(self, gap: Array, grams: Sequence[Any]) -> float:
        """The worst relative error of the field, from a `weigh`-ed ``gap`` between histories.

        ``grams`` hold each member's L2 product on the gap's coordinates.
        """
        inputs, channels = self.inputs, self.inputs.channels
        with np.errstate(all="ignore"):
            applied = [gram @ gap for gram in grams]
            squares = abs(np.array([np.einsum("it,it->t", gap, each) for each in applied]))
            if not np.isfinite(squares).all():
                return math.inf
            squares *= self._unweights
            run = np.add.reduceat(squares[:, : inputs.run_columns], self._starts, axis=1)
            errors = np.sqrt(run) * self._inverses[0]
            if not channels:
                return float(errors.max())
            norms = np.sqrt(
                _transfer(inputs, squares).sum(axis=3).swapaxes(1, 2)[:, : channels.bounded]
            )
            added = (self._up_to_horizons(norms) * self._swings).sum(axis=1) * self._inverses[1]
        if self.grams is None:
            return float((errors + added).max())
        products = _free_products(inputs, gap, applied)
        products *= channels.sets[:, None] == channels.sets
        if (own := self._whitening[1]) is not None:
            products = own.conj().swapaxes(2, 3) @ products @ own
        worst = np.sqrt(abs(np.linalg.eigvalsh(products)[..., -1]))
        return float(max(errors.max(), (added + self._up_to_horizons(worst)).max()))

    @cached_property
    def _unweights(self) -> Array:
        squares = self._weights**2
        return np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)

    @cached_property
    def _starts(self) -> Array:
        """The first column of the run at each horizon."""
        return np.append(0, np.arange(len(self.inputs.times), self.inputs.run_columns))

    @cached_property
    def _inverses(self) -> Array:
        both = np.array([self.sizes, self.spans])
        return np.divide(1, both, out=np.zeros(both.shape), where=both > 0)

    def _up_to_horizons(self, values: Array) -> Array:
        """From ``(..., frequencies)``, the largest ``(..., horizons)`` that each horizon sees."""
        channels = self.inputs.channels
        assert channels is not None
        last = channels.horizons.searchsorted(np.arange(self.inputs.horizons), "right") - 1
        return np.maximum.accumulate(values, axis=-1)[..., last]

    def pooled(self, squares: Array) -> Array:
        """From the columns' ``squares``, the largest norm among those judged with each one."""
        inputs, channels = self.inputs, self.inputs.channels
        largest = np.add.reduceat(squares[: inputs.run_columns], self._starts)
        transfer = np.zeros(0)
        if channels:
            own = _transfer(inputs, squares[None])[0].sum(axis=2).T
            np.maximum.at(largest, channels.horizons, own[: channels.bounded].max(0, initial=0.0))
            own[: channels.bounded] = largest[channels.horizons]
            transfer = channels.by_column(own)
        return np.sqrt(
            np.concatenate([largest[:1].repeat(len(inputs.times)), largest[1:], transfer])
        )

    def free_directions(self) -> tuple[Array, Array]:
        """Real combinations ``(free, k)`` of the free channels: each alone, and each with the
        others cancelling it. The sizes of their responses are ``(members, k, horizons)``."""
        channels = self.inputs.channels
        assert channels is not None and self.grams is not None and self.lengths is not None
        first = channels.horizons.searchsorted(np.arange(self.inputs.horizons))
        directions = np.eye(self.inputs.free)
        if len(directions) > 1:
            cancelled = _power(self.grams[:, 0].real.sum(axis=0), -0.5) / self.lengths[0, :, None]
            directions = np.hstack([directions, cancelled])
        scaled = self.lengths[first, :, None] * directions
        squares = (scaled * (self.grams[:, first].real @ scaled)).sum(axis=2)
        return directions, np.sqrt(abs(squares)).swapaxes(1, 2)


def _sizes(
    inputs: TrainingInputs, norm: FieldNorm, window: Array, late: Array | None, varying: bool
) -> Array:
    """The largest sizes ``(members, horizons)`` of trajectories ``(size, k, times)``.

    A later state counts as the second half of a trajectory whose first half is the window's.
    """
    squares, means = norm.moments(window)
    squares, means = squares.sum(axis=2), means @ (inputs.roots / inputs.window_root)
    sizes = norm.sizes(squares, means, varying).max(axis=1, keepdims=True)
    if late is None or inputs.later is None:
        return sizes
    runs = np.arange(late.shape[1]) * (np.arange(late.shape[1]) < window.shape[1])
    halves = zip((squares, means), norm.moments(late), strict=True)
    squares, means = (
        (early[:, runs, None] + each).transpose(2, 0, 1) / 2 for early, each in halves
    )
    floor = np.maximum(norm.floor, inputs.later.floor[:, None, None])
    later = replace(norm, floor=floor).sizes(squares, means, varying).max(axis=2).T
    return np.maximum.accumulate(np.hstack([sizes, later]), axis=1)


def _transfer(inputs: TrainingInputs, history: Array) -> Array:
    """A view ``(size, frequencies, channels, parts)``."""
    assert inputs.channels is not None
    return history[:, inputs.run_columns :].reshape(len(history), *inputs.channels.shape)


def _free_transfer(inputs: TrainingInputs, history: Array) -> Array:
    """The free channels' values ``(frequencies, size, free)``, complex unless steady."""
    parts = np.ascontiguousarray(_transfer(inputs, history)[:, :, -inputs.free :].swapaxes(0, 1))
    return parts.view(complex if parts.shape[3] == 2 else float)[..., 0]


def _free_products(inputs: TrainingInputs, history: Array, applied: Sequence[Array]) -> Array:
    """Of the free channels with those in each of ``applied``: ``(k, frequencies, free, free)``."""
    own = _free_transfer(inputs, history)
    others = (own if each is history else _free_transfer(inputs, each) for each in applied)
    return np.array([own.conj().swapaxes(1, 2) @ each for each in others])


def _free_grams(inputs: TrainingInputs, norm: FieldNorm, history: Array) -> tuple[Array, Array]:
    channels, free = inputs.channels, inputs.free
    assert channels is not None
    grams = _free_products(inputs, history, [gram @ history for gram in norm.products])
    lengths = np.sqrt(abs(np.diagonal(grams, axis1=2, axis2=3)).max(axis=0))
    silent = lengths == 0  # such a channel has no error either
    lengths[silent] = 1
    means = norm.means @ history
    for member, gram in enumerate(grams):
        gram -= _free_products(inputs, own := means[norm.owners == member], [own])[0]
    grams *= (channels.sets[:, None] == channels.sets) / (lengths[:, :, None] * lengths[:, None])
    later = np.append(0.0, () if inputs.later is None else inputs.later.floor)[channels.horizons]
    floor = np.maximum(np.maximum(norm.floor, GRAM_RESOLUTION), later[None])
    floor = np.where(channels.horizons > 0, np.minimum(LATE_ROOM * floor, 1), floor)
    return grams + (floor[:, :, None] ** 2 + silent)[..., None] * np.eye(free), lengths


def _power(matrices: Array, exponent: float) -> Array:
    """Of Hermitian positive definite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.maximum(values, GRAM_RESOLUTION**2) ** exponent
    return (vectors * powers[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


class OutputScale:
    """Turns a gap between two results of `TrainingInputs.observe` into the outputs' errors.

    An output's *swing* is its largest less its smallest value, over the window or up to any later
    time, and over the signals in range. Each free channel counts apart, with a unit step. In a
    steady problem the swing is the output's value, or what the field's variation makes of it.
    """

    def __init__(
        self,
        scale: FieldScale,
        outputs: Observation,
        point: Array,
        observed: Array,
        swing_tol: float,
    ) -> None:
        """``observed`` are the rows of ``outputs`` in the solution of ``scale``, at ``point``."""
        self._inputs = inputs = scale.inputs
        self._swing_tol, self._observed = swing_tol, observed
        self.outputs, self._times = outputs, inputs.output_times
        if inputs.later is not None:
            self._times = np.append(self._times, inputs.later.output_times)
        self._allowed: list[Array] = []
        self._rounding: Array | float = 0.0
        if not len(observed):
            return
        self._gains = gains = outputs.gains_at(point)
        run, radius, steps = self._parts(observed)
        if inputs.later is not None:
            rounding = np.append(0.0, inputs.later.rounding)[self._horizons(self._times)]
            self._rounding = rounding * (abs(run) + radius)
        unit = gains @ scale.sizes[:, self._horizons(self._times)] / inputs.window_root
        if not inputs.free:
            # A peak feels a node's error only so far as that exceeds the node's distance below it.
            high, low = outputs.peaks_of(run + radius), outputs.peaks_of(run - radius)
            lag = np.maximum(low - run - radius, 0) / (2 * swing_tol)
            self._allowed = [self._swing(high, low, unit, self._times) + lag]
            return
        assert inputs.channels is not None
        self._directions, sizes = scale.free_directions()
        spread = gains @ scale.spans[:, self._horizons(self._times)] / inputs.window_root
        mixed, times = self._directions.T @ steps, inputs.channels.times
        swings = [
            self._swing(run, run, unit, self._times),
            self._swing(radius, -radius, spread, self._times),
            self._swing(
                mixed, mixed, np.tensordot(gains, sizes[..., self._horizons(times)], 1), times
            ),
        ]
        if inputs.later is not None:
            late = np.append(0.0, inputs.later.rounding)[self._horizons(times)]
            floors = self._rounding, 0.0, late * abs(mixed)
            swings = [np.maximum(x, y / swing_tol) for x, y in zip(swings, floors, strict=True)]
        self._allowed = [outputs.peaks_of(each) for each in swings]

    @property
    def swings(self) -> Array:
        """Each row's swing over the window, in the run and the bounded channels."""
        return self._allowed[0][:, : len(self._inputs.output_times)].min(axis=1)

    def _horizons(self, times: Array) -> Array:
        later = self._inputs.later
        if later is None:
            return np.zeros(len(times), int)
        return np.append(self._inputs.output_times[-1], later.times[:-1]).searchsorted(times)

    def _parts(self, observed: Array) -> tuple[Array, Array, Array]:
        """The run ``(rows, times)``, the most that bounded channels add to it, and the free
        channels' steps ``(rows, free, their times)``."""
        channels, count = self._inputs.channels, len(self._times)
        run = observed[:, :count]
        if not channels:
            return run, np.zeros(run.shape), np.zeros((len(run), 0, 1))
        steps = observed[:, count:].reshape(len(run), len(channels), -1)
        variation = abs(np.diff(steps[:, : channels.bounded], prepend=0.0)).cumsum(axis=2)
        places = channels.times[:-1].searchsorted(self._times)
        within, after = (channels.swing @ variation)[:, :, places].swapaxes(0, 1)
        late = self._times > self._inputs.output_times[-1]
        return run, np.where(late, after, within), steps[:, channels.bounded :]

    def _swing(self, high: Array, low: Array, unit: Array, times: Array) -> Array:
        """``unit`` is what a uniform field of the solution's size would give."""
        swing = np.maximum.accumulate(high, axis=-1) - np.minimum.accumulate(low, axis=-1)
        window = np.count_nonzero(times <= self._inputs.output_times[-1])
        swing[..., :window] = swing[..., window - 1, None]
        if len(times) == 1:
            swing = np.maximum(swing, np.minimum(np.maximum(high, -low), unit))
        rounding = OUTPUT_ROUNDING * np.maximum(high, -low) / self._swing_tol
        return np.maximum(swing, np.maximum(LEAST_SWING * unit, rounding))

    def errors(self, gap: Array) -> Array:
        """Those of a `Goal`'s limits, but for the field's."""
        outputs, early = self.outputs, self._inputs.t_min < np.inf
        if not self._allowed:
            return np.zeros(2 * len(outputs.is_peak) + early)
        if not np.isfinite(gap).all():
            return np.full(2 * len(outputs.is_peak) + early, np.inf)
        with np.errstate(over="ignore"):
            run, radius, steps = self._parts(gap)
            worst = np.maximum(abs(run) + radius - self._rounding, 0)
            largest = np.maximum(worst.max(axis=1), abs(steps).max(axis=(1, 2), initial=0.0))
            cases = [worst]
            if self._inputs.free:
                cases = [abs(run), radius, abs(self._directions.T @ steps)]
            shares = [
                relative(*(outputs.summed(x.reshape(len(x), -1)) for x in pair)).max(axis=1)
                for pair in zip(cases, self._allowed, strict=True)
            ]
        absolute = outputs.summed(largest[:, None])[:, 0]
        found = np.append(outputs.largest(absolute), outputs.largest(np.max(shares, axis=0)))
        return np.append(found, self._step_error(gap)) if early else found

    def _step_error(self, gap: Array) -> float:
        if not (channels := self._inputs.channels):
            return 0.0
        gaps, steps = (
            x[:, len(self._times) :].reshape(len(x), len(channels), -1)[:, channels.lags == 0]
            for x in (gap, self._observed)
        )
        return step_error(gaps, steps, self._gains, channels.times, self._inputs.t_min)
