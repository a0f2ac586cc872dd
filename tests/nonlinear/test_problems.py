"""Stating nonlinear and time-varying problems, and solving them at full order."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import integrate
from ufl import ds, dx, grad, inner

import dolfinx_ddvs as ddvs
from cases.nonlinear import SIGMA, side, unknown
from dolfinx_ddvs.linalg.sparse_nnls import sparse_nnls

MESH = mesh.create_unit_interval(MPI.COMM_SELF, 4)
V, u, w, v = unknown(MESH)
x, t, p = ufl.SpatialCoordinate(MESH)[0], ddvs.Time(MESH), ddvs.Parameter(MESH, "p", 1, 2)
ranged, unranged = ddvs.Input(MESH, "i", 0, 2), ddvs.Input(MESH, "q")
LAPLACE, END = inner(grad(u), grad(v)) * dx, {"end": ddvs.Probe([1.0])}
F = LAPLACE + u**2 * v * dx
SCALAR = basix.ufl.element("Lagrange", "interval", 1)
_, PAIR, RATES, TESTS = unknown(MESH, basix.ufl.mixed_element([SCALAR, SCALAR]))
TIMES = np.linspace(0, 1, 41)


def test_a_decay_follows_its_closed_form_inside_the_steps_too():
    solution = ddvs.NonlinearProblem(F, u, t_end=1, u0=10 * p, outputs=END).solve({"p": 2})
    assert solution.output("end", TIMES) == pytest.approx(20 / (1 + 20 * TIMES), abs=5e-5)
    assert not u.x.array.any()


def test_time_in_m_and_a_narrow_pulse_are_followed():
    pulse = ufl.exp(-(((t - 0.6) / 1e-3) ** 2))
    a, m = (1 + t) * inner(grad(w), grad(v)) * dx, (1 + t) * w * v * dx
    problem = ddvs.Problem(a, 1e3 * (1 + t) * pulse * v * dx, m=m, t_end=1, outputs=END)
    assert problem.solve({}).output("end", [0.5, 1]) == pytest.approx([0, np.pi**0.5], abs=1e-5)


def test_a_ranged_input_may_enter_a_load_in_any_way():
    problem = ddvs.Problem(w * v * dx, ranged**2 * v * dx, t_end=1, outputs=END)
    solution = problem.solve({"i": ([0, 0.5, 0.5, 1], [0, 1, 2, 2])})
    half = integrate.quad(lambda s: 4 * s**2 * np.exp(s - 0.5), 0, 0.5)[0]
    expected = [half, 4 + (half - 4) * np.exp(-0.5)]
    assert solution.output("end", [0.5, 1]) == pytest.approx(expected, abs=1e-5)


def test_a_member_with_no_time_derivative_jumps_with_the_data():
    (_, b), (c, d) = ufl.split(PAIR), ufl.split(TESTS)
    residual = (-(b**2) * c + (b - ranged) * d) * dx
    outputs = {"a": ddvs.Probe([0.5], 0), "b": ddvs.Probe([0.5], 1)}
    problem = ddvs.NonlinearProblem(residual, PAIR, m=RATES[0] * c * dx, t_end=1, outputs=outputs)
    solution = problem.solve({"i": ([0, 0.5, 0.5, 1], [1, 1, 2, 2])})
    assert solution.output("b", [1e-6, 0.499, 0.501]) == pytest.approx([1, 1, 2])
    assert solution.output("a", 1.0) == pytest.approx(2.5)


def test_a_member_that_another_drives_starts_from_rest():
    (_, b), (c, d) = ufl.split(PAIR), ufl.split(TESTS)
    residual, outputs = (-(b**2) * c - d) * dx, {"a": ddvs.Probe([0.5], 0)}
    solution = ddvs.NonlinearProblem(residual, PAIR, t_end=1, outputs=outputs).solve({})
    assert solution.output("a", TIMES) == pytest.approx(TIMES**3 / 3, abs=1e-6)


def test_a_boundary_value_may_jump_by_a_steep_edge_or_at_a_threshold():
    def end(value, times, samples):
        problem = ddvs.NonlinearProblem(F, u, t_end=1, bcs=held(value), outputs={"mean": u * dx})
        return problem.solve({"i": (times, samples)}).output("mean", [0.51, 1])

    jump = end(ranged, [0, 0.5, 0.5, 1], [0, 0, 2, 2])
    assert end(ranged, [0, 0.5, 0.5 + 1e-11, 1], [0, 0, 2, 2]) == pytest.approx(jump, rel=1e-5)
    threshold = ufl.conditional(ufl.real(ranged) > 1, 2, 0)
    assert end(threshold, [0, 1], [0, 2]) == pytest.approx(jump, rel=1e-5)


@pytest.mark.parametrize("guess", [0, -50, 1, 1e5])
def test_radiation_alone_converges_from_a_poor_guess(guess):
    """At 0 its Jacobian is singular, and the fourth power has a negative root too."""
    T = fem.Function(V)
    T.x.array[:] = guess
    residual = 10 * inner(grad(T), grad(v)) * dx + SIGMA * (T**4 - 300.0**4) * v * ds - 2e3 * v * dx
    end = ddvs.NonlinearProblem(residual, T, outputs=END).solve({}).output("end")
    assert end == pytest.approx((300.0**4 + 1e3 / SIGMA) ** 0.25, rel=1e-10)
    assert (T.x.array == guess).all()


def test_natural_convection_starts_where_its_factors_have_no_slope():
    residual = LAPLACE + abs(u) ** 0.25 * u * v * dx - 32 * v * dx
    solution = ddvs.NonlinearProblem(residual, u, t_end=20, outputs=END).solve({})
    assert solution.output("end", 20) == pytest.approx(16, rel=1e-6)


def test_a_load_that_does_not_separate_goes_to_the_points():
    """Insulated, the body gains the integral of cos(x t) over space and time: Si(1)."""
    a, load = (1 + t) * inner(grad(w), grad(v)) * dx, ufl.cos(x * t) * v * dx
    problem = ddvs.Problem(a, load, t_end=1, outputs={"heat": v * dx})
    assert "at points" in repr(problem)
    assert ddvs.reduce(problem).solve({}).output("heat", 1) == pytest.approx(0.946083, abs=1e-4)


def test_a_model_starts_from_its_initial_value_where_zero_is_singular():
    """Insulated and uniform, u' = 300 / u gives u^2 = 300^2 + 600 t."""
    problem = ddvs.NonlinearProblem(LAPLACE - 300 / u * v * dx, u, t_end=1, u0=300, outputs=END)
    end = ddvs.reduce(problem).solve({}).output("end", 1)
    assert end == pytest.approx((300**2 + 600) ** 0.5, abs=1e-4)


def test_a_solution_that_is_zero_has_a_model():
    model = ddvs.reduce(ddvs.NonlinearProblem(F, u, t_end=1, outputs=END))
    assert model.solve({}).output("end", 1) == 0


def test_only_the_nonlinear_part_of_a_sum_is_listed_at_points():
    problem = ddvs.NonlinearProblem(LAPLACE + p * (u + u**3 - x) * v * dx, u)
    (line,) = (each for each in repr(problem).splitlines() if "at points" in each)
    assert line.split()[2:] == ["p*u**3*v", "[dx]"]


def transient(form=F, function=u, **options):
    return ddvs.NonlinearProblem(form, function, t_end=1, **options)


def held(value):
    return [ddvs.dirichletbc(value, side(V, 0, 1), V)]


REFUSED = {
    "must be the fem.Function": lambda: transient(function=w),
    "F holds a trial function": lambda: transient(u * w * v * dx),
    "does not hold the Function": lambda: transient(function=fem.Function(V)),
    "F is zero": lambda: transient(0),
    "ufl.split": lambda: transient((PAIR[0] + PAIR.sub(1) ** 2) * TESTS[0] * dx, PAIR),
    "nonlinear in its test function": lambda: transient(u * v * v * dx),
    "lacks the test function": lambda: transient(F + u * dx),
    "m must be bilinear": lambda: transient(m=u * v * dx),
    "m is nonlinear in its trial function": lambda: transient(m=w * w * v * dx),
    "Input 'q' has no range": lambda: transient(F - unranged * v * dx),
    "Time stands in F.*no t_end": lambda: ddvs.NonlinearProblem(F - t * v * dx, u),
    "on dx, ds and dS only": lambda: transient(F + u**3 * v * ufl.dP),
    "A boundary value holds sin": lambda: transient(bcs=held(ufl.sin(x * t))),
    "stands in u0": lambda: transient(u0=ranged),
    "holds both u and a test": lambda: transient(outputs={"flux": u * v * ds}),
    "not finite at p = ": lambda: transient(F - ufl.ln(p - 1) * v * dx),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_the_fit_finds_few_positive_weights():
    """Gauss needs 6 points for the degree 11."""
    points, degrees = np.linspace(-1, 1, 2001), np.arange(12)
    columns = np.polynomial.legendre.legvander(points, 11)
    chosen, weights, _ = sparse_nnls(
        columns, 2.0 * (degrees == 0), 1e-9, 99, np.random.default_rng(0)
    )
    assert len(chosen) <= 12 and (weights > 0).all()
    assert weights @ points[chosen] ** 10 == pytest.approx(2 / 11)
