"""From cell tags to subdomains, and unknowns grouped by the subdomains that they touch."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import Region, check_tags
from dolfinx_ddvs.system.affine import DIRICHLET, Part, Partition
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
    touches = _incidence(rows[cells].ravel(), np.repeat(parts, rows.shape[1]), layout, len(tags))
    sets, set_of = _distinct_rows(_at_owners(touches, layout), layout)
    set_of = layout.spread(set_of)

    members = [part for each in sets for part in each]
    starts = np.cumsum([0, *map(len, sets)])
    table = sparse.csr_array((np.ones(len(members), bool), members, starts), (len(sets), len(tags)))
    by_part = table[set_of].tocsc()
    by_part.sort_indices()
    part_rows = np.split(by_part.indices, by_part.indptr[1:-1])

    used = layout.sum(np.bincount(set_of[~fixed], minlength=len(sets))) > 0
    return Partition(
        parts=tuple(Part(tag, each) for tag, each in zip(tags, part_rows, strict=True)),
        groups=tuple(each for each, keep in zip(sets, used, strict=True) if keep),
        group_of=np.where(fixed, DIRICHLET, (np.cumsum(used) - 1)[set_of]),
    )


def _incidence(rows: Array, parts: Array, layout: Layout, count: int) -> sparse.csr_array:
    matrix = sparse.csr_array((np.ones(len(rows), bool), (rows, parts)), (layout.size, count))
    matrix.sum_duplicates()
    return matrix


def _at_owners(touches: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    """The owned rows, with the subdomains that they touch on other ranks added in."""
    if layout.comm.size == 1:
        return touches
    ghosts = touches[layout.owned :].tocoo()
    pairs = np.column_stack([layout.indices[layout.owned + ghosts.row], ghosts.col])
    owners = np.searchsorted(layout.starts, pairs[:, 0], side="right") - 1
    sent = [pairs[owners == rank] for rank in range(layout.comm.size)]
    rows, parts = np.concatenate(layout.comm.alltoall(sent)).T
    theirs = _incidence(rows - layout.starts[layout.comm.rank], parts, layout, touches.shape[1])
    return (touches + theirs)[: layout.owned]


def _distinct_rows(
    touches: sparse.csr_array, layout: Layout
) -> tuple[list[tuple[int, ...]], Array]:
    """The sets of subdomains on all ranks, interiors first, and each row's index into them."""
    touches.sort_indices()
    counts = np.diff(touches.indptr)
    mine: list[tuple[int, ...]] = []
    index = np.empty(len(counts), np.int64)
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        members = touches.indices[touches.indptr[rows, None] + np.arange(count)]
        if count == 1:  # most rows, and much faster to sort as numbers
            distinct, inverse = np.unique(members, return_inverse=True)
        else:
            distinct, inverse = np.unique(members, axis=0, return_inverse=True)
        index[rows] = len(mine) + inverse.ravel()
        mine += map(tuple, distinct.reshape(len(distinct), count).tolist())
    everyone = {each for ranks in layout.comm.allgather(mine) for each in ranks}
    sets = sorted(everyone, key=lambda each: (len(each), each))
    position = {each: at for at, each in enumerate(sets)}
    return sets, np.array([position[each] for each in mine], np.int64)[index]
