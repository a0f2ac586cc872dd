"""How far one solution is from another, in the field and in the outputs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace
from dolfinx_ddvs.online.nonlinear.estimate import distances, output_values
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.norms import MemberNorms


@dataclass(frozen=True, eq=False)
class Deviations:
    """Absolute errors: of each member ``(samples, members)`` in the mean over time, and of each
    output ``(samples, outputs)`` at the worst time. Those of a sample that failed are infinite.
    """

    fields: Array
    outputs: Array


@dataclass(frozen=True, eq=False)
class ErrorMeter:
    """The norms and the outputs of some coordinates."""

    norms: MemberNorms
    outputs: Mapping[str, Output | PeakOutput]

    @staticmethod
    def of(
        space: SnapshotSpace,
        frame: AffineSystem,
        names: Collection[str],
        peak_rows: Mapping[str, Array],
    ) -> ErrorMeter:
        """For the outputs ``names``, of which a peak is taken over this rank's ``peak_rows``."""
        outputs: dict[str, Output | PeakOutput] = {}
        for name in names:
            if name in frame.peaks:
                rows = np.vstack(frame.layout.gather(space.rows(peak_rows[name])))
                outputs[name] = PeakOutput(rows, np.zeros((len(rows), 3)), len(rows))
            else:
                own = frame.outputs[name]
                functionals = frame.layout.sum(space.restrict(own.vectors))
                outputs[name] = Output(own.coefficients, functionals, own.factors, own.offset)
        return ErrorMeter(space.norms(), outputs)

    def on(self, embedding: Array) -> ErrorMeter:
        """For coordinates that ``embedding`` ``(n, k)`` maps to the first k of these."""
        modes = np.pad(embedding.T, ((0, len(self.norms.constants) - embedding.shape[1]), (0, 0)))
        outputs = {
            name: replace(each, functionals=each.functionals @ modes)
            for name, each in self.outputs.items()
        }
        return ErrorMeter(self.norms.on(modes), outputs)

    def swings(self, history: History, scenarios: Sequence[Scenario]) -> Array:
        """The largest less the smallest value ``(samples, outputs)``."""
        swings = np.empty((len(scenarios), len(self.outputs)))
        for row, scenario in enumerate(scenarios if self.outputs else ()):
            one = history.take(slice(row, row + 1))
            swings[row] = np.ptp(self._values(one, scenario, one.moments()), axis=1)
        return np.nan_to_num(swings)

    def __call__(
        self, history: History, reference: History, scenarios: Sequence[Scenario]
    ) -> Deviations:
        """``reference`` has all coordinates, and ``history`` the leading ones."""
        outputs = np.empty((len(scenarios), len(self.outputs)))
        for row, scenario in enumerate(scenarios if self.outputs else ()):
            pair = history.take(slice(row, row + 1)), reference.take(slice(row, row + 1))
            ours, theirs = (self._values(each, scenario, pair[1].moments()) for each in pair)
            outputs[row] = abs(ours - theirs).max(axis=1)
        fields = distances(history, reference, self.norms)
        return Deviations(_or_infinite(fields), _or_infinite(outputs))

    def _values(self, history: History, scenario: Scenario, times: Array) -> Array:
        return output_values(self.outputs, history, scenario.point[None], scenario.inputs, times)[0]


def _or_infinite(errors: Array) -> Array:
    return np.where(np.isnan(errors), np.inf, errors)
