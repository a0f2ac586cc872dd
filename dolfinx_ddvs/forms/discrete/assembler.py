"""Assembly of one term at a time, at a cost that goes with the size of its own region."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.block_matrix import BlockMatrix, Bound
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Values
from dolfinx_ddvs.forms.discrete.partition import Subdomains
from dolfinx_ddvs.forms.discrete.terms import Integral
from dolfinx_ddvs.forms.meshes import ABSENT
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
        subdomains: Subdomains,
        integrals: Iterable[Integral],
    ) -> None:
        """``integrals`` set the sparsity: those of the L2 product, and all that `couples`."""
        self.kernels, self._partition, self._subdomains = kernels, partition, subdomains
        self._widest = list({(x.region, x.template.factors): x for x in integrals}.values())

    @cached_property
    def _matrix(self) -> BlockMatrix:
        forms = []
        for each in self._widest:
            template, rule = each.template, each.rule
            self.kernels.compile(template, rule, "a or m")
            form = self.kernels.bind(template, rule, each.region.entities, defaultdict(float))
            forms.append((template.factors, form))
        return BlockMatrix(self.kernels.spaces, forms)

    @cached_property
    def _patterns(self) -> list[_Pattern]:
        indptr, indices = self._matrix.zeros.indptr, self._matrix.zeros.indices
        local = np.full(len(indptr), -1, np.int32)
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
                matrix.add(each.template.factors, form)
            found.append(
                SparseVector.of(matrix.take(self._patterns[part].positions), offsets[part])
            )
        return SparseVector.chain(found)

    def _by_part(self, integral: Integral) -> Iterator[tuple[int, Array]]:
        """A facet between two subdomains goes to that of its first cell."""
        entities, sides = integral.region.entities, self._subdomains.of_sides(integral)
        parts = np.where(sides[:, 0] == ABSENT, sides[:, -1], sides[:, 0])
        order = np.argsort(parts, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
            if len(chosen) and parts[chosen[0]] != ABSENT:
                yield int(parts[chosen[0]]), entities[chosen]

    def whole(
        self, entries: SparseVector | None = None, forms: Iterable[Bound] = ()
    ) -> sparse.csr_array:
        """The sum of ``entries`` and of bound ``forms`` on all rows, always with one pattern."""
        matrix, zeros = self._matrix, self._matrix.zeros
        for each in forms:
            matrix.add(*each)
        data = matrix.take(slice(None))
        if entries is not None:
            positions = np.concatenate([each.positions for each in self._patterns])
            np.add.at(data, positions[entries.indices], entries.values)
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
