"""The package on a coarse and a fine mesh: ``python -m benchmarks.refinement [--docs]``."""

import argparse
import resource

from threadpoolctl import threadpool_limits

import dolfinx_ddvs as ddvs
from benchmarks.markdown import DOCS, markdown, refresh, rounded
from benchmarks.parts import PACKAGE_ATOL, WATTS
from benchmarks.timing import timed
from cases.parts import package

CELLS = (2.0, 0.49)
"""In mm, from coarse to fine: the peak memory is that of the process so far."""


def row(cell: float) -> dict:
    problem = package(cell, watts=WATTS).problem()
    seconds, model = timed(lambda: ddvs.reduce(problem, atol=PACKAGE_ATOL))
    return {
        "unknowns": model._training.unknowns,
        "modes": model.size,
        "seconds": seconds,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10,
        "error": max(each.max() for each in model.validate(problem, 1).output_errors.values()),
    }


def table(rows: list[dict]) -> str:
    def cells(each: dict) -> list[str]:
        costs = each["seconds"], each["seconds"] / rows[0]["seconds"], each["memory"]
        sizes = f"{each['unknowns']:,}", str(each["modes"])
        return [*sizes, *map(rounded, costs), f"{each['error']:.2g}"]

    header = ["Unknowns", "Modes", "Offline (s)", "Over the coarse mesh's", "Memory (MB)"]
    return markdown([*header, "Output error (K)"], [cells(each) for each in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", action="store_true", help="rewrite the table in docs/scaling.md")
    options = parser.parse_args()
    with threadpool_limits(1):
        found = table([row(cell) for cell in CELLS])
    print(found)
    if options.docs:
        refresh(DOCS / "scaling.md", {"refinement": found})


if __name__ == "__main__":
    main()
