"""Parameter points for training and for checks."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.sampling.critical_points import (
    CriticalPoint,
    critical_points,
    narrow_regions_of,
)
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.symbolic.narrow_regions import visit
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.affine import AffineSystem

DECADES_TO_ZERO = 6
"""How far below its largest size a parameter whose range holds zero is sampled."""
POOL = 8192
"""Points at which the coefficients alone are evaluated, to find critical points."""
GENTLE, GENTLE_EFFORT = 0.5, 0.4
"""Over fewer decades than this, errors are low polynomials of the parameters, which few points
show."""
GROUP, FEWEST_GROUPS = 16, 6
NOVEL_AMONG = 16
REPEATS = 12
"""A critical point is combined with up to this many values of the other parameters."""


class Sampler:
    """Draws points, the same on every rank for one seed."""

    def __init__(self, system: AffineSystem, seed: int, more: Iterable[Expr] = ()) -> None:
        """Narrow regions are also sought in the formulas ``more``."""
        self._space = system.parameters
        self._random = np.random.default_rng(seed)
        pool = spread_points(self._space, self._random, POOL)
        self._narrow_regions = narrow_regions_of(system, pool, more)
        self._critical = critical_points(system, pool) + [
            CriticalPoint(each.columns, each.path[-1], True) for each in self._narrow_regions
        ]
        self._operator = (system.stiffness.coefficients, system.mass.coefficients)
        low, high = np.quantile(self._log_sizes(pool), [0.05, 0.95], axis=0)
        self.decades = float((high - low).max(initial=0.0))
        """How widely the operator's most variable coefficient ranges."""
        gentle = self.decades < GENTLE and not self._critical and not system.signals.parametric
        self.effort = GENTLE_EFFORT if gentle else 1.0
        """The share of their usual points that searches need."""

    def _log_sizes(self, points: Array) -> Array:
        """The decades of the operator's coefficients at ``points``, down to rounding."""
        sizes = abs(np.hstack([coefficients(points) for coefficients in self._operator]))
        floor = np.finfo(float).eps * sizes.max(axis=0) + np.finfo(float).tiny
        return np.log10(np.maximum(sizes, floor))

    def novel(self, known: list[Array]) -> Array:
        """Of a few fresh points, the one whose operator is least like that of any ``known``."""
        points = self.fresh(NOVEL_AMONG)
        sizes = self._log_sizes(np.vstack([points, *known]))
        distances = np.linalg.norm(sizes[:NOVEL_AMONG, None] - sizes[NOVEL_AMONG:], axis=2)
        return points[distances.min(axis=1, initial=np.inf).argmax()]

    def corners(self, most: int) -> Array:
        """All corners of the box, or the lowest, the highest and random ones up to ``most``."""
        count = len(self._space)
        if 2**count <= most:
            unit = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
        else:
            unit = self._random.integers(2, size=(most, count)).astype(float)
            unit[0], unit[1] = 0, 1
        return self._space.from_unit(unit.reshape(len(unit), count))

    def random_corner(self) -> Array:
        return self.corners(3)[-1] if len(self._space) > 1 else self.fresh(1)[0]

    def fresh(self, count: int) -> Array:
        """New points, as `spread_points` draws them, and some in narrow regions."""
        return self.into_narrow_regions(spread_points(self._space, self._random, count))

    def into_narrow_regions(self, points: Array) -> Array:
        """``points``, with some moved in place if there are narrow regions."""
        return visit(self._narrow_regions, points, self._random)

    def even(self, count: int) -> Array:
        """Points that are drawn as users' own samples are."""
        return self._space.from_unit(self._random.random((count, len(self._space))))

    def near(self, points: Array, count: int) -> Array:
        """Neighbours of ``points``, moved part of the way to a fresh one in some directions."""
        starts = points[np.arange(count) % len(points)]
        moved = self._random.random(starts.shape) < max(0.2, 1.5 / max(len(self._space), 1))
        shares = 10 ** self._random.uniform(-1.5, 0, (count, 1)) * moved
        ends = self.fresh(count)
        with np.errstate(divide="ignore", invalid="ignore"):
            geometric = starts * (ends / starts) ** shares
        found = np.where(starts * ends > 0, geometric, starts + shares * (ends - starts))
        return np.clip(found, self._space.low, self._space.high)

    def extremes(self, most: int) -> list[CriticalPoint]:
        """Up to ``most`` of the zeros and peaks."""
        chosen = [each for each in self._critical if each.extreme]
        return [chosen[index] for index in self._random.permutation(len(chosen))[:most]]

    def at_critical_points(self, most: int) -> Array:
        """Up to ``most`` points, fresh or corners, each moved to one critical point."""
        order = self._random.permutation(len(self._critical) * REPEATS)[:most]
        points = self.fresh(len(order))
        for row, index in enumerate(order):
            start = self.random_corner() if row % 2 else points[row]
            points[row] = self._critical[index % len(self._critical)].applied(start)
        return points

    def draws(self, count: int) -> Array:
        """At least ``count`` draws. Beside ranges they come in groups, each at one point."""
        if len(self._space.random) == len(self._space):
            return self.even(count)
        groups = max(count // GROUP, FEWEST_GROUPS)
        points = np.vstack(
            [self._random.permutation(self.candidates(groups))[: groups - 1], self.fresh(1)]
        )
        return self._space.drawn(points.repeat(-(-count // len(points)), axis=0), self._random)

    def typical(self, points: Array, errors: Array) -> Array:
        """Of ``errors`` ``(points, k)`` at `draws`, the largest root mean square of a group."""
        ranged = np.delete(points, list(self._space.random), axis=1)
        groups = np.unique(np.pad(ranged, [(0, 0), (0, 1)]), axis=0, return_inverse=True)[1]
        with np.errstate(over="ignore"):
            return np.sqrt(
                [(errors[groups == k] ** 2).mean(axis=0) for k in np.unique(groups)]
            ).max(axis=0)

    def candidates(self, count: int) -> Array:
        """Corners, critical points and fresh points, about ``count`` in all."""
        if not len(self._space):
            return np.zeros((1, 0))
        special = np.vstack([self.corners(max(count // 2, 2)), self.at_critical_points(count // 2)])
        return np.vstack([special, self.fresh(max(count - len(special), count // 2))])


def spread_points(space: ParameterSpace, random: np.random.Generator, count: int) -> Array:
    """Random points: some anywhere in the box, some on its faces and edges, some near zero.

    Errors peak on the boundary of the box. And a coefficient acts by its ratio to others,
    so that a linear range from near zero has most of its variety at the small end.
    """
    shape = (count, len(space))
    points = space.from_unit(random.random(shape))
    largest = np.maximum(abs(space.low), abs(space.high))
    smallest = np.minimum(abs(space.low), abs(space.high))
    smallest = np.where(space.low * space.high > 0, smallest, largest / 10**DECADES_TO_ZERO)
    small = np.sign(points) * smallest * (largest / smallest) ** random.random(shape)
    points = np.where(random.random(shape) < random.choice([0, 0.7], (count, 1)), small, points)
    bounds = np.where(random.random(shape) < 0.5, space.low, space.high)
    # With one parameter the boundary is the two corners, which are checked anyway.
    shares = random.choice([0, 0.4, 0.8] if len(space) > 1 else [0], (count, 1))
    pinned = random.random(shape) < shares
    if len(space):
        pinned[np.arange(count), random.integers(len(space), size=count)] = False
    return space.drawn(np.clip(np.where(pinned, bounds, points), space.low, space.high), random)
