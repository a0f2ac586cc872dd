"""Unknowns, grouped by the subdomains that they touch on any rank."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.affine import DIRICHLET, Part, Partition
from dolfinx_ddvs.system.parallel import Layout


def group_rows(
    touches: sparse.csr_array, layout: Layout, tags: tuple[int | None, ...], fixed: Array
) -> Partition:
    """``touches`` ``(rows, parts)`` is what this rank knows; ``fixed`` masks the Dirichlet rows."""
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


def incidence(rows: Array, parts: Array, layout: Layout, count: int) -> sparse.csr_array:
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
    theirs = incidence(rows - layout.starts[layout.comm.rank], parts, layout, touches.shape[1])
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
