"""A space on moved coordinates. The user's mesh is never changed."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh, create_geometry

from dolfinx_ddvs.base.arrays import Array


def moved_mesh(mesh: Mesh, displacement: Array) -> Mesh:
    """A twin whose nodes have moved by ``(nodes, 3)``, which shares the topology."""
    old = mesh.geometry
    nodes = np.ascontiguousarray((old.x + displacement)[:, : old.dim], np.float64)
    geometry = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], nodes, old.input_global_indices
    )
    twin = Mesh(
        cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object),
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
    )
    twin.name = mesh.name
    return twin


def moved_space(space: fem.FunctionSpace, twin: Mesh) -> fem.FunctionSpace:
    """The same numbering on a `moved_mesh`."""
    parts = twin._cpp_object, space.element._cpp_object, space.dofmap._cpp_object
    return fem.FunctionSpace(twin, space.ufl_element(), cpp.fem.FunctionSpace_float64(*parts))
