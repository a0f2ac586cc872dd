"""The value at a point, as an output."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.interpolated_data import descend
from dolfinx_ddvs.forms.discrete.partition import cell_rows
from dolfinx_ddvs.forms.outputs.kind import (
    OutputContext,
    OutputKind,
    OutputTerms,
    component_of,
    read_component,
)
from dolfinx_ddvs.forms.outputs.locator import SLACK


class Probe(OutputKind):
    """The solution's value at ``point``, as an output.

    For a vector-valued or mixed space, ``component`` counts through all components, as ``u[i]``
    does in UFL. Where the solution jumps, one of the cells at the point is taken. A point on a
    curved boundary, just outside the cells, is moved onto them.
    """

    def __init__(self, point: ArrayLike, component: int | None = None) -> None:
        coordinates = np.atleast_1d(np.squeeze(point))
        if coordinates.dtype.kind not in "fiu":
            raise TypeError(f"A Probe's point must be real numbers, not {point!r}.")
        if coordinates.shape not in ((1,), (2,), (3,)) or not np.isfinite(coordinates).all():
            raise ValueError(
                f"A Probe's point must be one to three finite coordinates, not {point!r}. Make "
                "one Probe for each point."
            )
        self.point = tuple(coordinates.astype(float).tolist())
        self.component = read_component(component, "Probe")

    def __repr__(self) -> str:
        component = "" if self.component is None else f", component={self.component}"
        return f"Probe({self.point}{component})"

    def read(self, context: OutputContext, where: str) -> OutputTerms:
        space, dimension = context.space, context.space.mesh.geometry.dim
        path, sub, component = component_of(space, self, where, "Probe(point, component=i)")
        if len(self.point) < dimension:
            raise FormError(
                f"{where} is {self}, but points of this mesh have {dimension} coordinates."
            )
        point = np.pad(self.point, (0, 3 - len(self.point)))
        cell, point = context.locator.locate(point, f"{where} is {self}")
        function = fem.Function(space, dtype=np.float64)
        weights = np.zeros_like(function.x.array)
        if cell is not None:
            view = descend(function, path)
            for row in cell_rows(sub)[cell]:
                function.x.array[row] = 1.0
                weights[row] = view.eval(point, [cell], tol=SLACK)[component]
                function.x.array[row] = 0.0
        return OutputTerms.of(weights, repr(self))
