"""The residual bound by itself, on a basis so poor that the bound is all of the estimate."""

import numpy as np
import pytest
import ufl
from scipy import linalg

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, functional, matrix, unseen
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline import schedule
from dolfinx_ddvs.offline.global_basis import certificate
from dolfinx_ddvs.offline.global_basis.certificate import Certificate
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.online.sampled import TimeScales


def poor_model(t_end, u0=None):
    s = examples.square(6)
    a = s.diffusion * s.dx(1) + s.parameter("k", 0.25, 4) * s.diffusion * s.dx(2)
    bcs = [examples.zero_on(s.V, lambda x: x[0] < 1e-9)]
    case = s.case(a, s.load(ufl.sin(3 * s.x[1])) * s.dx, t_end=t_end, bcs=bcs, u0=u0)
    operators = Operators(case.problem()._full_order.system())
    space, x = GlobalSpace(operators), case.V.tabulate_dof_coordinates()
    space.add(np.column_stack([x[:, 0], x[:, 0] * x[:, 1]]))
    fields = np.hstack([space.fixed, space.modes])
    rom = space.projection.rom(Stability(True, 1.0), None)
    return case, fields, rom, Certificate(operators).bound(fields)


@pytest.mark.parametrize("k", [0.25, 1.0, 3.0])
def test_the_steady_bound_is_a_dense_dual_norm_over_the_coercivity(k):
    case, fields, rom, bound = poor_model(None)
    modal, loop = rom.solve(np.array([[k]]), {}), TimeLoop(case)
    exact, field = loop.solve({"k": k}).states[0], fields @ modal.coordinates(np.zeros(1))[0, :, 0]
    a, l2 = (each.toarray()[loop.free][:, loop.free] for each in (matrix(loop.a), loop.l2))
    residual = functional(case.L)[loop.free] - a @ field[loop.free]
    dense = np.sqrt(residual @ np.linalg.solve(a, residual) / linalg.eigvalsh(a, l2)[0])
    found = bound.error(rom, np.array([k]), modal, [(np.zeros(1), np.ones(1))])
    error = np.sqrt((exact - field) @ loop.l2 @ (exact - field))
    assert 0.01 * np.sqrt(exact @ loop.l2 @ exact) < error <= dense <= found
    # At the anchor only the margin of the proven coercivity is lost.
    assert found == pytest.approx(dense / np.sqrt(0.8), rel=1e-3) if k == 1 else found < 3 * dense


@pytest.mark.parametrize("u0", [None, 1.0])
@pytest.mark.parametrize("k", [0.25, 4.0])
def test_the_transient_bound_covers_the_residual_and_a_missed_jump(k, u0):
    case, fields, rom, bound = poor_model(1.0, u0)
    modal, truth = rom.solve(np.array([[k]]), {}), TimeLoop(case).solve({"k": k}, 4, 16)
    error = truth.norm((fields @ modal.coordinates(truth.times)[0]).T - truth.states)
    found = bound.error(rom, np.array([k]), modal, [TimeScales(1e4).quadrature(modal.drive)])
    assert 0.01 * truth.norm(truth.states) < error <= found < 30 * error


@pytest.mark.parametrize("modes", [3, 30], ids=["few modes", "more modes than a term has rows"])
@pytest.mark.parametrize("room", [4e6, 400], ids=["all roots", "some roots"])
def test_the_kept_dual_norm_is_that_of_solves_on_the_mesh(modes, room, monkeypatch):
    monkeypatch.setattr(certificate, "MOST_GRAM_ENTRIES", room)
    s = examples.square(6)
    a = s.diffusion * s.dx(1) + s.parameter("k", 1e-4, 1e2, log=True) * s.diffusion * s.dx(2)
    case = s.case(a, s.load(1.0) * s.dx, bcs=[examples.zero_on(s.V, lambda x: x[0] < 1e-9)])
    operators, random = Operators(case.problem()._full_order.system()), np.random.default_rng(0)
    fields = random.standard_normal((operators.layout.size, modes)) * operators.free[:, None]
    kept = Certificate(operators).bound(fields)
    shares = random.standard_normal((kept.energy.factor.shape[1], 4))
    with Certificate(operators).on_mesh(fields) as solved:
        for k in 1e-4, 0.1, 1e2:
            stiffness = operators.system.stiffness.coefficients(np.array([[k]]))[0]
            ratios = np.append(stiffness / kept.stiffness_anchor, 1.0)
            found, exact = (each.energy.squares(ratios, shares) for each in (kept, solved))
            assert (found >= exact * (1 - 1e-12)).all()
            assert room < 1000 or found == pytest.approx(exact, rel=1e-5)


def test_a_jump_with_one_mass_term_and_no_held_rows_has_the_norm_of_its_field():
    s = examples.square(6)
    m = s.parameter("c", 2, 8) * ufl.inner(s.u, s.v) * s.dx
    case = s.case(s.diffusion * s.dx, s.load(1.0) * s.dx, m=m, u0=1.0)
    operators, random = Operators(case.problem()._full_order.system()), np.random.default_rng(0)
    fields, shares = random.random((operators.layout.size, 3)), random.random((3, 2))
    jumps = fields @ shares
    exact = (jumps * (TimeLoop(case).l2 @ jumps)).sum(axis=0) / 4
    found = Certificate(operators).bound(fields).jumps.squares(np.ones(1), shares)
    assert found == pytest.approx(exact, rel=1e-9)


def test_a_rich_model_on_a_few_shifts_still_bounds_the_error(monkeypatch):
    monkeypatch.setattr(schedule, "WORTH", np.inf)
    case = examples.disc(10)
    model, loop = ddvs.reduce(case.problem(), 1e-3, form="compact"), TimeLoop(case)
    assert model.certified and model._reduced.estimator.rom.schedule is not None
    for values in unseen(model, 4):
        solution = model.solve(values)
        error = loop.solve(values).error(solution)
        assert error <= min(solution.error_estimate(), 1e-3)


@pytest.mark.slow
def test_the_bound_of_an_elastic_block_with_eleven_parameters_is_sharp():
    case = examples.elastic_block(24)
    model, loop = ddvs.reduce(case.problem(), 1e-2, form="compact"), TimeLoop(case)
    solutions = [(model.solve(values), loop.solve(values)) for values in unseen(model, 9)]
    ratios = [each.error_estimate() / truth.error(each) for each, truth in solutions]
    assert model.certified and min(ratios) >= 1 and np.median(ratios) < 10
