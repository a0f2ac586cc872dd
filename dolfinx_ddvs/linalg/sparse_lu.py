"""SuperLU factorizations of many matrices on one sparsity pattern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array

PIVOT_THRESHOLD = 1e-3
"""A diagonal entry is the pivot unless it is below this share of its column. Exchanging rows more
readily would spoil the order, and few matrices here need it at all."""
OPTIONS = {"diag_pivot_thresh": PIVOT_THRESHOLD, "options": {"SymmetricMode": True}}


class SparseLU:
    """Factors the block of a CSR ``pattern`` from the row and column ``first`` on.

    The minimum degree order of ``A + A.T`` is found once, which is a third of a factorization.
    """

    def __init__(self, pattern: sparse.csr_array, first: int) -> None:
        places = sparse.csr_array(
            (np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape
        )[first:, first:]
        order, self.entries = np.zeros(0, int), 0
        """The entries of both triangular factors."""
        if places.shape[0]:
            # Any matrix on the pattern gives the order, and a dominant diagonal is never singular.
            dominant = places + sparse.diags_array(places.sum(axis=0) + places.sum(axis=1) + 1)
            factors = splu(dominant.tocsc(), "MMD_AT_PLUS_A", **OPTIONS)
            order, self.entries = factors.perm_c.argsort(), factors.nnz
        self._ordered = sparse.csc_array(places[order][:, order])
        self._ordered.sort_indices()
        self._sources = self._ordered.data.astype(np.intp) - 1
        self._rows = first + order

    def factor(self, entries: Array) -> LUFactors:
        """For the matrix with these ``entries`` on the whole pattern."""
        if not len(self._rows):
            return LUFactors(None, self._rows)
        pattern = self._ordered
        matrix = sparse.csc_array(
            (entries[self._sources], pattern.indices, pattern.indptr), pattern.shape
        )
        try:
            return LUFactors(splu(matrix, "NATURAL", **OPTIONS), self._rows)
        except RuntimeError as error:
            raise np.linalg.LinAlgError("The reduced system is singular.") from error


@dataclass(frozen=True, eq=False)
class LUFactors:
    """Call it with loads ``(size, k)``. The coordinates before the block come out zero."""

    factors: Any
    rows: Array

    def __call__(self, loads: Array, transposed: bool = False) -> Array:
        solved = np.zeros(loads.shape)
        if self.factors is not None:
            solved[self.rows] = self.factors.solve(loads[self.rows], "T" if transposed else "N")
        return solved
