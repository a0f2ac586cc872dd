"""The values that signals take at any time, past the window too."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.derivatives import derivative
from dolfinx_ddvs.symbolic.expressions import Expr, Program
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose

EDGES = np.concatenate([np.linspace(0, 1, 65), np.logspace(0, 12, 385)[1:]])
"""Of the panels that are enclosed, in windows."""
WINDOW, DISTANT = 64, 256
"""The panels within the window, and those within a million windows."""
GROWTH = 1.5
"""A signal that passes this times its size up to then does not stay bounded."""
SWITCHES = ("lt", "le", "atan2")


@dataclass(frozen=True, eq=False)
class Extent:
    """Each signal's least and greatest value ``ends`` ``(2, signals)``, and its steepest ``slopes``
    after the window, which are infinite if it may jump there.

    Unless all stay ``bounded``, those that do not have their ranges within the window.
    """

    ends: Array
    slopes: Array
    bounded: bool


class Enclosure:
    """Finds the `Extent` of signals by interval arithmetic."""

    def __init__(self, signals: Signals) -> None:
        assert signals.t_end is not None
        self._edges, self._inputs = signals.t_end * EDGES, signals.inputs
        # No parameter has an empty name, so that one stands for time.
        values = [each.with_time(Expr("parameter", name="")) for each in signals.expressions]
        switches = [[node for node in each.nodes() if node.op in SWITCHES] for each in values]
        self._owners = np.repeat(np.arange(len(values)), [len(each) for each in switches])
        self._count = len(values)
        slopes = [derivative(each, "") for each in values]
        self._program = Program(
            (*values, *slopes, *(node for each in switches for node in each)),
            (*signals.names, *self._inputs, ""),
        )

    def at(self, point: Array, inputs: Mapping[str, tuple[float, float]]) -> Extent:
        """At ``point``, with each of the ``inputs`` between two values."""
        fixed = [*zip(point, point, strict=True), *(inputs[name] for name in self._inputs)]
        panels, program = (self._edges[:-1], self._edges[1:]), self._program
        low, high = (
            np.vstack([column[:, None].repeat(len(times), axis=1), times])
            for column, times in zip(np.reshape(fixed, (-1, 2)).T, panels, strict=True)
        )
        table = np.array([each[program.results] for each in enclose(program, low, high)])
        ends, slopes, switches = np.split(table, [self._count, 2 * self._count], axis=1)
        # A guarded quotient such as sin(t) / t has no finite enclosure, but has finite values.
        window, middles = ends[:, :, :WINDOW], program((low + high) / 2)[: self._count, :WINDOW]
        window[...] = np.nan_to_num(np.where(np.isfinite(window), window, middles))
        sizes = abs(ends).max(axis=0)
        bounded = np.isfinite(sizes).all(axis=1)
        bounded &= sizes.max(axis=1) <= GROWTH * sizes[:, :DISTANT].max(axis=1)
        ends[:, ~bounded, WINDOW:] = ends[:, ~bounded, :1]
        slopes = abs(slopes)
        slopes[:, ~bounded, WINDOW:] = slopes[:, ~bounded, WINDOW - 1, None]
        steepest = np.nan_to_num(slopes[:, :, WINDOW:].max(axis=(0, 2)), nan=np.inf, posinf=np.inf)
        steepest[self._owners[np.ptp(switches[:, :, WINDOW:], axis=(0, 2)) != 0]] = np.inf
        least, greatest = ends[0].min(axis=1), ends[1].max(axis=1)
        return Extent(np.array([least, greatest]), steepest, bool(bounded.all()))
