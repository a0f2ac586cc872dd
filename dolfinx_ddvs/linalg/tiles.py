"""Sparse matrices that repeat a few blocks in many places."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.symbolic.expressions import WithoutCaches


@dataclass(frozen=True, eq=False)
class Tiles(WithoutCaches):
    """``count`` square matrices, each a sum of shared ``blocks``.

    The coordinates are in groups: group ``i`` has ``places[starts[i] : starts[i + 1]]``. A row of
    ``table`` has a term, a block, and the groups of its rows and of its columns.
    """

    blocks: tuple[Array | sparse.csr_array, ...]
    places: Array
    starts: Array
    table: Array
    count: int

    @property
    def size(self) -> int:
        return len(self.places)

    def _placed(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each block, its tiles' terms, rows and columns ``(tiles, entries)``, and values."""
        order = np.argsort(self.table[:, 1], kind="stable")
        ends = self.table[order, 1].searchsorted(np.arange(1, len(self.blocks)))
        for block, tiles in zip(self.blocks, np.split(self.table[order], ends), strict=True):
            entries, first = sparse.coo_array(block), self.starts[tiles[:, 2:], None]
            rows, columns = first[:, 0] + entries.row, first[:, 1] + entries.col
            yield tiles[:, 0], self.places[rows], self.places[columns], entries.data

    def combine(self, weights: Array) -> sparse.csr_array:
        """The sum of the terms with ``weights``, which may be complex. Zeros are kept."""
        parts = [
            (rows.ravel(), columns.ravel(), np.outer(weights[terms], values).ravel())
            for terms, rows, columns, values in self._placed()
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self.size, self.size))

    @cached_property
    def expanded(self) -> SparseTerms:
        """Every entry by itself, which makes repeated sums many times faster."""
        none = np.zeros(0, np.int32)
        found = [[(none, none, np.zeros(0))] for _ in range(self.count)]
        for terms, rows, columns, values in self._placed():
            for term, *tile in zip(terms, rows, columns, strict=True):
                found[term].append((tile[0], tile[1], values))
        joined = []
        while found:
            own = tuple(map(np.concatenate, zip(*found.pop(), strict=True)))
            joined.append((own[0], own[1], own[2]))
        return SparseTerms.from_entries(self.size, joined[::-1])
