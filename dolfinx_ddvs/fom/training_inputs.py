"""How a solution is sampled, for all inputs and all times at once.

The *run* is the response to the problem's own data, with each input at the middle of its range or
else at zero. It is sampled at the times of a quadrature over the window, and at a ladder of later
times that ends at rest. What other signals can add to it is known in closed form for each
*channel* through which one acts: its transfer function ``H(s)`` and its step response ``S(t)``.

A *horizon* is the window, or one of the later times. `scales` turns the samples into errors.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals.drive import Drive


@dataclass(frozen=True, eq=False)
class Channels:
    """Column j of ``mix`` ``(signals + 1, channels)`` is channel j's share in the signals and u0.

    The first channels are *bounded*: ``swing`` ``(2, bounded)`` is half the width of each one's
    range, within the window and after it, and ``lags`` ``(channels,)`` is the least time that its
    signal takes to move so far. The others are *free*, and may carry any signal. Those
    with the same entry of ``sets`` ``(free,)`` may act together, and so may cancel.

    ``frequencies`` ``sigma + i omega`` belong to the ``horizons`` ``(frequencies,)``; a steady
    problem has the one frequency 0. ``gain`` is the largest norm, weighted as Parseval's identity
    asks, of a signal bounded by 1. Step responses are sampled at ``times``, the first of them 0.
    """

    mix: Array
    swing: Array
    lags: Array
    sets: Array
    frequencies: Array
    horizons: Array
    gain: float
    times: Array

    def __len__(self) -> int:
        return int(self.mix.shape[1])

    @property
    def bounded(self) -> int:
        return int(self.swing.shape[1])

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the transfer function's columns: frequency, channel, real and imaginary part."""
        return len(self.frequencies), len(self), 2 if np.iscomplexobj(self.frequencies) else 1

    def by_column(self, values: Array) -> Array:
        """For each of those columns, from ``(channels, frequencies)`` or ``(frequencies,)``."""
        return np.broadcast_to(np.atleast_2d(values).T[:, :, None], self.shape).ravel()

    def transfer(self, modal: ModalSolution) -> Array:
        """Shape ``(samples, size, *shape)``. A signal's spectrum falls off past ``1 / lag``."""
        values = modal.transfer(self.mix, self.frequencies)
        if self.lags.any():
            values /= np.maximum(abs(np.outer(self.frequencies, self.lags)) / 2, 1)[..., None]
        return values

    def steps(self, modal: ModalSolution, rows: Array) -> Array:
        """Of the functionals ``rows``: ``(samples, rows, channels, times)``, eased by the lags."""
        values = modal.held(self.mix, self.times, rows)
        if self.lags.any():
            values *= np.where(self.times < self.lags[:, None], self.times / self.lags[:, None], 1)
        return values


@dataclass(frozen=True, eq=False)
class Later:
    """The run after the window, under signals that are held from time 0.

    The first column of ``levels`` ``(signals + 1, extremes)`` has them at the middles of their
    ranges, and the others at ends. Outputs are watched at ``output_times``, and the field at
    ``times``. ``rounding`` ``(times,)`` is the share of a field that the rounding of the matrices
    leaves open by then, and ``floor`` the least size that errors are therefore relative to.
    """

    levels: Array
    times: Array
    output_times: Array
    rounding: Array
    floor: Array


@dataclass(frozen=True, eq=False)
class TrainingInputs:
    """The run, under ``drive`` at ``times`` with the root weights ``roots``, and the ``channels``.

    ``extremes`` are drives with the inputs at ends of their ranges, which show the largest
    response. The run's outputs are watched at ``output_times``. If the inputs' signals act only in
    some ``directions`` ``(signals, k)``, a solve need resolve no others. Step responses count in
    relative terms from ``t_min`` on.

    A *history* has the run's columns, then the later ones, then the transfer function's.
    """

    drive: Drive
    times: Array
    roots: Array
    channels: Channels | None = None
    extremes: tuple[Drive, ...] = ()
    output_times: Array = field(default_factory=lambda: np.zeros(1))
    directions: Array | None = None
    later: Later | None = None
    t_min: float = np.inf

    @property
    def horizons(self) -> int:
        return 1 if self.later is None else 1 + len(self.later.times)

    @property
    def run_columns(self) -> int:
        return len(self.times) + self.horizons - 1

    @property
    def columns(self) -> int:
        return self.run_columns + (int(np.prod(self.channels.shape)) if self.channels else 0)

    @property
    def free(self) -> int:
        """The number of free channels."""
        return len(self.channels.sets) if self.channels else 0

    @cached_property
    def window_root(self) -> float:
        """The norm of 1 over the window, by which a later state compares with a trajectory."""
        return float(np.linalg.norm(self.roots))

    @property
    def rates(self) -> Array:
        """For each column, its frequency or the inverse of its time."""
        found = [1 / self.times, 1 / (np.ones(0) if self.later is None else self.later.times)]
        if self.channels:
            found.append(self.channels.by_column(abs(self.channels.frequencies)))
        return np.concatenate(found, axis=None)

    @property
    def alternate(self) -> Array:
        """A mask of the columns that leaves out every other time and frequency of the window."""
        kept = [np.arange(len(self.times)) % 2 == 0, np.ones(self.horizons - 1, bool)]
        if self.channels:
            some = (np.arange(len(self.channels.horizons)) % 2 == 0) | (self.channels.horizons > 0)
            kept.append(self.channels.by_column(some))
        return np.concatenate(kept)

    def only(self, signals: Array) -> TrainingInputs:
        """Without the channels, all bounded, that touch no signal in the mask ``signals``."""
        if not self.channels:
            return self
        old = self.channels
        kept = old.mix[:-1][signals].any(axis=0)
        fewer = replace(old, mix=old.mix[:, kept], swing=old.swing[:, kept], lags=old.lags[kept])
        return replace(self, channels=fewer)

    def _driven(self, modal: ModalSolution) -> ModalSolution:
        return modal if modal.drive is self.drive else replace(modal, drive=self.drive)

    def sample(self, modal: ModalSolution) -> Array:
        """The history ``(samples, size, columns)``. An overflow gives infinities."""
        with np.errstate(all="ignore"):
            parts = [self._driven(modal).coordinates(self.times) * self.roots]
            if self.later is not None:
                states = modal.held(self.later.levels[:, :1], self.later.times)
                parts.append(self.window_root * states[:, :, 0])
            if self.channels:
                values = self.channels.transfer(modal)
                parts.append(values.reshape(*values.shape[:2], self.columns - self.run_columns))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def observe(self, modal: ModalSolution, rows: Array) -> Array:
        """One sample's functionals ``rows`` ``(n, size)`` in the run, later, and in the steps."""
        if not len(rows):
            return np.zeros((0, 0))
        with np.errstate(all="ignore"):
            parts = [self._driven(modal).observe(rows, self.output_times)[0]]
            if self.later is not None:
                parts.append(modal.held(self.later.levels[:, :1], self.later.output_times, rows))
            if self.channels:
                parts.append(self.channels.steps(modal, rows))
        return np.hstack([each.reshape(len(rows), -1) for each in parts])
