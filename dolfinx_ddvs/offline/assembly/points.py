"""The parameter points of an assembly's tests."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.parameters import ParameterSpace

EACH, FAMILY, ALL = range(3)
"""What one random value is for. A family is a part's parameter in all copies, as ``*.k``."""
INSIDE, CORNERS = 15, 8
"""Among many points."""


class Points:
    """Each is ``(1, parameters)``. Errors add up where copies are alike, and the flows between
    copies are strongest where they are not."""

    def __init__(self, space: ParameterSpace, random: np.random.Generator) -> None:
        self._space, self._random = space, random
        families = np.unique([x.rpartition(".")[2] for x in space.names], return_inverse=True)[1]
        self._ties = np.arange(len(space)), families, np.zeros(len(space), int)
        self._turns: list[Array] = []

    def inside(self, *ties: int) -> list[Array]:
        """A Latin hypercube that is denser near the ends of the ranges, like Chebyshev points."""
        shape = len(ties), len(self._space)
        unit = (self._random.random(shape).argsort(axis=0) + self._random.random(shape)) / len(ties)
        tied = np.array([row[self._ties[tie]] for row, tie in zip(unit, ties, strict=True)])
        return list(self._space.from_unit(np.sin(np.pi / 2 * tied) ** 2)[:, None])

    def _corner(self, tie: int) -> Array:
        unit = self._random.random((1, len(self._space))) < self._random.uniform(0.2, 0.8)
        return self._space.from_unit(1.0 * unit[:, self._ties[tie]])

    def _few(self) -> list[Array]:
        return [*self.inside(EACH), self._space.low[None], self._space.high[None]]

    def next(self) -> Array:
        """Every kind has its turn, and the first three have both ends of all ranges."""
        if not self._turns:
            later = [*self.inside(FAMILY, ALL), *map(self._corner, (EACH, EACH, FAMILY))]
            self._turns = self._few() + [later[k] for k in self._random.permutation(len(later))]
        return self._turns.pop(0)

    def few(self) -> list[Array]:
        return distinct([*self._few(), self._corner(EACH)])

    def many(self) -> list[Array]:
        inside = self.inside(*np.resize([EACH, FAMILY, ALL], INSIDE))
        return distinct([*inside, *map(self._corner, np.resize([EACH, FAMILY], CORNERS))])


def distinct(points: list[Array]) -> list[Array]:
    return list({point.tobytes(): point for point in points}.values())
