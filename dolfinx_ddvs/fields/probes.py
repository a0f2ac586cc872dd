"""A field's values at any points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.parts import AnyFields, PartFields
from dolfinx_ddvs.forms.outputs.locator import SLACK, PointLocator
from dolfinx_ddvs.forms.product_space import descend, simple_spaces
from dolfinx_ddvs.symbolic.tables import real_array
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.geometry import displacement_rows

NEAR = 0.1
"""A part may hold a point so far outside the box of its nodes, as a share of its size."""


def probe(fields: AnyFields, points: Any, states: Array) -> Array:
    """The values ``(times, points)`` of ``states`` ``(size, times)``, with a last axis for any
    components. A point where parts meet belongs to the first. Collective."""
    if isinstance(fields, FieldList):
        return _of_list(fields, points, states)
    if not isinstance(fields, PartFields):
        values = _values(fields, _read_points(points, fields.space.mesh.geometry.dim), states)
        return values if values.shape[2] > 1 else values[:, :, 0]
    given = _read_points(points, min(each.mesh.geometry.dim for each in fields.spaces.values()))
    values, left = np.empty((states.shape[1], len(given))), np.ones(len(given), bool)
    locators = cache(PointLocator)
    for (name, space), placement in zip(fields.spaces.items(), fields.placements, strict=True):
        local, x = (given - placement[3]) @ placement[:3].T, space.mesh.geometry.x
        room = NEAR * np.ptp(x, axis=0).max()
        near = left & ((x.min(axis=0) - room <= local) & (local <= x.max(axis=0) + room)).all(
            axis=1
        )
        if own := [k for k in np.flatnonzero(near) if locators(space.mesh).holds(local[k])]:
            values[:, own], left[own] = (
                _values(fields.part(name), local[own], states)[:, :, 0],
                False,
            )
    for index in np.flatnonzero(left):
        raise ValueError(f"The point {tuple(given[index].tolist())} lies in no part.")
    return values


def moved_probes(
    fields: AnyFields, probes: Mapping[str, tuple[float, ...]], values: Mapping[str, float]
) -> Mapping[str, tuple[float, ...]]:
    """Points, each followed by more entries, in the shape at these values. Collective."""
    own = None if isinstance(fields, PartFields) else fields.members[0]
    if own is None or own.geometry is None or not probes:
        return probes
    mesh, table = own.space.mesh, np.array([*probes.values()], float)
    nodes = fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
    moves = own.geometry.displacement(values)[displacement_rows(nodes), : mesh.geometry.dim]
    shift = Fields(nodes, Basis.dense(moves.reshape(-1, 1)), own.cell_parts)
    table[:, : mesh.geometry.dim] += _values(shift, table[:, :3], np.ones((1, 1)))[0]
    return dict(zip(probes, map(tuple, table.tolist()), strict=True))


def _of_list(fields: FieldList, points: Any, states: Array) -> Array:
    """The components of a space are NaN off its mesh."""
    given, found = _read_points(points, fields.members[0].space.mesh.geometry.dim), []
    for each in fields.members:
        held = np.array([*map(PointLocator(each.space.mesh).holds, given)], bool)
        found.append(np.full((states.shape[1], len(given), each.space.value_size), np.nan))
        found[-1][:, held] = _values(each, given[held], states)
    values = np.concatenate(found, axis=2)
    for index in np.flatnonzero(np.isnan(values).all(axis=(0, 2))):
        raise ValueError(f"The point {tuple(given[index].tolist())} lies in none of the meshes.")
    return values


def _read_points(points: Any, dimension: int) -> Array:
    """Shape ``(n, 3)``."""
    given = real_array(points, "The points", "real numbers")
    given = given[:, None] if dimension == 1 and given.ndim == 1 else given
    if given.ndim != 2 or not dimension <= given.shape[1] <= 3:
        raise ValueError(
            f"The points must have a row each, with {dimension} coordinates, but have the shape "
            f"{given.shape}. For one point, give [point]."
        )
    return np.pad(given, [(0, 0), (0, 3 - given.shape[1])])


def _values(fields: Fields, points: Array, states: Array) -> Array:
    """Shape ``(times, points, components)``. The points are found as those of a `Probe` are."""
    space = fields.space
    locator, comm = PointLocator(space.mesh), space.mesh.comm
    found = [locator.locate(x, f"A point is {tuple(x.tolist())}") for x in points]
    own = [index for index, (cell, _) in enumerate(found) if cell is not None]
    cells, inside = (
        np.array([found[k][0] for k in own], np.int32),
        np.array([found[k][1] for k in own]),
    )
    function = fem.Function(space, dtype=np.float64)
    views = [(descend(function, path), sub.value_size) for path, sub in simple_spaces(space, ())]

    result = np.zeros((states.shape[1], len(points), sum(size for _, size in views)))
    for values, state in zip(result, states.T if own else (), strict=False):
        fields.basis.expand(state, function.x.array)
        values[own] = np.hstack(
            [x.eval(inside, cells, tol=SLACK).reshape(len(own), -1) for x, _ in views]
        )
    return comm.allreduce(result) if comm.size > 1 else result
