"""LAPACK's band Cholesky, for small definite systems on one rank.

On a few thousand unknowns in 2D, MUMPS spends most of its time outside the arithmetic, and
training would take up to 40% longer with it. The order is Cuthill and McKee's (1969),
reversed, from ``scipy.sparse.csgraph.reverse_cuthill_mckee``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.solver import PetscSolver, SingularError
from dolfinx_ddvs.system.parallel import Layout

MOST_ROWS, WIDEST = 10_000, 96
"""From this half-width on, MUMPS factors faster and solves blocks of loads faster."""


@dataclass(frozen=True, eq=False)
class Band:
    """The free ``rows`` of a symmetric pattern, in an order that keeps entries near the diagonal.

    Entry ``sources[k]`` of the matrix lies in the column ``columns[k]``, ``below[k]`` rows under
    the diagonal.
    """

    rows: Array
    width: int
    sources: Array
    columns: Array
    below: Array

    @staticmethod
    def of(layout: Layout, matrix: sparse.csr_array, free: Array) -> Band | None:
        """By the reverse Cuthill-McKee order, or None if the system is large, wide or shared."""
        if layout.comm.size > 1 or layout.size > MOST_ROWS or not free.any():
            return None
        ones = np.ones(len(matrix.indices), bool)
        graph = sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)
        rows = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        rows, place = rows[free[rows]], np.full(layout.size, -1)
        place[rows] = np.arange(len(rows))
        i, j = place.repeat(np.diff(matrix.indptr)), place[matrix.indices]
        sources = np.flatnonzero((i >= 0) & (j >= 0))
        columns, below = j[sources], (i - j)[sources]
        width = int(abs(below).max(initial=0))
        return Band(rows, width, sources, columns, below) if width <= WIDEST else None

    @cached_property
    def _lower(self) -> tuple[Array, Array]:
        kept = self.below >= 0
        return self.sources[kept], (self.columns * (self.width + 1) + self.below)[kept]

    def solve_once(self, matrix: sparse.csr_array, loads: Array) -> Array:
        """For ``loads`` ``(rows, k)`` and any real or complex matrix, by LU with pivoting."""
        band = np.zeros((len(self.rows), 3 * self.width + 1), np.result_type(matrix.data, loads))
        # Pivots are chosen by size, so that the rows must be in like units.
        entries, rows = matrix.data[self.sources], self.columns + self.below
        sums = np.bincount(rows, abs(entries), len(self.rows))
        sums[sums == 0] = 1
        band[self.columns, 2 * self.width + self.below] = entries / sums[rows]
        given = loads[self.rows] / sums[:, None]
        fields, solve = np.zeros(loads.shape, band.dtype), lapack.get_lapack_funcs("gbsv", [band])
        *_, solved, failed = solve(self.width, self.width, band.T, given, 1, 1)
        if failed:
            raise SingularError("The matrix is singular: it has a zero pivot.")
        fields[self.rows] = solved
        return fields

    def factor(self, matrix: sparse.csr_array) -> Array | None:
        """The Cholesky factor, or None if the matrix is not real and positive definite."""
        if np.iscomplexobj(matrix.data):
            return None
        band = np.zeros((len(self.rows), self.width + 1))
        sources, targets = self._lower
        band.reshape(-1)[targets] = matrix.data[sources]
        root, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed or not np.isfinite(root[0]).all() else root


class BandSolver:
    """Solves as `PetscSolver` does, with matrices on the pattern of ``band``.

    A Cholesky factorization that succeeds is backward stable in any units, so that its solutions
    need no check. Any other matrix goes to a `PetscSolver`.
    """

    iterative = iterating = False

    def __init__(self, layout: Layout, matrix: sparse.csr_array, free: Array, band: Band) -> None:
        self._layout, self._free, self._band = layout, free, band
        self._general: PetscSolver | None = None
        self.update(matrix)

    def update(self, matrix: sparse.csr_array) -> None:
        """Factor another matrix."""
        self._root = self._band.factor(matrix)
        if self._root is None and self._general is None:
            self._general = PetscSolver(self._layout, matrix, self._free, symmetric=True)
        elif self._root is None and self._general is not None:
            self._general.update(matrix)

    def solve(self, loads: Array, *, check: bool = True, accuracy: float = 0.0) -> Array:
        """Fields ``(rows, k)`` from loads ``(rows, k)``. They vanish off the mask."""
        if self._root is None:
            assert self._general is not None
            return self._general.solve(loads, check=check)
        if np.iscomplexobj(loads):
            return self.solve(loads.real) + 1j * self.solve(loads.imag)
        fields, rows = np.zeros(loads.shape, order="F"), self._band.rows
        if loads.size:
            fields[rows] = lapack.dpbtrs(self._root, loads[rows], lower=1, overwrite_b=1)[0]
        return fields

    def destroy(self) -> None:
        """Free PETSc's objects, if there are any."""
        if self._general is not None:
            self._general.destroy()
            self._general = None
