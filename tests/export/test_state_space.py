"""State spaces and MAT-files, in SciPy and python-control."""

import control
import numpy as np
import pytest
from scipy import io, signal

import dolfinx_ddvs as ddvs
from cases import kinds
from dolfinx_ddvs.symbolic.expressions import TIME, Expr, number
from tests.export.parts import (
    FLUX,
    PARTS,
    SAVED,
    altered,
    blocks,
    insulated,
    pipe,
    stack,
    with_output,
)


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


def test_outputs_are_chosen_and_only_a_boundary_value_acts_at_once():
    part = blocks()
    space = part.model.state_space(part.values)
    assert space.inputs == ("wall", "power", "1") and not space.D[:, 1].any()
    fewer = part.model.state_space(part.values | {"power": 3.0}, outputs=["corner"])
    assert fewer.outputs == ("corner",)


def test_a_large_state_space_is_the_model_itself_also_where_inputs_cancel():
    part, times = blocks(), np.linspace(0, 1, 11)
    space = part.model.state_space(part.values, outputs=["corner"])
    (gains,) = space.D - space.C @ np.linalg.solve(space.A, space.B)
    inputs = {"wall": 1e3, "power": -1e3 * gains[0] / gains[1]}
    given = np.tile([*inputs.values(), 1.0], (11, 1))
    found = signal.lsim(space.to_scipy(), given, times, space.x0)[1]
    expected = part.model.solve(part.values | inputs).output("corner", times[1:])
    assert len(space.A) > 40
    np.testing.assert_allclose(found[1:], expected, atol=1e-6)


def test_an_insulated_body_is_an_exact_integrator():
    space, times = insulated().state_space({"k": 130.0}, outputs=["mean"]), np.linspace(0, 1e6, 3)
    assert np.diagonal(space.A).max() == 0
    found = signal.lsim(space.to_scipy(), [[2.0, 1.0]] * 3, times, space.x0)[1]
    np.testing.assert_allclose(found, 293.15 + 2 * times / 2e4, rtol=0, atol=1e-3)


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
