"""FMUs in FMPy, PyFMI and OpenModelica, each at its defaults, against a plain DOLFINx loop.

PyFMI is imported, or run by the Python that DDVS_PYFMI_PYTHON names. OpenModelica's ``omc`` is
found on the PATH. The tests of a tool that is not there are skipped.
"""

import ctypes
import functools
import shutil
import subprocess
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import simulators
from cases.nonlinear import SIGMA, NewtonLoop, NonlinearCase, named, real, side, unknown
from tests.export.clients import failure, slave
from tests.export.parts import stack, with_horizon

needs_pyfmi = pytest.mark.skipif(not simulators.pyfmi_python(), reason="PyFMI is not installed")
needs_omc = pytest.mark.skipif(not shutil.which("omc"), reason="OpenModelica is not installed")

T_END, ATOL = 200.0, 0.05
VALUES, FLUX = {"k": 43.0, "base": 335.0}, 4e4
"""None is a start value of the FMU."""


def rod(linear):
    """Steel, whose base jumps to a parameter. Its tip is heated, and so is all of it for 100 s."""
    msh = mesh.create_interval(MPI.COMM_SELF, 10, [0, 0.05])
    V, u, w, v = unknown(msh)
    k, base = ddvs.Parameter(msh, "k", 15, 50), ddvs.Parameter(msh, "base", 300, 350)
    flux, t = ddvs.Input(msh, "flux", 0, 5e4), ddvs.Time(msh)
    loss = 20 * (u - 293.15) if linear else SIGMA * (u**4 - 293.15**4)
    F = k * inner(grad(u), grad(v)) * ufl.dx + inner(loss - flux, v) * ufl.ds
    F -= inner(ufl.conditional(real(t) < 100, 2e6, 0.0), v) * ufl.dx
    given = {"t_end": T_END, "m": 3.6e6 * inner(w, v) * ufl.dx, "u0": 293.15, "linear": linear}
    given |= {"t": t, "breaks": (100.0,), "outputs": {"tip": ddvs.Probe([0.05])}}
    return NonlinearCase(F, u, named(k, base, flux), fixed=[(base, side(V, 0, 0))], **given)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A rod's FMU, and the plain loop's times and temperatures."""

    @functools.cache
    def export(kind):
        case, path = rod(kind == "linear"), tmp_path_factory.mktemp(kind) / "rod.fmu"
        with_horizon(ddvs.reduce(case.problem(), atol=ATOL)).export(path)
        times, _, states = NewtonLoop(case).solve(VALUES | {"flux": FLUX})
        (tip,) = side(case.u.function_space, 0, 0.05)
        late = np.array(times) % 100 > 10  # so that the importers' samples can be interpolated
        return path, np.array(times)[late], states[late, tip]

    return export


def fmpy(interface, path, stop):
    values = VALUES | {"flux": FLUX}
    return simulators.simulate(path, interface, values, stop_time=stop, output_interval=0.5)


def pyfmi(interface, path, stop):
    return simulators.pyfmi(path, interface, VALUES, ([0, stop], {"flux": [FLUX] * 2}), stop)


def openmodelica(path, stop):
    return simulators.openmodelica(path, VALUES, {"flux": repr(FLUX)}, stop)


def both(run, *marks):
    return [
        pytest.param(functools.partial(run, each), id=f"{run.__name__}-{each}", marks=marks)
        for each in simulators.INTERFACES
    ]


TOOLS = [*both(fmpy), *both(pyfmi, needs_pyfmi), pytest.param(openmodelica, marks=needs_omc)]


@pytest.mark.parametrize("run", TOOLS)
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_tool_follows_the_plain_loop_up_to_the_horizon(kind, run, exported):
    path, times, expected = exported(kind)
    result = run(path, T_END)
    assert result["time"][-1] == pytest.approx(T_END)
    assert abs(np.interp(times, result["time"], result["tip"]) - expected).max() < ATOL


@pytest.mark.parametrize("run", TOOLS)
def test_a_tool_stops_past_the_horizon_and_is_told_what_to_train_for(run, exported, capsys):
    with pytest.raises(Exception, match=r"(?i)fail") as caught:
        run(exported("linear")[0], T_END + 10)
    told = str(caught.value) + capsys.readouterr().out
    assert "past the 200 for which this model was trained. Reduce again with t_end = 2" in told


@needs_pyfmi
def test_pyfmi_has_the_jacobian_of_a_stiff_model(tmp_path):
    """Without it, its steps are as short as the fastest mode, and there are far over 100,000."""
    part, inputs = stack(), {"heater": [9.0, 150.0], "flux": [200.0, 50.0]}
    part.model.export(tmp_path / "stack.fmu")
    run = tmp_path / "stack.fmu", "ModelExchange", part.values, ([0, 1000], inputs), 1000
    result = simulators.pyfmi(*run)
    solution = part.model.solve(part.values | {key: ([0, 1000], x) for key, x in inputs.items()})
    assert result["steps"] < 2000
    expected = solution.output("top", result["time"])
    assert abs(result["top"] - expected).max() < 1e-4 * np.ptp(expected)


@needs_omc
def test_the_standards_headers_give_the_sources_their_prefix(exported, tmp_path):
    """OpenModelica ships those of FMI 2.0.4. FMPy's are altered to take no prefix."""
    headers = Path(shutil.which("omc")).resolve().parents[1] / "include" / "omc" / "c" / "fmi"
    with zipfile.ZipFile(exported("linear")[0]) as archive:
        archive.extractall(tmp_path)
    for flags, name in ([], "rod_fmi2DoStep"), (["-DFMI2_OVERRIDE_FUNCTION_PREFIX"], "fmi2DoStep"):
        command = ["cc", "-std=c99", *flags, f"-I{headers}", "-c", "sources/fmi2.c"]
        subprocess.run(command, cwd=tmp_path, check=True)
        listed = subprocess.check_output(["nm", "-g", "fmi2.o"], cwd=tmp_path, text=True)
        defined = [line.split()[-1] for line in listed.splitlines() if " U " not in line]
        assert name in defined
        assert all(each.startswith(name.removesuffix("DoStep")) for each in defined)


def test_states_that_were_read_before_a_parameter_changed_are_refused(exported, capsys):
    """The rod's base jumps to a parameter, and takes the first states with it."""
    with slave(exported("nonlinear")[0], {}, interface="ModelExchange") as instance:
        count = sum(name.startswith("der(") for name in instance.references)
        states = (ctypes.c_double * count)()
        instance.fmu.getContinuousStates(states, count)
        instance.set(VALUES)
        with failure(capsys, "New parameters have changed the initial states"):
            instance.fmu.setContinuousStates(states, count)
        instance.fmu.getContinuousStates(states, count)
        instance.fmu.setContinuousStates(states, count)
