"""The signals that training drives a problem with."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.online.sampled import TimeScales, TrainingInput, TrainingInputs
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import ONE, TIME, Expr, number

DOUBLET_RATIO = 25.0
"""Each test doublet is this much shorter than the last; one covers about that band of rates."""
SHORTEST_DOUBLET = 1e-8
"""As a share of the window. Inputs that change faster are outside what training covers."""
FASTEST_RESOLVED = 1e12
"""Rates times ``t_end`` beyond this carry no weight in a norm over time."""


def time_scales(operators: Operators, points: Array) -> TimeScales:
    """What a quadrature must resolve for solutions at ``points``."""
    t_end = operators.system.t_end
    if t_end is None:
        return TimeScales(None)
    fastest = max(operators.fastest_rate(operators.stiffness(p), operators.mass(p)) for p in points)
    fastest = float(np.clip(fastest, 10 / t_end, FASTEST_RESOLVED / t_end))
    # Without symmetry, fronts travel and modes oscillate, which takes more points to follow.
    return TimeScales(fastest, 1.0 if operators.symmetric else 1.5)


def given_input(
    signals: Signals, point: Array, inputs: Mapping[str, Any], scales: TimeScales
) -> TrainingInput:
    """The problem as it stands, with the given inputs."""
    return TrainingInput.of(
        signals.drive(point[None], inputs), np.arange(len(signals)), True, scales
    )


class InputDesign:
    """The problem's own data with all inputs at zero, then each input by itself.

    An input may be anything later, so it is tried as a step and as doublets (a pulse and its
    negative) down to the fastest time scale of the mesh. Each counts with its own relative
    error: in a sum, the small response to a fast signal would go unresolved.
    """

    def __init__(self, signals: Signals, scales: TimeScales) -> None:
        self.signals = signals
        self.scales = scales
        self._latest: TrainingInputs | None = None

    def at(self, point: Array) -> TrainingInputs:
        if self._latest is None or self.signals.parametric:
            silent = dict.fromkeys(self.signals.inputs, 0.0)
            trials = [given_input(self.signals, point, silent, self.scales)]
            for name, (columns, own) in self.of_inputs.items():
                for signal in self._test_signals(any(each.args for each in own.expressions)):
                    drive = own.drive(point[None], dict.fromkeys(own.inputs, 0.0) | {name: signal})
                    trials.append(TrainingInput.of(drive, columns, False, self.scales))
            self._latest = TrainingInputs(trials)
        return self._latest

    @cached_property
    def of_inputs(self) -> dict[str, tuple[Array, Signals]]:
        """For each input, the indices of the signals that hold it, and those signals."""
        found, signals = {}, self.signals
        for name in signals.inputs:
            columns = [k for k, g in enumerate(signals.expressions) if name in g.names("input")]
            own = tuple(signals.expressions[k] for k in columns)
            found[name] = (np.array(columns), Signals(own, signals.names, signals.t_end))
        return found

    def _test_signals(self, modulated: bool) -> list[Expr | float]:
        t_end, fastest = self.signals.t_end, self.scales.fastest
        tests: list[Expr | float] = [1.0]
        if t_end is None or fastest is None:
            return tests
        # A factor of time beside the input may be zero, or act elsewhere, at first.
        starts = np.array([0.0, 0.3, 0.6, 0.9] if modulated else [0.0]) * t_end
        width = t_end / DOUBLET_RATIO
        while True:
            tests.append(_doublets(starts, width))
            if width * fastest < 1 or width < SHORTEST_DOUBLET * DOUBLET_RATIO * t_end:
                return tests
            width /= DOUBLET_RATIO


def _doublets(starts: Array, width: float) -> Expr:
    signal = number(0)
    for start in starts[::-1]:
        for level, end in ((number(-1), 2), (ONE, 1), (number(0), 0)):
            before = Expr("lt", (TIME, number(start + end * width)))
            signal = Expr("where", (before, level, signal))
    return signal
