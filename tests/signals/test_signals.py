"""Signals and inputs are resolved with all their features, or refused."""

import math
import pickle
import re

import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad

from dolfinx_ddvs import ToleranceError
from dolfinx_ddvs.signals.sources import Signals
from tests.support.formulas import expr, plain

ROOT_PI = math.sqrt(math.pi)


def drive(*texts, t_end=1.0, p=(0.0,), **inputs):
    signals = Signals(tuple(map(expr, texts)), ("unused", "p"), t_end)
    return signals.drive(np.column_stack([np.arange(len(p)), p]), inputs)


def integrals(drive, times):
    """Each signal's integral from 0, ``(samples, signals, times)``."""
    none = np.zeros((1, drive.count))
    return drive.respond(none, np.eye(drive.count)[None], none, np.atleast_1d(times))


def panels(drive):
    return sum(source.pieces.widths.shape[1] for source in drive.sources)


@pytest.mark.parametrize("t_end", [1.0, 1e-6, 3e9])
@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("1", 1),
        ("exp(-t**2)", ROOT_PI / 2 * math.erf(1)),
        ("sqrt(t)", 2 / 3),
        ("sqrt(1 - t*t + 1e-15)", math.pi / 4),
        ("exp(-1/t)", special.expn(2, 1)),
        ("exp(-1e9*t)", 1e-9),
        ("where(t == 0, 1, sin(t)/t)", special.sici(1)[0]),
        ("where(t <= 0.5, 0, sqrt(abs(t - 0.5)))", 2 / 3 * 0.5**1.5),
        ("sin(2000*t)**2", 0.5 - math.sin(4000) / 8000),
        ("where(0.3 < t and t < 0.300001, 1, 0)", 1e-6),
        ("where(abs(t - 0.3) < 1e-6, 1, 0)", 2e-6),
        ("where((t - 0.3)**2 < 1e-12, 1, 0)", 2e-6),
        ("max(0, 1 - abs(t - 0.7)*1e6)", 1e-6),
        ("exp(-((t - 0.37)/1e-6)**2)", ROOT_PI * 1e-6),
        ("exp(-(t - 0.37)*(t - 0.37)/1e-12)", ROOT_PI * 1e-6),
        ("t + 1e3*exp(-((t - 0.37)/1e-6)**2)", 0.5 + ROOT_PI * 1e-3),
        ("1/cosh((t - 0.37)*1e6)**2", 2e-6),
        ("tanh((t - 0.37)*1e7) - tanh((t - 0.3701)*1e7)", 2e-4),
        ("1 - tanh(((t - 0.37)*1e4)**2)", 2e-4 * quad(lambda x: 1 - math.tanh(x * x), 0, 8)[0]),
        ("1/(1 + ((t - 0.37)*1e7)**2)", (math.atan(0.63e7) + math.atan(0.37e7)) / 1e7),
        ("where(0.999999 < sin(200*3.141592653589793*t), 1, 0)", math.acos(0.999999) / math.pi),
        ("exp(1e6*(sin(20*3.141592653589793*t) - 1))", special.i0e(1e6)),
        ("sin(10*3.141592653589793*t)**2000", math.comb(2000, 1000) / 4**1000),
        ("abs(sin(50*3.141592653589793*t))", 2 / math.pi),
        ("acos(cos(20*3.141592653589793*t))", math.pi / 2),
        ("atan2(sin(20*3.141592653589793*t), cos(20*3.141592653589793*t))**2", math.pi**2 / 3),
        ("1 + where(t < 1e-6, 1e6*sin(1e7*t), 0)", 1 + (1 - math.cos(10)) / 10),
        ("exp(-1e7*t)*sin(1e8*t)", 1e8 / (1e14 + 1e16)),
        ("bessel_j(1, 100*t)", (1 - special.j0(100)) / 100),
        ("(1 - exp(-1e-7*t))*1e7", 0.5 - 1e-7 / 6),
    ],
)
def test_every_feature_is_found_in_any_units(text, integral, t_end):
    found = drive(re.sub(r"\bt\b", f"(t/{t_end})", text), t_end=t_end)
    assert integrals(found, t_end).item() / t_end == pytest.approx(integral, rel=2e-8, abs=0)
    assert found.error < 1e-7
    assert panels(found) < 4000


def test_steps_and_ramps_take_one_low_panel_each():
    found = drive("where(t < 0.3, 1, 0)", "min(t, 0.6)", "where(t*t < 0.5, 0, 2)")
    assert found.sources[0].pieces.coefficients.shape == (1, 4, 3, 2)
    times, sizes = found.jumps()
    assert np.allclose(times, [0.3, 0.5**0.5], rtol=1e-15, atol=0)
    assert np.allclose(sizes, [[-1, 0], [0, 0], [0, 2]])
    assert np.allclose(found.derivatives(np.array([0.1, 0.9]))[0], [[0, 0], [1, 0], [0, 0]])


@pytest.mark.parametrize(
    "text", ["sqrt(t)", "sin(300*t)", "exp(-((t - 0.4)*1e6)**2)", "abs(t - 0.3)"]
)
def test_a_continuous_signal_has_no_jumps(text):
    assert abs(drive(text).jumps()[1]).sum() < 1e-7


def test_values_are_those_of_the_expression_at_a_jump_too():
    times = np.array([0.5, 0.0, 1.0, 0.5, 0.25])
    texts = "where(t < 0.5, 1, 2)", "where(t <= 0.5, 1, 2)", "sin(t)"
    assert np.array_equal(drive(*texts).values(times)[0], [plain(text, t=times) for text in texts])
    assert drive(*texts).values(times[:0]).shape == (1, 3, 0)


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("sin(200*p*t)", "(1 - cos(200*p*t))/(200*p)"),
        ("exp(-t/p**8)", "-p**8*expm1(-t/p**8)"),
        ("where(t < p, 1, 0)", "min(t, p)"),
        ("where(t*t < p, 1, 0)", "min(t, sqrt(p))"),
        ("exp(-((t - p)*1e5)**2)", "sqrt(pi)/2e5*(1 + erf((t - p)*1e5))"),
    ],
)
def test_each_sample_gets_its_own_signal(text, integral):
    p, times = np.linspace(0.1, 1.2, 23), np.array([1.0, 0.33, 0.0, 0.77])
    found = drive("cos(t)", text, p=p)
    expected = plain(integral, p=p[:, None], t=times)
    assert np.allclose(integrals(found, times)[:, 1], expected, rtol=1e-8, atol=1e-13)
    assert np.allclose(integrals(found, times)[:, 0], np.sin(times))
    assert np.allclose(found.values(times)[:, 1], plain(text, p=p[:, None], t=times))


def test_a_signal_near_underflow_raises_no_alarm():
    assert drive("exp(-p - 30*t*t)", p=np.linspace(600, 760, 81)).error < 1e-9
    assert all(drive("exp(-p - 30*t*t)", p=[p]).error < 1e-9 for p in range(660, 750, 10))


def test_a_fixed_drive_is_built_once_and_not_pickled():
    signals = Signals((expr("sin(t)"),), ("p",), 1.0)
    before = pickle.dumps(signals)
    assert signals.drive(np.ones((1, 1)), {}) is signals.drive(np.zeros((5, 1)), {})
    assert pickle.dumps(signals) == before


def test_what_cannot_be_resolved_is_named():
    with pytest.raises(ValueError, match=r"sin\(100000000\*t\) could not be resolved"):
        drive("1", "sin(1e8*t)")
    with pytest.raises(ToleranceError, match=r"t\*\*\(-0.45\) is resolved only to"):
        drive("t**-0.45")
    with pytest.raises(ValueError, match=r"sqrt\(p - t\) is nan"):
        drive("sqrt(p - t)", p=[2, 0.5])
    with pytest.raises(ToleranceError, match="switch too often"):
        drive("where(sin(1e7*t) < 0, 1, 0)")


@pytest.mark.parametrize(
    ("given", "integral", "most"),
    [
        (2, 2, 1),
        (np.float32(2), 2, 1),
        (lambda t: 2, 2, 1),
        (np.cos, math.sin(1), 2),
        (math.cos, math.sin(1), 2),
        (lambda t: np.max(np.append(t, 0.5)), 0.625, 4),
        (lambda t: np.array([t]), 0.5, 1),
        (lambda t: 1.0 if t < 0.3 else 0.0, 0.3, 2),
        (lambda t: t <= 0.5, 0.5, 3),
        (lambda t: 1.0 * (0.7 < t < 0.7001), 1e-4, 3),
        (lambda t: 1.0 * (t < 1e-9), 1e-9, 2),
        (lambda t: (t * 50) % 1 < 0.1, 0.1, 101),
        (lambda t: abs(t - 0.3), 0.29, 60),
        (lambda t: np.exp(-(((t - 0.37) * 3e4) ** 2)), ROOT_PI / 3e4, 100),
        (lambda t: np.sin(600 * t) ** 2, 0.5 - math.sin(1200) / 2400, 1100),
        (lambda t: np.cos(t).astype(np.float32), math.sin(1), 64),
        (([0, 1], [1, 3]), 2, 1),
        ([[-1, 0.5, 2], [0, 3, 0]], 2.5, 2),
        (np.array([[0, 0.3, 0.3, 1], [1, 1, 0, 0]]), 0.3, 2),
        (([0, 0, 1, 1], [9, 1, 1, 9]), 1, 1),
        ((np.linspace(0, 1 - 1e-12, 10001), np.arange(10001) % 2), 0.5, 10000),
        (expr("where(t < 1e-8, 1, 0)"), 1e-8, 2),
    ],
)
def test_inputs_of_every_kind(given, integral, most):
    found = drive("u", u=given)
    assert integrals(found, 1.0).item() == pytest.approx(integral, rel=2e-8, abs=0)
    assert panels(found) <= most


def test_inputs_mix_with_time_parameters_and_each_other():
    texts = "u*sin(p*t) + 1", "where(t < 0.4, u, 2*v)/2", "v*t"
    p, v, times = np.array([1.0, 30.0]), np.array([3.0, -1.0]), np.linspace(0, 1, 200_001)
    found = drive(*texts, p=p, u=([0, 0.7, 1], [0, 2, 1]), v=v)
    u = np.interp(times, [0, 0.7, 1], [0, 2, 1])
    expected = np.stack([plain(x, t=times, p=p[:, None], u=u, v=v[:, None]) for x in texts], axis=1)
    assert np.allclose(found.values(times), expected)
    middles = (expected[..., 1:] + expected[..., :-1]) / 2
    assert np.allclose(integrals(found, 1.0)[..., 0], middles.mean(axis=2), atol=1e-5)


def test_inputs_are_copied():
    samples, level = np.ones(2), [1.0]
    signals = Signals((expr("u"), expr("v")), (), 1.0)
    prepared = signals.prepare({"u": ([0, 1], samples), "v": lambda t: level[0] * (t <= 0.3)})
    samples[:] = level[0] = 5.0
    found = signals.drive(np.empty((1, 0)), pickle.loads(pickle.dumps(prepared)))
    times = np.array([0.1, 0.3, np.nextafter(0.3, 1)])
    assert np.allclose(found.values(times), [[1, 1, 1], [1, 1, 0]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([0, 0.6, 0.5, 1], [0, 1, 2, 3]), "not sorted"),
        (([0, 0.9], [0, 1]), "do not cover"),
        (([0.1, 1], [0, 1]), "do not cover"),
        (([0, 1], [0, np.nan]), "finite"),
        (([0, 1], [0, 1j]), "complex"),
        (([0, 1], [0, 1, 2]), "one length"),
        (([0, 1], [0, [1, 2]]), "ragged"),
        (([], []), "at least two"),
        (([0, 1], np.ma.array([0, 1], mask=[0, 1])), "masked"),
        (np.zeros((5, 2)), "transpose"),
        ((0.0, 1.0), "no times"),
        (np.ones(4), "array of 4 numbers"),
        (np.inf, "finite"),
        ("on", "must be a number"),
        (None, "must be a number"),
        (lambda t: np.where(t > 0.5, np.nan, 0), "finite"),
        (lambda t: 1j * t, "complex"),
        (lambda t: [t, t], "one number"),
        (lambda t: None, "real numbers"),
        (lambda: 1, "failed at t"),
    ],
)
def test_bad_inputs_are_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        drive("u", u=given)
    assert "'u'" in str(caught.value)


def test_a_noisy_callable_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="input 'u' gives different values"):
        drive("u", u=lambda t: random.random(np.shape(t)))
    with pytest.raises(ValueError, match="input 'u' could not be resolved"):
        drive("u", u=lambda t: np.sin(1e9 * t))


def test_a_steady_problem_takes_numbers_only():
    found = drive("1", "2*u", t_end=None, p=[0, 0], u=np.array([1.0, 3.0]))
    assert found.values(np.zeros(1))[..., 0].tolist() == [[1, 2], [1, 6]]
    with pytest.raises(ValueError, match="steady"):
        drive("u", t_end=None, u=np.sin)
