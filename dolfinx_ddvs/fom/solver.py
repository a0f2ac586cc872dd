"""Sparse solves through PETSc, for real or complex matrices on either build."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401 (before petsc4py)

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.system.parallel import Layout

COMPLEX_BUILD = np.issubdtype(PETSc.ScalarType, np.complexfloating)
ITERATIVE_TOLERANCE = 1e-12
"""The default for an iterative solver chosen through options: PETSc's 1e-5 would cap accuracy."""
COLUMNS_AT_ONCE = 64
"""Right-hand sides in one solve: enough for BLAS 3, with a bounded work array."""
MUMPS_SINGULAR, MUMPS_WORKSPACE = (-6, -10), (-8, -9)

_prefixes = (f"ddvs_{number}_" for number in itertools.count())


class SingularError(ValueError):
    """A matrix has no inverse."""


class Solver:
    """Solves with the rows and columns in the mask ``free`` of a matrix summed over ranks.

    The other rows become rows of the identity, which keeps the mesh's own numbering. On a real
    build a complex matrix ``R + iJ`` is solved as ``[[R, -J], [-J, -R]]``, which is symmetric
    when R and J are. All methods are collective.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: sparse.csr_array,
        free: Array,
        *,
        symmetric: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._layout, self._free, self._symmetric = layout, free, symmetric
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._ksp: Any = None
        self._matrix: Any = None
        self._vectors: tuple[Any, ...] = ()
        self._complex, self._pattern = False, (matrix.indptr, matrix.indices)
        self._kept: Array = np.zeros(0, bool)
        self._pinned, self._width = np.flatnonzero(~free[: layout.owned]), 1
        self.update(matrix)

    def update(self, matrix: sparse.csr_array) -> None:
        """Factor another matrix. With the same pattern the symbolic factorization is kept."""
        is_complex = np.iscomplexobj(matrix.data)
        same = self._ksp is not None and (
            is_complex == self._complex
            and np.array_equal(matrix.indptr, self._pattern[0])
            and np.array_equal(matrix.indices, self._pattern[1])
        )
        if self._layout.max(not same):
            self._complex, self._pattern = is_complex, (matrix.indptr, matrix.indices)
            self._create()
        values = np.concatenate([matrix.data[self._kept], np.ones(len(self._pinned))])
        if self._width == 2:
            values = np.concatenate([values.real, -values.imag, -values.imag, -values.real])
        self._matrix.setValuesCOO(values.astype(PETSc.ScalarType, copy=False))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self._factor()

    def _create(self) -> None:
        self.destroy()
        layout, (indptr, columns) = self._layout, self._pattern
        self._width = width = 2 if self._complex and not COMPLEX_BUILD else 1
        rows = np.repeat(np.arange(layout.size), np.diff(indptr))
        self._kept = self._free[rows] & self._free[columns]
        pinned = self._pinned
        i, j = (layout.indices[np.concatenate([k[self._kept], pinned])] for k in (rows, columns))
        if width == 2:
            i = np.concatenate([2 * i, 2 * i, 2 * i + 1, 2 * i + 1])
            j = np.concatenate([2 * j, 2 * j + 1, 2 * j, 2 * j + 1])
        self._sizes = (width * layout.owned, width * layout.global_size)
        self._matrix = PETSc.Mat().create(layout.comm)
        self._matrix.setSizes((self._sizes, self._sizes))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
        self._vectors = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(layout.comm)
        self._ksp.setOptionsPrefix(next(_prefixes))
        self._ksp.setOperators(self._matrix)
        self._configured = False

    def _settings(self) -> dict[str, Any]:
        """The defaults, which a chosen ``ksp_type`` or ``pc_type`` replaces, and the options."""
        settings: dict[str, Any] = {"ksp_rtol": ITERATIVE_TOLERANCE}
        package = self._options.get("pc_factor_mat_solver_type", "mumps")
        cholesky = self._symmetric and package == "mumps"
        kind = self._options.get("pc_type", "cholesky" if cholesky else "lu")
        if kind in ("lu", "cholesky"):
            settings |= {"ksp_type": "preonly", "pc_type": kind}
            if PETSc.Sys.hasExternalPackage("mumps"):
                settings["pc_factor_mat_solver_type"] = "mumps"
        return settings | self._options

    def _factor(self) -> None:
        database, settings = PETSc.Options(self._ksp.getOptionsPrefix()), {}
        if not self._configured:
            settings = self._settings()
        try:
            for key, value in settings.items():
                database[key] = value
            if settings:
                self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUp()  # the KSP would put a second factorization off until a solve
            while self._mumps_status() in MUMPS_WORKSPACE:  # pivoting outgrew the estimate
                factor = self._ksp.getPC().getFactorMatrix()
                factor.setMumpsIcntl(14, 2 * factor.getMumpsIcntl(14) + 20)
                self._ksp.getPC().setFailedReason(0)
                self._matrix.stateIncrease()
                self._ksp.getPC().setUp()
        except PETSc.Error as error:
            raise ValueError(
                f"PETSc could not set up its solver with petsc_options = {self._options}. "
                f"Correct them, or leave them out to use MUMPS.\n{error}"
            ) from error
        finally:
            for key in settings:
                del database[key]
        self._configured = True
        if self._layout.max(self._ksp.getPC().getFailedReason() != 0):
            status = self._mumps_status()
            if status < 0 and status not in MUMPS_SINGULAR:
                raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}; -13 is lack of memory.")
            raise SingularError("The matrix is singular: its factorization met a zero pivot.")

    def _mumps_status(self) -> int:
        pc = self._ksp.getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return 0
        return int(pc.getFactorMatrix().getMumpsInfog(1))

    def negative_pivots(self) -> int:
        """The number of negative eigenvalues, after a real symmetric direct factorization."""
        pc = self._ksp.getPC()
        if pc.getFactorSolverType() == "mumps":
            return int(pc.getFactorMatrix().getMumpsInfog(12))
        return int(pc.getFactorMatrix().getInertia()[0])

    def solve(self, loads: Array) -> Array:
        """Fields ``(rows, k)`` from loads ``(rows, k)``. They vanish off the mask."""
        if loads.ndim == 1:
            return self.solve(loads[:, None])[:, 0]
        if np.iscomplexobj(loads) and not self._complex:
            return self.solve(loads.real) + 1j * self.solve(loads.imag)
        owned = self._layout.collect(loads) * self._free[: self._layout.owned, None]
        fields = np.empty(owned.shape, complex if self._complex else float, order="F")
        for start in range(0, owned.shape[1], COLUMNS_AT_ONCE):
            block = owned[:, start : start + COLUMNS_AT_ONCE]
            if self._width == 2:
                pairs = np.stack([block.real, -block.imag], axis=1)
                result = self._solve(pairs.reshape(self._sizes[0], block.shape[1]))
                result = result[0::2] + 1j * result[1::2]
            else:
                result = self._solve(block)
            fields[:, start : start + COLUMNS_AT_ONCE] = result if self._complex else result.real
        fields[self._pinned] = 0
        return self._layout.spread(fields)

    def _solve(self, block: Array) -> Array:
        if block.shape[1] == 1 or self._ksp.getType() != "preonly":
            fields, loads = self._vectors
            result = np.empty(block.shape, PETSc.ScalarType, order="F")
            for column in range(block.shape[1]):
                loads.array_w[:] = block[:, column]
                self._ksp.solve(loads, fields)
                self._check()
                result[:, column] = fields.array_r
            return result
        sizes = (self._sizes, (PETSc.DECIDE, block.shape[1]))
        loads = PETSc.Mat().createDense(sizes, comm=self._layout.comm)
        loads.getDenseArray()[...] = block
        loads.assemble()
        fields = loads.duplicate()
        self._ksp.matSolve(loads, fields)
        result = fields.getDenseArray().copy(order="F")
        loads.destroy()
        fields.destroy()
        self._check()
        return result

    def _check(self) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ValueError(
                f"The PETSc solver did not converge (reason {reason}) with petsc_options = "
                f"{self._options}. Choose another solver, or leave them out to use MUMPS."
            )

    def destroy(self) -> None:
        """Free the factors now: under MPI petsc4py puts that off when it collects garbage."""
        if self._ksp is not None:
            for each in (self._ksp, self._matrix, *self._vectors):
                each.destroy()
            self._ksp = None
