"""How a solution is sampled and measured, for all inputs at once.

The *run* is the response to the problem's own data, with each input at the middle of its range or
else at zero or at its offset. It is sampled at the times of a quadrature. What the inputs can add
to it is known in closed form from the modes ``y' + rate y = forcing g``, for each *channel* through
which one acts::

    H(s) = shapes forcing / (s + rate) + direct                   the transfer function
    S(t) = shapes forcing (1 - exp(-rate t)) / rate + direct      the step response

For signals that stay within ``swing`` of the middle, Parseval's identity bounds the error of the
field, and the total variation of the step response gives the very worst error of an output::

    |e|    <= |e_run| + gain sum_j swing_j max_s |E_j(s)|          s = sigma + i omega
    |e(t)| <= |e_run(t)| + sum_j swing_j TV(S_j; 0, t)

A channel with no range must instead meet the tolerance by itself at each frequency.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.norms import FieldNorm, relative
from dolfinx_ddvs.signals.drive import Drive

LOOSENING = 1 / 3
"""A step's power falls as the square of the frequency, so its error stays small if the error
allowed grows as any power of the frequency below a half."""


@dataclass(frozen=True, eq=False)
class Channels:
    """The inputs. Column j of ``mix`` ``(signals, channels)`` is channel j's share in each.

    ``swing`` ``(channels,)`` is half the width of its range, or 0 if it has none. ``frequencies``
    lie on a line ``sigma + i omega``; a steady problem has the one frequency 0. ``gain`` is the
    largest norm, weighted as Parseval's identity on that line asks, of a signal bounded by 1.
    Step responses are sampled at ``times`` for outputs, and by ``quadrature`` for fields.
    """

    mix: Array
    swing: Array
    frequencies: Array
    gain: float
    times: Array
    quadrature: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self.swing)

    @property
    def parts(self) -> int:
        """The real columns that one value of the transfer function takes."""
        return 2 if np.iscomplexobj(self.frequencies) else 1

    def transfer(self, modal: ModalSolution) -> Array:
        """Shape ``(samples, size, parts * channels * frequencies)``."""
        poles = 1 / (modal.rates[:, :, None] + self.frequencies)
        states = (modal.forcing @ self.mix)[..., None] * poles[:, :, None]
        states = np.stack([states, -1j * states][: self.parts], axis=2)
        if not np.iscomplexobj(modal.shapes):
            states = states.real
        samples, shape = len(states), states.shape[2:]
        values = np.zeros((samples, _size(modal), *shape))
        unknown = (modal.shapes @ states.reshape(*states.shape[:2], math.prod(shape))).real
        values[:, _size(modal) - unknown.shape[1] :] = unknown.reshape(*unknown.shape[:2], *shape)
        if modal.direct is not None:
            values[:, :, 0] += (modal.direct @ self.mix)[..., None]
        return values.reshape(samples, _size(modal), math.prod(shape))

    def steps(self, modal: ModalSolution, times: Array, rows: Array | None = None) -> Array:
        """One sample's step responses ``(size, channels, times)``, or ``rows`` times those."""
        shapes, rates = modal.shapes[0], modal.rates[0, :, None]
        shapes = np.pad(shapes, [(_size(modal) - len(shapes), 0), (0, 0)])
        risen = np.where(rates == 0, times, -np.expm1(-rates * times) / rates)
        states = (modal.forcing[0] @ self.mix)[:, :, None] * risen[:, None]
        shapes = shapes if rows is None else rows @ shapes
        values = (shapes @ states.reshape(len(states), len(self) * len(times))).real
        values = values.reshape(len(shapes), len(self), len(times))
        if modal.direct is not None:
            direct = modal.direct[0] @ self.mix
            values += (direct if rows is None else rows @ direct)[:, :, None]
        return values


@dataclass(frozen=True, eq=False)
class TrainingInputs:
    """The run, under ``drive`` at ``times`` with the root weights ``roots``, and the ``channels``.

    ``extremes`` are drives with the inputs at ends of their ranges, which show the largest
    response. The run's outputs are watched at ``output_times``. If the inputs' signals act only in
    some ``directions`` ``(signals, k)``, a solve need resolve no others.

    A *history* has the run's columns and then the transfer function's. A *group* is the run, or
    one channel at one frequency.
    """

    drive: Drive
    times: Array
    roots: Array
    channels: Channels | None = None
    extremes: tuple[Drive, ...] = ()
    output_times: Array = field(default_factory=lambda: np.zeros(1))
    directions: Array | None = None

    @cached_property
    def _groups(self) -> Array:
        """The group of each column."""
        if not self.channels:
            return np.zeros(len(self.times), int)
        each = 1 + np.arange(len(self.channels) * len(self.channels.frequencies))
        return np.concatenate([np.zeros(len(self.times), int), *[each] * self.channels.parts])

    @property
    def columns(self) -> int:
        return len(self._groups)

    @cached_property
    def _swings(self) -> Array:
        """For each group of a channel with a range, its factor in the bound; 0 for the others."""
        if not self.channels:
            return np.zeros(1)
        factors = self.channels.gain * self.channels.swing
        return np.concatenate([[0], factors.repeat(len(self.channels.frequencies))])

    @property
    def separate(self) -> int:
        """How many errors are judged apart."""
        return int(np.count_nonzero(self._swings == 0))

    def only(self, signals: Array) -> TrainingInputs:
        """Without the channels that touch no signal in the mask ``signals``."""
        if not self.channels:
            return self
        kept, old = self.channels.mix[signals].any(axis=0), self.channels
        return replace(self, channels=replace(old, mix=old.mix[:, kept], swing=old.swing[kept]))

    def _driven(self, modal: ModalSolution) -> ModalSolution:
        return modal if modal.drive is self.drive else replace(modal, drive=self.drive)

    def sample(self, modal: ModalSolution) -> Array:
        """The history ``(samples, size, columns)``. An overflow gives infinities."""
        with np.errstate(all="ignore"):
            run = self._driven(modal).coordinates(self.times) * self.roots
            if not self.channels:
                return run
            return np.concatenate([run, self.channels.transfer(modal)], axis=2)

    def norms(self, squares: Array) -> Array:
        """Each group's norm ``(members, groups)`` from squares ``(members, columns)``."""
        return np.sqrt(np.maximum([np.bincount(self._groups, each) for each in squares], 0))

    def sizes(self, norm: FieldNorm, modal: ModalSolution, history: Array) -> Array:
        """What the errors of one sample are relative to: ``(members, groups)``."""
        count, channels = len(self.times), self.channels
        with np.errstate(all="ignore"):
            runs = [replace(modal, drive=each).coordinates(self.times) for each in self.extremes]
            runs = [history[:, :count], *(each[0] * self.roots for each in runs)]
            largest = norm.sizes_of(np.stack(runs, axis=1), self.roots).max(axis=1, keepdims=True)
            if not channels or channels.swing.all():
                return largest.repeat(len(self._swings), axis=1)
            own = self.norms(np.pad(norm.squares(history[:, count:]), [(0, 0), (count, 0)]))
            own = np.maximum(own, norm.floor * own.max(axis=0))[:, 1:]
            own = own.reshape(len(own), len(channels), -1)
            own = np.minimum(own, self._step_limits(norm, modal, own[:, :, :1]))
        sizes = np.hstack([largest, own.reshape(len(own), -1)])
        return np.where(self._swings > 0, largest, sizes)

    def _step_limits(self, norm: FieldNorm, modal: ModalSolution, slowest: Array) -> Array:
        """Sizes that keep a step's error within the tolerance, if its response is uniform or is
        added to an offset."""
        channels = self.channels
        assert channels is not None
        times, roots = channels.quadrature
        run = self._driven(modal).coordinates(times)[0]
        steps = np.concatenate([channels.steps(modal, times), run[:, None]], axis=1) * roots
        whole = replace(norm, means=norm.means[:0], owners=norm.owners[:0]).sizes_of(steps, roots)
        shares = np.minimum(relative(norm.sizes_of(steps, roots, True), whole), 1)[:, :-1, None]
        rising = (1 + abs(channels.frequencies.imag) * self.output_times[-1]) ** LOOSENING
        return np.where((shares > 0) & (shares < 1), shares * slowest * rising, np.inf)

    def error(self, squares: Array, sizes: Array) -> float:
        """The worst relative error of the field, from the squares of a gap between histories."""
        if not self.channels:  # a few numbers, for which NumPy's calls would be the cost
            pairs = zip(squares.sum(axis=1).tolist(), sizes[:, 0].tolist(), strict=True)
            ratios = [math.sqrt(abs(square)) / size for square, size in pairs if size]
            return math.inf if any(map(math.isnan, ratios)) else max(ratios, default=0.0)
        errors = relative(self.norms(squares), np.where(sizes == 0, np.inf, sizes))
        ranged = self.channels.swing > 0
        each = errors[:, 1:].reshape(len(errors), len(ranged), -1).max(axis=2)
        together = errors[:, 0] + self.channels.gain * each[:, ranged] @ self.channels.swing[ranged]
        return float(max(together.max(), each[:, ~ranged].max(initial=0.0)))

    def scale(self, sizes: Array, always: bool = False) -> Array:
        """Factors ``(columns,)`` that give each column its weight in the relative error.

        If errors matter ``always``, as they do under ``atol``, no time of the run counts less than
        the average one.
        """
        smallest = sizes.min(axis=0)
        inverse = np.divide(1, smallest, out=np.zeros(len(smallest)), where=smallest > 0)
        scale = (inverse * np.where(self._swings > 0, self._swings, 1))[self._groups]
        if always:
            scale[: len(self.roots)] *= np.maximum(np.sqrt(np.mean(self.roots**2)) / self.roots, 1)
        return scale

    def largest(self, squares: Array) -> Array:
        """For each column, the largest norm among the groups that are judged together with it."""
        norms, together = self.norms(squares[None])[0], self._swings > 0
        together[0] = True
        return np.where(together, norms[together].max(), norms)[self._groups]

    def observe(self, modal: ModalSolution, rows: Array) -> Array:
        """One sample's functionals ``rows`` ``(n, size)`` in the run, then in the steps."""
        with np.errstate(all="ignore"):
            run = rows @ self._driven(modal).coordinates(self.output_times)[0]
            if not self.channels:
                return run
            steps = self.channels.steps(modal, self.channels.times, rows)
        return np.hstack([run, steps.reshape(len(rows), steps.shape[1] * steps.shape[2])])

    def worst_values(self, observed: Array) -> Array:
        """The largest absolute value ``(n,)`` of each row of `observe`, or of a gap between two.

        It is over all times, all signals in range, and a unit step of each channel with no range.
        """
        count, channels = len(self.output_times), self.channels
        with np.errstate(all="ignore"):
            worst = abs(observed[:, :count])
            if channels:
                steps = observed[:, count:].reshape(len(worst), len(channels), len(channels.times))
                variation = channels.swing @ abs(np.diff(steps, prepend=0.0)).cumsum(axis=2)
                later = channels.times[:-1].searchsorted(self.output_times)
                alone = abs(steps[:, channels.swing == 0]).max(axis=1, initial=0.0)
                # Past the window the run's own inputs go on too, and count as much again.
                end = variation[:, channels.times[:-1].searchsorted(self.output_times[-1])]
                beyond = worst[:, -1] + 2 * variation[:, -1] - end
                worst = np.column_stack([worst + variation[:, later], alone, beyond])
        return np.nan_to_num(worst, nan=np.inf, posinf=np.inf).max(axis=1)


def _size(modal: ModalSolution) -> int:
    return int(modal.shapes.shape[1] if modal.direct is None else modal.direct.shape[1])
