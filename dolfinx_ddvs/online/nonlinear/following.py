"""The `Follower` of a stepped system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.following import PLACES, TERMS, Trial, settle
from dolfinx_ddvs.online.nonlinear.equation import Control
from dolfinx_ddvs.online.nonlinear.galerkin import GalerkinEquation
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.integrator import Progress
from dolfinx_ddvs.online.nonlinear.methods import method_for
from dolfinx_ddvs.signals.inputs import Waveform
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.timeline import TimedFactors, Timeline


@dataclass(frozen=True, eq=False)
class SteppedFollower:
    """The inputs ``names`` follow, and the other ``inputs`` are as given."""

    equation: GalerkinEquation
    factors: TimedFactors
    control: Control
    point: Array
    inputs: Mapping[str, Any]
    names: tuple[str, ...]

    @property
    def start(self) -> Progress:
        timeline = Timeline(self.factors, self.point, self.inputs)
        return Progress.initial(self.equation, timeline, self.control)

    def run(
        self, state: Progress, inputs: Mapping[str, Any], until: float
    ) -> tuple[Progress, History]:
        last, timeline = state.copy(), Timeline(self.factors, self.point, inputs)
        return last, method_for(self.equation)(self.equation, timeline, self.control, last).run(
            until
        )

    def cycle(self, period: float) -> History:
        """The settled one, with no input that follows."""

        def once(state: Progress) -> tuple[Progress, History]:
            last, history = self.run(state, self.inputs, period)
            if history.failed[0]:
                raise ToleranceError("No settled cycle was found: the solution blows up.")
            return last, history

        return settle(self, self.start, once, period, self.control.tolerance)

    def step(self, state: Progress, t: float, h: float) -> Trial:
        def trial(polynomials: Array) -> tuple[Array, Progress]:
            inputs = dict(self.inputs)
            for name, own in zip(self.names, polynomials.T, strict=True):
                pieces = Piecewise(np.array([[t, t + h]]), own.reshape(1, 1, 1, TERMS))
                inputs[name] = Waveform.of(pieces)
            last, history = self.run(state, inputs, t + h)
            return history.coordinates(t + h * PLACES)[0], last

        return trial

    def vector(self, state: Progress) -> Array:
        return state.states[0]

    def restarted(self, vector: Array) -> Progress:
        return self.start.moved(self.equation, vector[None])

    def to_cycle(self, state: Progress, drift: Array, period: float) -> Array:
        """As for a `MarchedFollower`, with the matrices at the state."""
        states = state.states[:, None]
        stores = [
            x.at(state.factors, state.states).capacity(x.values(state.states))
            for x in self.equation.stores
        ]
        linear = self.equation.linearise(
            state.factors[:, None], states, 0 * states, np.zeros(1), stores
        )
        return drift + linear.relax(drift[None, None])[0, 0] / period
