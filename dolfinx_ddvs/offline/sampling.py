"""Parameter points for training and for checks."""

from __future__ import annotations

import itertools

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.expressions import Coefficients
from dolfinx_ddvs.system import AffineSystem

DECADES_TO_ZERO = 6
"""How far below its largest size a parameter whose range holds zero is sampled."""
BISECTIONS = 60


class Sampler:
    """Draws points, the same on every rank for one seed."""

    def __init__(self, system: AffineSystem, seed: int) -> None:
        self._system = system
        self._space = system.parameters
        self._random = np.random.default_rng(seed)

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
        """New points: some anywhere in the box, some on its faces and edges, some near zero.

        Errors peak on the boundary of the box. And a coefficient acts by its ratio to others,
        so that a linear range from near zero has most of its variety at the small end.
        """
        space, random = self._space, self._random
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
        return np.clip(np.where(pinned, bounds, points), space.low, space.high)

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

    def vanishing(self, each: int) -> Array:
        """Points where a load, boundary or initial coefficient changes sign, ``each`` for each.

        What is left of the solution there may be tiny, and must still be relatively accurate.
        """
        system, found = self._system, [np.zeros((0, len(self._space)))]
        pool = self.fresh(128)
        for data in (system.loads, system.lifts, system.initial):
            for expression in dict.fromkeys(data.coefficients.expressions):
                coefficient = Coefficients((expression,), self._space.names)
                values = coefficient(pool)[:, 0]
                below, above = pool[values < 0][:each], pool[values > 0][:each]
                count = min(len(below), len(above))
                below, above = below[:count], above[:count]
                for _ in range(BISECTIONS if count else 0):
                    middle = (below + above) / 2
                    negative = coefficient(middle) < 0
                    below = np.where(negative, middle, below)
                    above = np.where(negative, above, middle)
                found.append(above)
        return np.vstack(found)

    def candidates(self, count: int) -> Array:
        """Corners, vanishing points and fresh points, about ``count`` in all."""
        if not len(self._space):
            return np.zeros((1, 0))
        vanishing = self._random.permutation(self.vanishing(4))[: count // 4]
        special = np.vstack([self.corners(count // 2), vanishing])
        return np.vstack([special, self.fresh(max(count - len(special), count // 2))])
