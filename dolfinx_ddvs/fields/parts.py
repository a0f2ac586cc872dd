"""The fields of an assembly: one part's on its own space, or all on one mesh in their places."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_mesh
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.nodal import geometry_degree, lagrange_space
from dolfinx_ddvs.fields.subdivision import pieces_of
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.system.basis import Basis, Block

BOXES = "interval", "quadrilateral", "hexahedron"


@dataclass(frozen=True, eq=False)
class PartFields:
    """The parts' ``spaces`` by name, with ``placements`` and blocks of ``basis`` in that order.

    Copies of a part share their block's values.
    """

    spaces: Mapping[Any, fem.FunctionSpace]
    placements: Array
    basis: Basis

    geometry: ClassVar[None] = None

    @property
    def comm(self) -> Any:
        return MPI.COMM_SELF

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.spaces)}

    def part(self, name: str | None) -> Fields:
        if name not in self._index:
            start = "Each part of an assembly has a field of its own"
            raise ValueError(
                f"{start if name is None else f'There is no part {name!r}'}. Give as part= one of "
                f"{abridged([*map(repr, self.spaces)])}."
            )
        block = self.basis.blocks[self._index[str(name)]]
        own = Block(np.arange(len(block.rows)), block.columns, block.values)
        return undivided(self.spaces[name], Basis(len(own.rows), self.basis.size, (own,)))

    def moved(self, values: Mapping[str, float]) -> Fields:
        """All parts on one mesh of straight cells between their nodes, each as a subdomain."""
        return self._together

    @cached_property
    def _together(self) -> Fields:
        meshes = [each.mesh for each in self.spaces.values()]
        if len(dimensions := {each.topology.dim for each in meshes}) > 1:
            raise ValueError(
                f"One picture or file cannot hold parts of the dimensions {sorted(dimensions)}. "
                "Take each from solution.at(t, part=name)."
            )
        (dimension,), kinds = dimensions, {each.topology.cell_name() for each in meshes}
        shared, points, cells, values, count = {}, [], [], [], 0
        for space, block, placement in zip(
            self.spaces.values(), self.basis.blocks, self.placements, strict=True
        ):
            if (key := id(block.values)) not in shared:
                x, corners, sampling = _straight(space)
                if len(kinds) > 1 and corners.shape[1] == dimension + 1:
                    corners, averages = _as_boxes(corners)
                    x, sampling = averages @ x, averages @ sampling
                shared[key] = x, corners, sampling @ block.values
            x, corners, own = shared[key]
            points.append(x @ placement[:3] + placement[3])
            cells.append(corners + count)
            values.append(own)
            count += len(x)
        x = np.vstack(points)
        extent = 1 + max(dimension - 1, *np.flatnonzero(abs(x).max(axis=0) > 1e-12 * abs(x).max()))
        kind = kinds.pop() if len(kinds) == 1 else BOXES[dimension - 1]
        element = basix.ufl.element("P", kind, 1, shape=(int(extent),))
        mesh = create_mesh(MPI.COMM_SELF, np.vstack(cells), element, x[:, :extent].copy())
        space, rows = fem.functionspace(mesh, ("P", 1)), np.empty(count, int)
        rows[mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]] = space.dofmap.list
        own_rows = np.split(rows, np.cumsum([*map(len, points)])[:-1])
        columns = (each.columns for each in self.basis.blocks)
        basis = Basis(count, self.basis.size, tuple(map(Block, own_rows, columns, values)))
        parts = np.arange(len(cells)).repeat([*map(len, cells)])
        return Fields(space, basis, parts[mesh.topology.original_cell_index])


AnyFields: TypeAlias = Fields | FieldList | PartFields


def undivided(space: fem.FunctionSpace, basis: Basis) -> Fields:
    """With one subdomain."""
    return Fields(space, basis, np.zeros(len(space.dofmap.list), int))


def _straight(space: fem.FunctionSpace) -> tuple[Array, Array, sparse.csr_array]:
    """Points, straight cells between them, and the matrix that gives the field at those points.

    Where a field jumps, that is the mean of its values.
    """
    mesh = space.mesh
    degree = max(geometry_degree(mesh), space.ufl_element().degree)
    nodes = lagrange_space(mesh, "P", degree)
    reference, numbers = nodes.element.interpolation_points, nodes.dofmap.list
    corners = np.asarray(basix.geometry(mesh.basix_cell())).astype(int)
    cells = numbers[:, pieces_of(np.rint(degree * reference).astype(int), corners)]
    table = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    i, j = np.nonzero(abs(table) > 1e-12)
    values = table[i, j] / np.bincount(numbers.ravel())[numbers[:, i]]
    places = numbers[:, i].ravel(), space.dofmap.list[:, j].ravel()
    sampling = sparse.csr_array((values.ravel(), places))
    return (
        nodes.tabulate_dof_coordinates(),
        cells.reshape(-1, len(corners)).astype(np.int64),
        sampling,
    )


def _as_boxes(simplices: Array) -> tuple[Array, sparse.csr_array]:
    """A box at each corner of each simplex, and its points as averages of the simplices' points."""
    count = simplices.shape[1]
    subsets = np.zeros((count, 2 ** (count - 1), count), bool)
    for corner in range(count):
        subsets[corner] = np.insert(list(itertools.product((0, 1), repeat=count - 1)), corner, 1, 1)
    members = np.sort(np.where(subsets, simplices[:, None, None], -1), axis=3).reshape(-1, count)
    distinct, cells = np.unique(members, axis=0, return_inverse=True)
    rows, slots = np.nonzero(distinct >= 0)
    averages = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, distinct[rows, slots])))
    return cells.reshape(-1, subsets.shape[1]).astype(np.int64), averages
