"""How a model is asked: over a window, at rest, or in a settled cycle, with any closed loops."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.beyond.laws import Laws, idle, read_signals, separated
from dolfinx_ddvs.online.beyond.loop import Loop
from dolfinx_ddvs.online.following import PLACES, TERMS, Follower, Trial, settle
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.reduced import LATE, Reduced
from dolfinx_ddvs.online.system import Settled
from dolfinx_ddvs.online.trust import require_trusted
from dolfinx_ddvs.signals.feedback import Feedback
from dolfinx_ddvs.signals.inputs import Waveform, extremes
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond
from dolfinx_ddvs.signals.timeline import clocks_of
from dolfinx_ddvs.signals.times import END_SLACK, read_duration
from dolfinx_ddvs.symbolic.expressions import Expr

FOR_EVER = 1e9
"""The windows for which a closed loop is followed to rest. The steps grow fivefold there."""
REPEATS, RESTING = (0, 1, 2, 7, 1000), np.array([1, 0.7, 0.5**0.5, 1 / np.pi, 0.01])
"""Formulas of time must be alike in these periods, or at these shares of a very long time."""
REPEATED = 1e-6


@dataclass(eq=False)
class Setting:
    """Solves of ``model`` up to ``t_end``, or over its own window. Subclasses ask in other ways."""

    model: Reduced
    t_end: float | None = None
    feedbacks: Mapping[str, Feedback] = field(default_factory=dict)

    @property
    def timed(self) -> Reduced:
        """The model over this window."""
        return self.model if self.t_end is None else self.model.over(self.t_end)

    @property
    def shown(self) -> Reduced:
        """What solutions are read from."""
        return self.timed

    @property
    def is_differentiated(self) -> bool:
        """Whether the system that is shown knows its solutions' derivatives."""
        return not self.feedbacks and not isinstance(self.shown.rom, Settled)

    def read(self, values: Any, many: bool) -> tuple[Setting, Array, dict[str, Any]]:
        """With the `Feedback`s among a user's values, and the points and the other inputs."""
        values, found = separated(self.model, values)
        own = replace(self, feedbacks=read_signals(found, self.shown.t_end)) if found else self
        points, inputs = self.shown.read(values, many)
        self._require_covered(points, inputs)
        return own, points, inputs

    def _require_covered(self, points: Array, inputs: Mapping[str, Any]) -> None:
        if self.t_end is not None and self.t_end > self.model.horizon * (1 + END_SLACK):
            for point in points[:, None]:
                if self.model.horizon_at(point) < self.t_end:
                    raise self.model.past_horizon(self.t_end)

    def require_trusted(self, point: Array, inputs: Mapping[str, Any]) -> None:
        require_trusted(self.timed, point, inputs)

    def finer(self, share: float) -> Setting:
        """With this share of its errors in time."""
        rom = self.model.rom.reduced("jacobian").finer(share)
        return replace(self, model=replace(self.model, rom=rom, estimator=None))

    def closed(
        self, point: Array, inputs: Mapping[str, Any], finer: float = 1.0
    ) -> Mapping[str, Any]:
        """The ``inputs``, with what each `Feedback` comes to in its place."""
        if not self.feedbacks:
            return inputs
        inputs = {**inputs, **idle(self.model, self.feedbacks)}
        laws = Laws(self.model, self.feedbacks, point, inputs)
        if self.model.t_end is None:
            return {
                **inputs,
                **_to_rest(laws, _Lagging(self.model, point, inputs, laws.names), 1.0, finer),
            }
        rom = self.timed.rom.reduced("Feedback")
        follower = rom.follower(point, inputs, laws.names, self.shown.rom)
        return {**inputs, **self._closed(laws, follower, finer)}

    def _closed(self, laws: Laws, follower: Follower, finer: float) -> dict[str, Any]:
        assert self.model.t_end is not None
        stops = self._stops(laws)
        loop = Loop(laws, follower, min(stops[-1], self.model.t_end), stops[-1], finer)
        return _waveforms(laws.names, loop.run(follower.start, stops)[1])

    def _stops(self, laws: Laws) -> Array:
        own = self.timed.rom.reduced("Feedback").edges(laws.point, laws.inputs)
        edges = np.unique(np.concatenate([own, *laws.edges]))
        return edges[np.diff(edges, append=np.inf) > 1e-12 * edges[-1]]

    def _clocks(self, point: Array) -> tuple[tuple[Expr, ...], Callable[[Array], Array]]:
        """The formulas of time in the forms, and what gives their values ``(formulas, times)``."""
        model = self.model
        formulas = tuple(x for each in model.outputs.values() for x in each.formulas)
        clocks = *model.rom.reduced("").clocks, *clocks_of(formulas)
        return clocks, lambda times: Formulas(clocks, model.parameters.names)(point, {}, times)[0]


class Rest(Setting):
    @property
    def shown(self) -> Reduced:
        return self.model.at_rest

    def _require_covered(self, points: Array, inputs: Mapping[str, Any]) -> None:
        assert self.model.t_end is not None
        clocks, values = self._clocks(points)
        if clocks:
            found = values(self.model.t_end * np.append(LATE * RESTING, np.linspace(0, 1, 9)))
            moving = ~(
                np.ptp(found[:, : len(RESTING)], axis=1) <= REPEATED * abs(found).max(axis=1)
            )
            for index in np.flatnonzero(moving):
                raise ValueError(
                    f"The forms hold {clocks[index]}, which never comes to rest, so the body never "
                    "settles. For a cycle, use model.periodic."
                )
        self.model.require_settling(points, "state at rest")

    def require_trusted(self, point: Array, inputs: Mapping[str, Any]) -> None:
        require_trusted(self.model, point, inputs, lasting=True)

    def _closed(self, laws: Laws, follower: Follower, finer: float) -> dict[str, Any]:
        assert self.model.t_end is not None
        return _to_rest(laws, follower, self.model.t_end, finer)


class Cycle(Setting):
    """``t_end`` is the period."""

    @property
    def shown(self) -> Reduced:
        return self.timed.in_cycle

    def _require_covered(self, points: Array, inputs: Mapping[str, Any]) -> None:
        assert self.t_end is not None
        clocks, values = self._clocks(points)
        if clocks:
            edges = self.timed.rom.reduced("cycle").edges(points, inputs)
            times = (edges[:-1, None] + np.diff(edges)[:, None] * PLACES[[0, 1, 4]]).ravel()
            first, *later = (values(times + k * self.t_end) for k in REPEATS)
            allowed = REPEATED * abs(first).max(axis=1, keepdims=True)
            for index in np.flatnonzero(~(abs(later - first) <= allowed).all(axis=(0, 2))):
                raise ValueError(
                    f"The forms hold {clocks[index]}, which does not repeat with the period "
                    f"{self.t_end:g}. Give its period, or make it an Input."
                )
        self.model.require_settling(points, "settled cycle")

    def require_trusted(self, point: Array, inputs: Mapping[str, Any]) -> None:
        for side in 0, 1:
            levels = {name: extremes(each)[side] for name, each in inputs.items()}
            require_trusted(self.model, point, levels, lasting=True)

    def _closed(self, laws: Laws, follower: Follower, finer: float) -> dict[str, Any]:
        assert self.model.t_end is not None
        stops = self._stops(laws)
        loop = Loop(laws, follower, stops[-1], FOR_EVER * self.model.t_end, finer)
        found = settle(
            follower,
            follower.start,
            partial(loop.run, stops=stops, on_the_way=True),
            stops[-1],
            loop.accuracy,
        )
        if loop.runaway:
            raise loop.runaway
        return _waveforms(laws.names, found)


def over(model: Reduced, t_end: Any) -> Setting:
    return Setting(model, None if t_end is None else read_duration(t_end, "t_end", model.t_end))


def _waveforms(names: tuple[str, ...], traces: Piecewise) -> dict[str, Any]:
    own = (Piecewise(traces.edges, traces.coefficients[:, :, [k]]) for k in range(len(names)))
    return dict(zip(names, map(Waveform.of, own), strict=True))


def _to_rest(laws: Laws, follower: Any, window: float, finer: float) -> dict[str, Any]:
    loop = Loop(laws, follower, window, FOR_EVER * window, finer)
    traces = loop.run(follower.start, window * np.array([FOR_EVER / 10, FOR_EVER]), True)[1]
    before, last = traces(window * np.array([[FOR_EVER / 5, FOR_EVER]]))[0]
    if loop.runaway and loop.outside(last).any():
        raise loop.runaway
    if not np.allclose(before, last, 0, loop.accuracy * np.abs(traces.extremes).max()):
        raise ToleranceError("Under this Feedback the body never settles.")
    return dict(zip(laws.names, last.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Lagging:
    """The `Follower` of a steady problem, whose inputs reach it with a time constant of 1.

    That leads from cold to a stable state, as the part's own capacity would.
    """

    model: Reduced
    point: Array
    inputs: Mapping[str, Any]
    names: tuple[str, ...]

    @property
    def start(self) -> Array:
        return np.array([np.ravel(self.inputs[name])[0] for name in self.names])

    def step(self, state: Array, t: float, h: float) -> Trial:
        powers = Piecewise(np.tile([0, h], (TERMS, 1)), np.eye(TERMS)[:, None, None])
        responses = respond(powers, np.ones((1, 1)), np.ones((1, 1, 1)), None, h * PLACES)[:, 0].T

        def trial(polynomials: Array) -> tuple[Array, Array]:
            lagging = np.outer(np.exp(-h * PLACES), state) + responses @ polynomials
            levels = (
                {**self.inputs, **dict(zip(self.names, row, strict=True))}
                for row in lagging.tolist()
            )
            return np.column_stack(
                [self.model.rom.solve(self.point, x).at(0.0) for x in levels]
            ), lagging[2]

        return trial
