"""FTDDVS() with no settings against the plain time loop, on parameters that training never saw."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dolfinx_ddvs as ddvs
from benchmarks.markdown import markdown, short
from benchmarks.paper.settings import EXAMPLES
from benchmarks.problems import thermal_block
from benchmarks.timing import REPEATS, timed
from cases import examples
from cases.kinds import KINDS
from cases.reference import Case, TimeLoop, unseen

POINTS = 4
"""Two corners of the ranges, and two points inside."""
QUICK_KINDS = 2
HEADER = ["Problem", "`tol`", "Largest error", "Modes", "Training over the default's"]


def measure(build: Callable[[], Case], tol: float, repeats: int) -> tuple[float, int, float]:
    """The largest error in L2(0, T; L2), the model's size, and the ratio of training times."""
    case = build()
    problem, loop = case.problem(), TimeLoop(case)
    jobs = [
        partial(ddvs.reduce, problem, tol, method=method, progress=False)
        for method in (ddvs.FTDDVS(), None)
    ]
    runs = [[timed(job) for job in jobs] for _ in range(repeats)]
    seconds, default_seconds = np.median([[each for each, _ in run] for run in runs], axis=0)
    model = runs[0][0][1]
    points = [each | case.inputs for each in unseen(model, POINTS if model.parameters else 1)]
    error = max(loop.solve(values).error(model.solve(values)) for values in points)
    return error, model.size, seconds / default_seconds


def row(name: str, tol: float, builds: list[Callable[[], Case]], repeats: int = 1) -> list[str]:
    errors, sizes, ratios = zip(*(measure(build, tol, repeats) for build in builds), strict=True)

    def span(values: tuple, style: str) -> str:
        return " to ".join(dict.fromkeys(format(end(values), style) for end in (min, max)))

    return [
        name,
        f"{tol:.0e}".replace("-0", "-"),
        short(max(errors)),
        span(sizes, "d"),
        span(ratios, ".1f"),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper.accuracy", description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--kinds", action="store_true", help="every kind of problem in cases/kinds.py"
    )
    size.add_argument("--quick", action="store_true", help="two of those")
    options = parser.parse_args(arguments)
    if options.kinds or options.quick:
        kinds = list(KINDS.values())[: QUICK_KINDS if options.quick else None]
        groups = [(f"{len(kinds)} kinds of problem", 1e-4, kinds)]
    else:
        groups = [(each.name, 1e-5, [partial(each.case, each.cells)], REPEATS) for each in EXAMPLES]
        groups += [
            ("Four discs, 1e-6 to 1e2", 1e-3, [partial(thermal_block, 30)]),
            ("5 x 5 blocks, 0.1 to 10", 1e-3, [partial(examples.blocks, 5, 30)]),
        ]
    with threadpool_limits(1):
        ddvs.reduce(examples.disc(4).problem(), progress=False)  # imports stay out of the ratios
        print(markdown(HEADER, [row(*group) for group in groups]))


if __name__ == "__main__":
    main()
