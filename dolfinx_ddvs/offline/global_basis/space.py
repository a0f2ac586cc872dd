"""A growing set of modes on the whole domain, with every term projected on it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.conserved import Conserved
from dolfinx_ddvs.fom.corrections import Start
from dolfinx_ddvs.fom.operators import STIFF, Operators
from dolfinx_ddvs.linalg.gram_schmidt import Subspace, extend_projection
from dolfinx_ddvs.linalg.pod import gram_root
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.linalg.tall import times
from dolfinx_ddvs.offline.snapshots import Snapshot, leading_times
from dolfinx_ddvs.online.dense_terms import DenseTerms
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.norms import FieldNorm, Share


@dataclass(frozen=True, eq=False)
class Projection:
    """Terms ``(terms, size, size)`` on the fixed fields and the modes, and loads on the modes.

    The first modes span what is conserved, and stay first.
    """

    operators: Operators
    terms: Array
    loads: Array

    @property
    def modes(self) -> int:
        return len(self.loads)

    @property
    def gram(self) -> Array:
        return self.terms[-1]

    def on(self, combinations: Array) -> Projection:
        """The projection on other modes, given as ``combinations`` ``(modes, new)`` of these."""
        change = linalg.block_diag(np.eye(self.operators.excitation.fixed), combinations)
        return Projection(
            self.operators, change.T @ self.terms @ change, combinations.T @ self.loads
        )

    def at(self, point: Array, whole: bool = False) -> tuple[Array, Array]:
        """The stiffness and mass matrices at one point, on the modes or on the ``whole``."""
        system, fixed = self.operators.system, 0 if whole else self.operators.excitation.fixed
        terms, split = self.terms[:-1, fixed:, fixed:], self.operators.first_mass
        return (
            np.tensordot(system.stiffness.coefficients(point[None])[0], terms[:split], 1),
            np.tensordot(system.mass.coefficients(point[None])[0], terms[split:], 1),
        )

    def rom(self, spectrum: Stability, fastest: float | None) -> ReducedSystem:
        operators, system = self.operators, self.operators.system
        rows = np.ascontiguousarray(self.terms[:-1, operators.excitation.fixed :])
        unit_mass = (
            fastest is not None
            and spectrum.symmetric
            and fastest < STIFF * spectrum.shift
            and system.mass.coefficients.constant
            and np.allclose(self.at(system.parameters.centre)[1], np.eye(self.modes), 0, 1e-12)
        )
        coefficients = system.stiffness.coefficients, system.mass.coefficients
        terms = DenseTerms(*coefficients, rows, self.loads, bool(unit_mass))
        return ReducedSystem(operators.excitation, terms, spectrum)


class GlobalSpace:
    """Modes, orthonormal in `Operators.basis_product`. ``projection`` changes in one step, after
    all the work, so that an interrupt leaves a whole model."""

    def __init__(self, operators: Operators, conserved: Conserved | None = None) -> None:
        self.operators, self.conserved = operators, conserved or Conserved.nothing(operators)
        self.fixed = operators.fixed.toarray()
        self._subspace = Subspace(operators.layout.size, operators.basis_product, self.fixed)
        for column in self.conserved.fields.T:
            self._subspace.extend(column[:, None])
        loads = np.zeros((0, len(operators.system.loads.coefficients)))
        self.projection = Projection(operators, np.zeros((operators.terms.count, 0, 0)), loads)
        self.project()

    @property
    def modes(self) -> Array:
        """Shape ``(rows, modes)``."""
        return self._subspace.vectors[:, : self.projection.modes]

    @property
    def fields(self) -> Array:
        """The fixed fields and the modes."""
        return self._subspace.fields[:, : len(self.projection.gram)]

    def basis(self) -> Basis:
        return Basis.dense(self.fields)

    def combined(self, combinations: Array) -> Array:
        """The fixed fields, and then ``combinations`` ``(modes, new)`` of the modes."""
        change = linalg.block_diag(np.eye(self.fixed.shape[1]), combinations)
        return times(self.fields, change, "F")

    def norm(self, floor: Share) -> FieldNorm:
        return self.operators.field_norm(self.fields, floor, self.projection.gram)

    def add(self, fields: Array) -> None:
        if self._subspace.extend(fields).shape[1]:
            self.project()

    def append(self, modes: Array) -> None:
        """Add ``modes`` as they are: orthonormal, and orthogonal to the others."""
        self._subspace.append(modes)
        self.project()

    def start(self, point: Array, fitted: bool) -> Start:
        """For a full-order solve at ``point``."""
        matrices = self.projection.at(point, whole=True)
        return Start(self.modes, (*matrices, self.projection.gram), fitted)

    def span(self, blocks: Iterable[Array], share: float) -> None:
        """Add each block of fields, down to a ``share`` of each, however alike they are."""
        for fields in blocks:
            # A Gram matrix resolves half the digits, so what the first pass leaves gets a second.
            if self._subspace.extend(fields, share).shape[1] < fields.shape[1]:
                self._subspace.extend(fields, share)
        self.project()

    def enrich(self, snapshot: Snapshot, shift: float, tolerance: float, now: bool = True) -> None:
        """Add the fewest modes that hold a snapshot to ``tolerance``: ``now``, or by `project`."""
        operators = self.operators
        missing = self._subspace.remainder(snapshot.modes)
        gram = operators.product(missing, missing)
        present = gram.diagonal() > 0
        if not present.any():
            return
        # Columns differ in size by many decades, which a Gram matrix would square.
        sizes = np.sqrt(gram.diagonal()[present])
        missing, time = missing[:, present] / sizes, sizes[:, None] * snapshot.time[present]
        matrices = operators.stiffness(snapshot.point), operators.mass(snapshot.point)
        energy = operators.layout.dot(missing, operators.shifted(*matrices, shift) @ missing)
        leading = leading_times(
            gram_root(gram[np.ix_(present, present)] / np.outer(sizes, sizes)) @ time,
            gram_root(energy) @ time * snapshot.energy_scale,
            tolerance,
        )
        if len(leading):
            (self.add if now else self._subspace.extend)(missing @ (time @ leading.T))

    def project(self) -> None:
        operators, modes = self.operators, self._subspace.vectors
        terms, whole = [], self._subspace.fields
        for known, term in zip(self.projection.terms, operators.local_terms, strict=True):
            fields = whole if len(term.rows) == len(modes) else whole[term.rows]
            terms.append(
                extend_projection(
                    known, term.matrix, fields, operators.layout.dot, operators.symmetric
                )
            )
        for matrix, null in zip(terms, self.conserved.null, strict=False):
            # What rounding leaves here would leak energy.
            exact = self.fixed.shape[1] + np.flatnonzero(null)
            matrix[exact] = 0
            if operators.symmetric:
                matrix[:, exact] = 0
        loads = operators.layout.dot(
            operators.system.loads.vectors, modes[:, self.projection.modes :]
        )
        self.projection = Projection(
            operators, np.array(terms), np.vstack([self.projection.loads, loads.T])
        )
