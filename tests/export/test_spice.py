"""Subcircuits, in ngspice with its default options."""

import re

import numpy as np
import pytest

import dolfinx_ddvs as ddvs
from cases.simulators import ngspice, pwl
from dolfinx_ddvs.symbolic.expressions import TIME, number
from tests.export.clients import needs_ngspice
from tests.export.parts import FLUX, PARTS, SAVED, apply, insulated, pipe, stack, with_output

RELTOL = 1e-3
"""SPICE's default. Errors are judged against each output's swing, and not its 293 K."""


@needs_ngspice
@pytest.mark.parametrize("name", PARTS)
def test_ngspice_follows_the_plain_loop(name, tmp_path):
    part = PARTS[name]()
    outputs = [each for each in part.measures if each != "hot"]
    part.model.export(tmp_path / "part.cir", part.values, outputs=outputs)
    times, inputs = part.traces
    currents = [pwl(times, each) for each in inputs.values()]
    times, found = ngspice(tmp_path / "part.cir", currents, len(outputs), times[-1], 1000)
    errors = part.errors(times, dict(zip(outputs, found, strict=True)), between=True)
    assert max(errors.values()) < 3 * RELTOL, errors


@needs_ngspice
def test_the_first_steps_of_a_coarse_run_are_right(tmp_path):
    part = stack()
    part.model.export(tmp_path / "part.cir", part.values, outputs=["top"])
    times, (found,) = ngspice(tmp_path / "part.cir", ["0", "200"], 1, 1000, steps=20)
    early = times < 1
    exact = part.model.solve(part.values | {"heater": 0, "flux": 200}).output("top", times[early])
    assert abs(found[early] - exact).max() < 3 * RELTOL * np.ptp(exact)


@needs_ngspice
def test_the_operating_point_is_the_steady_state(tmp_path):
    part = stack()
    part.model.export(tmp_path / "part.cir", part.values, outputs=["top", "loss"])
    _, found = ngspice(tmp_path / "part.cir", ["30", "100"], 2, None, analysis="op")
    layers = np.diff([1e-7, 2e-7, 1e-4, 1.5e-4, 2e-3, 3e-2]) / [1.4, 130, 2.7, 400, 200]
    np.testing.assert_allclose(found[:, 0] - [293.15, 0], [100 * layers.sum() + 0.1, 100], 1e-4)


@needs_ngspice
def test_a_steady_model_is_a_circuit_with_no_capacitor(tmp_path):
    model = ddvs.load(SAVED / "steady.ddvs")
    values = {name: float(each[0]) for name, each in model.sample(1).items()}
    model.export(tmp_path / "part.cir", values)
    expected = [model.solve(values).output(name) for name in model.state_space(values).outputs]
    _, found = ngspice(tmp_path / "part.cir", [], len(expected), None, analysis="op")
    np.testing.assert_allclose(found[:, 0], expected)


def test_a_netlist_holds_only_ordinary_elements(tmp_path):
    stack().model.export(tmp_path / "part.cir", stack().values, outputs=["top", "loss"])
    lines = (tmp_path / "part.cir").read_text().splitlines()
    assert {line[0] for line in lines} <= set("*.+RCEGHIV")
    assert not [line for line in lines if "IC=" in line]  # which pins Xyce's operating point
    cards = [line for line in lines if line[0] == "."]
    assert cards == [".subckt part heater flux top loss", ".ends part"]


@needs_ngspice
def test_formulas_of_time_and_inputs_hold_also_past_the_window(tmp_path):
    part = stack()
    wave = apply("pow", apply("sin", apply("div", TIME, 90)), 3)
    gate = apply("where", apply("and", apply("lt", 300, TIME), apply("le", FLUX, 150)), FLUX, 7)
    offset = apply("add", apply("mul", 100, wave), apply("max", gate, apply("sqrt", FLUX)))
    factor = apply("add", apply("div", FLUX, 200), apply("exp", apply("div", TIME, -900)))
    model = with_output(part.model, offset=offset, factors=(factor,))
    model.export(tmp_path / "part.cir", part.values)
    times, (found,) = ngspice(tmp_path / "part.cir", ["0", "PWL(0 0 2000 200)"], 1, 2000)
    symbols, inside = {"flux": times / 10}, times < 1000
    field = (found - offset.evaluate(symbols, times)) / factor.evaluate(symbols, times)
    solution = part.model.solve(part.values | {"heater": 0, "flux": lambda t: t / 10})
    np.testing.assert_allclose(field[inside], solution.output("top", times[inside]), atol=0.3)
    assert (abs(field - 293.25) < 0.5).all()


@needs_ngspice
def test_a_short_pulse_is_not_stepped_over(tmp_path):
    pulse = apply("and", apply("lt", 0.7123, TIME), apply("lt", TIME, 0.7124))
    bell = apply("exp", apply("mul", -1e8, apply("pow", apply("add", TIME, -1.3), 2)))
    offset = apply("add", pulse, bell)
    with_output(pipe().model, offset=offset, factors=(number(0),)).export(
        tmp_path / "part.cir", pipe().values
    )
    times, (found,) = ngspice(tmp_path / "part.cir", [], 1, 2, steps=10)
    assert np.trapezoid(found, times) == pytest.approx(1e-4 * (1 + np.pi**0.5), rel=1e-4)


def gate(first, last):
    return apply("and", apply("lt", first, TIME), apply("lt", TIME, last))


SINE, BELL = apply("sin", apply("mul", 2 * np.pi, TIME)), np.pi**0.5 * 1e-3
LATE = {
    "pulse": (gate(17.123, 17.124), 1e-3),
    "bell": (apply("exp", apply("mul", -1e6, apply("pow", apply("add", TIME, -31.3), 2))), BELL),
    "train": (apply("lt", np.cos(1e-3 * np.pi), SINE), 40e-3),
    "square": (apply("lt", 0, SINE), 20),
    "growing train": (apply("mul", TIME, apply("lt", np.cos(1e-3 * np.pi), SINE)), 0.79),
    "wave and pulse": (
        apply("add", apply("mul", SINE, SINE), apply("mul", 1e4, gate(9, 9.001))),
        30,
    ),
}
"""Signals, and their integrals up to t = 40."""


@needs_ngspice
@pytest.mark.parametrize("name", LATE)
def test_a_signal_is_followed_long_after_the_window_by_a_coarse_run(name, tmp_path):
    signal, integral = LATE[name]
    model = with_output(pipe().model, offset=signal, factors=(number(0),))
    model.export(tmp_path / "part.cir", pipe().values)
    times, (found,) = ngspice(tmp_path / "part.cir", [], 1, 40, steps=10)
    assert np.trapezoid(found, times) == pytest.approx(integral, rel=RELTOL)
    cards = (tmp_path / "part.cir").read_text().replace("\n+", "").splitlines()
    assert all(re.fullmatch(r"\S+ \S+ \S+ [VI]=\{.*\}", each) for each in cards if each[0] == "B")


def test_switches_that_neither_repeat_nor_end_are_refused(tmp_path):
    model = with_output(pipe().model, offset=apply("lt", 0.99, apply("sin", apply("pow", TIME, 2))))
    with pytest.raises(ValueError, match=r"neither repeats nor comes to rest.*Make it an Input"):
        model.export(tmp_path / "part.cir", pipe().values)


@needs_ngspice
def test_a_table_follows_the_swing_of_a_signal_and_not_its_293_kelvin(tmp_path):
    air = apply("add", 293.15, apply("sin", apply("mul", 3, apply("min", TIME, 1.5))))
    model = with_output(pipe().model, offset=air, factors=(number(0),))
    model.export(tmp_path / "part.cir", pipe().values)
    times, (found,) = ngspice(tmp_path / "part.cir", [], 1, 4)
    np.testing.assert_allclose(found, air.evaluate({}, times), rtol=0, atol=1e-5)


@needs_ngspice
def test_an_insulated_body_has_no_steady_state_and_starts_from_its_initial_value(tmp_path):
    insulated().export(tmp_path / "part.cir", {"k": 130.0}, outputs=["mean"])
    times, (found,) = ngspice(tmp_path / "part.cir", ["100"], 1, None, analysis="tran 100 1e4")
    np.testing.assert_allclose(found, 293.15 + 100 * times / 2e4, rtol=0, atol=1e-3)


def test_a_function_that_spice_lacks_is_refused_by_name(tmp_path):
    model = with_output(stack().model, offset=apply("erf", FLUX))
    with pytest.raises(ValueError, match=r"erf\(flux\): SPICE has no function erf"):
        model.export(tmp_path / "part.cir", stack().values)
