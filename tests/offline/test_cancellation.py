"""Inputs with no range meet tol in any combination, also where their responses cancel."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, functional

pytestmark = pytest.mark.slow

TOL, POINT = 1e-3, {"k": 0.02, "h": 8.0}


def heaters(t_end, strengths=("p", "q"), ends=None, apart=0.002):
    """Sources that nearly coincide. Each has an input's name, or a strength of its own."""
    s = examples.Setting(
        mesh.create_unit_square(MPI.COMM_WORLD, 12, 12), lambda x: 1 + (x[0] > 0.3)
    )
    k, h = s.parameter("k", 0.01, 1, log=True), s.parameter("h", 0.1, 10, log=True)
    a, source = k * s.diffusion * s.dx(1) + s.diffusion * s.dx(2) + h * s.product * ufl.ds, 0
    for index, each in enumerate(strengths):
        if isinstance(each, str):
            s.symbols[each] = ddvs.Input(s.msh, each, *(ends or {}).get(each, ()))
            each = s.symbols[each]
        elif callable(each):
            each = each(s.t)
        centre = fem.Constant(s.msh, default_scalar_type(0.3 + apart * index))
        source += each * ufl.exp(-30 * ((s.x[0] - centre) ** 2 + (s.x[1] - 0.5) ** 2))
    return s.case(a, s.load(source) * s.dx, t_end=t_end)


def check(case, model, values):
    truth = TimeLoop(case).solve(values, order=4, levels=14)
    assert truth.error(model.solve(values)) < TOL


@pytest.mark.parametrize(
    ("t_end", "strengths", "options"),
    [
        (None, ("p", "q"), {}),
        (None, ("p", "q"), {"method": ddvs.FTDDVS()}),
        (None, (1.0, "q"), {"form": "decomposed"}),
        (1.0, (1.0, "q"), {}),
    ],
)
def test_a_heater_beside_an_equal_cooler(t_end, strengths, options):
    case = heaters(t_end, strengths)
    model = ddvs.reduce(case.problem(), TOL, **options)
    for level in 1.0, -0.99, -1.0:
        check(case, model, POINT | dict.fromkeys({"p"} & {*strengths}, 1.0) | {"q": level})


def test_an_exported_pair_is_right_at_rest_and_for_traces_that_cancel():
    case, resting = heaters(1.0), heaters(None)
    model, values = ddvs.reduce(case.problem(), TOL), POINT | {"p": 1.0, "q": -1.0}
    space = model.state_space(POINT)
    gain = (space.D - space.C @ np.linalg.solve(space.A, space.B))[0]
    state = TimeLoop(resting).solve(values).states[0]
    assert gain @ [1, -1] == pytest.approx(state @ functional(resting.outputs["heat"]), rel=TOL)
    case.inputs = {"p": lambda t: np.sin(30 * t), "q": lambda t: -np.sin(30 * t)}
    case.intervals = 40
    check(case, model, POINT | case.inputs)


def test_an_input_that_cancels_a_load_of_time():
    case = heaters(1.0, (lambda t: ufl.sin(5 * t), "q"))
    case.inputs = {"q": lambda t: -np.sin(5 * t)}
    check(case, ddvs.reduce(case.problem(), TOL), POINT | case.inputs)


def test_a_narrow_range_hides_no_cancellation():
    case = heaters(None, ends={"p": (0.999, 1)})
    check(case, ddvs.reduce(case.problem(), TOL), POINT | {"p": 1.0, "q": -1.0})


def test_inputs_with_one_and_the_same_load_need_no_more_modes():
    alone, twins = heaters(1.0, ("p",)), heaters(1.0, apart=0.0)
    model = ddvs.reduce(twins.problem(), TOL)
    assert model.size <= 1.2 * ddvs.reduce(alone.problem(), TOL).size
    check(twins, model, POINT | {"p": 1.0, "q": -0.999})


def test_interpolated_sources_that_cancel():
    s = examples.square(8)
    c = s.parameter("c", 0.2, 0.8)
    beams = (s.input(n) * ufl.exp(-30 * (s.x[0] - c - d) ** 2) for n, d in [("p", 0), ("q", 1e-3)])
    case = s.case(s.diffusion * s.dx + s.product * ufl.ds, s.load(sum(beams)) * s.dx, t_end=None)
    check(case, ddvs.reduce(case.problem(), TOL), {"c": 0.37, "p": 1.0, "q": -1.0})
