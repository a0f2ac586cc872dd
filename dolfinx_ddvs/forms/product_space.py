"""The space of the unknown: one of DOLFINx's, or several with one numbering of their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import common, cpp, fem, graph

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.meshes import ABSENT, Meshes
from dolfinx_ddvs.system.parallel import Layout

Path = tuple[int, ...]
"""A sub-space: ``(1, 0)`` is ``V.sub(1).sub(0)``."""


def unrolled(blocks: Array, size: int) -> Array:
    """Rows ``(..., n * size)`` from block indices ``(..., n)``."""
    rows = blocks[..., None] * size + np.arange(size, dtype=blocks.dtype)
    return rows.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)


def cell_rows(space: fem.FunctionSpace) -> Array:
    """Each cell's rows, ``(cells, unknowns of a cell)``. ``space`` may be a sub-space."""
    return unrolled(space.dofmap.list, space.dofmap.bs)


def layout_of(space: fem.FunctionSpace) -> Layout:
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    return Layout(space.mesh.comm, index_map.size_local * size, unrolled(index_map.ghosts, size))


def is_lumped(space: fem.FunctionSpace) -> bool:
    """Whether it has Real elements: one value for its whole mesh."""
    return bool(space.ufl_element().is_real)


def descend(whole: Any, path: Path) -> Any:
    """A sub-space of a space, or a sub-function of a Function."""
    for index in path:
        whole = whole.sub(index)
    return whole


def simple_spaces(space: fem.FunctionSpace, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The sub-spaces under ``path`` that are not mixed, in the order of their components."""
    sub = descend(space, path)
    if not sub.ufl_element().is_mixed:
        yield path, sub
        return
    for index in range(sub.num_sub_spaces):
        yield from simple_spaces(space, (*path, index))


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether two spaces number the same unknowns alike, if perhaps made apart."""
    if first is second:
        return True
    if first.ufl_domain() != second.ufl_domain() or first.ufl_element() != second.ufl_element():
        return False
    if first.component() or second.component():
        return False
    return all(first.mesh.comm.allgather(np.array_equal(first.dofmap.list, second.dofmap.list)))


def _unblocked(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """A twin whose rows are numbered one by one. Collective."""
    old, size = space.dofmap.index_map, space.dofmap.index_map_bs
    if size == 1:
        return space
    ghosts, owners = unrolled(old.ghosts, size), old.owners.repeat(size)
    rows = common.IndexMap(space.mesh.comm, size * old.size_local, ghosts, owners, 0)
    cells = graph.adjacencylist(cell_rows(space))._cpp_object
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, rows, 1, cells, 1)
    twin = cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), twin)


class ProductSpace(Sequence[fem.FunctionSpace]):
    """The spaces, which are its *factors*. Its rows are the owned ones of each, then their ghosts.

    It is ``listed`` if the user wrote several spaces, or a list of one, and so expects lists.
    """

    def __init__(self, spaces: Sequence[Any], listed: bool, meshes: Meshes | None = None) -> None:
        self._spaces, self.listed = tuple(spaces), listed
        self.meshes = meshes or Meshes(each.mesh for each in spaces)
        self.comm = spaces[0].mesh.comm

    def __len__(self) -> int:
        return len(self._spaces)

    def __getitem__(self, index: Any) -> Any:
        return self._spaces[index]

    @cached_property
    def _numbering(self) -> tuple[Layout, list[Array]]:
        layouts = [layout_of(each) for each in self]
        owned = np.array([np.diff(each.starts) for each in layouts])
        firsts = owned.ravel("F").cumsum().reshape(owned.shape, order="F") - owned
        ghosts, rows, total = list[Array](), [], int(owned[:, self.comm.rank].sum())
        for own, first in zip(layouts, firsts, strict=True):
            theirs, start = own.indices[own.owned :], total + sum(map(len, ghosts))
            ranks = own.starts.searchsorted(theirs, "right") - 1
            ghosts.append(first[ranks] + theirs - own.starts[ranks])
            offset = first[self.comm.rank] - firsts[0, self.comm.rank]
            rows.append(np.append(offset + np.arange(own.owned), start + np.arange(len(theirs))))
        return Layout(self.comm, total, np.concatenate(ghosts)), rows

    @property
    def layout(self) -> Layout:
        """Collective at its first use, as `rows` is."""
        return self._numbering[0]

    @property
    def rows(self) -> list[Array]:
        """For each factor, the sorted rows that the array of its Functions stands in."""
        return self._numbering[1]

    @cached_property
    def _twins(self) -> list[fem.FunctionSpace]:
        return [*map(_unblocked, self)]

    def of_form(self, factors: Sequence[int]) -> list[fem.FunctionSpace]:
        """Those to assemble on. DOLFINx takes no matrix whose two block sizes differ.

        Collective at its first use.
        """
        alike = len({self[each].dofmap.index_map_bs for each in factors}) < 2
        return [(self if alike else self._twins)[each] for each in factors]

    def cell_rows(self, factor: int, sub: Any = None) -> Array:
        """As `cell_rows`, for a factor or for a sub-space of it."""
        own = cell_rows(self[factor] if sub is None else sub)
        return own if len(self) == 1 else self.rows[factor][own]

    def cells(self, factor: int, mesh: Any, entities: Array) -> Array:
        """The cells ``(entities, sides)`` of a factor at the entities of a region of ``mesh``."""
        cells = self.meshes.cells(self[factor].mesh, mesh, entities)
        assert cells is not None
        return cells

    def entity_rows(self, factor: int, mesh: Any, entities: Array) -> Array:
        """The rows ``(entities, sides, k)`` of those `cells`, or `ABSENT`."""
        cells, table = self.cells(factor, mesh, entities), self.cell_rows(factor)
        return np.pad(table, ((0, 1), (0, 0)), constant_values=ABSENT)[cells]

    def factor_of(self, argument: Any, where: str) -> int:
        """That of a test or trial function. Collective."""
        space, part = argument.ufl_function_space(), argument.part()
        among = range(len(self)) if part is None else range(len(self))[part : part + 1]
        found = [k for k in among if self[k] is space] or [
            k for k in among if same_space(space, self[k])
        ]
        if len(found) > 1:
            raise FormError(
                f"{where} has a test function that may belong to the spaces {found}. Take it from "
                "ufl.TestFunctions of the MixedFunctionSpace."
            )
        if not found:
            self.meshes.of(space.ufl_domain(), f"A test or trial function of {where}")
            raise FormError(
                f"{where} has a test or trial function from another space than the test function "
                "of a. Make them all on one space, or on one ufl.MixedFunctionSpace."
            )
        return found[0]

    def components(self) -> list[tuple[int, Path, Any, int]]:
        """For each scalar of the unknown: its factor, its `simple_spaces` and its index there."""
        return [
            (factor, path, sub, index)
            for factor, space in enumerate(self)
            for path, sub in simple_spaces(space)
            for index in range(sub.value_size)
        ]

    def add_load(self, load: Array, form: Any, factor: int) -> None:
        """Assemble a linear form in a factor's test function."""
        if len(self) == 1:
            fem.assemble_vector(load, form)
        else:
            fem.assemble_vector(own := np.zeros(len(self.rows[factor])), form)
            load[self.rows[factor]] += own
