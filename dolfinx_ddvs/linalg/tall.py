"""Products of arrays with a row for each unknown, a block of rows at a time on each core.

SciPy's sparse products have no threads, and those of BLAS would spin while PETSc needs their
cores. The blocks do not depend on the number of cores, so neither do the results.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.threads import FEWEST_JOBS, in_order

BLOCK = 12_000
"""Rows."""


def dot(left: Any, right: Any) -> Array:
    """``left.T @ right``."""
    if not (_is_tall(left) and _is_tall(right)):
        return np.asarray(left.T @ right)
    return reduce(np.add, _by_rows(lambda rows: left[rows].T @ right[rows], len(left)))


def times(left: Any, right: Array, order: Literal["C", "F"] = "C") -> Array:
    """``left @ right``. A tall result is stored in that ``order``."""
    is_csr = isinstance(left, sparse.csr_array)
    if not (_is_tall(right) if is_csr else _is_tall(left) and right.ndim == 2):
        return left.dot(right)  # quicker than ``@`` for a single column
    right = np.ascontiguousarray(right)
    result = np.empty((left.shape[0], right.shape[1]), np.result_type(left.dtype, right), order)

    def job(rows: slice) -> None:
        if is_csr:
            result[rows] = _view(left, rows) @ right
        else:
            np.matmul(left[rows], right, out=result[rows])

    list(_by_rows(job, len(result)))
    return result


def _is_tall(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.ndim == 2 and len(array) >= FEWEST_JOBS * BLOCK


def _by_rows(job: Callable[[slice], Any], rows: int) -> Iterator[Any]:
    return in_order(lambda k: job(slice(k * BLOCK, (k + 1) * BLOCK)), -(-rows // BLOCK))


def _view(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """A slice, or the constructor, would copy the entries."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    view = sparse.csr_array((len(starts) - 1, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(starts[0], starts[-1])
    view.data, view.indices = matrix.data[entries], matrix.indices[entries]
    view.indptr = starts - starts[0]
    return view
