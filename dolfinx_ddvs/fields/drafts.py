"""Files that another library writes, which replace the earlier ones only once all are whole."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dolfinx_ddvs.fields.paths import make_room
from dolfinx_ddvs.system.parallel import collective

SPARE = 2**16
"""Bytes for each rank beside the data: headers, indices, and what a writer adds as it closes."""
_ZEROS = memoryview(bytes(2**20))
_INDEX_OF_FOLDER = "md.idx"
"""The file of an ADIOS2 folder that lists its steps."""


class DraftFolder:
    """A hidden folder beside ``target``. Write to ``path``, and to any files beside or below it.

    All ranks of ``comm`` make it and call its methods, and they raise alike.
    """

    def __init__(self, target: Path, comm: Any) -> None:
        make_room(target, comm)
        self._target, self._comm = target.resolve(), comm  # a link keeps pointing to the file
        token = comm.bcast(secrets.token_hex(6))
        self._folder = self._target.with_name(f".{self._target.name:.40}.{token}.tmp")
        self._new = self._folder / "new"
        self.path = self._new / self._target.name
        try:
            with self._together():
                self._new.mkdir(parents=True, exist_ok=True)
        except OSError:
            self.close()
            raise

    def require_room(self, size: int) -> None:
        """Raise an ``OSError`` unless each rank can write its ``size`` bytes more.

        The writers must never meet a full disk: HDF5 and ADIOS2 then throw from a destructor,
        which ends the process, and VTK files and films are cut short with no error. A trial
        write also finds a quota, which the free space does not show.
        """
        trial, size = self._folder / f"trial{self._comm.rank}", size + SPARE
        total = self._comm.allreduce(size)
        try:
            with self._together(), trial.open("wb") as file:
                for start in range(0, size, len(_ZEROS)):
                    file.write(_ZEROS[: size - start])
                if self._comm.rank == 0:  # a hole takes no room, but meets a limit on file sizes
                    file.truncate(max(self._growing_sizes(), default=0) + total)
        finally:
            trial.unlink(missing_ok=True)
        self._comm.barrier()

    def commit(self) -> None:
        self._comm.barrier()
        self.require_room(0)  # a disk that is full now may have cut the last file short
        with self._together():
            if self._comm.rank == 0:
                self._move_into_place()

    def close(self) -> None:
        """Remove the draft, and the files that it has replaced."""
        if self._comm.rank == 0:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _growing_sizes(self) -> Iterator[int]:
        """Of the files that each step adds to."""
        for each in self.path, self.path.with_suffix(".h5"), self.path / "data.0":
            if each.is_file():
                yield each.stat().st_size

    def _move_into_place(self) -> None:
        """The index goes first and comes last, so that no reader finds a mixture of two series."""
        drafts = [each for each in self._new.rglob("*") if each.is_file()]
        drafts.sort(key=lambda each: each.name in (self.path.name, _INDEX_OF_FOLDER))
        moves = [(each, self._target.parent / each.relative_to(self._new)) for each in drafts]
        for draft, final in moves:
            if final.is_dir():
                raise IsADirectoryError(errno.EISDIR, f"the folder {str(final)!r} is in the way")
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # no earlier file, or a file system without permissions
                shutil.copymode(final, draft)
        if len(moves) > 1:  # one file alone is replaced in one step
            earlier = [final for _, final in reversed(moves) if final.exists()]
            moves[:0] = [(each, self._folder / f"old{i}") for i, each in enumerate(earlier)]
        try:
            for source, destination in moves:
                destination.parent.mkdir(exist_ok=True)
                os.replace(source, destination)
        except BaseException:
            for source, destination in reversed(moves):
                if destination.exists() and not source.exists():
                    os.replace(destination, source)
            raise

    @contextmanager
    def _together(self) -> Iterator[None]:
        with collective(self._comm):
            try:
                yield
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Cannot write {str(self._target)!r}: {error.strerror}. Any earlier files are "
                    "as they were, and the new ones need room beside them.",
                ) from error
