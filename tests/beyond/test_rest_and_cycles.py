"""Other windows, the state at rest, and settled cycles."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from tests.beyond.rods import ATOL, KINDS, LENGTH, T_END, VALUES, Plain, gap, model, named, problem

HELD = VALUES | {"q": 7e4, "air": 291.0}


def swinging(t):
    return 2e4 * ufl.sin(np.pi * t / 2)


def rising(t):
    return 2e4 * (1 - ufl.exp(-t / 30))


@pytest.mark.parametrize("kind", KINDS)
def test_a_longer_window_follows_a_trace(kind):
    knots, watts = np.linspace(0, 300, 7), 1e5 * np.array([0, 1, 0.2, 0.9, 0, 0.5, 1])
    times, values = np.linspace(10, 300, 30), HELD | {"q": (knots, watts)}
    exact = Plain(kind).run(lambda t, T: np.interp(t, knots, watts), 291.0, times)
    solution = model(kind).solve(values, t_end=300)
    assert gap(solution, kind, exact, times) < ATOL
    assert solution.error_estimate() < 1e-2
    assert gap(problem(kind).solve(values, t_end=300), kind, exact, times) < ATOL / 20
    assert (
        gap(model(kind).sweep(values | {"k": np.full(2, 83.0)}, t_end=300), kind, exact, times)
        < ATOL
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_state_at_rest_is_the_end_of_a_long_run_and_a_stepper_stays_there(kind):
    (exact,), rest = Plain(kind).run(lambda t, T: 7e4, 291.0, [1e4]), model(kind).steady(HELD)
    assert gap(rest, kind, exact) < ATOL
    part = "rod" if kind == "assembly" else None
    assert rest.at(part=part).x.array.real.max() == pytest.approx(exact.max(), abs=ATOL)
    stepper = rest.stepper()
    stepper.step(3.0)
    assert stepper.output(named(kind, "hot")) == pytest.approx(exact[0], abs=ATOL)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cycle_is_the_last_of_many_periods(kind):
    times = np.linspace(0.25, 4, 16)
    exact = Plain(kind).cycle(lambda t, T: 1e5 * (t <= 1), 291.0, times)
    cycle = model(kind).periodic(HELD | {"q": ([0, 1, 1, 4], [1e5, 1e5, 0, 0])}, 4.0)
    assert gap(cycle, kind, exact, times) < ATOL
    assert gap(cycle, kind, exact[-1], 0.0) < ATOL
    stepper = cycle.stepper(2.0)
    stepper.step(1.0)
    assert stepper.output(named(kind, "hot")) == pytest.approx(exact[11, 0], abs=ATOL)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cycle_of_a_hundred_thousandth_of_the_time_constant_has_the_mean_of_its_load(kind):
    (exact,) = Plain(kind).run(lambda t, T: 5e4, 291.0, [1e4])
    cycle = model(kind).periodic(HELD | {"q": ([0, 1e-4, 1e-4, 2e-4], [1e5, 1e5, 0, 0])}, 2e-4)
    assert gap(cycle, kind, exact, 5e-5) < ATOL


def test_a_wall_under_a_daily_cycle_has_the_transmittance_of_iso_13786():
    layers = (0.1, 0.04, 30 * 1400), (0.2, 1.8, 2400 * 1000)  # m, W/m/K, J/m^3/K, from outside
    msh, omega = mesh.create_interval(MPI.COMM_SELF, 30, [0, 0.3]), 2 * np.pi / 86400
    V, x = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)[0]
    u, v, outside = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.lt(ufl.real(x), 0.1)
    k, c = (ufl.conditional(outside, layers[0][j], layers[1][j]) for j in (1, 2))
    film, air = ufl.conditional(outside, 1 / 0.04, 1 / 0.13), ddvs.Input(msh, "air", -15, 15)
    a = k * inner(grad(u), grad(v)) * ufl.dx + film * inner(u, v) * ufl.ds
    L = inner(ufl.conditional(outside, film, 0) * air, v) * ufl.ds
    flux = inner(ufl.conditional(outside, 0, film), v) * ufl.ds
    wall = ddvs.Problem(a, L, m=c * inner(u, v) * ufl.dx, t_end=3600, outputs={"flux": flux})
    cycle = ddvs.reduce(wall, atol=1e-3).periodic({"air": lambda t: 10 * np.cos(omega * t)}, 86400)

    Z = np.array([[1, -0.04], [0, 1]])
    for depth, conductivity, capacity in layers:
        root = np.sqrt(1j * omega * capacity / conductivity)
        cosh, sinh = np.cosh(root * depth), np.sinh(root * depth)
        Z = (
            np.array([[cosh, -sinh / (conductivity * root)], [-conductivity * root * sinh, cosh]])
            @ Z
        )
    transmittance = -1 / (np.array([[1, -0.13], [0, 1]]) @ Z)[0, 1]
    times = np.linspace(0, 86400, 25)
    exact = (10 * transmittance * np.exp(1j * omega * times)).real
    assert abs(cycle.output("flux", times) - exact).max() < 1e-3 < 0.01 * exact.max()


def test_formulas_of_time_must_come_to_rest_or_repeat():
    values, times = HELD | {"q": 3e4}, np.linspace(1, 4, 4)
    exact = Plain().cycle(lambda t, T: 3e4 + 2e4 * np.sin(np.pi * t / 2), 291.0, times)
    assert gap(model(source=swinging).periodic(values, 4), "", exact, times) < ATOL
    with pytest.raises(ValueError, match="does not repeat with the period 5"):
        model(source=swinging).periodic(values, 5)
    with pytest.raises(ValueError, match="never settles"):
        model(source=swinging).steady(values)
    (exact,) = Plain().run(lambda t, T: 5e4, 291.0, [1e4])
    assert gap(model(source=rising).steady(values), "", exact) < ATOL


def test_a_source_that_is_mostly_off_is_not_taken_for_none():
    pulsed = model(source=lambda t: ufl.conditional(ufl.sin(6 * ufl.real(t)) > 1 - 1e-9, 2e4, 0))
    with pytest.raises(ValueError, match="does not repeat"):
        pulsed.periodic(HELD, 0.05)
    with pytest.raises(ValueError, match="never comes to rest"):
        pulsed.steady(HELD)


@pytest.mark.parametrize("kind", ["compact", "nonlinear"])
@pytest.mark.slow
def test_an_insulated_body_never_settles(kind):
    insulated, values = model(kind, film=False), {"k": 83.0, "q": 1e4}
    with pytest.raises(ddvs.ToleranceError, match="never settles"):
        insulated.steady(values)
    with pytest.raises(ddvs.ToleranceError, match="never settles"):
        insulated.periodic(values, 2.0)
    if kind == "nonlinear":
        with pytest.raises(ddvs.ToleranceError, match="t_end = 100"):
            insulated.solve(values, t_end=10 * T_END)


def test_derivatives_at_rest_are_those_of_the_closed_form():
    rest, (k, h) = model().steady(HELD), VALUES.values()
    exact = {"air": 1.0, "h": -7e4 / h**2, "q": LENGTH / k + 1 / h, "k": -7e4 * LENGTH / k**2}
    np.testing.assert_allclose(rest.jacobian("hot", wrt=list(exact)), [*exact.values()], 2e-3)
    np.testing.assert_allclose(rest.jacobian("peak"), [exact["k"], exact["h"]], 2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_by_an_input_at_the_end_of_its_range_and_in_a_cycle(kind):
    times, hot = np.array([1.0, 4.0]), named(kind, "hot")
    above, below = (Plain(kind).run(lambda t, T, q=q: q, 291.0, times)[:, 0] for q in (101e3, 99e3))
    found = model(kind).solve(HELD | {"q": 1e5}).jacobian(hot, times, wrt=["q"])
    np.testing.assert_allclose(found[:, 0], (above - below) / 2e3, 3e-3)
    above, below = (Plain(kind, k=k).run(lambda t, T: 7e4, 291.0, [1e4])[0, 0] for k in (84, 82))
    found = model(kind).periodic(HELD, 4.0).jacobian(hot, 1.0, wrt=["k"])
    np.testing.assert_allclose(found, [(above - below) / 2], 1e-2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.solve(HELD, t_end=0), "t_end must be positive"),
        (lambda m: m.sweep(HELD, t_end="1 h"), "t_end must be one real number"),
        (lambda m: m.periodic(HELD, np.inf), "period must be finite"),
        (lambda m: m.periodic(HELD | {"q": ([0, 1], [0, 1])}, 2), "'q'"),
        (lambda m: m.steady(HELD | {"q": np.sin}), "give input 'q' a number"),
        (lambda m: m.solve(HELD).jacobian("hot", 1, wrt=["c"]), "wrt names 'c'"),
        (lambda m: m.solve(HELD | {"q": np.abs}).jacobian("hot", 1, wrt=["q"]), "as a number"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(model())
