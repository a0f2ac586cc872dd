"""How far one solution is from another, in the field and in the outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.nonlinear.projection import Ensemble, run
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace
from dolfinx_ddvs.online.nonlinear.estimate import distances, output_values
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.norms import FieldNorm


@dataclass(frozen=True, eq=False)
class SteppedMeasure:
    """The `Measure` of stepped systems: the norm and the outputs of some coordinates."""

    goal: Goal
    norms: FieldNorm
    outputs: Mapping[str, Output | PeakOutput]

    @staticmethod
    def of(
        goal: Goal, space: SnapshotSpace, frame: AffineSystem, peak_rows: Mapping[str, Array]
    ) -> SteppedMeasure:
        """A peak is taken over this rank's ``peak_rows``."""
        outputs: dict[str, Output | PeakOutput] = {}
        for name in goal.outputs:
            if name in frame.peaks:
                rows = np.vstack(frame.layout.gather(space.rows(peak_rows[name])))
                outputs[name] = PeakOutput(rows, np.zeros((len(rows), 3)), len(rows))
            else:
                own = frame.outputs[name]
                functionals = frame.layout.sum(space.restrict(own.vectors))
                outputs[name] = Output(own.coefficients, functionals, own.factors, own.offset)
        return SteppedMeasure(goal, space.norms(), outputs)

    def on(self, embedding: Array) -> SteppedMeasure:
        """For coordinates that ``embedding`` ``(k, n)`` maps to the first k of these."""
        modes = np.pad(embedding, ((0, self.norms.means.shape[1] - len(embedding)), (0, 0)))
        outputs = {
            name: replace(each, functionals=each.functionals @ modes)
            for name, each in self.outputs.items()
        }
        return SteppedMeasure(self.goal, self.norms.on(modes), outputs)

    def swings(self, history: History, scenarios: Sequence[Scenario]) -> Array:
        """The largest less the smallest value ``(samples, outputs)``."""
        swings = np.empty((len(scenarios), len(self.outputs)))
        for row, scenario in enumerate(scenarios if self.outputs else ()):
            one = history.take(slice(row, row + 1))
            swings[row] = np.ptp(self._values(one, scenario, one.moments()), axis=1)
        return np.nan_to_num(swings)

    def errors(self, rom: SteppedSystem, embedding: Any, tests: Sequence[Ensemble]) -> Array:
        batch = Ensemble.join(tests)
        return self.between(run(rom, batch.scenarios).mapped(embedding.T), batch)

    def between(self, history: History, batch: Ensemble) -> Array:
        """The errors ``(samples, limits)`` of a ``history`` that has the leading coordinates.

        The field's is a mean over time, and an output's is that at the worst time. Those of a
        sample that failed are infinite.
        """
        outputs = np.empty((len(history), len(self.outputs)))
        for row, scenario in enumerate(batch.scenarios if self.outputs else ()):
            pair = history.take(slice(row, row + 1)), batch.history.take(slice(row, row + 1))
            ours, theirs = (self._values(each, scenario, pair[1].moments()) for each in pair)
            outputs[row] = abs(ours - theirs).max(axis=1)
        field = (distances(history, batch.history, self.norms) / batch.sizes).max(axis=1)
        errors = np.column_stack([field, outputs, outputs / batch.swings])
        return np.where(np.isnan(errors), np.inf, errors)

    def _values(self, history: History, scenario: Scenario, times: Array) -> Array:
        return output_values(self.outputs, history, scenario.point[None], scenario.inputs, times)[0]
