"""Finding the cell that holds a point."""

from __future__ import annotations

import math
from functools import cached_property

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.outputs.curved_boundary import facet_under

SLACK = 1e-8
"""A point this far outside a cell, relative to the cell's size, is in it."""

BULGE = 0.25
"""How far a curved cell may reach past the box around its nodes, relative to its size."""


class PointLocator:
    """Gives each point to one cell of one rank."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._owned = mesh.topology.index_map(mesh.topology.dim).size_local

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The lowest and highest corners ``(3, cells)`` of a box around each cell."""
        shape = self._mesh.geometry
        nodes = shape.dofmaps[0][: self._owned].T
        low, high = (np.array([end(x[nodes], 0) for x in shape.x.T]) for end in (np.min, np.max))
        padding = BULGE * (high - low).max(axis=0)
        return low - padding, high + padding

    def locate(self, point: Array, what: str) -> tuple[int | None, Array]:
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

    def holds(self, point: Array) -> bool:
        try:
            self.locate(point, "")
        except FormError:
            return False
        return True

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
