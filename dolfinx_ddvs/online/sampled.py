"""Trajectories sampled in time, so that sums of squares are norms in L2(0, t_end)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.drive import Drive


@dataclass(frozen=True)
class TimeScales:
    """What a quadrature must resolve. ``fastest`` is a rate, or None in a steady problem.

    ``density`` multiplies the number of points that decaying transients need.
    """

    fastest: float | None
    density: float = 1.0

    def quadrature(self, drive: Drive) -> tuple[Array, Array]:
        """Times for the response to ``drive``, and the square roots of their weights."""
        if self.fastest is None:
            return np.zeros(1), np.ones(1)
        times, weights = drive.quadrature(self.fastest, True, self.density)
        return times, np.sqrt(weights)
