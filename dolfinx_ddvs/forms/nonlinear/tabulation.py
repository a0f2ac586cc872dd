"""Modes and fields at some of an integral's quadrature points."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx import fem
from ufl import classes

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template
from dolfinx_ddvs.forms.discrete.partition import cell_rows
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral, Unknown
from dolfinx_ddvs.forms.separation.graph import Derivative, Node
from dolfinx_ddvs.online.nonlinear.points import PointRule

TABULATED = 2**22
"""Values of basis functions that are held at once: 32 MB."""


class Tabulator:
    """A point is ``entity * len(weights) + index``, among this rank's entities of the region."""

    def __init__(self, kernels: Kernels, unknown: Unknown, integral: PointIntegral) -> None:
        self.integral, self._mesh = integral, kernels.space.mesh
        self._rows = cell_rows(kernels.space)
        on_facets = integral.rule.kind != "cell"
        points, self._weights = _reference_rule(integral, self._mesh.basix_cell(), on_facets)
        leaves = [unknown.trial(each) for each in (*integral.unknowns, *integral.tests)]
        distinct = list(dict.fromkeys(leaves))
        self._order = np.array([distinct.index(each) for each in leaves])
        kind = classes.FacetJacobianDeterminant if on_facets else classes.JacobianDeterminant
        data = Derivative(kind(self._mesh.ufl_domain()), 0, (), "")
        # The end of an interval has the measure 1.
        self._has_size = bool(points.shape[1])
        size = [Node("field", data=data, kind=kind.__name__)] * self._has_size

        def compiled(nodes: list[Node]) -> fem.Expression:
            return kernels.expression(Template(nodes), (len(nodes),), points, {}, "F or m")

        self._shapes = compiled(distinct)
        self._fields = compiled([*integral.fields, *size]) if size or integral.fields else None

    def __len__(self) -> int:
        return len(self.integral.region.entities) * len(self._weights)

    @property
    def per_entity(self) -> int:
        return len(self._weights)

    @cached_property
    def entity_rows(self) -> Array:
        """The unknowns ``(entities, k)`` of each entity's cell."""
        return self._rows[self.integral.region.entities[:, 0]]

    def __call__(self, points: Array, fields: Array, modes: int) -> PointRule:
        """The rule of the sorted ``points``, with the mesh's own weights.

        ``fields`` is ``(rows, n)``, and its last ``modes`` columns are the test functions.
        """
        integral, count = self.integral, len(self.integral.unknowns)
        values = np.empty((len(self._order), len(points), fields.shape[1]))
        data = np.ones((len(points), len(integral.fields) + 1))
        width = self._rows.shape[1] * max(self.per_entity * len(self._order), fields.shape[1])
        for first in range(0, len(points), step := max(1, TABULATED // width)):
            part = slice(first, first + step)
            entities, within = np.divmod(points[part], self.per_entity)
            distinct, inverse = np.unique(entities, return_inverse=True)
            shapes = self._evaluate(self._shapes, distinct)[inverse, within][:, self._order]
            values[:, part] = (shapes @ fields[self.entity_rows[entities]]).swapaxes(0, 1)
            if self._fields is not None:
                found = self._evaluate(self._fields, distinct)[inverse, within]
                data[part, : found.shape[1]] = found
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
        shapes = np.zeros((0, self.per_entity, len(self._order), self._rows.shape[1]))
        if len(self):
            shapes = self._evaluate(self._shapes, np.arange(len(self.entity_rows)))
        rule = self(np.arange(len(self)), np.zeros((self._rows.max(initial=0) + 1, 0)), 0)
        return np.moveaxis(shapes[:, :, self._order], 2, 0), np.vstack([rule.weights, rule.fields])

    def _evaluate(self, expression: fem.Expression, chosen: Array) -> Array:
        entities = self.integral.region.entities[chosen]
        return expression.eval(self._mesh, entities if entities.shape[1] > 1 else entities[:, 0])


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
