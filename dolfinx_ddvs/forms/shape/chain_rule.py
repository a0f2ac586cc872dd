"""UFL on a moved mesh, written on the unmoved one with ``F = I + grad(d)``."""

from __future__ import annotations

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.separation.reader import lowered


class ChainRule(MultiFunction):
    """For the displacement ``d``. Expressions must have derivatives on terminals only."""

    def __init__(self, d: Any) -> None:
        super().__init__()
        self._d, self._domain = d, d.function_space.mesh.ufl_domain()
        self._f = ufl.Identity(len(d)) + ufl.grad(d)
        self._inverse, self._volume = ufl.inv(self._f), ufl.det(self._f)
        self._normal = self._inverse.T * ufl.FacetNormal(self._domain)
        self._length = ufl.sqrt(ufl.dot(self._normal, self._normal))
        self._where = ""

    def pulled_back(self, expression: Any, kind: str | None, where: str) -> Any:
        """Times the ratio of the measures, if it is the integrand of a ``kind`` of integral."""
        self._where, area = where, self._volume * self._length
        ratios = {"cell": self._volume, "exterior_facet": area, "interior_facet": area("+")}
        if kind == "ridge":
            raise FormError(f"{where} has a dr integral, which a Shape cannot move.")
        return lowered(map_expr_dag(self, expression) * ratios.get(kind or "", 1))

    expr = MultiFunction.reuse_if_untouched

    def form_argument(self, node: Any) -> Any:
        elements = [node.ufl_element()]
        for each in elements:
            elements += each.sub_elements
        if any(not each.sub_elements and not each.pullback.is_identity for each in elements):
            raise FormError(
                f"{self._where} holds a function of {node.ufl_element()}, whose values a moving "
                "cell would turn. With a Shape, use Lagrange elements."
            )
        return node

    def grad(self, node: Any, operand: Any) -> Any:
        inner = node.ufl_operands[0]
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
        inverse = (
            self._inverse(inner.side()) if isinstance(inner, classes.Restricted) else self._inverse
        )
        *own, a, i = ufl.indices(len(operand.ufl_shape) + 2)
        return ufl.as_tensor(classes.Grad(operand)[(*own, a)] * inverse[a, i], (*own, i))

    def spatial_coordinate(self, node: Any) -> Any:
        return node + self._d

    def facet_normal(self, node: Any) -> Any:
        return self._normal / self._length

    def geometric_quantity(self, node: Any) -> Any:
        """The sizes of a straight simplex follow from its edges, which ``F`` maps."""
        if self._domain.is_piecewise_linear_simplex_domain():
            if isinstance(node, classes.CellVolume | classes.FacetArea):
                return (
                    node
                    * self._volume
                    * (1 if isinstance(node, classes.CellVolume) else self._length)
                )
            if isinstance(node, classes.CellEdgeVectors | classes.FacetEdgeVectors):
                return node * self._f.T
            if isinstance(node, _LENGTHS):
                edges = lowered(apply_geometry_lowering(node, (classes.CellVolume,)))
                return map_expr_dag(self, edges)
        raise FormError(
            f"{self._where} holds {type(node).__name__}, which does not follow a Shape on this "
            "mesh. For the unmoved cells' values, interpolate it into a DG0 Function."
        )


_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)
