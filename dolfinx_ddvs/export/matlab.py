"""A state space as a version 5 MAT-file."""

from __future__ import annotations

import struct
import sys
from collections.abc import Sequence
from typing import BinaryIO

from dolfinx_ddvs.export.plant import Plant, state_space

INT8, INT32, UINT32, MATRIX, UTF16, UTF32 = 1, 5, 6, 14, 17, 18
"""The format's codes for types of data."""
CELL, CHAR = 1, 4
"""And for classes of array."""


def write_mat(file: BinaryIO, plant: Plant, stem: str) -> None:
    """The arrays, with vectors as columns, and the names as cell arrays of text."""
    from scipy.io import savemat

    space = state_space(plant)
    arrays = {name: getattr(space, name) for name in "ABCD"}
    savemat(file, arrays | {"x0": space.x0[:, None], "values": plant.point.T})
    # SciPy writes text as UTF-8, of which Octave reads only one byte for each letter.
    file.write(_cells("inputs", space.inputs))
    file.write(_cells("outputs", space.outputs))
    file.write(_cells("parameters", plant.reduced.parameters.names))


def _cells(name: str, texts: Sequence[str]) -> bytes:
    return _array(name, CELL, (len(texts), 1), b"".join(map(_text, texts)))


def _text(text: str) -> bytes:
    """In one unit for each letter, since readers disagree on how to count longer ones."""
    kind, bits = (UTF32, 32) if max(map(ord, text), default=0) > 0xFFFF else (UTF16, 16)
    data = text.encode(f"utf-{bits}-{sys.byteorder[0]}e", "replace")
    return _array("", CHAR, (1, len(text)), _element(kind, data))


def _array(name: str, kind: int, shape: tuple[int, int], contents: bytes) -> bytes:
    flags = _element(UINT32, struct.pack("=II", kind, 0))
    sizes = _element(INT32, struct.pack("=ii", *shape))
    return _element(MATRIX, flags + sizes + _element(INT8, name.encode()) + contents)


def _element(kind: int, data: bytes) -> bytes:
    """A tag and its data, padded to eight bytes, in this machine's byte order as SciPy's are."""
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
