"""What is timed of this package."""

import itertools
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats  # noqa: F401 (so that the first training does not pay for this import)
from scipy.linalg import blas, lapack

import dolfinx_ddvs as ddvs
import dolfinx_ddvs.problem
from benchmarks.problems import OUTPUT, TIMES
from benchmarks.timing import cpu, in_turn, timed
from cases.reference import Case
from dolfinx_ddvs.forms.discrete import kernels

LAPACK = (
    (np.linalg, ("cholesky", "eig", "eigh", "inv", "qr", "solve", "svd")),
    (lapack, [name for name in dir(lapack) if name.startswith("d") and "_" not in name]),
    (blas, ("dtrsv",)),
)


def train(problem: ddvs.Problem, tol: float, repeats: int = 1) -> tuple[float, ddvs.Model]:
    """The median seconds from assembled matrices to a model, and the model."""
    runs = [timed(lambda: ddvs.reduce(problem, tol, progress=False)) for _ in range(repeats)]
    return float(np.median([seconds for seconds, _ in runs])), runs[0][1]


def sweep_job(model: ddvs.Model, count: int) -> Callable[[], object]:
    samples = model.sample(count)
    return lambda: model.sweep(samples, progress=False).output(OUTPUT, TIMES)


def single_job(model: ddvs.Model, new_times: bool = False) -> Callable[[], object]:
    """One solve and one output, with other parameters in each call and perhaps other times."""
    samples = model.sample(64)
    points = [{name: float(column[i]) for name, column in samples.items()} for i in range(64)]
    if not new_times:
        return in_turn(lambda values: model.solve(values).output(OUTPUT, TIMES), points)
    calls = itertools.count(1)
    return in_turn(
        lambda values: model.solve(values).output(OUTPUT, TIMES * (1 - 1e-9 * next(calls))), points
    )


def lapack_job(job: Callable[[], object]) -> Callable[[], object]:
    """The dense factorizations and solves that ``job`` makes, on the same data, and no more."""
    calls = []

    def record(function, *arguments, **options):
        kept = {name: value for name, value in options.items() if "overwrite" not in name}
        # Only what the call overwrites is copied: many solves share one factor.
        spoilt = {int(name == "overwrite_x") for name in options.keys() - kept.keys()}
        copies = [np.copy(each) if i in spoilt else each for i, each in enumerate(arguments)]
        calls.append(partial(function, *copies, **kept))
        return function(*arguments, **options)

    with ExitStack() as patches:
        for module, names in LAPACK:
            for name in names:
                recorder = partial(record, getattr(module, name))
                patches.enter_context(mock.patch.object(module, name, recorder))
        job()

    def replay() -> None:
        for call in calls:
            call()

    return replay


def preparation(case: Case) -> dict[str, float]:
    """The seconds of the stages of ``Problem(...)``, with an empty and with a full form cache."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(kernels.JIT_OPTIONS):
        kernels.JIT_OPTIONS["cache_dir"] = cache
        with _clocked(kernels.Kernels, "compile") as cold:
            case.problem()
        with (
            _clocked(kernels.Kernels, "compile") as warm,
            _clocked(dolfinx_ddvs.problem, "read_statement") as separation,
        ):
            total, _ = timed(case.problem)
    return {
        "separation": sum(separation),
        "compilation": sum(cold),
        "cached": sum(warm),
        "assembly": total - sum(separation) - sum(warm),
    }


@contextmanager
def _clocked(owner: object, name: str):
    """The seconds of each call of a function or a method."""
    function, seconds = getattr(owner, name), []

    def clocked(*arguments):
        start = cpu()
        result = function(*arguments)
        seconds.append(cpu() - start)
        return result

    with mock.patch.object(owner, name, clocked):
        yield seconds
