"""What reduce does besides meeting tol: choices, limits, interrupts, refusals, reports."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, unseen
from dolfinx_ddvs.offline.context import Context
from tests.support.printed import error_reached

TIMES = np.linspace(0, 1, 7)
FORMS = ["compact", "decomposed"]


@pytest.fixture(scope="module")
def disc():
    return examples.disc(10).problem()


def worst_error(case, model, count=3, **options):
    loop = TimeLoop(case)
    return max(loop.solve(v, **options).error(model.solve(v)) for v in unseen(model, count))


@pytest.mark.parametrize("form", FORMS)
def test_the_same_seed_gives_the_same_model(disc, form):
    first, second = (ddvs.reduce(disc, 1e-3, seed=5, form=form).solve({"k": 3.0}) for _ in "12")
    assert np.array_equal(first.output("heat", TIMES), second.output("heat", TIMES))


def test_progress_is_shown_when_asked_for_and_not_in_a_pipe(disc, capsys):
    ddvs.reduce(disc, 1e-2)
    assert capsys.readouterr() == ("", "")
    ddvs.reduce(disc, 1e-2, progress=True)
    assert "full solves" in capsys.readouterr().err


def test_many_parameters_stay_decomposed_and_sparse():
    case = examples.blocks(5, 25)
    model = ddvs.reduce(case.problem(), 1e-3)
    assert "decomposed form" in str(model)
    assert "each face (40 of those)" in str(model)
    assert worst_error(case, model, order=3, levels=14) <= 1e-3
    rom, basis = model._reduced.rom, model._fields.basis
    assert rom.terms.matrices.values.nnz < 0.5 * rom.size**2
    assert sum(block.values.size for block in basis.blocks) < 0.15 * basis.rows * basis.size


def test_edges_and_cross_points_in_3d():
    case = examples.blocks(2, 6, dim=3)
    model = ddvs.reduce(case.problem(), 1e-2, form="decomposed")
    assert "each cross point or edge (7 of those)" in str(model)
    assert worst_error(case, model, order=3, levels=14) <= 1e-2


def test_many_parameters_that_act_little_give_a_compact_model():
    s = examples.square(12, marker=lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]))
    a = s.diffusion * s.dx + sum(s.parameter(f"r{j}", 1, 2) * s.product * s.dx(j) for j in range(9))
    case = s.case(a, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V)])
    model = ddvs.reduce(case.problem(), 1e-3)
    assert "compact form" in str(model)
    assert worst_error(case, model, order=3, levels=14) <= 1e-3


def test_a_large_compact_model_projects_on_frequency_solves_first():
    case = examples.blocks(2, 14)
    model = ddvs.reduce(case.problem(), 1e-4, form="compact")
    assert "solves at" in str(model)
    assert worst_error(case, model) <= 1e-4


def window(s, b):
    rare = ufl.conditional(ufl.And(ufl.gt(b, 0.41), ufl.lt(b, 0.42)), 50.0, 0.0)
    return 0, s.load(1.0) * s.dx(1) + s.load(rare * ufl.sin(9 * s.x[1])) * s.dx(2), 0.415


def bump(s, b):
    peak = 1e3 * ufl.exp(-(((b - 0.415) / 0.003) ** 2))
    return peak * s.x[1] * s.product * s.dx(2), s.load(1.0) * s.dx(1), 0.416


def cancellation(s, b):
    return 0, s.load(0.3 - b) * s.dx + s.load(1e-3 * ufl.sin(9 * s.x[1])) * s.dx(2), 0.3


def late_start(s, b):
    return 0, s.load(ufl.conditional(ufl.gt(s.t, b), 1.0, 0.0)) * s.dx(1), 0.9999


@pytest.mark.parametrize("feature", [window, bump, cancellation, late_start])
@pytest.mark.slow
def test_rare_places_in_the_range_are_found(feature):
    s = examples.square(8)
    extra, L, b = feature(s, s.parameter("b", 0, 1))
    a = s.parameter("k", 0.1, 10, log=True) * s.diffusion * s.dx(1) + s.diffusion * s.dx(2)
    case = s.case(a + extra, L, bcs=[examples.zero_on(s.V, lambda x: x[0] < 1e-9)], breaks=[b])
    values = {"k": 0.12, "b": b}
    solution = ddvs.reduce(case.problem(), 1e-4).solve(values)
    assert TimeLoop(case).solve(values, order=4).error(solution) <= 1e-4


def test_linear_ranges_over_eight_decades():
    s = examples.square(8)
    a = sum(s.parameter(f"k{j}", 1e-6, 1e2) * s.diffusion * s.dx(j) for j in (1, 2))
    case = s.case(a, s.load(1.0) * ufl.ds, bcs=[examples.zero_on(s.V, lambda x: x[0] < 1e-9)])
    assert worst_error(case, ddvs.reduce(case.problem(), 1e-4), 6, order=4) <= 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_max_modes_gives_the_best_model_with_a_warning(disc, form):
    with pytest.warns(ddvs.ToleranceWarning, match="error of .* max_modes = 4"):
        model = ddvs.reduce(disc, 1e-4, max_modes=4, form=form)
    report = model.validate(disc, 3)
    assert model.size <= 4
    assert "tol missed" in str(model)
    assert "MISSED" in str(report)
    assert (report.estimates >= 0.5 * report.errors).all()


@pytest.mark.parametrize(
    ("form", "after"), [("compact", 0), ("compact", 3), ("decomposed", 3), ("decomposed", 13)]
)
def test_ctrl_c_gives_the_best_model_so_far(form, after, monkeypatch):
    problem, solve = examples.blocks(2, 16).problem(), Context.solve

    def interrupted(self, *given):
        if len(self.visited) == after:
            raise KeyboardInterrupt
        return solve(self, *given)

    monkeypatch.setattr(Context, "solve", interrupted)
    if after == 0:
        with pytest.raises(KeyboardInterrupt):
            ddvs.reduce(problem, 1e-6, form=form)
        return
    with pytest.warns(ddvs.ToleranceWarning, match="interrupted"):
        model = ddvs.reduce(problem, 1e-6, form=form)
    report = model.validate(problem, 3)
    assert report.max_error <= 2 * error_reached(model)
    assert (report.estimates >= 0.5 * report.errors).all()


def test_validate_reports_true_errors_and_the_payback():
    case = examples.disc(10)
    problem = case.problem()
    model = ddvs.reduce(problem, 1e-3)
    report = model.validate(problem, n=4)
    true = TimeLoop(case).solve(report.worst).error(model.solve(report.worst))
    assert report.max_error == pytest.approx(true, rel=0.05)
    assert (report.estimates >= report.errors).all()
    assert all(word in str(report) for word in ("true error", "worst", "speed-up", "pays back"))
    with pytest.raises(ValueError, match="not the model's problem"):
        model.validate(examples.heat(4).problem())


def test_the_bound_does_not_stall_at_the_root_of_rounding(disc):
    model = ddvs.reduce(disc, 1e-8)
    report = model.validate(disc, 3)
    assert model.certified
    assert (report.errors <= report.estimates).all()
    assert report.estimates.max() < 3e-8


def test_a_bound_that_says_nothing_gives_way_to_the_estimate():
    s = examples.square(8)
    a = s.parameter("k", 0.1, 10, log=True) * s.diffusion * s.dx(1) + s.diffusion * s.dx(2)
    L = s.load(1.0) * s.dx(1) - s.load(1.0) * s.dx(2)
    model = ddvs.reduce(s.case(a, L, t_end=1e9, u0=s.x[1]).problem(), 1e-4)
    assert not model.certified
    assert model.solve({"k": 1.7}).error_estimate() < 1e-3


def test_a_problem_with_no_data_has_the_solution_zero():
    s = examples.square(4)
    a, zero = s.parameter("k", 1, 2) * s.diffusion * s.dx, fem.Constant(s.msh, s.t.value * 0)
    problem = s.case(a, s.load(zero) * s.dx).problem()
    for solution in (problem.solve({"k": 1.5}), ddvs.reduce(problem).solve({"k": 1.5})):
        assert not solution.at(0.5).x.array.any()
        assert not solution.output("heat", TIMES).any()
        assert solution.error_estimate() < 1e-8


def test_a_problem_whose_unknowns_are_all_fixed_is_its_boundary_data():
    s = examples.square(1)
    moving = [(s.parameter("g", 1, 2) * s.t, examples.dofs_where(s.V), s.V)]
    case = s.case(s.diffusion * s.dx, s.load(1.0) * s.dx, m=2 * s.product * s.dx, moving=moving)
    assert ddvs.reduce(case.problem()).solve({"g": 1.5}).at(0.5).x.array == pytest.approx(0.75)


@pytest.mark.parametrize("low", [1.0, 0.0])
def test_a_singular_system_is_named(low):
    """With no boundary condition, or with a conductivity that reaches zero."""
    s = examples.square(6)
    a = s.diffusion * s.dx(1) + s.parameter("k", low, 2) * s.diffusion * s.dx(2)
    bcs = [] if low else [examples.zero_on(s.V)]
    with pytest.raises(ValueError, match=r"singular at .*'k'.* Dirichlet"):
        ddvs.reduce(s.case(a, s.load(1.0) * s.dx, t_end=None, bcs=bcs).problem())


def test_a_sign_error_that_overflows_is_named():
    s = examples.square(10)
    a = -s.parameter("k", 1, 2) * s.diffusion * s.dx
    with pytest.raises(ValueError, match="Check the signs"):
        ddvs.reduce(s.case(a, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V)]).problem())


def test_undamped_waves_are_refused():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 400)
    s = examples.Setting(msh, element=("Lagrange", 1, (2,)))
    (u, w), (p, q) = s.u, s.v
    a = (s.parameter("c", 1, 4) * inner(grad(u), grad(q)) - inner(w, p)) * s.dx
    L = inner(1.0, q) * examples.ds_where(msh, lambda x: x[0] < 0.5)
    with pytest.raises(ValueError, match="waves"):
        ddvs.reduce(s.case(a, L, t_end=40.0).problem())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mixed_formulation_is_right_or_says_that_it_is_not(sign):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    s = examples.Setting(msh, element=basix.ufl.mixed_element(parts))
    (flux, u), (tau, v) = ufl.split(s.u), ufl.split(s.v)
    a = sign * (inner(flux, tau) * s.dx(1) + s.parameter("r", 0.2, 5) * inner(flux, tau) * s.dx(2))
    a += (inner(ufl.div(flux), v) - sign * inner(u, ufl.div(tau))) * s.dx
    case = s.case(a, inner(1.0, v) * s.dx, m=inner(u, v) * s.dx)
    try:
        model = ddvs.reduce(case.problem(), 1e-4)
    except ddvs.ToleranceError as error:
        assert sign < 0 and "saddle point" in str(error)
    else:
        assert worst_error(case, model) <= 1e-4


def test_petsc_options_reach_the_solver(disc):
    case = examples.disc(10)
    expected = disc.solve({"k": 3.0}).output("heat", TIMES)
    model = ddvs.reduce(case.problem(petsc_options={"ksp_type": "cg", "pc_type": "jacobi"}), 1e-4)
    assert model.solve({"k": 3.0}).output("heat", TIMES) == pytest.approx(expected, rel=1e-4)
    starved = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    for options, message in ((starved, "did not converge"), ({"pc_type": "nonsense"}, "set up")):
        with pytest.raises(ValueError, match=message):
            ddvs.reduce(case.problem(petsc_options=options))


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": "small"},
        {"tol": np.nan},
        {"max_modes": 0},
        {"max_modes": 2.5},
        {"seed": None},
        {"method": "FTVS"},
        {"form": "dense"},
    ],
)
def test_bad_arguments_are_named(disc, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ddvs.reduce(disc, **options)
