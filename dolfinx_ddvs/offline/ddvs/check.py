"""A model's true error over the whole window, against full-order solutions.

A small residual says little here: it knows nothing of the Fourier sum or the initial condition.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.full_order import Accuracy, FullOrder, FullSolution
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.sampling.points import Sampler
from dolfinx_ddvs.offline.sampling.training_inputs import given_inputs, time_scales
from dolfinx_ddvs.offline.snapshots import true_error
from dolfinx_ddvs.online.ddvs.fourier import FourierSystem, FourierTrajectories
from dolfinx_ddvs.system.basis import Basis

POINTS, MORE_POINTS = 12, 48
"""Half are corners. The second set is for a model that only just meets ``tol`` on the first."""
NARROW_MARGIN = 1 / 3
"""Above this share of ``tol``, a few points cannot vouch for the whole of the ranges."""
COARSEST_REFERENCE = 1e-6
"""However loose ``tol`` is, the error reached should be a figure that one can quote."""
CELL_POINTS, CELL_RADIANS = 3, 1.5
"""This many Gauss points integrate the square of a ripple over this angle to three digits."""
MOST_CELLS = 8
"""For each frequency. A sum too coarse for the window is wrong at all times, and shows it."""


@dataclass(frozen=True)
class Errors:
    """``window`` is in the norm of ``tol``; ``start`` is at t = 0, over the peak norm."""

    window: float
    start: float


@dataclass(frozen=True, eq=False)
class _CheckPoint:
    problem: FrequencyProblem
    point: Array
    solution: FullSolution
    inputs: TrainingInputs

    def compare(self, basis: Basis, solved: FourierTrajectories) -> Errors:
        run, full, product = self.inputs, self.solution, self.problem.operators.product
        if not np.isfinite(solved.spectra).all():
            return Errors(np.inf, np.inf)
        history = solved.coordinates(run.times)[0] * run.roots
        sizes, zero = full.norm.column_squares(full.history), np.zeros(1)
        gap = (
            basis.expand(solved.coordinates(zero)[0])
            - full.fields @ full.modal.coordinates(zero)[0]
        )
        return Errors(
            true_error(self.problem.operators, full, basis.expand, history),
            _ratio(abs(product(gap, gap)[0, 0]), (sizes / run.roots**2).max()) ** 0.5,
        )

    def floor(self, rom: FourierSystem) -> Errors:
        """The errors of the Fourier sum alone, with an exact solve at each frequency."""
        try:
            spectrum = self.problem.solve(self.point, rom.frequencies)
        except SingularError:
            return Errors(np.inf, np.inf)
        # Each solve's two parts are modes that act at its own frequency alone.
        spectra = np.eye(len(rom.frequencies)).repeat(2, axis=0)[:, None]
        solved = FourierTrajectories(spectra, rom.frequencies, rom.weights)
        return self.compare(Basis.dense(spectrum.view(float)), solved)


def measure(
    problem: FrequencyProblem, rom: FourierSystem, basis: Basis, tol: float, seed: int
) -> tuple[Errors, Errors]:
    """The largest errors at corners of the ranges and at new random points, and their floor.

    The floor is what exact solves would leave at the worst point. If ``tol`` is met it is not
    computed, and given as zero.
    """
    sampler, full_order = Sampler(problem.system, seed), FullOrder(problem.operators)
    accuracy = float(np.clip(budget.FULL_ORDER * tol, budget.BEST_ACCURACY, COARSEST_REFERENCE))
    window, start, seen = -1.0, 0.0, set()
    try:
        for count in (POINTS, MORE_POINTS):
            for point in sampler.candidates(count):
                if point.tobytes() in seen:
                    continue
                seen.add(point.tobytes())
                inputs = _inputs(problem, rom, point)
                solution = full_order.solve(point, inputs, Accuracy(accuracy))
                reference = _CheckPoint(problem, point, solution, inputs)
                errors = reference.compare(basis, rom.solve(point[None], {}))
                if errors.window > window:
                    window, worst = errors.window, reference
                start = max(start, errors.start)
                problem.count_solve()
            if not NARROW_MARGIN * tol < window <= tol:
                break
    finally:
        full_order.release()
    floor = worst.floor(rom) if max(window, start) > tol else Errors(0.0, 0.0)
    return Errors(window, start), floor


def _inputs(problem: FrequencyProblem, rom: FourierSystem, point: Array) -> TrainingInputs:
    """A rule in time that resolves both the solution and the ripples of the Fourier sum."""
    signals = problem.system.signals
    assert signals.t_end is not None
    run = given_inputs(signals, point, {}, time_scales(problem.operators, point[None]))
    radians = rom.frequencies[-1] * signals.t_end
    cells = min(int(radians / CELL_RADIANS) + 1, MOST_CELLS * len(rom.frequencies))
    edges = np.union1d(run.times, np.linspace(0, signals.t_end, cells + 1))
    nodes, weights = special.roots_sh_legendre(CELL_POINTS)
    widths = np.diff(edges)[:, None]
    times, roots = edges[:-1, None] + widths * nodes, np.sqrt(widths * weights)
    return replace(run, times=times.ravel(), roots=roots.ravel())


def _ratio(gap: float, size: float) -> float:
    return float(gap / size) if size > 0 else np.inf if gap else 0.0
