"""Narrow peaks of a source that a time step could pass over, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fmpy.fmi1 import FMICallException
from scipy import integrate, optimize

import dolfinx_ddvs as ddvs
from cases import examples
from cases.simulators import simulate
from tests.export.clients import slave

pytestmark = pytest.mark.slow

CENTRE, END = 0.4321, {"end": ddvs.Probe([1.0])}


def rod(source):
    """It is heated evenly, and so stays uniform."""
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_SELF, 2))
    u = fem.Function(s.V)
    F = ufl.action(s.diffusion * s.dx, u) - source(s, ufl.real(u))
    return ddvs.NonlinearProblem(F, u, t_end=1.0, outputs=END)


def above(u, level):
    return ufl.conditional(u > level, 1, 0)


def follows_or_refuses(model, expected, path, traces=None):
    """Co-Simulation takes one step, in which an input ``w`` rises by 1."""
    model.export(path)
    with slave(path, {}) as unit:
        if traces:
            unit.fmu.setRealInputDerivatives([unit.references["w"]], [1], [1.0])
        unit.step(1.0)
        assert unit["end"] == pytest.approx(expected, 1e-3)
    logged = []
    with pytest.raises(FMICallException):
        options = {"logger": lambda *args: logged.append(args[-1].decode())}
        simulate(path, "ModelExchange", traces=traces, output_interval=1.0, **options)
    assert "narrow peak" in logged[0] and "Co-Simulation" in logged[0]


def test_the_unknown_is_held_up_in_a_narrow_dip_of_its_source(tmp_path):
    """It takes 0.05 to cross the dip, where it would have taken 0.005."""

    def source(s, u):
        return s.load(1 - 0.9 * above(u, CENTRE) * (1 - above(u, CENTRE + 5e-3))) * s.dx(degree=2)

    problem = rod(source)
    model = ddvs.reduce(problem, 1e-3)
    for solver in problem, model:
        assert solver.solve({}).output("end", 1.0) == pytest.approx(0.955, 1e-3)
    follows_or_refuses(model, 0.955, tmp_path / "rod.fmu")


WIDTH = 1e-4
SQUARES = {
    "square": lambda u: u**2 - 2 * CENTRE * u + CENTRE**2,
    "quartic": lambda u: (u**4 - 2 * CENTRE**2 * u**2 + CENTRE**4) / (2 * CENTRE) ** 2,
    "exponentials": lambda u: np.e ** (2 * (u - CENTRE)) - 2 * np.e ** (u - CENTRE) + 1,
}


def dip(square):
    """The fourth power of a Lorentzian, whose tails are too faint for an error estimate."""
    return 1 - 0.99 * WIDTH**8 / (square + WIDTH**2) ** 4


def end_of(rate):
    """Where ``u' = rate(u)`` is at time 1, from the time that it takes to get there."""

    def time(u):
        places = CENTRE + WIDTH * np.array([-100, -10, 0, 10, 100])
        return integrate.quad(lambda x: 1 / rate(x), 0, u, points=places, epsabs=1e-6)[0]

    return optimize.brentq(lambda u: time(u) - 1, 0.5, 2)


@pytest.mark.parametrize("kind", SQUARES)
def test_a_dip_is_followed_though_its_divisor_is_multiplied_out(kind):
    def rate(u):
        return dip(SQUARES[kind](u))

    problem, expected = rod(lambda s, u: s.load(rate(u)) * s.dx(degree=2)), end_of(rate)
    assert expected < 0.999
    assert problem.solve({}).output("end", 1.0) == pytest.approx(expected, 1e-5)


def test_a_model_and_its_fmu_follow_such_a_dip(tmp_path):
    def rate(u):
        return dip(SQUARES["square"](u))

    model = ddvs.reduce(rod(lambda s, u: s.load(rate(u)) * s.dx(degree=2)), 1e-4)
    assert model.solve({}).output("end", 1.0) == pytest.approx(end_of(rate), 1e-4)
    follows_or_refuses(model, end_of(rate), tmp_path / "rod.fmu")


def test_a_ramp_through_a_lorentzian_that_is_multiplied_out_gives_its_energy(tmp_path):
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_SELF, 2))
    square = SQUARES["square"](ufl.real(ddvs.Input(s.msh, "w", 0, 1)))
    line = 0.05 * 16 / 5 / np.pi * WIDTH**7 / (square + WIDTH**2) ** 4  # its area is 0.05
    problem = s.case(s.diffusion * s.dx, s.load(1 + line) * s.dx, t_end=1.0, outputs=END).problem()
    model = ddvs.reduce(problem, 1e-3)
    for solver in problem, model:
        assert solver.solve({"w": ([0, 1], [0, 1])}).output("end", 1.0) == pytest.approx(1.05, 1e-3)
    ramp = np.array([0.0, 1.0])
    follows_or_refuses(model, 1.05, tmp_path / "rod.fmu", (ramp, {"w": ramp}))


def test_a_divisor_that_does_vanish_is_passed_and_hides_no_dip_beside_it():
    def rate(u, exp=np.exp):
        x = u - CENTRE - 3 * WIDTH
        return x / (1 - exp(-x)) * (1 - 0.99 * exp(-(((u - CENTRE) / WIDTH) ** 2)))

    problem = rod(lambda s, u: s.load(rate(u, ufl.exp)) * s.dx(degree=2))
    assert problem.solve({}).output("end", 1.0) == pytest.approx(end_of(rate), 1e-5)


def test_a_peak_that_is_split_between_measures_is_refused():
    def source(s, u):
        rise = s.load(1 + above(u, CENTRE)) * s.dx(degree=2)
        return rise - s.load(above(u, CENTRE + 1e-3)) * s.dx(degree=3)

    with pytest.raises(ddvs.FormError, match="Write both with one measure"):
        rod(source)


def test_a_ramp_through_a_narrow_peak_of_an_input_gives_its_energy(tmp_path):
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_SELF, 2))
    distance = 1e5 * ufl.real(ddvs.Input(s.msh, "w", 0, 1) - CENTRE)
    line = 1e5 * ufl.exp(-(distance**2)) / np.pi**0.5
    problem = s.case(s.diffusion * s.dx, s.load(1 + line) * s.dx, t_end=1.0, outputs=END).problem()
    model = ddvs.reduce(problem, 1e-3)
    for solver in problem, model:
        assert solver.solve({"w": ([0, 1], [0, 1])}).output("end", 1.0) == pytest.approx(2.0, 1e-3)
    ramp = np.array([0.0, 1.0])
    follows_or_refuses(model, 2.0, tmp_path / "rod.fmu", (ramp, {"w": ramp}))
