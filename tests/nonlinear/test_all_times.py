"""What a nonlinear model promises past its window and for outputs with no atol."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fmpy.fmi1 import FMICallException
from scipy import optimize
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases.nonlinear import measures, unknown
from cases.simulators import simulate

MESH = mesh.create_interval(MPI.COMM_SELF, 10, [0, 0.02])
V, T, w, v = unknown(MESH)
dx, _, ds = measures(MESH, lambda x: x[0] > 0.01, lambda x: x[0] > 0.019)
FACE = {"face": ddvs.Probe([0.0])}


def plate(cooling, t_end, outputs=FACE):
    """Steel that is heated in its first half, and loses ``cooling`` from its far face."""
    source = ddvs.Input(MESH, "source", 0, 5e6)
    F = 15 * inner(grad(T), grad(v)) * dx + inner(cooling, v) * ds(1) - inner(source, v) * dx(0)
    m = 4e6 * inner(w, v) * dx
    return ddvs.NonlinearProblem(F, T, m=m, t_end=t_end, u0=293.0, outputs=outputs)


@pytest.mark.slow
def test_a_plate_that_is_trained_for_a_moment_is_right_at_rest(tmp_path):
    """Its far face has not begun to radiate when the window ends."""
    model = ddvs.reduce(plate(5e-8 * (T**4 - 293.0**4), 1.0), atol=0.1)
    far = optimize.brentq(lambda x: 5e-8 * (x**4 - 293.0**4) - 4e4, 293, 2000)
    stepper = model.stepper({"source": 4e6})
    stepper.step(1e6)
    assert stepper.output("face") == pytest.approx(far + 40, abs=0.1)
    stepper.step(1e7, {"source": 0.0})
    assert stepper.output("face") == pytest.approx(293, abs=0.1)
    model.export(path := tmp_path / "plate.fmu")
    result = simulate(path, "CoSimulation", {"source": 4e6}, stop_time=1e6, output_interval=1e6)
    assert result["face"][-1] == pytest.approx(far + 40, abs=0.1)


@pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
@pytest.mark.slow
def test_a_stepper_outside_the_ranges_is_judged_on_its_way_to_rest():
    """In the window heat hardly spreads. At rest a hot part conducts far better."""
    msh = mesh.create_interval(MPI.COMM_SELF, 30, [0, 0.02])
    _, T, w, v = unknown(msh)
    dx, _, ds = measures(msh, lambda x: x[0] > 0.01, lambda x: x[0] > 0.0199)
    F = 1.5 * (1 + ((T - 293) / 40) ** 2) * inner(grad(T), grad(v)) * dx
    F += inner(500 * (T - 293), v) * ds(1) - inner(ddvs.Input(msh, "q", 0, 1e5), v) * dx(0)
    m = 4e6 * inner(w, v) * dx
    problem = ddvs.NonlinearProblem(F, T, m=m, t_end=2.0, u0=293.0, outputs=FACE)
    model = ddvs.reduce(problem, atol=0.02)
    assert model.solve({"q": 4e6}).output("face", 2.0) == pytest.approx(295, abs=0.2)
    with pytest.raises(ddvs.ToleranceError, match="Widen that range"):
        model.stepper({"q": 4e6})

    def kirchhoff(rise):
        return 1.5 * (rise + rise**3 / 4800)

    stepper, q = model.stepper({"q": 1.5e5}), 1.5e5
    stepper.step(1e6)
    rise = optimize.brentq(lambda x: kirchhoff(x) - kirchhoff(q / 5e4) - 1.5e-4 * q, 0, 100)
    assert stepper.output("face") == pytest.approx(293 + rise, abs=0.2)


def test_a_slow_mode_is_not_taken_for_rest():
    """The first half settles at 295 K within the window. The second follows in 1e5 windows."""
    F = 15 * inner(grad(T), grad(v)) * dx(0) + 1e-3 * T / 300 * inner(grad(T), grad(v)) * dx(1)
    F += inner(4e6 * (T - 295), v) * dx(0)
    outputs = {"far": ddvs.Probe([0.02])}
    m = 4e6 * inner(w, v) * dx
    model = ddvs.reduce(ddvs.NonlinearProblem(F, T, m=m, t_end=20.0, u0=293.0, outputs=outputs))
    stepper = model.stepper({})
    stepper.step(1e8)
    assert stepper.output("far") == pytest.approx(295, abs=2e-3)


def test_a_body_that_never_comes_to_rest_ends_with_its_window(tmp_path):
    model = ddvs.reduce(plate(-1e-12 * T**2, 10.0), 1e-2)
    model.export(path := tmp_path / "plate.fmu")
    logged = []
    with pytest.raises(FMICallException):
        options = {"logger": lambda *args: logged.append(args[-1].decode())}
        simulate(path, "CoSimulation", stop_time=20.0, output_interval=10.0, **options)
    assert "t_end" in logged[0]


@pytest.mark.slow
def test_an_output_with_no_atol_is_held_to_a_share_of_its_swing():
    outputs = {"mean": 50 * w * dx, "middle": ddvs.Probe([0.012]), "hottest": ddvs.Peak()}
    problem = plate(5e-8 * (T**4 - 293.0**4), 5.0, outputs)
    model, times = ddvs.reduce(problem, atol={"mean": 1.0}), np.linspace(0, 5, 51)
    widest = problem.solve({"source": 5e6})
    values = {"source": ([0, 1, 1, 1.3, 1.3, 5], [5e6, 5e6, 0, 0, 3e6, 4e6])}
    ours, full = model.solve(values), problem.solve(values)
    for name in "middle", "hottest":
        error = abs(ours.output(name, times) - full.output(name, times)).max()
        assert error <= 1e-3 * np.ptp(widest.output(name, times))
