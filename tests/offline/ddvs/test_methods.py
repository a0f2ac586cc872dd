"""FTVS and FTDDVS from forms to fields, against plain DOLFINx and closed forms."""

import warnings
from dataclasses import fields, is_dataclass, replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, matrix, unseen
from dolfinx_ddvs.offline.ddvs import scope
from tests.support.printed import error_reached

PAPER = {
    "heat": ddvs.FTDDVS(20, 20, n_interface=1, n_interior=4),
    "reaction": ddvs.FTDDVS(15, 15, n_interface=3, n_interior=2),
    "no_diffusion": ddvs.FTDDVS(15, 15),
}
GREEDY = dict.fromkeys(("n_schur", "n_load", "n_interface", "n_interior"))


@cache
def example(name):
    """The case, its problem, and plain time loops on unseen parameters."""
    case = getattr(examples, name)(20 if name != "heat" else 16)
    problem = case.problem()
    loop, points = TimeLoop(case), unseen(trained(problem, PAPER[name]), 2)
    return problem, [(values, loop.solve(values, order=4, levels=14)) for values in points]


def trained(problem, method, tol=1e-4, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddvs.ToleranceWarning)
        return ddvs.reduce(problem, tol, method=method, **options)


def inner_error(model, references):
    """The mean error for 0.1 <= t <= 0.8."""
    errors = []
    for values, exact in references:
        inside = (exact.times >= 0.1) & (exact.times <= 0.8)
        errors.append(replace(exact, weights=exact.weights * inside).error(model.solve(values)))
    return np.mean(errors)


def true_error(model, case):
    (values,) = unseen(model, 1)
    return TimeLoop(case).solve(values, order=6, levels=6).error(model.solve(values))


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_term_counts(name):
    problem, references = example(name)
    for seed in range(2):
        assert inner_error(trained(problem, PAPER[name], seed=seed), references) < 1e-3


@pytest.mark.parametrize("name", PAPER)
def test_enough_terms_reach_the_floor_of_the_fourier_sum(name):
    problem, references = example(name)
    paper = PAPER[name]
    methods = (
        replace(paper, n_train=40, **GREEDY),
        ddvs.FTVS(paper.omega_max, paper.n_omega, n_train=40),
    )
    for method in methods:
        assert inner_error(trained(problem, method, 1e-9), references) < 1e-5


@pytest.mark.parametrize("name", ["reaction", "no_diffusion"])
@pytest.mark.parametrize("extension", ["whole-line", "zero"])
def test_a_missed_initial_condition_is_reported_with_the_true_error(name, extension):
    problem, references = example(name)
    with pytest.warns(ddvs.ToleranceWarning, match="initial condition.*no number of terms"):
        model = ddvs.reduce(problem, 1e-3, method=replace(PAPER[name], extension=extension))
    assert "initial condition" in str(model)
    worst = max(exact.error(model.solve(values)) for values, exact in references)
    assert 0.9 * worst < model._training.error < 1.5 * worst


def test_a_wrong_start_warns_though_the_window_meets_tol():
    with pytest.warns(ddvs.ToleranceWarning, match="initial condition is missed by 1.0e"):
        model = ddvs.reduce(example("reaction")[0], 0.1, method=PAPER["reaction"])
    assert error_reached(model) < 0.1


def test_a_model_that_meets_tol_is_silent_and_agrees_with_itself():
    problem, references = example("heat")
    model = ddvs.reduce(problem, 1e-3, method=ddvs.FTDDVS(20, 20))
    assert "missed" not in str(model)
    assert max(exact.error(model.solve(values)) for values, exact in references) < 1e-3
    assert model.validate(problem, n=2).max_error < 1e-3

    times, samples = np.linspace(0, 1, 7), model.sample(130)
    sweep = model.sweep(samples)
    outputs, last = sweep.output("heat", times), sweep[129]
    np.testing.assert_allclose(outputs[129], last.output("heat", times), atol=1e-14)
    integral = fem.assemble_scalar(fem.form(last.at(0.5) * ufl.dx)).real
    assert outputs[129, 3] == pytest.approx(integral)
    states = [each.at(0.5).x.array.real for each in sweep]
    np.testing.assert_allclose(sweep.mean(0.5).x.array, np.mean(states, axis=0), atol=1e-13)
    twin = trained(problem, ddvs.FTDDVS(20, 20))
    np.testing.assert_allclose(twin.sweep(samples).output("heat", times), outputs, atol=1e-13)


def shapes(value):
    if is_dataclass(value):
        return [shapes(getattr(value, field.name)) for field in fields(value)]
    return [*map(shapes, value)] if isinstance(value, tuple) else np.shape(value)


def test_the_online_stage_holds_nothing_of_mesh_or_interface_size():
    method = ddvs.FTDDVS(15, 15, n_schur=2, n_load=2, n_interface=2, n_interior=2)
    coarse, fine = (trained(examples.reaction(n).problem(), method) for n in (8, 14))
    assert shapes(coarse._reduced.rom) == shapes(fine._reduced.rom)


def late_pulse(s, width=0.1):
    """All but zero before t = 0, so that the whole-line transform is right."""
    return ufl.exp(-(((s.t - 0.5) / width) ** 2))


def test_cross_points_and_every_kind_of_term():
    """Nine subdomains, one untagged and some with no interior; advection; a parametric mass."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    s = examples.Setting(msh, lambda x: sum(3**i * np.digitize(x[i], [0.5, 0.625]) for i in (0, 1)))
    k, c = s.parameter("k", 2, 3), s.parameter("c", 1, 2)
    a = 3 * s.diffusion * s.dx + k * s.diffusion * s.dx(0) + s.load(4 * s.u.dx(0)) * s.dx
    m = s.product * s.dx + c * s.product * s.dx(8)
    kept = s.tags.values != 2
    tags = mesh.meshtags(msh, 2, s.tags.indices[kept], s.tags.values[kept])
    L = s.load(late_pulse(s, 0.15)) * s.dx(0)
    moving = [(0.01 * c * s.x[0] * late_pulse(s, 0.15), examples.dofs_where(s.V), s.V)]
    case = s.case(a, L, m=m, tags=tags, moving=moving)
    for method in (ddvs.FTDDVS(45, 40, n_train=60, **GREEDY), ddvs.FTVS(45, 40, n_train=60)):
        model = trained(case.problem(), method, 1e-5)
        assert true_error(model, case) < model._training.error * 1.1 < 1e-4


def test_a_signal_that_holds_a_parameter_and_no_subdomains():
    s = examples.square(6)
    L = s.load(late_pulse(s, s.parameter("width", 0.12, 0.16))) * s.dx
    case = s.case(3 * s.diffusion * s.dx, L, bcs=[examples.zero_on(s.V)], tags=None)
    model = ddvs.reduce(case.problem(), 1e-3, method=ddvs.FTDDVS(60, 50, n_train=30, n_interior=12))
    assert true_error(model, case) < 1e-3
    values = model.sweep({"width": [0.15, 0.13, 0.15]}).output("heat", [0.3])
    alone = [model.solve({"width": width}).output("heat", [0.3]) for width in (0.15, 0.13, 0.15)]
    np.testing.assert_allclose(values, alone)


def test_zero_extension_converges_inside_the_window():
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 10))
    case = s.case(s.diffusion * s.dx, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V)])
    loop = TimeLoop(case)
    load, _ = loop.data({}, 0.0)
    a, m = (each[loop.free][:, loop.free].toarray() for each in (matrix(loop.a), loop.l2))
    rates, modes = linalg.eigh(a, m)
    exact = modes @ (-np.expm1(-0.5 * rates) / rates * (modes.T @ load[loop.free]))
    method = ddvs.FTVS(400, 300, n_train=64, extension="zero")
    found = trained(case.problem(), method, 1e-6).solve({}).at(0.5).x.array[loop.free]
    np.testing.assert_allclose(found, exact, rtol=2e-3)


def blocks(side=2):
    s, a = examples.checkerboard(side, 8)
    return s.case(
        a + 30 * s.product * s.dx, s.load(late_pulse(s)) * s.dx, bcs=[examples.zero_on(s.V)]
    )


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        (ddvs.FTVS(60, 50, n_train=3), {}, "stalled.*used up"),
        (ddvs.FTDDVS(60, 50, n_train=1), {}, "stalled.*used up"),
        (ddvs.FTVS(60, 50), {"max_modes": 5}, "stalled.*max_modes"),
        (ddvs.FTVS(60, 50, n_train=400, n_terms=40), {}, "stalled.*did not halve"),
        (ddvs.FTVS(60, 50, n_terms=2), {}, "larger n_terms"),
        (ddvs.FTVS(5, 10), {}, "Fourier sum would still"),
    ],
)
def test_a_miss_is_reported_with_its_reason(method, options, reason):
    with pytest.warns(ddvs.ToleranceWarning, match=reason):
        model = ddvs.reduce(blocks().problem(), 1e-4, method=method, **options)
    assert reason.split(".*")[-1] in str(model)
    assert model.size <= options.get("max_modes", np.inf)
    assert np.isfinite(model.sweep(model.sample(20)).output("heat", [0.0, 0.5])).all()


def test_a_load_that_is_zero_in_a_subdomain_or_everywhere():
    s = examples.square(6)
    a, walls = 5 * s.diffusion * s.dx, [examples.zero_on(s.V)]
    case = s.case(a, s.load(late_pulse(s)) * s.dx(1), bcs=walls, u0=0.0)
    assert true_error(ddvs.reduce(case.problem(), 1e-3, method=ddvs.FTDDVS(60, 50)), case) < 1e-3
    nothing = s.case(
        a, s.load(fem.Constant(s.msh, s.t.value * 0) * late_pulse(s)) * s.dx, bcs=walls
    )
    solution = ddvs.reduce(nothing.problem(), method=ddvs.FTDDVS(60, 50)).solve({})
    assert not solution.at(0.5).x.array.any()
    assert solution.output("heat", 0.5) == 0


@pytest.mark.parametrize("method", [ddvs.FTVS(20, 20), ddvs.FTDDVS(20, 20)])
def test_what_cannot_be_treated_is_refused(method):
    s = examples.square(4)
    a, L, walls = s.diffusion * s.dx, s.load(late_pulse(s)) * s.dx, [examples.zero_on(s.V)]
    warm = [fem.dirichletbc(s.t.value * 0 + 1, examples.dofs_where(s.V), s.V)]
    for cause, case in {
        "steady": s.case(a, s.load(1.0) * s.dx, bcs=walls, t_end=None),
        "u0": s.case(a, L, bcs=walls, u0=1.0),
        r"signal sin\(t\)": s.case(a, s.load(ufl.sin(s.t)) * s.dx, bcs=walls),
        "signal 1 .*load": s.case(a, s.load(1.0) * s.dx, bcs=walls),
        "signal 1 .*boundary": s.case(a, L, bcs=warm),
        "insulated": s.case(a, L),
        "grows": s.case(a - 25 * s.product * s.dx, L, bcs=walls),
        "power": s.case(a, s.load(s.input("power")) * s.dx, bcs=walls),
    }.items():
        with pytest.raises(ValueError, match=f"{cause}.*default method"):
            ddvs.reduce(case.problem(), method=method)
    with pytest.raises(ValueError, match="max_modes"):
        ddvs.reduce(s.case(a, L, bcs=walls).problem(), method=method, max_modes=1)


def test_a_dense_x_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(scope, "available_memory", lambda: 1e5)
    with pytest.raises(ValueError, match=r"GB.*dense X of subdomain 1 is 171 by 19.*default"):
        ddvs.reduce(example("reaction")[0], method=PAPER["reaction"])
