"""Errors in time against FEM-BE, as in the paper's equation (5.1), and CPU times."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.baseline import BackwardEuler
from benchmarks.paper.settings import Effort
from benchmarks.timing import medians
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.online.ddvs.lobatto import inverse_transform, lobatto_rule

AUTOMATIC = "FTDDVS(), no settings"
PUBLISHED, MANY, EXACT_SOLVES = "FTDDVS", "FTDDVS, many terms", "Fourier sum, exact solves"
ZERO, DEFAULT, FULL = "FTDDVS, zero extension", "default", "problem.solve"
TOL = 1e-5
MANY_TERMS_TOL = 1e-9
INNER = (0.1, 0.8)
FIRST_STEPS, LATER_TIMES = 60, 200
"""Errors are taken at each of the first steps, where they change fast, and then on a grid."""
OUTPUT_TIMES = np.linspace(0, 1, 101)
REPEATS = 5


@dataclass(frozen=True)
class Histories:
    """Squared L2 norms ``(samples, times)`` of FEM-BE, and of each method's distance from it.

    ``means`` holds the mean fields at the last time, and ``seconds`` is FEM-BE's for one sample.
    """

    times: np.ndarray
    sizes: np.ndarray
    gaps: dict[str, np.ndarray]
    means: dict[str, np.ndarray]
    seconds: float

    def by_sample(self, label: str, low: float = 0.0, high: float = 1.0) -> np.ndarray:
        """Relative errors in L2(low, high; L2)."""
        inside = (self.times > low - 1e-12) & (self.times < high + 1e-12)
        gap, size = (
            np.trapezoid(each[:, inside], self.times[inside])
            for each in (self.gaps[label], self.sizes)
        )
        return np.sqrt(gap / size)

    def by_time(self, label: str) -> np.ndarray:
        """Relative errors ``(samples, times - 1)`` in L2, at all times but 0."""
        return np.sqrt(self.gaps[label][:, 1:] / self.sizes[:, 1:])

    def at_start(self, label: str) -> float:
        """The mean norm of u(0), which should be zero, over the peak norm."""
        return float(np.sqrt(self.gaps[label][:, 0] / self.sizes.max(axis=1)).mean())


@dataclass(frozen=True)
class Timing:
    """CPU seconds: of training, and for one sample in a sweep and alone."""

    offline: float
    in_sweep: float
    with_fields: float


def train(problem: ddvs.Problem, method: ddvs.FTDDVS, effort: Effort) -> dict[str, tuple]:
    """Each model, with the CPU seconds of its training."""
    counts = dict.fromkeys(("n_schur", "n_load", "n_interface", "n_interior"))
    recipes = {
        MANY: (MANY_TERMS_TOL, replace(method, n_train=effort.many_samples, **counts)),
        PUBLISHED: (TOL, method),
        ZERO: (TOL, replace(method, extension="zero")),
        AUTOMATIC: (TOL, ddvs.FTDDVS()),
        DEFAULT: (TOL, None),
    }
    models = {}
    with warnings.catch_warnings():
        # The tables give these errors in full.
        warnings.simplefilter("ignore", ddvs.ToleranceWarning)
        for label, (tol, each) in recipes.items():
            start = time.process_time()
            model = ddvs.reduce(problem, tol, method=each, progress=False)
            models[label] = model, time.process_time() - start
    return models


def fields_of(solution: ddvs.Solution, times: np.ndarray) -> np.ndarray:
    return np.array([each.x.array.real for each in solution.functions(times)])


def compare(
    problem: ddvs.Problem, method: ddvs.FTDDVS, models: dict, baseline: BackwardEuler, count: int
) -> Histories:
    last = len(baseline.times) - 1
    steps = np.union1d(np.arange(min(FIRST_STEPS, last)), np.linspace(0, last, LATER_TIMES + 1))
    steps = np.unique(steps.round().astype(int))
    times = baseline.times[steps]

    exact = FrequencyProblem(problem._full_order.system(TOL), method.extension)
    frequencies, weights = lobatto_rule(method.n_omega, 0, method.omega_max)
    real, imaginary = inverse_transform(frequencies, weights, times)

    def squares(states: np.ndarray) -> np.ndarray:
        return np.einsum("ti,it->t", states, baseline.l2 @ states.T)

    ranges = models[PUBLISHED][0].parameters
    points = np.random.default_rng(1).uniform(*np.array([*ranges.values()]).T, (count, len(ranges)))
    sizes, gaps, ends, seconds = [], {}, {}, []
    for point in points:
        values = dict(zip(ranges, point, strict=True))
        start = time.process_time()
        reference = baseline.solve(values)
        seconds.append(time.process_time() - start)
        reference = reference[steps]
        states = {
            label: fields_of(each.solve(values), times) for label, (each, _) in models.items()
        }
        states[FULL] = fields_of(problem.solve(values), times)
        spectrum = exact.solve(point, frequencies)
        states[EXACT_SOLVES] = (spectrum.real @ real + spectrum.imag @ imaginary).T
        sizes.append(squares(reference))
        for label, each in states.items():
            gaps.setdefault(label, []).append(squares(each - reference))
        for label, each in (("FEM-BE", reference), (PUBLISHED, states[PUBLISHED])):
            ends[label] = ends.get(label, 0) + each[-1] / count
    gaps = {label: np.array(each) for label, each in gaps.items()}
    return Histories(times, np.array(sizes), gaps, ends, float(np.median(seconds)))


def timing(model: ddvs.Model, offline: float, count: int) -> Timing:
    samples = model.sample(count)
    one = {name: float(column[0]) for name, column in samples.items()}
    seconds = medians(
        {
            "sweep": lambda: model.sweep(samples, progress=False).output("heat", OUTPUT_TIMES),
            "alone": lambda: model.solve(one).functions(OUTPUT_TIMES),
        },
        REPEATS,
    )
    return Timing(offline, seconds["sweep"] / count, seconds["alone"])
