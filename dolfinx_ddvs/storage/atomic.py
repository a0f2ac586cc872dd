"""Writing a file so that a failure leaves an earlier one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path


class Draft:
    """A binary ``file`` beside ``path``, which changes only in `commit`, in one step."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()  # a link keeps pointing to the file
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.exists() and not self._path.is_file():
            raise ValueError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
        for place in (self._path.parent, self._path):
            if place.exists() and not os.access(place, os.W_OK):
                raise PermissionError(f"{str(place)!r} is read-only. Save the model elsewhere.")
        self._draft = self._path.with_name(f".{self._path.name:.40}.{secrets.token_hex(6)}.tmp")
        self.file = self._draft.open("xb")

    def commit(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        self.file.close()
        with suppress(OSError):  # no earlier file, or a file system without permissions
            shutil.copymode(self._path, self._draft)
        os.replace(self._draft, self._path)

    def close(self) -> None:
        """Remove the draft, if it was not committed."""
        with suppress(OSError, ValueError):  # a full disk fails again here
            self.file.close()
        self._draft.unlink(missing_ok=True)
