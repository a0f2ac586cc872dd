"""Modes on the mesh, stored by blocks of rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array

FEW_LOADS = 16


@dataclass(frozen=True, eq=False)
class Block:
    """The modes ``columns`` on the sorted ``rows``; ``values`` is ``(rows, columns)``.

    Only to be expanded, the rows need not be sorted and the values may be sparse.
    """

    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Basis:
    """A map from ``size`` reduced coordinates to a field on this rank's ``rows`` rows.

    Blocks have no row in common, and a row in no block is zero. Every rank has the same blocks
    with the same columns, some perhaps with no rows.
    """

    rows: int
    size: int
    blocks: tuple[Block, ...]

    @staticmethod
    def dense(values: Array) -> Basis:
        rows, size = values.shape
        # Column-major modes make the product with one vector stream through memory.
        block = Block(np.arange(rows), np.arange(size), np.asfortranarray(values))
        return Basis(rows, size, (block,))

    @cached_property
    def _is_dense(self) -> bool:
        if len(self.blocks) != 1 or sparse.issparse((block := self.blocks[0]).values):
            return False
        return block.values.shape == (self.rows, self.size) and bool(
            (np.diff(block.rows) > 0).all()
        )

    def expand(self, coordinates: Array, out: Array | None = None) -> Array:
        """Fields ``(rows, ...)`` from ``coordinates`` ``(size, ...)``."""
        if self._is_dense:
            return np.matmul(self.blocks[0].values, coordinates, out=out)
        if out is None:
            out = np.zeros((self.rows, *coordinates.shape[1:]))
        else:
            out[...] = 0
        for block in self.blocks:
            out[block.rows] = block.values @ coordinates[block.columns]
        return out

    def take(self, rows: Array) -> Array | sparse.csr_array:
        """The modes ``(rows, size)`` on some sorted rows: sparse if the modes are local."""
        if self._is_dense:
            return np.ascontiguousarray(self.blocks[0].values[rows])
        place = np.full(self.rows, -1)
        place[rows] = np.arange(len(rows))
        parts = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for block in self.blocks:
            held = place[block.rows] >= 0
            i, j = np.meshgrid(place[block.rows[held]], block.columns, indexing="ij")
            parts.append((block.values[held].ravel(), i.ravel(), j.ravel()))
        values, i, j = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (i, j)), (len(rows), self.size))

    def on_rows(self, rows: Array) -> Basis:
        """The same modes on some sorted rows alone."""
        if len(rows) == self.rows:
            return self
        blocks = []
        for block in self.blocks:
            held = np.isin(block.rows, rows)
            values = np.asfortranarray(block.values[held])
            blocks.append(Block(rows.searchsorted(block.rows[held]), block.columns, values))
        return Basis(len(rows), self.size, tuple(blocks))

    def combine(self, weights: sparse.csr_array) -> Array | sparse.csr_array:
        """``weights @ modes``, for ``weights`` ``(k, rows)`` that touch few rows."""
        rows = np.unique(weights.indices)
        return weights[:, rows] @ self.take(rows)

    def restrict(self, loads: sparse.sparray) -> Array:
        """This rank's summand ``(terms, size)`` of each load ``(rows, terms)`` on each mode."""
        # Taking rows of a sparse matrix costs more than a small block's product does, and a sparse
        # product copies a large block.
        by_row: Any = sparse.csr_array(loads)
        if by_row.shape[1] <= FEW_LOADS:
            by_row = by_row.toarray()
        result = np.zeros((by_row.shape[1], self.size))
        for block in self.blocks:
            result[:, block.columns] += by_row[block.rows].T @ block.values
        return result

    def restrict_locally(self, loads: sparse.csr_array) -> sparse.csr_array:
        """`restrict`, for many loads that each touch few blocks."""
        parts = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for block in self.blocks:
            own = loads[block.rows]
            terms = np.flatnonzero(np.bincount(own.indices, minlength=1))
            i, j = np.meshgrid(terms, block.columns, indexing="ij")
            parts.append(((own[:, terms].T @ block.values).ravel(), i.ravel(), j.ravel()))
        values, i, j = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (i, j)), (loads.shape[1], self.size))
