"""Constraints that tie some unknowns to others, such as periodic ones: ``u = P u_free + lift``.

``P`` is completed to the invertible ``T = I + N``, where ``N`` has the rows of the tied unknowns.
The system is then written for ``w``, with ``u = T w``: a tied row of ``w`` is the constraint's
residual, and every other row is that of ``u``. So a constraint is a Dirichlet condition on ``w``,
and solvers and training need not know of it. An initial value that breaks it relaxes as one that
breaks a boundary condition does. No unknown is tied to a tied one, so that ``T^-1 = I - N``.

This is master-slave elimination (see the Kratos documentation, "MultiPointConstraint Interface"),
with the slaves' rows kept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.system.affine import DIRICHLET, AffineMatrix, AffineSystem, Nodes, Partition
from dolfinx_ddvs.system.basis import Basis, Block
from dolfinx_ddvs.system.grouping import group_rows, incidence
from dolfinx_ddvs.system.members import Members
from dolfinx_ddvs.system.parallel import Layout


class Prolongation:
    """The map from the full-order system's rows to the mesh's. With no constraints they are one."""

    ties: ClassVar[bool] = False

    def system(self, system: AffineSystem) -> AffineSystem:
        """A system that was assembled on the mesh, with the constraints in it."""
        return system

    def members(self, members: Members) -> Members:
        """The mesh's members, on the system's rows."""
        return members

    def restrict(self, fields: Array) -> Array:
        """The mesh's ``fields`` ``(rows, k)``, on the system's rows."""
        return fields

    def prolong(self, basis: Basis) -> Basis:
        """The system's modes, on the mesh."""
        return basis

    def spread(self, fields: Array) -> Array:
        """The same values, with the ghosts that the system has."""
        return fields

    def on_mesh(self, fields: Any) -> Any:
        """The system's ``fields`` ``(rows, ...)``, on the mesh's rows."""
        return fields

    def loads(self, loads: Any) -> Any:
        """The mesh's ``loads`` ``(rows, ...)``, on the system's rows."""
        return loads

    def matrices(self, pattern: sparse.csr_array) -> Callable[[sparse.csr_array], sparse.csr_array]:
        """What takes the mesh's matrices with this ``pattern`` to the system's, with one too."""
        return lambda matrix: matrix


@dataclass(frozen=True, eq=False)
class Constrained(Prolongation):
    """``matrix`` is ``T`` ``(the mesh's rows, the system's rows)``. All methods are collective.

    The system's rows are the mesh's, and then more ghosts: those that a row here is tied to.
    ``tied`` masks the tied ones.
    """

    matrix: sparse.csr_array
    tied: Array
    layout: Layout
    partition: Partition

    ties: ClassVar[bool] = True

    @staticmethod
    def of(prolongation: sparse.csr_array, mesh: Layout, partition: Partition) -> Constrained:
        """``prolongation`` is ``P``, with this rank's rows, ghosts included, and global columns.

        A free or a Dirichlet row is that of the identity. A tied unknown's column is zero.
        """
        entries = sparse.coo_array(prolongation)
        own = entries.col == mesh.indices[entries.row]
        diagonal = np.bincount(entries.row[own], entries.data[own], mesh.size)
        others = ~own & (entries.data != 0)
        rows, columns, weights = entries.row[others], entries.col[others], entries.data[others]

        ghosts = np.append(mesh.indices[mesh.owned :], np.setdiff1d(columns, mesh.indices))
        layout = Layout(mesh.comm, mesh.owned, ghosts)
        order = np.argsort(layout.indices)
        columns = order[np.searchsorted(layout.indices, columns, sorter=order)]
        tied = layout.spread(diagonal[: mesh.owned] == 0)
        fixed = layout.spread(partition.group_of[: mesh.owned] == DIRICHLET)
        itself = diagonal[rows].any() or not np.isin(diagonal, (0, 1)).all()
        if layout.max(bool(itself or tied[columns].any())):
            raise FormError(
                "A constraint ties an unknown to itself, or to one that is tied too. Tie each "
                "straight to free unknowns, as all corners of a periodic cell to one."
            )
        if layout.max(bool((tied & fixed).any())):
            raise FormError(
                "An unknown is both tied by a constraint and fixed by a boundary condition. Leave "
                "it out of one of them."
            )
        shape = mesh.size, layout.size
        matrix = sparse.csr_array((weights, (rows, columns)), shape) + sparse.eye_array(*shape)

        # An unknown touches the subdomains of those that are tied to it.
        held = [part.rows for part in partition.parts]
        parts = np.repeat(np.arange(len(held)), [*map(len, held)])
        touches = abs(matrix.T) @ incidence(np.concatenate(held), parts, mesh, len(held))
        tags = tuple(part.tag for part in partition.parts)
        grouped = group_rows(sparse.csr_array(touches > 0), layout, tags, fixed | tied)
        return Constrained(sparse.csr_array(matrix), tied, layout, grouped)

    def system(self, system: AffineSystem) -> AffineSystem:
        """Matrices become ``T' A T``, and loads and outputs ``T' f``."""
        pairs = zip(system.partition.parts, self.partition.parts, strict=True)
        local = [self.matrix[before.rows][:, after.rows] for before, after in pairs]

        def matrix(affine: AffineMatrix) -> AffineMatrix:
            pieces = (
                replace(p, matrix=sparse.csr_array(local[p.part].T @ p.matrix @ local[p.part]))
                for p in affine.pieces
            )
            return replace(affine, pieces=tuple(pieces))

        def vectors(affine: Any, values: Any) -> Any:
            return replace(affine, vectors=sparse.csc_array(values))

        def loads(affine: Any) -> Any:
            return vectors(affine, self.loads(affine.vectors))

        norm = matrix(system.norm)
        return replace(
            system,
            layout=self.layout,
            partition=self.partition,
            stiffness=matrix(system.stiffness),
            mass=norm if system.mass is system.norm else matrix(system.mass),
            norm=norm,
            loads=loads(system.loads),
            lifts=vectors(system.lifts, self.spread(system.lifts.vectors.toarray())),
            initial=vectors(system.initial, self.restrict(system.initial.vectors.toarray())),
            outputs={name: loads(each) for name, each in system.outputs.items()},
            peaks={name: self._nodes(each) for name, each in system.peaks.items()},
        )

    def _nodes(self, nodes: Nodes) -> Nodes:
        weights = self.matrix[nodes.rows]
        used = self.layout.collect(np.bincount(weights.indices, minlength=self.layout.size))
        rows = np.flatnonzero((used > 0) & ~self.tied[: self.layout.owned])
        return replace(nodes, rows=rows, weights=weights)

    def members(self, members: Members) -> Members:
        """A constant that meets the constraints is zero on the tied rows."""
        component = np.where(self.tied, -1, self.spread(members.component))
        return replace(members, of_row=self.spread(members.of_row), component=component)

    def restrict(self, fields: Array) -> Array:
        return self.spread(2 * fields - self.matrix @ self.spread(fields))

    def on_mesh(self, fields: Any) -> Any:
        return self.matrix @ fields

    def loads(self, loads: Any) -> Any:
        return self.matrix.T @ loads

    def matrices(self, pattern: sparse.csr_array) -> Callable[[sparse.csr_array], sparse.csr_array]:
        """Each entry of ``T' A T`` is a fixed combination of those of ``A``."""
        entries, size = pattern.tocoo(), self.layout.size
        left = self.matrix[entries.row].tocoo()
        right = self.matrix[entries.col[left.row]].tocoo()
        keys, places = np.unique(
            left.col[right.row] * np.int64(size) + right.col, return_inverse=True
        )
        weights = left.data[right.row] * right.data
        combinations = sparse.csr_array(
            (weights, (places, left.row[right.row])), (len(keys), pattern.nnz)
        )
        new = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, size)), (size, size))
        return lambda x: sparse.csr_array(
            (combinations @ x.data, new.indices, new.indptr), new.shape
        )

    def prolong(self, basis: Basis) -> Basis:
        """The tied rows get a block of their own, since they may join the modes of several."""
        size = self.matrix.shape[0]
        tied = np.flatnonzero(self.tied[:size])
        values = sparse.csr_array(basis.combine(self.matrix[tied]))
        if len(basis.blocks) == 1 and basis.blocks[0].values.shape == (basis.rows, basis.size):
            whole = basis.blocks[0].values[:size].copy()
            whole[tied] = values.toarray()
            return Basis.dense(whole)
        columns = np.unique(np.concatenate(self.layout.gather(np.unique(values.indices))))
        blocks = [Block(tied, columns, values[:, columns].toarray())]
        for block in basis.blocks:
            kept = (block.rows < size) & ~self.tied[block.rows]
            blocks.append(Block(block.rows[kept], block.columns, block.values[kept]))
        return Basis(size, basis.size, tuple(blocks))

    def spread(self, fields: Array) -> Array:
        return self.layout.spread(fields[: self.layout.owned])
