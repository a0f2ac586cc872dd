"""A problem's expressions on its unmoved mesh.

They are read with one Function ``d`` for the displacement. Where its gradient takes only a few
values over a region, as on stacked layers, each part of the region gets those numbers, and its
terms are exactly affine. Elsewhere ``d`` stays, and is set to a shape for each assembly.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.discrete.kernels import Values
from dolfinx_ddvs.forms.discrete.regions import Region, Rule
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply
from dolfinx_ddvs.forms.separation.products import Product, Role, joined, role
from dolfinx_ddvs.forms.separation.reader import UflReader
from dolfinx_ddvs.forms.shape.chain_rule import ChainRule
from dolfinx_ddvs.forms.shape.motion import DIGITS, Motion
from dolfinx_ddvs.system.geometry import displacement_rows

MOST_PIECES = 16
"""Of a region. With more, interpolation takes fewer terms."""
STRETCH, METRIC = (Node("field", kind="shape", key=each) for each in ("stretch", "metric"))
"""They mark terms without and with derivatives of the test or trial function."""

Numbers = Mapping[str, tuple[Array, Array]]
"""For each side of an entity, the motion's gradients and the normal, which is NaN where unknown."""


class PullBack:
    def __init__(self, motion: Motion, reader: UflReader) -> None:
        mesh, self.motion, self._reader = motion.mesh, motion, reader
        space = fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
        d, *self._fields = (
            fem.Function(space, dtype=np.float64) for _ in range(1 + len(motion.coefficients))
        )
        d.name, self._rule = "displacement", ChainRule(d)
        self._d = reader.copy(d, "The shape")
        self._values = motion.displacements[displacement_rows(space), : mesh.geometry.dim]
        for index, field in enumerate(self._fields):
            field.x.array[:], field.name = self._values[:, :, index].ravel(), f"move{index}"
        self._moves = np.any(mesh.comm.allgather(self._values.any(axis=0)), axis=0)
        self._pieces: dict[Region, list[tuple[Region, Numbers]]] = {}
        for symbol in motion.symbols:
            reader.symbol(symbol)

    def place(self, values: Values) -> None:
        """Set ``d``. A parameter that is not among the ``values`` must not matter."""
        space = self.motion.parameters
        given = space.describe(space.centre) | {leaf.data.name: x for leaf, x in values.items()}
        self._d.x.array[:] = (self._values @ self.motion.geometry.weights(given)).ravel()

    def components(self, expression: Any, where: str) -> list[Node]:
        """Of an expression that the reader has seen."""
        ready = self._rule.pulled_back(expression, None, where)
        return [self.explicit(self._reader.read(ready, at)) for at in np.ndindex(ready.ufl_shape)]

    def integrands(
        self, integrand: Any, places: list[tuple[Region, Rule]], where: str
    ) -> Iterator[tuple[Node, list[tuple[Region, Rule]]]]:
        node = self._reader.read(self._rule.pulled_back(integrand, places[0][1].kind, where))
        for region, rule in places:
            if region not in self._pieces:
                self._pieces[region] = self._split(region, rule.kind)
            for piece, numbers in self._pieces[region]:
                yield self.explicit(node, numbers), [(piece, rule)]
            if not self._pieces[region]:
                yield self._pruned(node), [(region, rule)]

    def _is_displacement(self, leaf: Node) -> bool:
        return leaf.op == "field" and leaf.data.terminal is self._d

    def _pruned(self, node: Node) -> Node:
        """Without the directions in which nothing moves."""

        def leaf(each: Node) -> Node:
            still = self._is_displacement(each) and not self._moves[each.data.component[0]].any()
            return ZERO if still else each

        return graph.fold(node, leaf, apply)

    def explicit(self, node: Node, numbers: Numbers | None = None) -> Node:
        """With ``sum_j theta_j D_j`` in the place of ``d``, and any ``numbers`` put in."""

        def leaf(each: Node) -> Node:
            known = numbers[each.data.side or "+"] if numbers and each.op == "field" else None
            if known and isinstance(each.data.terminal, ufl.FacetNormal) and not each.data.order:
                value = known[1][each.data.component]
                return each if np.isnan(value) else graph.number(value)
            if not self._is_displacement(each):
                return each
            data = each.data
            if known and data.order:
                values = known[0][data.component[:2]] * (data.order == 1)
                fields = [graph.number(value) for value in values]
            else:
                fields = [
                    Node("field", data=replace(data, terminal=x), kind=each.shape.hex(), key=x.name)
                    if moves
                    else ZERO
                    for x, moves in zip(self._fields, self._moves[data.component[0]], strict=True)
                ]
            pairs = zip(self.motion.coefficients, fields, strict=True)
            return graph.total("add", [apply("mul", *pair) for pair in pairs])

        return graph.fold(node, leaf, apply)

    def moving(self, product: Product) -> Product:
        """The factors that change with the shape, or with other symbols at each place."""
        return tuple(
            each for each in product if role(each[0]) is Role.MIXED or self._orders(each[0])
        )

    def _orders(self, node: Node) -> set[int]:
        """Of the derivatives of ``d`` in it."""
        return {x.data.order for x in graph.leaves(node, graph.SPACE) if self._is_displacement(x)}

    def family(self, product: Product) -> Node:
        """What a product has in common with those that are interpolated along with it, or 1 if it
        holds no ``d``. A factor of the user's that moves makes a family of its own."""
        moving = self.moving(product)
        if not any(self._orders(node) for node, _ in moving):
            return ONE
        own = tuple(
            each for each in moving if role(each[0]) is Role.MIXED or 0 in self._orders(each[0])
        )
        derived = any(node.op == "argument" and node.data.order for node, _ in product)
        return apply("mul", METRIC if derived else STRETCH, joined(own))

    def _split(self, region: Region, kind: str) -> list[tuple[Region, Numbers]]:
        """The parts on which the gradients are constant, or none."""
        comm, dim, cells = self.motion.mesh.comm, self.motion.mesh.geometry.dim, region.cells
        gradients = self.motion.cell_gradients[cells]
        if any(comm.allgather(np.isnan(gradients).any())):
            return []
        normals = np.full((*cells.shape, dim), np.nan)
        if kind.endswith("facet"):
            normals = self._normals(region.entities.reshape(-1, 2)).reshape(normals.shape)
        # A curved face may still be exact, as a cylinder that grows along its axis is.
        for known in normals, np.where(normals == 0, 0.0, np.nan):
            flat = gradients.reshape(*cells.shape, int(np.prod(gradients.shape[2:])))
            rows = np.concatenate([flat, np.nan_to_num(known, nan=np.inf)], axis=2)
            distinct = np.unique(
                np.vstack(comm.allgather(np.unique(rows, axis=0)[: MOST_PIECES + 1])), axis=0
            )
            if len(distinct) <= MOST_PIECES:
                return [
                    (
                        Region(region.label, region.entities[(rows == row).all(axis=(1, 2))]),
                        {
                            side: (
                                x[:-dim].reshape(gradients.shape[2:]),
                                np.where(np.isinf(x[-dim:]), np.nan, x[-dim:]),
                            )
                            for side, x in zip("+-", row, strict=False)
                        },
                    )
                    for row in distinct
                ]
        return []

    def _normals(self, facets: Array) -> Array:
        """Of (cell, local index) pairs, rounded, with NaN for a component that varies."""
        element, dim = self.motion.element, self.motion.mesh.geometry.dim
        found = np.empty((len(facets), dim))
        for index, normal in enumerate(basix.cell.facet_outward_normals(element.cell_type)):
            own, points = (
                facets[:, 1] == index,
                element.points[element.entity_closure_dofs[dim - 1][index]],
            )
            # The gradient of the reference cell's linear function along the normal.
            normals = (element.points @ normal) @ self.motion.slopes(facets[own, 0], points)
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            varies = np.ptp(normals, axis=1) > 10.0**-DIGITS
            found[own] = np.where(varies, np.nan, normals.mean(axis=1).round(DIGITS) + 0.0)
        return found
