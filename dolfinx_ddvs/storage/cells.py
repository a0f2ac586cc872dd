"""Cells as they are saved, and finding them again in a mesh with another numbering."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import basix
import numpy as np
from scipy import sparse, spatial

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.storage.elements import change_of_basis, needs_orientations

CHUNK_ENTRIES = 2**17
"""Nodes and unknowns listed in one chunk of cells."""
SAME_PLACE = 1e-8
"""Nodes closer than this share of their cell's size are one: a mesh file rounds coordinates."""
SAME_VALUE = 1e-8
"""Cells that share an unknown must agree on it to this, for a test field of size 1."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of a space.

    ``nodes`` ``(cells, nodes)`` indexes ``points``; ``rows`` ``(cells, unknowns)`` numbers the
    unknowns. ``index`` is each cell's place in the mesh's input, ``parts`` its subdomain and
    ``orientations`` DOLFINx's permutation info, or zero where the element ignores that.
    """

    points: Array
    nodes: Array
    rows: Array
    index: Array
    parts: Array
    orientations: Array

    @staticmethod
    def of(space: Any, parts: Array | None = None) -> Cells:
        """This rank's cells, ghosts last, with this rank's rows. Collective."""
        mesh, size = space.mesh, space.dofmap.bs
        nodes = mesh.geometry.dofmaps[0]
        rows = size * space.dofmap.list[:, :, None] + np.arange(size, dtype=np.int32)
        zeros = orientations = np.zeros(len(nodes), np.uint8)
        if needs_orientations(space.ufl_element()):
            mesh.topology.create_entity_permutations()
            orientations = mesh.topology.get_cell_permutation_info()
        cells = mesh.topology.index_map(mesh.topology.dim)
        index = np.concatenate([np.arange(*cells.local_range), cells.ghosts])
        with suppress(RuntimeError):  # a submesh has no input, so its own numbers stand in
            index = np.asarray(mesh.topology.original_cell_index)
        return Cells(
            mesh.geometry.x[:, : mesh.geometry.dim],
            nodes,
            rows.reshape(len(nodes), size * rows.shape[1]),
            index,
            zeros if parts is None else parts,
            orientations,
        )

    def chunks(self, owned: int, numbering: Array) -> Iterator[dict[str, Array]]:
        """The arrays of the first ``owned`` cells, a few at a time, with rows renumbered."""
        step = max(1, CHUNK_ENTRIES // (self.nodes.shape[1] + self.rows.shape[1]))
        for first in range(0, owned, step):
            some = slice(first, min(first + step, owned))
            used, nodes = np.unique(self.nodes[some], return_inverse=True)
            chunk = Cells(
                self.points[used],
                nodes.reshape(-1, self.nodes.shape[1]),
                numbering[self.rows[some]],
                self.index[some],
                self.parts[some],
                self.orientations[some],
            )
            yield {name: compact(getattr(chunk, name)) for name in ARRAYS}


ARRAYS = tuple(field.name for field in fields(Cells))


def compact(array: Array) -> Array:
    """Whole numbers in the smallest type that holds them."""
    if array.dtype.kind == "f" or array.min(initial=0) < 0:
        return array
    return array.astype(np.min_scalar_type(array.max(initial=0)))


class Matching:
    """For each cell of this rank, the saved cell that has the same nodes.

    ``found`` marks those that have one. ``vertices`` tells which saved vertex each vertex was.
    """

    def __init__(self, space: Any) -> None:
        self._element = space.ufl_element()
        self.cells = cells = Cells.of(space)
        corners = len(basix.geometry(space.mesh.basix_cell()))
        self.found = np.zeros(len(cells.nodes), bool)
        self.vertices = np.tile(np.arange(corners, dtype=np.uint8), (len(cells.nodes), 1))
        self.rows = np.zeros(cells.rows.shape, np.int64)
        self.parts = np.zeros(len(cells.nodes), np.int32)
        self.orientations = np.zeros(len(cells.nodes), np.int64)

    def search(self, saved: Callable[[], Iterator[Cells]]) -> None:
        """Try the cells' original indices, and then their places.

        Refining a mesh, or writing it to a file, numbers its cells by the partition.
        """
        if self.found.all():
            return
        order = np.argsort(self.cells.index)
        ordered = self.cells.index[order]
        for chunk in saved():
            index = chunk.index.astype(np.int64)
            places = np.minimum(ordered.searchsorted(index), len(order) - 1)
            there = np.flatnonzero(ordered[places] == index)
            self._compare(order[places[there]], chunk, there)
        if self.found.all():
            return
        tree = spatial.KDTree(self.centres())
        reach = np.ptp(self.cells.points, axis=0).max() * 1e-3
        for chunk in saved():
            _, nearest = tree.query(_centres(chunk), distance_upper_bound=reach)
            there = np.flatnonzero(nearest < tree.n)
            there = there[~self.found[nearest[there]]]
            self._compare(nearest[there], chunk, there)

    def centres(self) -> Array:
        return _centres(self.cells)

    def _compare(self, here: Array, chunk: Cells, there: Array) -> None:
        """Record the pairs of cells that have the same nodes, in any order."""
        new, old = self.cells.points[self.cells.nodes[here]], chunk.points[chunk.nodes[there]]
        slack = SAME_PLACE * np.ptp(new, axis=1).max(axis=1)
        slack += 64 * np.finfo(new.dtype).eps * abs(new).max(axis=(1, 2))
        same = abs(new - old).max(axis=(1, 2)) <= slack
        others = np.flatnonzero(~same)
        others = others[abs((new - old)[others].mean(axis=1)).max(axis=1) <= slack[others]]
        distances = abs(new[others, :, None] - old[others, None]).max(axis=3)
        turned = distances.min(axis=2).max(axis=1) <= slack[others]
        self.vertices[here[others[turned]]] = distances[turned, : self.vertices.shape[1]].argmin(2)
        same[others[turned]] = True
        here, there = here[same], there[same]
        self.found[here] = True
        self.rows[here], self.parts[here] = chunk.rows[there], chunk.parts[there]
        self.orientations[here] = chunk.orientations[there]

    def transfer(self, size: int) -> tuple[Array, sparse.csc_array | None]:
        """The saved rows that this rank needs, and the matrix from those to its ``size`` rows.

        There is no matrix if cells that share an unknown here did not share it then.
        """
        needed, columns = np.unique(self.rows, return_inverse=True)
        columns, rows = columns.reshape(self.rows.shape), self.cells.rows
        # One cell speaks for each row; a test field shows whether the others agree.
        speaker = np.zeros(size, np.int64)
        speaker[rows.ravel()] = np.arange(rows.size)
        speaks = speaker[rows] == np.arange(rows.size).reshape(rows.shape)
        test, seen = np.sin(needed + 1.0), np.empty(rows.shape)
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for cells in self._alike():
            first = cells[0]
            local = change_of_basis(
                self._element,
                self.vertices[first],
                self.orientations[first],
                self.cells.orientations[first],
            )
            seen[cells] = test[columns[cells]] @ local.T
            new, old = local.nonzero()
            cell, entry = speaks[cells][:, new].nonzero()
            cell, new, old = cells[cell], new[entry], old[entry]
            entries.append((local[new, old], rows[cell, new], columns[cell, old]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((values, tuple(places)), shape=(size, len(needed)))
        agree = abs((matrix @ test)[rows] - seen).max(initial=0) < SAME_VALUE
        return needed, matrix if agree else None

    def _alike(self) -> list[Array]:
        """The cells, in groups that need one change of basis."""
        if not len(self.found):
            return []
        keys = np.vstack([self.vertices.T, self.orientations, self.cells.orientations])
        order = np.lexsort(keys)
        return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)


def _centres(cells: Cells) -> Array:
    total = np.zeros((len(cells.nodes), cells.points.shape[1]))
    for nodes in cells.nodes.T:
        total += cells.points[nodes]
    return total / cells.nodes.shape[1]
