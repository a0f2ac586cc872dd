"""The sparse Galerkin system on local modes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline.local_basis.local_modes import LocalModes
from dolfinx_ddvs.online.block_terms import BlockTerms
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.affine import AffineMatrix
from dolfinx_ddvs.system.basis import Basis, Block
from dolfinx_ddvs.system.norms import FieldNorm


@dataclass(frozen=True, eq=False)
class DecomposedSpace:
    """A decomposed model with its modes, and each coordinate's ``importance`` and ``group``.

    Fixed coordinates have infinite importance and the group -1.
    """

    rom: ReducedSystem
    basis: Basis
    norm: FieldNorm
    importance: Array
    group: Array

    def above(self, threshold: float) -> DecomposedSpace:
        keep = self.importance >= threshold
        kept = np.flatnonzero(keep)
        renumber = np.cumsum(keep) - 1
        blocks = tuple(
            replace(
                block,
                columns=renumber[block.columns[keep[block.columns]]],
                values=np.asfortranarray(block.values[:, keep[block.columns]]),
            )
            for block in self.basis.blocks
        )
        return DecomposedSpace(
            self.rom.select(keep),
            Basis(self.basis.rows, len(kept), blocks),
            self.norm.on(sparse.eye_array(len(keep), format="csc")[:, kept]),
            self.importance[keep],
            self.group[keep],
        )


def project(
    operators: Operators, modes: LocalModes, threshold: float, spectrum: Stability, conserved: Array
) -> DecomposedSpace:
    """Project every term on the modes whose importance reaches ``threshold``.

    Those of infinite importance hold the fields ``conserved``.
    """
    system, layout, fixed = operators.system, operators.layout, operators.excitation.fixed
    partition = system.partition
    counts = [int(np.count_nonzero(group.importance >= threshold)) for group in modes.groups]
    starts = fixed + np.cumsum([0, *counts])
    size = int(starts[-1])
    known = sparse.csr_array(operators.fixed)

    fields, columns = [], []
    for part, members, field in zip(partition.parts, modes.members, modes.fields, strict=True):
        own = known[part.rows]
        present = np.flatnonzero(layout.sum(abs(own).sum(axis=0)))
        masks = (np.arange(modes.groups[g].count) < counts[g] for g in members)
        keep = np.concatenate([np.zeros(0, bool), *masks])
        fields.append(np.hstack([own[:, present].toarray(), field[:, keep]]))
        columns.append(np.concatenate([present, *(np.arange(*starts[g : g + 2]) for g in members)]))

    def entries(affine: AffineMatrix) -> list[tuple[Array, Array, Array]]:
        found = [[np.zeros((3, 0))] for _ in range(len(affine.coefficients))]
        for piece in affine.pieces:
            field, where = fields[piece.part], columns[piece.part]
            block = layout.dot(field, piece.matrix @ field)
            if operators.symmetric:
                block = (block + block.T) / 2
            rows, cols = np.repeat(where, len(where)), np.tile(where, len(where))
            found[piece.term].append(np.array([rows, cols, block.ravel()]))
        stacks = (np.hstack(pieces) for pieces in found)
        return [(i.astype(int), j.astype(int), values) for i, j, values in stacks]

    def gram(member: int) -> sparse.csr_array:
        own = operators.members.of_row == member
        pieces = (
            replace(each, matrix=each.matrix * own[partition.parts[each.part].rows, None])
            for each in system.norm.pieces
        )
        rows, cols, values = entries(replace(system.norm, pieces=tuple(pieces)))[0]
        return sparse.csr_array((values, (rows, cols)), shape=(size, size))

    basis = Basis(layout.size, size, _blocks(operators, fields, columns))
    group = np.repeat(np.arange(-1, len(counts)), [fixed, *counts])
    terms = BlockTerms(
        system.stiffness.coefficients,
        system.mass.coefficients,
        SparseTerms.from_entries(size, entries(system.stiffness) + entries(system.mass)),
        sparse.csr_array(layout.sum(basis.restrict(system.loads.vectors)).T),
        fixed,
    )
    grams = tuple(map(gram, range(operators.members.count)))
    means = layout.sum(basis.restrict(sparse.csr_array(operators.mean_loads)))
    importance = [each.importance[:n] for each, n in zip(modes.groups, counts, strict=True)]
    norm = FieldNorm(grams, means, operators.members.of_component, 0.0)
    ranks = np.concatenate([np.full(fixed, np.inf), *importance])
    if conserved.size:
        forced, coordinates = np.isinf(ranks) & (group >= 0), np.zeros((size, conserved.shape[1]))
        loads = layout.sum(basis.restrict(sparse.csr_array(operators.norm @ conserved))).T
        coordinates[forced] = splu(norm.gram[forced][:, forced].tocsc()).solve(loads[forced])
        terms = replace(terms, conserved=coordinates)
    rom = ReducedSystem(
        operators.excitation, terms, spectrum, Schedule(np.array([spectrum.shift]), 1)
    )
    return DecomposedSpace(rom, basis, norm, ranks, group)


def _blocks(operators: Operators, fields: list[Array], columns: list[Array]) -> tuple[Block, ...]:
    """Subdomains agree on the rows that they share, so the first to hold a row keeps it."""
    taken, blocks = np.zeros(operators.layout.size, bool), []
    for part, field, where in zip(operators.system.partition.parts, fields, columns, strict=True):
        new = ~taken[part.rows]
        taken[part.rows] = True
        blocks.append(Block(part.rows[new], where, field[new]))
    return tuple(blocks)
