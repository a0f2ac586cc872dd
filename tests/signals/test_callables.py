"""No pulse of a Python function is missed, however short: what cannot be followed is refused."""

import bisect
import math
from functools import lru_cache, partial
from math import exp

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, signal, special

from dolfinx_ddvs.signals.tracing import reading
from tests.signals.test_signals import ROOT_PI, drive, integrals

pytestmark = pytest.mark.filterwarnings("error")

W = 1e-7
TIMES, SPIKE = np.array([0, 0.3, 0.3 + W, 0.3 + 2 * W, 1]), np.array([0, 0, 1.0, 0, 0])
TABLE = pd.DataFrame({"time": TIMES, "power": SPIKE})
STARTS = np.linspace(0.01, 0.99, 10)


class Laser:
    def __init__(self):
        self.measured = interpolate.interp1d(TIMES, SPIKE)

    def shape(self, x):
        return math.exp(-x * x)

    def __call__(self, t):
        return self.shape((t - 0.37) / W)


LASER = Laser()


def shots(t):
    for start in STARTS:
        if start <= t < start + W:
            return 1.0
    return 0


def masked(t):
    power = np.zeros_like(t)
    power[(t > 0.3) & (t < 0.3 + W)] = 1
    return power


SHORT_TABLE = interpolate.interp1d(TIMES[1:4], SPIKE[1:4])


def or_zero(function):
    def power(t):
        try:
            return float(function(t))
        except (ValueError, TypeError):
            return 0.0

    return power


def with_closure(function):
    return lambda t: function(-(((t - 0.37) / W) ** 2))


PULSES = {
    "if": (lambda t: 1.0 if 0.3 < t < 0.3 + W else 0, W),
    "loop": (shots, 10 * W),
    "mask": (masked, W),
    "asarray": (lambda t: np.where(abs(np.asarray(t, dtype=float) - 0.3) < W, 1, 0), 2 * W),
    "select": (lambda t: np.select([t < 0.3, t < 0.3 + W], [0, 1], 0), W),
    "piecewise": (lambda t: np.piecewise(t, [(t > 0.3) & (t < 0.3 + W)], [1, 0]), W),
    "clip": (lambda t: np.clip(1 - abs(t - 0.3) / W, 0, None), W),
    "heaviside": (lambda t: np.heaviside(t - 0.3, 0) - np.heaviside(t - 0.3 - W, 0), W),
    "numpy": (with_closure(np.exp), ROOT_PI * W),
    "math": (with_closure(math.exp), ROOT_PI * W),
    "float": (lambda t: 5 * float(exp(-(((t - 0.37) / W) ** 2))), 5 * ROOT_PI * W),
    "erf": (lambda t: special.erf((t - 0.3) * 1e9) - math.erf((t - 0.3 - W) * 1e9), 2 * W),
    "object": (LASER, ROOT_PI * W),
    "attribute": (lambda t: LASER.measured(t), W),
    "except": (or_zero(SHORT_TABLE), W),
    "domain": (or_zero(lambda t: math.sqrt(1 - ((t - 0.3) / W) ** 2) ** 2), 4 / 3 * W),
    "nan": (lambda t: np.nan_to_num(np.sqrt(1 - ((t - 0.3) / W) ** 2)) ** 2, 4 / 3 * W),
    "list": (
        partial(lambda lasers, t: sum(each(t) for each in lasers), [LASER] * 2),
        2 * ROOT_PI * W,
    ),
    "cache": (lru_cache(with_closure(exp)), ROOT_PI * W),
    "sum": (lambda t: np.exp(-(((t - STARTS[:3]) / W) ** 2)).sum(), 3 * ROOT_PI * W),
    "modulo": (lambda t: t % 5e-4 < W, 2000 * W),
    "train": (lambda t: np.exp(-(((t % 0.05 - 0.02) / W) ** 2)), 20 * ROOT_PI * W),
    "crests": (lambda t: math.sin(200 * math.pi * t) > 1 - 1e-8, math.acos(1 - 1e-8) / math.pi),
    "chirp": (
        lambda t: (20 * t * t + 0.5) % 1 < 1e-6,
        sum(((k + 1e-6) / 20) ** 0.5 - (k / 20) ** 0.5 for k in np.arange(0.5, 20)),
    ),
    "square": (lambda t: (1 + signal.square(20 * np.pi * (t + 0.03), 1e-6)) / 2, 1e-6),
    "bisect": (lambda t: SPIKE[bisect.bisect(TIMES, t) - 1], W),
    "interp": (lambda t: np.interp(t, TABLE.time, TABLE["power"]), W),
    "partial": (partial(np.interp, xp=TIMES[:4], fp=SPIKE[:4], period=0.5), 2 * W),
    "nearest": (interpolate.interp1d(TIMES, SPIKE, "nearest"), W),
    "pchip": (interpolate.PchipInterpolator(TIMES, SPIKE), W),
    "bspline": (interpolate.make_interp_spline(TIMES, SPIKE, 1), W),
    "fitpack": (interpolate.InterpolatedUnivariateSpline(TIMES, SPIKE, k=1), W),
}


@pytest.mark.parametrize("kind", PULSES)
def test_a_pulse_between_the_samples_is_found(kind):
    function, integral = PULSES[kind]
    with np.errstate(invalid="ignore"):
        found = drive("u", u=function)
    assert integrals(found, 1.0).item() == pytest.approx(integral, rel=2e-8, abs=0)


@settings(max_examples=30)
@given(st.floats(0.01, 0.9), st.floats(-9, -5), st.floats(-6, 9), st.booleans())
def test_any_pulse_on_a_wave_in_any_units(place, decades, units, smooth):
    t_end = 10**units
    start, width = place * t_end, 10**decades * t_end

    def power(t):
        x = (t - start) / width
        pulse = math.exp(-x * x) / ROOT_PI if smooth else 0 <= x < 1
        return max(math.sin(2 * math.pi * t / t_end), 0) + pulse * t_end / width

    found = integrals(drive("u", t_end=t_end, u=power), t_end).item()
    assert found / t_end == pytest.approx(1 + 1 / math.pi, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: special.digamma(t + 2), "ufunc 'psi'"),
        (or_zero(lambda t: special.digamma(t + 2)), "ufunc 'psi'"),
        (lambda t: np.float64(t) + (0.3 < t < 0.3 + W) / W, "compiled code"),
        (lambda t: t if type(t) is float else 0 * t, "other values"),
        (lambda t: math.floor(t * 200), "too often"),
    ],
)
def test_what_cannot_be_followed_is_refused(function, cause, monkeypatch):
    monkeypatch.setattr(reading, "MOST_STRETCHES", 100)
    with pytest.raises(ValueError, match=f"'u' cannot be followed.*{cause}.*as a trace"):
        drive("u", u=function)


def test_a_compiled_pulse_is_refused_and_its_python_is_followed():
    pulse = numba.njit(lambda t: 1e3 if 317.003 < t < 317.013 else 0.0)
    with pytest.raises(ValueError, match="cannot be followed"):
        drive("u", t_end=1e3, u=pulse)
    assert integrals(drive("u", t_end=1e3, u=pulse.py_func), 1e3).item() == pytest.approx(10)


def test_following_changes_nothing_of_the_users():
    laser = Laser()
    before = dict(vars(laser)), dict(globals()), math.exp
    drive("u", u=lambda t: laser(t) + exp(t))
    assert (vars(laser), globals(), math.exp) == before
