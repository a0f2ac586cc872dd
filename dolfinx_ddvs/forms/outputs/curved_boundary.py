"""Points on a curved boundary, which lie just outside the flat facets that stand for it.

Between its nodes a smooth boundary leaves a facet by about an eighth of what the neighbouring
facets do. That tells such a point from one outside a flat wall, with no knowledge of the geometry.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices

from dolfinx_ddvs.base.arrays import Array

SMOOTH = np.cos(np.radians(61.0))
"""Facets at a larger angle meet in an edge of the part. A hexagon still counts as a circle."""
SAG = 1 / 3
"""How far a point may lie off a facet, as a share of how far its neighbours do. On a circle that
share is 1/8; a sphere, or facets of unequal size, need more."""
TOUCHING = 1e-6
"""A point this close to a facet, relative to the facet's size, is on it but for rounding."""


@dataclass(frozen=True, eq=False)
class Facet:
    """A piece of the mesh's surface, with the ``nodes`` ``(n, 3)`` and the ``cell`` on ``rank``."""

    nodes: Array
    cell: int
    rank: int

    @property
    def size(self) -> float:
        return float(np.ptp(self.nodes, axis=0).max())

    def gap(self, point: Array) -> Array:
        """The shortest vector from ``point`` to the hull of the nodes."""
        if not self.size:
            return self.nodes[0] - point
        scaled = (self.nodes - point) / self.size
        return geometry.compute_distance_gjk(scaled, np.zeros((1, 3))) * self.size

    def tangents(self, dim: int) -> Array:
        """Orthonormal rows ``(dim, 3)``."""
        return np.linalg.svd(self.nodes - self.nodes.mean(axis=0))[2][:dim]


def facet_under(mesh: Any, point: Array) -> Facet | None:
    """The facet whose curved original may hold ``point``, the same on every rank. Collective."""
    dim, facets = _near_surface(mesh, point)
    if not facets:
        return None
    distances = [np.linalg.norm(each.gap(point)) for each in facets]
    nearest = facets[int(np.argmin(distances))]
    tangents, centre = nearest.tangents(dim), nearest.nodes.mean(axis=0)
    allowed = TOUCHING * nearest.size
    for other in facets if dim else ():
        touches = (other.nodes[:, None] == nearest.nodes).all(axis=2).any()
        if touches and np.linalg.svd(other.tangents(dim) @ tangents.T)[1].min() > SMOOTH:
            offsets = other.nodes - centre
            heights = np.linalg.norm(offsets - offsets @ tangents.T @ tangents, axis=1)
            allowed = max(allowed, SAG * heights.max())
    return nearest if min(distances) <= allowed else None


def _near_surface(mesh: Any, point: Array) -> tuple[int, list[Facet]]:
    """The surface's dimension, and all ranks' pieces of it around ``point``.

    A mesh of lower dimension than its space is all surface.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    if dim < mesh.geometry.dim:
        cells = np.arange(topology.index_map(dim).size_local)
        nodes = mesh.geometry.dofmaps[0][cells]
    else:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        outer, links = exterior_facet_indices(topology), topology.connectivity(dim - 1, dim)
        cells, dim = links.array[links.offsets[outer]], dim - 1
        nodes = entities_to_geometry(mesh, dim, outer)
    places = mesh.geometry.x[nodes]
    low, high = places.min(axis=1), places.max(axis=1)
    reach = 3 * (high - low).max(axis=1, keepdims=True)
    near = np.flatnonzero(((low - reach <= point) & (point <= high + reach)).all(axis=1))
    own = [Facet(places[index], int(cells[index]), mesh.comm.rank) for index in near]
    facets = [each for rank in mesh.comm.allgather(own) for each in rank]
    return dim, sorted(facets, key=lambda each: sorted(each.nodes.tolist()))
