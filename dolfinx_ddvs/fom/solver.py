"""Sparse solves through PETSc, for real or complex matrices on either build."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from mpi4py import MPI  # noqa: F401 (before petsc4py)

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.fom.backward_error import BackwardError
from dolfinx_ddvs.fom.superlu import GatheredLU
from dolfinx_ddvs.linalg.threads import blas_pool
from dolfinx_ddvs.system.parallel import Layout

logger = logging.getLogger(__name__)

COMPLEX_BUILD = np.issubdtype(PETSc.ScalarType, np.complexfloating)
ITERATIVE_TOLERANCE = 1e-12
"""The default for an iterative solver chosen through options: PETSc's 1e-5 would cap accuracy."""
COLUMNS_AT_ONCE = 64
"""Right-hand sides in one solve: enough for BLAS 3, with a bounded work array."""
BACKWARD_ERROR = 1e-10
"""What a solve may leave. Factorizations leave 1e-16 to 1e-13, and failed solvers above 1e-6."""
REFINEMENTS = 4
"""Steps of iterative refinement. A solver that needs more is only a preconditioner."""
MUMPS_SINGULAR, MUMPS_WORKSPACE = (-6, -10), (-8, -9, -17, -20)
"""Values of INFOG(1). The latter say that pivoting outgrew a work array or a message buffer."""
WORKSPACE_TRIES = 6
"""Each try about triples the margin on MUMPS's estimate, which ends at over 100 times that."""

_prefixes = (f"ddvs_{number}_" for number in itertools.count())


class SingularError(ValueError):
    """A matrix has no inverse."""


class SolverError(ValueError):
    """The solver that the options chose does not solve a system."""


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


class PetscSolver:
    """Solves with the rows and columns in the mask ``free`` of a matrix summed over ranks.

    The other rows become rows of the identity, which keeps the mesh's own numbering. On a real
    build a complex matrix ``R + iJ`` is solved as ``[[R, -J], [-J, -R]]``, which is symmetric
    when R and J are. All methods are collective.

    PETSc reports success for many options that solve nothing, so solutions are checked by their
    `BackwardError`, and refined if that helps. With no options the solver is a factorization
    with pivoting, and the first solve with each matrix vouches for the rest.
    """

    iterative = iterating = False
    """It takes no first guess, and ``solve`` has no use for a looser ``accuracy``."""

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
        # Every failure raises here in any case, after the remedies that PETSc's error would skip.
        self._options.pop("ksp_error_if_not_converged", None)
        self._settings = self._with_defaults()
        self._direct = self._settings.get("pc_type") in ("lu", "cholesky")
        self._package = self._settings.get("pc_factor_mat_solver_type", "petsc")
        rtol = 0.0 if self._direct else float(self._settings["ksp_rtol"])
        self._tolerance = max(BACKWARD_ERROR, 10 * rtol)
        self._fallback: GatheredLU | None = None
        self._unchecked: sparse.csr_array | None = None
        self._backward_error: BackwardError | None = None
        self._unused: set[str] = set()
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
        self._unchecked, self._backward_error = matrix, None
        with blas_pool(self._layout.owned):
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
        self._create_ksp()

    def _create_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self._layout.comm)
        self._ksp.setOptionsPrefix(next(_prefixes))
        self._ksp.setOperators(self._matrix)
        self._configured, self._unused = False, set(self._options)

    def _with_defaults(self) -> dict[str, Any]:
        """The defaults, which a chosen ``ksp_type`` or ``pc_type`` replaces, and the options."""
        settings: dict[str, Any] = {"ksp_rtol": ITERATIVE_TOLERANCE}
        package = "mumps" if has_package("mumps") else "petsc"
        if package == "petsc" and self._layout.comm.size > 1 and has_package("superlu_dist"):
            package = "superlu_dist"
        package = self._options.get("pc_factor_mat_solver_type", package)
        kind = self._options.get(
            "pc_type", "cholesky" if self._symmetric and package == "mumps" else "lu"
        )
        if kind in ("lu", "cholesky"):
            settings |= {"ksp_type": "preonly", "pc_type": kind}
            settings["pc_factor_mat_solver_type"] = package
        return settings | self._options

    @contextmanager
    def _published(self) -> Iterator[None]:
        """Put the settings in PETSc's global database, and note which of them are read."""
        database, prefix = PETSc.Options(), self._ksp.getOptionsPrefix()
        try:
            for key, value in self._settings.items():
                database[prefix + key] = value
            yield
            self._unused = {key for key in self._unused if not database.used(prefix + key)}
        finally:
            for key in self._settings:
                del database[prefix + key]

    def _factor(self) -> None:
        serial_only = self._direct and self._package == "petsc" and self._layout.comm.size > 1
        if self._fallback is not None or serial_only:
            return self._fall_back()
        self._set_up()
        for _ in range(WORKSPACE_TRIES):
            if self._mumps_status() not in MUMPS_WORKSPACE:
                break
            # After a failure PETSc returns at once from any set-up, so that it takes a new KSP.
            margin = self._ksp.getPC().getFactorMatrix().getMumpsIcntl(14)
            self._settings["mat_mumps_icntl_14"] = 3 * max(margin, 0) + 40
            self._create_ksp()
            self._set_up()
        status = self._mumps_status()
        if status >= 0 and not self._layout.max(self._ksp.getPC().getFailedReason() != 0):
            return None
        self._create_ksp()  # so that the next matrix is factored
        if not self._direct:
            raise self._failure("could not build its preconditioner, as at a zero on the diagonal")
        if self._package != "mumps":
            return self._fall_back()
        if status in MUMPS_WORKSPACE:
            raise RuntimeError(
                f"MUMPS ran out of workspace (INFOG(1) = {status}), also with mat_mumps_icntl_14 = "
                f"{self._settings['mat_mumps_icntl_14']}. Give a larger one in petsc_options."
            )
        if status < 0 and status not in MUMPS_SINGULAR:
            raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}; -13 is lack of memory.")
        raise SingularError("The matrix is singular: its factorization met a zero pivot.")

    def _set_up(self) -> None:
        try:
            with nullcontext() if self._configured else self._published():
                if not self._configured:
                    self._ksp.setFromOptions()
                self._ksp.setUp()
                self._ksp.getPC().setUp()  # the KSP would put a second factorization off
        except PETSc.Error as error:
            raise SolverError(
                f"PETSc could not set up its solver with petsc_options = {self._options}. "
                f"Correct them, or leave them out to use a direct solver.\n{error}"
            ) from error
        self._configured = True

    def _fall_back(self) -> None:
        logger.info("The package %r cannot factor this matrix: using SuperLU.", self._package)
        try:
            self._fallback = GatheredLU(self._layout.comm, self._matrix)
        except RuntimeError as error:
            raise SingularError("The matrix is singular: it has a zero pivot.") from error

    def _mumps_status(self) -> int:
        if not self._direct or self._package != "mumps":
            return 0
        return int(self._ksp.getPC().getFactorMatrix().getMumpsInfog(1))

    def negative_pivots(self) -> int:
        """The number of negative eigenvalues, after a real symmetric direct factorization.

        If PETSc's own Cholesky met a zero pivot, the matrix is not definite, and this is 1.
        """
        if self._fallback is not None:
            return 1
        factor = self._ksp.getPC().getFactorMatrix()
        return int(factor.getMumpsInfog(12) if self._package == "mumps" else factor.getInertia()[0])

    def solve(self, loads: Array, *, check: bool = True, accuracy: float = 0.0) -> Array:
        """Fields ``(rows, k)`` from loads ``(rows, k)``. They vanish off the mask.

        ``check=False`` is for loads that may have no solution, as in a test for singularity.
        """
        if loads.ndim == 1:
            return self.solve(loads[:, None], check=check)[:, 0]
        if np.iscomplexobj(loads) and not self._complex:
            return self.solve(loads.real, check=check) + 1j * self.solve(loads.imag, check=check)
        if self._unused and self._fallback is None and loads.shape[1]:
            with self._published():  # inner solvers read their options at the first solve
                fields = self._apply(loads)
            self._report_unused()
        else:
            fields = self._apply(loads)
        return self._checked(loads, fields) if check and self._unchecked is not None else fields

    def _report_unused(self) -> None:
        unused = sorted(set.intersection(*self._layout.gather(self._unused)))
        self._unused = set()
        if unused:
            warn(
                f"PETSc did not use the petsc_options {unused}. Check their spelling, and that "
                f"they belong to the solver in use: ksp_type {self._ksp.getType()!r} with pc_type "
                f"{self._ksp.getPC().getType()!r}.",
                UserWarning,
            )

    def _checked(self, loads: Array, fields: Array) -> Array:
        """``fields``, refined until their backward error is small."""
        assert self._unchecked is not None
        measure = self._backward_error or BackwardError(self._layout, self._unchecked, self._free)
        self._backward_error, errors = measure, [np.inf]
        # A factorization treats all columns alike, so that a few tell as much as all.
        some = np.s_[:, :: 1 if self._options else max(1, loads.shape[1] // 3)]
        while (error := measure(loads[some], fields[some])) is not None and error > self._tolerance:
            if len(errors) > REFINEMENTS or not error < errors[-1]:
                return self._rescued(loads, min(error, *errors))
            errors.append(error)
            fields = fields + self._apply(measure.residuals(loads, fields))
        pivots = self._package == "mumps" or self._fallback is not None
        if error is not None and len(errors) == 1 and pivots and not self._options:
            self._unchecked = self._backward_error = None
        return fields

    def _rescued(self, loads: Array, error: float) -> Array:
        """The solution by other means, or the error that names why there is none."""
        found = f"leaves a relative residual of {error:.0e}"
        if self._settings.get("pc_type") in ("cholesky", "icc") and not self._symmetric:
            raise self._failure(f"{found}: Cholesky needs a symmetric matrix, and this one is not")
        if self._direct and self._package != "mumps" and self._fallback is None:
            self._fall_back()
            return self.solve(loads)
        if self._direct:
            options = f", or petsc_options = {self._options} spoil it" if self._options else ""
            raise SingularError(f"The matrix is singular{options}: its factorization {found}.")
        if self._ksp.getType() in ("preonly", "none"):
            found += ": it applies a preconditioner once, with no Krylov method around it"
        raise self._failure(found)

    def _failure(self, what: str) -> SolverError:
        return SolverError(
            f"With petsc_options = {self._options}, the PETSc solver {what}. Choose another "
            "solver, or leave them out to use a direct one."
        )

    def _apply(self, loads: Array) -> Array:
        """One solve, with no check of its result."""
        owned = self._layout.collect(loads)
        if self._width == 2:
            owned = np.stack([owned.real, -owned.imag], axis=1)
            owned = owned.reshape(self._sizes[0], loads.shape[1])
        # PETSc works in these two arrays, whose columns lie one after another.
        given = np.array(owned, PETSc.ScalarType, order="F")
        fields = np.zeros_like(given)
        pinned = self._pinned if self._width == 1 else 2 * self._pinned + np.arange(2)[:, None]
        given[pinned] = 0
        for start in range(0, given.shape[1], COLUMNS_AT_ONCE):
            columns = np.s_[:, start : start + COLUMNS_AT_ONCE]
            self._solve_block(given[columns], fields[columns])
        fields[pinned] = 0
        if self._width == 2:
            fields = fields[0::2] + 1j * fields[1::2]
        elif COMPLEX_BUILD and not self._complex:
            fields = fields.real.copy(order="F")
        return self._layout.spread(fields)

    def _solve_block(self, given: Array, result: Array) -> None:
        if self._fallback is not None:
            result[...] = self._fallback.solve(given)
        elif given.shape[1] == 1 or self._ksp.getType() != "preonly":
            fields, loads = self._vectors
            for column in range(given.shape[1]):
                loads.array_w[:] = given[:, column]
                fields.zeroEntries()  # the last solution is no first guess for another load
                self._run(self._ksp.solve, loads, fields)
                result[:, column] = fields.array_r
        else:
            sizes = (self._sizes, (PETSc.DECIDE, given.shape[1]))
            loads, fields = (
                PETSc.Mat().createDense(sizes, array=each.ravel("F"), comm=self._layout.comm)
                for each in (given, result)
            )
            try:
                self._run(self._ksp.matSolve, loads, fields)
            finally:
                loads.destroy()
                fields.destroy()

    def _run(self, solve: Any, loads: Any, fields: Any) -> None:
        try:
            solve(loads, fields)
        except PETSc.Error as error:
            raise self._failure(f"failed with PETSc's error code {error.ierr}") from error
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise self._failure(f"did not converge ({names.get(reason, reason)})")

    def destroy(self) -> None:
        """Free the factors now: under MPI petsc4py puts that off when it collects garbage."""
        if self._ksp is not None:
            for each in (self._ksp, self._matrix, *self._vectors):
                each.destroy()
            self._ksp = self._fallback = self._unchecked = self._backward_error = None
