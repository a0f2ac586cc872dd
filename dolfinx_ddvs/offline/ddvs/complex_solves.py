"""One complex system ``(R + i J) u = b``, by the cheapest means for its size.

On a real PETSc build, the factors of a complex matrix are those of a real one of twice the size.
But if ``R`` and ``J`` are symmetric and not negative, the eigenvalues of ``(R + J)^-1 (R + i J)``
lie on the segment from 1 to i, whatever the mesh and the frequency. Chebyshev's iteration on that
segment gains the factor ``1 + sqrt(2)`` from each solve with the real, definite ``R + J``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.band import Band
from dolfinx_ddvs.fom.solver import COMPLEX_BUILD, PetscSolver, SingularError
from dolfinx_ddvs.system.parallel import Layout

SMALL = 3000
"""Up to this many unknowns, setting up PETSc's solver takes longer than SuperLU's whole solve."""
NARROW = 50
"""Up to this half-width, a band factorization takes half of SuperLU's time."""
PIVOT_THRESHOLD = 0.1
"""A diagonal entry of this share of its column's largest is kept as the pivot."""
FEW_COLUMNS, MANY_COLUMNS = 8, 64
"""With more loads than the first number, one complex factorization is cheaper than iterating.
Beyond the second it is, also beside an iterative solver."""
GAIN = 1 + np.sqrt(2)
SLACK = 30.0
"""The iteration's bound holds in the energy norm, and its result is checked in another."""


def solve_once(layout: Layout, matrix: sparse.csr_array, loads: Array, **settings: Any) -> Array:
    """Factor ``matrix`` on all its rows, solve, and free the factors."""
    solver = PetscSolver(layout, matrix, np.ones(layout.size, bool), **settings)
    fields = solver.solve(loads)
    solver.destroy()
    return fields


class ComplexSolver:
    """As `solve_once`, to the relative ``accuracy``. Collective."""

    def __init__(self, accuracy: float = 1e-12) -> None:
        self.accuracy = accuracy
        self._bands: dict[tuple[bytes, bytes], Band | None] = {}
        """That of the last pattern."""

    def __call__(
        self,
        layout: Layout,
        matrix: Any,
        loads: Array,
        symmetric: bool = False,
        options: Any = None,
    ) -> Array:
        if layout.comm.size == 1 and layout.size <= SMALL:
            matrix = sparse.csr_array(matrix)
            key = matrix.indptr.tobytes(), matrix.indices.tobytes()
            if key not in self._bands:
                self._bands = {key: Band.of(layout, matrix, np.ones(layout.size, bool))}
            band = self._bands[key]
            if band and band.width <= NARROW:
                return band.solve_once(matrix, loads)
            return _by_superlu(matrix, loads)
        chosen = {key.lstrip("-"): value for key, value in (options or {}).items()}
        direct = chosen.get("pc_type", "lu") in ("lu", "cholesky")
        direct &= chosen.get("ksp_type", "preonly") == "preonly"
        if np.iscomplexobj(matrix.data):
            most = (0 if COMPLEX_BUILD else FEW_COLUMNS) if direct else MANY_COLUMNS
            suited = symmetric and loads.shape[1] <= most and layout.global_size > SMALL
            if suited and (fields := self._iterate(layout, matrix, loads, options)) is not None:
                return fields
            # An iterative solver that suits the real systems need not suit the complex one.
            options = options if direct else None
        return solve_once(layout, matrix, loads, symmetric=symmetric, options=options)

    def _iterate(self, layout: Layout, matrix: Any, loads: Array, options: Any) -> Array | None:
        """The solution by Chebyshev's iteration, or None if that does not reach it."""
        summed = sparse.csr_array(
            (matrix.data.real + matrix.data.imag, matrix.indices, matrix.indptr), matrix.shape
        )
        try:
            solver = PetscSolver(
                layout, summed, np.ones(layout.size, bool), symmetric=True, options=options
            )
        except SingularError:
            return None

        def error_of(fields: Array) -> Array:
            residual = loads - matrix @ fields
            real, imaginary = np.hsplit(solver.solve(np.hstack([residual.real, residual.imag])), 2)
            return real + 1j * imaginary

        centre, half = (1 + 1j) / 2, (1 - 1j) / 2
        fields, ratio = np.zeros(loads.shape, complex), half / centre
        try:
            step = error_of(fields) / centre
            for _ in range(int(np.ceil(np.log(2 / self.accuracy) / np.log(GAIN)))):
                fields += step
                error, before = error_of(fields), ratio
                ratio = 1 / (2 * centre / half - before)
                step = ratio * (before * step + 2 * error / half)
        finally:
            solver.destroy()
        left, whole = layout.sum(
            (abs(np.array([error, fields])[:, : layout.owned]) ** 2).sum(axis=1)
        )
        return fields if (left <= (SLACK * self.accuracy) ** 2 * whole).all() else None


def _by_superlu(matrix: Any, loads: Array) -> Array:
    try:
        # Finite element matrices have a symmetric pattern, which this ordering makes use of.
        factors = splu(
            sparse.csc_array(matrix),
            "MMD_AT_PLUS_A",
            PIVOT_THRESHOLD,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularError("The matrix is singular: it has a zero pivot.") from error
    return np.asarray(factors.solve(loads))
