"""The modes of a distributed basis, to a file and back, one small chunk at a time.

Rows keep the numbers that they had when saved. What a number means is told by the saved cells,
which are found again by their places, so that a file does not depend on any partition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ModelFileError
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.storage.archive import ArchiveReader, Damage, reading
from dolfinx_ddvs.storage.cells import ARRAYS, Cells, Matching, compact
from dolfinx_ddvs.storage.elements import describe
from dolfinx_ddvs.storage.kinds import SavedFields, SavedList, SavedMotion, SavedSpace
from dolfinx_ddvs.system.basis import Basis, Block
from dolfinx_ddvs.system.geometry import Geometry, displacement_rows
from dolfinx_ddvs.system.parallel import collective

CHUNK_ENTRIES = 2**20
"""Values of modes in one chunk: 8 MB, which is all that a rank holds of the others' rows."""
_DIFFERENCES = {
    "cell_type": "the mesh's cell type",
    "dimension": "the mesh's geometric dimension",
    "nodes_per_cell": "the mesh's number of nodes in a cell",
    "cells": "the mesh's number of cells",
    "element": "the element",
    "unknowns": "the number of unknowns",
}

Chunk = dict[str, Array]


def write_fields(
    fields: Fields, write: Callable[[Chunk], None], root: str = "fields"
) -> SavedFields:
    """Hand every rank's cells and rows to ``write``, on all ranks together."""
    space, mesh = fields.space, fields.space.mesh
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    numbering = (size * blocks[:, None] + np.arange(size)).ravel()

    def in_turn(folder: str, chunks: Iterator[Chunk]) -> int:
        count = 0
        for rank in range(mesh.comm.size):
            while True:
                with collective(mesh.comm):
                    chunk = next(chunks, None) if rank == mesh.comm.rank else None
                if mesh.comm.size > 1:
                    chunk = mesh.comm.bcast(chunk, root=rank)
                if chunk is None:
                    break
                write({f"{folder}/{count}/{name}": array for name, array in chunk.items()})
                count += 1
        return count

    def own_rows(block: Block) -> Iterator[Chunk]:
        owned = int(block.rows.searchsorted(size * index_map.size_local))
        step = max(1, CHUNK_ENTRIES // max(len(block.columns), 1))
        for first in range(0, owned, step):
            some = slice(first, min(first + step, owned))
            yield {"rows": compact(numbering[block.rows[some]]), "values": block.values[some]}

    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    cells = in_turn(f"{root}/cells", Cells.of(space, fields.cell_parts).chunks(owned, numbering))
    counts = []
    for number, block in enumerate(fields.basis.blocks):
        write({f"{root}/blocks/{number}/columns": compact(block.columns)})
        counts.append(in_turn(f"{root}/blocks/{number}", own_rows(block)))
    motion = None
    if (geometry := fields.geometry) is not None:
        nodes = _geometry_space(mesh)
        values = geometry.displacements[displacement_rows(nodes), : mesh.geometry.dim]
        basis = Basis.dense(values.reshape(len(values) * mesh.geometry.dim, values.shape[2]))
        own = write_fields(Fields(nodes, basis, fields.cell_parts), write, f"{root}/motion")
        motion = SavedMotion(geometry.coefficients, own)
    return SavedFields(_summary(space), cells, tuple(counts), motion)


def _geometry_space(mesh: Any) -> fem.FunctionSpace:
    return fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())


def _read_geometry(reader: ArchiveReader, saved: SavedMotion, mesh: Any, root: str) -> Geometry:
    nodes, count, dim = _geometry_space(mesh), len(saved.coefficients), mesh.geometry.dim
    basis, rows = (
        read_fields(reader, saved.fields, nodes, count, root).basis,
        displacement_rows(nodes),
    )
    displacements = np.zeros((len(mesh.geometry.x), 3, count))
    displacements[rows, :dim] = basis.expand(np.eye(count)).reshape(len(rows), dim, count)
    return Geometry(saved.coefficients, displacements)


def read_fields(
    reader: ArchiveReader, saved: SavedFields, space: Any, size: int, root: str = "fields"
) -> Fields:
    """The ``size`` saved modes on ``space``. Every rank reads all chunks, and keeps its share."""
    then, now = asdict(saved.space), asdict(_summary(space))
    differing = [key for key in _DIFFERENCES if then[key] != now[key]]
    if differing:
        # The number of unknowns follows from the rest, and only hides the cause.
        causes = [key for key in differing if key != "unknowns"] or differing
        texts = [f"{_DIFFERENCES[key]} is {now[key]}, but was {then[key]}" for key in causes]
        raise _another_space(reader, "; ".join(texts))

    def cells() -> Iterator[Cells]:
        for chunk in range(saved.cell_chunks):
            yield Cells(*(reader.array(f"{root}/cells/{chunk}/{name}") for name in ARRAYS))

    matching = Matching(space)
    index_map = space.dofmap.index_map
    rows = space.dofmap.index_map_bs * (index_map.size_local + index_map.num_ghosts)
    with collective(space.mesh.comm), reading(reader.path):
        matching.search(cells)
        if not matching.found.all():
            place = ", ".join(f"{x:.6g}" for x in matching.centres()[~matching.found][0])
            raise _another_space(
                reader,
                f"the mesh's coordinates differ, as no saved cell matches the one at ({place})",
            )
        needed, transfer = matching.transfer(rows)
        if transfer is None:
            raise _another_space(reader, "the mesh's cells are joined to each other differently")
        blocks = tuple(
            _read_block(reader, f"{root}/blocks/{number}", chunks, needed, transfer)
            for number, chunks in enumerate(saved.block_chunks)
        )
        if any(block.columns.max(initial=-1) >= size for block in blocks):
            raise Damage("it has more modes than coordinates")
        if blocks and np.bincount(np.concatenate([b.rows for b in blocks])).max(initial=0) > 1:
            raise _another_space(reader, "the mesh's cells are oriented differently")
    geometry = None
    if saved.motion is not None:
        geometry = _read_geometry(reader, saved.motion, space.mesh, f"{root}/motion")
    return Fields(space, Basis(rows, size, blocks), matching.parts, geometry)


def read_list(
    reader: ArchiveReader, saved: SavedList, spaces: Mapping[Any, Any], size: int
) -> FieldList:
    if list(spaces) != list(range(len(saved.fields))):
        raise ModelFileError(
            f"{str(reader.path)!r} was saved on {len(saved.fields)} spaces. Give as V their "
            "ufl.MixedFunctionSpace, or a list of them."
        )
    numbered = enumerate(saved.fields)
    return FieldList(
        tuple(read_fields(reader, x, spaces[k], size, f"fields/{k}") for k, x in numbered)
    )


def _read_block(
    reader: ArchiveReader,
    folder: str,
    chunks: int,
    needed: Array,
    transfer: sparse.csc_array,
) -> Block:
    def share(chunk: int) -> tuple[Array, Array]:
        """Which of a chunk's rows are needed, and their places among those."""
        rows = reader.array(f"{folder}/{chunk}/rows").astype(np.int64)
        places = needed.searchsorted(rows)
        wanted = places < len(needed)
        wanted[wanted] = needed[places[wanted]] == rows[wanted]
        return wanted, places[wanted]

    columns = reader.array(f"{folder}/columns").astype(np.int64)
    shares = [share(chunk) for chunk in range(chunks)]
    touched = [np.unique(transfer[:, places].indices) for _, places in shares]
    rows = np.unique(np.concatenate([np.empty(0, np.int64), *touched]))
    if len(rows) * len(columns) > reader.size:
        raise Damage("its modes claim to be larger than the file")
    values = np.zeros((len(rows), len(columns)), order="F")
    for chunk, ((wanted, places), some) in enumerate(zip(shares, touched, strict=True)):
        if len(places):
            part = reader.array(f"{folder}/{chunk}/values")[wanted]
            values[rows.searchsorted(some)] += sparse.csr_array(transfer[:, places])[some] @ part
    return Block(rows, columns, values)


def _summary(space: Any) -> SavedSpace:
    mesh = space.mesh
    return SavedSpace(
        cell_type=mesh.topology.cell_name(),
        dimension=mesh.geometry.dim,
        nodes_per_cell=mesh.geometry.dofmaps[0].shape[1],
        cells=mesh.topology.index_map(mesh.topology.dim).size_global,
        element=describe(space.ufl_element()),
        unknowns=space.dofmap.index_map.size_global * space.dofmap.index_map_bs,
    )


def _another_space(reader: ArchiveReader, difference: str) -> ModelFileError:
    return ModelFileError(
        f"V is not the space that {str(reader.path)!r} was saved on: {difference}. Make the same "
        "mesh and element again, or load the model without V for its outputs alone."
    )
