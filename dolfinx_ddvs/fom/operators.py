"""The full-order matrices and vectors at any parameter point."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver, choose_solver
from dolfinx_ddvs.fom.helper import Helper
from dolfinx_ddvs.fom.solver import ITERATIVE_TOLERANCE
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct
from dolfinx_ddvs.linalg.memory import has_room
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.threads import LARGE, worker_count
from dolfinx_ddvs.system.affine import AffineMatrix, AffineSystem, is_symmetric
from dolfinx_ddvs.system.excitation import Excitation
from dolfinx_ddvs.system.members import Members
from dolfinx_ddvs.system.norms import FieldNorm, Share

LOWEST_SHIFT = 2 * np.e
"""Times ``1 / t_end``. Irrational, so that it meets no growth rate that a user would type."""
STIFF = 1e9
"""Up to this ratio of fastest to slowest rate, a basis that is orthonormal in L2 keeps seven digits
of the slowest."""
BYTES_PER_ENTRY = 1500
"""For each entry of the matrix, the most that training and a `Helper` take together."""


def lowest_shift(t_end: float | None) -> float:
    return 0.0 if t_end is None else LOWEST_SHIFT / t_end


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """One affine term on the ``rows`` that it touches."""

    rows: Array
    matrix: sparse.csr_array


class Operators:
    """Combines a system's terms. Matrices are this rank's summand, with Dirichlet rows kept.

    ``terms`` holds the stiffness terms, then the mass terms, then the L2 product, so that every
    combination has one pattern and a solver can keep its symbolic factorization.
    """

    def __init__(self, system: AffineSystem, members: Members | None = None) -> None:
        self.system = system
        self.members = members or Members.unknown(system.layout.size)
        self.layout = system.layout
        self.free = system.free
        self.first_mass = len(system.stiffness.coefficients)
        self.terms = SparseTerms.from_entries(
            self.layout.size,
            [
                entries
                for affine in (system.stiffness, system.mass, system.norm)
                for entries in self._entries(affine)
            ],
        )
        self.norm = self.terms.combine(np.ones(1), self.terms.count - 1)
        self.product = InnerProduct(self.norm, self.layout.dot, self._refresh_ghosts)
        self.excitation = Excitation(
            system.signals,
            system.loads.coefficients,
            system.loads.signals,
            system.lifts.coefficients,
            system.lifts.signals,
            system.initial.coefficients,
        )
        self.fixed = sparse.csc_array(sparse.hstack([system.lifts.vectors, system.initial.vectors]))
        """The fields ``(rows, fixed)`` whose coordinates are data: lifts, then initial values."""
        self._helper: Helper | None = None

    def _entries(self, affine: AffineMatrix) -> list[tuple[Array, Array, Array]]:
        empty = np.zeros(0, np.int32)
        found = [[(empty, empty, np.zeros(0))] for _ in range(len(affine.coefficients))]
        for piece in affine.pieces:
            rows, local = self.system.partition.parts[piece.part].rows, piece.matrix.tocoo()
            found[piece.term].append((rows[local.row], rows[local.col], local.data))
        return [
            (np.concatenate(rows), np.concatenate(columns), np.concatenate(values))
            for rows, columns, values in (zip(*pieces, strict=True) for pieces in found)
        ]

    def _refresh_ghosts(self, fields: Array) -> Array:
        return self.layout.spread(fields[: self.layout.owned])

    @cached_property
    def basis_product(self) -> InnerProduct:
        """What bases are made orthonormal in: L2, plus an energy if the problem is very stiff.

        A field of norm 1 in a tiny cell has an energy whose rounding alone exceeds a smooth
        field's. The energy is ``sum |A_ij| (u_i - u_j)^2`` within each component, which is
        positive whatever the operator.
        """
        centre, shift = self.system.parameters.centre, lowest_shift(self.system.t_end)
        stiffness, mass = self.stiffness(centre), self.mass(centre)
        if not shift or self.fastest_rate(stiffness, mass) < STIFF * shift:
            return self.product
        rows, component, member = self.terms.rows, self.members.component, self.members.of_row
        sums = (
            np.bincount(member[rows], abs(each.data), self.members.count)
            for each in (self.norm, mass)
        )
        light, heavy = map(self.layout.sum, sums)
        weights = np.divide(light, shift * heavy, out=np.zeros(len(light)), where=heavy > 0)
        linked = (component[rows] >= 0) & (component[rows] == component[self.terms.indices])
        links = self.terms.matrix(abs(stiffness.data) * linked * weights[member[rows]])
        links = (links + links.T) / 2
        links = links - sparse.diags_array(links.diagonal())
        energy = sparse.diags_array(links.sum(axis=1)) - links
        return InnerProduct(
            sparse.csr_array(self.norm + energy), self.layout.dot, self._refresh_ghosts
        )

    @cached_property
    def mean_loads(self) -> Array:
        """The L2 product with the constant of norm 1 in each component: ``(rows, components)``."""
        constants = self.members.constants
        loads = self.norm @ constants
        return loads / np.sqrt(self.layout.dot(constants, loads).diagonal())

    def member_products(self, fields: Array, gram: Array | None = None) -> tuple[Array, ...]:
        """Each member's L2 product on ``fields``, whose sum ``gram`` may be known."""
        if self.members.count == 1:
            return (self.product(fields, fields) if gram is None else gram,)
        loads = self.norm @ fields
        masks = (self.members.of_row == member for member in range(self.members.count))
        return tuple(self.layout.dot(fields[mask], loads[mask]) for mask in masks)

    def member_squares(self, fields: Array) -> Array:
        """Each member's squared norm ``(members, k)`` in each of ``fields``."""
        summands = fields * (self.norm @ fields)
        masks = np.arange(self.members.count)[:, None] == self.members.of_row
        return self.layout.sum(masks.astype(float) @ summands)

    def field_norm(self, fields: Array, floor: Share, gram: Array | None = None) -> FieldNorm:
        """The norm of ``tol`` on the coordinates of ``fields`` ``(rows, size)``."""
        means = self.layout.dot(self.mean_loads, fields)
        return FieldNorm(
            self.member_products(fields, gram), means, self.members.of_component, floor
        )

    def stiffness(self, point: Array) -> sparse.csr_array:
        return self.terms.combine(self.system.stiffness.coefficients(point[None])[0])

    def mass(self, point: Array) -> sparse.csr_array:
        return self._usual_mass[0] if self.system.mass.coefficients.constant else self._mass(point)

    @cached_property
    def _usual_mass(self) -> tuple[sparse.csr_array, Array]:
        """That at the centre, and its `row_sizes`."""
        return (mass := self._mass(self.system.parameters.centre)), self.row_sizes(mass)

    def _mass(self, point: Array) -> sparse.csr_array:
        return self.terms.combine(self.system.mass.coefficients(point[None])[0], self.first_mass)

    def shifted(
        self, stiffness: sparse.csr_array, mass: sparse.csr_array, shift: complex
    ) -> sparse.csr_array:
        """``stiffness + shift * mass`` on the common pattern."""
        return self.terms.matrix(stiffness.data + shift * mass.data)

    def is_norm(self, matrix: sparse.csr_array) -> bool:
        """Whether a combination of the terms is the L2 product."""
        return not self.layout.max(not np.array_equal(matrix.data, self.norm.data))

    def solver(
        self,
        matrix: sparse.csr_array,
        free: Array | None = None,
        accuracy: float = ITERATIVE_TOLERANCE,
    ) -> AnySolver:
        """For a combination of the terms, on the free rows or on those in ``free``.

        On a wide mesh it may iterate, to the relative ``accuracy``.
        """
        return choose_solver(
            self.layout,
            matrix,
            self.free if free is None else free,
            symmetric=self.symmetric,
            scalar=self.members.count == 1,
            options=self.system.petsc_options,
            accuracy=accuracy,
            helper=self._helper,
        )

    @contextmanager
    def helped(self) -> Iterator[None]:
        """A block whose large iterative solvers use a second core, if there is room for that."""
        layout, room = self.layout, has_room(BYTES_PER_ENTRY * len(self.terms.indices))
        if layout.comm.size == 1 and layout.size >= LARGE and worker_count() > 1 and room:
            self._helper = Helper()
        try:
            yield
        finally:
            if self._helper is not None:
                self._helper.close()
            self._helper = None

    @cached_property
    def local_terms(self) -> tuple[MatrixTerm, ...]:
        """Each of ``terms`` on its own rows, so that using it costs its subdomain's size."""
        found = []
        for index in range(self.terms.count):
            rows, columns, values = self.terms.entries(index)
            touched = np.zeros(self.layout.size, bool)
            touched[rows] = touched[columns] = True
            local = np.cumsum(touched, dtype=np.int32) - 1
            shape = (int(touched.sum()),) * 2
            matrix = sparse.csr_array((values, (local[rows], local[columns])), shape=shape)
            found.append(MatrixTerm(np.flatnonzero(touched), matrix))
        return tuple(found)

    @cached_property
    def symmetric(self) -> bool:
        return not self.layout.max(not all(is_symmetric(each.matrix) for each in self.local_terms))

    def row_sizes(self, matrix: sparse.csr_array) -> Array:
        """A field of each row's absolute sum."""
        sums = self.terms.matrix(abs(matrix.data)) @ np.ones(self.layout.size)
        return self.layout.spread(self.layout.collect(sums))

    def fastest_rate(self, stiffness: sparse.csr_array, mass: sparse.csr_array) -> float:
        """About the largest eigenvalue of the pencil, over the rows that have mass."""
        usual, heavy = self._usual_mass
        stiff, heavy = self.row_sizes(stiffness), heavy if mass is usual else self.row_sizes(mass)
        rows = self.free & (heavy > 0)
        return self.layout.max((stiff[rows] / heavy[rows]).max(initial=0.0))
