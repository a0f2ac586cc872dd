"""What a closed loop makes of the error in the outputs that its laws read.

It magnifies that by ``1 / (1 - gain)``. Where this may matter, the loop is closed again on the
readings of the richer model, and refused if it magnifies what is left of their error too much.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.beyond.laws import Laws
from dolfinx_ddvs.online.reduced import Reduced, Richer
from dolfinx_ddvs.signals.inputs import Waveform, extremes

HARMLESS, HIGHEST_GAIN = 0.15, 0.9
"""With no second look, a loop may add this share of each tolerance, at up to this gain."""
LEFT, INTERPOLATED = 0.25, 0.4
"""A richer model is taken to be off by the first share of its distance from the model, and
interpolation by at most the second share of an ``atol``."""
FINER = 0.3
"""The loop magnifies its errors in time too, so a second look keeps this share of them."""
FEW_INPUTS = 4
"""With more, the second look costs less than finding the gains."""
COMPARED = np.linspace(0, 1, 65)[1:]
"""Of the window. What is magnified is slow, and a switch that moves a little does not count."""

Inputs = Mapping[str, Any]


class Magnification:
    """Of the loop of ``laws``, which came to the inputs ``closed`` in the model ``shown``.

    From the following inputs' levels, ``held`` gives the coordinates at the time ``end``.
    """

    def __init__(
        self,
        laws: Laws,
        closed: Inputs,
        shown: Reduced,
        held: Callable[[Array], Array],
        end: float,
    ) -> None:
        self._laws, self._closed, self._shown = laws, {**laws.inputs, **closed}, shown
        self._own = [closed[name] for name in laws.names]
        ranges = {each.name: (each.low, each.high) for each in shown.parameters.input_ranges}
        ends = (ranges.get(name) or (0.0, max(extremes(closed[name]), key=abs)) for name in closed)
        low, high = np.transpose([*ends])
        self._few = len(low) <= FEW_INPUTS
        corners = [low, *(low + np.diag(high - low) if self._few else [high])]
        states, levels = np.array([*map(held, corners)]), laws.levels(np.array([end]))
        self._widths, self._responses = abs(high - low), states[1:] - states[0]
        self._swings = {}
        for name in shown.outputs:
            pairs = zip(states, corners, strict=True)
            values = np.array([laws.reading(name, x, end, levels(0, u)) for x, u in pairs])
            self._swings[name] = abs(values[1:] - values[0]).sum()

    def _limit(self, name: str, swing: float) -> float:
        training = self._shown.training
        assert training is not None
        own = training.atol.get(name, training.swing_tol * swing)
        return min(own, training.tol * swing)

    def resolved(
        self, rich: Reduced, richer: Richer, close: Callable[[Laws, float], Inputs]
    ) -> Inputs:
        """Inputs that meet the tolerances. ``rich`` is ``richer``, asked as the model is."""
        laws, times = self._laws, np.zeros(1)
        if isinstance(self._own[0], Waveform):
            edges = self._own[0].pieces.edges[0]
            times = (edges[:-1, None] + np.diff(edges)[:, None] * [0.15, 0.85]).ravel()
        solutions = [each.rom.solve(laws.point, self._closed) for each in (self._shown, rich)]
        states, better = (each.coordinates(times)[0] for each in solutions)
        embedded = np.zeros(better.shape)
        embedded[richer.kept] = states
        gaps, doubtful, training = {}, {}, self._shown.training
        assert training is not None
        for name in laws.read:
            ours, theirs = (
                rich.outputs[name].of_states(each, laws.point, self._closed, times)
                for each in (embedded, better)
            )
            unseen = richer.unseen * max(self._swings[name], np.ptp(ours))
            unseen = min(unseen, INTERPOLATED * training.atol.get(name, np.inf))
            gaps[name] = theirs - ours
            doubtful[name] = gaps[name] + LEFT * abs(gaps[name]) + unseen
        if self._few and self._is_harmless(times, states, gaps, doubtful):
            return self._closed
        found = close(laws.shifted(times, gaps), FINER)
        try:
            share = self._distance(found, close(laws.shifted(times, doubtful, True), FINER))
        except ToleranceError:
            share = np.inf
        if not share <= 1:
            size = f"about {share:.2g} times" if share < np.inf else "far beyond"
            raise ToleranceError(
                f"The Feedback magnifies the model's error to {size} its tolerance, as it does "
                "close to thermal runaway. Reduce again with a smaller tol or atol."
            )
        return found

    def _is_harmless(self, times: Array, states: Array, *shifts: Mapping[str, Array]) -> bool:
        """By small gains: if inputs that are a little off stay so, with the readings shifted."""
        laws, moving = self._laws, {name: x for name, x in self._swings.items() if x > 0}
        share = HARMLESS * min((self._limit(name, x) / x for name, x in moving.items()), default=0)
        own = np.column_stack([x(times).ravel() if callable(x) else [x] for x in self._own])
        every, plain = range(len(times)), laws.at(times)
        with np.errstate(all="ignore"):
            base = plain(states, own, every)
            moved = [laws.shifted(times, each).at(times)(states, own, every) for each in shifts]
            drift = abs(moved - base).max(axis=0)
            for response, step in zip(self._responses, np.diag(self._widths), strict=True):
                after = plain(states + share * response[:, None], own + share * step, every)
                drift += abs(after - base)
        return bool((drift <= HIGHEST_GAIN * share * self._widths).all())

    def _distance(self, *closed: Inputs) -> float:
        """The largest gap between an output under two sets of inputs, over its tolerance."""
        shown, point = self._shown, self._laws.point
        times = np.unique(COMPARED * (shown.t_end or 0.0))
        pairs = [(shown.rom.solve(point, each), each) for each in closed]
        shares = [0.0]
        for name, output in shown.outputs.items():
            first, second = (output.over(x, point, inputs, times) for x, inputs in pairs)
            limit = self._limit(name, max(self._swings[name], np.ptp(first)))
            shares.append(abs(second - first).max() / (limit + 1e-9 * abs(first).max() + 1e-300))
        return float(np.max(shares))
