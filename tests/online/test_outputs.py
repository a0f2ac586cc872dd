"""Outputs with constants, time and inputs, and many outputs at once."""

import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop
from dolfinx_ddvs.signals.drive import Drive
from tests.support import printed
from tests.support.everywhere import VALUES, everywhere, plain_outputs

TIMES = np.array([0.0, 0.013, 0.4, 0.25, 1.0])
TRACED = VALUES | {"power": ([0, 0.5, 1], [0, 5, 1])}


@pytest.fixture(scope="module")
def expected(rich):
    rich.breaks = [0.5]
    loop = TimeLoop(rich).solve(TRACED, order=4, levels=10)
    return loop.times[8:], plain_outputs(rich, TRACED, loop.times[8:], loop.states[8:])


def test_a_models_outputs_are_those_of_the_plain_loop(rich_model, expected):
    times, outputs = expected
    solution = pickle.loads(pickle.dumps(rich_model)).solve(TRACED)
    for name, values in outputs.items():
        assert solution.output(name, times) == pytest.approx(values, abs=1e-4), name
        assert solution.output(name, times[-1]) == pytest.approx(values[-1], abs=1e-4), name


def test_the_full_order_outputs_are_too(rich_problem, expected):
    times, outputs = expected
    solution = rich_problem.solve(TRACED)
    for name, values in outputs.items():
        assert solution.output(name, times) == pytest.approx(values, abs=1e-5), name
    for ask in (lambda: solution.jacobian("heat", times), lambda: solution.stepper(0.5)):
        with pytest.raises(ValueError, match=r"full-order solution.*reduce"):
            ask()


def test_steady_outputs():
    case = everywhere(t_end=None)
    solution = ddvs.reduce(case.problem(), 1e-6).solve(VALUES)
    outputs = plain_outputs(case, VALUES, [0.0], TimeLoop(case).solve(VALUES).states)
    for name, (value,) in outputs.items():
        assert solution.output(name) == pytest.approx(value, abs=1e-5), name
    assert solution.peak_location("hot").shape == (3,)
    assert len(solution.functions()) == 1


def test_a_sweep_with_a_trace_for_each_sample(rich, rich_model, monkeypatch):
    monkeypatch.setattr(type(rich_model._reduced.rom), "batch", 2)
    knots, rows = np.array([0, 0.3, 1]), np.random.default_rng(0).uniform(0, 5, (5, 3))
    samples = rich_model.sample(5) | {"wall": np.linspace(-1, 1, 5)}
    sweep = rich_model.sweep(samples | {"power": (knots, rows)})
    singles = [
        rich_model.solve(
            {name: each[i] for name, each in samples.items()} | {"power": (knots, row)}
        )
        for i, row in enumerate(rows)
    ]
    for member, names in (
        ("output", rich.outputs),
        ("jacobian", rich.outputs),
        ("peak_location", ["hot"]),
    ):
        for name in names:
            wanted = np.array([getattr(each, member)(name, TIMES) for each in singles])
            assert getattr(sweep, member)(name, TIMES) == pytest.approx(wanted, abs=1e-6), name
        assert getattr(sweep, member)(name, 0.4) == pytest.approx(wanted[:, 2], abs=1e-6)
    assert sweep[3].output("work", TIMES) == pytest.approx(singles[3].output("work", TIMES))


def test_outputs_at_the_same_times_integrate_once(rich_model, monkeypatch):
    calls, respond = [], Drive.respond
    monkeypatch.setattr(Drive, "respond", lambda *args: calls.append(1) or respond(*args))
    solution, times = rich_model.solve(TRACED), TIMES.copy()
    first = {name: solution.output(name, times) for name in ("heat", "loss", "work", "hot")}
    assert len(calls) == 1
    first["heat"][:] = 0
    assert solution.output("heat", times).all()
    times[:] = TIMES[::-1]
    assert solution.output("loss", times) == pytest.approx(first["loss"][::-1])
    assert solution.output("work", []).shape == solution.output("hot", []).shape == (0,)


def test_functions_are_the_fields_and_share_nothing(rich_model):
    solution = rich_model.solve(TRACED)
    functions = solution.functions(TIMES)
    functions[0].x.array[:] = 7
    for t, function in zip(TIMES[1:], functions[1:], strict=True):
        assert function.x.array == pytest.approx(solution.at(t).x.array, abs=1e-10)
        assert function.name == "u"
    assert len({hash(each) for each in functions}) == len(TIMES)
    assert solution.functions([]) == []
    difference = fem.form((functions[3] - 2 * functions[2]) * ufl.dx)
    heat = solution.output("heat", TIMES)
    assert fem.assemble_scalar(difference) == pytest.approx(heat[3] - 2 * heat[2])


def test_size_and_the_order_of_inputs(rich_model):
    assert printed.names(rich_model, "inputs") == ["power", "wall"]
    assert 0 < rich_model.size <= 20  # the unknowns that are not on the wall


def test_a_constant_term_that_does_not_separate_and_an_input_of_an_output_alone():
    s = examples.square(4)
    p, price = s.parameter("p", 1, 2), s.input("price")
    cost = price * (ufl.conj(s.v) - ufl.sin(p * s.x[0])) * s.dx(degree=8)
    case = s.case(s.product * s.dx, s.load(1.0) * s.dx, outputs={"cost": cost}, t=None, t_end=None)
    solution = ddvs.reduce(case.problem(), 1e-6).solve({"p": 1.3, "price": 3})
    assert solution.output("cost") == pytest.approx(3 - 3 * (1 - np.cos(1.3)) / 1.3, rel=1e-6)
    slope = -3 * (np.sin(1.3) / 1.3 - (1 - np.cos(1.3)) / 1.3**2)
    assert solution.jacobian("cost") == pytest.approx([slope], rel=1e-4)
