"""A mesh's motion ``x = X + sum_j theta_j(p) D_j(X)``, and the search for cells that it inverts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy import optimize

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.checks import read_symbols
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.symbols import Symbol
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.symbolic.parameters import MARGINS, ParameterSpace, Range
from dolfinx_ddvs.system.geometry import Geometry

MOST_CORNERS, INNER_POINTS = 128, 128
CELLS_AT_ONCE = 512
SUSPECTS, STARTS = 64, 4
"""The most squeezed cells are searched on a finer lattice, from the points where they were."""
COLLAPSED = 1e-3
"""A cell with less than this share of its volume counts as inverted."""
DIGITS = 9
"""Gradients of the motion that agree to so many decimals are one, and one that small is 0."""


def trial_units(count: int) -> Array:
    """Corners of the unit box and points inside it."""
    random = np.random.default_rng(0)
    corners = random.integers(2, size=(MOST_CORNERS, count))
    if 2**count <= MOST_CORNERS:
        corners = np.array([*itertools.product((0, 1), repeat=count)]).reshape(2**count, count)
    inner = random.permuted(np.tile(np.linspace(0, 1, INNER_POINTS), (count, 1)), axis=1).T
    return np.vstack([corners, inner])


def trial_points(space: ParameterSpace) -> Array:
    return space.from_unit(trial_units(len(space)))


def place_text(x: Array, dim: int) -> str:
    return f"({', '.join(f'{each + 0.0:.6g}' for each in x[:dim])})"


def values_text(space: ParameterSpace, point: Array) -> str:
    pairs = [f"{name} = {value:.6g}" for name, value in space.describe(point).items()]
    return f", with {', '.join(pairs)}" if pairs else ""


@dataclass(frozen=True, eq=False)
class Motion:
    """The ``coefficients`` hold the ``symbols``. ``displacements`` is ``(nodes, 3, terms)``."""

    mesh: Mesh
    symbols: tuple[Symbol, ...]
    coefficients: tuple[Node, ...]
    displacements: Array

    @cached_property
    def parameters(self) -> ParameterSpace:
        return read_symbols(self.symbols)[0]

    @cached_property
    def geometry(self) -> Geometry:
        expressions = tuple(map(graph.expression, self.coefficients))
        return Geometry(Coefficients(expressions, self.parameters.names), self.displacements)

    @property
    def element(self) -> Any:
        return self.mesh.ufl_domain().ufl_coordinate_element().basix_element

    @cached_property
    def reach(self) -> Array:
        """The largest size of each coefficient, as a power of two."""
        largest = abs(self.geometry.coefficients(trial_points(self.parameters))).max(axis=0)
        return 2.0 ** np.ceil(np.log2(np.where(largest > 0, largest, 1)))

    def slopes(self, cells: Array, points: Array) -> Array:
        """The gradients ``(cells, points, nodes, dim)`` of the geometry's basis functions."""
        geometry = self.mesh.geometry
        own = self.element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
        x = geometry.x[geometry.dofmaps[0][cells], : geometry.dim]
        return np.linalg.solve(own @ x[:, None], own).swapaxes(2, 3)

    def gradients(self, cells: Array, points: Array) -> Array:
        """Those of the ``D_j``, as ``(cells, points, dim, dim, terms)``."""
        dim = self.mesh.geometry.dim
        values = self.displacements[self.mesh.geometry.dofmaps[0][cells], :dim]
        return np.einsum("cpna,cnij->cpiaj", self.slopes(cells, points), values, optimize=True)

    def _by_cells(self) -> Iterator[tuple[Array, Array]]:
        """Some cells, ghosts included, with the gradients at their nodes."""
        count = len(self.mesh.geometry.dofmaps[0])
        affine = self.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        for cells in np.array_split(np.arange(count), 1 + count // CELLS_AT_ONCE):
            yield cells, self.gradients(cells, self.element.points[: 1 if affine else None])

    @cached_property
    def cell_gradients(self) -> Array:
        """Shape ``(cells, dim, dim, terms)``, rounded. It is NaN where they vary within a cell."""
        found = []
        for _, gradients in self._by_cells():
            scaled = gradients * self.reach
            varies = np.ptp(scaled, axis=1).max(axis=(1, 2, 3), initial=0.0) > 10.0**-DIGITS
            rounded = scaled.mean(axis=1).round(DIGITS) / self.reach + 0.0
            found.append(np.where(varies[:, None, None, None], np.nan, rounded))
        return np.concatenate(found)

    def require_upright(self, values: Mapping[str, float] | None = None) -> None:
        """Refuse inverted cells at these ``values``, or else anywhere in the ranges. Collective."""
        space, dim = self.parameters, self.mesh.geometry.dim
        point = space.centre if values is None else np.array([values[x] for x in space.names])
        ratio, point, place = self._worst if space.contains(point) else self._search(space, point)
        if not ratio > COLLAPSED:
            raise FormError(
                f"The shape inverts or collapses the cell at {place_text(place, dim)}"
                f"{values_text(space, point)}: it has {ratio:.2g} times its volume. Narrow the "
                "ranges, mesh a shape nearer their middle, or change which faces slide there. A "
                "tagged plane inside the part, such as the one under fins, can be moved too."
            )

    @cached_property
    def upright(self) -> tuple[Range, ...]:
        """The widest of some ranges in which no cell inverts. Collective."""
        for margin in reversed(MARGINS):
            wider = self._box(margin)
            with suppress(ValueError), np.errstate(all="ignore"):  # a move is not finite there
                if self._search(wider)[0] > COLLAPSED:
                    return wider.ranges
        return self._box(0).ranges

    @cached_property
    def _worst(self) -> tuple[float, Array, Array]:
        return self._search(self._box(0))

    def _box(self, margin: float) -> ParameterSpace:
        """With a distribution's whole range, however rare its corners are."""
        return ParameterSpace(tuple(each.widened(margin) for each in self.parameters.ranges))

    def _search(
        self, space: ParameterSpace, only: Array | None = None
    ) -> tuple[float, Array, Array]:
        """The least ratio of volumes in a ``space`` or at one point, its point and its place."""
        units = trial_units(len(space))
        points = space.from_unit(units) if only is None else only[None]
        weights, least, where = self.geometry.coefficients(points).T, [], []
        for _, gradients in self._by_cells():
            ratios = np.ones((len(gradients), len(points)))
            near = np.sqrt((gradients**2).sum(axis=(2, 3))) @ abs(weights).max(axis=1) > 0.5
            ratios[near.any(axis=1)] = _ratios(gradients[near.any(axis=1)], weights).min(axis=1)
            least.append(ratios.min(axis=1))
            where.append(ratios.argmin(axis=1))
        cells = np.concatenate(least).argsort()[:SUSPECTS]
        kind, degree = self.element.cell_type, self.element.degree
        lattice = basix.create_lattice(kind, 2 * degree, basix.LatticeType.equispaced, True)
        gradients, found = self.gradients(cells, lattice), [(np.inf, points[0], np.zeros(3))]

        def ratios_at(point: Array) -> Array:
            return _ratios(gradients, self.geometry.coefficients(point[None]).T)[:, :, 0]

        def least_at(unit: Array) -> float:
            return float(ratios_at(space.from_unit(unit[None])[0]).min())

        for start in list(dict.fromkeys(np.concatenate(where)[cells].tolist()))[:STARTS]:
            point = points[start]
            if only is None and len(point):
                lowest = optimize.minimize(least_at, units[start], bounds=[(0, 1)] * len(point))
                point = space.from_unit(lowest.x[None])[0]
            own = ratios_at(point).min(axis=1)
            nodes = self.mesh.geometry.dofmaps[0][cells[own.argmin()]]
            found.append((float(own.min()), point, self.mesh.geometry.x[nodes].mean(axis=0)))
        return min(itertools.chain(*self.mesh.comm.allgather(found)), key=lambda each: each[0])


def _ratios(gradients: Array, weights: Array) -> Array:
    """``det(I + gradients @ weights)``, of shape ``(cells, points, samples)``."""
    dim, f = gradients.shape[2], np.moveaxis(gradients, (2, 3), (0, 1)) @ weights
    f[range(dim), range(dim)] += 1
    if dim < 3:
        return f[0, 0] if dim == 1 else f[0, 0] * f[1, 1] - f[0, 1] * f[1, 0]
    return np.add.reduce(
        [f[0, k] * (f[1, k - 2] * f[2, k - 1] - f[1, k - 1] * f[2, k - 2]) for k in range(3)]
    )
