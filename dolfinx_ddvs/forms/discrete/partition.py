"""From cell tags to subdomains, and unknowns grouped by the subdomains that they touch."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import Region, check_tags
from dolfinx_ddvs.system.affine import Partition
from dolfinx_ddvs.system.grouping import group_rows, incidence
from dolfinx_ddvs.system.parallel import Layout, collective


def unrolled(blocks: Array, size: int) -> Array:
    """Rows ``(..., n * size)`` from block indices ``(..., n)``."""
    rows = blocks[..., None] * size + np.arange(size, dtype=blocks.dtype)
    return rows.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)


def cell_rows(space: fem.FunctionSpace) -> Array:
    """Each cell's rows, ``(cells, unknowns of a cell)``. ``space`` may be a sub-space."""
    return unrolled(space.dofmap.list, space.dofmap.bs)


def layout_of(space: fem.FunctionSpace) -> Layout:
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    return Layout(space.mesh.comm, index_map.size_local * size, unrolled(index_map.ghosts, size))


def read_subdomains(mesh: Mesh, tags: MeshTags | None) -> tuple[tuple[int | None, ...], Array]:
    """The subdomains' tags, untagged cells last, and each cell's index into them."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    owned = index_map.size_local
    parts = la.vector(index_map, dtype=np.int32)
    if tags is None:
        return (None,), np.zeros(len(parts.array), np.int32)
    check_tags(tags, mesh, mesh.topology.dim, "The subdomains")
    mine = tags.indices < owned
    cells, values = tags.indices[mine], tags.values[mine]
    with collective(mesh.comm):
        if (values != np.round(values)).any():
            raise FormError("The subdomains' tags must be integers.")
    known = np.unique(np.concatenate(mesh.comm.allgather(np.unique(values))))
    parts.array[:] = len(known)
    parts.array[cells] = np.searchsorted(known, values)
    parts.scatter_forward()
    untagged = mesh.comm.allreduce(int((parts.array[:owned] == len(known)).sum()))
    return (*(int(tag) for tag in known), *([None] if untagged else [])), parts.array.copy()


def partition_of(
    space: fem.FunctionSpace,
    layout: Layout,
    tags: tuple[int | None, ...],
    cell_parts: Array,
    couplings: Iterable[Region],
    fixed: Array,
) -> Partition:
    """``couplings`` are the regions of the dS terms, and ``fixed`` masks the Dirichlet rows."""
    rows = cell_rows(space)
    cells = np.arange(space.mesh.topology.index_map(space.mesh.topology.dim).size_local)
    parts = cell_parts[cells]
    for region in couplings:
        pairs = region.cells[cell_parts[region.cells[:, 0]] != cell_parts[region.cells[:, 1]]]
        cells = np.concatenate([cells, pairs.ravel()])
        parts = np.concatenate([parts, cell_parts[pairs[:, ::-1]].ravel()])
    touches = incidence(rows[cells].ravel(), np.repeat(parts, rows.shape[1]), layout, len(tags))
    return group_rows(touches, layout, tags, fixed)
