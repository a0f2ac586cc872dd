"""State spaces and MAT-files, in SciPy and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import io, linalg, signal

import dolfinx_ddvs as ddvs
from cases import kinds
from dolfinx_ddvs.export.channels import Levels
from dolfinx_ddvs.export.realisation import Realisation
from dolfinx_ddvs.export.truncation import FEW_STATES, Allowance, truncate
from dolfinx_ddvs.symbolic.expressions import TIME, Expr, number
from tests.export.parts import FLUX, PARTS, SAVED, altered, blocks, pipe, stack, with_output


def channels(part, space, times):
    """The pipe's fixed signals are known here by their names."""
    known = {"1": 1.0, "sin(4*t)": np.sin(4 * times), "where(t < 1, 1, 0)": 1.0 * (times < 1)}
    known |= {name: part.input(name, times) for name in part.levels}
    return np.column_stack([np.broadcast_to(known[name], times.shape) for name in space.inputs])


@pytest.mark.parametrize("name", PARTS)
def test_scipy_follows_the_plain_loop(name):
    part = PARTS[name]()
    space = part.model.state_space(part.values)
    assert all(getattr(space, each).dtype == float for each in ("A", "B", "C", "D", "x0"))
    assert np.linalg.eigvals(space.A).real.max() < 0
    # Holding each sample is exact for the inputs' steps. The pipe's wave needs finer samples.
    times = part.grid if part.levels else np.linspace(0, 2, 40_001)
    given = channels(part, space, times)
    _, found, _ = signal.lsim(space.to_scipy(), given, times, space.x0, interp=False)
    errors = part.errors(times, dict(zip(space.outputs, found.T, strict=True)))
    assert max(errors.values()) < 3e-4, errors


def test_python_control_follows_the_plain_loop_from_a_mat_file(tmp_path):
    part = stack()
    with pytest.warns(UserWarning, match=r"leaves out the Peak outputs \['hot'\]"):
        part.model.export(tmp_path / "stack.mat", part.values)
    file = io.loadmat(tmp_path / "stack.mat")
    inputs, outputs, parameters = (
        [str(cell[0]) for cell in file[key][:, 0]] for key in ("inputs", "outputs", "parameters")
    )
    assert (inputs, outputs) == (["heater", "flux", "1"], ["top", "loss"])
    assert dict(zip(parameters, file["values"][:, 0], strict=True)) == part.values
    system = control.ss(*(file[key] for key in "ABCD"), inputs=inputs, outputs=outputs)
    given = channels(part, part.model.state_space(part.values), part.grid).T
    held = control.forced_response(system.sample(part.grid[1]), part.grid, given, file["x0"][:, 0])
    errors = part.errors(part.grid, dict(zip(outputs, held.outputs, strict=True)))
    assert max(errors.values()) < 3e-4, errors


def test_the_stack_is_stiff_and_has_feedthrough_only_where_its_form_has():
    space = stack().model.state_space(stack().values)
    rates = -np.diagonal(space.A)
    assert rates.max() > 1e8 * rates.min()
    np.testing.assert_allclose(space.D[:, :2], [[0, 0], [-1, 0]], atol=1e-12)


def test_a_large_model_is_cut_to_what_its_outputs_need():
    part = blocks()
    space = part.model.state_space(part.values)
    assert space.inputs == ("wall", "power", "1")
    assert part.model.size > FEW_STATES and len(space.A) < part.model.size / 3
    assert not space.D[:, 1].any()
    fewer = part.model.state_space(part.values | {"power": 3.0}, outputs=["corner"])
    assert fewer.outputs == ("corner",) and len(fewer.A) <= len(space.A)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("slowest", [1.0, 0.0, -2.0])
def test_a_cut_holds_under_switching_in_kelvin(slowest, coupled):
    """Sixty modes over ten decades, with one that decays, stays or grows."""
    random = np.random.default_rng(1)
    rates = np.append(slowest, np.geomspace(2, 1e10, 59))
    A = -np.diag(rates) + coupled * np.diag(0.5 * rates[:-1] + 0.5, 1)
    C, x0 = random.normal(size=(2, 60)) / np.arange(1, 61) ** 2, 293 * random.normal(size=60)
    B = np.column_stack([(1 + abs(rates))[:, None] * random.normal(size=(60, 2)), -A @ x0])
    system = Realisation(A, B, C, np.zeros((2, 3)), x0)
    swings = np.array([1.0, 1.0, 0.0])
    levels = Levels(np.array([0.0, 0.0, 1.0]), swings, swings, np.ones(3, bool))
    cut = truncate(system, levels, 2, 1.0, Allowance(1.0, np.full(2, 0.02)))
    assert len(cut.A) < 20 and not cut.D[:, :2].any()

    def outputs(system, steps, inputs):
        """By the change from x0, since expm of the whole system would lose 293 K to rounding."""
        rates, vectors = linalg.eig(system.A)
        modes, found = np.zeros(len(rates), complex), []
        for dt, w in zip(steps, inputs, strict=True):
            load = np.linalg.solve(vectors, system.B @ w + system.A @ system.x0)
            gain = np.where(rates == 0, dt, np.expm1(rates * dt) / (rates + (rates == 0)))
            modes = modes * np.exp(rates * dt) + gain * load
            found.append(system.C @ (system.x0 + (vectors @ modes).real) + system.D @ w)
        return np.array(found)

    steps = 10 ** random.uniform(-11, -1, 200)
    inputs = np.column_stack([random.integers(2, size=(200, 2)), np.ones(200)])
    assert 1e-4 < abs(outputs(cut, steps, inputs) - outputs(system, steps, inputs)).max() < 0.02
    assert abs(outputs(cut, [1.0], [[0, 0, 1]]) - C @ x0).max() < 1e-4


def test_a_tight_cut_of_a_stiff_part_keeps_its_slow_modes_exact():
    """The air is an input here, so that the states are large and 293 K magnifies their rounding."""
    rates, shares = np.geomspace(1, 1e12, 60), np.geomspace(1, 1e-4, 60)
    steady = np.column_stack([np.ones(60), np.cos(np.arange(60))])
    C, x0 = np.array([shares, shares * np.sin(np.arange(60))]), np.full(60, 293.0)
    system = Realisation(-np.diag(rates), rates[:, None] * steady, C, np.zeros((2, 2)), x0)
    levels = Levels(np.array([293.0, 0.0]), np.ones(2), np.ones(2), np.ones(2, bool))
    cut, w = truncate(system, levels, None, 1.0, Allowance(1e-5, np.full(2, np.inf))), [294, 1]
    assert len(cut.A) < 60
    found = cut.D @ w - cut.C @ np.linalg.solve(cut.A, cut.B @ w)
    np.testing.assert_allclose(found, C @ steady @ w, rtol=0, atol=1e-5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_unknowns_with_no_mass_become_feedthrough(symmetric):
    s, a = kinds.two_materials(4)
    if not symmetric:
        a += s.load(2 * s.u.dx(0)) * s.dx
    outputs = {"probe": ddvs.Probe((1.0, 0.5))}
    case = s.case(a + s.product * s.dx, s.load(s.input("p")) * s.dx, m=s.product * s.dx(1), u0=1.0)
    problem = case.problem(outputs=outputs)
    space = ddvs.reduce(problem, 1e-7).state_space({"k": 0.7})
    times = np.linspace(0, 1, 11)
    given = np.tile([{"p": 2.0, "1": 1.0}[name] for name in space.inputs], (11, 1))
    found = signal.lsim(space.to_scipy(), given, times, space.x0)[1]
    assert space.D[0, 0] > 0.01 and abs(space.A).max() < 1e5
    exact = problem.solve({"k": 0.7, "p": 2.0}).output("probe", times[1:])
    np.testing.assert_allclose(found[1:], exact, rtol=1e-5)


def test_a_steady_model_has_no_states():
    model = ddvs.load(SAVED / "steady.ddvs")
    values = {name: float(each[0]) for name, each in model.sample(1).items()}
    space = model.state_space(values)
    assert space.A.shape == (0, 0) and space.inputs == ("1",)
    solution = model.solve(values)
    np.testing.assert_allclose(space.D[:, 0], [solution.output(name) for name in space.outputs])


def test_a_cut_spends_only_what_training_left_of_an_atol():
    part = blocks()
    training, times = part.model._training, np.geomspace(1e-6, 1, 7)
    exact = part.model.solve(part.values | {"wall": 0, "power": 0}).output("heat", times)
    tight = replace(training, tol=0.1, atol={"heat": 1e-3}, output_errors={"heat": 0.999e-3})
    errors = []
    for each in tight, replace(tight, atol={}):
        space = altered(part.model, training=each).state_space(part.values, outputs=["heat"])
        steady = -np.linalg.solve(space.A, space.B[:, 2])
        states = [steady + linalg.expm(space.A * t) @ (space.x0 - steady) for t in times]
        errors.append(abs(states @ space.C[0] + space.D[0, 2] - exact).max())
    assert errors[0] < 1e-6 < errors[1]


def test_an_offset_joins_the_channels_that_are_there():
    part = pipe()
    wave = Expr("sin", (Expr("mul", (number(4), TIME)),))
    scaled = Expr("mul", (Expr("parameter", name="speed"), Expr("add", (wave, number(5)))))
    plain = part.model.state_space(part.values, outputs=["heat"])
    space = with_output(part.model, offset=scaled).state_space(part.values)
    assert space.inputs == ("1", *plain.inputs)
    expected = [[6.0, *(plain.D[0] + [1.2 * (name == "sin(4*t)") for name in plain.inputs])]]
    np.testing.assert_allclose(space.D, expected)


def test_what_is_not_linear_and_constant_is_refused_by_name():
    model, values = stack().model, stack().values
    with pytest.raises(ValueError, match=r"Peak outputs \['hot'\].*\.fmu"):
        model.state_space(values, outputs=["top", "hot"])
    with pytest.raises(ValueError, match="'made' multiplies the field by flux"):
        with_output(model, factors=(FLUX,)).state_space(values)
    with pytest.raises(ValueError, match=r"t\*flux, which is no constant multiple"):
        with_output(model, offset=Expr("mul", (TIME, FLUX))).state_space(values)
    with pytest.raises(ValueError, match="there are none"):
        altered(model, outputs={}).state_space(values)


def test_values_are_checked_as_in_a_solve():
    model = stack().model
    with pytest.raises(ValueError, match=r"missing values for \['h'\]"):
        model.state_space({"k": 2.0})
    with pytest.raises(ValueError, match="no output 'tip'"):
        model.state_space(stack().values, outputs=["tip"])
    with pytest.warns(ddvs.ExtrapolationWarning, match="k = 20"):
        model.state_space({"k": 20.0, "h": 200.0})
