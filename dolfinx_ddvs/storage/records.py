"""Trees of plain-data classes as a flat list of JSON records, with their arrays set apart."""

from __future__ import annotations

import dataclasses
import math
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.storage.archive import NUMBERS, VERSION, Damage
from dolfinx_ddvs.storage.kinds import KINDS, SAVED_NAMES
from dolfinx_ddvs.storage.migrations import RETIRED, upgraded
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, Expr

_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_SPARSE_PARTS = ("data", "indices", "indptr")
_ARGUMENTS = {
    **{op: getattr(function, "nin", 2) for op, function in OPERATIONS.items()},
    **dict.fromkeys(("number", "parameter", "input", "time"), 0),
    "not": 1,
    "where": 3,
}


class UnknownKind(Exception):
    """A record that only a later release could have written."""


def encode(root: Any, prefix: str) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """Records, children first and ``root`` last, and the arrays, named after ``prefix``.

    What several parents share is written once, and is shared again after decoding.
    """
    names = {kind: name for name, kind in KINDS.items()}
    records: list[dict[str, Any]] = []
    arrays: dict[str, Array] = {}
    written: dict[int, dict[str, Any]] = {}

    def convert(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [convert(each) for each in value]
        if isinstance(value, Mapping):
            return {"map": [[convert(key), convert(each)] for key, each in value.items()]}
        if sparse.issparse(value) and value.format in _SPARSE:
            parts = {part: convert(getattr(value, part)) for part in _SPARSE_PARTS}
            return {"sparse": value.format, "shape": convert(value.shape), **parts}
        if isinstance(value, np.ndarray) and value.dtype.kind in NUMBERS:
            if id(value) not in written:
                written[id(value)] = {"array": f"{prefix}/{len(arrays)}"}
                arrays[written[id(value)]["array"]] = value
        elif type(value) not in names:
            raise TypeError(
                f"A {type(value).__name__} cannot be saved: it is not in {__package__}.kinds."
            )
        return written[id(value)]

    # An explicit stack, since expressions may be deeper than Python's own.
    stack = [root]
    while stack:
        if id(node := stack[-1]) in written:
            stack.pop()
            continue
        values = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        if waiting := [each for each in _members(values, names) if id(each) not in written]:
            stack += reversed(waiting)
            continue
        saved = SAVED_NAMES.get(kind := names[type(node)], {})
        fields = {saved.get(key, key): convert(value) for key, value in values.items()}
        records.append({"kind": kind, "fields": fields})
        written[id(node)] = {"record": len(records) - 1}
    return records, arrays


def _members(value: Any, kinds: Mapping[type, str]) -> Iterator[Any]:
    """The records that a value holds directly."""
    if type(value) in kinds:
        yield value
    elif isinstance(value, tuple | list | Mapping):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _members(each, kinds)


def decode(
    records: list[dict[str, Any]], array: Callable[[str], Array], root: Any, version: int = VERSION
) -> Any:
    """The last record, which must be a ``root``. Each field must fit its annotation."""
    built: list[Any] = []
    array = cache(array)

    def convert(value: Any) -> Any:
        match value:
            case list():
                return tuple(map(convert, value))
            case {"record": int(index)} if 0 <= index < len(built):
                return built[index]
            case {"array": str(name)}:
                return array(name)
            case {"map": list(pairs)}:
                return dict(map(convert, pairs))
            case {"float": str(text)}:
                return float(text)
            case {"sparse": str(layout), "shape": [int(rows), int(columns)]}:
                parts = tuple(convert(value[part]) for part in _SPARSE_PARTS)
                matrix = _SPARSE[layout](parts, shape=(rows, columns))
                matrix.check_format()  # SciPy's compiled loops trust the indices
                return matrix
            case dict():
                raise Damage(f"{value} is not a value")
        return value

    for record in records:
        name = record["kind"]
        ours = {saved: key for key, saved in SAVED_NAMES.get(name, {}).items()}
        values = {ours.get(key, key): convert(value) for key, value in record["fields"].items()}
        if version < VERSION:
            name, values = upgraded(name, values)
            if name in RETIRED:
                built.append(values)
                continue
        if name not in KINDS:
            raise UnknownKind(f"a record of kind {name!r}")
        hints = field_types(KINDS[name])
        for key, value in values.items():
            if key not in hints:
                raise UnknownKind(f"a field {key!r} in a {name}")
            if not _fits(value, hints[key]):
                raise Damage(f"the {key} of a {name} is a {type(value).__name__}, not {hints[key]}")
        built.append(node := KINDS[name](**values))
        if isinstance(node, Expr):
            if node.op not in _ARGUMENTS:
                raise UnknownKind(f"an operation {node.op!r}")
            if len(node.args) != _ARGUMENTS[node.op]:
                raise Damage(f"an operation {node.op!r} has {len(node.args)} arguments")
    if not isinstance(built[-1], root):
        raise Damage(f"it holds a {type(built[-1]).__name__} in the wrong place")
    return built[-1]


@cache
def field_types(kind: type) -> dict[str, Any]:
    """The type of each field of one of the package's own classes."""
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _fits(value: Any, hint: Any) -> bool:
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return True
    if hint == Array:
        return isinstance(value, np.ndarray)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, each) for each in args)
    if origin is typing.Literal:
        return value in args
    if isinstance(value, tuple) and origin is not None and issubclass(tuple, origin):
        repeated = origin is not tuple or args[-1] is Ellipsis
        hints = args[:1] * len(value) if repeated else args
        return len(hints) == len(value) and all(map(_fits, value, hints))
    if isinstance(value, dict) and origin is not None and issubclass(dict, origin):
        return all(_fits(key, args[0]) and _fits(each, args[1]) for key, each in value.items())
    if typing.Protocol in getattr(hint, "__bases__", ()):
        return all(hasattr(value, name) for name in vars(hint) if name[0] != "_")
    return origin is None and isinstance(value, int | float if hint is float else hint)
