"""One matrix on the rows of a `ProductSpace`, which DOLFINx assembles block by block."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import cpp, fem, la
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.product_space import ProductSpace

Bound = tuple[tuple[int, ...], Any]
"""The factors of a form's test and trial function, and the form."""


class BlockMatrix:
    """Its *entries* are those of ``zeros``, which has the columns that this rank holds."""

    def __init__(self, spaces: ProductSpace, forms: Iterable[Bound]) -> None:
        """The ``forms`` set the sparsity. Collective."""
        patterns = {}
        for pair, form in forms:
            if pair not in patterns:
                dofmaps = [each.dofmap for each in spaces.of_form(pair)]
                maps, sizes = [x.index_map for x in dofmaps], [x.index_map_bs for x in dofmaps]
                patterns[pair] = cpp.la.SparsityPattern(spaces.comm, maps, sizes)
            fem.build_sparsity_pattern(patterns[pair], form)
        self._blocks, found, size = {}, [], spaces.layout.size
        for pair, pattern in patterns.items():
            pattern.finalize()
            block = self._blocks[pair] = la.matrix_csr(pattern, la.BlockMode.expanded, np.float64)
            rows, columns = (spaces.rows[each].astype(np.int32) for each in pair)
            held = np.flatnonzero(block.indices < len(columns)).astype(np.int32)
            found.append(
                (held, rows.repeat(np.diff(block.indptr))[held], columns[block.indices[held]])
            )
        places, rows, columns = map(np.concatenate, zip(*found, strict=True))
        order = sparse.csr_array((np.arange(len(places)), (rows, columns)), (size, size))
        self.zeros = sparse.csr_array(
            (np.zeros(len(places)), order.indices, order.indptr), order.shape
        )
        owners = np.arange(len(found), dtype=np.int16).repeat([len(each[0]) for each in found])
        self._places, self._owners = places[order.data], owners[order.data]

    def add(self, pair: tuple[int, ...], form: Any) -> None:
        fem.assemble_matrix(self._blocks[pair], form)

    def take(self, entries: Array | slice) -> Array:
        """The values of some entries, which are then zero again."""
        places, owners = self._places[entries], self._owners[entries]
        values = np.empty(len(places))
        for index, block in enumerate(self._blocks.values()):
            own = owners == index if len(self._blocks) > 1 else slice(None)
            values[own], block.data[places[own]] = block.data[places[own]], 0.0
        return values
