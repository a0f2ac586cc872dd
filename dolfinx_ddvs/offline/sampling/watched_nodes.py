"""The nodes at which training measures the error of a peak."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.full_order import FullSolution
from dolfinx_ddvs.system.affine import AffineSystem

SPREAD = 96
"""So many of a peak's nodes are watched from the start, which is all of a small region."""
TIMES = 12
"""The hottest and the coldest node are looked for at so many times of each response."""
MOST = 1024
"""Beyond this many, new nodes lie close to those that are watched already."""


class WatchedNodes:
    """For each peak, ``rows`` spread over its region, and those where a solution had an extreme.

    Errors are largest where a response is, and a peak feels only those of nodes that can be hot.
    """

    def __init__(self, system: AffineSystem) -> None:
        self._regions = {name: nodes.rows for name, nodes in system.peaks.items()}
        self._layout = system.layout
        self.rows = {name: rows[:: 1 + len(rows) // SPREAD] for name, rows in self._regions.items()}

    def add(self, solution: FullSolution) -> bool:
        """Watch the extremes of a solution too, and return whether any was new. Collective."""
        if not self._regions:
            return False
        modal, inputs, new = solution.modal, solution.scale.inputs, False
        channels, later = inputs.channels, inputs.later
        runs = (replace(modal, drive=drive) for drive in (inputs.drive, *inputs.extremes))
        columns = [run.coordinates(_some(inputs.output_times, 4 * TIMES))[0] for run in runs]
        if channels:
            columns.append(modal.held(channels.mix, _some(channels.times, TIMES)))
        if later:
            columns.append(modal.held(later.levels, later.times))
        columns = [each.reshape(modal.size, -1) for each in columns]
        for name, region in self._regions.items():
            if len(self.rows[name]) < min(len(region), MOST):
                values = solution.fields[region] @ np.hstack(columns)
                found = region[np.append(values.argmax(axis=0), values.argmin(axis=0))]
                before, self.rows[name] = self.rows[name], np.union1d(self.rows[name], found)
                new |= len(self.rows[name]) > len(before)
        return bool(self._layout.max(new))


def _some(times: Array, count: int) -> Array:
    return times[np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))]
