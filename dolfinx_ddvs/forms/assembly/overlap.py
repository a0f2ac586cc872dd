"""Where two ports overlap, and a quadrature rule there on which both fields are evaluated.

Each flat piece of one port is projected on those of the other that it faces, and is clipped to
them. With ``Ta`` and ``Tb`` the traces on that rule, the joint is ``(Ta u_a - Tb u_b)^T (Ta v_a -
Tb v_b)``. It conserves heat whatever the meshes, and is exact on flat facets.

The clipping is that of Sutherland and Hodgman, Commun. ACM 17 (1974), doi:10.1145/360767.360802.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.assembly.ports import Port, along, in_simplices, measures, simplex_rule

CLOSE, DIGITS = 1e-4, 1e-6
"""Flat facets touch within the first share of their size, plus the second of their coordinates."""
SHARP = np.radians(50)
"""A larger angle between neighbouring facets is an edge of the part, and no curvature."""
SAG = 1 / 4
"""Facets of a curved surface lie within this times their size and angle of it. On an even
circle it is an eighth, and beside much smaller facets twice that."""
APART = 0.25
"""Beside facets that touch, others that face each other across less than this share of their size
leave the area of the joint open."""
SLIVER = 1e-9
"""The share of a piece that rounding makes of an overlap along an edge."""
NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Overlap:
    """The traces of both ports, and the ``simplices`` ``(n, d + 1, 3)`` in the frame of the first.

    If they do not form a joint, ``fault`` says why, as the end of a sentence.
    """

    traces: tuple[sparse.csr_array, sparse.csr_array] | None
    simplices: Array
    fault: str = ""

    @property
    def area(self) -> float:
        return float(measures(np.diff(self.simplices, axis=1)).sum())


def overlap(a: Port, b: Port, placement: Array) -> Overlap:
    """With the points of ``b`` at ``x @ placement[:3] + placement[3]`` in the frame of ``a``."""
    turn, offset, dimension = placement[:3], placement[3], a.dimension
    ours, theirs = a.pieces[2], b.pieces[2] @ turn + offset
    i, j = _near(ours, a.sizes, theirs, b.sizes)
    if all(each.dimension + 1 == each.space.mesh.geometry.dim for each in (a, b)):
        facing = (a.normals[i] * (b.normals[j] @ turn)).sum(axis=1) < -np.cos(SHARP)
        i, j = i[facing], j[facing]
    seen = along(ours[i, 1:] - ours[i, :1], theirs[j] - ours[i, :1])
    pairs, corners = _clipped(seen)
    if not len(pairs):
        return _apart(ours, theirs, np.inf)
    i, j, seen = i[pairs], j[pairs], seen[pairs]
    simplices = in_simplices(ours[i], corners)

    points, shares = simplex_rule(dimension, a.degree + b.degree + abs(a.degree - b.degree))
    on_a = in_simplices(corners, points)
    on_b = along(seen[:, 1:] - seen[:, :1], on_a - seen[:, :1])
    facets = a.pieces[0][i].repeat(len(shares)), b.pieces[0][j].repeat(len(shares))
    shape = len(facets[0]), dimension
    first, here = a.nearest(
        facets[0],
        in_simplices(a.pieces[1][i], on_a).reshape(shape),
        in_simplices(simplices, points).reshape(-1, 3),
    )
    second, there = b.nearest(
        facets[1], in_simplices(b.pieces[1][j], on_b).reshape(shape), (here - offset) @ turn.T
    )
    across = (there @ turn + offset - here).reshape(len(i), -1, 3)
    gaps, sizes = np.linalg.norm(across, axis=2).max(axis=1), np.minimum(a.sizes[i], b.sizes[j])
    extent = max(abs(each.pieces[2]).max() for each in (a, b))
    close = gaps <= CLOSE * sizes + DIGITS * extent + np.maximum(_sags(a)[i], _sags(b)[j])
    if not close.any():
        return _apart(ours, theirs, gaps.min())
    ahead = (across.mean(axis=1) * a.normals[i]).sum(axis=1) > 0
    if (drifting := ~close & ahead & (gaps < APART * sizes)).any():
        fault = (
            f"touch in places, but leave a gap of {gaps[drifting].max():.3g} in others. "
            "Correct the rotation, or leave the faces that do not touch out of the port"
        )
        return Overlap(None, simplices[close], fault)
    kept = close.repeat(len(shares))
    weights = np.outer(measures(np.diff(simplices[close], axis=1)), shares).ravel()
    traces = (
        a.traces(facets[0][kept], first[kept], weights),
        b.traces(facets[1][kept], second[kept], weights),
    )
    return Overlap(traces, simplices[close])


def _near(ours: Array, sizes: Array, theirs: Array, others: Array) -> tuple[Array, Array]:
    """The pairs of pieces whose middles are close enough for them to overlap."""
    middles = ours.mean(axis=1), theirs.mean(axis=1)
    found = KDTree(middles[1]).query_ball_point(middles[0], 0.75 * (sizes + others.max()))
    i = np.arange(len(found)).repeat([len(each) for each in found])
    j = np.fromiter(chain(*found), int, len(i))
    near = np.linalg.norm(middles[0][i] - middles[1][j], axis=1) <= 0.75 * (sizes[i] + others[j])
    return i[near], j[near]


def _clipped(corners: Array) -> tuple[Array, Array]:
    """What simplices ``(n, d + 1, d)`` have in common with the reference one, as simplices.

    Each comes with the index of the one that it is from.
    """
    owners, dimension = np.arange(len(corners)), corners.shape[2]
    if dimension == 1:
        corners = corners.clip(0, 1)
    elif dimension == 2:
        for normal, level in ((1, 0), 0), ((0, 1), 0), ((-1, -1), 1):
            heights = corners @ np.array(normal, float) + level
            some = (heights > 0).any(axis=1)
            owners, corners = owners[some], _cut(corners[some], heights[some])
        fans = [[0, k, k + 1] for k in range(1, corners.shape[1] - 1)]
        owners, corners = owners.repeat(len(fans)), corners[:, fans].reshape(-1, 3, 2)
    kept = abs(np.linalg.det(np.diff(corners, axis=1))) > SLIVER
    return owners[kept], corners[kept]


def _cut(polygons: Array, heights: Array) -> Array:
    """Convex polygons where the heights are not negative, with one more corner. Corners repeat."""
    following, after = np.roll(polygons, -1, axis=1), np.roll(heights, -1, axis=1)
    crossing = (heights < 0) != (after < 0)
    shares = np.divide(heights, heights - after, out=np.zeros_like(heights), where=crossing)
    shape = len(polygons), 2 * polygons.shape[1]
    both = np.stack([polygons, polygons + shares[..., None] * (following - polygons)], axis=2)
    valid = np.stack([heights >= 0, crossing], axis=2).reshape(shape)
    slots = np.minimum(np.arange(polygons.shape[1] + 1), valid.sum(axis=1, keepdims=True) - 1)
    chosen = np.take_along_axis(np.argsort(~valid, axis=1, kind="stable"), slots, axis=1)
    return np.take_along_axis(both.reshape(*shape, 2), chosen[..., None], axis=1)


def _sags(port: Port) -> Array:
    """How far each piece may lie from the smooth surface that it stands for."""
    points = port.pieces[2]
    pairs = KDTree(points.reshape(-1, 3)).query_pairs(
        CLOSE * port.sizes.min(), output_type="ndarray"
    )
    i, j = np.vstack([pairs, pairs[:, ::-1]]).T // points.shape[1]
    angles = 2 * np.arcsin(np.linalg.norm(port.normals[i] - port.normals[j], axis=1).clip(0, 2) / 2)
    largest = np.zeros(len(points))
    np.maximum.at(largest, i, angles * (angles < SHARP))
    return SAG * port.sizes * largest


def _apart(ours: Array, theirs: Array, gap: float) -> Overlap:
    gap = min(gap, _distance(ours, theirs), _distance(theirs, ours))
    fault = f"do not touch: the gap between them is {gap:.3g}. Correct the offset or the rotation"
    if gap <= DIGITS * abs(ours).max():
        fault = (
            "do not touch: their gap is 0, but they face the same way or meet only along an edge. "
            "Correct the ports' names, the offset or the rotation"
        )
    return Overlap(None, ours[:0], fault)


def _distance(ours: Array, theirs: Array) -> float:
    """From the corners of some simplices to the nearest of others."""
    points, count = ours.reshape(-1, 3), min(NEIGHBOURS, len(theirs))
    near = theirs[KDTree(theirs.mean(axis=1)).query(points, count)[1].ravel()]
    points = points.repeat(count, axis=0)[:, None]
    places = along(near[:, 1:] - near[:, :1], points - near[:, :1]).clip(0)
    places /= np.maximum(places.sum(axis=2, keepdims=True), 1)
    return float(np.linalg.norm(in_simplices(near, places) - points, axis=2).min())
