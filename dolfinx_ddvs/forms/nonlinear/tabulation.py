"""Modes and fields at some of an integral's quadrature points."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx import fem
from ufl import classes

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template
from dolfinx_ddvs.forms.meshes import ABSENT
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral, Unknown
from dolfinx_ddvs.forms.separation.graph import Derivative, Node, unrestricted, walk
from dolfinx_ddvs.online.nonlinear.points import PointRule

TABULATED = 2**22
"""Values of basis functions that are held at once: 32 MB."""


class _Group(NamedTuple):
    """The ``leaves`` of one factor on one side, which are those ``columns`` of the expression."""

    factor: int
    side: int
    expression: fem.Expression
    leaves: list[int]
    columns: list[int]


class Tabulator:
    """A point is ``entity * len(weights) + index``, among this rank's entities of the region.

    Expressions take one space and one side of a facet. DOLFINx turns a facet's points alike for
    both of its cells.
    """

    def __init__(self, kernels: Kernels, unknown: Unknown, integral: PointIntegral) -> None:
        self.integral, self._mesh, self._spaces = integral, integral.rule.mesh, kernels.spaces
        on_facets = integral.rule.kind != "cell"
        points, self._weights = _reference_rule(integral, self._mesh.basix_cell(), on_facets)
        kind = classes.FacetJacobianDeterminant if on_facets else classes.JacobianDeterminant
        data = Derivative(kind(self._mesh.ufl_domain()), 0, (), "")
        # The end of an interval has the measure 1.
        size = [Node("field", data=data, kind=kind.__name__)] * bool(points.shape[1])

        def grouped(leaves: list[Node]) -> list[_Group]:
            groups: dict[tuple[int, int], dict[Node, list[int]]] = {}
            for index, node in enumerate(leaves):
                (key,) = _places(node) or [(0, 0)]
                groups.setdefault(key, {}).setdefault(unrestricted(node), []).append(index)
            return [
                _Group(
                    *key,
                    kernels.expression(
                        Template([*own]), (len(own),), self._mesh, points, {}, "F or m"
                    ),
                    [index for each in own.values() for index in each],
                    [column for column, each in enumerate(own.values()) for _ in each],
                )
                for key, own in groups.items()
            ]

        leaves = [unknown.trial(each) for each in (*integral.unknowns, *integral.tests)]
        self._count, self._shapes = len(leaves), grouped(leaves)
        self._fields = grouped([*integral.fields, *size])

    def __len__(self) -> int:
        return len(self.integral.region.entities) * len(self._weights)

    @property
    def per_entity(self) -> int:
        return len(self._weights)

    @cached_property
    def _rows(self) -> Array:
        entities = self.integral.region.entities
        rows = [
            self._spaces.entity_rows(x.factor, self._mesh, entities)[:, x.side]
            for x in self._shapes
        ]
        return np.hstack(rows)

    @cached_property
    def entity_rows(self) -> Array:
        """The unknowns ``(entities, k)`` of each entity. Where one is absent, another stands in."""
        return np.where(self._rows == ABSENT, self._rows.max(axis=1, keepdims=True), self._rows)

    def __call__(self, points: Array, fields: Array, modes: int) -> PointRule:
        """The rule of the sorted ``points``, with the mesh's own weights.

        ``fields`` is ``(rows, n)``, and its last ``modes`` columns are the test functions.
        """
        integral, count = self.integral, len(self.integral.unknowns)
        values = np.empty((self._count, len(points), fields.shape[1]))
        data = np.ones((len(points), len(integral.fields) + 1))
        width = self._rows.shape[1] * max(self.per_entity * self._count, fields.shape[1])
        for first in range(0, len(points), step := max(1, TABULATED // width)):
            part = slice(first, first + step)
            entities, within = np.divmod(points[part], self.per_entity)
            distinct, inverse = np.unique(entities, return_inverse=True)
            shapes = self._basis(distinct)[inverse, within]
            values[:, part] = (shapes @ fields[self.entity_rows[entities]]).swapaxes(0, 1)
            for each in self._fields:
                data[part, each.leaves] = self._evaluate(each, distinct)[inverse, within]
        return PointRule(
            integral.integrand,
            abs(data[:, -1]) * self._weights[points % self.per_entity],
            values[:count].swapaxes(1, 2).copy(),
            values[count:, :, fields.shape[1] - modes :].copy(),
            data[:, :-1].T.copy(),
        )

    def tables(self) -> tuple[Array, Array]:
        """The basis functions ``(unknowns + tests, entities, points, k)`` of the `entity_rows`,
        and the weights and the fields of all points, as ``(1 + fields, entities * points)``.
        """
        shapes = np.zeros((0, self.per_entity, self._count, self._rows.shape[1]))
        if len(self):
            shapes = self._basis(np.arange(len(self.entity_rows)))
        rule = self(np.arange(len(self)), np.zeros((self._spaces.layout.size, 0)), 0)
        return np.moveaxis(shapes, 2, 0), np.vstack([rule.weights, rule.fields])

    def _basis(self, chosen: Array) -> Array:
        """Shape ``(entities, points, unknowns + tests, k)``."""
        shapes, first = (
            np.zeros((len(chosen), self.per_entity, self._count, self._rows.shape[1])),
            0,
        )
        for each in self._shapes:
            own = self._evaluate(each, chosen)
            shapes[:, :, each.leaves, first : (first := first + own.shape[3])] = own
        return shapes * (self._rows[chosen] != ABSENT)[:, None, None]

    def _evaluate(self, group: _Group, chosen: Array) -> Array:
        entities = self.integral.region.entities[chosen, 2 * group.side : 2 * group.side + 2]
        entities = np.ascontiguousarray(entities if entities.shape[1] > 1 else entities[:, 0])
        return group.expression.eval(self._mesh, entities)[:, :, group.columns]


def _places(node: Node) -> set[tuple[int, int]]:
    """The factors and sides of its leaves. The position is the same on both sides."""
    held = (each.data for each in walk([node]) if each.op in ("field", "argument"))
    return {(x.factor, int(x.side == "-")) for x in held if x.side or not node.args}


def _reference_rule(integral: PointIntegral, cell: Any, on_facets: bool) -> tuple[Array, Array]:
    """The points and weights that FFCx uses."""
    rule = integral.rule
    if on_facets:
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if rule.scheme == "custom":
        return np.array(rule.points), np.array(rule.weights)
    if rule.scheme == "vertex":
        points = np.asarray(basix.geometry(cell))
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    kind = basix.quadrature.string_to_type(rule.scheme)
    points, weights = basix.make_quadrature(cell, rule.degree, kind)
    return np.asarray(points), np.asarray(weights)
