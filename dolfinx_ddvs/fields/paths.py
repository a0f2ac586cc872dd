"""Checking where a file is to go, before any work is done for it."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dolfinx_ddvs.system.parallel import collective

_FOLDER_SUFFIX = ".bp"
"""ADIOS2 writes a folder under the name that it is given."""


def read_path(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """``path``, if it ends in one of ``suffixes``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A file name must be a string or a path, not {path!r}.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise ValueError(
            f"The suffix of {str(path)!r} chooses the format, so it must be one of "
            f"{', '.join(suffixes)}."
        )
    return target


def make_room(path: Path, comm: Any) -> None:
    """Make the folders above ``path``, and raise on every rank if it cannot be written."""
    with collective(comm):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.is_dir() != (path.suffix.lower() == _FOLDER_SUFFIX):
            kind = "folder" if path.is_dir() else "file"
            raise ValueError(f"A {kind} named {str(path)!r} is in the way. Choose another name.")
        for place in (path.parent, path):
            if place.exists() and not os.access(place, os.W_OK):
                raise PermissionError(f"{str(place)!r} is read-only. Choose another place.")
