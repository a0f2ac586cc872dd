"""The value at a point, as an output."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.outputs.kind import (
    OutputContext,
    OutputKind,
    OutputTerms,
    component_of,
    read_component,
)
from dolfinx_ddvs.forms.outputs.locator import SLACK
from dolfinx_ddvs.forms.product_space import cell_rows, descend


class Probe(OutputKind):
    """The solution's value at ``point``, as an output.

    For a vector-valued or mixed space, ``component`` counts through all components, as ``u[i]``
    does in UFL. Where the solution jumps, one of the cells at the point is taken. A point on a
    curved boundary, just outside the cells, is moved onto them.
    """

    def __init__(self, point: ArrayLike, component: int | None = None) -> None:
        self.point = read_point(point, "A Probe's point")
        self.component = read_component(component, "Probe")

    def __repr__(self) -> str:
        component = "" if self.component is None else f", component={self.component}"
        return f"Probe({self.point}{component})"

    def read(self, context: OutputContext, where: str) -> OutputTerms:
        usage, holds = "Probe(point, component=i)", partial(context.holds, point=self.point)
        component = component_of(context.spaces, self, where, usage, holds)
        weights = weights_at(context, self.point, component, f"{where} is {self}")
        place = (*(*self.point, 0.0, 0.0)[:3], float(component))
        return replace(OutputTerms.of(weights, repr(self)), place=place)


def read_point(point: Any, what: str) -> tuple[float, ...]:
    coordinates = np.atleast_1d(np.squeeze(point))
    if coordinates.dtype.kind not in "fiu":
        raise TypeError(f"{what} must be real numbers, not {point!r}.")
    if coordinates.shape not in ((1,), (2,), (3,)) or not np.isfinite(coordinates).all():
        raise ValueError(
            f"{what} must be one to three finite coordinates, not {point!r}. Make one for each."
        )
    return tuple(coordinates.astype(float).tolist())


def weights_at(
    context: OutputContext, point: tuple[float, ...], component: int, what: str
) -> Array:
    """The load ``(rows,)`` whose product with the field is one of its scalars at a point."""
    factor, path, sub, index = context.spaces.components()[component]
    space = context.spaces[factor]
    if len(point) < (dimension := space.mesh.geometry.dim):
        raise FormError(f"{what}, but points of this mesh have {dimension} coordinates.")
    if len(context.spaces) > 1 and not context.holds(factor, point):
        raise FormError(f"{what}, which is outside the mesh of component {component}.")
    cell, inside = context.locator(space.mesh).locate(np.pad(point, (0, 3 - len(point))), what)
    function, weights = fem.Function(space, dtype=np.float64), np.zeros(context.system.layout.size)
    if cell is not None:
        view = descend(function, path)
        for row in cell_rows(sub)[cell]:
            function.x.array[row] = 1.0
            weights[context.system.rows[factor][row]] = view.eval(inside, [cell], tol=SLACK)[index]
            function.x.array[row] = 0.0
    return weights
