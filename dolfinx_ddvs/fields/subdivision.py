"""Cells of high order as straight cells between their nodes.

XDMF has no cell above the second order. DOLFINx writes one all the same, and VTK's reader crashes.
"""

from __future__ import annotations

import itertools
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix.ufl
import numpy as np
from dolfinx import fem, graph
from dolfinx.mesh import create_mesh

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.nodal import geometry_degree, lagrange_space, node_values


class Subdivision:
    """``functions`` has a twin of each of ``sources``, on a mesh of the first order.

    The sources are those of a `Nodal` on the geometry. Each rank keeps its own cells.
    """

    def __init__(self, sources: list[fem.Function]) -> None:
        mesh = sources[0].function_space.mesh
        nodes = lagrange_space(mesh, "P", geometry_degree(mesh))
        numbering, dimension = nodes.dofmap.index_map, mesh.topology.dim
        lattice = np.rint(geometry_degree(mesh) * nodes.element.interpolation_points).astype(int)
        corners = basix.geometry(mesh.basix_cell()).astype(int)
        pieces = pieces_of(lattice, corners)
        cells = nodes.dofmap.list[: mesh.topology.index_map(dimension).size_local][:, pieces]
        cells = numbering.local_to_global(cells.ravel()).reshape(-1, len(corners))
        x = nodes.tabulate_dof_coordinates()[: numbering.size_local, : mesh.geometry.dim]
        element = basix.ufl.element("P", mesh.basix_cell(), 1, shape=(mesh.geometry.dim,))

        def stay(*_: Any) -> Any:
            return graph.adjacencylist(
                np.full((len(cells), 1), mesh.comm.rank, np.int32)
            )._cpp_object

        fine = create_mesh(mesh.comm, cells, element, x, stay)
        parents = (fine.topology.original_cell_index - (mesh.comm.exscan(len(cells)) or 0)) // len(
            pieces
        )
        places = numbering.global_to_local(fine.geometry.input_global_indices)

        self.functions: list[fem.Function] = []
        self._copies: list[tuple[fem.Function, fem.Function, Array]] = []
        for source in sources:
            in_cells = source.ufl_element().embedded_superdegree == 0
            space = lagrange_space(fine, *(("DG", 0) if in_cells else ("P", 1)), source.ufl_shape)
            twin = fem.Function(space, name=source.name, dtype=np.float64)
            rows = np.empty(len(node_values(twin)), int)
            if in_cells:
                rows[space.dofmap.list] = source.function_space.dofmap.list[parents]
            else:
                own = np.empty(len(node_values(source)), int)
                own[nodes.dofmap.list] = source.function_space.dofmap.list
                rows[space.dofmap.list] = own[places[fine.geometry.dofmaps[0]]]
            self.functions.append(twin)
            self._copies.append((twin, source, rows))

    def update(self) -> None:
        """Copy the sources' present values."""
        for twin, source, rows in self._copies:
            node_values(twin)[:] = node_values(source)[rows]


def pieces_of(lattice: Array, corners: Array) -> Array:
    """Cells ``(pieces, corners)`` between a reference cell's nodes, which are ``lattice`` points.

    In the coordinates ``y_k = x_k + ... + x_d`` a simplex is cut as the cubes of the lattice are:
    into the paths from a corner to the opposite one that step along each axis once.
    """
    dimension, shapes = lattice.shape[1], [corners]
    if len(corners) == dimension + 1:
        lattice, steps = lattice[:, ::-1].cumsum(axis=1), np.eye(dimension + 1, dtype=int)[:, 1:]
        orders = itertools.permutations(range(dimension))
        shapes = [steps[:, order].cumsum(axis=0) for order in orders]
    node = {tuple(point): index for index, point in enumerate(lattice)}
    pieces = [
        [node.get(tuple(each), -1) for each in point + shape]
        for point in lattice
        for shape in shapes
    ]
    return np.array([piece for piece in pieces if -1 not in piece])
