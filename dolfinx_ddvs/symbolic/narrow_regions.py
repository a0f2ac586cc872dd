"""Narrow regions of the box of parameters in which a formula changes, and that random points miss.

A resonance, a notch or a sharp step is one. Each shows in some node of the formula, as values that
its enclosure allows but that hardly any point of a pool gives.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.bounds import place_of_least
from dolfinx_ddvs.symbolic.expressions import Expr, Program, number, walk
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose
from dolfinx_ddvs.symbolic.parameters import ParameterSpace

POOL, NODES_AT_ONCE = 2048, 256
NARROW = 0.01
"""A node crosses the middle half of its values within this share of each range, or is broad."""
_TAILS = np.geomspace(1e-5, 0.1, 9)
LEVELS = np.concatenate([_TAILS, np.linspace(0.125, 0.875, 19), 1 - _TAILS[::-1], [1.0]])
"""Shares of the way from a node's least value to its largest."""
BISECTIONS = 50
FROZEN_TIMES = (0.07, 0.53, 0.97)
"""Shares of the window at which a formula that holds time is searched."""
VISITED = 0.3
"""The share of random points that are moved into narrow regions."""
NEIGHBOURS = 0.05
"""Narrow regions within this share of each range may be one that moves."""


@dataclass(frozen=True, eq=False)
class NarrowRegion:
    """A ``path`` ``(points, columns)`` across it in the parameters ``columns``, whose box is
    ``space``."""

    columns: Array
    space: ParameterSpace
    path: Array

    def somewhere(self, random: np.random.Generator) -> Array:
        steps = np.arange(len(self.path))
        place = random.uniform(-2, len(steps) + 1)  # the ends get more than their share
        return np.array([np.interp(place, steps, each) for each in self.path.T])

    def adjoins(self, other: NarrowRegion) -> bool:
        if not np.array_equal(self.columns, other.columns):
            return False
        gap = abs(self.path[-1] - other.path[-1]) / (self.space.high - self.space.low)
        return bool(gap.max() < NEIGHBOURS)


def visit(regions: Sequence[NarrowRegion], points: Array, random: np.random.Generator) -> Array:
    """``points``, some of which are moved to random places on the paths, or about them.

    A region may move with time, position or the unknown, and is then found once for each of a few
    of their values. So half of the places lie on the line through two neighbours, or beyond them.
    """
    if not regions:
        return points
    for row in np.flatnonzero(random.random(len(points)) < VISITED):
        region = regions[int(random.integers(len(regions)))]
        place = region.somewhere(random)
        if random.random() < 0.5:
            near = [each for each in regions if region.adjoins(each)]
            other = near[int(random.integers(len(near)))].somewhere(random)
            place = place + random.uniform(-1, 2) * (other - place)
        points[row, region.columns] = np.clip(place, region.space.low, region.space.high)
    return points


def find_narrow_regions(
    expressions: Iterable[Expr], space: ParameterSpace, t_end: float | None, pool: Array
) -> list[NarrowRegion]:
    """Those of the nodes whose symbols, parameters or inputs, all have ranges in ``space``.

    ``pool`` has random points.
    """
    ranged = set(space.names)

    def as_parameter(leaf: Expr) -> Expr:
        return Expr("parameter", name=leaf.name) if leaf.name in ranged else leaf

    expressions = [e.with_leaves(as_parameter) if e.names("input") else e for e in expressions]
    expressions = [each for each in expressions if each.names("parameter")]
    times = [number(share * (t_end or 0.0)) for share in FROZEN_TIMES]
    expressions += [each.with_time(t) for each in expressions if each.names("time") for t in times]
    nodes, pool = _curved(expressions), pool[:POOL]
    found: dict[Expr, NarrowRegion] = {}
    for first in range(0, len(nodes), NODES_AT_ONCE):
        some = nodes[first : first + NODES_AT_ONCE]
        program = Program(tuple(node for node, _ in some), space.names)
        ends = enclose(program, space.low[:, None], space.high[:, None])
        limits = np.hstack([end[program.results] for end in ends])
        for (node, held), values, limit in zip(some, program(pool.T), limits, strict=True):
            if not np.isfinite(values).all() or _seen(values, limit, len(held)):
                continue
            columns = np.flatnonzero(np.isin(space.names, list(held)))
            own = ParameterSpace(tuple(space.ranges[column] for column in columns))
            # With its parts' narrow regions among the points, a node shows only what is new.
            parts = set(node.nodes())
            known = [each for source, each in found.items() if source in parts]
            points = visit(known, pool.copy(), np.random.default_rng(0))[:, columns]
            if (path := _path(node, own, points, limit)) is not None:
                found[node] = NarrowRegion(columns, own, path)
    return list(found.values())


def _curved(expressions: Iterable[Expr]) -> list[tuple[Expr, frozenset[str]]]:
    """The nodes of parameters that are no polynomials, children first, with those parameters."""
    held: dict[int, frozenset[str]] = {}
    curved: dict[int, bool] = {}
    found = {}
    for node in walk(expressions):
        own = [node.name] if node.op == "parameter" else [""] * (node.op in ("time", "input"))
        held[id(node)] = names = frozenset(own).union(*(held[id(arg)] for arg in node.args))
        plain = node.op in ("add", "mul") or not (node.args and names)
        if node.op in ("div", "pow") and node.args[1].op == "number":
            plain = node.op == "div" or node.args[1].value == 2
        curved[id(node)] = not plain or any(curved[id(arg)] for arg in node.args)
        if curved[id(node)] and names and "" not in names:
            found[node] = names
    return list(found.items())


def _seen(values: Array, limits: Array, variables: int) -> bool:
    """Whether ``values`` reach the ``limits``, and often lie between their own ends."""
    low, high = values.min(), values.max()
    span, inner = high - low, abs(values - (low + high) / 2) <= (high - low) / 4
    reached = limits[0] >= low - span / 2 and limits[1] <= high + span / 2
    return bool(reached and inner.mean() > NARROW**variables)


def _path(node: Expr, space: ParameterSpace, points: Array, limits: Array) -> Array | None:
    """Points that give the node all its `LEVELS`, if they lie in a region that ``points`` miss."""
    program = Program((node,), space.names)
    values = program(points.T)[0]
    if _seen(values, limits, len(space)):
        return None
    slack = np.ptp(values) / 4
    further = [place_of_least(node, space, sign, points, slack) for sign in (1, -1)]
    least, largest = ends = program(np.transpose(further))[0]
    if not np.isfinite(ends).all() or _seen(values, ends, len(space)):
        return None
    # The path ends at the extreme that fewer points come near.
    near = np.mean(abs(values - ends[:, None]) < (largest - least) / 4, axis=1)
    order = slice(None, None, 1 if near[0] > near[1] else -1)
    (start, end), (first, last) = further[order], ends[order]

    def shares(places: Array) -> Array:
        return (program(places.T)[0] - first) / (last - first)

    before, after = (np.tile(each, (len(LEVELS), 1)) for each in (start, end))
    for _ in range(BISECTIONS):
        middle = (before + after) / 2
        passed = (shares(middle) >= LEVELS)[:, None]
        before, after = np.where(passed, before, middle), np.where(passed, middle, after)
    inner = abs(LEVELS - 0.5) <= 0.25
    if (np.ptp(after[inner], axis=0) > NARROW * (space.high - space.low)).any():
        return None
    if (abs(shares(after) - LEVELS)[inner] < 0.1).any():
        return after
    return end[None] if near.min() < NARROW else None  # a jump has nothing in between
