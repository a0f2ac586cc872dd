"""Measure speed and errors beside pyMOR and backward Euler, and print the tables."""

import argparse
import importlib
import json
import os
import shutil
import time
from pathlib import Path
from unittest import mock

from threadpoolctl import threadpool_limits

from benchmarks import report
from benchmarks.machine import describe
from benchmarks.markdown import DOCS, refresh
from benchmarks.plot import error_against_time
from benchmarks.problems import QUICK, Effort

PARTS = {
    "parts": "parts",
    "assemblies": "assemblies",
    "module": "module",
    "shapes": "shapes",
    "uncertainty": "uncertainty",
    "euler": "limits",
    "examples": "versus",
    "thermal": "versus",
    "blocks": "versus",
    "fields": "limits",
    "million": "limits",
    "nonlinear_plate": "nonlinear",
    "melting": "nonlinear",
    "nonlinear_peer": "nonlinear",
}
"""Each part's module, which is imported only if it runs: ``limits`` does without pyMOR."""
PLOT = "error-against-time.png"


def measure(part: str, effort: Effort) -> dict:
    run = getattr(importlib.import_module(f"benchmarks.{PARTS[part]}"), part)
    start = time.perf_counter()
    with threadpool_limits(1), mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        rows = run(effort)
    return {"rows": rows, "machine": describe(), "seconds": time.perf_counter() - start}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--output", type=Path, help="the folder of results; the default: out/bench")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="coarse meshes and few samples")
    size.add_argument(
        "--docs",
        action="store_true",
        help="refresh docs/performance.md from the kept results; run only the parts named",
    )
    options = parser.parse_args(arguments)
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"{unknown} are no parts; those are {list(PARTS)}")
    folder = options.output or Path("out", "bench-quick" if options.quick else "bench")
    folder.mkdir(parents=True, exist_ok=True)

    for part in options.parts or ([] if options.docs else PARTS):
        print(f"{part} ...", flush=True)
        result = measure(part, QUICK if options.quick else Effort()) | {"quick": options.quick}
        text = json.dumps(result, indent=1, default=lambda number: number.item())
        (folder / f"{part}.json").write_text(text, encoding="utf-8")

    paths = {part: folder / f"{part}.json" for part in PARTS}
    results = {part: json.loads(path.read_bytes()) for part, path in paths.items() if path.exists()}
    lacking = [part for part in PARTS if part not in results or results[part]["quick"]]
    if options.docs and lacking:
        parser.error(f"{folder} holds no full-size results of {lacking}: run those parts")
    tables = report.tables(results)
    text = "\n\n".join(f"## {name}\n\n{table}" for name, table in tables.items())
    (folder / "tables.md").write_text(f"{text}\n", encoding="utf-8")
    if compared := report.compared(results):
        error_against_time(compared).savefig(folder / PLOT, dpi=100)
    if options.docs:
        refresh(DOCS / "performance.md", tables)
        shutil.copy(folder / PLOT, DOCS / "images" / PLOT)
    print(f"\n{text}\n\nThe results are in {folder}.")


if __name__ == "__main__":
    main()
