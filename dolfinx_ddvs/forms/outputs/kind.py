"""What every kind of output answers, and what it is given to answer with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.partition import Subdomains, owned_cells
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.outputs.locator import PointLocator
from dolfinx_ddvs.forms.product_space import ProductSpace, is_lumped
from dolfinx_ddvs.forms.separation.graph import ONE
from dolfinx_ddvs.system.affine import Nodes
from dolfinx_ddvs.system.geometry import Geometry


@dataclass(frozen=True, eq=False)
class OutputContext:
    """The problem that outputs are read for. Its ``spaces`` are those that the user wrote."""

    spaces: ProductSpace
    subdomains: Subdomains
    splitter: Splitter
    geometry: Geometry | None = None

    @property
    def system(self) -> ProductSpace:
        """The spaces of all rows, which begin with the user's."""
        return self.subdomains.spaces

    @cached_property
    def locator(self) -> Callable[[Any], PointLocator]:
        """That of a mesh."""
        return cache(PointLocator)

    def holds(self, factor: int, point: tuple[float, ...]) -> bool:
        """Whether a point is in a factor's mesh."""
        return self.locator(self.spaces[factor].mesh).holds(np.pad(point, (0, 3 - len(point))))

    def tags(self, factor: int) -> list[int]:
        """Those of a factor's cells."""
        parts = self.subdomains.cell_parts[factor][owned_cells(self.spaces[factor].mesh)]
        used = np.unique(np.concatenate(self.spaces.comm.allgather(np.unique(parts))))
        return [tag for tag in map(self.subdomains.tags.__getitem__, used) if tag is not None]

    def cells(self, factor: int, tags: tuple[int, ...] | None, what: str) -> Array:
        """A factor's own cells with any of ``tags``, or all. ``what`` opens an error's message."""
        cells, parts = owned_cells(self.spaces[factor].mesh), self.subdomains.cell_parts[factor]
        if tags is None:
            return cells
        known = self.tags(factor)
        if missing := [tag for tag in tags if tag not in known]:
            remedy = f"The subdomains' tags are {known}."
            if not known:
                remedy = "Give the cell tags as Problem(..., subdomains=tags), or give no tag."
            raise FormError(f"{what}, but no cell has the tag {missing[0]}. {remedy}")
        return cells[np.isin(parts[cells], [*map(self.subdomains.tags.index, tags)])]


@dataclass(frozen=True, eq=False)
class OutputTerms:
    """An output is the sum of its ``terms``, or else the largest value at its ``nodes``."""

    terms: list[Term[Any]]
    nodes: Nodes | None = None
    place: tuple[float, ...] = ()
    """Three coordinates and a component, if pictures are to mark it."""

    @staticmethod
    def of(weights: Array, label: str, nodes: Nodes | None = None) -> OutputTerms:
        """``weights @ u``, summed over the ranks. ``print(problem)`` shows the ``label``."""
        rows = np.flatnonzero(weights)
        return OutputTerms(
            [Term(ONE, ONE, ONE, (SparseVector(rows, weights[rows], label),))], nodes
        )


class OutputKind(ABC):
    """What may stand in a problem's ``outputs``, beside a bare form."""

    form: ufl.Form | None = None
    """The user's UFL in it, if any: its symbols and its data are the problem's."""

    @abstractmethod
    def read(self, context: OutputContext, where: str) -> OutputTerms:
        """Collective. ``where`` names the output in errors."""


def read_component(component: Any, owner: str) -> int | None:
    if isinstance(component, bool) or not isinstance(component, int | np.integer | None):
        raise TypeError(f"A {owner}'s component must be an integer, not {component!r}.")
    return None if component is None else int(component)


def component_of(
    spaces: ProductSpace, output: Any, where: str, usage: str, fits: Callable[[int], bool]
) -> int:
    """``output.component``. It may be left out if one alone is in a space that ``fits``."""
    choices, component = spaces.components(), output.component
    if component is None:
        fitting = [len(spaces) == 1 or (not is_lumped(x) and fits(k)) for k, x in enumerate(spaces)]
        among = [index for index, each in enumerate(choices) if fitting[each[0]]]
        component = among[0] if len(among) == 1 else None
    if component is None or not 0 <= component < len(choices):
        raise FormError(
            f"{where} is {output}, but the unknown has {len(choices)} component(s). Give "
            f"{usage} with 0 <= i < {len(choices)}."
        )
    return component
