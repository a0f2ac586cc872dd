"""A stepper's state, the Kalman filter, probes, and the graphs of outputs."""

import copy
import pickle

import numpy as np
import pytest
from scipy import linalg

import dolfinx_ddvs as ddvs
from cases import kinds
from tests.beyond.rods import ATOL, KINDS, LENGTH, LINEAR, VALUES, Plain, model, named

HELD = VALUES | {"q": 7e4, "air": 291.0}


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_means_the_same_field_for_other_parameters(kind):
    first, second = model(kind).stepper(HELD), model(kind).stepper(HELD | {"k": 170.0, "q": 2e4})
    hot, start = named(kind, "hot"), first.state
    first.step(3.0)
    second.state = first.state
    assert second.state.dtype == float and second.output(hot) == pytest.approx(first.output(hot))
    second.step(1.0)
    (middle,) = Plain(kind).run(lambda t, T: 7e4, 291.0, [3.0])
    (exact,) = Plain(kind, k=170.0).run(lambda t, T: 2e4, 291.0, [1.0], middle)
    assert second.output(hot) == pytest.approx(exact[0], abs=ATOL)
    first.state = start
    first.step(3.0)
    assert first.output(hot) == pytest.approx(middle[0], abs=ATOL)
    with pytest.raises(ValueError, match="shape"):
        first.state = start[1:]


def test_a_state_holds_boundary_values_that_are_inputs():
    case = kinds.inputs_in_a_source_and_on_the_boundary()
    reduced = ddvs.reduce(case.problem(), 1e-3)
    values = {name: low for name, (low, _) in reduced.parameters.items()}
    first, second = (reduced.stepper(values | dict.fromkeys(case.inputs, x)) for x in (1.0, 0.0))
    first.step(0.1)
    second.state = first.state
    for each in first, second:
        each.step(0.02, dict.fromkeys(case.inputs, 0.5))
    np.testing.assert_allclose(second.at().x.array, first.at().x.array, atol=1e-8)


@pytest.mark.parametrize("kind", LINEAR)
def test_the_filter_is_the_kalman_filter_of_the_full_order(kind):
    """With uneven steps. Van Loan's exponential gives the noise of a short step, which doubles."""
    (A, B), far, hot = Plain(kind).matrices, named(kind, "far"), named(kind, "hot")
    A, random, size = (
        np.block([[A, B], [np.zeros((2, len(A) + 2))]]),
        np.random.default_rng(0),
        len(A) + 2,
    )
    row, drift = np.eye(size)[12], np.diag(np.eye(size)[-2] * 3e3**2)
    x, P = np.append(np.full(size - 2, 300.0), [2e4, 291]), np.diag(np.eye(size)[-2] * 5e4**2)
    observer = model(kind).observer(HELD | {"q": 2e4}, {far: 0.05}, {"q": 3e3})
    steps = random.uniform(0.1, 0.6, 12)
    truth = Plain(kind).run(lambda t, T: 7e4, 291.0, steps.cumsum())[:, 12]
    for dt, reading in zip(steps, truth + 0.05 * random.normal(size=12), strict=True):
        both = linalg.expm(np.block([[-A, drift], [0 * A, A.T]]) * dt / 2**12)
        F = both[size:, size:].T
        Q = F @ both[:size, size:]
        for _ in range(12):
            F, Q = F @ F, F @ Q @ F.T + Q
        x, P = F @ x, F @ P @ F.T + Q
        gain = P @ row / (row @ P @ row + 0.05**2)
        x, P = x + gain * (reading - row @ x), P - np.outer(gain, row @ P)
        observer.step(dt)
        observer.update({far: reading})
    assert observer.output(hot) == pytest.approx(x[0], abs=2 * ATOL)
    assert observer.input("q") == pytest.approx(x[-2], rel=5e-3)
    found = [observer.std(name) for name in (hot, named(kind, "peak"), "q")]
    np.testing.assert_allclose(found, np.sqrt(P.diagonal()[[0, 0, -2]]), 1e-2)


def test_its_spread_settles_where_python_control_puts_it():
    control = pytest.importorskip("control")
    A, B = Plain().matrices
    A, eye = np.block([[A, B[:, :1]], [np.zeros(len(A) + 1)]]), np.eye(len(A) + 1)
    P = control.dlqe(linalg.expm(0.01 * A), eye[:, -1:], eye[[12]], 3e3**2 * 0.01, 0.05**2)[1]
    observer = model().observer(HELD, {"far": 0.05}, {"q": 3e3})
    for _ in range(1000):
        observer.update({"far": observer.output("far")})
        observer.step(0.01)
    found = observer.std("hot"), observer.std("q")
    np.testing.assert_allclose(found, np.sqrt(P.diagonal()[[0, -1]]), 2e-2)


def test_with_no_unknown_input_it_finds_the_initial_state():
    (warm,) = Plain().run(lambda t, T: 5e4, 300.0, [10.0])
    times = np.linspace(0.1, 2, 20)
    fields, observer = (
        Plain().run(lambda t, T: 7e4, 291.0, times, warm),
        model().observer(HELD, {"far": 0.01}),
    )
    for field in fields:
        observer.step(0.1)
        observer.update({"far": field[12]})
    assert observer.output("hot") == pytest.approx(fields[-1, 0], abs=3 * ATOL)


def test_gaps_are_skipped_and_a_bad_update_changes_nothing():
    observer = model().observer(VALUES | {"air": 291.0}, {"far": 0.1, "hot": 1.0}, {"q": 1e3})
    observer.step(1.0, {"air": 300.0})
    twins = [copy.copy(observer), pickle.loads(pickle.dumps(observer))]
    for readings in {"far": 301.0, "ntc": 300.0}, {"far": "301"}, {"far": np.inf}, {"far": 25.0}:
        with pytest.raises((ValueError, TypeError, ddvs.ToleranceError), match=r"ntc|far|unit"):
            observer.update(readings)
    observer.update({"far": 301.0, "hot": np.nan})
    assert observer.std("hot") < twins[0].std("hot")
    for twin in twins:
        twin.update({"far": 301.0})
        assert (twin.input("q"), twin.std("hot")) == (observer.input("q"), observer.std("hot"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: model().observer(HELD, {"peak": 0.1}), "Peak is not linear"),
        (lambda: model().observer(HELD, {"far": 0}), "standard deviation"),
        (lambda: model().observer(HELD, {"far": 1}, {"k": 1}), "the inputs are"),
        (lambda: model().observer(HELD, {"far": 1}, {"q": 1}).step(1, {"q": 1}), "estimates"),
        (lambda: model("nonlinear").observer(HELD, {"far": 1}), "nonlinear"),
        (lambda: model().solve(HELD).probe([[1.0]], 1), "A point is"),
        (lambda: model("assembly").solve(HELD).probe([[0.01]], 1), "lies in no part"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("kind", KINDS)
def test_probes_need_no_training(kind):
    places, times = np.array([0.0, 0.0033, 0.0171]), [1.0, 7.0]
    exact = Plain(kind).run(lambda t, T: 7e4, 291.0, times)
    exact = [np.interp(places, np.linspace(0, LENGTH, len(each)), each) for each in exact]
    solution, points = model(kind).solve(HELD), places[:, None] + (kind == "assembly")
    np.testing.assert_allclose(solution.probe(points, times), exact, atol=0.1)
    assert solution.probe(points, 1.0).shape == (3,)


def test_a_probe_of_a_vector_has_its_components():
    case = kinds.vectors_on_tetrahedra_with_one_component_fixed()
    values = {name: 1.0 for name in case.symbols}
    solution, nodes = case.problem().solve(values), case.V.tabulate_dof_coordinates()
    exact = solution.at(0.5).x.array.real.reshape(len(nodes), -1)
    np.testing.assert_allclose(solution.probe(nodes[:9], [0.5])[0], exact[:9], atol=1e-12)


def test_graphs_show_outputs_inputs_and_bands():
    law = ddvs.Feedback(lambda y: 5e4 - 100 * (y["hot"] - 300))
    solution = model().solve(HELD | {"q": law})
    outputs, *_, powers = solution.plot_outputs(["hot", "q"]).axes
    times, hot = outputs.lines[0].get_data()
    np.testing.assert_allclose(hot, solution.output("hot", times))
    np.testing.assert_allclose(powers.lines[0].get_ydata(), 5e4 - 100 * (hot - 300), 1e-3)
    sweep = model().sweep(model().sample(8) | {"q": law, "air": 300.0})
    assert all(axes.collections for axes in sweep.plot_outputs(["far", "q"]).axes)
