"""The parts that need no peer: backward Euler, a bare product, and a million samples."""

import contextlib
import io
import os
import time
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
from dolfinx import fem

from benchmarks import ours
from benchmarks.baseline import BackwardEuler
from benchmarks.paper.settings import EXAMPLES
from benchmarks.problems import OUTPUT, PAPER, TIMES, Effort
from benchmarks.timing import in_turn, medians
from benchmarks.truth import Truth

EXAMPLE, PAPER_STEPS = PAPER[1], EXAMPLES[1].steps


def _trained(refinement: int, effort: Effort):
    case = EXAMPLE.case(refinement * EXAMPLE.cells // effort.coarsening)
    problem = case.problem()
    return case, problem, ours.train(problem, EXAMPLE.tol)[1]


def euler(effort: Effort) -> list[dict]:
    """Example 2 beside backward Euler, on the paper's mesh and with 16 times the cells."""
    rows, jobs = [], {}
    for refinement in 1, 4:
        case, problem, model = _trained(refinement, effort)
        truth = Truth(problem, model, max(3, effort.unseen // refinement))
        baseline = BackwardEuler(case, EXAMPLE.signals, PAPER_STEPS)
        every = PAPER_STEPS // (len(TIMES) - 1)
        errors = truth.errors(lambda values, b=baseline, every=every: b.solve(values)[::every])
        jobs[f"sweep {len(rows)}"] = ours.sweep_job(model, effort.sweep)
        jobs[f"euler {len(rows)}"] = in_turn(baseline.solve, truth.points)
        rows.append(
            {
                "unknowns": model._training.unknowns,
                "modes": model._reduced.rom.size,
                "error": truth.error_of(model),
                "euler error": errors.max(),
            }
        )
    seconds = medians(jobs, effort.repeats)
    return [
        row | {"sweep": seconds[f"sweep {i}"] / effort.sweep, "euler": seconds[f"euler {i}"]}
        for i, row in enumerate(rows)
    ]


def fields(effort: Effort) -> list[dict]:
    """``solution.at`` beside a bare matrix-vector product, on three meshes."""
    rows = []
    times = np.random.default_rng(0).random(10_000).tolist()
    for refinement in 1, 4, 16:
        case, _, model = _trained(refinement, effort)
        solution, out = model.sweep(model.sample(1))[0], fem.Function(case.V)
        shape = model._training.unknowns, model._reduced.rom.size
        matrix, vector, result = np.ones(shape), np.ones(shape[1]), np.empty(shape[0])
        seconds = medians(
            {
                "rows": partial(np.matmul, matrix, vector, result),
                "columns": partial(np.matmul, np.asfortranarray(matrix), vector, result),
                "into": in_turn(partial(solution.at, out=out), times),
                "new": in_turn(solution.at, times),
            },
            effort.repeats,
        )
        bare = min(seconds.pop("rows"), seconds.pop("columns"))
        rows.append({"unknowns": shape[0], "modes": shape[1], "bare": bare, **seconds})
    return rows


def million(effort: Effort) -> list[dict]:
    """A long sweep of Example 2 on one core and on two, by the wall clock, and its memory."""
    _, _, model = _trained(1, effort)
    samples = model.sample(effort.million)
    ours.sweep_job(model, effort.sweep)()

    def run(threads: int) -> tuple[float, np.ndarray, str]:
        with (
            mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)),
            contextlib.redirect_stderr(io.StringIO()) as shown,
        ):
            start = time.perf_counter()
            result = model.sweep(samples, progress=True).output(OUTPUT, TIMES)
            return time.perf_counter() - start, result, shown.getvalue()

    one, first, _ = run(1)
    two, second, shown = run(2)
    same, size = np.array_equal(first, second), first.nbytes
    del first, second
    # The wall clock counts other work too, and a first run pays more for its memory.
    one, two = min(one, run(1)[0]), min(two, run(2)[0])
    tracemalloc.start()
    try:
        run(2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    row = {"samples": effort.million, "one": one, "two": two, "same": same, "result": size}
    return [row | {"beyond": peak - size, "updates": shown.count("sweep:")}]
