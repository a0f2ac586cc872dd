"""How well fields solve a linear system, in a measure that does not depend on units."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.parallel import Layout

UNDERFLOW = 1e-250
"""A load below this has solutions near underflow, which have lost digits through no fault."""


def _sizes(matrix: sparse.csr_array) -> sparse.csr_array:
    """``abs(matrix)`` would sort the pattern in place, which other matrices share."""
    return sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


def row_scales(layout: Layout, matrix: sparse.csr_array, free: Array) -> Array:
    """The fields ``|A| 1`` and ``|A| (|A| 1)^(-1/2)`` ``(2, rows)``, over the ``free`` columns."""
    sizes = _sizes(matrix)
    sums = layout.spread(layout.collect(sizes @ free.astype(float)))
    roots = np.divide(1, np.sqrt(sums), out=np.zeros(len(sums)), where=free & (sums > 0))
    return np.array([sums, layout.spread(layout.collect(sizes @ roots))])


class BackwardError:
    """``max_i (|b - A x|_i / s_i) / max_i ((|A| |x| + |b|)_i / s_i)`` over the ``free`` rows.

    A stable solver leaves about 1e-16, however ill-conditioned ``A`` is. The larger of two values
    counts. With ``s = |A| 1``, no row hides behind larger ones, such as those of a penalty or of
    tiny cells. With ``s = |A| (|A| 1)^(-1/2)``, no unknown hides behind those in larger units.
    """

    def __init__(self, layout: Layout, matrix: sparse.csr_array, free: Array) -> None:
        self._layout, self._matrix = layout, matrix
        self._rows = np.flatnonzero(free[: layout.owned])
        self._sizes = _sizes(matrix)
        scales = row_scales(layout, matrix, free).take(self._rows, axis=1)
        self._scales = np.where(scales > 0, scales, np.inf)

    def __call__(self, loads: Array, fields: Array) -> float | None:
        """For ``loads`` and ``fields`` ``(rows, k)``, or None if no load can tell anything.

        The columns are scaled alike and added up, so that a block costs two sparse products.
        """
        layout, rows = self._layout, self._rows
        given = layout.collect(loads)[rows]
        sizes = abs(given)
        peaks = np.max(layout.gather(sizes.max(axis=0, initial=0.0)), axis=0)
        telling = np.isfinite(peaks) & (peaks > UNDERFLOW)
        if not telling.any():
            return None
        if not telling.all():
            given, sizes, fields = given[:, telling], sizes[:, telling], fields[:, telling]
        # Unequal weights keep the errors of opposite loads from cancelling.
        weights = (1.5 + np.sin(np.flatnonzero(telling))) / peaks[telling]
        with np.errstate(all="ignore"):
            residual = given @ weights - layout.collect(self._matrix @ (fields @ weights))[rows]
            terms = sizes @ weights + layout.collect(self._sizes @ (abs(fields) @ weights))[rows]
            local = [
                (each / self._scales).max(axis=1, initial=0.0) for each in (abs(residual), terms)
            ]
            worst, largest = np.max(layout.gather(local), axis=0)
            error = float((worst / largest).max())
        return error if np.isfinite(error) else np.inf

    def residuals(self, loads: Array, fields: Array) -> Array:
        """The loads ``b - A x``, of shape ``(rows, k)``."""
        return loads - self._matrix @ fields
