"""Parameters to coordinates over time: the recursions at each frequency, then the Fourier sum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.ddvs.factors import DataFactors
from dolfinx_ddvs.online.ddvs.lobatto import inverse_transform
from dolfinx_ddvs.online.ddvs.recursion import Recursion
from dolfinx_ddvs.online.system import Simulator

COLUMNS = 1024
"""Pairs of sample and frequency in a batch: the table of factors then stays in the cache."""


@dataclass(frozen=True, eq=False)
class FourierTrajectories:
    """``spectra`` ``(size, samples, frequencies)`` are real and imaginary parts by turns."""

    spectra: Array
    frequencies: Array
    weights: Array

    def coordinates(self, times: Array) -> Array:
        size, samples, count = self.spectra.shape
        kernel = inverse_transform(self.frequencies, self.weights, times)
        pairs = self.spectra.reshape(size // 2, 2, samples, count) @ kernel
        return pairs.reshape(size, samples, len(times)).transpose(1, 0, 2)

    def at(self, t: float) -> Array:
        return self.coordinates(np.array([t]))[0, :, 0]

    def observe(self, functionals: Any, times: Array) -> Array:
        return np.array([functionals @ each for each in self.coordinates(times)])

    def project(self, functionals: Array, times: Array) -> Array:
        size, samples, count = self.spectra.shape
        weighted = self.spectra * functionals.T[:, :, None]
        parts = weighted.reshape(size // 2, 2, samples, count).sum(axis=0)
        return (parts @ inverse_transform(self.frequencies, self.weights, times)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class FourierSystem(Simulator):
    """A model of `FTVS` or `FTDDVS`. Nothing in it has the size of the mesh or the interface.

    ``frequencies`` and ``weights`` ``(n,)`` are the Lobatto rule. ``transforms`` ``(signals, n)``
    is complex; the row of a signal that holds a parameter is computed anew for each sample.
    ``rows`` ``(size,)`` picks the factors that multiply modes of the solution.
    """

    data: DataFactors
    recursions: tuple[Recursion, ...]
    rows: Array
    frequencies: Array
    weights: Array
    transforms: Array

    limitation: ClassVar[str] = (
        "a model made by FTVS or FTDDVS with given frequencies is a Fourier sum, with no state "
        "that evolves in time. Reduce with no frequencies, or with no method."
    )

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def batch(self) -> int:
        return max(1, COLUMNS // len(self.frequencies))

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> FourierTrajectories:
        transforms = self.transforms[:, None]
        if parametric := [k for k, signal in enumerate(self.data.signals) if signal.parameters]:
            transforms = np.repeat(transforms, len(points), axis=1)
            for signal in parametric:
                transforms[signal] = self.data.transforms(signal, points, self.frequencies)
        count = self.recursions[-1].stop if self.recursions else len(self.data.phases)
        table = np.empty((count, len(points), len(self.frequencies)))
        self.data.fill(table, points, self.frequencies[None], transforms)
        for recursion in self.recursions:
            recursion.run(table.reshape(count, -1))
        return FourierTrajectories(table[self.rows], self.frequencies, self.weights)
