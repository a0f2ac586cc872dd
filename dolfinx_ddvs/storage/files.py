"""Saving and loading a whole model."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ModelFileError, warn
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.storage.archive import ArchiveReader, Damage, Writer, checksum, reading
from dolfinx_ddvs.storage.kinds import SavedFields, SavedList, SavedParts
from dolfinx_ddvs.storage.records import UnknownKind, decode, encode
from dolfinx_ddvs.system.parallel import collective

if TYPE_CHECKING:
    from dolfinx_ddvs.fields.parts import AnyFields

FIELDS = "fields/"
"""The arrays that grow with the mesh have names that start so."""


@dataclass(frozen=True)
class Origin:
    """Where the fields are that a model was loaded without; ``path`` is None if in no file."""

    path: Path | None = None
    checksum: str = ""


def load(
    path: str | os.PathLike[str], spaces: Mapping[Any, Any] | None
) -> tuple[Reduced, AnyFields | None, Origin | None]:
    """A file's model, its fields, and where they are if they were left in the file.

    ``spaces`` has each part's space by name, or a problem's as `named_spaces` has them.
    """
    source = _read_path(path)
    comm = None if spaces is None else _communicator([*spaces.values()])
    with ExitStack() as stack:
        with _together(comm):
            reader = stack.enter_context(closing(ArchiveReader(source)))
            reduced, saved = _decode(reader, "model", Reduced), _saved_fields(reader)
            if comm is not None and saved is None:
                raise ModelFileError(
                    f"{str(source)!r} was saved without its fields. Load it without V, or save "
                    "the model again where it still has them."
                )
        if comm is None or spaces is None or saved is None:
            return reduced, None, _origin(source, reader.checksums) if saved else None
        if comm.size > 1 and len(set(comm.allgather(checksum(reader.checksums)))) > 1:
            raise ModelFileError(
                f"The ranks see different files at {str(source)!r}. Load it again."
            )
        from dolfinx_ddvs.storage.modes import read_fields, read_list
        from dolfinx_ddvs.storage.parts import read_parts

        if isinstance(saved, SavedParts):
            return reduced, read_parts(reader, saved, spaces, reduced.rom.size), None
        if isinstance(saved, SavedList):
            return reduced, read_list(reader, saved, spaces, reduced.rom.size), None
        if None not in spaces:
            raise ModelFileError(
                f"{str(source)!r} holds no assembly, and one space. Give that space as V."
            )
        return reduced, read_fields(reader, saved, spaces[None], reduced.rom.size), None


def save(
    path: str | os.PathLike[str],
    reduced: Reduced,
    fields: AnyFields | None,
    origin: Origin | None,
    with_fields: bool,
) -> Origin | None:
    """Write a model with its ``fields``, or with those at its ``origin``; return the new origin."""
    target = _read_path(path)
    comm = None if fields is None else fields.comm
    with ExitStack() as stack:
        with _together(comm):
            records, arrays = encode(reduced, "model")
            decode(records, arrays.__getitem__, Reduced)  # never write what would not load
            source = _open_origin(origin, target) if origin and with_fields else None
            if source is not None:
                stack.callback(source.close)
            writer = None
            if comm is None or comm.rank == 0:
                writer = stack.enter_context(closing(Writer(target)))

        def write(chunk: dict[str, Array]) -> None:
            with _together(comm):
                if writer is not None:
                    for name, array in chunk.items():
                        writer.add(name, array)

        write(arrays)
        saved = None
        if source is not None:
            saved = _saved_fields(source)
            for name in _field_arrays(source.checksums):
                write({name: source.array(name)})
            source.close()
        elif fields is not None and with_fields:
            saved = _write_fields(fields, write)
        with _together(comm):
            if writer is not None:
                writer.commit({"model": records, "fields": saved and encode(saved, "")[0]})
    return _origin(target, writer.checksums) if source and writer else origin


def _write_fields(fields: AnyFields, write: Any) -> SavedFields | SavedList | SavedParts:
    from dolfinx_ddvs.fields.functions import FieldList
    from dolfinx_ddvs.fields.parts import PartFields
    from dolfinx_ddvs.storage.modes import write_fields
    from dolfinx_ddvs.storage.parts import write_parts

    if isinstance(fields, FieldList):
        numbered = enumerate(fields.members)
        return SavedList(tuple(write_fields(each, write, f"fields/{k}") for k, each in numbered))
    return (
        write_parts(fields, write)
        if isinstance(fields, PartFields)
        else write_fields(fields, write)
    )


def _read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The name of a model file must be a string or a path, not {path!r}.")
    return Path(path).expanduser()


def _communicator(spaces: list[Any]) -> Any:
    from dolfinx import fem

    for space in spaces or [None]:
        if not isinstance(space, fem.FunctionSpace):
            raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
        if len(space.component()):
            raise ValueError("V is a view of a sub-space. Give the problem's own function space.")
    return spaces[0].mesh.comm


def _together(comm: Any) -> AbstractContextManager[None]:
    return nullcontext() if comm is None else collective(comm)


def _decode(reader: ArchiveReader, part: str, root: Any) -> Any:
    with reading(reader.path):
        try:
            return decode(reader.manifest[part], reader.array, root, reader.manifest["version"])
        except UnknownKind as error:
            raise ModelFileError(
                f"{str(reader.path)!r} holds {error}, so a newer release wrote it. "
                "Upgrade dolfinx-ddvs."
            ) from error


def _saved_fields(reader: ArchiveReader) -> SavedFields | SavedList | SavedParts | None:
    if not reader.manifest.get("fields"):
        return None
    saved = _decode(reader, "fields", SavedFields | SavedList | SavedParts)
    with reading(reader.path):
        if saved.chunks > len(reader.checksums):
            raise Damage("it lists more chunks of fields than it has arrays")
    return saved


def _field_arrays(checksums: dict[str, str]) -> Iterator[str]:
    return (name for name in checksums if name.startswith(FIELDS))


def _origin(path: Path, checksums: dict[str, str]) -> Origin:
    return Origin(path.resolve(), checksum([checksums[name] for name in _field_arrays(checksums)]))


def _open_origin(origin: Origin, target: Path) -> ArchiveReader | None:
    """The file that still holds a model's fields. Without it, no file is written over."""
    reason = "it was pickled, which leaves them behind"
    if origin.path is not None:
        reason = f"it was loaded without V, and {str(origin.path)!r} has since changed or gone"
        try:
            reader = ArchiveReader(origin.path)
        except (OSError, ModelFileError):
            pass
        else:
            if _origin(origin.path, reader.checksums).checksum == origin.checksum:
                return reader
            reader.close()
    if target.is_file() and target.stat().st_size:
        raise ValueError(
            f"This model has no fields to save ({reason}), and {str(target)!r} may hold some. "
            "Choose a new name, or pass fields=False to write over it."
        )
    warn(
        f"{str(target)!r} will give outputs but no fields, since this model has none: {reason}. "
        "Save the model that has them, or pass fields=False.",
        UserWarning,
    )
    return None
