"""Reduced coordinates to DOLFINx Functions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.utils.counted import Counted

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.motion import moved_space
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.geometry import Geometry

VALUES_AT_ONCE = 2**15
"""Fields are made in blocks of this many values, which stay in the cache until they are copied."""
FEWEST_AT_ONCE = 16
"""On a large mesh, so many fields share one pass through the modes."""
_MEMBERS = {"_cpp_object", "_x", "_count", "_repr"} | {
    "_counted_class",
    "_ufl_function_space",
    "_ufl_shape",
    "_V",
}
"""A Function's own members, and those that all Functions on one space share."""


@dataclass(frozen=True, eq=False)
class Fields:
    """Modes on a function space.

    ``cell_parts`` gives each cell of this rank (ghosts included) the index of its subdomain.
    Functions are on the user's own space, whatever the ``geometry``; what is shown is `moved`.
    """

    space: fem.FunctionSpace
    basis: Basis
    cell_parts: Array
    geometry: Geometry | None = None

    @property
    def comm(self) -> Any:
        return self.space.mesh.comm

    @property
    def spaces(self) -> Mapping[Any, fem.FunctionSpace]:
        """As an assembly's fields have them."""
        return {None: self.space}

    def part(self, name: str | None) -> Fields:
        if name is not None:
            raise ValueError(f"There is no part {name!r}: only an Assembly has parts.")
        return self

    def moved(self, values: Mapping[str, float]) -> Fields:
        """The same modes, on a mesh of the shape at these parameter values. Collective."""
        if self.geometry is None:
            return self
        x = self.space.mesh.geometry.x + self.geometry.displacement(values)
        return Fields(moved_space(self.space, x), self.basis, self.cell_parts)

    def target(self, out: fem.Function | None, name: str = "u") -> fem.Function:
        """``out`` if it can hold a field, or a new Function."""
        if out is None:
            return fem.Function(self.space, name=name)
        if not isinstance(out, fem.Function):
            raise TypeError(f"out must be a dolfinx.fem.Function, not {type(out).__name__}.")
        if out.function_space is not self.space and out.function_space != self.space:
            raise ValueError("out is on another function space than the problem's. Make it on V.")
        return out

    def function(self, coordinates: Array, out: fem.Function | None = None) -> fem.Function:
        """The field with ``coordinates`` ``(size,)``."""
        out = self.target(out)
        values = out.x.array
        if values.dtype == np.float64:
            self.basis.expand(coordinates, values)
        else:
            values[:] = self.basis.expand(coordinates)
        return out

    def functions(self, coordinates: Array) -> list[fem.Function]:
        """A new Function for each column of ``coordinates`` ``(size, n)``."""
        functions = _new_functions(self.target(None), coordinates.shape[1])
        width = max(FEWEST_AT_ONCE, VALUES_AT_ONCE // max(self.basis.rows, 1))
        work = np.empty((min(width, len(functions)), self.basis.rows))
        for first in range(0, len(functions), width):
            some = functions[first : first + width]
            self.basis.expand(coordinates[:, first : first + width], work[: len(some)].T)
            for function, values in zip(some, work, strict=False):
                function.x.array[:] = values
        return functions


def _new_functions(first: fem.Function, count: int) -> list[fem.Function]:
    """``count`` Functions like ``first``, which is one of them.

    The constructor spends four fifths of its time on checks and on texts that are the same for
    all, so the others are copied from the first. If DOLFINx or UFL has changed so that a copy
    would differ from what the constructor makes, they all get the constructor. With it,
    ``solve(values).functions(times)`` takes 1.8 times as long on a small mesh.
    """
    space, name, members = first.function_space, first.name, dict(vars(first))
    kind, handle, text = type(first._cpp_object), space._cpp_object, f"Coefficient({space!r}, "

    def copied() -> fem.Function:
        function = object.__new__(fem.Function)
        function.__dict__ = members.copy()
        Counted.__init__(function, None, ufl.Coefficient)
        function._hash, function._repr = None, f"{text}{function._count})"
        function._cpp_object = made = kind(handle)
        made.name = name
        function._x = la.Vector(made.x)
        return function

    known = members.keys() == _MEMBERS and repr(first) == f"{text}{first.count()})"
    make = copied if known else partial(fem.Function, space, name=name)
    return [first, *(make() for _ in range(count - 1))][:count]
