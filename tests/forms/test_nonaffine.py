"""Empirical interpolation, against a plain DOLFINx time loop with the exact form."""

import functools
import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, conditional, exp, jump, lt

import dolfinx_ddvs as ddvs
from cases import nonaffine as cases
from cases.examples import Setting, dofs_where, square, zero_on
from cases.reference import TimeLoop, unseen
from dolfinx_ddvs.forms.interpolation import empirical
from dolfinx_ddvs.offline import interpolation as nonaffine
from tests.support.internal import system_of
from tests.support.plain_forms import (
    Square,
    assert_close,
    draw,
    plain_matrix,
    plain_vector,
    summed_matrix,
    summed_vector,
)
from tests.support.ranks import run_on_ranks

TOL = 1e-3
NAMES = ["placed_source", "graded_conductivity", "laser", "initial_width", "log_normal"]
serial = pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="the time loop is serial")


@functools.cache
def reduced(name):
    case = getattr(cases, name)()
    problem = case.problem()
    return case, problem, ddvs.reduce(problem, TOL)


@serial
@pytest.mark.parametrize("name", NAMES)
def test_tol_is_met_and_the_estimate_covers_the_error(name):
    case, _, model = reduced(name)
    loop = TimeLoop(case)
    for values in unseen(model, 6):
        solution = model.solve(values)
        error = loop.solve(values, order=3, levels=14).error(solution)
        assert error <= TOL
        assert error <= solution.error_estimate() <= 3 * TOL
    assert not model.certified


@serial
@pytest.mark.parametrize("name", ["graded_conductivity", "laser", "initial_width"])
def test_the_full_order_solution_is_that_of_the_exact_form(name):
    case, problem, model = reduced(name)
    values = unseen(model, 1)[0]
    assert TimeLoop(case).solve(values, order=5, levels=16).error(problem.solve(values)) < 1e-6


@serial
@pytest.mark.slow
def test_factors_in_m_on_facets_in_boundary_values_and_in_outputs():
    case = cases.everywhere_else()
    model = ddvs.reduce(case.problem(), 1e-2)
    assert str(model).count("interpolated ") == 5
    loop, output = TimeLoop(case), fem.form(case.outputs["weighted"])
    for values in unseen(model, 3):
        values["q"] = lambda t: 30 * np.sin(5 * t)
        solution = model.solve(values)
        assert loop.solve(values, order=3, levels=12).error(solution) <= 1e-2
        expected = fem.assemble_vector(output).array @ solution.at(0.4).x.array
        assert solution.output("weighted", 0.4) == pytest.approx(expected, rel=1e-3)


def test_validate_compares_with_the_exact_form_and_print_names_the_factor():
    _, problem, model = reduced("graded_conductivity")
    report = model.validate(problem, n=3)
    assert (report.errors <= np.minimum(report.estimates, TOL)).all()
    assert "interpolated exp(k*x[0]) in a on dx with " in str(model)
    assert "exp(k*x[0])  [diffusion on dx]  (to be interpolated)" in str(problem)
    heat = model.sweep({"k": np.array([-3.0, 2.0])}).output("heat", [0.5])
    assert all(np.array_equal(heat, each) for each in MPI.COMM_WORLD.allgather(heat))


@serial
def test_the_estimate_grows_where_the_interpolant_fails():
    _, _, model = reduced("placed_source")
    with pytest.warns(ddvs.ExtrapolationWarning), pytest.raises(ddvs.ToleranceError, match="py"):
        model.solve({"px": 0.5, "py": 0.95, "k": 1.0})


@serial
def test_a_model_with_a_travelling_source_is_saved_pickled_and_swept(tmp_path):
    _, _, model = reduced("laser")
    model.save(tmp_path / "laser.ddvs")
    values, times = unseen(model, 1)[0], [0.3, 1.0]
    solution = model.solve(values)
    for copy in ddvs.load(tmp_path / "laser.ddvs"), pickle.loads(pickle.dumps(model)):
        swept = copy.sweep(values | {"v": np.array([0.3, values["v"]])}).output("heat", times)
        assert swept[1] == pytest.approx(solution.output("heat", times), rel=1e-8)
        assert copy.solve(values).error_estimate() == pytest.approx(solution.error_estimate())


def test_the_terms_add_up_on_cells_and_facets_and_other_subdomains_gain_none():
    d = Square(element=("DG", 1))
    data = fem.Function(d.V)
    data.interpolate(lambda x: x[0] * x[1])
    normal = ufl.FacetNormal(d.msh)
    a = d.c * d.laplace * d.dx + exp(d.k * data) * d.laplace * d.dx(4)
    a += avg(1 / (d.k + d.x[1])) * jump(d.u) * jump(d.v) * d.dS(3)
    L = d.q * ufl.sin(d.s * d.t * (normal[0] + d.x[1])) * d.v * d.ds
    problem = ddvs.Problem(a, L, t_end=1.0, subdomains=d.tags)
    system = system_of(problem, 1e-8)
    for values in map(draw, range(3)):
        assert_close(summed_matrix(system, system.stiffness, values), plain_matrix(a, values), 1e-7)
        assert_close(summed_vector(system, system.loads, values), plain_vector(L, values), 1e-7)
    for tag in 1, 2, 3, 4:
        assert any("exp" in str(term.coefficient) for term in problem.blocks(tag).a) == (tag == 4)


@serial
def test_a_short_flash_inside_a_factor_is_not_sampled_over():
    s = Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 20))
    p = s.parameter("p", 0.2, 0.8)
    flash = exp(-(((s.t - 0.31 * p) / 1e-5) ** 2) * (1 + s.x[0]))
    case = s.case(s.diffusion * s.dx, s.load(flash) * s.dx + s.load(exp(p * s.x[0] - 30)) * ufl.ds)
    # The rod is insulated, so it keeps the integral of the flash.
    heat = case.problem().solve({"p": 0.5}).output("heat", 1.0)
    assert heat == pytest.approx(1e-5 * np.sqrt(np.pi) * 2 * (np.sqrt(2) - 1), rel=1e-6)


def steady(s, conductivity, source=1.0):
    a = conductivity * s.diffusion * s.dx
    return s.case(a, s.load(source) * s.dx, bcs=[zero_on(s.V, cases.left)], t_end=None)


@serial
@pytest.mark.parametrize("name", ["contrast", "floor", "cancelling"])
def test_small_values_beside_large_ones_keep_their_accuracy(name):
    s = square(12)
    p = s.parameter("p", -1, 1)
    case = {
        "contrast": steady(s, exp(16 * p * s.x[0])),
        "floor": steady(s, 1e-5 + cases.spot(s, 0.5 + 0.3 * p, 0.5, 0.15)),
        "cancelling": steady(s, 1.0, exp(3 * p * s.x[0]) - 1),
    }[name]
    model, loop = ddvs.reduce(case.problem(), TOL), TimeLoop(case)
    for values in [{"p": 1e-4}, *unseen(model, 20)]:
        assert loop.solve(values).error(model.solve(values)) <= TOL


def test_a_factor_and_an_input_that_act_nowhere_are_harmless():
    s = square(4)
    wall, p = dofs_where(s.V, cases.left), s.parameter("p", 0, 1)
    overridden = [(exp(p * s.x[1] * s.t), wall, s.V), (s.input("q"), wall, s.V), (2.0, wall, s.V)]
    problem = s.case(s.diffusion * s.dx, 0, moving=overridden, u0=2.0).problem()
    for solver in problem, ddvs.reduce(problem, TOL):
        assert solver.solve({"p": 0.5, "q": 7.0}).output("heat", 0.5) == pytest.approx(2, rel=TOL)


@pytest.fixture
def few_terms(monkeypatch):
    """A small limit makes a small mesh as hard as a large one."""
    monkeypatch.setattr(empirical, "MOST_TERMS", 20)


def test_a_sharp_front_that_moves_far_is_refused_by_name(few_terms):
    s = square(12)
    front = conditional(lt(s.x[0] + 0.37 * s.x[1], s.parameter("v", 0.5, 1.2) * s.t), 1, 0)
    problem = s.case(s.diffusion * s.dx, s.load(front) * s.dx).problem()
    with pytest.raises(ddvs.FormError, match=r"< v\*t, 1, 0\) in L on dx does not compress"):
        ddvs.reduce(problem, TOL)
    with pytest.raises(ddvs.ToleranceError, match=r"full-order solution follows where\(.* < v\*t"):
        problem.solve({"v": 1.0})


def test_a_factor_that_compresses_too_slowly_is_refused_by_name(few_terms):
    s = square(12)
    case = steady(s, 1.0, abs(s.x[0] + 0.37 * s.x[1] - s.parameter("p", 0, 1.3)))
    cause = r"factor abs\(.* in L on dx does not compress"
    with pytest.raises(ddvs.ToleranceError, match=cause):
        ddvs.reduce(case.problem(), 1e-5)
    with pytest.warns(ddvs.ToleranceWarning, match=cause):
        model = ddvs.reduce(case.problem(), 1e-5, max_modes=100)
    assert model.solve({"p": 0.5}).error_estimate() > 1e-5


def test_lost_positivity_is_caught(few_terms):
    s = square(12)
    vein = cases.spot(s, s.parameter("p", 0.2, 0.8), s.parameter("r", 0.2, 0.8), 0.1)
    with pytest.raises(ddvs.FormError, match=r"in a on dx does not compress.*not positive"):
        ddvs.reduce(steady(s, 1e-4 + vein).problem(), TOL)


def test_a_limit_set_by_rounding_is_reported(monkeypatch):
    monkeypatch.setattr(
        nonaffine._InterpolationErrors, "worst", lambda *_: np.array([0.5, 0.0, 0.0])
    )
    s = square(4)
    with pytest.raises(ddvs.ToleranceError, match=r"rounding limits the interpolation of exp"):
        ddvs.reduce(steady(s, exp(s.parameter("p", 0, 1) * s.x[0])).problem(), TOL)


@pytest.mark.parametrize("factor", [lambda z: 1 / z, ufl.sqrt])
def test_a_factor_that_is_not_finite_in_range_is_refused_at_once(factor):
    s = square(4)
    with pytest.raises(ddvs.FormError, match=r"L holds the factor .*x\[0\] - p.* not finite at p"):
        steady(s, 1.0, factor(s.x[0] - s.parameter("p", -1, 0.99))).problem()


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="compares several ranks with one")
def test_several_ranks_agree_with_one():
    values, heat = {"power": 2.0, "v": 0.45, "k": 0.7}, []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        s = square(8, comm)
        spot = cases.spot(s, s.parameter("v", 0.4, 0.5) * s.t, 0, 0.4)
        source = s.parameter("power", 1, 5) * spot
        problem = s.case(cases.two_materials(s), s.load(source) * s.dx(1)).problem()
        solver = problem if comm.size == 1 else ddvs.reduce(problem, TOL)
        heat.append(solver.solve(values).output("heat", [0.5, 1.0]))
    assert heat[0] == pytest.approx(heat[1], rel=TOL)


@pytest.mark.mpiexec
@pytest.mark.slow
@serial
def test_under_mpi():
    chosen = "ranks or add_up or front or finite"
    run_on_ranks(2, "pytest", "-qx", "-p", "no:cacheprovider", "-k", chosen, __file__)
