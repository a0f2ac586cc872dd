"""A model's true error over the whole window, against full-order solutions.

A small residual says little here: it knows nothing of the Fourier sum or the initial condition.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fields.basis import Basis
from dolfinx_ddvs.offline.full_order import FullOrder, FullSolution
from dolfinx_ddvs.offline.paper.frequency import FrequencyProblem
from dolfinx_ddvs.offline.sampling import Sampler
from dolfinx_ddvs.offline.scenarios import given_trial, time_scales
from dolfinx_ddvs.offline.snapshots import ACCURACY_SHARE, BEST_ACCURACY, gap_squares
from dolfinx_ddvs.offline.solver import SingularError
from dolfinx_ddvs.online.paper.engine import FourierEngine
from dolfinx_ddvs.online.paper.lobatto import inverse_transform
from dolfinx_ddvs.online.trials import Trials, squares_in

POINTS, MORE_POINTS = 12, 48
"""Half are corners. The second set is for a model that only just meets ``tol`` on the first."""
NARROW_MARGIN = 1 / 3
"""Above this share of ``tol``, a few points cannot vouch for the whole of the ranges."""
COARSEST_REFERENCE = 1e-6
"""However loose ``tol`` is, the error reached should be a figure that one can quote."""


@dataclass(frozen=True)
class Errors:
    """The largest errors over the points checked.

    ``window`` is in the norm of ``tol``. ``start`` is the error at t = 0 over the solution's peak
    norm. ``floor`` is what ``window`` would be with exact solves at the frequencies, at the worst
    point; it is computed only if ``tol`` is missed, and is 0 otherwise.
    """

    window: float
    start: float
    floor: float


@dataclass(frozen=True, eq=False)
class _Reference:
    problem: FrequencyProblem
    point: Array
    solution: FullSolution
    trials: Trials

    def error(self, expand: Callable[[Array], Array], coordinates: Callable[..., Array]) -> float:
        """The relative error of ``expand(coordinates(times))``."""
        trial, full = self.trials.each[0], self.solution
        history = coordinates(trial.times) * trial.roots
        if not np.isfinite(history).all():
            return np.inf
        time, weights = np.linalg.qr(full.history.T)
        product = self.problem.operators.product
        gap = gap_squares(product, full.fields @ weights.T, time.T, expand, history)
        return _ratio(
            self.trials.worst(gap), self.trials.worst(squares_in(full.gram, full.history))
        )

    def start_error(self, field: Array) -> float:
        """How far ``field`` ``(rows, 1)`` is from the solution at t = 0, over its peak norm."""
        full = self.solution
        gap = field - full.fields @ full.modal.coordinates(np.zeros(1))[0]
        peak = squares_in(full.gram, full.history / self.trials.each[0].roots).max()
        return _ratio(abs(self.problem.operators.product(gap, gap)[0, 0]), peak) ** 0.5

    def floor(self, engine: FourierEngine) -> float:
        """The error of the Fourier sum alone."""
        try:
            spectrum = self.problem.solve(self.point, engine.frequencies)
        except SingularError:
            return np.inf
        parts = np.hstack([spectrum.real, spectrum.imag])
        return self.error(
            parts.__matmul__,
            lambda times: np.vstack(
                [*inverse_transform(engine.frequencies, engine.weights, times)]
            ),
        )


def measure(
    problem: FrequencyProblem, engine: FourierEngine, basis: Basis, tol: float, seed: int
) -> Errors:
    """Compare with the full order at corners of the ranges and at new random points."""
    operators, sampler = problem.operators, Sampler(problem.system, seed)
    accuracy = float(np.clip(ACCURACY_SHARE * tol, BEST_ACCURACY, COARSEST_REFERENCE))
    full_order = FullOrder(operators)
    window, start, seen = -1.0, 0.0, set()
    try:
        for count in (POINTS, MORE_POINTS):
            for point in sampler.candidates(count):
                if point.tobytes() in seen:
                    continue
                seen.add(point.tobytes())
                scales = replace(time_scales(operators, point[None]), fine=True)
                trials = Trials([given_trial(problem.system.signals, point, {}, scales)])
                solution = full_order.solve(point, trials, accuracy)
                reference = _Reference(problem, point, solution, trials)
                solved = engine.solve(point[None], {})
                error = reference.error(basis.expand, lambda t, s=solved: s.coordinates(t)[0])
                if error > window:
                    window, worst = error, reference
                initial = basis.expand(solved.coordinates(np.zeros(1))[0])
                start = max(start, reference.start_error(initial))
                problem.count_solve()
            if not NARROW_MARGIN * tol < window <= tol:
                break
    finally:
        full_order.release()
    return Errors(window, start, worst.floor(engine) if window > tol else 0.0)


def _ratio(gap: float, size: float) -> float:
    return float(gap / size) if size > 0 else np.inf if gap else 0.0
