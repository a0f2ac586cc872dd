"""The times of a file or an animation, and the reduced coordinates at each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.signals.times import read_times

if TYPE_CHECKING:
    from dolfinx_ddvs.fields.parts import AnyFields

CHUNK = 256
"""Times whose coordinates are held at once, so that memory does not grow with a long series."""


def require_fields(fields: AnyFields | None) -> AnyFields:
    if fields is None:
        raise ValueError(
            "This model was loaded or unpickled without its function space, so it gives outputs "
            "but no fields. Use dolfinx_ddvs.load(path, V), with an Assembly as its own V."
        )
    return fields


@dataclass(frozen=True, eq=False)
class Series:
    """One solution at increasing ``times``. Iterating gives each time and its coordinates."""

    trajectories: Trajectories
    times: Array
    steady: bool

    @staticmethod
    def read(trajectories: Trajectories, times: Any, t_end: float | None) -> Series:
        grid, _ = read_times(times, t_end)
        if len(grid) == 0:
            raise ValueError("The list of times is empty. Give at least one time.")
        if len(stalls := np.flatnonzero(np.diff(grid) <= 0)):
            raise ValueError(
                f"The times of a series must increase, but {grid[stalls[0] + 1]:g} follows "
                f"{grid[stalls[0]]:g}. numpy.unique sorts them and drops repeats."
            )
        return Series(trajectories, grid, t_end is None)

    def __iter__(self) -> Iterator[tuple[float, Array]]:
        for start in range(0, len(self.times), CHUNK):
            times = self.times[start : start + CHUNK]
            yield from zip(times.tolist(), self.trajectories.coordinates(times)[0].T, strict=True)
