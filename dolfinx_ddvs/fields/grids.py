"""PyVista grids of a mesh and of the fields on it."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem, plot
from dolfinx.mesh import exterior_facet_indices
from scipy.spatial import KDTree

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.nodal import Nodal, by_mesh, geometry_degree, node_values
from dolfinx_ddvs.system.parallel import Layout

pyvista = require_plotting("pyvista")

SAME_POINT = 1e-7
"""Points this close, relative to a surface's size, are one: VTK makes new ones as float32."""

SUBDOMAIN = "subdomain"
"""The name of the cell array that tells the subdomains apart."""


def local_grid(fields: Fields | FieldList, coordinates: Array) -> Any:
    """This rank's own cells, with each member of the field as point data: a block for each mesh."""
    blocks = [_local_grid(each, coordinates) for each in by_mesh(fields, "u")]
    return blocks[0] if len(blocks) == 1 else pyvista.MultiBlock(blocks)


def _local_grid(nodal: Nodal, coordinates: Array) -> Any:
    nodal.update(coordinates)
    grid = pyvista.UnstructuredGrid(*plot.vtk_mesh(nodal.functions[0].function_space))
    grid.cell_data[SUBDOMAIN] = nodal.cell_parts[: grid.n_cells].copy()
    for function in nodal.functions:
        values = node_values(function)
        if function.ufl_shape == (2,):  # VTK warps and draws arrows by three components only
            values = np.pad(values, ((0, 0), (0, 1)))
        grid.point_data[function.name] = values if function.ufl_shape else values[:, 0]
    grid.set_active_scalars(nodal.functions[0].name)
    return grid


def joined(pieces: list[Any]) -> Any:
    """One grid with the points of all, in their order."""
    if len(pieces) == 1 and isinstance(pieces[0], pyvista.UnstructuredGrid):
        return pieces[0]
    return pyvista.MultiBlock(pieces).combine() if pieces else pyvista.UnstructuredGrid()


def gather(comm: Any, rows: Array) -> Array:
    """All ranks' ``rows``, in order, on rank 0. The other ranks get none."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def gather_nodes(space: fem.FunctionSpace, values: Array) -> Array:
    """Rows for this rank's nodes, as rows for the points of `whole_grid`."""
    return gather(space.mesh.comm, values[: space.dofmap.index_map.size_local])


def whole_grid(space: fem.FunctionSpace, cell_parts: Array) -> Any:
    """All cells of a Lagrange space on rank 0, joined across ranks. Elsewhere it is empty."""
    comm = space.mesh.comm
    cells, types, points = plot.vtk_mesh(space)
    cells = cells.reshape(-1, 1 + space.dofmap.list.shape[1]).astype(np.int64)
    numbers = space.dofmap.index_map.local_to_global(np.arange(len(points), dtype=np.int32))
    cells[:, 1:] = numbers[cells[:, 1:]]
    parts = gather(comm, cell_parts[: len(cells)])
    pieces = gather(comm, cells).ravel(), gather(comm, types), gather_nodes(space, points)
    if comm.rank:
        return pyvista.UnstructuredGrid()
    grid = pyvista.UnstructuredGrid(*pieces)
    grid.cell_data[SUBDOMAIN] = parts
    return grid


def whole_mesh(mesh: Any, cell_parts: Array) -> Any:
    """`whole_grid` of the mesh's own nodes."""
    return whole_grid(fem.functionspace(mesh, ("P", geometry_degree(mesh))), cell_parts)


def whole_interface(mesh: Any, cell_parts: Array) -> Any:
    """The facets between two subdomains, on rank 0. Elsewhere it is empty."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets, numbering = topology.connectivity(dim, dim - 1), topology.index_map(dim - 1)
    layout = Layout(mesh.comm, numbering.size_local, numbering.ghosts)
    # A facet's second cell may be on another rank, with no ghost here.
    parts = np.repeat(cell_parts, np.diff(facets.offsets)).astype(float)
    highest = np.full((layout.size, 2), -np.inf)
    np.maximum.at(highest, facets.array, np.column_stack([parts, -parts]))
    between = np.flatnonzero(layout.collect(highest, np.maximum).sum(axis=1) > 0)
    return _whole_facets(mesh, between)


def whole_contacts(meshes: list[Any]) -> Any:
    """The outer facets that two meshes have in common, on rank 0. Elsewhere it is empty."""
    skin = joined([_whole_facets(each, exterior_facet_indices(each.topology)) for each in meshes])
    if not skin.n_cells:
        return skin
    centres = skin.cell_centers().points
    pairs = KDTree(centres).query_pairs(SAME_POINT * skin.length, output_type="ndarray")
    return skin.extract_cells(pairs[:, 0]) if len(pairs) else joined([])


def _whole_facets(mesh: Any, facets: Array) -> Any:
    piece = plot.vtk_mesh(mesh, mesh.topology.dim - 1, facets.astype(np.int32))
    pieces = [each for each in mesh.comm.gather(piece) or [] if len(each[0])]
    return joined([pyvista.UnstructuredGrid(*each) for each in pieces])
