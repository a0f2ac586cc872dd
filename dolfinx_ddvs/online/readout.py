"""The outputs of solved samples over time. Outputs at the same times share their work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.signals.times import read_times

SHARED_VALUES = 2**24
"""The most values that are worked out for other outputs before those are asked for: 128 MB."""


@dataclass(frozen=True, eq=False)
class Solved:
    """The ``trajectories`` at ``points`` ``(samples, parameters)``, under ``inputs`` as read."""

    trajectories: Trajectories
    points: Array
    inputs: Mapping[str, Any]

    def output(self, output: Output | PeakOutput, times: Array) -> Array:
        """Shape ``(samples, times)``."""
        return output.over(self.trajectories, self.points, self.inputs, times)

    def peak(self, output: PeakOutput, times: Array) -> tuple[Array, Array]:
        """Its values ``(samples, times)``, and the index of the node of each."""
        return output.track(self.trajectories, self.points, times)


def from_table(
    reduced: Reduced,
    name: str,
    table: Array,
    points: Array,
    inputs: Mapping[str, Any],
    times: Array,
) -> Array:
    """A linear output, from the values ``(samples, rows, times)`` of the model's `Stack`."""
    if name in reduced.stack.plain:
        return table[:, reduced.stack.plain[name]].copy()
    return reduced.outputs[name].combine(table[:, reduced.stack.rows[name]], points, inputs, times)


def shares_work(reduced: Reduced, name: str, values: int) -> bool:
    """Whether to work out all linear outputs along with this one, at so many values each."""
    stack = reduced.stack
    return len(stack.rows) > 1 and name in stack.rows and stack.count * values <= SHARED_VALUES


class Readout:
    """One sample's outputs. It keeps all the linear ones at the latest times."""

    def __init__(self, reduced: Reduced, solved: Solved) -> None:
        self._reduced, self._solved = reduced, solved
        self._latest: tuple[Array, bytes, Array] | None = None

    def read_times(self, times: Any) -> tuple[Array, bool]:
        """As `signals.times.read_times`, but with no second check of the latest times."""
        latest = self._latest
        if (
            latest is not None
            and self._reduced.t_end is not None
            and isinstance(times, np.ndarray)
            and (times.dtype, times.ndim) == (latest[0].dtype, 1)
            and times.tobytes() == latest[1]
        ):
            return latest[0], True
        return read_times(times, self._reduced.t_end)

    def output(self, name: str, times: Array) -> Array:
        """Shape ``(1, times)``."""
        reduced, latest = self._reduced, self._latest
        if not shares_work(reduced, name, len(times)):
            return self._solved.output(reduced.output(name), times)
        if latest is None or (times is not latest[0] and times.tobytes() != latest[1]):
            table = self._solved.trajectories.observe(reduced.stack.functionals, times)
            self._latest = latest = times, times.tobytes(), table
        return from_table(reduced, name, latest[2], self._solved.points, self._solved.inputs, times)
