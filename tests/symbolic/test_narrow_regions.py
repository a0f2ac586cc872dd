"""Narrow features in formulas of the parameters are found, and models are right inside them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import JIT, TimeLoop, matrix
from dolfinx_ddvs.offline.sampling.points import Sampler

CENTRE, WIDTH, TOL = 0.4321, 1e-6, 1e-3


def square(build, t_end=None):
    """``build`` gives a conductivity and a source, from the distance to the centre in widths."""
    s = examples.Setting(
        mesh.create_unit_square(MPI.COMM_WORLD, 10, 10), lambda x: 1 + (x[0] > 0.3)
    )
    p, h = s.parameter("p", 0, 1), s.parameter("h", 0.1, 10, log=True)
    k, source = build(s, ufl.real((p - CENTRE) / WIDTH))
    a = k * s.diffusion * s.dx(1) + s.diffusion * s.dx(2) + h * s.product * ufl.ds
    return s.case(a, s.load(source) * s.dx, t_end=t_end)


def spot(s, centre=0.1):
    return ufl.exp(-60 * ((s.x[0] - centre) ** 2 + (s.x[1] - 0.5) ** 2))


@pytest.mark.parametrize(
    ("build", "t_end"),
    [
        (lambda s, d: (1 - 0.99 * ufl.exp(-(d**2)), spot(s)), None),
        (lambda s, d: (1, spot(s) + ufl.sin(9 * s.t * ufl.exp(-(d**2))) * spot(s, 0.8)), 1.0),
        (lambda s, d: (1, spot(s, 0.1 + 0.7 / (1 + d**2))), None),
        (lambda s, d: (1, spot(s) + ufl.exp(-((d - s.t) ** 2)) * spot(s, 0.8)), 1.0),
        (lambda s, d: (1, spot(s) + ufl.exp(-((d - 12 * s.x[0] + 6) ** 2))), None),
    ],
    ids=["coefficient", "signal", "interpolated factor", "moving in time", "moving in space"],
)
@pytest.mark.slow
def test_a_model_meets_tol_inside_a_narrow_region(build, t_end):
    case = square(build, t_end)
    model, loop = ddvs.reduce(case.problem(), TOL), TimeLoop(case)
    for distance in 0.0, 0.17, -0.6, 1.5, -6.5:
        values = {"p": CENTRE + distance * WIDTH, "h": 2.0}
        assert loop.solve(values).error(model.solve(values)) < TOL


def test_a_line_that_shifts_with_the_unknown_is_found():
    s = examples.square(8)
    p, u = s.parameter("p", 0, 1), fem.Function(s.V)
    u.x.array[:] = 300.0
    line = ufl.exp(-(((p - CENTRE) / WIDTH - (u - 300) / 100 - s.x[1]) ** 2))
    source = s.load(spot(s) + 100 * line * spot(s, 0.8)) * ufl.dx(degree=2)
    F = ufl.action(s.diffusion * ufl.dx, u) + s.load(u - 300) * ufl.ds - source
    model = ddvs.reduce(ddvs.NonlinearProblem(F, u), TOL)
    residual, slope = (fem.form(each, jit_options=JIT) for each in (F, ufl.derivative(F, u)))
    for distance in 0.4, -1.0, 2.0:
        p.value, u.x.array[:] = CENTRE + distance * WIDTH, 300.0
        for _ in range(6):
            u.x.array[:] -= spsolve(matrix(slope).tocsc(), fem.assemble_vector(residual).array)
        error = model.solve({"p": CENTRE + distance * WIDTH}).at().x.array - u.x.array
        assert np.linalg.norm(error) < TOL * np.linalg.norm(u.x.array - 300)


@pytest.mark.parametrize("t_end", [None, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_narrow_region_in_an_input_is_found(t_end):
    s = examples.square(6)
    s.symbols["w"] = w = ddvs.Input(s.msh, "w", 0, 1)
    line = ufl.exp(-((ufl.real(w - CENTRE) / WIDTH) ** 2))
    a = s.diffusion * s.dx + s.product * ufl.ds
    case = s.case(a, s.load(spot(s) + line * spot(s, 0.8)) * s.dx, t_end=t_end)
    model, loop = ddvs.reduce(case.problem(), TOL), TimeLoop(case)
    for distance in 0.0, -0.6:
        values = {"w": CENTRE + distance * WIDTH}
        assert loop.solve(values).error(model.solve(values)) < TOL


def distances(formula):
    system = square(lambda s, d: (formula(d), 1)).problem()._full_order.system()
    return (Sampler(system, 0).fresh(2000)[:, 0] - CENTRE) / WIDTH


@pytest.mark.parametrize(
    "formula",
    [
        lambda d: 2 + ufl.tanh(d),
        lambda d: ufl.conditional(ufl.And(ufl.gt(d, -0.5), ufl.lt(d, 0.5)), 100, 1),
        lambda d: 1 + ufl.max_value(1 - ufl.real(abs(d)), 0),
    ],
    ids=["step", "window", "hat"],
)
def test_random_points_fall_inside_a_narrow_region(formula):
    assert np.mean(abs(distances(formula)) < 0.5) > 0.02


def test_a_jump_is_no_narrow_region():
    assert abs(distances(lambda d: ufl.conditional(ufl.gt(d, 0), 100, 1))).min() > 1
