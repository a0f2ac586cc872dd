"""Sparse matrices that are sums of terms on one sparsity pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array

FEW = 0.05
"""To copy less than this share of the terms is quicker than to multiply the others by zero."""


@dataclass(frozen=True, eq=False)
class SparseTerms:
    """Square matrices on the CSR pattern ``indptr``, ``indices``.

    Column q of ``values`` ``(entries, terms)`` holds term q. A term that lives on one subdomain
    stores that subdomain's entries alone, and any sum of terms is one sparse product.
    """

    indptr: Array
    indices: Array
    values: sparse.csc_array

    @staticmethod
    def from_entries(size: int, terms: Sequence[tuple[Array, Array, Array]]) -> SparseTerms:
        """From each term's ``(rows, columns, values)``. Repeated entries add up."""
        keys = np.concatenate([rows.astype(np.int64) * size + cols for rows, cols, _ in terms])
        pattern = np.sort(keys)
        pattern = pattern[np.diff(pattern, prepend=-1) > 0]
        index = np.int32 if len(keys) < np.iinfo(np.int32).max else np.int64
        values = sparse.csc_array(
            (
                np.concatenate([term[2] for term in terms]),
                np.searchsorted(pattern, keys).astype(index),
                np.cumsum([0, *(len(term[2]) for term in terms)]).astype(index),
            ),
            shape=(len(pattern), len(terms)),
        )
        values.sum_duplicates()
        indptr = np.searchsorted(pattern, np.arange(size + 1, dtype=np.int64) * size)
        return SparseTerms(indptr.astype(index), (pattern % max(size, 1)).astype(index), values)

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    @property
    def expanded(self) -> SparseTerms:
        """Itself. `Tiles` store the same in less room."""
        return self

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=self.indices.dtype), np.diff(self.indptr))

    def matrix(self, entries: Array) -> sparse.csr_array:
        """The matrix with the given value at each entry, zeros kept."""
        return sparse.csr_array((entries, self.indices, self.indptr), shape=(self.size,) * 2)

    def combine(self, weights: Array, first: int = 0) -> sparse.csr_array:
        """The sum of the terms from ``first`` on, with ``weights``."""
        if len(weights) < FEW * self.count:
            return self.matrix(self.values[:, first : first + len(weights)] @ weights)
        padded = np.zeros(self.count, weights.dtype)
        padded[first : first + len(weights)] = weights
        return self.matrix(self.values @ padded)

    def entries(self, term: int) -> tuple[Array, Array, Array]:
        """One term's ``(rows, columns, values)``."""
        span = slice(*self.values.indptr[term : term + 2])
        where = self.values.indices[span]
        return self.rows[where], self.indices[where], self.values.data[span]

    def select(self, keep: Array) -> SparseTerms:
        """The rows and columns in the mask ``keep``."""
        kept = np.flatnonzero(keep[self.rows] & keep[self.indices])
        renumber = (np.cumsum(keep) - 1).astype(self.indices.dtype)
        indptr = np.searchsorted(renumber[self.rows[kept]], np.arange(keep.sum() + 1))
        return SparseTerms(
            indptr.astype(self.indptr.dtype),
            renumber[self.indices[kept]],
            sparse.csc_array(sparse.csr_array(self.values)[kept]),
        )
