"""A stepper's steps, each of which is one span."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.solution import NEGLECTED, March, MarchedSolution, first_state
from dolfinx_ddvs.online.marching.spans import Span, spans
from dolfinx_ddvs.online.marching.stretch import Demand
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.stepping import Levels
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import TIME, Expr, WithoutCaches, number


@dataclass(frozen=True, eq=False)
class MarchedDynamics(WithoutCaches):
    """`Dynamics` whose states are a `March` and the coordinates that it shows."""

    pencil_at: Callable[[Array], Pencil]
    spectrum: Stability
    signals: Signals
    accuracy: float
    point: Array
    names: tuple[str, ...]

    @cached_property
    def _pencil(self) -> Pencil:
        return self.pencil_at(self.point)

    @cached_property
    def _values(self) -> Callable[[Mapping[str, Any], Array], Array]:
        return partial(Formulas(self.signals.expressions, self.signals.names), self.point)

    @cached_property
    def _timed(self) -> list[int]:
        return [at for at, each in enumerate(self.signals.expressions) if each.names("time")]

    def state(self, inputs: Mapping[str, Any], t: float) -> tuple[March, Array]:
        pencil, window = self._pencil, self.signals.t_end
        assert window is not None
        demand = Demand(self.accuracy, window)
        if t == 0:
            levels = self._values(inputs, np.zeros(1))[0, :, 0]
            return March(pencil.initial, pencil.start, demand), first_state(pencil, levels)
        drive = self.signals.drive(self.point, inputs)
        state = MarchedSolution(pencil, self.spectrum, drive, self.accuracy, window).at(t)
        return March.at(pencil, state, demand), state

    def advance(self, state: Any, t: float, dt: float, levels: Levels) -> tuple[March, Array]:
        inputs = dict(zip(self.names, levels, strict=True))
        held = self._values(inputs, np.array([t]))[0, :, 0]
        given: Iterable[Span] = [Span.constant(t, dt, held)]
        if self._timed:
            later = Expr("add", (TIME, number(t)))
            moving = tuple(self.signals.expressions[at].with_time(later) for at in self._timed)
            drive = replace(self.signals, expressions=moving, t_end=dt).drive(self.point, inputs)
            own = spans(drive, NEGLECTED * self.accuracy)
            given = (each.within(t, held, np.array(self._timed)) for each in own)
        march = state[0]
        for _, after in march.through(self._pencil, self.spectrum, given):
            march = after
        return march, march.before

    def moved(self, state: Any, coordinates: Array) -> tuple[March, Array]:
        return March.at(self._pencil, coordinates, state[0].demand), coordinates

    def observer(self, functionals: Any) -> Callable[[Any, float, Levels], Array]:
        return lambda state, t, levels: state[1] if functionals is None else functionals @ state[1]
