"""FMUs, in FMPy: its validator and both interfaces, at their default tolerances."""

import functools
import subprocess
import zipfile
from dataclasses import replace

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
from tests.export.clients import slave
from tests.export.parts import FLUX, PARTS, SAVED, altered, apply, pipe, stack, with_output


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
            lambda: instance.fmu.deSerializeFMUstate(alien),
        ):
            with pytest.raises(FMICallException):
                call()
            assert (instance["top"], instance["flux"]) == (before, 100)


@pytest.mark.parametrize("interface", INTERFACES)
def test_leaving_what_was_trained_is_logged_once(interface, fmu):
    assert messages(fmu("stack"), interface, {"h": 1e4, "flux": 200}) == []
    first, second = messages(fmu("stack"), interface, {"k": 30, "flux": 250})
    assert "k = 30 is outside [1, 10]" in first and "flux = 250 is outside [0, 200]" in second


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
    values |= dict.fromkeys(model._reduced.inputs, 0.7)
    model.export(tmp_path / "part.fmu", values)
    assert validate_fmu(str(tmp_path / "part.fmu")) == []
    for interface in INTERFACES:
        result = simulate(tmp_path / "part.fmu", interface)[-1]
        when = () if name == "steady" else (result["time"],)
        for output in model._reduced.outputs:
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


def test_growth_and_a_peak_that_training_never_saw_are_logged(tmp_path):
    rom, hot = pipe().model._reduced.rom, stack().model._reduced.outputs["hot"]
    unstable = replace(
        rom, stiffness=replace(rom.stiffness, matrices=-0.1 * rom.stiffness.matrices)
    )
    with pytest.warns(ddvs.ToleranceWarning, match="grows"):
        altered(pipe().model, rom=unstable).export(tmp_path / "part.fmu")
    assert "grows faster" in messages(tmp_path / "part.fmu", "CoSimulation", stop_time=0.01)[0]
    rows = np.array([0.5, 1.0])[:, None] * hot.functionals[:1]
    outputs = {"hot": replace(hot, functionals=rows, sentinels=1)}
    altered(stack().model, outputs=outputs).export(tmp_path / "part.fmu")
    (message,) = messages(tmp_path / "part.fmu", "CoSimulation")
    assert "A Peak lies where training never found it" in message


def test_the_sources_alone_build_a_library_that_needs_no_python(fmu, tmp_path):
    with zipfile.ZipFile(fmu("pipe")) as archive:
        archive.extractall(tmp_path)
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
    strict = ["-std=c99", "-pedantic", "-Wall", "-Werror"]
    subprocess.run(["cc", *strict, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout
    exact = pipe().model.solve({"speed": 1.0, "off": 0.9}).output("heat", 2.0)
    assert float(printed) == pytest.approx(exact, 1e-6)
