"""The value at a point, as an output."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.curved_boundary import facet_under
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.interpolated_data import descend, simple_spaces
from dolfinx_ddvs.forms.discrete.partition import cell_rows

SLACK = 1e-8
"""A point this far outside a cell, relative to the cell's size, is in it."""

BULGE = 0.25
"""How far a curved cell may reach past the box around its nodes, relative to its size."""


class Probe:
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


class Prober:
    """Turns probes into functionals, each held by one rank."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space = space
        self._mesh = space.mesh
        self._owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local

    def __call__(self, probe: Probe, where: str) -> SparseVector:
        path, sub, component = component_of(self._space, probe, where, "Probe(point, component=i)")
        if len(probe.point) < self._mesh.geometry.dim:
            raise FormError(
                f"{where} is {probe}, but points of this mesh have {self._mesh.geometry.dim} "
                "coordinates."
            )
        point = np.zeros(3)
        point[: len(probe.point)] = probe.point
        cell, point = self._locate(point, f"{where} is {probe}")
        function = fem.Function(self._space, dtype=np.float64)
        weights = np.zeros_like(function.x.array)
        if cell is not None:
            view = descend(function, path)
            for row in cell_rows(sub)[cell]:
                function.x.array[row] = 1.0
                weights[row] = view.eval(point, [cell], tol=SLACK)[component]
                function.x.array[row] = 0.0
        return replace(SparseVector.of(weights), label=repr(probe))

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The lowest and highest corners ``(3, cells)`` of a box around each cell."""
        shape = self._mesh.geometry
        nodes = shape.dofmaps[0][: self._owned].T
        low, high = (np.array([end(x[nodes], 0) for x in shape.x.T]) for end in (np.min, np.max))
        padding = BULGE * (high - low).max(axis=0)
        return low - padding, high + padding

    def _locate(self, point: Array, what: str) -> tuple[int | None, Array]:
        """The cell that holds the point, if it is this rank's, and the point moved into it.

        The choice ignores the ranks.
        """
        low, high = self._boxes
        near = np.flatnonzero(((low <= point[:, None]) & (point[:, None] <= high)).all(axis=0))
        inside = [cell for cell in near.tolist() if self._holds(cell, point)]
        # A cell is named by its nodes, since a submesh has no original_cell_index.
        numbers, nodes = self._mesh.geometry.input_global_indices, self._mesh.geometry.dofmaps[0]
        named = ((sorted(numbers[nodes[cell]].tolist()), int(cell)) for cell in inside)
        mine = min(named, default=([math.inf], 0))
        bids = self._mesh.comm.allgather(mine[0])
        rank = self._mesh.comm.rank
        if min(bids) != [math.inf]:
            return mine[1] if bids.index(min(bids)) == rank else None, point
        facet = facet_under(self._mesh, point)
        if facet is None:
            raise FormError(f"{what}, which is outside the mesh. Move the point into the mesh.")
        if facet.rank != rank:
            return None, point
        # The hull of a curved facet's nodes is farther from it than the point itself is.
        flat = self._mesh.geometry.cmaps[0].degree == 1
        return facet.cell, self._clipped(facet.cell, point + facet.gap(point) if flat else point)

    def _clipped(self, cell: int, point: Array) -> Array:
        """A point of the cell, for one that lies just outside it."""
        shape = self._mesh.geometry
        corners = shape.x[shape.dofmaps[0][cell]]
        nodes = np.ascontiguousarray(corners[:, : shape.dim])
        reference = shape.cmaps[0].pull_back(point[None, : shape.dim].copy(), nodes).clip(0, 1)
        if self._mesh.basix_cell() in (basix.CellType.triangle, basix.CellType.tetrahedron):
            reference /= max(reference.sum(), 1.0)
        return shape.cmaps[0].push_forward(reference, corners)[0]

    def _holds(self, cell: int, point: Array) -> bool:
        """Judged on the reference cell, so that units and curved cells do not matter."""
        shape = self._mesh.geometry
        corners = shape.x[shape.dofmaps[0][cell]]
        nodes = np.ascontiguousarray(corners[:, : shape.dim])
        try:
            reference = shape.cmaps[0].pull_back(point[None, : shape.dim].copy(), nodes)
        except RuntimeError:  # Newton's method fails only far from the cell
            return False
        image = shape.cmaps[0].push_forward(reference, corners)[0]
        kind = self._mesh.basix_cell()
        anchors = basix.geometry(kind)[[facet[0] for facet in basix.topology(kind)[-2]]]
        beyond = ((reference - anchors) * basix.cell.facet_outward_normals(kind)).sum(axis=1)
        size = np.ptp(corners, axis=0).max()
        # On a surface, the pull-back projects: the image must be the point itself.
        return beyond.max() <= SLACK and np.linalg.norm(image - point) <= math.sqrt(SLACK) * size
