"""Derivatives, against central differences of the plain loop and of the models themselves."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy import optimize

import dolfinx_ddvs as ddvs
from cases import examples, kinds, parts
from cases.reference import TimeLoop
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.online import sensitivity
from tests.support.everywhere import VALUES, everywhere, plain_outputs

TIMES = np.array([0.0, 0.003, 0.11, 0.47, 1.0])


def differences(function, values, names, step=1e-4):
    """Along a new last axis."""
    columns = []
    for name in names:
        h = step * abs(values[name])
        above, below = (function(values | {name: values[name] + sign * h}) for sign in (1, -1))
        columns.append((above - below) / (2 * h))
    return np.stack(columns, axis=-1)


def assert_close(found, expected, tolerance):
    """Each parameter's derivative is judged by its own largest size."""
    assert found.shape == expected.shape
    sizes = abs(expected).max(axis=0) + 1e-4 * abs(expected).max()
    assert (abs(found - expected) / sizes).max() < tolerance


def assert_exact(model, values, name, times=TIMES, tolerance=1e-5, step=1e-4):
    expected = differences(
        lambda moved: model.solve(moved).output(name, times), values, model.parameters, step
    )
    assert_close(model.solve(values).jacobian(name, times), expected, tolerance)


@pytest.fixture(scope="module")
def plain(rich):
    loop, times = TimeLoop(replace(rich, breaks=(), intervals=4)), []

    def outputs(values):
        found = loop.solve(values, order=4, levels=7)
        times[:] = found.times[8::3]
        return np.array([*plain_outputs(rich, values, times, found.states[8::3]).values()])

    return times, dict(zip(rich.outputs, differences(outputs, VALUES, "kcgb"), strict=True))


def test_parameters_in_every_place_against_the_plain_loop(rich_model, plain):
    times, expected = plain
    for name, slopes in expected.items():
        assert_close(rich_model.solve(VALUES).jacobian(name, times), slopes, 1e-3)


def test_it_is_exact_for_the_model_from_time_zero_and_under_traces(rich, rich_model):
    values = VALUES | {"power": ([0, 0.3, 1], [0, 5, 1]), "wall": lambda t: np.cos(9 * t)}
    for name in rich.outputs:
        assert_exact(rich_model, values, name)
    assert rich_model.solve(values).jacobian("loss", 0.4).shape == (4,)
    assert rich_model.solve(values).jacobian("loss", []).shape == (0, 4)


def test_both_ways_through_the_sensitivity_equation_agree(rich_model, monkeypatch):
    reduced = rich_model._reduced
    rom = replace(reduced.rom, spectrum=replace(reduced.rom.spectrum, symmetric=False))
    monkeypatch.setattr(sensitivity, "SKEWED", 0.0)
    found = ddvs.Model(replace(reduced, rom=rom), None).solve(VALUES).jacobian("loss", TIMES)
    assert_close(found, rich_model.solve(VALUES).jacobian("loss", TIMES), 1e-4)


@pytest.mark.parametrize("form", ["compact", "decomposed"])
def test_a_steady_problem(form):
    case = everywhere(t_end=None)
    model = ddvs.reduce(case.problem(), 1e-5, form=form)
    for name in case.outputs:
        expected = differences(
            lambda values, name=name: model.solve(values).output(name), VALUES, model.parameters
        )
        assert model.solve(VALUES).jacobian(name) == pytest.approx(expected, abs=1e-7)
    assert model.sweep(VALUES | model.sample(3)).jacobian("loss").shape == (3, 4)


def test_parameters_in_signals_and_in_the_time_of_a_switch():
    """``u' + r u = sin(w t)`` until ``off``, and a wall value that jumps then."""
    s = examples.square(2)
    r, w, off = s.parameter("r", 1, 3), s.parameter("w", 5, 9), s.parameter("off", 0.2, 0.8)
    L = s.load(ufl.conditional(ufl.lt(s.t, off), ufl.sin(w * s.t), 0)) * s.dx
    model = ddvs.reduce(s.case(r * s.product * s.dx, L).problem(), 1e-3)

    def exact(values):
        r, w, end = values["r"], values["w"], np.minimum(TIMES, values["off"])
        rise = (np.exp(1j * w * end) - np.exp(-r * end)) / (r + 1j * w)
        return rise.imag * np.exp(-r * (TIMES - end))

    values = {"r": 2.2, "w": 6.5, "off": 0.3}
    found = model.solve(values).jacobian("heat", TIMES)
    assert_close(found, differences(exact, values, values, 1e-5), 1e-6)


def test_advection_whose_eigenvectors_are_useless():
    case = kinds.advection_at_peclet_100()
    model = ddvs.reduce(case.problem(), 1e-4)
    assert_exact(model, {"speed": 0.9}, "heat", 2 * TIMES[1:], tolerance=1e-3, step=3e-3)


def test_modes_without_mass():
    model = ddvs.reduce(kinds.a_subdomain_without_mass().problem(), 1e-3, form="compact")
    assert_exact(model, {"k": 0.7}, "heat")


def test_a_short_krylov_space_gets_the_adjoint(rich_model):
    reduced = rich_model._reduced
    short = reduced.rom.with_schedule(Schedule(np.array([3.0, 100.0]), 1))
    found = ddvs.Model(replace(reduced, rom=short), None).solve(VALUES).jacobian("heat", TIMES)
    assert_close(found, rich_model.solve(VALUES).jacobian("heat", TIMES), 1e-2)


def test_differences_are_right_and_depend_on_no_earlier_call_for_a_stiff_part_in_kelvin():
    boxes = [((0, 0, 2.02), (4, 4, 0.3), parts.SILICON), ((0, 0, 2), (4, 4, 0.02), parts.PASTE)]
    case = parts.stack([*boxes, ((0, 0, 0), (20, 20, 2), parts.COPPER)], 1, 20, 1e3, 5, 293.15)
    model = ddvs.reduce(case.problem(), 1e-3)

    def solve(x, power=3.0):
        return model.solve(dict(zip(model.parameters, x, strict=True)) | {"p0": power})

    def objective(x):
        return solve(x).output("T0", 900.0) + solve(2 * x, ([0, 1e3], [0, 5])).output("T0", 50.0)

    for x in np.array([[2000.0, 10, 10], [40, 300, 2]]):
        nearby = objective(x * (1 + 1e-8))
        slopes = optimize.approx_fprime(x, objective, 1e-5 * x)
        wide = optimize.approx_fprime(x, objective, 1e-4 * x)
        assert slopes == pytest.approx(wide, rel=1e-3, abs=2e-5)
        objective(x)
        assert objective(x * (1 + 1e-8)) == nearby


def test_the_papers_fourier_models_refuse_but_have_peaks():
    case = examples.reaction(6)
    problem = case.problem(
        outputs={"hot": ddvs.Peak(2), "rise": (ufl.conj(case.a.arguments()[0]) - 1) * ufl.dx}
    )
    with pytest.warns(ddvs.ToleranceWarning, match="initial condition"):
        model = ddvs.reduce(problem, 0.5, method=ddvs.FTVS(15, 12, n_train=3, n_terms=2))
    values = dict.fromkeys(model.parameters, 1.5)
    solution, right = model.solve(values), case.V.tabulate_dof_coordinates()[:, 0] > 0.499
    assert solution.output("hot", 0.5) == pytest.approx(solution.at(0.5).x.array[right].real.max())
    for ask in (lambda: solution.jacobian("rise", 0.5), lambda: model.stepper(values)):
        with pytest.raises(ValueError, match="Fourier sum"):
            ask()
