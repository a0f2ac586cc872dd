"""The compact form: one small dense system for the whole domain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg import compiled
from dolfinx_ddvs.linalg.eigen import Eigensystem, diagonalise_standard
from dolfinx_ddvs.linalg.gram_schmidt import DEPENDENT
from dolfinx_ddvs.linalg.krylov import Schedule, dense_krylov
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.system.excitation import Excitation, RightHandSide, finite

BATCH_ENTRIES = 2**17
"""Matrix entries in a batch: 1 MB, so that its few work arrays stay in the cache."""
SCHEDULED_BATCHES = 4
"""A batch on a schedule is this many times larger: each of its steps costs a dozen NumPy calls."""
LARGEST_BATCH = 512
"""Beyond this many samples NumPy's overhead for each call is already negligible."""
COMPILED_FROM = 8
"""Samples in a batch. Single solves gain too little to wait for Numba to load."""


@dataclass(frozen=True, eq=False)
class DenseTerms:
    """``sum_q coefficients_q(p) matrices[q]``, with ``matrices`` ``(terms, modes, size)``."""

    coefficients: Coefficients
    matrices: Array

    def combine(self, weights: Array) -> Array:
        """The sums ``(samples, modes, size)`` for ``weights`` ``(samples, terms)``."""
        terms, modes, size = self.matrices.shape
        return (weights @ self.matrices.reshape(terms, modes * size)).reshape(
            len(weights), modes, size
        )

    def leading(self, modes: int, size: int) -> DenseTerms:
        return replace(self, matrices=np.ascontiguousarray(self.matrices[:, :modes, :size]))


@dataclass(frozen=True, eq=False)
class CompactSystem:
    """The Galerkin system on global modes; one eigendecomposition serves all frequencies.

    ``loads`` is ``(modes, terms)``. With ``unit_mass`` the modes are orthonormal in a constant
    mass matrix, and the rates lie close enough together for the plain symmetric eigensolver.
    With a ``schedule`` the system is first projected on a few frequency solves, which is cheaper
    when it has many modes.
    """

    excitation: Excitation
    stiffness: DenseTerms
    mass: DenseTerms
    loads: Array
    spectrum: Stability
    unit_mass: bool
    schedule: Schedule | None = None

    @property
    def modes(self) -> int:
        return len(self.loads)

    @property
    def size(self) -> int:
        return self.excitation.fixed + self.modes

    @property
    def constant_operator(self) -> bool:
        return self.stiffness.coefficients.constant and self.mass.coefficients.constant

    @property
    def batch(self) -> int:
        width = self.size * max(self.size, 16 * len(self.excitation.signals))
        entries = BATCH_ENTRIES * (1 if self.schedule is None else SCHEDULED_BATCHES)
        return int(np.clip(entries // max(width, 1), 16, LARGEST_BATCH))

    def leading(self, modes: int) -> CompactSystem:
        """The model on the first ``modes`` modes."""
        size = self.excitation.fixed + modes
        return replace(
            self,
            stiffness=self.stiffness.leading(modes, size),
            mass=self.mass.leading(modes, size),
            loads=self.loads[:modes],
        )

    def with_schedule(self, schedule: Schedule | None) -> CompactSystem:
        return replace(self, schedule=schedule)

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> ModalSolution:
        return self.respond(points, self.excitation.signals.drive(points, inputs))

    def respond(self, points: Array, drive: Any) -> ModalSolution:
        """Solve at ``points`` ``(samples, parameters)`` under a given drive."""
        return self.descriptor(points).respond(drive)

    def descriptor(self, points: Array, observed: Array | None = None) -> Descriptor:
        """The system at ``points`` ``(samples, parameters)``.

        With the functionals ``observed`` ``(k, size)``, a Krylov space also holds their adjoint
        solutions, which makes their derivatives as accurate as their values.
        """
        if len(points) >= COMPILED_FROM and observed is None and (found := self._compiled(points)):
            return found
        stiffness, mass, system = self._operator(points)
        data = self.right_hand_side(points, stiffness, mass)
        fixed = self.excitation.fixed
        stiffness, mass = stiffness[:, :, fixed:], mass[:, :, fixed:]
        if system is not None or self.schedule is None:
            return Descriptor(stiffness, mass, data, system)
        columns = data.columns
        loads = columns[:, :, self.excitation.acting]
        rows = dense_krylov(stiffness, None if self.unit_mass else mass, loads, self.schedule)
        if observed is not None:
            adjoint = None if self.unit_mass else mass.swapaxes(1, 2)
            duals = np.broadcast_to(observed.T[fixed:], (len(rows), self.modes, len(observed)))
            more = dense_krylov(stiffness.swapaxes(1, 2), adjoint, duals, self.schedule)
            rows = np.linalg.qr(np.hstack([rows, more]).swapaxes(1, 2))[0].swapaxes(1, 2)
        basis = rows.swapaxes(1, 2)
        stiffness = rows @ stiffness @ basis
        mass = np.eye(rows.shape[1])[None] if self.unit_mass else rows @ mass @ basis
        system = self._eigensystem(stiffness, mass)
        return Descriptor(stiffness, mass, data.with_columns(rows @ columns), system, basis)

    def _compiled(self, points: Array) -> Descriptor | None:
        """`descriptor` by a compiled loop, if that suits a batch with many operators."""
        if self.schedule is None or not self.unit_mass or self._constant_mass is None:
            return None
        weights, fixed = finite(self.stiffness.coefficients(points)), self.excitation.fixed
        if (weights == weights[0]).all() or (kernels := compiled.kernels()) is None:
            return None
        lifts = self.stiffness.leading(self.modes, fixed).combine(weights)
        data = self.right_hand_side(points, lifts, self._constant_mass)
        columns, shifts = data.columns, self.schedule.shifts
        loads = columns[:, :, self.excitation.acting].swapaxes(1, 2)
        count = min(self.schedule.steps * len(shifts) * loads.shape[1], self.modes)
        rows, stiffness = (np.empty((len(points), count, n)) for n in (self.modes, count))
        given = map(compiled.plain, (self._triangles, weights, loads, shifts))
        if not count or not kernels.project_on_krylov(*given, DEPENDENT, rows, stiffness):
            return None
        data, system = data.with_columns(rows @ columns), diagonalise_standard(stiffness)
        return Descriptor(stiffness, np.eye(count)[None], data, system, rows.swapaxes(1, 2))

    @cached_property
    def _triangles(self) -> Array:
        """The upper triangle of each stiffness term on the modes, row by row."""
        rows, columns = np.triu_indices(self.modes)
        return compiled.plain(self.stiffness.matrices[:, rows, self.excitation.fixed + columns])

    def right_hand_side(self, points: Array, stiffness: Array, mass: Array) -> RightHandSide:
        loads, fixed = self.loads @ self.excitation.load_weights(points), self.excitation.fixed
        if not fixed:
            return RightHandSide(loads)
        weights = self.excitation.fixed_weights(points)
        return self.excitation.lifted(loads, stiffness[:, :, :fixed], mass[:, :, :fixed], weights)

    @cached_property
    def _latest(self) -> dict[bytes, tuple[Array, Array, Eigensystem | None]]:
        """The last single operator: while only loads change, it is not diagonalised again."""
        return {}

    @cached_property
    def _constant_mass(self) -> Array | None:
        coefficients = self.mass.coefficients
        if not coefficients.constant:
            return None
        return self.mass.combine(coefficients(np.zeros((1, len(coefficients.names)))))

    def _operator(self, points: Array) -> tuple[Array, Array, Eigensystem | None]:
        """Stiffness, mass and eigensystem, with one row if all samples share them."""
        weights = self.stiffness.coefficients(points)
        if self._constant_mass is None:
            weights = np.hstack([weights, self.mass.coefficients(points)])
        if len(weights) > 1 and (weights != weights[0]).any():
            return self._diagonalised(weights)
        key = weights[0].tobytes()
        operator = self._latest.get(key)
        if operator is None:
            operator = self._diagonalised(weights[:1])
            self._latest.clear()
            self._latest[key] = operator
        elif operator[2] is not None:
            self.spectrum.check(operator[2].rates)
        return operator

    def _diagonalised(self, weights: Array) -> tuple[Array, Array, Eigensystem | None]:
        split, fixed = len(self.stiffness.coefficients), self.excitation.fixed
        stiffness = self.stiffness.combine(finite(weights)[:, :split])
        mass = self._constant_mass
        if mass is None:
            mass = self.mass.combine(weights[:, split:])
        if self.excitation.signals.t_end is None or self.schedule is not None:
            return stiffness, mass, None
        return stiffness, mass, self._eigensystem(stiffness[:, :, fixed:], mass[:, :, fixed:])

    def _eigensystem(self, stiffness: Array, mass: Array) -> Eigensystem:
        if self.unit_mass:
            return diagonalise_standard(stiffness)
        return self.spectrum.diagonalise(stiffness, mass)
