"""Parameter points with a trace for each input, for training and for checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.offline.nonlinear.frozen_fluxes import frozen_fluxes
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.online.nonlinear.equation import FOR_EVER, Control
from dolfinx_ddvs.signals.inputs import Waveform
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.timeline import TimedFactors, Timeline
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.affine import AffineMatrix

SWITCHES = (1, 2, 3, 4)
"""How often a trace switches. Each switch costs as many steps as the start does."""
SHORTEST_PULSE = 1e-3
"""As a share of the window. What follows a switch is in the snapshots down to far shorter times."""
SHORTEST_LATE = 0.1
"""The earliest time of the one switch of a late scenario, as a share of the window."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """A ``point`` ``(parameters,)``, and inputs as they have been read.

    A *late* one goes on past the window, and may take ``most_steps`` between two switches.
    """

    point: Array
    inputs: Mapping[str, Any]
    most_steps: int = 0

    @property
    def late(self) -> bool:
        return self.most_steps > 0

    def bounded(self, control: Control) -> Control:
        return replace(control, most_steps=self.most_steps or control.most_steps)

    @property
    def key(self) -> bytes:
        """Equal for one point with its inputs held at the same levels."""
        levels = [getattr(each, "exact", each) for each in self.inputs.values()]
        return b"".join(np.asarray(each).tobytes() for each in (self.late, self.point, *levels))


@dataclass(frozen=True)
class RestLimits:
    """Solutions come to rest within ``windows`` times ``t_end``, and within ``most_steps``."""

    windows: float
    most_steps: int


def timeline_of(factors: TimedFactors, scenarios: Sequence[Scenario]) -> Timeline:
    inputs: dict[str, Any] = {}
    for name in factors.inputs:
        given = [each.inputs[name] for each in scenarios]
        if isinstance(given[0], Waveform):
            # A timeline reads only the pieces, which need no common edges.
            inputs[name] = Waveform(Piecewise.stack([each.pieces for each in given]), np.zeros(0))
        else:
            inputs[name] = np.array(given)
    ends = np.array([FOR_EVER if each.late else 1.0 for each in scenarios]) * (factors.t_end or 1.0)
    return Timeline(factors, np.array([each.point for each in scenarios]), inputs, ends)


class Scenarios:
    """Draws from the box of the parameters and the inputs' levels, the same on every rank."""

    def __init__(self, statement: SteppedStatement, seed: int) -> None:
        frame, self._factors = statement.frame, statement.factors
        self._box = box = ParameterSpace(frame.parameters.ranges + frame.parameters.input_ranges)
        self._count, self._random = len(frame.parameters), np.random.default_rng([seed, 1])
        # The sampler finds its critical points, such as a load's zero, in the coefficients.
        constant = [e for e in self._factors.expressions if not e.names("time") | e.names("input")]
        matrix = AffineMatrix(Coefficients(tuple(constant), box.names), ())
        none = replace(frame.loads, coefficients=Coefficients((), box.names))
        data: dict[str, Any] = dict.fromkeys(("loads", "lifts", "initial"), none)
        data |= dict.fromkeys(("stiffness", "mass"), matrix)
        formulas = [*self._factors.expressions, *frozen_fluxes(statement)]
        self._sampler = Sampler(replace(frame, parameters=box, **data), seed, formulas)

    @property
    def varied(self) -> bool:
        """Whether there is more than one scenario."""
        return bool(len(self._box))

    def first(self) -> list[Scenario]:
        """The centre, and corners with the parameters and the inputs at both ends."""
        if not self.varied:
            return [self._held(self._box.centre)]
        corners = self._sampler.corners(3)[::-1].copy()
        return [self._held(self._box.centre), *map(self._switched, corners)]

    def extremes(self, late: RestLimits) -> list[Scenario]:
        """The first corners, with the inputs held for ever."""
        rows = self._sampler.corners(3) if self.varied else [self._box.centre]
        return [self._held(row, late) for row in rows]

    def corners(self, most: int, late: RestLimits | None = None) -> list[Scenario]:
        """With the inputs held, which gives the largest and the smallest responses."""
        rows = self._random.permutation(self._sampler.corners(most))
        return [self._held(row, late) for row in rows]

    def fresh(self, count: int, late: RestLimits | None = None) -> list[Scenario]:
        """Points anywhere, on critical points and on corners, under new traces."""
        rows = [*self._sampler.at_critical_points(count // 4)]
        if self._factors.inputs and self._factors.t_end is not None:
            rows += [self._sampler.random_corner() for _ in range(count // 4)]
        rows += [*self._sampler.fresh(count - len(rows))]
        return [self._switched(row, late) for row in self._random.permutation(rows)]

    def _held(self, row: Array, late: RestLimits | None = None) -> Scenario:
        return self._traced(row, np.array([0.0, 1.0]), np.tile(row[self._count :], (2, 1)), late)

    def _switched(self, row: Array, late: RestLimits | None = None) -> Scenario:
        """From the levels of ``row``, the inputs jump or ramp, mostly to ends of their ranges."""
        random = self._random
        count = random.choice(SWITCHES) if late is None else 1
        if late is None:
            spans = np.where(random.random(count + 1) < 0.7, 1.0, SHORTEST_PULSE ** random.random())
            spans *= random.uniform(0.2, 1, count + 1)
            spans /= spans.sum()
        else:  # half of the switches come at rest
            shares = np.maximum(random.uniform(-1, 1, count + 1), 0)
            spans = late.windows * (SHORTEST_LATE / late.windows) ** shares
        unit = random.random((count + 1, len(self._box)))
        flips = (random.random(unit.shape) < 0.7).cumsum(axis=0) + (row > self._box.centre)
        levels = self._box.from_unit(np.where(random.random(unit.shape) < 0.7, flips % 2, unit))
        levels = np.vstack([row, self._sampler.into_narrow_regions(levels[1:])])
        edges = np.append(0.0, spans.cumsum())
        times = edges.repeat(2)[1:-1]
        times[2::2] += np.where(random.random(count) < 0.2, 0.9 * np.diff(edges)[1:], 0.0)
        return self._traced(row, times, levels[:, self._count :].repeat(2, axis=0), late)

    def _traced(self, row: Array, times: Array, levels: Array, late: RestLimits | None) -> Scenario:
        """``times`` are in windows, and repeat at a jump. The last levels are held for ever."""
        t_end, columns = self._factors.t_end, zip(self._factors.inputs, levels.T, strict=True)
        inputs = {
            name: float(own[0]) if t_end is None else _lines(t_end * _for_ever(times), own)
            for name, own in columns
        }
        return Scenario(row[: self._count], inputs, late.most_steps if late else 0)


def _for_ever(times: Array) -> Array:
    return np.append(times[:-1], FOR_EVER)


def _lines(times: Array, levels: Array) -> Waveform:
    kept = np.append(np.diff(times) > 0, True)
    lines = np.column_stack([levels[:-1], np.diff(levels)])[kept[:-1]]
    return Waveform(Piecewise(times[kept][None], lines[None, :, None]), levels[kept][None])
