"""An assembly as plain matrices: placed copies of a few bodies, and the terms that join them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Coefficients, Expr
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.affine import Nodes
from dolfinx_ddvs.system.excitation import Excitation


@dataclass(frozen=True, eq=False)
class Body:
    """What the copies of a part share. A lumped node is a body with one row and no volume.

    ``fixed`` ``(rows, fields)`` has its ``lifts``, and then the terms of its initial value.
    ``functionals`` ``(terms, rows)`` are those of its linear outputs, by their own names.
    """

    free: Array
    fixed: sparse.csc_array
    lifts: int
    loads: sparse.csc_array
    norm: sparse.csr_array
    functionals: Mapping[str, sparse.csr_array]
    peaks: Mapping[str, Nodes]

    @cached_property
    def volume(self) -> float:
        return float(self.norm.sum())


@dataclass(frozen=True, eq=False)
class PlacedOutput:
    """The output that the body of a ``copy`` calls ``own``. The rest is as in an `Output`."""

    copy: int
    own: str
    coefficients: Coefficients
    factors: tuple[Expr, ...]
    offset: Expr | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """Copy ``i`` is ``bodies[body_of[i]]``, at ``x @ placements[i, :3] + placements[i, 3]``.

    A row of ``table`` has a term, one of the ``matrices``, and the copies of its rows and of its
    columns. The ``stiffness`` terms come before the ``mass`` terms, and the first ``own`` rows
    come from the parts' own forms. A row of ``load_table`` has a load term's copy and its column
    there. Lifts and initial values are in the order of the copies. ``joints`` ``(n, 2)`` lists the
    parts that touch, and copies with equal ``roles`` are connected alike and share the same names.
    """

    names: tuple[str, ...]
    bodies: tuple[Body, ...]
    body_of: Array
    placements: Array
    roles: Array
    joints: Array
    matrices: tuple[sparse.csr_array, ...]
    table: Array
    own: int
    stiffness: Coefficients
    mass: Coefficients
    excitation: Excitation
    load_table: Array
    outputs: Mapping[str, PlacedOutput]
    parameters: ParameterSpace
    inputs: tuple[str, ...]
    symmetric: bool
    windowed: bool

    @property
    def t_end(self) -> float | None:
        return self.excitation.signals.t_end

    def body(self, copy: int) -> Body:
        return self.bodies[self.body_of[copy]]

    def each(self, values: list[Any]) -> Array:
        """For each copy, the value of its body."""
        return np.array(values)[self.body_of]

    @cached_property
    def volumes(self) -> Array:
        return self.each([body.volume for body in self.bodies])

    @cached_property
    def is_part(self) -> Array:
        return self.volumes > 0

    @cached_property
    def unknowns(self) -> int:
        return int(self.each([len(body.free) for body in self.bodies]).sum())

    @cached_property
    def touching(self) -> sparse.csr_array:
        """Which parts share a joint."""
        return self._graph(self.joints)

    @cached_property
    def coupled(self) -> sparse.csr_array:
        """Which copies share a term, nodes among them."""
        return self._graph(self.table[:, 2:])

    def _graph(self, pairs: Array) -> sparse.csr_array:
        both = np.vstack([pairs, pairs[:, ::-1]])
        return sparse.csr_array((np.ones(len(both), bool), tuple(both.T)), (len(self.names),) * 2)

    def weights(self, point: Array) -> Array:
        """Of the stiffness and then the mass terms, at ``point`` ``(1, parameters)``."""
        return np.append(self.stiffness(point), self.mass(point))
