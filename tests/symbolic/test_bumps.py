"""Peaks that a time step could pass over, against balances of energy."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples

CENTRE = 0.4321
PEAKS = {
    "bell": lambda d: ufl.exp(-(d**2)) / np.pi**0.5,
    "box": lambda d: ufl.conditional(ufl.And(d > 0, d < 1), 1, 0),
    "hat": lambda d: ufl.max_value(0, 1 - abs(d)),
    "two steps": lambda d: (ufl.tanh(d) - ufl.tanh(d - 1)) / 2,
}
"""Each has the area 1."""


def heated(capacity):
    return rod(lambda s, u: capacity(u) * s.product * s.dx(degree=2))


def rod(mass):
    """It is heated evenly, and so stays uniform."""
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    u, q = fem.Function(s.V), s.parameter("q", 1.9, 2.1)
    F = ufl.action(s.diffusion * s.dx, u) - s.load(q) * s.dx
    m = mass(s, ufl.real(u))
    return ddvs.NonlinearProblem(F, u, m=m, t_end=1.0, outputs={"end": ddvs.Probe([1.0])})


def melting(peak):
    return heated(lambda u: 1 + 100 * PEAKS[peak](100 * (u - CENTRE)))


@pytest.mark.parametrize("peak", PEAKS)
def test_latent_heat_is_not_stepped_over(peak):
    assert melting(peak).solve({"q": 2.05}).output("end", 1.0) == pytest.approx(1.05, abs=2e-5)


def above(u, level):
    return ufl.conditional(u > level, 1, 0)


def test_a_peak_is_seen_whatever_the_order_of_its_factors():
    def mass(s, u):
        latent = 1000 * s.product * above(u, CENTRE) * (1 - above(u, CENTRE + 1e-3))
        return (s.product + latent) * s.dx(degree=2)

    assert rod(mass).solve({"q": 2.05}).output("end", 1.0) == pytest.approx(1.05, abs=2e-5)


def test_a_peak_that_is_split_between_measures_gets_a_warning():
    def mass(s, u):
        rise = (1 + 1000 * above(u, CENTRE)) * s.product * s.dx(degree=2)
        return rise - 1000 * above(u, CENTRE + 1e-3) * s.product * s.dx(degree=3)

    with pytest.warns(UserWarning, match="Write both with one measure"):
        rod(mass)


def test_a_model_keeps_latent_heat_and_warns_of_its_fmu(tmp_path):
    model, powers = ddvs.reduce(melting("bell"), 1e-2), np.linspace(1.9, 2.1, 101)
    assert model.sweep({"q": powers}).output("end", 1.0).ravel() == pytest.approx(powers - 1, 1e-2)
    with pytest.warns(UserWarning, match="narrow peak"):
        model.export(tmp_path / "rod.fmu")


def test_a_ramp_through_a_narrow_peak_of_an_input_gives_its_energy():
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    line = 1e5 * PEAKS["bell"](1e5 * ufl.real(ddvs.Input(s.msh, "w", 0, 1) - CENTRE))
    problem = s.case(s.diffusion * s.dx, s.load(1 + line) * s.dx, t_end=1.0).problem()
    for solver in problem, ddvs.reduce(problem, 1e-3):
        field = solver.solve({"w": ([0, 1], [0, 1])}).at(1.0)
        assert field.x.array.real == pytest.approx(2.0, 1e-3)


def test_powers_and_monotone_functions_are_not_watched():
    problem = heated(lambda u: ufl.exp(-3 / (u + 1)))
    for each in problem, heated(lambda u: 1 + u**4 + abs(u) ** 0.25):
        (integral,) = each._stepped._statement.integrals
        assert not integral.integrand.bumps.parts
