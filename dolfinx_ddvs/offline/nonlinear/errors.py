"""How far one solution is from another, in the field and in the outputs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario
from dolfinx_ddvs.offline.nonlinear.snapshots import SnapshotSpace
from dolfinx_ddvs.online.nonlinear.estimate import distances
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.norms import MemberNorms


@dataclass(frozen=True, eq=False)
class Errors:
    """Absolute errors: of each member ``(samples, members)`` in the mean over time, and of each
    output ``(samples,)`` at the worst time. Those of a sample that failed are infinite.
    """

    fields: Array
    outputs: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Meter:
    """The norms and the outputs of some coordinates."""

    norms: MemberNorms
    outputs: Mapping[str, Output | PeakOutput]

    @staticmethod
    def of(
        space: SnapshotSpace,
        frame: AffineSystem,
        names: Collection[str],
        peak_rows: Mapping[str, Array],
    ) -> Meter:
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
        return Meter(space.norms(), outputs)

    def on(self, embedding: Array) -> Meter:
        """For coordinates that ``embedding`` ``(n, k)`` maps to the first k of these."""
        modes = np.pad(embedding.T, ((0, len(self.norms.constants) - embedding.shape[1]), (0, 0)))
        outputs = {
            name: replace(each, functionals=each.functionals @ modes)
            for name, each in self.outputs.items()
        }
        return Meter(self.norms.on(modes), outputs)

    def values(self, history: History, scenario: Scenario, times: Array) -> dict[str, Array]:
        """One sample's outputs at ``times``. It may have only the leading coordinates."""
        states, found = history.coordinates(times)[0], {}
        for name, output in self.outputs.items():
            terms = output.functionals[:, : len(states)] @ states
            if isinstance(output, PeakOutput):
                found[name] = terms.max(axis=0)
            else:
                point = scenario.point[None]
                found[name] = output.combine(terms[None], point, scenario.inputs, times)[0]
        return found

    def __call__(
        self, history: History, reference: History, scenarios: Sequence[Scenario]
    ) -> Errors:
        """``reference`` has all coordinates, and ``history`` the leading ones."""
        outputs = {name: np.empty(len(scenarios)) for name in self.outputs}
        for row, scenario in enumerate(scenarios if outputs else ()):
            pair = history.take(slice(row, row + 1)), reference.take(slice(row, row + 1))
            times = moments(pair[1])
            ours, theirs = (self.values(each, scenario, times) for each in pair)
            for name, errors in outputs.items():
                errors[row] = abs(ours[name] - theirs[name]).max()
        fields = distances(history, reference, self.norms)
        return Errors(_or_infinite(fields), {k: _or_infinite(v) for k, v in outputs.items()})


def moments(history: History) -> Array:
    """Times that show all of one sample: three in each step, and the end."""
    return np.append(history.quadrature()[0], history.edges[0, -1])


def _or_infinite(errors: Array) -> Array:
    return np.where(np.isnan(errors), np.inf, errors)
