"""How a model is asked: over a window, at rest, or in a settled cycle, with any closed loops."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.beyond.clocks import Clocks
from dolfinx_ddvs.online.beyond.laws import Law, Laws, idle, separated
from dolfinx_ddvs.online.beyond.loop import Loop
from dolfinx_ddvs.online.beyond.magnified import Magnification
from dolfinx_ddvs.online.beyond.rest import AtRest, Lagging, levels_at_rest
from dolfinx_ddvs.online.following import Follower, settle
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import Settled
from dolfinx_ddvs.online.trust import require_trusted
from dolfinx_ddvs.signals.inputs import Waveform, extremes
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.times import END_SLACK, read_duration


@dataclass(eq=False)
class Setting:
    """Solves of ``model`` up to ``t_end``, or over its own window. Subclasses ask in other ways."""

    model: Reduced
    t_end: float | None = None
    feedbacks: Mapping[str, Law] = field(default_factory=dict)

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
        values, found, signals = separated(self.model, values)
        own = replace(self, feedbacks=found) if found else self
        points, inputs = self.shown.read(values, many, signals)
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
        closed, richer = self._closed(laws, finer), self.model.richer
        if richer is None or not laws.read:
            return {**inputs, **closed}
        return Magnification(laws, closed, self.shown, *self._held(laws)).resolved(
            replace(self, model=richer[0]).shown,
            richer[1],
            lambda own, share: {**inputs, **self._closed(own, share * finer)},
        )

    def _held(self, laws: Laws) -> tuple[AtRest, float]:
        """What gives the last coordinates from the following inputs' levels, and their time."""
        end = self.shown.t_end or 0.0
        return laws.states(self.shown.rom, end), end

    def _closed(self, laws: Laws, finer: float) -> dict[str, Any]:
        held, end = self._held(laws)
        if self.model.t_end is None:
            follower = Lagging(held, np.array([laws.inputs[name] for name in laws.names]))
            return _levels(laws, Loop(laws, follower, 1.0, held, end), 1.0, held)
        loop = Loop(laws, self._follower(laws), min(end, self.model.t_end), held, end, finer)
        return _waveforms(laws.names, loop.run(loop.follower.start, self._stops(laws))[1])

    def _follower(self, laws: Laws) -> Follower:
        rom = self.timed.rom.reduced("Feedback")
        return rom.follower(laws.point, laws.inputs, laws.names, self.shown.rom)

    def _stops(self, laws: Laws) -> Array:
        own = self.timed.rom.reduced("Feedback").edges(laws.point, laws.inputs)
        edges = np.unique(np.concatenate([own, *laws.edges]))
        return edges[np.diff(edges, append=np.inf) > 1e-12 * edges[-1]]


class Rest(Setting):
    @property
    def shown(self) -> Reduced:
        return self.model.at_rest

    def _require_covered(self, points: Array, inputs: Mapping[str, Any]) -> None:
        Clocks(self.model, points).require_rest()
        self.model.require_settling(points, "state at rest")

    def require_trusted(self, point: Array, inputs: Mapping[str, Any]) -> None:
        require_trusted(self.model, point, inputs, lasting=True)

    def _closed(self, laws: Laws, finer: float) -> dict[str, Any]:
        window, at_rest = self.model.t_end, self._held(laws)[0]
        assert window is not None
        return _levels(
            laws, Loop(laws, self._follower(laws), window, at_rest, 0.0), window, at_rest
        )


class Cycle(Setting):
    """``t_end`` is the period."""

    @property
    def shown(self) -> Reduced:
        return self.timed.in_cycle

    def _require_covered(self, points: Array, inputs: Mapping[str, Any]) -> None:
        assert self.t_end is not None
        Clocks(self.model, points).require_period(self.t_end)
        self.model.require_settling(points, "settled cycle")

    def require_trusted(self, point: Array, inputs: Mapping[str, Any]) -> None:
        for side in 0, 1:
            levels = {name: extremes(each)[side] for name, each in inputs.items()}
            require_trusted(self.model, point, levels, lasting=True)

    def _held(self, laws: Laws) -> tuple[AtRest, float]:
        highs = {name: extremes(each)[1] for name, each in laws.inputs.items()}
        return laws.states(self.model.at_rest.rom, 0.0, highs), 0.0

    def _closed(self, laws: Laws, finer: float) -> dict[str, Any]:
        stops, follower = self._stops(laws), self._follower(laws)
        loop = Loop(laws, follower, stops[-1], *self._held(laws), finer)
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


def _levels(laws: Laws, loop: Loop, window: float, at_rest: AtRest) -> dict[str, Any]:
    return dict(zip(laws.names, levels_at_rest(laws, loop, window, at_rest).tolist(), strict=True))
