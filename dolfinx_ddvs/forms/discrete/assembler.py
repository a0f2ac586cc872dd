"""Assembly of one term at a time, at a cost that goes with the size of its own region."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import cpp, fem, la
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Values
from dolfinx_ddvs.forms.discrete.terms import Integral
from dolfinx_ddvs.system.affine import Partition, is_symmetric


@dataclass(frozen=True, eq=False)
class SparseVector:
    """The nonzeros of an assembled vector, or of a matrix in `MatrixAssembler`'s numbering."""

    indices: Array
    values: Array
    label: str = ""

    @staticmethod
    def of(dense: Array, offset: int = 0) -> SparseVector:
        indices = np.flatnonzero(dense)
        return SparseVector(offset + indices, dense[indices])

    @staticmethod
    def chain(parts: Sequence[SparseVector]) -> SparseVector:
        indices = np.concatenate([np.empty(0, np.int64), *(each.indices for each in parts)])
        return SparseVector(indices, np.concatenate([[], *(each.values for each in parts)]))

    def add_to(self, vector: Array, kernels: Kernels, values: Values, where: str) -> None:
        vector[self.indices] += self.values


class VectorAssembler:
    """Assembles this rank's summand, with ``size`` rows. Outputs have one more than the space."""

    def __init__(self, kernels: Kernels, size: int) -> None:
        self.kernels = kernels
        self._size = size

    def __call__(
        self, sources: Sequence[Integral | SparseVector], values: Values, where: str
    ) -> SparseVector:
        vector = np.zeros(self._size)
        for each in sources:
            each.add_to(vector, self.kernels, values, where)
        return SparseVector.of(vector)


@dataclass(frozen=True, eq=False)
class _Pattern:
    """A subdomain's sparsity, and where each of its entries sits in the whole mesh's matrix."""

    indptr: Array
    indices: Array
    positions: Array


class MatrixAssembler:
    """Assembles bilinear forms subdomain by subdomain.

    All go through one matrix of the whole mesh, from which each subdomain's entries are taken
    out again. Entries are numbered through the subdomains' patterns, one after another.
    """

    def __init__(
        self,
        kernels: Kernels,
        partition: Partition,
        cell_parts: Array,
        integrals: Iterable[Integral],
    ) -> None:
        """``integrals`` set the sparsity: one over all cells, and all that are not on cells."""
        self.kernels = kernels
        self._partition = partition
        self._cell_parts = cell_parts
        self._widest = list({each.region: each for each in integrals}.values())

    @cached_property
    def _matrix(self) -> Any:
        dofmap = self.kernels.space.dofmap
        maps, sizes = [dofmap.index_map] * 2, [dofmap.index_map_bs] * 2
        pattern = cpp.la.SparsityPattern(self.kernels.space.mesh.comm, maps, sizes)
        for each in self._widest:
            self.kernels.compile(each.template, each.rule, "a or m")
            form = self.kernels.bind(
                each.template, each.rule, each.region.entities, defaultdict(float)
            )
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        return la.matrix_csr(pattern, la.BlockMode.expanded, np.float64)

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        matrix = self._matrix
        indptr, indices = matrix.indptr, matrix.indices
        local = np.full(max(len(indptr), indices.max(initial=0) + 1), -1, np.int32)
        patterns = []
        for part in self._partition.parts:
            counts = indptr[part.rows + 1] - indptr[part.rows]
            ends = np.cumsum(counts)
            positions = np.repeat(indptr[part.rows + 1] - ends, counts) + np.arange(counts.sum())
            local[part.rows] = np.arange(len(part.rows))
            columns = local[indices[positions]]
            local[part.rows] = -1
            inside = columns >= 0
            starts = np.concatenate([[0], np.cumsum(inside)])[np.concatenate([[0], ends])]
            patterns.append(_Pattern(starts, columns[inside], positions[inside]))
        return patterns

    @cached_property
    def _offsets(self) -> Array:
        return np.cumsum([0, *(len(each.positions) for each in self._patterns)])

    def __call__(self, integrals: Sequence[Integral], values: Values, where: str) -> SparseVector:
        matrix, offsets = self._matrix, self._offsets
        work: dict[int, list[tuple[Integral, Array]]] = {}
        for each in integrals:
            self.kernels.compile(each.template, each.rule, where)
            for part, entities in self._by_part(each):
                work.setdefault(part, []).append((each, entities))
        found = []
        for part in sorted(work):
            for each, entities in work[part]:
                form = self.kernels.bind(each.template, each.rule, entities, values)
                fem.assemble_matrix(matrix, form)
            positions = self._patterns[part].positions
            found.append(SparseVector.of(matrix.data[positions], offsets[part]))
            matrix.data[positions] = 0.0
        return SparseVector.chain(found)

    def _by_part(self, integral: Integral) -> Iterator[tuple[int, Array]]:
        """A facet between two subdomains goes to that of its first cell."""
        entities = integral.region.entities
        parts = self._cell_parts[entities[:, 0]]
        order = np.argsort(parts, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
            if len(chosen):
                yield int(parts[chosen[0]]), entities[chosen]

    @cached_property
    def _held(self) -> tuple[Array, sparse.csr_array]:
        """The entries whose columns this rank holds, and the matrix of zeros that they make."""
        indptr, indices = self._matrix.indptr, self._matrix.indices
        size = len(indptr) - 1
        kept = np.flatnonzero(indices < size)
        starts = np.searchsorted(kept, indptr).astype(np.int32)
        return kept, sparse.csr_array((np.zeros(len(kept)), indices[kept], starts), (size, size))

    def whole(
        self, entries: SparseVector | None = None, forms: Iterable[Any] = ()
    ) -> sparse.csr_array:
        """The sum of ``entries`` and of bound ``forms`` on all rows, always with one pattern."""
        matrix, (kept, zeros) = self._matrix, self._held
        if entries is not None:
            positions = np.concatenate([each.positions for each in self._patterns])
            np.add.at(matrix.data, positions[entries.indices], entries.values)
        for form in forms:
            fem.assemble_matrix(matrix, form)
        data = matrix.data[kept]
        matrix.data[:] = 0.0
        return sparse.csr_array((data, zeros.indices, zeros.indptr), zeros.shape)

    def is_symmetric(self, entries: SparseVector) -> bool:
        return all(is_symmetric(self.piece(entries, part)) for part in self.parts(entries))

    def parts(self, entries: SparseVector) -> list[int]:
        """The subdomains in which a matrix has entries on this rank."""
        return np.flatnonzero(np.diff(np.searchsorted(entries.indices, self._offsets))).tolist()

    def piece(self, entries: SparseVector, part: int) -> sparse.csr_array:
        """A matrix's entries in one subdomain, on that subdomain's rows."""
        pattern, size = self._patterns[part], len(self._partition.parts[part].rows)
        within = slice(*np.searchsorted(entries.indices, self._offsets[part : part + 2]))
        positions = entries.indices[within] - self._offsets[part]
        indptr = np.searchsorted(positions, pattern.indptr).astype(np.int32)
        data = (entries.values[within].copy(), pattern.indices[positions], indptr)
        return sparse.csr_array(data, shape=(size, size))
