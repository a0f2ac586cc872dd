"""Rerun the paper's three examples, and write its figures and tables."""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.baseline import BackwardEuler
from benchmarks.markdown import DOCS, refresh
from benchmarks.paper import histories
from benchmarks.paper.figures import figures
from benchmarks.paper.settings import EXAMPLES, QUICK, Effort, Example
from benchmarks.paper.tables import Result, tables
from benchmarks.paper.terms import TermStudy

SHOWN = ("terms", "time")
"""The figures that docs/paper.md shows."""
DPI = 80


def study(example: Example, effort: Effort) -> Result:
    case = example.case(example.cells // effort.coarsening)
    problem, method = case.problem(), example.method
    curves = TermStudy(problem, method, effort.frequency_samples, effort.most_terms).run()
    models = histories.train(problem, method, effort)
    baseline = BackwardEuler(case, example.signals, example.steps // effort.coarsening)
    compared = histories.compare(problem, method, models, baseline, effort.time_samples)
    timed = (histories.PUBLISHED, histories.AUTOMATIC, histories.DEFAULT)
    return Result(
        example,
        curves,
        compared,
        {label: histories.timing(*models[label], effort.sweep_samples) for label in timed},
        {label: model for label, (model, _) in models.items()},
        case.V.tabulate_dof_coordinates()[:, :2],
        {tag: case.V.dofmap.list[case.tags.find(tag)] for tag in (1, 2)},
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out/paper"), help="the folder")
    parser.add_argument("--samples", type=int, help="samples for every error (the paper: 1000)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="coarse meshes and few samples")
    size.add_argument("--docs", action="store_true", help="also refresh docs/paper.md")
    options = parser.parse_args(arguments)
    effort = QUICK if options.quick else Effort()
    if options.samples is not None:
        if options.samples < 2 or options.docs:
            parser.error("--samples takes 2 or more, and docs/paper.md states its own counts")
        effort = replace(effort, frequency_samples=options.samples, time_samples=options.samples)
    options.output.mkdir(parents=True, exist_ok=True)

    results = []
    with threadpool_limits(1):
        for example in EXAMPLES:
            print(f"{example.name} ...", flush=True)
            results.append(study(example, effort))

    found = tables(results)
    text = "\n\n".join(f"## {name}\n\n{table}" for name, table in found.items())
    (options.output / "tables.md").write_text(f"{effort}\n\n{text}\n", encoding="utf-8")
    summaries = (
        f"{result.example.name}, {label}\n{model}\n"
        for result in results
        for label, model in result.models.items()
    )
    (options.output / "models.txt").write_text("\n".join(summaries), encoding="utf-8")
    for name, figure in figures(results):
        figure.savefig(options.output / f"{name}.png", dpi=DPI)
    if options.docs:
        refresh(DOCS / "paper.md", found)
        for name in SHOWN:
            shutil.copy(options.output / f"{name}.png", DOCS / "images" / f"paper-{name}.png")
    print(f"\n{text}\n\nFigures and tables are in {options.output}.")


if __name__ == "__main__":
    main()
