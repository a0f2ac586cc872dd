"""A model holds after its window, at rest too, or refuses."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import linalg

import dolfinx_ddvs as ddvs
from cases import examples, nonaffine
from cases.reference import TimeLoop, functional, matrix
from tests.support.printed import full_solves


def slab(t_end, film=(500.0,), signal=None, cells=60):
    """20 mm of glass, heated on one face, with a film on the other. It is in kelvin."""
    s = examples.Setting(
        mesh.create_interval(MPI.COMM_SELF, cells, [0, 0.02]), lambda x: x[0] > 0.01
    )
    back = ufl.real(s.x[0]) / 0.02  # which is 1 at that face, and 0 at the other
    a = s.parameter("k", 0.5, 2) * s.diffusion * s.dx(0) + s.diffusion * s.dx(1)
    flux = s.symbols["flux"] = ddvs.Input(s.msh, "flux", 0, 1e4)
    L = s.load((flux + (signal(s) if signal else 0)) * (1 - back)) * ufl.ds
    if film:
        h = s.parameter("h", *film) if film[1:] else fem.Constant(s.msh, default_scalar_type(*film))
        a, L = a + h * back * s.product * ufl.ds, L + s.load(293.15 * h * back) * ufl.ds
    outputs = {"face": ddvs.Probe([0.0]), "mean": s.load(50.0) * s.dx, "hot": ddvs.Peak()}
    return s.case(a, L, m=2e6 * s.product * s.dx, u0=293.15, t_end=t_end, outputs=outputs)


def exact(case, values, times):
    """The field ``(times, rows)`` under constant data, by a dense eigendecomposition."""
    loop = TimeLoop(case)
    load, _ = loop.data(values, 0.0)
    a, m = matrix(loop.a).toarray(), matrix(loop.m).toarray()
    rates, modes = linalg.eigh(a, m)
    rates = np.where(rates < 1e-12 * rates.max(), 1e-100, rates)
    forcing = modes.T @ (load - 293.15 * a.sum(axis=1))
    return 293.15 + (-np.expm1(-np.outer(times, rates)) * forcing / rates) @ modes.T


def response(space, flux, t):
    """The state space's outputs at time ``t``, under a constant flux."""
    w = np.array([{"flux": flux, "1": 1.0}[name] for name in space.inputs])
    rates, modes = np.linalg.eig(space.A)
    rates = np.where(rates == 0, -1e-100, rates)
    start, forcing = (np.linalg.solve(modes, each) for each in (space.x0, space.B @ w))
    state = modes @ (np.exp(rates * t) * start + np.expm1(rates * t) / rates * forcing)
    return space.C @ state.real + space.D @ w


@pytest.mark.parametrize(
    ("t_end", "options"),
    [(1.0, {}), (1e-3, {}), (1.0, {"form": "decomposed"}), (1.0, {"method": ddvs.FTDDVS()})],
)
def test_glass_that_was_trained_for_a_moment_settles_where_it_should(t_end, options):
    case, values = slab(t_end), {"k": 0.77, "flux": 1e4}
    model = ddvs.reduce(case.problem(), atol=0.01, **options)
    space, stepper = model.state_space(values), model.stepper(values)
    times = [t_end, 10 * t_end, 1e3 * t_end, 3e3, 1e9]
    truth = exact(case, values, times)
    assert truth[-1].max() == pytest.approx(293.15 + 1e4 * (1 / 500 + 0.01 / 0.77 + 0.01))
    for t, field in zip(times, truth, strict=True):
        stepper.step(t - stepper.t)
        assert response(space, 1e4, t)[0] == pytest.approx(field.max(), abs=0.01)
        assert stepper.output("hot") == pytest.approx(field.max(), abs=0.01)
        assert abs(stepper.at().x.array - field).max() < 0.05 * (field.max() - 293.15)


@pytest.mark.parametrize("form", ["compact", "decomposed"])
@pytest.mark.parametrize("t_end", [1e-2, 1e4])
def test_an_insulated_body_keeps_its_exact_energy_balance(t_end, form):
    model = ddvs.reduce(slab(t_end, film=()).problem(), 1e-2, form=form)
    stepper = model.stepper({"k": 1.3, "flux": 1e4})
    stepper.step(4e3)
    for dt in 1.0, 1e5:
        assert stepper.output("mean") == pytest.approx(293.15 + 1e4 * 4e3 / 4e4, rel=1e-8)
        stepper.step(dt, {"flux": 0.0})
    assert stepper.output("face") == pytest.approx(1293.15, rel=1e-7)


def test_a_film_whose_range_starts_at_zero_is_right_however_weak_it_is():
    case = slab(100.0, film=(0, 1000))
    model = ddvs.reduce(case.problem(), atol=0.05)
    for h in 0.0, 0.7, 40.0:
        values, times = {"k": 1.9, "h": h, "flux": 1e4}, [1e3, 1e5, 1e7][: 2 + (h > 0)]
        found = [response(model.state_space(values), 1e4, t)[0] for t in times]
        assert found == pytest.approx(exact(case, values, times).max(axis=1), abs=0.05)


def test_a_load_that_begins_after_the_window_is_followed():
    s = examples.square(8)
    late = ufl.conditional(ufl.gt(ufl.real(s.t), 3), 5.0, 0.0)
    a = s.parameter("k", 0.1, 1) * s.diffusion * s.dx
    L = s.load(1.0) * s.dx + s.load(late * ufl.exp(-50 * (s.x[0] - 0.2) ** 2)) * s.dx
    case = s.case(a, L, bcs=[examples.zero_on(s.V)], breaks=[3.0])
    stepper = ddvs.reduce(case.problem(), 1e-3).stepper({"k": 0.3})
    case.t_end = 3.2
    truth = TimeLoop(case).solve({"k": 0.3}, order=3, levels=10)
    for index in -20, -1:
        stepper.step(truth.times[index] - stepper.t)
        gap = stepper.at().x.array.real - truth.states[index]
        assert np.linalg.norm(gap) < 1e-3 * np.linalg.norm(truth.states[-1])


def growing():
    s = examples.square(4)
    a = s.diffusion * s.dx + s.parameter("r", -30, 5) * s.product * s.dx
    return s.case(a, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V)]), {"r": 2.0}


def travelling():
    return nonaffine.laser(), {"power": 1.0, "v": 0.4, "k": 0.6}


@pytest.mark.parametrize("build", [growing, travelling])
def test_a_model_of_the_window_alone_stops_at_its_end_and_has_no_state_space(build):
    case, values = build()
    model = ddvs.reduce(case.problem(), 1e-2)
    stepper = model.stepper(values)
    for _ in range(10):
        stepper.step(0.1)
    with pytest.raises(ddvs.ToleranceError, match=r"with t_end = 1.5 or more"):
        stepper.step(0.5)
    assert stepper.t == 1 and "up to t = 1" in str(model)
    with pytest.raises(ddvs.ToleranceError, match="no clock"):
        model.state_space(values)


def test_a_load_that_grows_without_bound_ends_a_stepper():
    model = ddvs.reduce(slab(1.0, signal=lambda s: 100 * s.t).problem(), atol=0.1)
    with pytest.raises(ddvs.ToleranceError, match="with t_end = 2 or more"):
        model.stepper({"k": 1, "flux": 0}).step(2.0)


def test_parts_that_never_settle_hold_for_a_thousand_windows():
    """Two rods that do not touch, of which one is insulated."""
    s = examples.Setting(
        mesh.create_unit_interval(MPI.COMM_SELF, 31), lambda x: abs(x[0] - 0.5) < 0.01
    )
    a = s.parameter("k", 0.01, 0.1) * s.diffusion * s.dx(0)
    a += s.product * examples.ds_where(s.msh, lambda x: x[0] < 0.01)
    case = s.case(a, s.load(s.x[0] ** 4) * s.dx(0), m=s.product * s.dx(0), u0=293.15)
    stepper = ddvs.reduce(case.problem(), atol=1e-3).stepper({"k": 0.03})
    stepper.step(1000.0)
    heat = exact(case, {"k": 0.03}, [1000.0]) @ functional(case.outputs["heat"])
    assert stepper.output("heat") == pytest.approx(heat[0], abs=1e-3)


@pytest.mark.parametrize("least", [10.0, 1e-3])
def test_copper_in_kelvin_with_an_input_of_no_range_holds_at_rest(least):
    """Its run is constant, and a weak film drains less than the matrices' rounding might."""
    s = examples.Setting(mesh.create_interval(MPI.COMM_SELF, 60, [0, 0.1]))
    h = s.parameter("h", least, 100, log=True)
    a = 400 * s.diffusion * s.dx + h * s.product * ufl.ds
    L = s.load(s.input("flux")) * s.dx + s.load(293.15 * h) * ufl.ds
    options = {"m": 3.4e6 * s.product * s.dx, "outputs": {"end": ddvs.Probe([0.1])}}
    model = ddvs.reduce(s.case(a, L, u0=293.15, t_end=10.0, **options).problem())
    assert "at all times" in str(model) and full_solves(model) < 20
    space = model.state_space({"h": 2 * least})
    rest = (space.D - space.C @ np.linalg.solve(space.A, space.B)) @ [100 * least, 1]
    assert rest == pytest.approx([293.15 + 2.5], abs=1e-4)
