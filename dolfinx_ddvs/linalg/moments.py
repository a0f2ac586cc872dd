"""Mean and covariance of reduced coordinates, gathered a batch at a time."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array


class Moments:
    """The mean of all coordinates, and the covariance within each of ``groups`` of them.

    A covariance is kept as a triangular factor, so that a small deviation beside a large mean is
    not lost to rounding.
    """

    def __init__(self, size: int, groups: list[Array]) -> None:
        self.count = 0
        self.mean = np.zeros(size)
        self._groups = groups
        self._roots = [np.zeros((0, len(group))) for group in groups]

    def add(self, batch: Array) -> None:
        """Take in samples ``(samples, size)``."""
        mean, total = batch.mean(axis=0), self.count + len(batch)
        step = mean - self.mean
        spread = np.vstack([batch - mean, step * np.sqrt(self.count * len(batch) / total)])
        self._roots = [
            np.linalg.qr(np.vstack([root, spread[:, group]]), mode="r")
            for root, group in zip(self._roots, self._groups, strict=True)
        ]
        self.mean = self.mean + step * (len(batch) / total)
        self.count = total

    def factors(self) -> list[Array]:
        """For each group, ``F`` with ``F @ F.T`` its covariance."""
        return [root.T / np.sqrt(self.count) for root in self._roots]
