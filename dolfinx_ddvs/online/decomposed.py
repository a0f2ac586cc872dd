"""The decomposed form: modes for each interior, face, edge and cross point."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.condensation import Condensation
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct
from dolfinx_ddvs.linalg.krylov import RationalKrylov, Schedule
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.system.excitation import Excitation, RightHandSide, finite

BATCH_COORDINATES = 8192
"""Coordinates in a batch of samples. Each has a few dozen modal shapes, so this is about 2 MB."""


@dataclass(frozen=True, eq=False)
class DecomposedSystem:
    """A sparse Galerkin system, solved at a few real frequencies for each sample.

    The solves of the ``schedule`` span a space so small that it is diagonalised, as a
    compact model is. ``terms`` holds the stiffness terms and then the mass terms, ``loads`` is
    ``(size, terms)``, and ``owners`` gives each coordinate's subdomain, `FIXED` or `INTERFACE`.
    Every space starts with the coordinates ``conserved`` ``(size, k)``, which keeps their balance.
    """

    excitation: Excitation
    stiffness: Coefficients
    mass: Coefficients
    terms: SparseTerms
    loads: sparse.csr_array
    owners: Array
    spectrum: Stability
    schedule: Schedule
    conserved: Array | None = None

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def batch(self) -> int:
        return max(1, BATCH_COORDINATES // max(self.size, 128))

    @cached_property
    def condensation(self) -> Condensation:
        return Condensation(self.terms, self.owners)

    def select(self, keep: Array) -> DecomposedSystem:
        """The model on the coordinates in the mask ``keep``."""
        return replace(
            self,
            terms=self.terms.select(keep),
            loads=self.loads[np.flatnonzero(keep)],
            owners=self.owners[keep],
            conserved=None if self.conserved is None else self.conserved[keep],
        )

    def with_schedule(self, schedule: Schedule) -> DecomposedSystem:
        rom = replace(self, schedule=schedule)
        rom.__dict__["condensation"] = self.condensation
        return rom

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> ModalSolution:
        return self.respond(points, self.excitation.signals.drive(points, inputs))

    def respond(self, points: Array, drive: Any) -> ModalSolution:
        """Solve at ``points`` ``(samples, parameters)`` under a given drive."""
        return ModalSolution.stack([each.respond(drive) for each in self._descriptors(points)])

    def descriptor(self, points: Array, observed: Array | None = None) -> Descriptor:
        """The system at the one row of ``points``; ``observed`` is as for a compact system."""
        return next(self._descriptors(points, observed))

    def _descriptors(self, points: Array, observed: Array | None = None) -> Iterator[Descriptor]:
        stiffness, mass = finite(self.stiffness(points)), finite(self.mass(points))
        loads, fixed = self.excitation.load_weights(points), self.excitation.fixed_weights(points)
        for a, m, load, known in zip(stiffness, mass, loads, fixed, strict=True):
            yield self._sample(a, m, load, known, observed)

    def _sample(
        self, a: Array, m: Array, loads: Array, known: Array, observed: Array | None
    ) -> Descriptor:
        stiffness, mass = self.terms.combine(a), self.terms.combine(m, len(a))
        fixed = self.excitation.fixed
        data = RightHandSide((self.loads @ loads)[None])
        if fixed:
            lifts = np.eye(self.size, fixed)
            data = self.excitation.lifted(
                data.loads, (stiffness @ lifts)[None], (mass @ lifts)[None], known[None]
            )
        entries = stiffness.data + self.schedule.shifts[:, None] * mass.data
        solvers = self.condensation.factor(entries, self.spectrum.symmetric)
        steady = self.excitation.signals.t_end is None
        if steady and observed is None:  # the solutions for the loads are their own basis
            unit = np.eye(data.loads.shape[2])[None]
            solved = solvers[0](data.loads[0])[None, fixed:]
            return Descriptor(unit, 0 * unit, replace(data, loads=unit, carried=None), None, solved)
        columns = data.columns[0]
        acting = columns[:, columns[fixed:].any(axis=0)]
        if observed is not None and self.spectrum.symmetric:
            acting = np.hstack([acting, observed.T])
        space = self._krylov(solvers, mass, acting)
        if observed is not None and not self.spectrum.symmetric:
            adjoints = [partial(solve, transposed=True) for solve in solvers]
            space.extend(self._krylov(adjoints, mass.T.tocsr(), observed.T).vectors)
        basis = np.ascontiguousarray(space.vectors)
        small = (basis.T @ (stiffness @ basis))[None], (basis.T @ (mass @ basis))[None]
        system = None if steady else self.spectrum.diagonalise(*small)
        projected = data.with_columns((basis.T @ columns)[None])
        return Descriptor(*small, projected, system, basis[None, fixed:])

    def _krylov(
        self, solvers: Sequence[Callable[[Array], Array]], mass: sparse.csr_array, loads: Array
    ) -> RationalKrylov:
        space = RationalKrylov(solvers, mass, loads, InnerProduct())
        if self.conserved is not None:
            space.extend(self.conserved)
        for _ in range(max(self.schedule.steps, 1)):
            for frequency in range(len(solvers)):
                space.step(frequency)
        return space
