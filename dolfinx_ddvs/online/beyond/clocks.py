"""Whether the formulas of time in a model's forms come to rest, or repeat."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.reduced import LATE, Reduced
from dolfinx_ddvs.signals.timeline import TimedFactors, clocks_of
from dolfinx_ddvs.symbolic.bounds import BOUND_GAP, bounds
from dolfinx_ddvs.symbolic.expressions import Expr, number
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range

ALIKE = 1e-5
"""Values are the same if they differ by this share of the formula's size."""
SHARES = np.random.default_rng(0).random(4096)
"""Where a long time is sampled. Intervals, and the window's panels, show what those miss."""
PERIODS = 1e8
"""A phase is known to `ALIKE` for this many periods."""


class Clocks:
    """Those of a transient ``model``, at ``point`` ``(1, parameters)``."""

    def __init__(self, model: Reduced, point: Array) -> None:
        assert model.t_end is not None
        formulas = tuple(x for each in model.outputs.values() for x in each.formulas)
        self._each = *model.rom.reduced("settled state").clocks, *clocks_of(formulas)
        self._space, self._point, self._window = model.parameters, point, model.t_end

    def _values(self, times: Array) -> Array:
        return Formulas(self._each, self._space.names)(self._point, {}, times)[0]

    def _early(self) -> Array:
        """A time in each stretch of the window on which all are smooth."""
        factors = TimedFactors(self._each, self._space.names, (), self._window)
        edges = factors.edges(self._point)[0]
        return edges[:-1] + np.diff(edges) / np.pi

    def _stays(self, clock: Expr, first: float, size: float) -> bool:
        """Whether it hardly moves from the time ``first`` on."""
        values = self._space.describe(self._point[0])

        def leaf(each: Expr) -> Expr:
            if each.op == "time":
                return Expr("parameter", name="t")
            return number(values[each.name]) if each.op == "parameter" else each

        later = ParameterSpace((Range("t", first, LATE * self._window),))
        return bool(np.ptp(bounds(clock.with_leaves(leaf), later)) <= 3 * BOUND_GAP * size)

    def require_rest(self) -> None:
        if not self._each:
            return
        end = LATE * self._window
        late, early = self._values(end * 0.01**SHARES), self._values(self._early())
        for clock, own, size in zip(
            self._each, late, abs(np.hstack([late, early])).max(1), strict=True
        ):
            if not (np.ptp(own) <= ALIKE * size and self._stays(clock, 0.01 * end, size)):
                raise ValueError(
                    f"The forms hold {clock}, which never comes to rest, so the body never "
                    "settles. For a cycle, use model.periodic."
                )

    def require_period(self, period: float) -> None:
        if not self._each:
            return
        times = np.append(period * PERIODS**SHARES, self._early())
        pairs = zip(self._values(times % period), self._values(times), strict=True)
        for clock, (first, later) in zip(self._each, pairs, strict=True):
            size = abs(first).max()
            if not abs(later - first).max() <= ALIKE * size or not (
                np.ptp(first) or self._stays(clock, period, size)
            ):
                raise ValueError(
                    f"The forms hold {clock}, which does not repeat with the period {period:g}. "
                    "Give its period, or make it an Input."
                )
