"""Reduced nonlinear and time-varying models, against a plain Newton loop and closed forms."""

import pickle
import re

import numpy as np
import pytest
import ufl
from scipy import optimize

import dolfinx_ddvs as ddvs
from cases.nonlinear import CASES, SIGMA, NewtonLoop, tabled_wall
from tests.nonlinear.conftest import TOL

INTERVALS = {"fitzhugh_nagumo": 24, "switching_film": 28}
"""Where the plain loop needs more, for its own error to be below the model's."""


def unseen(case, share):
    values = {k: s.low + share * (s.high - s.low) for k, s in case.symbols.items()}
    return values | case.inputs


@pytest.mark.parametrize("name", CASES)
def test_tol_holds_against_the_plain_loop(name, stated, trained):
    s, model = stated(name), trained(name)
    values = unseen(s.case, 0.77)
    reference = s.loop.solve(values, intervals=INTERVALS.get(name, 14))
    solution = model.solve(values)
    error = s.loop.error(solution, reference)
    assert error <= TOL
    assert not model.certified
    assert solution.error_estimate() >= 0.7 * error
    assert s.loop.error(s.problem.solve(values), reference) <= (2e-4 if s.case.t_end else 1e-9)


def test_nafems_t2_is_927_kelvin_at_its_radiating_end(stated, trained):
    exact = optimize.brentq(lambda T: 556 * (1000 - T) - 0.98 * SIGMA * (T**4 - 300**4), 300, 1000)
    values = {"k": 55.6, "emissivity": 0.98}
    assert exact == pytest.approx(927, abs=0.05)
    assert stated("nafems_t2").problem.solve(values).output("end") == pytest.approx(exact, abs=1e-7)
    assert trained("nafems_t2").solve(values).output("end") == pytest.approx(exact, abs=1e-3)


def test_atol_holds_at_all_times_under_a_film_that_switches_often(stated, trained):
    times = np.concatenate([[0], np.repeat([40, 41, 300, 300.2, 310, 500], 2), [600]])
    values = {"k": 6.0, "h": (times, np.repeat([20, 2000] * 3 + [20], 2))}
    grid = np.concatenate([np.linspace(0, 600, 61), 300 + np.geomspace(1e-3, 20, 20)])
    full, reduced = (
        x.solve(values) for x in (stated("switching_film").problem, trained("switching_film"))
    )
    assert abs(reduced.output("source", grid) - full.output("source", grid)).max() <= 0.05
    # The output holds the input, and a term without the field.
    assert reduced.output("loss", 499.0) == pytest.approx(full.output("loss", 499.0), rel=1e-2)
    assert reduced.output("loss", 0.0) == pytest.approx(0, abs=1e-9)


def test_linear_terms_cost_no_points(trained):
    assert "quadrature" not in str(trained("switching_film"))
    points = re.search(r"(\d+) of \d+ quadrature points", str(trained("leaking_chip")))
    assert 0 < int(points[1]) < 32


def test_a_sweep_gives_what_single_solves_give(trained):
    model, times = trained("radiating_plate"), np.linspace(0, 600, 5)
    sweep = model.sweep(model.sample(4))
    peaks = sweep.output("hottest", times)
    for row, solution in zip(peaks, sweep, strict=True):
        assert solution.output("hottest", times) == pytest.approx(row, abs=1e-7)
    assert (peaks[:, 0] == pytest.approx(300)) and (np.diff(peaks) > 0).all()
    assert peaks[0, -1] == pytest.approx(sweep[0].at(600).x.array.real.max())


@pytest.mark.parametrize("name", ["nafems_t2", "quadratic_conductivity"])
def test_a_steady_sample_is_the_same_alone_and_in_a_sweep(name, stated, trained):
    """Alone, the chord method takes its matrix from differences."""
    model, problem = trained(name), stated(name).problem
    samples = model.sample(8)
    for row, swept in enumerate(model.sweep(samples)):
        values = {key: column[row] for key, column in samples.items()}
        exact, alone = (each.solve(values).at().x.array.real for each in (problem, model))
        assert np.linalg.norm(alone - exact) <= TOL * np.linalg.norm(exact - exact.mean())
        assert swept.at().x.array == pytest.approx(alone, abs=1e-5 * TOL * np.ptp(exact))


def test_each_sample_of_a_sweep_may_have_its_own_trace(trained):
    model, times = trained("switching_film"), np.array([0, 100, 100, 600])
    traces = np.array([[20, 20, 900, 2000], [2000, 50, 30, 30]])
    together = model.sweep({"k": [10, 20], "h": (times, traces)}).output("source", 600)
    alone = [
        model.solve({"k": k, "h": (times, h)}).output("source", 600)
        for k, h in zip([10, 20], traces, strict=True)
    ]
    assert together == pytest.approx(alone, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "output", "t"), [("arrhenius", "middle", 0.4), ("nafems_t2", "end", None)]
)
@pytest.mark.parametrize("share", [0.4, 1.0])
@pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
def test_derivatives_are_those_of_the_full_order(name, output, t, share, stated, trained):
    s = stated(name)
    values, expected = unseen(s.case, share), []
    for key in trained(name).parameters:
        step = 1e-3 * values[key]
        ends = [
            s.problem.solve(values | {key: values[key] + d}).output(output, t)
            for d in (-step, step)
        ]
        expected.append((ends[1] - ends[0]) / (2 * step))
    assert trained(name).solve(values).jacobian(output, t) == pytest.approx(expected, rel=3e-3)


def test_a_stepper_follows_the_solution_for_its_held_inputs(stated, trained):
    s, model = stated("switching_film"), trained("switching_film")
    full, stepper = s.problem.solve({"k": 9.0} | s.case.inputs), model.stepper({"k": 9, "h": 20})
    for _ in range(24):
        before = stepper.copy()
        stepper.step(25.0, {"h": s.case.inputs["h"](stepper.t)})
        assert stepper.output("source") == pytest.approx(full.output("source", stepper.t), abs=0.05)
    assert before.t == 575 and before.output("source") < stepper.output("source")
    resumed = model.solve({"k": 9.0} | s.case.inputs).stepper(300)
    resumed.step(100)
    assert resumed.output("source") == pytest.approx(full.output("source", 400), abs=0.05)


def test_a_stepper_stops_at_a_jump_of_a_boundary_value(trained):
    model = trained("tabled_wall")
    stepper, expected = model.stepper({"hot": 800}), model.solve({"hot": 800}).at(140)
    stepper.step(70)
    stepper.step(70)
    assert stepper.at().x.array == pytest.approx(expected.x.array, abs=0.3)


@pytest.mark.parametrize("name", ["switching_film", "tabled_wall", "leaking_chip"])
def test_a_saved_model_gives_the_same_numbers(name, stated, trained, tmp_path):
    case, model = stated(name).case, trained(name)
    model.save(tmp_path / "model.ddvs")
    loaded = ddvs.load(tmp_path / "model.ddvs", case.u.function_space)
    ours, theirs = (each.solve(unseen(case, 0.3)) for each in (model, loaded))
    assert theirs.at(case.t_end).x.array == pytest.approx(ours.at(case.t_end).x.array, rel=1e-10)
    copy = pickle.loads(pickle.dumps(loaded)).solve(unseen(case, 0.3))
    assert copy.error_estimate() == pytest.approx(ours.error_estimate(), rel=1e-4)


def test_validation_measures_the_error_that_the_plain_loop_sees(stated, trained):
    s, model = stated("arrhenius"), trained("arrhenius")
    report = model.validate(s.problem, 1)
    error = s.loop.error(model.solve(report.worst), s.loop.solve(report.worst, intervals=24))
    assert report.max_error == pytest.approx(error, rel=0.3)


@pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
def test_runaway_names_its_parameters_and_time_and_spares_the_other_samples(stated, trained):
    model = trained("arrhenius")
    for solver in (model, stated("arrhenius").problem):
        with pytest.raises(ValueError, match=r"rate = 8 cannot be followed past t = 0\.170"):
            solver.solve({"rate": 8})
    with pytest.warns(ddvs.ExtrapolationWarning, match="NaN for 1 of its samples"):
        values = model.sweep({"rate": [2, 8, 3]}).output("middle", [0.1, 1])
    assert np.isnan(values[1]).all()
    assert values[2] == pytest.approx(model.solve({"rate": 3}).output("middle", [0.1, 1]))
    with pytest.raises(ddvs.ToleranceError, match="rate = 8 is outside"):
        model.stepper({"rate": 8})


def test_training_names_the_part_of_a_range_that_has_no_steady_state(stated):
    case = stated("arrhenius").case
    wide = ddvs.Parameter(case.u.function_space.mesh, "rate", 0.5, 5)
    bcs = [ddvs.dirichletbc(*case.fixed[0], case.u.function_space)]
    problem = ddvs.NonlinearProblem(
        ufl.replace(case.F, {case.symbols["rate"]: wide}), case.u, bcs=bcs
    )
    with pytest.raises(ValueError, match=r"no steady solution with rate = 5\..*Narrow"):
        ddvs.reduce(problem, TOL)


def test_too_few_modes_give_a_warning_and_the_error_that_they_reach(stated):
    s = stated("leaking_chip")
    with pytest.warns(ddvs.ToleranceWarning, match="max_modes") as caught:
        model = ddvs.reduce(s.problem, TOL, max_modes=2)
    assert model.size == 2
    reached = float(re.search(r"an error of (\S+)", str(caught[0].message))[1])
    assert TOL < model.validate(s.problem, 4).max_error <= 1.1 * reached


def test_what_needs_fixed_matrices_is_refused(stated, trained):
    problem = stated("switching_film").problem
    for attempt in (
        lambda: ddvs.reduce(problem, method=ddvs.FTDDVS(10, 10)),
        lambda: ddvs.reduce(problem, form="decomposed"),
        lambda: problem.blocks(0),
        lambda: trained("switching_film").state_space({"k": 10}),
    ):
        with pytest.raises(ValueError, match=r"nonlinear,? or its operator varies"):
            attempt()


@pytest.mark.slow
def test_a_mesh_that_hardly_compresses_is_kept_whole_unless_modes_are_limited():
    case = tabled_wall(3)
    problem, values = case.problem(), {"hot": 640.0}
    model, loop = ddvs.reduce(problem, TOL), NewtonLoop(case)
    assert model.size == 6 and "9 of 9 quadrature points" in str(model)
    assert "all unknowns" in str(model) and "fitted" not in str(model)
    assert loop.error(model.solve(values), loop.solve(values, intervals=14)) <= TOL
    with pytest.warns(ddvs.ToleranceWarning, match="max_modes"):
        assert ddvs.reduce(problem, TOL, max_modes=2).size == 2
