"""Random parameters and times at which to train and test an interpolant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.interpolation.candidate_points import Sites
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.symbolic.narrow_regions import POOL, NarrowRegion, find_narrow_regions, visit
from dolfinx_ddvs.symbolic.parameters import ParameterSpace

BATCH = 384
"""Samples in a batch. Errors that show on less than about 1 / this of the range need several."""

TIMES = 32
"""Times for each point of a batch, when the factor holds both parameters and time."""

WATCHED = 6
"""Sites at which the factor is searched for short events, and for narrow regions."""


class Draws:
    """Samples of the ``symbols`` of a factor and of the coefficient that it is a part of."""

    def __init__(
        self, factor: Node, sites: Sites, t_end: float | None, fixed: Mapping[Node, float]
    ) -> None:
        """The parameters in ``fixed`` do not vary."""
        held = graph.walk([factor, sites.whole or graph.ONE])
        self.parameters = sorted(each for each in held if each.op == "parameter")
        self.symbols = self.parameters + graph.leaves(factor, graph.TIME)
        self.times = 1
        """Consecutive samples that share their parameters."""
        if factor.depends & graph.TIME:
            self.times = TIMES if set(self.parameters) - set(fixed) else BATCH
        self._random = graph.is_random(factor) and not set(self.parameters) <= set(fixed)
        self._space = ParameterSpace(tuple(each.data.range for each in self.parameters))
        self._factor, self._sites, self._t_end, self._fixed = factor, sites, t_end, fixed

    def rare_batch(self, random: np.random.Generator) -> Array:
        samples, count = self.batch(random), len(self.parameters)
        rare = self._space.drawn(samples[:: self.times, :count], random, rare=True)
        samples[:, :count] = rare.repeat(self.times, axis=0)
        return samples

    @cached_property
    def _narrow_regions(self) -> list[NarrowRegion]:
        """Found at the first draw, since only the rank that draws has sites."""
        if self._sites.smooth or self._random or not set(self.parameters) - set(self._fixed):
            return []
        random = np.random.default_rng(0)
        pool = self._points(random, POOL, [])
        return find_narrow_regions(self._watched(random), self._space, self._t_end, pool)

    def batch(self, random: np.random.Generator) -> Array:
        """Shape ``(BATCH, symbols)``."""
        points = self._points(random, BATCH // self.times, self._narrow_regions)
        if self.times == 1:
            return points
        return np.column_stack([points.repeat(self.times, axis=0), self._instants(random, points)])

    def _points(
        self, random: np.random.Generator, count: int, regions: list[NarrowRegion]
    ) -> Array:
        """Inside the box, on its faces and at its corners, and on a log scale where one fits."""
        space = self._space
        stretch = random.choice([1.0, 1.1, 1.5, 5.0], (count, 1), p=[0.3, 0.3, 0.25, 0.15])
        unit = np.clip(0.5 + stretch * (random.random((count, len(space))) - 0.5), 0, 1)
        on_log_scale = ParameterSpace(tuple(replace(r, log=r.low > 0) for r in space.ranges))
        swapped = random.random((count, 1)) < 0.3
        points = np.where(swapped, on_log_scale.from_unit(unit), space.from_unit(unit))
        points = space.drawn(visit(regions, points, random), random)
        for column, leaf in enumerate(self.parameters):
            points[:, column] = self._fixed.get(leaf, points[:, column])
        return points

    def _watched(self, random: np.random.Generator) -> tuple[Expr, ...]:
        """The factor at a few random sites."""
        return tuple(
            graph.expression(graph.substitute(self._factor, self._sites.at(row)))
            for row in random.integers(len(self._sites.values), size=WATCHED)
        )

    def _instants(self, random: np.random.Generator, points: Array) -> Array:
        """Half of them even in time, and half even over the panels that resolve the factor."""
        assert self._t_end is not None
        edges = Resolver(self._watched(random), self._space.names, self._t_end)(points).edges
        half = self.times // 2
        unit = (np.arange(half) + random.random((len(points), half))) / half
        dense = [
            np.interp(share, np.linspace(0, 1, len(panels)), panels)
            for share, panels in zip(unit, map(np.unique, edges), strict=True)
        ]
        even = self._t_end * np.clip(0.5 + 1.05 * (unit[::-1] - 0.5), 0, 1)
        return np.hstack([even, dense]).ravel()
