"""The chosen full-order solver beside MUMPS: ``python -m benchmarks.solvers [--quick]``.

Each solver has been given one matrix already, as in training, so MUMPS reuses its ordering.
"""

import argparse
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

from benchmarks.markdown import markdown, rounded, short
from benchmarks.timing import timed
from cases import examples, parts
from dolfinx_ddvs.fom.choice import choose_solver
from dolfinx_ddvs.fom.full_order import lowest_shift
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.solver import PetscSolver

ACCURACY = 1e-6
"""What training asks for at ``tol = 1e-3``."""
COUNTS = (3, 10, 40)
LAMINATE = [((0, 0, 0.1 * k), (40, 40, 0.1), ((0.3, 400)[k % 2], 2e6)) for k in range(12)]
"""Copper and resin in turn, in cells that are 8 times as wide as they are thick."""


def times(solver, matrix, load) -> tuple[float, float, np.ndarray]:
    """The seconds of taking a matrix and of one solve, and its result."""
    taking = timed(lambda: solver.update(matrix))[0]
    solves = [timed(lambda: solver.solve(load)) for _ in range(3)]
    return taking, min(seconds for seconds, _ in solves), solves[0][1]


def compare(name: str, case) -> list[list[str]]:
    operators = Operators(case.problem()._full_order.system())
    system, layout, free = operators.system, operators.layout, operators.free
    first, point = system.parameters.sample(2, 0)
    load = system.loads.vectors.sum(axis=1)

    def matrix(point, shift):
        return operators.shifted(operators.stiffness(point), operators.mass(point), shift)

    fastest = operators.fastest_rate(operators.stiffness(point), operators.mass(point))
    shifts = {"lowest": lowest_shift(system.t_end), "highest": fastest / 10}
    direct, rows = PetscSolver(layout, matrix(first, shifts["lowest"]), free, symmetric=True), []
    for label, shift in shifts.items():
        earlier, later = matrix(first, shift), matrix(point, shift)
        chosen = choose_solver(layout, earlier, free, symmetric=True, accuracy=ACCURACY)
        theirs, ours = times(direct, later, load), times(chosen, later, load)
        used = getattr(chosen, "preconditioner", None)
        chosen.destroy()
        gains = [(theirs[0] + n * theirs[1]) / (ours[0] + n * ours[1]) for n in COUNTS]
        error = abs(ours[2] - theirs[2]).max() / abs(theirs[2]).max()
        cells = [name, f"{layout.global_size:,}", label, used.name if used else "MUMPS"]
        rows.append([*cells, *map(rounded, gains), short(error)])
    direct.destroy()
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on meshes that measure nothing")
    coarser = 6 if parser.parse_args().quick else 1
    cases = {
        "2 × 2 × 2 blocks": lambda: examples.blocks(2, 36 // coarser, dim=3),
        "Package": lambda: parts.package(0.7 * coarser),
        "Laminate": lambda: parts.stack(LAMINATE, 1, 0.8 * coarser, 1000.0),
    }
    header = ["Mesh", "Unknowns", "Shift", "Chosen", *(f"{n} solves" for n in COUNTS), "Error"]
    print(markdown(header, [row for name, case in cases.items() for row in compare(name, case())]))


if __name__ == "__main__":
    main()
