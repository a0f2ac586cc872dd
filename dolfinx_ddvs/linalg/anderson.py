"""Anderson's acceleration of a fixed-point iteration, which is a secant method in many unknowns.

See Walker and Ni, SIAM J. Numer. Anal. 49 (2011), doi:10.1137/10078356X.
"""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array

MEMORY = 6
DEPENDENT = 1e-10


class Anderson:
    """Call it with a point and the plain iteration's step from there, for a better step."""

    def __init__(self) -> None:
        self._seen: list[tuple[Array, Array]] = []

    def __call__(self, point: Array, step: Array) -> Array:
        earlier, self._seen = self._seen, [*self._seen[1 - MEMORY :], (point, step)]
        if not earlier:
            return step
        points, steps = (np.column_stack([x[k].ravel() for x in earlier]) for k in (0, 1))
        changes = steps - step.reshape(-1, 1)
        sizes = np.linalg.norm(changes, axis=0) + np.finfo(float).tiny
        shares = np.linalg.lstsq(changes / sizes, -step.ravel(), DEPENDENT)[0] / sizes
        return step + ((points - point.reshape(-1, 1) + changes) @ shares).reshape(step.shape)
