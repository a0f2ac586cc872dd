"""FMUs, in FMPy: its validator and both interfaces, at their default tolerances."""

import ctypes
import functools
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
import ufl
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import dolfinx_ddvs as ddvs
from cases import kinds
from cases.simulators import INTERFACES, simulate
from dolfinx_ddvs.symbolic.expressions import OPERATIONS, TIME, Expr
from tests.export.clients import failure, slave
from tests.export.parts import (
    FLUX,
    PARTS,
    SAVED,
    altered,
    apply,
    insulated,
    pipe,
    stack,
    with_horizon,
    with_output,
)
from tests.support import printed


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    """Each part's FMU. Its parameters start at their centres, and not at the part's values."""

    @functools.cache
    def export(name):
        path = tmp_path_factory.mktemp("fmu") / f"{name}.fmu"
        PARTS[name]().model.export(path)
        return path

    return export


def messages(path, interface, values=None, traces=None, **options):
    logged = []
    options["logger"] = lambda *args: logged.append(args[-1].decode())
    simulate(path, interface, values, traces, **options)
    return logged


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("name", PARTS)
def test_fmpy_follows_the_plain_loop(name, interface, fmu):
    part = PARTS[name]()
    assert validate_fmu(str(fmu(name))) == []
    result = simulate(fmu(name), interface, part.values, part.traces, output_interval=part.grid[1])
    errors = part.errors(result["time"], {name: result[name] for name in part.measures})
    assert max(errors.values()) < 3e-4, errors


def test_the_description_has_names_ranges_and_only_real_feedthrough(fmu):
    description = fmpy.read_model_description(str(fmu("stack")))
    listed = [(v.name, v.causality, v.min, v.max) for v in description.modelVariables[:5]]
    assert listed == [
        ("k", "parameter", "1.0", "10.0"),
        ("h", "parameter", "100.0", "10000.0"),
        ("heater", "input", "0.0", "200.0"),
        ("flux", "input", "0.0", "200.0"),
        ("top", "output", None, None),
    ]
    direct = {
        each.variable.name: [v.name for v in each.dependencies if v.causality == "input"]
        for each in description.outputs
    }
    assert direct == {"top": [], "loss": ["heater"], "hot": []}
    states = [each.variable.derivative for each in description.derivatives]
    for each in description.derivatives:
        assert each.dependencies == description.modelVariables[2:4] + states


def test_a_stiff_model_survives_an_input_that_changes_with_no_event(fmu):
    """FMPy holds a ramp between output times, so both interfaces see the same stairs."""
    ramps = np.array([0, 300, 400, 1000.0]), {"flux": [0, 0, 200, 50.0], "heater": [9.0] * 4}
    exact, found = (
        simulate(fmu("stack"), each, None, ramps, output_interval=10) for each in INTERFACES
    )
    assert abs(found["top"] - exact["top"]).max() < 3e-4 * np.ptp(exact["top"])


def test_steps_of_any_size_follow_an_input_and_its_slope(fmu):
    part, times = stack(), np.array([1e-7, 1e-3, 0.4, 77, 1000])
    exact = part.model.solve(part.values | {"heater": 20, "flux": ([0, 1000], [50, 150])})
    with slave(fmu("stack"), part.values | {"heater": 20, "flux": 50}) as instance:
        instance.fmu.setRealInputDerivatives([instance.references["flux"]], [1], [0.1])
        instance.set({"flux": 50})  # a master may set the value after the slope
        for t in times:
            instance.step(t - instance.t)
            assert instance["top"] == pytest.approx(exact.output("top", t), abs=1e-6)


def test_instances_are_independent_and_a_state_moves_between_them(fmu):
    part = stack()
    with slave(fmu("stack"), part.values) as one, slave(fmu("stack"), {"h": 150.0}) as other:
        one.step(100, {"flux": 200})
        assert other["top"] == pytest.approx(293.15, abs=1e-4) and one["top"] > 293.2
        state = one.fmu.getFMUstate()
        one.step(50)
        expected = one["hot"]
        one.step(70, {"flux": 0})
        one.fmu.setFMUstate(state)
        moved = other.fmu.deSerializeFMUstate(one.fmu.serializeFMUstate(state))
        other.fmu.setFMUstate(moved)
        for each, saved in (one, state), (other, moved):
            each.t = 100
            each.step(50)
            assert each["hot"] == expected and each["h"] == part.values["h"]
            each.fmu.freeFMUstate(saved)
        other.fmu.reset()
        other.start(part.values | {"flux": 200})
        other.step(150)
        assert other["hot"] == pytest.approx(expected, abs=1e-9)


def test_a_bad_call_fails_and_changes_nothing(fmu):
    with slave(fmu("stack"), {"flux": 100}) as instance, slave(fmu("pipe"), {}) as foreign:
        instance.step(10)
        before = instance["top"]
        alien = foreign.fmu.serializeFMUstate(foreign.fmu.getFMUstate())
        for call in (
            lambda: instance.set({"flux": 3.0, "heater": np.nan}),
            lambda: instance.set({"h": 500.0}),
            lambda: instance.set({"top": 1.0}),
            lambda: instance.fmu.getReal([10**6]),
            lambda: instance.step(-1.0),
            lambda: instance.fmu.doStep(5.0, 1.0),
            lambda: instance.fmu.deSerializeFMUstate(alien),
        ):
            with pytest.raises(FMICallException):
                call()
            assert (instance["top"], instance["flux"]) == (before, 100)


@pytest.mark.parametrize("interface", INTERFACES)
def test_leaving_what_was_trained_is_logged_once(interface, fmu):
    assert messages(fmu("stack"), interface, {"h": 1e4, "flux": 200}) == []
    first, second = messages(fmu("stack"), interface, {"k": 10.1, "flux": 201})
    assert "k = 10.1 is outside [1, 10]" in first and "flux = 201 is outside [0, 200]" in second


@pytest.mark.parametrize("interface", INTERFACES)
def test_going_far_outside_a_range_is_an_error(interface, fmu, capsys):
    with failure(capsys, "k = 1e+06 is too far outside [1, 10]"):
        simulate(fmu("stack"), interface, {"k": 1e6})
    pulse = np.array([0, 50, 50, 60, 60, 1000.0]), {"flux": [0, 0, 1e9, 1e9, 0, 0]}
    with failure(capsys, "flux = 1e+09 is too far outside [0, 200]"):
        simulate(fmu("stack"), interface, None, pulse)


def test_a_slope_cannot_carry_an_input_out_of_bounds(fmu, capsys):
    with slave(fmu("stack"), {"flux": 100}) as instance:
        instance.fmu.setRealInputDerivatives([instance.references["flux"]], [1], [1e7])
        with failure(capsys, "is too far outside [0, 200]"):
            instance.step(100)


def test_a_solvers_trial_is_no_error_until_it_is_accepted(fmu, capsys):
    with slave(fmu("stack"), {}, stop=100.0, interface="ModelExchange") as instance:
        calls = instance.fmu
        calls.newDiscreteStates(), calls.enterContinuousTimeMode()
        for t, flux, event in (101.0, 0.0, True), (50.0, 1e9, True), (50.0, 0.0, False):
            calls.setTime(t), instance.set({"flux": flux})
            assert instance["top"] == pytest.approx(293.15)
            assert calls.completedIntegratorStep()[0] == event
        calls.setTime(101.0), calls.enterEventMode()
        with failure(capsys, "past the stop time of 100"):
            calls.newDiscreteStates()


@pytest.mark.parametrize("start", [0.0, -30.0, 1.7e9])
def test_a_run_ends_at_the_horizon_from_any_start(start, tmp_path, capsys):
    with_horizon(insulated()).export(tmp_path / "part.fmu")
    with slave(tmp_path / "part.fmu", {"flux": 100}, start=start, stop=start + 2500) as instance:
        for _ in range(7):  # their sum is not quite 1000
            instance.step(1000 / 7)
        with failure(capsys, "Reduce again with t_end = 2500 or more"):
            instance.step(0.01)
        assert instance["mean"] == pytest.approx(298.15, abs=1e-3)


@pytest.mark.parametrize("interface", INTERFACES)
def test_an_insulated_body_keeps_its_heat_for_a_thousand_windows(interface, tmp_path):
    insulated().export(tmp_path / "part.fmu", {"k": 130.0, "flux": 2.0})
    result = simulate(tmp_path / "part.fmu", interface, stop_time=1e6)
    np.testing.assert_allclose(result["mean"], 293.15 + result["time"] / 1e4, rtol=0, atol=1e-3)


def test_a_step_past_the_stop_time_and_a_late_start_of_a_timed_model_fail(fmu, capsys):
    with slave(fmu("pipe"), {}, stop=0.3) as instance:
        instance.step(0.1), instance.step(0.2)
        with failure(capsys, "past the stop time of 0.3"):
            instance.step(0.1)
        instance.fmu.reset()
        with failure(capsys, "cannot start at t = 0.5"):
            instance.start({}, start=0.5)


def test_parameters_are_taken_until_time_advances(fmu, capsys):
    values = pipe().values
    with slave(fmu("pipe"), values) as early, slave(fmu("pipe"), {}) as late:
        late["heat"], late.step(0.0), late.set(values)
        early.step(1.5), late.step(1.5)
        assert late["heat"] == early["heat"]
        with failure(capsys, "speed is fixed once time has advanced"):
            late.set({"speed": 0.7})


def test_states_can_be_set_and_derivatives_that_are_not_finite_fail(fmu, capsys):
    with slave(fmu("stack"), {}, interface="ModelExchange") as instance:
        before = instance["der(x1)"]
        instance.set({"x1": 1.0})
        assert instance["x1"] == 1 and instance["der(x1)"] < before
        count = sum(name.startswith("der(") for name in instance.references)
        values = (ctypes.c_double * count)(*[np.nan] * count)
        instance.fmu.setContinuousStates(values, count)
        with failure(capsys, "derivatives are not finite"):
            instance.fmu.getDerivatives(values, count)


def test_a_condition_whose_switches_cannot_be_found_is_an_error(tmp_path, capsys):
    speed = Expr("parameter", name="speed")
    offset = apply("lt", apply("sin", TIME), apply("mul", speed, apply("sin", TIME)))
    with_output(pipe().model, offset=offset).export(tmp_path / "part.fmu", {"speed": 0.5})
    with failure(capsys, "compares sides that are nearly equal"):
        simulate(tmp_path / "part.fmu", "CoSimulation", {"speed": 1 + 1e-12})


@pytest.mark.slow
def test_pulses_far_shorter_than_a_step_are_found_wherever_they_move(tmp_path):
    """An insulated body keeps all its heat, which is the integral of the source."""
    s, a = kinds.two_materials(4)
    delay = s.t - s.parameter("at", 0.1, 0.8)
    box = ufl.conditional(ufl.And(ufl.gt(delay, 0), ufl.lt(delay, 1e-5)), 1e5, 0.0)
    bell = 1e4 * ufl.exp(-((1e4 * (delay - 0.1)) ** 2))
    gate = ufl.conditional(ufl.gt(ufl.sin(40 * np.pi * s.t), 0.5), 3.0, 0.0)
    model = ddvs.reduce(s.case(a, s.load(box + bell + gate) * s.dx).problem(), 1e-6)
    model.export(tmp_path / "pulses.fmu")
    for interface, tolerance in zip(INTERFACES, (1e-7, 1e-3), strict=True):
        result = simulate(tmp_path / "pulses.fmu", interface, {"at": 0.5371}, output_interval=0.5)
        np.testing.assert_allclose(result["heat"], [0, 0.5, 2 + np.pi**0.5], tolerance, 1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
def test_unknowns_with_no_mass_follow_their_load(symmetric, tmp_path):
    s, a = kinds.two_materials(4)
    if not symmetric:
        a += s.load(2 * s.u.dx(0)) * s.dx
    case = s.case(a + s.product * s.dx, s.load(s.input("p")) * s.dx, m=s.product * s.dx(1), u0=1.0)
    problem, values = case.problem(outputs={"probe": ddvs.Probe((1.0, 0.5))}), {"k": 0.7, "p": 2.0}
    ddvs.reduce(problem, 1e-7).export(tmp_path / "part.fmu", values)
    for interface in INTERFACES:
        result = simulate(tmp_path / "part.fmu", interface, output_interval=0.1)
        exact = problem.solve(values).output("probe", np.maximum(result["time"], 1e-9))
        np.testing.assert_allclose(result["probe"], exact, rtol=1e-4)


@pytest.mark.parametrize("name", ["steady", "interpolated"])
def test_models_of_the_first_file_format_are_exported(name, tmp_path):
    model = ddvs.load(SAVED / f"{name}.ddvs")
    values = {key: float(each[0]) for key, each in model.sample(1).items()}
    values |= dict.fromkeys(printed.names(model, "inputs"), 0.7)
    model.export(tmp_path / "part.fmu", values)
    assert validate_fmu(str(tmp_path / "part.fmu")) == []
    for interface in INTERFACES:
        result = simulate(tmp_path / "part.fmu", interface)[-1]
        when = () if name == "steady" else (result["time"],)
        for output in printed.names(model, "outputs"):
            assert result[output] == pytest.approx(model.solve(values).output(output, *when), 1e-4)


def test_every_operation_computes_what_it_does_in_python(tmp_path):
    part, x, y = stack(), apply("div", TIME, 1100), apply("div", FLUX, 250)
    less, near = apply("lt", x, y), apply("le", x, 0.3)
    special = {"and": (less, near), "or": (less, near), "not": (less,), "where": (less, x, y)}
    special |= {"eq": (less, near), "abs": (apply("add", x, -0.5),), "ln": (y,)}
    pairs = ("add", "mul", "div", "pow", "atan2", "min", "max", "lt", "le")
    top = part.model._reduced.outputs["top"]
    outputs = {
        op: replace(
            top, factors=(x,), offset=Expr(op, special.get(op, (x, y)[: 1 + (op in pairs)]))
        )
        for op in OPERATIONS
        if not op.startswith("bessel")
    }
    model, values = altered(part.model, outputs=outputs), part.values | {"heater": 0, "flux": 150}
    model.export(tmp_path / "all.fmu", values)
    result = simulate(tmp_path / "all.fmu", "CoSimulation", output_interval=125)
    for op in outputs:
        expected = model.solve(values).output(op, result["time"])
        np.testing.assert_allclose(result[op], expected, atol=1e-5, err_msg=op)
    with pytest.raises(ValueError, match="cannot hold the function bessel_k"):
        with_output(part.model, offset=apply("bessel_k", 1, y)).export(tmp_path / "all.fmu")


def test_growth_and_a_peak_that_training_never_saw_are_errors(tmp_path, capsys):
    rom, hot = pipe().model._reduced.rom, stack().model._reduced.outputs["hot"]
    signs = np.where(np.arange(len(rom.terms.matrices)) < len(rom.terms.stiffness), -0.1, 1)
    terms = replace(rom.terms, matrices=signs[:, None, None] * rom.terms.matrices)
    unstable = replace(rom, terms=terms)
    with pytest.raises(ddvs.ToleranceError, match="grows"):
        altered(pipe().model, rom=unstable).export(tmp_path / "part.fmu")
    rows = np.array([0.5, 1.0])[:, None] * hot.functionals[:1]
    outputs = {"hot": replace(hot, functionals=rows, sentinels=1)}
    altered(stack().model, outputs=outputs).export(tmp_path / "part.fmu")
    for interface in INTERFACES:
        with failure(capsys, "the Peak hot lies where training never found it"):
            simulate(tmp_path / "part.fmu", interface)


def test_on_arm_the_library_is_where_the_standard_and_fmpy_look(tmp_path, monkeypatch):
    arm = {"architecture": "aarch64", "platform_tuple": "aarch64-linux", "platform": "linux64"}
    for name, value in arm.items():
        monkeypatch.setattr(fmpy, name, value)
    insulated().export(tmp_path / "part.fmu")
    with zipfile.ZipFile(tmp_path / "part.fmu") as archive:
        folders = [name.split("/")[1] for name in archive.namelist() if "binaries" in name]
    assert folders == ["aarch64-linux", "linux64"]


def test_the_sources_alone_build_a_library_that_needs_no_python(fmu, tmp_path):
    with zipfile.ZipFile(fmu("pipe")) as archive:
        archive.extractall(tmp_path)
    assert not list(tmp_path.glob("sources/fmi2*.h"))  # the importer supplies the standard's
    (tmp_path / "main.c").write_text("""
        #include "sources/fmi2.c"
        int main(void) {
            fmi2CallbackFunctions none = {0};
            fmi2Component c = fmi2Instantiate("pipe", fmi2CoSimulation, GUID, "", &none, 0, 0);
            fmi2ValueReference heat = FIRST_OUTPUT;
            double value;
            fmi2EnterInitializationMode(c), fmi2ExitInitializationMode(c), fmi2DoStep(c, 0, 2, 1);
            fmi2GetReal(c, &heat, 1, &value), fmi2FreeInstance(c);
            printf("%.15g", value);
        }""")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Werror", f"-I{Path(fmpy.__file__).parent}/c-code"]
    subprocess.run(["cc", *strict, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout
    exact = pipe().model.solve({"speed": 1.0, "off": 0.9}).output("heat", 2.0)
    assert float(printed) == pytest.approx(exact, 1e-6)
