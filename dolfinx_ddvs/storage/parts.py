"""The modes of an assembly, to a file and back. Copies of a part are written once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_ddvs.errors import ModelFileError
from dolfinx_ddvs.fields.parts import PartFields, undivided
from dolfinx_ddvs.storage.archive import ArchiveReader, Damage, reading
from dolfinx_ddvs.storage.kinds import SavedFields, SavedParts
from dolfinx_ddvs.storage.modes import Chunk, read_fields, write_fields
from dolfinx_ddvs.system.basis import Basis, Block


def write_parts(fields: PartFields, write: Callable[[Chunk], None]) -> SavedParts:
    blocks, kinds, saved = fields.basis.blocks, dict[int, int](), list[SavedFields]()
    for space, block in zip(fields.spaces.values(), blocks, strict=True):
        if id(block.values) not in kinds:
            kinds[id(block.values)] = index = len(saved)
            saved.append(
                write_fields(undivided(space, Basis.dense(block.values)), write, f"fields/{index}")
            )
    columns = np.concatenate([each.columns for each in blocks])
    write({"fields/columns": columns, "fields/placements": fields.placements})
    return SavedParts(
        tuple(fields.spaces), tuple(kinds[id(each.values)] for each in blocks), tuple(saved)
    )


def read_parts(
    reader: ArchiveReader, saved: SavedParts, spaces: Mapping[Any, Any], size: int
) -> PartFields:
    if differing := set(spaces) ^ set(saved.names):
        raise ModelFileError(
            f"{str(reader.path)!r} holds an assembly, so V must be that Assembly, with the parts "
            f"that it had. These are only in one of the two: {sorted(map(str, differing))[:8]}."
        )
    values, blocks, rows, used = {}, [], 0, 0
    with reading(reader.path):
        columns, placements = reader.array("fields/columns"), reader.array("fields/placements")
        for name, kind in zip(saved.names, saved.kinds, strict=True):
            if (key := (kind, id(spaces[name]))) not in values:
                own = read_fields(reader, saved.fields[kind], spaces[name], size, f"fields/{kind}")
                values[key] = own.basis.blocks[0].values
            count, width = values[key].shape
            blocks.append(
                Block(np.arange(rows, rows + count), columns[used : used + width], values[key])
            )
            rows, used = rows + count, used + width
        if used != len(columns) or columns.max() >= size or placements.shape != (len(blocks), 4, 3):
            raise Damage("its parts do not fit its coordinates")
    own_spaces = {name: spaces[name] for name in saved.names}
    return PartFields(own_spaces, placements, Basis(rows, size, tuple(blocks)))
