"""Sparse terms, as local modes and connected systems give them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct
from dolfinx_ddvs.linalg.krylov import RationalKrylov, Schedule
from dolfinx_ddvs.linalg.sparse_lu import SparseLU
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.linalg.tiles import Tiles
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.terms import TermTables
from dolfinx_ddvs.symbolic.expressions import Coefficients, WithoutCaches
from dolfinx_ddvs.system.excitation import Excitation, RightHandSide, finite

BATCH_COORDINATES = 8192
"""Coordinates in a batch of samples. Each has a few dozen modal shapes, so this is about 2 MB."""


@dataclass(frozen=True, eq=False)
class BlockTerms(WithoutCaches):
    """`Terms` that are factored at the few shifts of a schedule for each sample.

    Those solves span a space so small that it is diagonalised. ``matrices`` holds the stiffness
    and then the mass terms, and ``loads`` is ``(size, terms)``. Their first ``fixed`` rows do not
    count. Every space starts with the coordinates ``conserved`` ``(size, k)``, for their balance.
    """

    stiffness: Coefficients
    mass: Coefficients
    matrices: SparseTerms | Tiles
    loads: sparse.csr_array
    fixed: int
    conserved: Array | None = None

    @property
    def size(self) -> int:
        return self.matrices.size

    @property
    def expanded(self) -> SparseTerms:
        return self.matrices.expanded

    @property
    def vectorised(self) -> bool:
        return False

    def batch(self, signals: int, schedule: Schedule | None) -> int:
        return max(1, BATCH_COORDINATES // max(self.size, 128))

    @cached_property
    def solver(self) -> SparseLU:
        return SparseLU(self.expanded.matrix(np.ones(len(self.expanded.indices))), self.fixed)

    def solve_cost(self) -> tuple[float, float, float]:
        entries, filled = len(self.expanded.indices), self.solver.entries
        factor = 1e-4 + 1e-8 * entries + 2e-8 * filled + 2e-10 * filled**2 / max(self.size, 1)
        return 3e-4, factor, 4e-5 + 3e-9 * entries + 1e-9 * filled

    def select(self, keep: Array) -> BlockTerms:
        return replace(
            self,
            matrices=self.expanded.select(keep),
            loads=self.loads[np.flatnonzero(keep)],
            conserved=None if self.conserved is None else self.conserved[keep],
        )

    def inertia(self, point: Array) -> sparse.csr_array:
        return self.expanded.combine(self.mass(point)[0], len(self.stiffness))[self.fixed :]

    def descriptors(
        self,
        excitation: Excitation,
        spectrum: Stability,
        schedule: Schedule | None,
        points: Array,
        observed: Array | None,
    ) -> Iterator[Descriptor]:
        fixed, steady = self.fixed, excitation.signals.t_end is None
        weights = finite(self.stiffness(points)), finite(self.mass(points))
        given = excitation.load_weights(points), excitation.fixed_weights(points)
        for a, m, loads, known in zip(*weights, *given, strict=True):
            stiffness, mass = self.expanded.combine(a), self.expanded.combine(m, len(a))
            data = RightHandSide((self.loads @ loads)[None])
            if fixed:
                lifts = np.eye(self.size, fixed)
                moved = (stiffness @ lifts)[None], (mass @ lifts)[None]
                data = excitation.lifted(data.loads, *moved, known[None])
            if steady and observed is None:  # the solutions for the loads are their own basis
                unit = np.eye(data.loads.shape[2])[None]
                solved = self.solver.factor(stiffness.data)(data.loads[0])[None, fixed:]
                data = replace(data, loads=unit, carried=None)
                yield Descriptor(unit, 0 * unit, data, None, solved)
                continue
            columns = data.columns[0]
            acting = columns[:, columns[fixed:].any(axis=0)]
            basis = self._span(stiffness, mass, acting, observed, schedule, spectrum.symmetric)
            small = (basis.T @ (stiffness @ basis))[None], (basis.T @ (mass @ basis))[None]
            system = None if steady else spectrum.diagonalise(*small)
            projected = data.with_columns((basis.T @ columns)[None])
            yield Descriptor(*small, projected, system, basis[None, fixed:])

    def _span(
        self,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array,
        loads: Array,
        observed: Array | None,
        schedule: Schedule | None,
        symmetric: bool,
    ) -> Array:
        """Orthonormal coordinates ``(size, m)`` that span the solves, or else all the modes."""
        if schedule is None:
            return np.eye(self.size, self.size - self.fixed, -self.fixed)
        solvers = [self.solver.factor(stiffness.data + s * mass.data) for s in schedule.shifts]
        if observed is not None and symmetric:
            loads = np.hstack([loads, observed.T])
        space = self._krylov(solvers, mass, loads, schedule.steps)
        if observed is not None and not symmetric:
            adjoints = [partial(solve, transposed=True) for solve in solvers]
            space.extend(self._krylov(adjoints, mass.T.tocsr(), observed.T, schedule.steps).vectors)
        return np.ascontiguousarray(space.vectors)

    def _krylov(
        self,
        solvers: Sequence[Callable[[Array], Array]],
        mass: sparse.csr_array,
        loads: Array,
        steps: int,
    ) -> RationalKrylov:
        space = RationalKrylov(solvers, mass, loads, InnerProduct())
        if self.conserved is not None:
            space.extend(self.conserved)
        for _ in range(max(steps, 1)):
            for shift in range(len(solvers)):
                space.step(shift)
        return space

    def projected(self, basis: Array | None) -> tuple[Array, Array, Array]:
        fixed, split = self.fixed, len(self.stiffness)
        basis = np.eye(self.size - fixed) if basis is None else basis
        trial = np.zeros((self.size, fixed + basis.shape[1]))
        trial[:fixed, :fixed], trial[fixed:, fixed:] = np.eye(fixed), basis
        stacked, rows, ends = self._stacked
        applied, test = stacked @ trial, trial[rows, fixed:].T
        terms = np.array([test[:, i:j] @ applied[i:j] for i, j in pairwise(ends)])
        return terms[:split], terms[split:], (self.loads.T @ trial[:, fixed:]).T

    @cached_property
    def _stacked(self) -> tuple[sparse.csr_array, Array, list[int]]:
        """The rows that are not zero of one term after another, their indices, and the ends."""
        blocks, indices = [], []
        for term in range(self.expanded.count):
            rows, columns, values = self.expanded.entries(term)
            used, places = np.unique(rows, return_inverse=True)
            blocks.append(sparse.csr_array((values, (places, columns)), (len(used), self.size)))
            indices.append(used)
        ends = np.cumsum([0, *map(len, indices)]).tolist()
        return sparse.vstack(blocks, "csr"), np.concatenate(indices), ends

    def entries(self) -> TermTables:
        """In the reverse Cuthill-McKee order."""
        fixed = self.fixed
        places = self.expanded.matrix(np.arange(1, len(self.expanded.indices) + 1))
        modes = fixed + reverse_cuthill_mckee(places[fixed:, fixed:])
        order = np.concatenate([np.arange(fixed), modes])
        pattern = sparse.csr_array(places[modes][:, order])
        pattern.sort_indices()
        block = pattern[:, fixed:].tocoo()
        values = sparse.csr_array(self.expanded.values)[pattern.data - 1].T.tocsr()
        reach = int(abs(block.row - block.col).max(initial=0))
        return TermTables(order, pattern, values, self.loads[modes], reach)
