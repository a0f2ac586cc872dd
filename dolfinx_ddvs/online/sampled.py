"""Trajectories sampled in time, so that sums of squares are norms in L2(0, t_end)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.modal import ModalSolution

if TYPE_CHECKING:
    from dolfinx_ddvs.signals.drive import Drive


@dataclass(frozen=True, eq=False)
class TrainingInput:
    """One way to drive a system, with a quadrature in time for its response.

    ``drive`` gives the listed ``signals``, the others are off, and ``started`` says whether the
    initial value acts. ``roots`` are the square roots of the weights at ``times``.
    """

    drive: Drive
    signals: Array
    started: bool
    times: Array
    roots: Array

    @staticmethod
    def of(drive: Drive, signals: Array, started: bool, scales: TimeScales) -> TrainingInput:
        if scales.fastest is None:
            return TrainingInput(drive, signals, started, np.zeros(1), np.ones(1))
        times, weights = drive.quadrature(scales.fastest, True, scales.density)
        return TrainingInput(drive, signals, started, times, np.sqrt(weights))


@dataclass(frozen=True)
class TimeScales:
    """What a quadrature must resolve. ``fastest`` is a rate, or None in a steady problem.

    ``density`` multiplies the number of points that decaying transients need.
    """

    fastest: float | None
    density: float = 1.0


@dataclass(frozen=True, eq=False)
class TrainingInputs:
    """Inputs side by side on one time axis. An error is the worst of their relative errors."""

    each: Sequence[TrainingInput]

    @property
    def drive(self) -> Drive:
        return self.each[0].drive

    @cached_property
    def _lengths(self) -> Array:
        return np.array([len(trial.times) for trial in self.each])

    def sample(self, modal: ModalSolution) -> Array:
        """Weighted coordinates ``(samples, size, times)``. An overflow gives infinities."""
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                modal.only(trial.signals, trial.started, trial.drive).coordinates(trial.times)
                * trial.roots
                for trial in self.each
            ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def norms(self, squares: Array) -> Array:
        """Each trial's norm ``(..., trials)`` from squares ``(..., times)``."""
        sums = np.add.reduceat(squares, np.cumsum(self._lengths) - self._lengths, axis=-1)
        return np.sqrt(np.maximum(sums, 0))

    def worst(self, squares: Array) -> float:
        """The largest of `norms`, and infinity if one is not a number."""
        largest = float(self.norms(squares).max())
        return largest if np.isfinite(largest) else np.inf

    def unit_scale(self, squares: Array) -> Array:
        """Factors ``(times,)`` that give each trial the norm 1, or 0 if it vanishes."""
        norms = self.norms(squares)
        inverse = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        return np.repeat(inverse, self._lengths)


def squares_in(gram: Array, coordinates: Array) -> Array:
    """The squared norm ``(times,)`` of each column of ``coordinates``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("it,it->t", coordinates, gram @ coordinates)
