"""SciPy's SuperLU, for what a PETSc without MUMPS cannot factor.

PETSc's own factorizations do not pivot, which a mixed problem needs, and run on one rank only.
Small nonlinear problems use those even beside MUMPS, and so come here if they are mixed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.parallel import collective


class GatheredLU:
    """The factors of a PETSc matrix, held by rank 0. All methods are collective.

    Raises:
        RuntimeError: A pivot is zero.
    """

    def __init__(self, comm: Any, matrix: Any) -> None:
        self._comm = comm
        indptr, columns, values = matrix.getValuesCSR()
        shape = len(indptr) - 1, matrix.getSize()[1]
        blocks = comm.gather(sparse.csr_array((values, columns, indptr), shape=shape))
        with collective(comm):
            if blocks is not None:
                self._cuts = np.cumsum([block.shape[0] for block in blocks])[:-1]
                whole = sparse.vstack(blocks, format="csr")
                # Pivots are chosen by size, so that the rows must be in like units.
                sums = abs(whole).sum(axis=1)
                self._scales = 1 / np.where(sums > 0, sums, 1)
                self._factors = splu(sparse.csc_array(sparse.diags_array(self._scales) @ whole))

    def solve(self, loads: Array) -> Array:
        """From this rank's rows of the right-hand sides to its rows of the solutions."""
        blocks, parts = self._comm.gather(loads), None
        if blocks is not None:
            solved = self._factors.solve(self._scales[:, None] * np.vstack(blocks))
            parts = np.split(solved, self._cuts)
        return self._comm.scatter(parts)
