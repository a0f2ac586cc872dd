"""Signal transforms and the Lobatto sum against closed forms, and the methods' settings."""

import dataclasses

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.online.ddvs.lobatto import inverse_transform, lobatto_rule
from dolfinx_ddvs.online.ddvs.transforms import Signal
from dolfinx_ddvs.symbolic.expressions import TIME as T
from dolfinx_ddvs.symbolic.expressions import Expr, number

W = lobatto_rule(20, 0, 20)[0]


def op(name, *args):
    return Expr(name, tuple(arg if isinstance(arg, Expr) else number(arg) for arg in args))


def transform(expression, extension="whole-line", t_end=1.0, frequencies=W, **symbols):
    return Signal(expression, "g(t)", t_end, extension).transform(symbols, frequencies)


def gaussian(width):
    return op("exp", op("mul", -1, op("pow", op("div", T, width), 2)))


def pulse(start, stop):
    return op("and", op("lt", start, T), op("lt", T, stop))


def box(start, stop):
    middle, length = (start + stop) / 2, stop - start
    return length * np.sinc(W * length / (2 * np.pi)) * np.exp(-1j * W * middle)


BELL = op("add", 1, op("mul", T, T))
DECAY = op("exp", op("mul", -1, T))
LATE = op("add", T, -3)
WHOLE_LINE = {
    "gaussian": (gaussian(1), np.sqrt(np.pi) * np.exp(-(W**2) / 4)),
    "odd 1/t tail": (op("div", T, BELL), -1j * np.pi * np.sign(W) * np.exp(-W)),
    "shifted 1/t tail": (
        op("div", LATE, op("add", 1, op("mul", LATE, LATE))),
        -1j * np.pi * np.sign(W) * np.exp(-W - 3j * W),
    ),
    "even tail": (
        op("div", op("add", 2, op("mul", -1, BELL)), op("pow", BELL, 2)),
        np.pi * W * np.exp(-W),
    ),
    "kink": (op("exp", op("mul", -1, op("abs", T))), 2 / (1 + W**2)),
    "zero times overflow": (op("mul", DECAY, op("lt", 0, T)), 1 / (1 + 1j * W)),
    "jumps": (pulse(0.2137, 1.7), box(0.2137, 1.7)),
    "short pulse": (pulse(0.30001, 0.30002), box(0.30001, 0.30002)),
    "zero": (number(0), 0 * W),
}


@pytest.mark.parametrize("name", WHOLE_LINE)
def test_whole_line_transform(name):
    expression, exact = WHOLE_LINE[name]
    np.testing.assert_allclose(transform(expression), exact, rtol=0, atol=1e-10 * abs(exact).max())


def test_oscillating_tail():
    exact = 0.5j * np.pi * (np.exp(-abs(W + 3)) - np.exp(-abs(W - 3)))
    found = transform(op("div", op("sin", op("mul", 3, T)), BELL))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 3e7])
def test_any_unit_of_time(unit):
    width = Expr("parameter", name="tau")
    found = transform(gaussian(width), t_end=unit, frequencies=W / unit, tau=unit)
    np.testing.assert_allclose(found / unit, WHOLE_LINE["gaussian"][1], rtol=0, atol=1e-11)
    assert not found.imag.any()


def test_zero_extension():
    np.testing.assert_allclose(transform(number(1), "zero", 2.0), box(0, 2), atol=1e-12)
    exact = (1 - np.exp(-1 - 1j * W)) / (1 + 1j * W)
    np.testing.assert_allclose(transform(DECAY, "zero"), exact, atol=1e-12)


@pytest.mark.parametrize(
    "expression",
    [
        number(1),
        T,
        DECAY,
        op("sin", T),
        op("tanh", T),
        op("lt", 0.5, T),
        op("mul", op("sqrt", T), DECAY),
        op("div", 1, op("sqrt", BELL)),
        op("div", T, op("pow", BELL, 0.75)),
        op("div", gaussian(1), op("abs", op("add", T, 0.3))),
    ],
)
def test_signal_without_a_transform_is_refused(expression):
    with pytest.raises(ValueError, match=r"signal g\(t\) .*extension='zero'.*default method"):
        transform(expression)


@pytest.mark.parametrize("n", [2, 3, 8, 15])
def test_lobatto_rule_has_both_ends_and_full_degree(n):
    points, weights = lobatto_rule(n, 0, 2)
    assert (points[0], points[-1]) == (0, 2)
    degrees = np.arange(2 * n - 2)
    np.testing.assert_allclose(
        weights @ points[:, None] ** degrees, 2.0 ** (degrees + 1) / (degrees + 1)
    )


def test_inverse_transform_undoes_a_jump_at_zero_frequency():
    frequencies, weights = lobatto_rule(40, 0, 30)
    spectrum = transform(op("div", T, BELL), frequencies=frequencies)
    times = np.linspace(0, 1, 11)
    real, imaginary = inverse_transform(frequencies, weights, times)
    found = spectrum.real @ real + spectrum.imag @ imaginary
    np.testing.assert_allclose(found, times / (1 + times**2), atol=1e-10)


@pytest.mark.parametrize("method", [ddvs.FTVS, ddvs.FTDDVS])
@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("omega_max", 0, ValueError),
        ("omega_max", np.nan, ValueError),
        ("omega_max", np.inf, ValueError),
        ("omega_max", "20", TypeError),
        ("n_omega", 1, ValueError),
        ("n_omega", 20.0, TypeError),
        ("n_train", 0, ValueError),
        ("n_train", None, TypeError),
        ("n_train", True, TypeError),
        ("extension", "periodic", ValueError),
    ],
)
def test_bad_setting_is_named(method, name, value, error):
    with pytest.raises(error, match=name):
        method(**{"omega_max": 20, "n_omega": 20, name: value})


def test_term_counts():
    assert ddvs.FTVS(np.float32(20), np.int64(9), n_terms=None) == ddvs.FTVS(20, 9)
    with pytest.raises(ValueError, match="n_terms"):
        ddvs.FTVS(20, 20, n_terms=0)
    for name in ("n_schur", "n_load", "n_interface", "n_interior"):
        with pytest.raises(TypeError, match=name):
            ddvs.FTDDVS(20, 20, **{name: 1.5})
    with pytest.raises(dataclasses.FrozenInstanceError):
        ddvs.FTDDVS(20, 20).n_schur = 3
