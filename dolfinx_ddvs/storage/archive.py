"""The container: an uncompressed ZIP file of ``.npy`` arrays and one JSON manifest."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ModelFileError
from dolfinx_ddvs.storage.atomic import Draft

FORMAT = "dolfinx-ddvs model"
VERSION = 3
"""Raised when a release writes what the one before it would misread."""
MANIFEST = "model.json"
PACKED_MANIFEST = 2**24
"""A compressed manifest is read up to this size, so that a later format can state its version."""
NUMBERS = "biufc"
"""The kinds of array that a file may hold. Others could bring in Python objects."""


class Damage(Exception):
    """What is wrong with a file's contents."""


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn whatever bad contents make a parser raise into a `ModelFileError`."""
    try:
        yield
    except (ModelFileError, MemoryError):
        raise
    except Exception as error:
        cause = error if isinstance(error, Damage) else f"{type(error).__name__}: {error}"
        raise ModelFileError(
            f"{str(path)!r} is damaged, cut short or not a dolfinx_ddvs model ({cause!s:.300}). "
            "Restore it from a copy, or reduce and save the model again."
        ) from error


def checksum(value: Any) -> str:
    """The SHA-256 of JSON data, however they were laid out."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


class Writer:
    """Writes beside ``path``, which changes only in `commit`, in one step."""

    def __init__(self, path: Path) -> None:
        self._draft = Draft(path)
        self._zip = zipfile.ZipFile(self._draft.file, "w")
        self.checksums: dict[str, str] = {}

    def add(self, name: str, array: Array) -> None:
        buffer = io.BytesIO()
        npy.write_array(buffer, array, version=(1, 0), allow_pickle=False)
        self.checksums[name] = hashlib.sha256(buffer.getbuffer()).hexdigest()
        self._write(f"{name}.npy", buffer.getvalue())

    def commit(self, contents: dict[str, Any]) -> None:
        manifest = {"format": FORMAT, "version": VERSION, "release": _release()}
        manifest |= contents | {"arrays": self.checksums}
        self._write(MANIFEST, json.dumps(manifest | {"sha256": checksum(manifest)}).encode())
        self._zip.close()
        self._draft.commit()

    def close(self) -> None:
        """Remove the draft, if it was not committed."""
        with suppress(OSError, ValueError):  # a full disk fails again here
            self._zip.close()
        self._draft.close()

    def _write(self, name: str, data: bytes) -> None:
        member = zipfile.ZipInfo(name)  # with no date, one model always gives one file
        member.external_attr = 0o644 << 16
        self._zip.writestr(member, data)


class ArchiveReader:
    """An open file whose manifest has been checked. Arrays are read, and checked, on request."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("rb")
        try:
            with reading(path):
                self.size = os.fstat(self._file.fileno()).st_size
                self._zip = zipfile.ZipFile(self._file)
                self.manifest = self._manifest()
                self.checksums: dict[str, str] = dict(self.manifest["arrays"])
                sizes = [self._zip.getinfo(f"{name}.npy").file_size for name in self.checksums]
                if sum(sizes) > self.size:
                    raise Damage("its arrays claim to be larger than the file")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def array(self, name: str) -> Array:
        with reading(self.path):
            data = self._bytes(f"{name}.npy")
            if hashlib.sha256(data).hexdigest() != self.checksums[name]:
                raise Damage(f"the array {name} fails its checksum")
            stream = io.BytesIO(data)
            npy.read_magic(stream)
            shape, fortran, dtype = npy.read_array_header_1_0(stream)
            if dtype.kind not in NUMBERS:
                raise Damage(f"the array {name} does not hold numbers")
            if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
                raise Damage(f"the array {name} does not have the size that it states")
            flat = np.frombuffer(data, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
            return flat.reshape(shape, order="F" if fortran else "C")

    def _bytes(self, name: str, packed: int = 0) -> bytes:
        """A member that is stored as it is, or that inflates to at most ``packed`` bytes."""
        member = self._zip.getinfo(name)
        limit = {zipfile.ZIP_STORED: self.size, zipfile.ZIP_DEFLATED: packed}
        if (
            member.file_size > limit.get(member.compress_type, 0)
            or member.compress_size > self.size
        ):
            raise Damage(f"{name} is compressed, or claims to be larger than the file")
        with self._zip.open(member) as stream:
            return stream.read(member.file_size)

    def _manifest(self) -> dict[str, Any]:
        manifest = json.loads(self._bytes(MANIFEST, PACKED_MANIFEST))
        if manifest["format"] != FORMAT:
            raise Damage(f"its format is {manifest['format']!r}")
        if manifest["version"] > VERSION:
            raise ModelFileError(
                f"{str(self.path)!r} has format version {manifest['version']}, which is newer "
                f"than the version {VERSION} that this release reads. Upgrade dolfinx-ddvs."
            )
        if manifest.pop("sha256") != checksum(manifest):
            raise Damage("the manifest fails its checksum")
        return manifest


def _release() -> str:
    try:
        return metadata.version("dolfinx-ddvs")
    except metadata.PackageNotFoundError:  # run from a checkout
        return ""
