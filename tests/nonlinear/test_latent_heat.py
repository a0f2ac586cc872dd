"""Latent heat, against balances of energy and a plain Newton loop."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from ufl import dx, grad, inner

import dolfinx_ddvs as ddvs
from cases.nonlinear import NewtonLoop, NonlinearCase, named, real, side, unknown
from cases.simulators import INTERFACES, simulate

pytestmark = pytest.mark.slow

SENSIBLE, LATENT, MELTING = 2e6, 1.6e8, 330.0
PEAKS = {
    "box": lambda d: ufl.conditional(abs(d) < 0.5, 1, 0),
    "box by a product": lambda d: ufl.conditional(d * (d - 1) < 0, 1, 0),
    "bell": lambda d: ufl.exp(-(d**2)) / np.pi**0.5,
    "hat": lambda d: ufl.max_value(0, 1 - abs(d)),
    "rounded hat": lambda d: sum(
        weight * ufl.sqrt((d + shift) ** 2 + 1e-3)
        for shift, weight in ((-1, 0.5), (0, -1), (1, 0.5))
    ),
    "hat with a tail below zero": lambda d: ufl.max_value(-1e-12, 1 - abs(d)),
    "two steps": lambda d: (ufl.tanh(d) - ufl.tanh(d - 1)) / 2,
    "sech": lambda d: 0.5 / ufl.cosh(d) ** 2,
    "cosine": lambda d: ufl.conditional(ufl.And(d > -1, d < 1), 1 + ufl.cos(np.pi * d), 0) / 2,
    "witch": lambda d: 8 / 3 / np.pi / (1 + d**2) ** 3,
}
"""Each has the area 1."""
THERE_AND_BACK = {"heat": ([0, 600, 600, 1200], [1e6, 1e6, -1e6, -1e6])}

MESH = mesh.create_interval(MPI.COMM_SELF, 2, [0, 0.01])
V, T, w, v = unknown(MESH)
heat = ddvs.Input(MESH, "heat", -1e6, 1e6)


def wax(m, t_end=1200.0, u0=293.0, source=heat):
    """It is insulated and heated evenly. 600 s at full heat melt it, and take it to 513 K."""
    F = 1e3 * inner(grad(T), grad(v)) * dx - inner(source, v) * dx
    return ddvs.NonlinearProblem(F, T, m=m, t_end=t_end, u0=u0, outputs={"T": 100 * w * dx})


def melting(peak, width=0.01, centre=MELTING, latent=LATENT):
    capacity = latent / width * PEAKS[peak]((real(T) - centre) / width)
    return SENSIBLE * inner(w, v) * dx + capacity * inner(w, v) * dx(degree=2)


def in_two_integrals():
    rise = (
        ufl.conditional(real(T) > 329.5, SENSIBLE + LATENT, SENSIBLE) * inner(w, v) * dx(degree=2)
    )
    return rise - ufl.conditional(real(T) > 330.5, LATENT, 0) * inner(w, v) * dx(degree=4)


@pytest.mark.parametrize("peak", PEAKS)
def test_melting_takes_its_heat_and_freezing_gives_it_back(peak):
    solution = wax(melting(peak)).solve(THERE_AND_BACK)
    assert solution.output("T", [600, 1200]) == pytest.approx([513, 293], rel=1e-6)
    assert solution.output("T", [150, 1050]) == pytest.approx([330, 330], abs=0.01)
    assert solution.output("T", [73.8, 234.5]) == pytest.approx([329.9, 330.25], abs=5e-3)


def test_the_square_in_a_peak_may_be_multiplied_out():
    peak = ufl.exp(-(real(T) ** 2 - 2 * MELTING * real(T) + MELTING**2) * 25) * 5 / np.pi**0.5
    solution = wax((SENSIBLE + LATENT * peak) * inner(w, v) * dx(degree=2)).solve(THERE_AND_BACK)
    assert solution.output("T", [600, 1200]) == pytest.approx([513, 293], abs=1e-3)


def test_a_capacity_may_be_spread_over_two_integrals():
    solution = wax(in_two_integrals()).solve(THERE_AND_BACK)
    assert solution.output("T", [600, 1200]) == pytest.approx([513, 293], abs=1e-4)


def test_a_body_may_start_inside_the_peak():
    solution = wax(melting("box"), u0=MELTING).solve({"heat": lambda t: 1e6 * np.sin(t / 200) ** 2})
    expected = MELTING + (1e6 * (600 - 50 * np.sin(12)) - LATENT / 2) / SENSIBLE
    assert solution.output("T", 1200) == pytest.approx(expected, abs=2e-3)


def test_a_peak_may_move_with_a_parameter_and_with_position():
    x, centre = ufl.SpatialCoordinate(MESH)[0], ddvs.Parameter(MESH, "centre", 300, 700)
    problem = wax(melting("box", 0.1, real(centre + 100 * x), 200 * x * LATENT), 600.0)
    for level, expected in (400, 513), (650, 593):
        found = problem.solve({"centre": level, "heat": 1e6}).output("T", 600)
        assert found == pytest.approx(expected, abs=1e-3)


def test_a_front_from_a_hot_wall_follows_the_plain_loop():
    capacity = SENSIBLE + 1e6 * ufl.exp(-(((real(T) - MELTING) / 20) ** 2))
    case = NonlinearCase(
        inner(grad(T), grad(v)) * dx,
        T,
        named(),
        t_end=100.0,
        m=capacity * inner(w, v) * dx(degree=2),
        t=(t := ddvs.Time(MESH)),
        u0=293.0,
        fixed=[(293 + t, side(V, 0, 0))],
    )
    loop = NewtonLoop(case)
    assert loop.error(case.problem().solve({}), loop.solve({}, intervals=20)) <= 1e-5


def test_a_condition_that_cannot_be_solved_for_the_unknown_is_refused():
    with pytest.raises(ddvs.FormError, match="Compare the unknown itself"):
        wax(ufl.conditional(real(T**3 + T) > 3e7, 2, 1) * inner(w, v) * dx)


@pytest.mark.parametrize("kind", ["moving", "split"])
def test_a_model_and_its_fmu_keep_the_heat(kind, tmp_path):
    """The second has no parameter and no input, so that one full solve trains it."""
    times, levels = np.array([0, 350, 350, 700]), np.array([1e6, 1e6, -1e6, -1e6])
    if kind == "moving":
        problem = wax(melting("sech", 0.1, real(ddvs.Parameter(MESH, "centre", 320, 340))), 700.0)
        values, inputs = {"centre": 324.0}, {"heat": (times, levels)}
        traces = times, {"heat": levels}
    else:
        source = ufl.conditional(real(ddvs.Time(MESH)) < 350, 1e6, -1e6)
        problem, values, inputs, traces = (
            wax(in_two_integrals(), 700.0, source=source),
            {},
            {},
            None,
        )
    model = ddvs.reduce(problem, atol=0.5)
    found = model.solve(values | inputs).output("T", [350, 700])
    assert found == pytest.approx([388, 293], abs=0.5)
    model.export(path := tmp_path / "wax.fmu")
    for interface in INTERFACES:
        result = simulate(path, interface, values, traces, output_interval=350)
        assert result["T"][-2:] == pytest.approx([388, 293], abs=0.5), interface
