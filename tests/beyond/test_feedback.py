"""Inputs that follow the outputs."""

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from cases import parts
from tests.beyond.rods import ATOL, KINDS, LENGTH, VALUES, Plain, gap, model, named, problem

RESISTANCE = LENGTH / VALUES["k"] + 1 / VALUES["h"]
AMPS = [0, 2, 2, 4, 10], [1.0, 1.0, 0.3, 0.8, 0.8]


def given(law, **signals):
    return VALUES | {"air": 300.0, "q": ddvs.Feedback(law, **signals)}


def losses(amps, hot):
    return 2.5e4 * amps**2 * (hot / 300) ** 6


@pytest.mark.parametrize("kind", KINDS)
def test_losses_that_rise_with_the_temperature_in_a_solve_at_rest_and_in_a_cycle(kind):
    def law(y):
        return losses(y["amps"], y[named(kind, "peak")])

    def plain(t, T):
        return losses(np.interp(t, *AMPS), T.max())

    times = np.linspace(0.5, 10, 20)
    exact = Plain(kind).run(plain, 300.0, times)
    assert gap(model(kind).solve(given(law, amps=AMPS)), kind, exact, times) < ATOL
    exact = Plain(kind).cycle(plain, 300.0, times)
    assert gap(model(kind).periodic(given(law, amps=AMPS), 10), kind, exact, times) < ATOL
    (exact,) = Plain(kind).run(lambda t, T: losses(1, T.max()), 300.0, [1e4])
    assert gap(model(kind).steady(given(law, amps=1)), kind, exact) < ATOL


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [lambda hot: np.clip(1e7 * (310 - hot), 0, 1e5), lambda hot: 1e5 if hot < 305 else 6e4],
    ids=["a stiff controller", "a jump"],
)
def test_laws_that_are_not_gentle(law):
    times = np.linspace(2, 60, 30)
    exact = Plain().run(lambda t, T: law(T[12]), 300.0, times)
    solution = model().solve(given(lambda y: law(y["far"])), t_end=60)
    assert gap(solution, "", exact, times) < 2 * ATOL


def test_the_threshold_of_a_linear_law_is_one_over_the_resistance():
    def values(share):
        return given(lambda y: 100 + share / RESISTANCE * (y["hot"] - 300))

    rise = model().steady(values(0.99)).output("hot") - 300
    assert rise == pytest.approx(100 * RESISTANCE / 0.01, rel=0.05)
    with pytest.raises(ddvs.ToleranceError, match=r"'q' leaves its range .* runaway"):
        model().steady(values(1.01))


@pytest.mark.slow
def test_a_loop_that_magnifies_the_error_meets_the_tolerance_or_is_refused():
    """With any gain, the law has its fixed point at 4 W."""
    part = parts.stack([*parts.DIE[:2], parts.DIE[-1]], 2, 3, 1.0, watts=5.0).problem()
    reduced = ddvs.reduce(part, atol=0.05)
    values = {"h0": 700.0, "h1": 9000.0, "h2": 40.0, "p1": 0.0}
    resistance = part.solve(values | {"p0": 1.0}, t_end=1e4).output("T0", 1e4)
    ways = [
        lambda x: reduced.steady(x).output("T0"),
        lambda x: reduced.periodic(x, 1).output("T0", 0.5),
        lambda x: reduced.solve(x, t_end=1e8).output("T0", 1e8),
    ]

    def closed(gain):
        return values | {"p0": ddvs.Feedback(lambda y: 4 + gain * (y["T0"] / resistance - 4))}

    for way in ways:
        assert way(closed(0.99)) == pytest.approx(4 * resistance, abs=0.05)
        with pytest.raises(ddvs.ToleranceError, match=r"magnifies|No settled cycle|runaway"):
            way(closed(0.99999))
    with pytest.warns(ddvs.ToleranceWarning, match="magnifies"):
        assert np.isnan(reduced.sweep(closed(0.99999), t_end=1e8).output("T0", 1e8)).all()


@pytest.mark.slow
def test_runaway_says_when_and_is_nan_in_a_sweep():
    def law(hot):
        return 2e4 + 1500 * (hot - 300)

    times = np.linspace(0.1, 200, 2000)
    hot = Plain(h=1000.0).run(lambda t, T: law(T[0]), 300.0, times)[:, 0]
    values = given(lambda y: law(y["hot"]))
    with pytest.raises(ddvs.ToleranceError, match="leaves its range") as error:
        model().solve(values | {"h": 1000.0}, t_end=200)
    when = float(str(error.value).partition("t = ")[2].split()[0].rstrip("."))
    assert when == pytest.approx(np.interp(1e5, law(hot), times), rel=2e-3)

    with pytest.warns(ddvs.ToleranceWarning, match="first for sample 0.*runaway"):
        sweep = model().sweep(values | {"h": np.array([1000, 5000.0]), "k": 200.0}, t_end=200)
    exact = Plain(k=200.0, h=5000.0).run(lambda t, T: law(T[0]), 300.0, [200.0])[0]
    for name, row in Plain.rows.items():
        np.testing.assert_allclose(sweep.output(name, 200), [np.nan, exact[row]], atol=ATOL)
    assert sweep[1].output("hot", 200) == sweep.output("hot", 200)[1]
    np.testing.assert_array_equal(sweep.jacobian("hot", 200)[1], sweep[1].jacobian("hot", 200))
    with pytest.raises(ddvs.ToleranceError, match="runaway"):
        sweep[0]


def test_rest_is_the_stable_state_that_is_reached_from_cold():
    """The law meets the rod's line at rises of 5, 20 and 40."""

    def law(y):
        rise = y["hot"] - 300
        return (rise - 1e-3 * (rise - 5) * (rise - 20) * (rise - 40)) / RESISTANCE

    assert model().steady(given(law)).output("hot") == pytest.approx(305, abs=ATOL)


def test_only_the_settled_state_must_lie_in_the_range():
    values = given(lambda y: 2e4 * (320 - y["hot"]))
    exact = 320 - 20 / (1 + 2e4 * RESISTANCE)
    assert model().steady(values).output("hot") == pytest.approx(exact, abs=ATOL)
    assert model().periodic(values, 3).output("hot", 1) == pytest.approx(exact, abs=ATOL)
    with pytest.raises(ddvs.ToleranceError, match="runaway"):
        model().periodic(given(lambda y: 100 + 2 / RESISTANCE * (y["hot"] - 300)), 3)


def test_derivatives_go_through_the_loop():
    gain, (k, h) = 1000, VALUES.values()
    rest = model().steady(given(lambda y: 2e4 + gain * (y["hot"] - 300)))
    by_resistance = 2e4 / (1 - gain * RESISTANCE) ** 2
    exact = -by_resistance * LENGTH / k**2, -by_resistance / h**2, 1 / (1 - gain * RESISTANCE)
    np.testing.assert_allclose(rest.jacobian("hot", wrt=["k", "h", "air"]), exact, 3e-3)


@pytest.mark.parametrize("way", ["steady", "periodic"])
def test_derivatives_near_the_saturation_of_a_law(way):
    gain, q = 5e4, 3e4
    hot = 300 + q * RESISTANCE
    values = given(lambda y: np.clip(q + gain * (hot - y["hot"]), 0, 1.005 * q))
    solution, t = (
        (model().steady(values), None) if way == "steady" else (model().periodic(values, 50), 1)
    )
    exact = 1 / (1 + gain * RESISTANCE)
    assert solution.jacobian("hot", t, wrt=["air"]) == pytest.approx([exact], rel=0.01)


def test_a_signal_may_differ_by_sample_and_has_a_derivative():
    def law(y):
        return y["watts"] + 500 * (y["hot"] - 300)

    watts, resistance = np.array([1e4, 3e4]), RESISTANCE / (1 - 500 * RESISTANCE)
    sweep = model().sweep(given(law, watts=watts), t_end=1000)
    np.testing.assert_allclose(sweep.output("hot", 1000), 300 + watts * resistance, atol=2 * ATOL)
    rest = model().steady(given(law, watts=1e4))
    assert rest.jacobian("hot", wrt=["watts"]) == pytest.approx([resistance], rel=1e-3)


@pytest.mark.parametrize("kind", ["compact", "decomposed", "assembly"])
def test_rest_is_reached_from_the_initial_value_and_not_from_the_end_of_a_range(kind):
    """Above 295 K the air gets warm, and below it cold."""
    air = ddvs.Feedback(lambda y: 295 + 10 * np.tanh(y[named(kind, "far")] - 295))
    rest = model(kind).steady(VALUES | {"q": 0.0, "air": air})
    assert rest.output(named(kind, "far")) == pytest.approx(305, abs=ATOL)


def test_two_inputs_follow_at_once():
    values = given(lambda y: 5e4 + 300 * (y["far"] - y["hot"]))
    values["air"] = ddvs.Feedback(lambda y: 290 + 0.2 * (y["hot"] - 290))
    rest = model().steady(values)
    q = 5e4 / (1 + 300 * 0.6 * LENGTH / VALUES["k"])
    assert rest.output("hot") == pytest.approx(290 + q * RESISTANCE / 0.8, abs=ATOL)


def counting():
    calls = iter(range(10**9))
    return lambda y: next(calls)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.solve(given(lambda y: y["Tj"])), "asks for 'Tj'"),
        (lambda m: m.solve(given(lambda y: [1, 2])), "must return one number"),
        (lambda m: m.solve(given(lambda y: np.nan)), "not finite"),
        (lambda m: m.solve(given(counting())), "must keep no state"),
        (lambda m: m.solve(given(lambda y: 1, hot=2.0)), "named as outputs"),
        (lambda m: m.solve(given(lambda y: 1e5 * (y["hot"] < 303))), "keeps switching"),
        (lambda m: m.solve(given(len) | {"k": ddvs.Feedback(len)}), "'k' is a parameter"),
        (lambda m: m.stepper(given(len)), "only a model's solve"),
        (lambda m: problem().solve(given(len)), "NonlinearProblem"),
        (lambda m: ddvs.Feedback(3.0), "must be a function"),
    ],
)
def test_bad_laws_name_their_cause(call, cause):
    with pytest.raises((ValueError, TypeError, KeyError, ddvs.ToleranceError), match=cause):
        call(model())
