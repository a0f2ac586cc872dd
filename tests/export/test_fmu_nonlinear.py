"""FMUs of nonlinear and time-varying models, against the same models in Python."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import nonlinear
from cases.nonlinear import NonlinearCase, named, side, unknown
from cases.simulators import INTERFACES, simulate
from tests.export.clients import slave
from tests.export.parts import altered

pytestmark = pytest.mark.slow

TOL = 3e-3


def wall():
    """k(T) and c(T) between an input and a wave on the boundary, and a layer with no mass."""
    msh = mesh.create_interval(MPI.COMM_SELF, 8, [0, 0.05])
    V, u, w, v = unknown(msh)
    face, t = ddvs.Input(msh, "face", 300, 600), ddvs.Time(msh)
    dx, _, _ = nonlinear.measures(msh, lambda x: x[0] < 0.03, lambda x: x[0] < 0)
    return NonlinearCase(
        16000 / u * inner(grad(u), grad(v)) * dx,
        u,
        named(face),
        t_end=100.0,
        m=7800 * (300 + 0.5 * u) * inner(w, v) * dx(1),
        u0=293.15,
        fixed=[(face, side(V, 0, 0)), (300 + 30 * ufl.sin(t / 20), side(V, 0, 0.05))],
        outputs={"inside": ddvs.Probe([0.0125]), "layer": ddvs.Probe([0.04])},
    )


CASES = {
    "wall": (wall, {}, {"face": (600.0, 300.0, 450.0)}),
    "film": (lambda: nonlinear.switching_film(2), {"k": 11.0}, {"h": (20.0, 2000.0, 90.0)}),
    "arrhenius": (lambda: nonlinear.arrhenius(8), {"rate": 2.7}, {}),
    "nafems": (nonlinear.nafems_t2, {"emissivity": 0.98, "k": 55.6}, {}),
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def export(name):
        atol = {"source": 0.05} if name == "film" else None
        model = ddvs.reduce(CASES[name][0]().problem(), TOL, atol=atol)
        path = tmp_path_factory.mktemp("fmu") / f"{name}.fmu"
        model.export(path)
        assert validate_fmu(str(path)) == []
        return model, path

    return export


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("name", ["wall", "film", "arrhenius"])
def test_an_fmu_follows_the_stepper(name, interface, exported):
    (model, path), (build, values, levels) = exported(name), CASES[name]
    t_end, outputs = (case := build()).t_end, case.outputs
    times = t_end * np.array([0, 0.25, 0.25, 0.5, 0.5, 1])
    traces = times, {key: np.repeat(each, 2) for key, each in levels.items()}
    result = simulate(path, interface, values, traces, output_interval=t_end / 8)
    stepper, expected = model.stepper(values | {key: each[0] for key, each in levels.items()}), []
    for step in range(8):
        stepper.step(t_end / 8, {key: each[min(step // 2, 2)] for key, each in levels.items()})
        expected.append([stepper.output(key) for key in outputs])
    between_jumps = [0, 2, 4, 5, 6, 7]
    for key, exact in zip(outputs, np.transpose(expected), strict=True):
        assert abs(result[key][1:] - exact)[between_jumps].max() < TOL / 2 * np.ptp(exact), key


@pytest.mark.parametrize("interface", INTERFACES)
def test_a_steady_fmu_gives_the_927_kelvin_of_nafems_t2(interface, exported):
    result = simulate(exported("nafems")[1], interface, CASES["nafems"][1])
    np.testing.assert_allclose(result["end"], 927, atol=0.05)


def test_a_restored_state_repeats_the_steps_exactly(exported):
    _, path = exported("wall")
    with slave(path, {"face": 500.0}) as one, slave(path, {"face": 320.0}) as other:
        one.step(10)
        state = one.fmu.getFMUstate()
        other.fmu.setFMUstate(state)
        other.t = one.t
        for each in one, other:
            each.step(7, {"face": 350.0})
        assert one["inside"] == other["inside"] > 330
        one.fmu.freeFMUstate(state)


def test_thermal_runaway_is_an_error_that_names_the_time(tmp_path):
    """u' = rate u^2 from 1 blows up at t = 1 / rate, which is in the window just past the range."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    _, u, _, v = unknown(msh)
    F = (inner(grad(u), grad(v)) - inner(ddvs.Parameter(msh, "rate", 0, 0.95) * u**2, v)) * ufl.dx
    problem = ddvs.NonlinearProblem(F, u, t_end=1.0, u0=1.0, outputs={"end": ddvs.Probe([1.0])})
    model, path, logged = ddvs.reduce(problem, 1e-2), tmp_path / "runaway.fmu", []
    options = {"logger": lambda *args: logged.append(args[-1].decode())}
    # With no estimate to set its limits, an FMU lets the rate in, and meets the runaway itself.
    for each, message in (model, "too far outside"), (altered(model, estimator=None), "t = 0.96"):
        each.export(path)
        with pytest.raises(FMICallException):
            simulate(path, "CoSimulation", {"rate": 1.04}, **options)
        assert message in logged[-1]
    assert "rate = 1.04 is outside" in logged[-2] and "followed past" in logged[-1]


def test_the_linear_formats_refuse_with_the_reason(exported, tmp_path):
    model, _ = exported("film")
    with pytest.raises(ValueError, match=r"nonlinear or its operator varies.*\.fmu"):
        model.state_space({"k": 10.0})
    for suffix in ".mat", ".cir":
        with pytest.raises(ValueError, match=r"nonlinear or its operator varies.*\.fmu"):
            model.export(tmp_path / f"film{suffix}", {"k": 10.0})
    assert not list(tmp_path.iterdir())


def test_a_smooth_boundary_input_causes_no_events(exported):
    (model, path), times = exported("wall"), np.linspace(0, 100, 11)
    face = 450 + 140 * np.sin(times / 15)
    events = []
    with slave(path, {"face": face[0]}, interface="ModelExchange") as unit:
        unit.fmu.newDiscreteStates()
        unit.fmu.enterContinuousTimeMode()
        for t, level in zip(times[1:4], face[1:4], strict=True):
            unit.fmu.setTime(t)
            unit.set({"face": level})
            events.append(unit.fmu.completedIntegratorStep()[0])
    assert not any(events)
    result = simulate(path, "ModelExchange", traces=(times, {"face": face}), output_interval=0.05)
    expected = model.solve({"face": (times, face)}).output("inside", result["time"])
    assert abs(result["inside"] - expected)[1:].max() < TOL * np.ptp(expected)
