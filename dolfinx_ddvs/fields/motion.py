"""A space and its nodes on moved coordinates. The user's mesh is never changed."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh, create_geometry
from scipy import sparse, spatial

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.interpolated_data import simple_spaces


def moved_space(space: fem.FunctionSpace, x: Array) -> fem.FunctionSpace:
    """A twin on the nodes ``x`` ``(nodes, 3)``, which shares the topology and the numbering."""
    mesh, old = space.mesh, space.mesh.geometry
    nodes = np.ascontiguousarray(x[:, : old.dim], np.float64)
    geometry = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], nodes, old.input_global_indices
    )
    twin = Mesh(
        cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object),
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
    )
    twin.name = mesh.name
    parts = twin._cpp_object, space.element._cpp_object, space.dofmap._cpp_object
    return fem.FunctionSpace(twin, space.ufl_element(), cpp.fem.FunctionSpace_float64(*parts))


def moved_points(space: fem.FunctionSpace, points: Array, shapes: Iterable[Array]) -> Array:
    """Where nodes of ``space`` at ``points`` ``(samples, n, 3)`` go, in each sample's shape.

    A shape is its ``mesh.geometry.x``. A point that is NaN stays so. Collective.
    """
    mesh = space.mesh
    distinct, index = np.unique(np.nan_to_num(points).reshape(-1, 3), axis=0, return_inverse=True)
    weights = _interpolation(space, distinct)
    pairs = zip(index.reshape(points.shape[:2]), shapes, strict=True)
    return points + mesh.comm.allreduce(
        np.array([weights[rows] @ (x - mesh.geometry.x) for rows, x in pairs])
    )


def _interpolation(space: fem.FunctionSpace, points: Array) -> sparse.csr_array:
    """From the geometry's nodes to the space's nodes at ``points``. One rank has each row."""
    mesh, x, cells = space.mesh, space.mesh.geometry.x, space.mesh.geometry.dofmaps[0]
    reference = np.vstack([sub.element.interpolation_points for _, sub in simple_spaces(space, ())])
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    shapes = element.tabulate(0, reference)[0, :, :, 0]
    distances, nearest = spatial.KDTree((shapes @ x[cells]).reshape(-1, 3)).query(points)
    mine = np.flatnonzero(np.argmin(mesh.comm.allgather(distances), axis=0) == mesh.comm.rank)
    cell, within = np.divmod(nearest[mine], len(reference))
    places = mine.repeat(cells.shape[1]), cells[cell].ravel()
    return sparse.csr_array((shapes[within].ravel(), places), (len(points), len(x)))
