"""The blocks of a condensation one by one, as a supernodal Cholesky factorization in `kernels`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.compiled import plain
from dolfinx_ddvs.linalg.ordering import Round
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms

AT_ONCE_FROM = 8
"""So many loads repay the calls of BLAS."""


class Supernodes:
    """The index arrays that factor any definite matrix on the pattern of ``terms``.

    ``order`` lists the unknowns as they are eliminated, and ``places`` is its inverse, with -1 for
    those that stay out. Block ``k`` has the pivots from place ``firsts[k]``, the sorted places
    ``rows[starts[k]:starts[k + 1]]`` with its border, and the panel from entry ``offsets[k]``.
    ``owners`` gives each place's block.
    """

    def __init__(self, terms: SparseTerms, rounds: list[Round]) -> None:
        pivots = sparse.vstack([each.pivots for each in rounds], "csr")
        borders = sparse.vstack([each.borders for each in rounds], "csr")
        order, counts = pivots.indices, np.diff(pivots.indptr).astype(np.int64)
        places = np.full(terms.size, -1)
        places[order] = np.arange(len(order))
        marks = (pivots + borders)[:, order].sorted_indices()
        offsets = np.append(0, np.cumsum(counts * np.diff(marks.indptr)))
        owners = np.repeat(np.arange(len(counts)), counts)
        arrays = order, places, pivots.indptr, marks.indptr, offsets, owners
        # The inner loops' indices are unsigned, which spares a test for negative ones.
        self._plan = (*(plain(each, np.int64) for each in arrays), plain(marks.indices, np.uint32))
        self._pattern = plain(terms.indptr, np.int64), plain(terms.indices, np.uint32)
        self._order, self._entries = self._plan[0], int(offsets[-1])

    def factor(self, kernels: ModuleType, entries: Array) -> Callable[..., Array] | None:
        """A solver as `Factors` is one, or None if the matrix is not definite."""
        panels = np.zeros(self._entries)
        if not kernels.factor_supernodes(self._plan, *self._pattern, plain(entries), panels):
            return None
        return partial(self._solve, kernels, panels)

    def _solve(
        self, kernels: ModuleType, panels: Array, loads: Array, transposed: bool = False
    ) -> Array:
        work, solved = plain(loads.take(self._order, axis=0)), np.zeros(loads.shape)
        if loads.shape[1] >= AT_ONCE_FROM:
            kernels.solve_supernodes_at_once(self._plan, panels, work)
        else:
            work = plain(work.T).T
            kernels.solve_supernodes(self._plan, panels, work.T)
        solved[self._order] = work
        return solved
