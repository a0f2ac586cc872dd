"""The package on a coarse and a fine mesh: ``python -m benchmarks.refinement [--docs]``."""

import argparse
import os
import resource
import time
from unittest import mock

from threadpoolctl import threadpool_limits

import dolfinx_ddvs as ddvs
from benchmarks.markdown import DOCS, markdown, refresh, rounded
from benchmarks.parts import PACKAGE_ATOL, WATTS
from cases.parts import package

RUNS = ((2.0, 1), (0.49, 1), (0.49, 2))
"""The cell in mm, and the cores. From coarse to fine: the peak memory is that of the process so
far."""


def row(cell: float, cores: int) -> dict:
    problem = package(cell, watts=WATTS).problem()
    with threadpool_limits(cores), mock.patch.dict(os.environ, OMP_NUM_THREADS=str(cores)):
        start = time.perf_counter()
        model = ddvs.reduce(problem, atol=PACKAGE_ATOL)
        seconds = time.perf_counter() - start
    return {
        "unknowns": model._training.unknowns,
        "cores": cores,
        "modes": model.size,
        "seconds": seconds,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10,
        "error": max(each.max() for each in model.validate(problem, 1).output_errors.values()),
    }


def table(rows: list[dict]) -> str:
    def cells(each: dict) -> list[str]:
        costs = each["seconds"], each["seconds"] / rows[0]["seconds"], each["memory"]
        sizes = f"{each['unknowns']:,}", str(each["cores"]), str(each["modes"])
        return [*sizes, *map(rounded, costs), f"{each['error']:.2g}"]

    header = ["Unknowns", "Cores", "Modes", "Offline (s)", "Over the coarse mesh's", "Memory (MB)"]
    return markdown([*header, "Output error (K)"], [cells(each) for each in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/scaling.md")
    options = parser.parse_args()
    found = table([row(*each) for each in RUNS])
    print(found)
    if options.docs:
        refresh(DOCS / "scaling.md", {"refinement": found})


if __name__ == "__main__":
    main()
