"""A system of parts and lumped nodes."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.table import Table
from dolfinx_ddvs.fields.parts import PartFields
from dolfinx_ddvs.forms.assembly.network import network_of
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.forms.assembly.summary import summary
from dolfinx_ddvs.offline.models.assembly import AssemblyModel
from dolfinx_ddvs.problem import Problem, Solvable
from dolfinx_ddvs.system.basis import Basis


class Assembly(Solvable):
    """Placed copies of linear scalar problems, and nodes, joined by conductances and streams.

    It goes to ``reduce`` and ``validate`` as a `Problem` does. A conductance, a capacity or a rate
    is a number or an expression of Parameters from any mesh, which keep their bare names.
    """

    def __init__(self) -> None:
        self._plan = Plan()
        self._built: tuple[int, AssemblyModel] | None = None

    def add(
        self,
        name: str,
        problem: Problem,
        *,
        offset: ArrayLike | None = None,
        rotation: Any = None,
        shared: Iterable[str] = (),
    ) -> None:
        """Place a copy. Its parameters, inputs, outputs and ports are called ``"name.k"``.

        Args:
            name: The part's.
            problem: Copies of one Problem share their modes.
            offset: How far it is moved, after it has been turned.
            rotation: A matrix or a SciPy ``Rotation``, about the origin of its mesh.
            shared: Parameters and inputs that keep their bare names, and are one for all parts.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"Part {name!r} must be a Problem, not {type(problem).__name__}.")
        self._plan.add(name, problem._statement, (offset, rotation), shared)

    def node(
        self,
        name: str,
        *,
        value: Any = None,
        capacity: Any = 0,
        initial: Any = None,
        source: Any = 0,
    ) -> None:
        """Add one lumped unknown, which is an output under its own name.

        With a ``value`` it is prescribed. That and ``source`` may also hold Inputs and Time. With a
        ``capacity`` it starts from ``initial``, and with none it follows its neighbours at once.
        """
        self._plan.node(name, value, capacity, initial, source)

    def connect(self, a: str, b: str, conductance: Any) -> None:
        """Join two ports where they overlap, a port and a node, or two nodes.

        The conductance is per area, but between two nodes it is a total.
        """
        self._plan.connect(a, b, conductance)

    def flow(self, a: str, b: str, capacity_rate: Any) -> None:
        """A stream between nodes. It adds ``capacity_rate * (u_b - u_a)`` to the equation of b."""
        self._plan.flow(a, b, capacity_rate)

    def plot(self, *, screenshot: str | os.PathLike[str] | None = None) -> Any:
        """Draw the parts in place, their joints, and ports that should touch but do not."""
        from dolfinx_ddvs.fields.pictures import plot_assembly

        return plot_assembly(self._plan, screenshot)

    @property
    def _statement(self) -> Plan:
        return self._plan

    @property
    def _full_order(self) -> AssemblyModel:
        plan = self._plan
        entries = len(plan.parts) + len(plan.nodes) + len(plan.links)
        if self._built is None or self._built[0] != entries:
            self._built = entries, AssemblyModel(network_of(plan))
        return self._built[1]

    def _over(self, t_end: float) -> AssemblyModel:
        return self._full_order.over(t_end)

    @property
    def _spaces(self) -> dict[str | None, Any]:
        return {name: each.statement.space for name, each in self._plan.parts.items()}

    def _fields(self, basis: Basis) -> PartFields:
        placements = np.array([each.placement for each in self._plan.parts.values()])
        return PartFields(self._spaces, placements, basis)

    @property
    def _table(self) -> Table:
        return summary(self._plan)
