"""Many subdomains, large meshes and MPI: ``python -m benchmarks.scaling [run ...] [--docs]``.

Each run is a process of its own, so that its peak memory is its own, and leaves its figures in
the output folder. The tables are made from the runs that are there.
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks import machine
from benchmarks.baseline import BackwardEuler
from benchmarks.markdown import DOCS, markdown, refresh, rounded, short
from benchmarks.problems import OUTPUT, TIMES
from benchmarks.timing import in_turn, medians, timed
from cases import examples
from cases.reference import unseen
from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.solver import PetscSolver
from dolfinx_ddvs.linalg.gram_schmidt import Subspace
from dolfinx_ddvs.linalg.pod import rank_for
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context

TOL, EULER_STEPS = 1e-3, 2000


@dataclass(frozen=True)
class Run:
    """``side ** dim`` blocks on ``cells ** dim`` cells, checked at ``checks`` unseen points."""

    side: int
    cells: int
    checks: int
    dim: int = 2
    ranks: int = 1
    peers: bool = False
    direct: bool = False


RUNS = {
    "8x8": Run(8, 256, 10, peers=True),
    "16x16": Run(16, 256, 10),
    "32x32": Run(32, 256, 2, direct=True),
    "32x32-large": Run(32, 1024, 1),
    "4x4": Run(4, 256, 5),
    "4x4-large": Run(4, 804, 2),
    "4x4-2-ranks": Run(4, 256, 5, ranks=2),
    "2x2x2": Run(2, 36, 3, dim=3, direct=True),
    "2x2x2-large": Run(2, 80, 1, dim=3),
    "2x2x2-large-2-ranks": Run(2, 80, 1, dim=3, ranks=2),
}


def global_basis_error(problem, solves: int, checks: int) -> dict:
    """The best that any model on one basis from as many full solves can do: the L2 projection."""
    operators = Operators(problem._full_order.system(TOL))
    goal = Goal(30 * TOL, outputs=(*operators.system.outputs, *operators.system.peaks))
    context = Context(FullOrder(operators), goal, 0, Meter(bar(False, "")))
    space = Subspace(operators.layout.size, operators.product)
    for point in operators.system.parameters.sample(solves, 0):
        modes = context.take(point).modes
        sizes = np.sqrt(operators.product(modes, modes).diagonal())
        space.extend(modes[:, : rank_for(sizes, TOL / 3)])
    errors = []
    for point in operators.system.parameters.sample(checks, 1):
        missed = space.remainder(context.take(point).modes)
        errors.append(np.sqrt(operators.product(missed, missed).trace()))
    return {"global_modes": space.size, "global_error": max(errors)}


def direct_seconds(problem) -> float:
    """One factorization by MUMPS, with its ordering, and one solve."""
    operators = Operators(problem._full_order.system(TOL))
    matrix = operators.stiffness(operators.system.parameters.centre)
    seconds, solver = timed(
        lambda: PetscSolver(operators.layout, matrix, operators.free, symmetric=True)
    )
    seconds += timed(lambda: solver.solve(np.ones(operators.layout.size)))[0]
    solver.destroy()
    return seconds


def measure(run: Run, coarsening: int, path: Path) -> None:
    comm = MPI.COMM_WORLD
    cells = max(run.cells // coarsening // run.side, 2) * run.side
    case = examples.blocks(run.side, cells, dim=run.dim)
    forms, problem = timed(case.problem)
    offline, model = timed(lambda: ddvs.reduce(problem, TOL))
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) / 2**10
    model.save(path.with_suffix(".ddvs"), fields=False)
    report = model.validate(problem, run.checks)
    found = {
        "blocks": " × ".join([str(run.side)] * run.dim),
        "ranks": comm.size,
        "unknowns": model._training.unknowns,
        "form": "decomposed" if "decomposed" in model._training.method else "compact",
        "modes": model._reduced.rom.size,
        "solves": model._training.full_solves,
        "forms": forms,
        "offline": offline,
        "memory": memory,
        "error": report.max_error,
        "trained_error": model._training.error,
    }
    if run.direct:
        found["direct"] = direct_seconds(problem)
    if run.peers:
        euler = BackwardEuler(case, lambda times: [np.ones_like(times)], EULER_STEPS)
        values = unseen(model, 1)[0]
        found["euler"] = timed(lambda: euler.solve(values))[0]
        found["online"] = online_seconds({"": model})[""]
        found |= global_basis_error(problem, found["solves"], 3)
    if comm.rank == 0:
        path.write_text(json.dumps(found, indent=1), encoding="utf-8")


def online_seconds(models: dict) -> dict[str, float]:
    """One solve and its output at 101 times, for each model in turn."""
    jobs = {
        name: in_turn(lambda v, m=model: m.solve(v).output(OUTPUT, TIMES), unseen(model, 20))
        for name, model in models.items()
    }
    return medians(jobs, repeats=21)


def tables(folder: Path) -> dict[str, str]:
    paths = {name: folder / f"{name}.json" for name in RUNS}
    found = {n: json.loads(p.read_text(encoding="utf-8")) for n, p in paths.items() if p.exists()}
    online = online_seconds({name: ddvs.load(paths[name].with_suffix(".ddvs")) for name in found})
    header = ["Blocks", "Unknowns", "Ranks", "Form", "Modes", "Full solves", "Problem (s)"]
    header += ["Offline (s)", "Memory a rank (MB)", "Online (ms)"]
    header += ["Error in training", "Error"]
    runs = [
        [each["blocks"], f"{each['unknowns']:,}", str(each["ranks"]), each["form"]]
        + [str(each["modes"]), str(each["solves"])]
        + [rounded(each[key]) for key in ("forms", "offline", "memory")]
        + [rounded(1e3 * online[name])]
        + [short(each["trained_error"]), short(each["error"])]
        for name, each in found.items()
    ]
    rows = []
    if eight := found.get("8x8"):
        seconds = f"{rounded(eight['euler'])} s against {rounded(1e3 * eight['online'])} ms"
        ratio = rounded(eight["euler"] / eight["online"])
        rows.append([f"8 × 8: speed-up over backward Euler ({seconds})", ratio])
        basis = f"one global basis of {eight['global_modes']} modes from as many full solves"
        rows.append([f"8 × 8: error of {basis}", short(eight["global_error"])])
    rows += [
        [f"{each['blocks']}: offline time over one direct solve", rounded(each["offline"] / once)]
        for each in found.values()
        if (once := each.get("direct"))
    ]
    for label, small, large, keys in (
        ("16 × 16 over 8 × 8", "8x8", "16x16", ("solves", "online")),
        ("32 × 32, large mesh over small", "32x32", "32x32-large", ("offline", "online")),
        ("4 × 4, large mesh over small", "4x4", "4x4-large", ("offline", "memory", "online")),
        ("4 × 4, two ranks over one", "4x4", "4x4-2-ranks", ("offline", "memory")),
        ("2 × 2 × 2, large mesh over small", "2x2x2", "2x2x2-large", ("offline", "memory")),
        ("2 × 2 × 2, two ranks over one", "2x2x2-large", "2x2x2-large-2-ranks", ("offline",)),
    ):
        names = {"solves": "full solves", "memory": "peak memory a rank"}
        for key in keys if small in found and large in found else ():
            a, b = (online[n] if key == "online" else found[n][key] for n in (small, large))
            rows.append([f"{label}: {names.get(key, key + ' time')}", rounded(b / a)])
    return {
        "runs": markdown(header, runs),
        "ratios": markdown(["Comparison", "Measured"], rows),
        "machine": f"Measured on {machine.describe()}.",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(RUNS)} or none; default: all")
    parser.add_argument("--output", type=Path, default=Path("out/scaling"))
    parser.add_argument("--coarsen", type=int, default=1, help="divide the cells along a side")
    parser.add_argument("--docs", action="store_true", help="rewrite the tables of docs/scaling.md")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    names = [name for name in arguments.runs or RUNS if name != "none"]
    if unknown := set(names) - set(RUNS):
        parser.error(f"no run is called {', '.join(unknown)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.worker:
        logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s")
        logging.getLogger("dolfinx_ddvs").setLevel("ERROR" if MPI.COMM_WORLD.rank else "INFO")
        measure(RUNS[names[0]], arguments.coarsen, arguments.output / f"{names[0]}.json")
        return
    for name in names:
        launcher = ["mpiexec", "-n", str(RUNS[name].ranks)] if RUNS[name].ranks > 1 else []
        options = ["--worker", f"--output={arguments.output}", f"--coarsen={arguments.coarsen}"]
        subprocess.run([*launcher, sys.executable, "-m", __spec__.name, name, *options], check=True)
    found = tables(arguments.output)
    print(*found.values(), sep="\n\n")
    if arguments.docs:
        refresh(DOCS / "scaling.md", found)


if __name__ == "__main__":
    main()
