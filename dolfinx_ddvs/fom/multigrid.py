"""Preconditioned conjugate gradients for large definite systems, where they beat a factorization.

In 3D a factorization costs as much as tens to hundreds of iterative solves, and training makes
only a few solves with most matrices. Costs here are operation counts in seconds, fitted on one
core: a timing would make the choice differ from run to run and from rank to rank.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.helper import Helper
from dolfinx_ddvs.fom.solver import BACKWARD_ERROR, PetscSolver, SolverError
from dolfinx_ddvs.system.parallel import Layout

logger = logging.getLogger(__name__)

SMALLEST = 10_000
"""Fewer unknowns than this are factored in about the time that multigrid takes to set up."""
FEW_SOLVES = 6
"""The iteration is worth trying if a factorization costs more than this many of its solves."""
MOST_ITERATIONS = 500
WIDEST_BY_CHOICE = 2500
"""A wider mesh has factors of gigabytes, so it is factored only if the iteration fails."""
PROBED = 1e-4
"""The accuracy of the solve that tries a preconditioner."""
FACTOR_ROW, FACTOR_CUBE, SUBSTITUTION_ROW = 2.5e-6, 3e-9, 3e-7
"""MUMPS: a factorization for each row and for the width cubed, and a solve for each row."""

Result = TypeVar("Result")


@dataclass(frozen=True)
class Preconditioner:
    """An iteration costs ``seconds`` for each matrix entry. It suits a matrix if it gains a digit
    in about ``per_digit`` iterations."""

    name: str
    options: Mapping[str, Any]
    seconds: float
    per_digit: float


INCOMPLETE = Preconditioner(
    "incomplete Cholesky", {"pc_type": "bjacobi", "sub_pc_type": "icc"}, 2.5e-9, 7.0
)
"""It needs next to no set-up, and wins where the mass term dominates."""
_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_GAMG = {"pc_type": "gamg"} | {f"mg_levels_{key}": value for key, value in _SWEEP.items()}
LIGHT = Preconditioner(
    "light multigrid",
    {
        **_GAMG,
        **{f"mg_levels_up_{key}": value for key, value in _SWEEP.items()},
        "pc_gamg_threshold": 0.0,
        "pc_mg_distinct_smoothup": True,
        "mg_levels_pc_sor_local_forward": True,
        "mg_levels_up_pc_sor_local_backward": True,
    },
    5e-9,
    3.5,
)
"""Aggregates of all neighbours, and half a sweep each way. Its coarse matrices are small, so a new
matrix takes as little as a quarter of the next one's time."""
MULTIGRID = Preconditioner("algebraic multigrid", _GAMG | {"pc_gamg_threshold": 0.01}, 8e-9, 1.6)
"""Aggregates that follow the strong couplings cope with thin cells and with contrasts."""


@dataclass(frozen=True)
class Size:
    """The free ``rows`` and their ``entries``, and the ``width`` of a typical cut through the
    mesh in unknowns. ``pieces`` counts how often the largest connected piece fits in the whole."""

    rows: int
    entries: int
    width: float
    pieces: float

    @staticmethod
    def of(layout: Layout, matrix: sparse.csr_array, free: Array) -> Size:
        """The width is the mean size of the levels of a breadth-first search. Collective."""
        rows, width, pieces = int(free[: layout.owned].sum()), 0.0, 1.0
        ones = np.ones(len(matrix.indices), bool)
        graph = sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)[free][:, free]
        if graph.nnz:
            labels = csgraph.connected_components(graph, directed=False)[1]
            members = np.flatnonzero(labels == np.bincount(labels).argmax())
            end = csgraph.breadth_first_order(graph, members[0], return_predecessors=False)[-1]
            depth = csgraph.dijkstra(graph, indices=end, unweighted=True)[members].max()
            width, pieces = len(members) / (depth + 1), len(labels) / len(members)
        every = np.array(layout.gather((rows, graph.nnz, width, pieces)))
        width, pieces = every[every[:, 2].argmax(), 2:].tolist()
        rows, entries = every[:, :2].sum(axis=0).astype(int).tolist()
        # A cut through the whole mesh meets at least the root of the number of ranks.
        return Size(rows, entries, width * len(every) ** 0.5, pieces)

    @property
    def factorization(self) -> float:
        return FACTOR_ROW * self.rows + FACTOR_CUBE * self.pieces * self.width**3

    def iteration(self, preconditioner: Preconditioner) -> float:
        return preconditioner.seconds * self.entries


def size_to_iterate(
    layout: Layout, matrix: sparse.csr_array, free: Array, accuracy: float
) -> Size | None:
    """The matrix's size, if an iteration to ``accuracy`` is worth trying. Collective."""
    if layout.global_size < SMALLEST:
        return None
    size = Size.of(layout, matrix, free)
    solve = -np.log10(accuracy) * MULTIGRID.per_digit * size.iteration(MULTIGRID)
    return size if size.factorization > FEW_SOLVES * solve else None


class _Iteration(PetscSolver):
    """A `PetscSolver` that counts its iterations."""

    _iterations = 0

    def iterate(self, loads: Array, check: bool, accuracy: float, most: int) -> tuple[Array, int]:
        """`solve` to a relative ``accuracy`` in at ``most`` iterations each, and their sum."""
        self._ksp.setTolerances(rtol=accuracy, max_it=most)
        self._tolerance, self._iterations = max(BACKWARD_ERROR, 10 * accuracy), 0
        return self.solve(loads, check=check), self._iterations

    def _run(self, solve: Any, loads: Any, fields: Any) -> None:
        super()._run(solve, loads, fields)
        self._iterations += self._ksp.getIterationNumber()

    def _report_unused(self) -> None:
        """The options are not the user's, and a hierarchy of one level reads few of them."""
        self._unused = set()


def _on_one_rank(matrix: sparse.csr_array, free: Array, options: Mapping[str, Any]) -> _Iteration:
    layout = Layout(MPI.COMM_SELF, len(free), np.zeros(0, int))
    return _Iteration(layout, matrix, free, symmetric=True, options=options)


class _Shared:
    """An `_Iteration` with a copy in the ``helper``, which takes half of the loads."""

    def __init__(
        self, helper: Helper, matrix: sparse.csr_array, free: Array, options: Mapping[str, Any]
    ) -> None:
        self._helper, make = helper, partial(_on_one_rank, matrix, free, options)
        helper.make(id(self), make)
        self._own = make()

    def update(self, matrix: sparse.csr_array) -> None:
        self._helper.tell(id(self), job := methodcaller("update", matrix))
        job(self._own)

    def iterate(self, loads: Array, *aims: Any) -> tuple[Array, int]:
        if loads.ndim == 1 or not (half := loads.shape[1] // 2):
            return self._own.iterate(loads, *aims)
        self._helper.ask(id(self), job := methodcaller("iterate", loads[:, :half].copy(), *aims))
        ours, count = self._own.iterate(loads[:, half:], *aims)
        theirs, more = self._helper.answer() or job(self._own)
        return np.hstack([theirs, ours]), count + more

    def destroy(self) -> None:
        self._helper.tell(id(self), methodcaller("destroy"), last=True)
        self._own.destroy()


Inner = PetscSolver | _Shared


class IterativeSolver:
    """Solves as `PetscSolver` does, for symmetric matrices, to a relative ``accuracy`` in energy.

    Every solution is checked by its backward error. Where a preconditioner fails or is slow, the
    next takes over, and after the last a factorization. That is also made as soon as the solves
    with one matrix would cost more than it does. All methods are collective.
    """

    iterative = True

    def __init__(
        self,
        layout: Layout,
        matrix: sparse.csr_array,
        free: Array,
        size: Size,
        accuracy: float,
        helper: Helper | None = None,
    ) -> None:
        self._layout, self._free, self._size, self._accuracy = layout, free, size, accuracy
        self._untried, self._helper = [INCOMPLETE, LIGHT, MULTIGRID], helper
        self._solver: Inner | None = None
        self.preconditioner: Preconditioner | None = None
        """The one in use, or None while the matrix is factored."""
        self._built_for = matrix
        self._columns, self._digits, self._digit_seconds = 0, 0.0, 0.0
        self.update(matrix)
        if self.preconditioner is not None:
            # A rough load with a mean finds the right method, and a singular matrix, at once.
            rough = (1.5 + np.sin(layout.indices**2.0)) * matrix.diagonal()
            self.solve(rough, accuracy=PROBED)
            self._columns = 0

    @property
    def iterating(self) -> bool:
        """Whether no factorization has taken over, for the present matrix."""
        return self.preconditioner is not None

    def update(self, matrix: sparse.csr_array) -> None:
        """Take another matrix, which is expected to get as many solves as the last."""
        diagonal = self._layout.collect(matrix.diagonal())[self._free[: self._layout.owned]]
        if self._layout.max(np.iscomplexobj(diagonal) or not np.all(diagonal > 0)):
            self._untried = []
        self.matrix, self._current = matrix, False
        self._expected, self._columns = self._columns, 0
        self._attempt(lambda solver: None)

    def solve(self, loads: Array, *, check: bool = True, accuracy: float = 0.0) -> Array:
        """Fields ``(rows, k)`` from loads ``(rows, k)``. They vanish off the mask.

        ``accuracy`` may be looser than the solver's own.
        """
        count = 1 if loads.ndim == 1 else loads.shape[1]
        aim = max(accuracy, self._accuracy)
        self._columns, self._digits = self._columns + count, -np.log10(aim)

        def job(solver: Inner) -> Array:
            if not isinstance(solver, _Iteration | _Shared):
                return solver.solve(loads, check=check)
            assert self.preconditioner is not None
            most = self._most(self.preconditioner, min(aim, PROBED))
            fields, iterations = solver.iterate(loads, check, aim, most)
            if iterations:
                seconds = iterations * self._size.iteration(self.preconditioner)
                self._digit_seconds = seconds / count / self._digits
            return fields

        return self._attempt(job)

    def _attempt(self, job: Callable[[Inner], Result]) -> Result:
        while self._untried and not self._worth_factoring():
            with suppress(SolverError):
                return job(self._prepared(self._untried[0]))
            # Multigrid keeps the coarse spaces of its first matrix, which may be all that is wrong.
            if self._untried[0] is not MULTIGRID or self._built_for is self.matrix:
                logger.debug("CG with %s does not suit this matrix.", self._untried.pop(0).name)
            self.destroy()
            self._digit_seconds = 0.0
        return job(self._prepared(None))

    def _worth_factoring(self) -> bool:
        if self._current and self._solver is not None and self.preconditioner is None:
            return True
        saving = self._digits * self._digit_seconds - SUBSTITUTION_ROW * self._size.rows
        total = max(self._columns, self._expected) * saving
        return self._size.width <= WIDEST_BY_CHOICE and total > self._size.factorization

    def _prepared(self, preconditioner: Preconditioner | None) -> Inner:
        if self._solver is None or preconditioner is not self.preconditioner:
            self.destroy()
            self.preconditioner, self._built_for = preconditioner, self.matrix
            self._solver = self._made(preconditioner)
        elif not self._current:
            self._solver.update(self.matrix)
        self._current = True
        return self._solver

    def _made(self, preconditioner: Preconditioner | None) -> Inner:
        if preconditioner is None:
            return PetscSolver(self._layout, self.matrix, self._free, symmetric=True)
        options = self._options(preconditioner)
        if self._helper is not None:
            return _Shared(self._helper, self.matrix, self._free, options)
        return _Iteration(self._layout, self.matrix, self._free, symmetric=True, options=options)

    def _most(self, preconditioner: Preconditioner, accuracy: float) -> int:
        """Each preconditioner gets the iterations within which it beats the next method."""
        most = -np.log10(accuracy) * preconditioner.per_digit
        if preconditioner is MULTIGRID:
            affordable = self._size.factorization / self._size.iteration(MULTIGRID)
            most = np.clip(affordable / 2, 2 * most, MOST_ITERATIONS)
        return int(most) + 1

    def _options(self, preconditioner: Preconditioner) -> dict[str, Any]:
        return {
            "ksp_type": "cg",
            "ksp_norm_type": "natural",
            "ksp_rtol": self._accuracy,
            "ksp_atol": 0.0,
            **preconditioner.options,
        }

    def destroy(self) -> None:
        """Free the preconditioner or the factors now."""
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None
