"""Modes driven by signals, against closed forms and exact rational arithmetic."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_ddvs.signals import causal_weights, response
from dolfinx_ddvs.signals.sources import Signals
from tests.support.formulas import expr

SHAPES = {
    "step": "1",
    "bell": "exp(-t**2)",
    "sine": "sin(200*t)",
    "root": "sqrt(t)",
    "ramp": "min(t, 0.3)",
    "pulse": "where(0.3 < t and t < 0.300001, 1, 0)",
    "peak": "exp(-((t - 0.4)*1e5)**2)",
    "square": "where(sin(30*t) < 0, -1, 1)",
}


def drive(*texts, t_end=1.0, p=(0.0,), **inputs):
    return Signals(tuple(map(expr, texts)), ("p",), t_end).drive(np.array(p)[:, None], inputs)


def modes(drive, rates, times):
    """The response ``(modes, times)`` to one signal."""
    rates = np.asarray(rates)[None]
    return drive.respond(rates, np.ones((*rates.shape, 1)), 0 * rates, np.asarray(times))[0]


def high_precision(pieces, rate, time):
    """The response to piecewise polynomials, by parts, with digits to spare for the cancelling."""
    with localcontext(prec=400):
        rate, time, y = Decimal(rate), Decimal(time), Decimal(0)
        edges = list(map(Decimal, pieces.edges[0]))
        for start, end, row in zip(edges, edges[1:], pieces.coefficients[0, :, 0], strict=False):
            if start >= time:
                break
            span, width = min(end, time) - start, end - start
            decay = (-rate * span).exp() if rate * span < 10_000 else Decimal(0)
            moment = (1 - decay) / rate
            y = y * decay + Decimal(row[0]) * moment
            for power in range(1, len(row)):
                moment = (span**power - power * moment) / rate
                y += Decimal(row[power]) * moment / width**power
        return float(y)


@pytest.mark.parametrize("text", ["1", "t", "1 - t**3", "exp(-t**2)", "sin(9*t)", "abs(t - 0.3)"])
def test_polynomials_are_integrated_to_rounding_level_at_any_rate(text):
    found = drive(text)
    rates = [-20, -3.1, -1e-3, 1e-14, 1e-5, *np.geomspace(0.3, 60, 14), 1e3, 1e8, 1e12, 1e16]
    times = [1.0, 0.0, 1e-17, 1e-13, 1e-7, 0.01, 0.3, 0.300000001, 0.49, 0.5, 0.77]
    pieces = found.sources[0].pieces
    expected = np.array([[high_precision(pieces, r, t) for t in times] for r in rates])
    peaks = abs(expected).max(axis=1, keepdims=True)
    assert (abs(modes(found, rates, times) - expected) <= 2e-14 * peaks).all()
    singly = np.hstack([modes(found, rates, [t]) for t in times])
    assert (abs(singly - expected) <= 2e-14 * peaks).all()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1.0, 1e9]), st.booleans(), st.booleans())
def test_sines_and_switches_against_their_closed_form(seed, t_end, complex_rates, per_sample):
    random = np.random.default_rng(seed)
    count, size = random.integers(1, 5, 2)
    p = 10 ** random.uniform(0, 3, count if per_sample else 1) / t_end
    rates = (10 ** random.uniform(-1, 9, (count, size)) - 3) / t_end
    forcing, start = (
        random.normal(size=(count, size, 2)) * abs(rates[..., None]),
        random.normal(size=(count, size)),
    )
    if complex_rates:
        rates = rates + 1j * random.normal(size=rates.shape) * 50 / t_end
        forcing, start = forcing * (1 + 2j), start * (2 - 1j)
    times = random.choice([0, 1, *random.random(20) ** 3], random.integers(0, 30)) * t_end
    found = drive("sin(p*t)", "where(t < 1/p, 0, 1)", t_end=t_end, p=p)

    r, w = rates[..., None], p[:, None, None]
    sine = (r * np.sin(w * times) - w * np.cos(w * times) + w * np.exp(-r * times)) / (
        r * r + w * w
    )
    step = -np.expm1(-r * np.maximum(times - 1 / w, 0)) / r
    expected = (
        forcing[..., :1] * sine + forcing[..., 1:] * step + start[..., None] * np.exp(-r * times)
    )
    states = found.respond(rates, forcing, start, times)
    assert states.shape == expected.shape
    assert np.allclose(states, expected, rtol=1e-9, atol=1e-9)
    residues = random.normal(size=rates.shape)
    outputs = found.project(rates, forcing, start, residues, times)
    assert np.allclose(outputs, (residues[..., None] * expected).sum(axis=1).real, atol=1e-8)


def test_blocks_give_the_same_as_one_pass(monkeypatch):
    random = np.random.default_rng(0)
    found = drive("sin(p*t)", "u", p=[3, 50, 9], u=(np.linspace(0, 1, 300), random.random(300)))
    arguments = 50 * random.random((3, 7)), random.random((1, 7, 2)), random.random((3, 7))
    whole = found.respond(*arguments, np.linspace(0, 1, 40))
    monkeypatch.setattr(response, "BLOCK", 16)
    monkeypatch.setattr(response, "STATES", 700)
    assert np.allclose(found.respond(*arguments, np.linspace(0, 1, 40)), whole, rtol=1e-13)


def test_no_signals_and_no_modes():
    times, one = np.linspace(0, 1, 9), np.ones((1, 1))
    assert np.allclose(drive().project(one, np.ones((1, 1, 0)), one, one, times), np.exp(-times))
    none = np.ones((2, 0))
    assert drive("t").respond(none, np.ones((2, 0, 1)), none, times).shape == (2, 0, 9)
    assert np.array_equal(
        drive("t").project(none, np.ones((2, 0, 1)), none, none, times), np.zeros((2, 9))
    )


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("slowest", "fastest"), [(0, 0), (20, 1e4), (-1.5, 1e9), (-5, 100)])
def test_weights_match_exact_integration_for_each_mode(name, slowest, fastest):
    found, times = drive(SHAPES[name]), np.append(np.linspace(0, 1, 41), [1e-7, 0.300001, 0.4])
    rates = slowest - 1 + np.geomspace(1, fastest - slowest + 1, 97)[:, None]
    source = found.sources[0]
    fitted = source.weights.find(rates, times)
    assert fitted is not None or (name in ("pulse", "peak") and fastest > 1e6)
    one = np.ones_like(rates)
    for forcing, start in ((one[..., None], 0 * one), (0 * one[..., None], one)):
        exact = found.respond(rates, forcing, start, times)[:, 0]
        error = abs(found.project(rates, forcing, start, one, times) - exact).max(axis=1)
        assert (error <= 2e-8 * abs(exact).max(axis=1)).all()


def test_a_bad_fit_is_not_used(monkeypatch):
    monkeypatch.setattr(causal_weights, "_nodes", lambda steps: 6)
    found, rates, times = drive("1"), np.array([[1.0, 1e3]]), np.linspace(0, 1, 11)
    assert found.sources[0].weights.find(rates, times) is None
    outputs = found.project(rates, rates[..., None], 0 * rates, 1 + 0 * rates, times)
    assert np.allclose(outputs, 2 - np.exp(-times) - np.exp(-1e3 * times), rtol=1e-14)


def test_modes_that_cancel_are_summed_exactly():
    rates, times = np.array([[5.0, 5.0 + 2**-24, 1e3]]), np.linspace(0, 1, 11)
    start = np.array([[2.0**24, -(2.0**24), 0]])
    outputs = drive("1").project(rates, np.zeros((1, 3, 1)), start, 1 + 0 * rates, times)
    assert np.allclose(outputs, times * np.exp(-5 * times), rtol=0, atol=1e-8)


def test_results_do_not_depend_on_earlier_calls_or_other_threads():
    def call(drive, case):
        rates = np.geomspace(1, 3.0 ** (case % 9), 6)[None]
        one = np.ones_like(rates)
        return drive.project(rates, one[..., None], one, one, np.linspace(0, 1, 10 + case))

    used, cases = drive("sin(3*t)"), [*range(causal_weights.CACHE_ENTRIES + 10)] * 2
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda case: call(used, case), cases))
    assert len(used.sources[0].weights._kept) == causal_weights.CACHE_ENTRIES
    for case, result in list(zip(cases, results, strict=True))[::7]:
        assert np.array_equal(result, call(drive("sin(3*t)"), case))


def brute_force_rule(drive, fastest):
    edges = drive.sources[0].pieces.edges[0]
    graded = edges[:-1, None] + np.diff(edges)[:, None] * np.geomspace(0.01 / fastest, 1, 30)
    cuts = np.unique(np.append(edges, graded))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("fastest", [0.1, 1e3, 1e8])
def test_quadrature_of_squares(name, fastest):
    found, rates = drive(SHAPES[name]), np.append(-2, np.geomspace(0.1, fastest, 25))

    def squares(times, weights):
        """Of responses, of the difference of nearly equal ones, and of a decay from u0."""
        states = modes(found, rates, times)
        errors = states - modes(found, 1.01 * rates, times) * 1.01
        return np.array([states, errors, np.exp(-np.outer(rates, times))]) ** 2 @ weights

    expected = squares(*brute_force_rule(found, max(fastest, 1)))
    # A difference under 1e-4 of its response lies below what the rule is for.
    floor = 1e-8 * expected[0] * (name not in ("step", "square", "pulse"))
    for fine, tolerance in ((False, [[3e-3], [6e-2], [3e-3]]), (True, 1e-4)):
        times, weights = found.quadrature(fastest, fine)
        assert times.min() > 0 and times.max() < 1 and weights.min() > 0
        assert (abs(squares(times, weights) - expected) <= tolerance * (expected + floor)).all()
