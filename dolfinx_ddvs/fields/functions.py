"""Reduced coordinates to DOLFINx Functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.utils.counted import Counted

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.motion import moved_mesh, moved_space
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.system.basis import Basis, Block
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

    @property
    def members(self) -> tuple[Fields, ...]:
        """As a `FieldList` has them."""
        return (self,)

    def named(self, name: str) -> list[tuple[Fields, str]]:
        """Each of the `members`, with its name in pictures and files."""
        return [(self, name)]

    def part(self, name: str | None) -> Fields:
        if name is not None:
            raise ValueError(f"There is no part {name!r}: only an Assembly has parts.")
        return self

    def moved(self, values: Mapping[str, float], twin: Any = None) -> Fields:
        """The same modes, on a mesh of the shape at these values, such as ``twin``. Collective."""
        if self.geometry is None:
            return self
        twin = twin or moved_mesh(self.space.mesh, self.geometry.displacement(values))
        return Fields(moved_space(self.space, twin), self.basis, self.cell_parts)

    def target(self, out: fem.Function | None, name: str = "u") -> fem.Function:
        """``out`` if it can hold a field, or a new Function."""
        if out is None:
            return fem.Function(self.space, name=name)
        if not isinstance(out, fem.Function):
            raise TypeError(f"out must be a dolfinx.fem.Function, not {type(out).__name__}.")
        if out.function_space is not self.space and not self._fits(out):
            raise ValueError("out is on another function space than the problem's. Make it on V.")
        return out

    def _fits(self, out: fem.Function) -> bool:
        """As one on a twin of the space does, such as an mpc's. It does not communicate."""
        ours, theirs = self.space, out.function_space
        alike = ours.mesh is theirs.mesh and ours.ufl_element() == theirs.ufl_element()
        same = alike and len(out.x.array) == self.basis.rows
        return ours == theirs or (same and np.array_equal(ours.dofmap.list, theirs.dofmap.list))

    def function(self, coordinates: Array, out: fem.Function | None = None) -> fem.Function:
        """The field with ``coordinates`` ``(size,)``."""
        out = self.target(out)
        values = out.x.array
        if values.dtype == np.float64:
            self.basis.expand(coordinates, values)
        else:
            values[:] = self.basis.expand(coordinates)
        return out

    def deviation(self, factors: Sequence[Array]) -> fem.Function:
        """Each unknown's standard deviation, from a root of each block's covariance."""
        deviation = self.target(None, "std")
        for block, factor in zip(self.basis.blocks, factors, strict=True):
            deviation.x.array[block.rows] = np.linalg.norm(block.values @ factor, axis=1)
        return deviation

    @property
    def groups(self) -> list[Array]:
        """The columns of each block."""
        return [block.columns for block in self.basis.blocks]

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


def named_spaces(given: Any) -> dict[Any, Any]:
    """One space under None, and several under their indices."""
    if isinstance(given, ufl.MixedFunctionSpace):
        given = given.ufl_sub_spaces()
    if isinstance(given, ProductSpace):
        given = list(given) if given.listed else given[0]
    return dict(enumerate(given)) if isinstance(given, list | tuple) else {None: given}


@dataclass(frozen=True, eq=False)
class FieldList:
    """The `Fields` of each space of a problem that has several. It gives lists of Functions."""

    members: tuple[Fields, ...]

    @property
    def comm(self) -> Any:
        return self.members[0].comm

    @property
    def spaces(self) -> Mapping[Any, fem.FunctionSpace]:
        return named_spaces([each.space for each in self.members])

    @cached_property
    def basis(self) -> Basis:
        """On the rows of their `ProductSpace`. Collective."""
        spaces = ProductSpace([each.space for each in self.members], listed=True)
        blocks = tuple(
            Block(rows[block.rows], block.columns, block.values)
            for each, rows in zip(self.members, spaces.rows, strict=True)
            for block in each.basis.blocks
        )
        return Basis(spaces.layout.size, self.members[0].basis.size, blocks)

    @property
    def groups(self) -> list[Array]:
        return [columns for each in self.members for columns in each.groups]

    def named(self, name: str) -> list[tuple[Fields, str]]:
        return [(each, f"{name}_{index}") for index, each in enumerate(self.members)]

    def part(self, name: str | None) -> FieldList:
        self.members[0].part(name)
        return self

    def moved(self, values: Mapping[str, float]) -> FieldList:
        first = self.members[0].moved(values)
        return FieldList((first, *(x.moved(values, first.space.mesh) for x in self.members[1:])))

    def function(self, coordinates: Array, out: Any = None) -> list[fem.Function]:
        targets = [None] * len(self.members) if out is None else out
        if not isinstance(targets, list | tuple) or len(targets) != len(self.members):
            raise TypeError(
                f"out must be a list of {len(self.members)} Functions, one for each space."
            )
        named = zip(self.named("u"), targets, strict=True)
        return [each.function(coordinates, each.target(own, name)) for (each, name), own in named]

    def functions(self, coordinates: Array) -> list[list[fem.Function]]:
        return [
            *map(list, zip(*(each.functions(coordinates) for each in self.members), strict=True))
        ]

    def deviation(self, factors: Sequence[Array]) -> list[fem.Function]:
        left = iter(factors)
        return [each.deviation([next(left) for _ in each.groups]) for each in self.members]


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
