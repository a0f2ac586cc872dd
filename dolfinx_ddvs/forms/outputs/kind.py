"""What every kind of output answers, and what it is given to answer with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.interpolated_data import simple_spaces
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.outputs.locator import PointLocator
from dolfinx_ddvs.forms.separation.graph import ONE
from dolfinx_ddvs.system.affine import Nodes
from dolfinx_ddvs.system.geometry import Geometry
from dolfinx_ddvs.system.parallel import Layout


@dataclass(frozen=True, eq=False)
class OutputContext:
    """The problem that outputs are read for. ``cell_parts`` is each cell's index into ``tags``."""

    space: fem.FunctionSpace
    layout: Layout
    tags: tuple[int | None, ...]
    cell_parts: Array
    splitter: Splitter
    geometry: Geometry | None = None

    @cached_property
    def locator(self) -> PointLocator:
        return PointLocator(self.space.mesh)

    def cells(self, tags: tuple[int, ...] | None, what: str) -> Array:
        """This rank's own cells with any of ``tags``, or all. ``what`` opens an error's message."""
        topology = self.space.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        if tags is None:
            return cells
        known = [tag for tag in self.tags if tag is not None]
        if missing := [tag for tag in tags if tag not in known]:
            remedy = f"The subdomains' tags are {known}."
            if not known:
                remedy = "Give the cell tags as Problem(..., subdomains=tags), or give no tag."
            raise FormError(f"{what}, but no cell has the tag {missing[0]}. {remedy}")
        return cells[np.isin(self.cell_parts[cells], [self.tags.index(tag) for tag in tags])]


@dataclass(frozen=True, eq=False)
class OutputTerms:
    """An output is the sum of its ``terms``, or else the largest value at its ``nodes``."""

    terms: list[Term[Any]]
    nodes: Nodes | None = None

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
    space: fem.FunctionSpace, output: Any, where: str, usage: str
) -> tuple[tuple[int, ...], Any, int]:
    """The sub-space that holds ``output.component``: its path, itself, and the index there."""
    choices = [
        (path, sub, index)
        for path, sub in simple_spaces(space, ())
        for index in range(sub.value_size)
    ]
    component = 0 if output.component is None and len(choices) == 1 else output.component
    if component is None or not 0 <= component < len(choices):
        raise FormError(
            f"{where} is {output}, but the unknown has {len(choices)} component(s). Give "
            f"{usage} with 0 <= i < {len(choices)}."
        )
    return choices[component]
