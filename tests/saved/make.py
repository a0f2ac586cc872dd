"""Write a small model of each kind, with its results, for later releases to go on opening.

    python -m tests.saved.make [folder]

The default folder is named after the format's version. Never rewrite that of a released version.
"""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.storage.archive import VERSION

CELLS = 6
"""Every model is of linear elements on a unit square with this many cells a side."""
TIMES = [0.0, 0.01, 0.2, 0.45, 0.8, 1.0]
INPUTS = {"power": [[0, 0.3, 1], [0, 5, 1]], "wall": 0.5}


def advection():
    s = examples.square(CELLS)
    a = (s.diffusion + s.parameter("speed", 1, 10) * s.load(s.u.dx(0))) * s.dx
    wall = examples.dofs_where(s.V, lambda x: np.isclose(x[0], 0))
    moving = [(s.input("wall") + ufl.sin(s.parameter("w", 1, 5) * s.t), wall, s.V)]
    return s.case(a, s.load(s.input("power")) * s.dx(2), moving=moving, u0=1.0)


def interpolated():
    s = examples.square(CELLS)
    a = ufl.exp(s.parameter("k", 0, 1) * s.x[0]) * s.diffusion * s.dx
    return s.case(a, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V)])


def kelvin():
    s = examples.square(CELLS)
    h, power = s.parameter("h", 1, 10), ddvs.Input(s.msh, "power", 0, 5)
    s.symbols["power"] = power
    a = s.diffusion * s.dx + h * s.product * ufl.ds
    L = s.load(power) * s.dx(2) + s.load(293.15 * h) * ufl.ds
    outputs = {"heat": ddvs.Peak(2), "loss": h * (s.u - 293.15) * ufl.ds}
    return s.case(a, L, u0=293.15, outputs=outputs)


def nonlinear():
    s = examples.square(CELLS)
    u = fem.Function(s.V)
    F = (1 + s.parameter("b", 0, 2) * u**2) * ufl.inner(ufl.grad(u), ufl.grad(s.v)) * s.dx
    case = s.case(None, None, bcs=[examples.zero_on(s.V)])
    options = {"t_end": 1.0, "bcs": case.bcs, "outputs": case.outputs}
    case.problem = lambda: ddvs.NonlinearProblem(F - s.load(10.0) * s.dx, u, **options)
    return case


KINDS = {
    "certified": (lambda: examples.disc(CELLS), {"form": "compact"}),
    "advection": (advection, {"form": "compact"}),
    "steady": (lambda: examples.blocks(2, CELLS, t=None, t_end=None), {}),
    "decomposed": (lambda: examples.blocks(2, CELLS), {"form": "decomposed"}),
    "ftvs": (lambda: examples.heat(CELLS), {"method": ddvs.FTVS(20, 20, n_terms=4)}),
    "ftddvs": (lambda: examples.heat(CELLS), {"method": ddvs.FTDDVS(20, 20)}),
    "interpolated": (interpolated, {}),
    "kelvin": (kelvin, {"atol": 1e-3}),
    "nonlinear": (nonlinear, {}),
}


def make(name, folder):
    build, options = KINDS[name]
    case = build()
    with warnings.catch_warnings():
        if "method" in options:  # the paper's methods miss the initial layer
            warnings.simplefilter("ignore")
        model = ddvs.reduce(case.problem(), 1e-3, **options)
    values = {key: float(column[0]) for key, column in model.sample(1, seed=3).items()}
    values |= {key: given for key, given in INPUTS.items() if key in case.symbols}
    times = case.t_end and TIMES
    solution = model.solve(values)
    points = case.V.tabulate_dof_coordinates().round(9)
    field = solution.at(times and times[-2]).x.array.real
    expected = {
        "values": values,
        "times": times,
        "heat": np.asarray(solution.output("heat", times)).tolist(),
        "estimate": None if "method" in options else solution.error_estimate(),
        "certified": model.certified,
        "field": field[np.lexsort(points.T)].tolist(),
    }
    model.save(folder / f"{name}.ddvs")
    (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")
    return model


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / f"version{VERSION}"
    for each in KINDS:
        make(each, target)
