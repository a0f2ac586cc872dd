"""Outputs and fields that have no tolerance of their own are held all the same."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, functional, unseen


def board(t_end):
    """A small hot spot, which the board's mean and its L2 norm hardly see."""
    s = examples.Setting(mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.05, 0.05]], [15, 15]))
    k, h = s.parameter("k", 1, 30, log=True), s.parameter("h", 5e3, 5e4, log=True)
    s.symbols["q"] = ddvs.Input(s.msh, "q", 0, 1e7)
    spot = ufl.exp(-((s.x[0] - 0.01) ** 2 + (s.x[1] - 0.02) ** 2) / 0.003**2)
    a, L = (k * s.diffusion + h * s.product) * s.dx, s.load(s.symbols["q"] * spot) * s.dx
    outputs = {
        "mean": s.load(400.0) * s.dx,
        "spot": s.load(spot) * s.dx,
        "slope": ufl.conj(s.v.dx(0)) * spot * s.x[0] * s.dx,
        "hot": ddvs.Peak(),
    }
    return s.case(a, L, m=t_end and 2e6 * s.product * s.dx, t_end=t_end, t=None, outputs=outputs)


@pytest.mark.parametrize(
    ("t_end", "goal"),
    [(600.0, {"atol": {"mean": 0.05}}), (600.0, {"tol": 1e-3}), (None, {"atol": {"mean": 0.05}})],
)
def test_each_output_keeps_to_a_thousandth_of_its_swing_and_the_field_to_a_hundredth(t_end, goal):
    case = board(t_end)
    model, loop = ddvs.reduce(case.problem(), **goal), TimeLoop(case)
    for values in unseen(model, 3):
        values["q"] = 1e7
        truth, solution = loop.solve(values, order=4, levels=16), model.solve(values)
        assert truth.error(solution) < goal.get("tol", 1e-2)
        for name, output in case.outputs.items():
            right = truth.states.max(1) if name == "hot" else truth.states @ functional(output)
            found = solution.output(name, truth.times if t_end else None)
            limit = goal.get("atol", {}).get(name, 1e-3 * np.ptp(np.append(right, 0)))
            assert abs(found - right).max() < limit, name


def test_a_tolerance_out_of_reach_is_an_error_unless_the_size_was_limited():
    problem = examples.disc(4).problem()
    with pytest.raises(ddvs.ToleranceError, match=r"rounding.*give max_modes"):
        ddvs.reduce(problem, 1e-15)
    with pytest.warns(ddvs.ToleranceWarning, match="max_modes = 2"):
        assert ddvs.reduce(problem, 1e-6, max_modes=2).size == 2
