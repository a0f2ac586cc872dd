"""Dense terms, as modes on the whole domain give them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.eigen import Eigensystem, diagonalise_standard
from dolfinx_ddvs.linalg.krylov import Schedule, dense_krylov
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.terms import TermTables
from dolfinx_ddvs.symbolic.expressions import Coefficients, WithoutCaches
from dolfinx_ddvs.system.excitation import Excitation, RightHandSide, finite

BATCH_ENTRIES = 2**17
"""Matrix entries in a batch: 1 MB, so that its few work arrays stay in the cache."""
SCHEDULED_BATCHES = 4
"""A batch on a schedule is this many times larger: each of its steps costs a dozen NumPy calls."""
LARGEST_BATCH = 512
"""Beyond this many samples NumPy's overhead for each call is already negligible."""

MANY = 48
"""With more terms and samples, it pays to add up only one triangle of symmetric matrices."""

Operator = tuple[Array, Array, Eigensystem | None]


@dataclass(frozen=True, eq=False)
class DenseTerms(WithoutCaches):
    """`Terms` that NumPy combines and diagonalises for a whole batch at once.

    ``matrices`` ``(terms, modes, size)`` holds the stiffness and then the mass terms, and ``loads``
    is ``(modes, terms)``. With ``unit_mass`` the modes are orthonormal in a constant mass matrix,
    and the rates lie close enough together for the plain symmetric eigensolver.
    """

    stiffness: Coefficients
    mass: Coefficients
    matrices: Array
    loads: Array
    unit_mass: bool = False

    @property
    def size(self) -> int:
        return int(self.matrices.shape[2])

    @property
    def modes(self) -> int:
        return len(self.loads)

    @property
    def vectorised(self) -> bool:
        return True

    def batch(self, signals: int, schedule: Schedule | None) -> int:
        entries = BATCH_ENTRIES * (1 if schedule is None else SCHEDULED_BATCHES)
        width = self.size * max(self.size, 16 * signals)
        # With fewer samples than terms, reading the terms takes longer than adding them up.
        return int(np.clip(max(entries // max(width, 1), len(self.matrices)), 16, LARGEST_BATCH))

    def solve_cost(self) -> tuple[float, float, float]:
        factor = (2e-9 * self.modes**2 + 2.5e-11 * self.modes**3) * (2 - self.unit_mass)
        return 1e-4, factor, 8e-6 + 8e-10 * self.modes**2

    def select(self, keep: Array) -> DenseTerms:
        modes = keep[self.size - self.modes :]
        matrices = self.matrices.compress(modes, axis=1).compress(keep, axis=2)
        return replace(self, matrices=matrices, loads=self.loads[modes])

    def combine(self, weights: Array, first: int = 0) -> Array:
        """The sums ``(samples, modes, size)`` of the terms from ``first`` on, with ``weights``."""
        if min(weights.shape) > MANY and self._triangles is not None:
            halves, places = self._triangles
            return (weights @ halves[first : first + weights.shape[1]]).take(places, axis=1)
        terms = self.matrices[first : first + weights.shape[1]]
        flat = weights @ terms.reshape(len(terms), self.modes * self.size)
        return flat.reshape(len(weights), self.modes, self.size)

    @cached_property
    def _triangles(self) -> tuple[Array, Array] | None:
        """Of symmetric terms, the entries ``(terms, k)`` that differ, and each entry's place."""
        own, fixed = self.matrices[:, :, self.size - self.modes :], self.size - self.modes
        if any(abs(each - each.T).max() > 1e-13 * abs(each).max() for each in own):
            return None
        places = np.arange(self.modes * self.size).reshape(self.modes, self.size)
        places[:, fixed:] = np.minimum(places[:, fixed:], places[:, fixed:].T)
        kept, places = np.unique(places, return_inverse=True)
        return self.matrices.reshape(len(own), -1).take(kept, axis=1), places

    def inertia(self, point: Array) -> Array:
        return self.combine(self.mass(point), len(self.stiffness))[0]

    def descriptors(
        self,
        excitation: Excitation,
        spectrum: Stability,
        schedule: Schedule | None,
        points: Array,
        observed: Array | None,
    ) -> Iterator[Descriptor]:
        fixed, whole = excitation.fixed, schedule is None and excitation.signals.t_end is not None
        stiffness, mass, system = self._operator(points, spectrum if whole else None)
        data = RightHandSide(self.loads @ excitation.load_weights(points))
        if fixed:
            lifts = stiffness[:, :, :fixed], mass[:, :, :fixed]
            data = excitation.lifted(data.loads, *lifts, excitation.fixed_weights(points))
        stiffness, mass = stiffness[:, :, fixed:], mass[:, :, fixed:]
        if schedule is None:
            yield Descriptor(stiffness, mass, data, system)
            return
        columns = data.columns
        loads = columns[:, :, excitation.acting]
        rows = dense_krylov(stiffness, None if self.unit_mass else mass, loads, schedule)
        if observed is not None:
            adjoint = None if self.unit_mass else mass.swapaxes(1, 2)
            duals = np.broadcast_to(observed.T[fixed:], (len(rows), self.modes, len(observed)))
            more = dense_krylov(stiffness.swapaxes(1, 2), adjoint, duals, schedule)
            rows = np.linalg.qr(np.hstack([rows, more]).swapaxes(1, 2))[0].swapaxes(1, 2)
        basis = rows.swapaxes(1, 2)
        stiffness = rows @ stiffness @ basis
        mass = np.eye(rows.shape[1])[None] if self.unit_mass else rows @ mass @ basis
        system = self._eigensystem(stiffness, mass, spectrum)
        yield Descriptor(stiffness, mass, data.with_columns(rows @ columns), system, basis)

    @cached_property
    def _latest(self) -> dict[Any, Operator]:
        """The last single operator: while only loads change, it is not diagonalised again."""
        return {}

    @cached_property
    def _constant_mass(self) -> Array | None:
        if not self.mass.constant:
            return None
        return self.combine(self.mass(np.zeros((1, len(self.mass.names)))), len(self.stiffness))

    def _operator(self, points: Array, spectrum: Stability | None) -> Operator:
        """Stiffness, mass and, given the ``spectrum``, eigensystem. They have one row if all
        samples share them."""
        weights = self.stiffness(points)
        if self._constant_mass is None:
            weights = np.hstack([weights, self.mass(points)])
        if len(weights) > 1 and (weights != weights[0]).any():
            return self._combined(weights, spectrum)
        key = weights[0].tobytes(), spectrum
        operator = self._latest.get(key)
        if operator is None:
            operator = self._combined(weights[:1], spectrum)
            self._latest.clear()
            self._latest[key] = operator
        return operator

    def _combined(self, weights: Array, spectrum: Stability | None) -> Operator:
        split, own = len(self.stiffness), np.s_[:, :, self.size - self.modes :]
        stiffness, mass = self.combine(finite(weights)[:, :split]), self._constant_mass
        if mass is None:
            mass = self.combine(weights[:, split:], split)
        if spectrum is None:
            return stiffness, mass, None
        return stiffness, mass, self._eigensystem(stiffness[own], mass[own], spectrum)

    def _eigensystem(self, stiffness: Array, mass: Array, spectrum: Stability) -> Eigensystem:
        if self.unit_mass:
            return diagonalise_standard(stiffness)
        return spectrum.diagonalise(stiffness, mass)

    def projected(self, basis: Array | None) -> tuple[Array, Array, Array]:
        terms, loads = self.matrices, self.loads
        if basis is not None:
            trial = linalg.block_diag(np.eye(self.size - self.modes), basis)
            terms, loads = basis.T @ terms @ trial, basis.T @ loads
        return terms[: len(self.stiffness)], terms[len(self.stiffness) :], loads

    def entries(self) -> TermTables:
        values = self.matrices.reshape(len(self.matrices), self.modes * self.size)
        return TermTables(np.arange(self.size), None, values, self.loads, self.modes)
