"""Named parts of a boundary, as surfaces on which the field can be evaluated anywhere."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import Regions

CURVED_PIECES = 3
"""Along each edge of a curved facet, for finding where it overlaps another."""
NEWTON_STEPS = 3
SIMPLICES = (basix.CellType.point, basix.CellType.interval, basix.CellType.triangle)


def simplex_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Points ``(n, dimension)`` on the reference simplex, with weights that add up to 1."""
    if not dimension:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(
        SIMPLICES[dimension], degree, basix.QuadratureType.gauss_jacobi
    )
    return np.asarray(points), np.asarray(weights) / np.sum(weights)


def in_simplices(corners: Array, points: Array) -> Array:
    """Reference ``points`` ``(..., n, d)`` in simplices with ``corners`` ``(m, d + 1, k)``."""
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])


def measures(edges: Array) -> Array:
    """Of the simplices with ``edges`` ``(..., d, k)`` from one corner. A point has measure 1."""
    squares = np.linalg.det(edges @ edges.swapaxes(-1, -2))
    return np.sqrt(np.maximum(squares, 0)) / max(edges.shape[-2], 1)


def along(edges: Array, vectors: Array) -> Array:
    """The coefficients ``(m, n, d)`` of the nearest sums of ``edges`` ``(m, d, k)``."""
    return np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ vectors.swapaxes(1, 2)).swapaxes(
        1, 2
    )


@dataclass(frozen=True, eq=False)
class Port:
    """Facets of the mesh of ``space``. A row of ``entities`` is a cell and a facet's index in it.

    A place on the port is the index of a facet here, and coordinates on the reference facet.
    """

    space: fem.FunctionSpace
    entities: Array

    @property
    def dimension(self) -> int:
        return int(self.space.mesh.topology.dim) - 1

    @cached_property
    def _corners(self) -> Array:
        """Each facet's corners ``(facets, corners, d + 1)`` in the reference cell."""
        cell = self.space.mesh.basix_cell()
        facets = np.array(basix.topology(cell)[self.dimension])
        return np.asarray(basix.geometry(cell))[facets[self.entities[:, 1]]]

    @cached_property
    def _nodes(self) -> Array:
        geometry = self.space.mesh.geometry
        return geometry.x[geometry.dofmaps[0][self.entities[:, 0]]]

    @property
    def _shape(self) -> Any:
        return self.space.mesh.ufl_domain().ufl_coordinate_element().basix_element

    @property
    def degree(self) -> int:
        """Of the field on a facet, as a polynomial."""
        return int(self.space.ufl_element().degree) * (2 if self._corners.shape[1] == 4 else 1)

    def _in_cell(self, facets: Array, places: Array) -> Array:
        corners = self._corners[facets, : self.dimension + 1]
        return np.ascontiguousarray(in_simplices(corners, places[:, None])[:, 0])

    def at(self, facets: Array, places: Array) -> tuple[Array, Array]:
        """The points ``(n, 3)``, and the tangents ``(n, d, 3)`` along the reference coordinates."""
        shapes = self._shape.tabulate(1, self._in_cell(facets, places))[..., 0]
        found = shapes.swapaxes(0, 1) @ self._nodes[facets]
        corners = self._corners[facets]
        return found[:, 0], (corners[:, 1 : self.dimension + 1] - corners[:, :1]) @ found[:, 1:]

    def nearest(self, facets: Array, places: Array, points: Array) -> tuple[Array, Array]:
        """From first guesses, the places nearest to ``points``, and where those are."""
        flat = self._shape.degree == 1 and self._corners.shape[1] < 4
        for _ in range(1 if flat else NEWTON_STEPS):
            found, tangents = self.at(facets, places)
            places = places + along(tangents, (points - found)[:, None])[:, 0]
        return places, self.at(facets, places)[0]

    def traces(self, facets: Array, places: Array, weights: Array) -> sparse.csr_array:
        """The basis functions ``(n, rows)`` there, times the roots of the ``weights``."""
        values = self.space.element.basix_element.tabulate(0, self._in_cell(facets, places))[
            0, :, :, 0
        ]
        values[abs(values) < 1e-13] = 0  # the other functions of the cell
        rows = self.space.dofmap.list[self.entities[facets, 0]]
        entries = (values * np.sqrt(weights)[:, None]).ravel(), rows.ravel()
        starts = np.arange(len(rows) + 1) * rows.shape[1]
        found = sparse.csr_array(
            (*entries, starts), (len(rows), self.space.dofmap.index_map.size_local)
        )
        found.eliminate_zeros()
        return found

    @cached_property
    def pieces(self) -> tuple[Array, Array, Array]:
        """Flat simplices that follow the facets: each one's facet, and its corners' places
        ``(pieces, d + 1, d)`` and points ``(pieces, d + 1, 3)``."""
        count, dimension = 1 if self._shape.degree == 1 else CURVED_PIECES, self.dimension
        unit = np.eye(dimension + 1)[:, 1:]
        shapes = [unit, 1 - unit] if dimension == 2 else [unit]
        own = np.array(
            [(at + each) / count for at in np.ndindex((count,) * dimension) for each in shapes]
        )
        if self._corners.shape[1] == 3:
            own = own[own.sum(axis=2).mean(axis=1) < 1]
        facets = np.arange(len(self.entities)).repeat(len(own))
        places = np.tile(own, (len(self.entities), 1, 1))
        flat = places.reshape(len(facets) * (dimension + 1), dimension)
        points = self.at(facets.repeat(dimension + 1), flat)[0]
        return facets, places, points.reshape(len(facets), dimension + 1, 3)

    @cached_property
    def normals(self) -> Array:
        """Of the `pieces`, pointing away from their cells."""
        facets, _, points = self.pieces
        outward, edges = (
            points.mean(axis=1) - self._nodes[facets].mean(axis=1),
            np.diff(points, axis=1),
        )
        outward -= (along(edges, outward[:, None]) @ edges)[:, 0]
        if self.dimension + 1 == self.space.mesh.geometry.dim:  # a thin curved cell has no middle
            centres = self._in_cell(facets, self.pieces[1].mean(axis=1))
            inward = np.mean(basix.geometry(self.space.mesh.basix_cell()), axis=0) - centres
            slopes = (
                self._shape.tabulate(1, centres)[1:, :, :, 0].swapaxes(0, 1) @ self._nodes[facets]
            )
            outward *= -np.sign(
                ((inward[:, None] @ slopes)[:, 0] * outward).sum(axis=1, keepdims=True)
            )
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    @cached_property
    def sizes(self) -> Array:
        """The longest edge of each of the `pieces`, or for a point the size of its cell."""
        points = self.pieces[2] if self.dimension else self._nodes
        return np.linalg.norm(points - np.roll(points, 1, axis=1), axis=2).max(axis=1)

    @cached_property
    def film(self) -> tuple[sparse.csr_array, Array]:
        """The `traces` on a quadrature rule of the whole port, and its weights."""
        facets, corners, _ = self.pieces
        points, shares = simplex_rule(self.dimension, 2 * (self.degree + self._shape.degree))
        facets = facets.repeat(len(shares))
        places = in_simplices(corners, points).reshape(len(facets), self.dimension)
        edges = np.diff(corners, axis=1).repeat(len(shares), axis=0) @ self.at(facets, places)[1]
        weights = measures(edges) * np.tile(shares, len(corners))
        return self.traces(facets, places, weights), weights


def read_ports(ports: Any, space: fem.FunctionSpace) -> dict[str, Port]:
    """Collective."""
    if not isinstance(ports, Mapping | None):
        raise TypeError(
            f"ports must map names to measures, as {{'base': ds(1)}} does; got {ports!r:.60}."
        )
    regions, found = Regions(space.mesh), {}
    for name, given in (ports or {}).items():
        if not isinstance(name, str):
            raise TypeError(f"The name of a port must be a string, not {name!r}.")
        where, entities = f"Port {name!r}", []
        for measure in given._measures if isinstance(given, ufl.measure.MeasureSum) else [given]:
            if not isinstance(measure, ufl.Measure) or measure.integral_type() != "exterior_facet":
                raise FormError(f"{where} must be a boundary measure such as ds(1), not {measure}.")
            if measure.ufl_domain() not in (None, space.mesh.ufl_domain()):
                raise FormError(f"{where} is on a different mesh than the unknown.")
            tags, data = measure.subdomain_id(), measure.subdomain_data()
            for tag in tags if isinstance(tags, tuple) else [tags]:
                entities.append(regions.find("exterior_facet", tag, data, where).entities)
        found[name] = Port(space, np.unique(np.vstack(entities), axis=0))
    return found
