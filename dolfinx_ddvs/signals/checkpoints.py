"""One sample's modes under a long trace, for callers that ask for a few times after another."""

from __future__ import annotations

from functools import cached_property

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond

SPACING = 128
"""Panels from one checkpoint to the next. Integrating that many costs about as much as a call."""


class Checkpoints:
    """`respond` for one sample, from the last checkpoint before the times asked for.

    A loop over a trace then integrates each panel about twice, and not all before it again. The
    checkpoints come from one pass over the whole window, so that no call depends on earlier ones.
    """

    def __init__(
        self, signals: Piecewise, rates: Array, forcing: Array, start: Array | None
    ) -> None:
        self._signals, self._rates, self._forcing, self._start = signals, rates, forcing, start

    @cached_property
    def _states(self) -> Array:
        times = self._signals.edges[0, :-1:SPACING]
        return respond(self._signals, self._rates, self._forcing, self._start, times)

    def __call__(self, times: Array) -> Array:
        """The modes ``(1, m, times)``. There must be at least one time."""
        panels = self._signals.panels_at(times)
        passed = int(panels.min()) // SPACING
        start = self._states[:, :, passed] if passed else self._start
        stretch = self._signals.stretch(passed * SPACING, int(panels.max()) + 1)
        return respond(stretch, self._rates, self._forcing, start, times)
