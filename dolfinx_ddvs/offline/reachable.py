"""The states that a model can reach at one parameter point, with its inputs in their ranges."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Reachable:
    """States ``bases[:, j] + increments @ (shares * past[:, j])``, for ``shares`` in [0, 1].

    ``bases`` ``(size, times)`` has all inputs at their lows. ``increments`` is
    ``(size, inputs * ages)``, and ``past`` masks those that lie after time 0. ``inside`` masks the
    times within the window.
    """

    bases: Array
    increments: Array
    past: Array
    inside: Array
    inputs: int = 0

    def shares(self, count: int, random: np.random.Generator) -> Array:
        """Levels ``(increments, count)`` of traces that switch rarely or often, fully or not."""
        shape = (self.inputs, self.increments.shape[1] // max(self.inputs, 1), count)
        switches = random.random(shape) < random.choice([0.02, 0.1, 0.4], count)
        on = (switches.cumsum(axis=1) + random.integers(2, size=(shape[0], 1, count))) % 2
        heights = random.random((shape[0], 1, count)) ** random.choice([0, 1, 3], count)
        return (on * heights).reshape(-1, count)

    def states(self, columns: Array, shares: Array) -> Array:
        """Coordinates ``(size, n)`` at the times ``columns`` ``(n,)``."""
        return self.bases[:, columns] + self.increments @ (shares * self.past[:, columns])
