"""The data that a Problem has read, so that a later change to them is refused.

Taking the new value would be no safer than ignoring it: a script that sets one Constant before
each of several Problems means each Problem to keep its own.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from ufl import Form
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.boundary import DirichletBC
from dolfinx_ddvs.forms.separation.reader import lowered
from dolfinx_ddvs.forms.symbols import symbol_of

_SINCE = "has changed since the Problem was made"
_MOVED = (
    "The mesh's coordinates have changed since the Problem was made. Move or scale the mesh first, "
    "and then make the Problem."
)


@dataclass(frozen=True, eq=False)
class _Datum:
    """``values`` gives this rank's present numbers, and ``message`` is for when they differ."""

    values: Callable[[], Array]
    message: str

    def checksum(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self.values()))


class Watch:
    """Checksums of the meshes, and of the Constants and Functions in forms and conditions.

    ``forms`` may hold plain expressions too. The ``unknowns`` stand for the solution.
    """

    def __init__(
        self,
        meshes: list[Any],
        forms: Mapping[str, Any],
        bcs: Iterable[Any],
        unknowns: Iterable[Any],
    ) -> None:
        places: dict[Any, str] = {}
        for where, form in forms.items():
            whole = [x.integrand() for x in form.integrals()] if isinstance(form, Form) else [form]
            for expression in whole if form is not None else ():
                for each in _data_in(expression):
                    places.setdefault(each, where)
        for index, bc in enumerate(bcs):
            for each in _data_in(bc.value) if isinstance(bc, DirichletBC) else [bc.g]:
                places.setdefault(each, f"bcs[{index}]")
        for each in unknowns:
            places.pop(each._cpp_object, None)
        data = [_Datum(partial(getattr, mesh.geometry, "x"), _MOVED) for mesh in meshes]
        data += filter(None, (_datum(*each) for each in places.items()))
        self._comm, self._checksums = meshes[0].comm, {each: each.checksum() for each in data}

    def require_unchanged(self) -> None:
        """Collective."""
        changed = (each.message for each, was in self._checksums.items() if each.checksum() != was)
        for message in filter(None, self._comm.allgather(next(changed, None))):
            raise ValueError(message)


def _data_in(expression: Any) -> Iterator[Any]:
    """The C++ sides of Constants and Functions, which are all that ``fem.dirichletbc`` keeps."""
    terminals = list(traverse_unique_terminals(expression))
    if any(isinstance(each, fem.Function) for each in terminals):
        # The Jacobian of a linear residual names a Function that it does not depend on.
        terminals = list(traverse_unique_terminals(lowered(expression)))
    return (each._cpp_object for each in terminals if isinstance(each, fem.Function | fem.Constant))


def _datum(source: Any, where: str) -> _Datum | None:
    if hasattr(source, "x"):
        owned = source.x.index_map.size_local * source.x.bs  # a scatter may yet fill the ghosts
        return _Datum(
            lambda: source.x.array[:owned],
            f"The Function {source.name!r} in {where} {_SINCE}. Make the Problem again to use the "
            "new values. To keep the old ones, make it with a copy of the Function.",
        )
    if (symbol := symbol_of(source)) is None:
        was = np.array2string(source.value.real, threshold=9)
        return _Datum(
            lambda: source.value,
            f"The Constant in {where} that was {was} {_SINCE}. Make the Problem again to use the "
            "new value, or vary it as a ddvs.Parameter. To keep the old value, give each Problem "
            "a Constant of its own.",
        )
    if symbol.kind == "time":
        return _Datum(
            lambda: source.value,
            f"The value of Time in {where} {_SINCE}, but a problem starts at t = 0. If it is left "
            "over from a time loop, set t.value = 0. To start at t0, write t + t0 in the forms.",
        )
    return None
