"""Steps against solves, closed forms and bad input."""

import copy
import pickle
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddvs as ddvs
from cases import examples
from tests.support.everywhere import VALUES


def test_uneven_steps_reproduce_one_solve(rich, rich_model):
    random = np.random.default_rng(0)
    edges = np.array([0, 1e-9, 1e-4, 0.3, 0.31, 0.7, 0.99])
    power, wall = random.uniform(0, 5, 6), random.uniform(-1, 1, 6)
    knots = np.append(edges.repeat(2)[1:-1], 1.0)
    held = {"power": power.repeat(2), "wall": wall.repeat(2)}
    solution = rich_model.solve(VALUES | {k: (knots, np.append(v, v[-1])) for k, v in held.items()})
    stepper = rich_model.stepper(VALUES)
    assert stepper.at().x.array == pytest.approx(solution.at(0).x.array, abs=1e-13)
    assert stepper.output("loss") == pytest.approx(solution.output("loss", 0))
    for dt, p, w in zip(np.diff(edges), power, wall, strict=True):
        stepper.step(dt / 3, {"power": p, "wall": w})
        stepper.step(dt / 2)
        for name in rich.outputs:
            assert stepper.output(name) == pytest.approx(solution.output(name, stepper.t), abs=1e-8)
        assert stepper.at().x.array == pytest.approx(solution.at(stepper.t).x.array, abs=1e-8)
        stepper.step(dt / 6)


def test_a_restart_and_its_copies_go_on_alone(rich_model):
    solution = rich_model.solve(VALUES | {"power": ([0, 0.4, 1], [0, 5, 5])})
    stepper = solution.stepper(0.4)
    stepper.output("hot")
    twins = stepper.copy(), copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))
    twins[0].step(0.3, {"power": 0})
    stepper.step(0.3)
    twins[1].step(0.3)
    twins[2].step(0.3)
    assert twins[2].output("work") == pytest.approx(stepper.output("work"), rel=1e-13)
    assert stepper.output("hot") == twins[1].output("hot") > twins[0].output("hot")
    assert stepper.output("hot") == pytest.approx(solution.output("hot", 0.7), abs=1e-9)


def test_many_steps_do_not_drift(rich_model):
    stepper = rich_model.stepper(VALUES)
    for _ in range(1000):
        stepper.step(0.001)
    assert stepper.t == 1.0


def test_signals_of_time_go_on_past_the_window():
    """An insulated body: ``u' = power cos(3 t) + 1``."""
    s = examples.square(2)
    L = s.load(s.input("power") * ufl.cos(3 * s.t) + 1) * s.dx
    stepper = ddvs.reduce(s.case(s.diffusion * s.dx, L).problem(), 1e-3).stepper({"power": 0})
    exact = 0.0
    for dt, power in [(0.3, 1), (0.6, -2), (0.25, -2), (0.5, 3), (7.0, 1), (0.1, 1)]:
        exact += dt + power * (np.sin(3 * (stepper.t + dt)) - np.sin(3 * stepper.t)) / 3
        stepper.step(dt, {"power": power})
        assert stepper.output("heat") == pytest.approx(exact, abs=1e-7)


def test_a_solution_that_has_settled_goes_on_with_no_warning():
    s = examples.square(2)
    model = ddvs.reduce(s.case(20 * s.product * s.dx, s.load(s.input("q")) * s.dx).problem())
    stepper = model.stepper({"q": 2})
    stepper.step(1e6)
    assert stepper.output("heat") == pytest.approx(0.1)


def test_training_checks_a_slow_part_up_to_its_steady_state():
    """A rod in kelvin whose time constant is up to ten windows."""
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 30))
    h, power = s.parameter("h", 0.05, 0.5), ddvs.Input(s.msh, "power", 0, 5)
    a = s.diffusion * s.dx + h * s.product * ufl.ds
    L = s.load(power) * s.dx(1) + s.load(293 * h) * ufl.ds
    problem = s.case(a, L, u0=293.0, outputs={"hot": ddvs.Peak()}).problem()
    model, values = ddvs.reduce(problem, 1e-3, atol=0.01), {"h": 0.06, "power": 5}
    stepper = model.stepper(values)
    stepper.step(1e4)
    steady = s.case(a, L, t_end=None, outputs={"hot": ddvs.Peak()}).problem().solve(values)
    assert stepper.output("hot") == pytest.approx(steady.output("hot"), abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((0,), ValueError, "must be positive"),
        ((-0.1,), ValueError, "must be positive"),
        ((np.nan,), ValueError, "must be finite"),
        ((np.inf,), ValueError, "must be finite"),
        (("0.1",), TypeError, "one real number"),
        ((0.1, {"wall": 0, "powr": 1}), ValueError, "did you mean 'power'"),
        ((0.1, {"k": 1}), ValueError, "is a parameter"),
        ((0.1, {"wall": 0, "power": np.nan}), ValueError, "'power' must be finite"),
        ((0.1, {"power": [1, 2]}), TypeError, "one real number"),
        ((0.1, 3.0), TypeError, "must map the names"),
        ((0.1, {"power": 6}), ddvs.ExtrapolationWarning, r"power = 6.*outside \[0, 5\]"),
    ],
)
def test_bad_steps_leave_the_state_alone(rich_model, arguments, kind, message):
    stepper = rich_model.stepper(VALUES)
    stepper.step(0.2)
    twin = stepper.copy()
    with pytest.raises(kind, match=message):
        stepper.step(*arguments)
    stepper.step(0.1)
    twin.step(0.1)
    assert (stepper.t, stepper.output("work")) == (twin.t, twin.output("work"))


def test_an_input_out_of_range_warns_once_and_a_signal_is_refused(rich_model):
    stepper = rich_model.stepper(VALUES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for power in (6, 7.0, np.float32(8)):
            stepper.step(0.1, {"power": power})
    assert len(caught) == 1
    with pytest.raises(TypeError, match="must be one number"):
        rich_model.stepper(VALUES | {"power": lambda t: t})
    with pytest.raises(ValueError, match="no output 'cold'"):
        stepper.output("cold")
