"""Offsets, the units of a mixed space, graded meshes and the edges of ranges."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, unseen
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from tests.support.printed import full_solves

TIMES = np.linspace(0, 1, 11)


def rod(ambient, t_end=1.0, wall=False, power=1.0):
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 20), lambda x: 1 + (x[0] > 0.1))
    k, h = s.parameter("k", 0.01, 1, log=True), s.parameter("h", 0.1, 10, log=True)
    level = fem.Constant(s.msh, default_scalar_type(ambient))
    a = k * s.diffusion * s.dx + h * s.product * ufl.ds
    L = (
        s.load(fem.Constant(s.msh, default_scalar_type(power))) * s.dx(1)
        + s.load(h * level) * ufl.ds
    )
    right = examples.dofs_where(s.V, lambda x: x[0] > 0.99)
    bcs = [fem.dirichletbc(level, right, s.V)] * wall
    return s.case(a, L, t_end=t_end, u0=ambient if t_end else None, bcs=bcs)


@pytest.mark.parametrize(
    ("options", "form"),
    [({}, None), ({"power": 0.2}, None), ({"wall": True}, "decomposed"), ({"t_end": None}, None)],
)
def test_kelvin_is_as_accurate_as_a_rise(options, form):
    tol, rise, kelvin = 1e-3, rod(0.0, **options), rod(293.15, **options).problem()
    plain, model = (ddvs.reduce(each, tol, form=form) for each in (rise.problem(), kelvin))
    assert model.size <= 1.25 * plain.size + 2
    for values in unseen(model, 3):
        truth, solution = TimeLoop(rise).solve(values, order=4, levels=16), model.solve(values)
        states = np.array([solution.at(t).x.array.real - 293.15 for t in truth.times])
        error = truth.norm(states - truth.states) / truth.norm(truth.states)
        assert error <= tol
        assert 0.5 * error <= solution.error_estimate() <= 30 * tol
    # Two modes hold every steady solution, so that its error is rounding.
    assert (1e-9 if kelvin.t_end else 0) <= model.validate(kelvin, 4).max_error <= tol


@pytest.mark.parametrize("options", [{}, {"wall": True}, {"t_end": None}])
def test_a_constant_solution_trains(options):
    case = rod(293.15, power=0.0, **options)
    model = ddvs.reduce(case.problem())
    solution = model.solve({"k": 0.3, "h": 2.0})
    assert solution.at(case.t_end).x.array == pytest.approx(293.15, rel=1e-11)
    assert solution.error_estimate() < 1e-4 and model.size <= 3


def test_a_rise_that_rounding_hides_is_reported(monkeypatch):
    monkeypatch.setattr(FullOrder, "rounding", lambda *_: 1e-7)
    with pytest.raises(ddvs.ToleranceError, match="beside its level"):
        ddvs.reduce(rod(293.15).problem(), 1e-4)


@pytest.mark.parametrize(("coupled", "form"), [(0, None), (1, None), (1, "decomposed")])
@pytest.mark.slow
def test_each_member_of_a_mixed_space_meets_tol(coupled, form):
    """A temperature in kelvin beside a concentration of 1e-9, which it may drive."""
    line = basix.ufl.element("Lagrange", "interval", 1)
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    s = examples.Setting(msh, element=basix.ufl.mixed_element([line, line]))
    (T, c), (v, w) = ufl.split(s.u), ufl.split(s.v)
    tiny = fem.Constant(msh, default_scalar_type(1e-9))
    a = s.parameter("k", 0.5, 2) * inner(grad(T), grad(v)) * s.dx + inner(T, v) * ufl.ds
    a += s.parameter("d", 1e-3, 1e-1, log=True) * inner(grad(c), grad(w)) * s.dx
    a += 5 * inner(c, w) * s.dx(2)
    if coupled:
        a -= tiny / 300 * inner(T, w) * s.dx(2)
    L = inner(10, v) * s.dx(1) + inner(300, v) * ufl.ds + inner(tiny, w) * ufl.ds
    u0 = fem.Function(s.V)
    rows = [np.unique(s.V.sub(member).dofmap.list) for member in (0, 1)]
    u0.x.array[rows[0]] = 300
    case = s.case(a, L, u0=u0)
    model = ddvs.reduce(case.problem(), 1e-3, form=form)
    for values in unseen(model, 3):
        truth, solution = TimeLoop(case).solve(values, order=4, levels=16), model.solve(values)
        gaps = np.array([solution.at(t).x.array.real.copy() for t in truth.times]) - truth.states
        for own, level in zip(rows, (300, 0), strict=True):
            mask = np.isin(np.arange(gaps.shape[1]), own)
            error = truth.norm(gaps * mask) / truth.norm((truth.states - level) * mask)
            assert error <= min(1e-3, 2 * solution.error_estimate())


def test_a_member_that_is_zero_at_the_offset_trains_beside_a_heater_and_a_cooler():
    """A copper bar on springs, which is free of strain at 293 K."""
    line = basix.ufl.element("Lagrange", "interval", 1)
    msh = mesh.create_interval(MPI.COMM_WORLD, 200, [0, 0.02])
    s = examples.Setting(msh, element=basix.ufl.mixed_element([line, line]))
    (T, d), (v, w) = ufl.split(s.u), ufl.split(s.v)
    h, k = s.parameter("h", 10, 3000, log=True), s.parameter("k", 30, 400)
    a = (k * inner(T.dx(0), v.dx(0)) + inner(1e11 * d.dx(0) - 6e6 * T, w.dx(0))) * s.dx
    a += (h * inner(T, v) + 1e12 * inner(d, w)) * ufl.ds
    x = ufl.real(s.x[0])
    heat = s.input("p") * ufl.exp(-((x / 1e-3 - 9.99) ** 2))
    heat -= s.input("q") * ufl.exp(-((x / 1e-3 - 10.01) ** 2))
    L = (inner(1e6 * heat, v) - inner(6e6 * 293, w.dx(0))) * s.dx + inner(293 * h, v) * ufl.ds
    case = s.case(a, L, t_end=None)
    model, values = ddvs.reduce(case.problem(), 1e-3), {"h": 170, "k": 55, "p": 5.0, "q": 1.0}
    assert full_solves(model) < 40
    truth, own = TimeLoop(case).solve(values).states[0], np.unique(s.V.sub(1).dofmap.list)
    gap = model.solve(values).at().x.array.real - truth
    assert np.linalg.norm(gap[own]) < 1e-3 * np.linalg.norm(truth[own])


def graded(finest):
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 60)
    nodes = np.r_[0, np.geomspace(finest, 1, 60)]
    msh.geometry.x[:, 0] = nodes[np.rint(60 * msh.geometry.x[:, 0]).astype(int)]
    s = examples.Setting(msh, element=("Lagrange", 2))
    moving = [(1 - s.x[0], examples.dofs_where(s.V), s.V)]
    a = s.parameter("k", 0.5, 2) * s.diffusion * s.dx
    return s.case(a, 0, t_end=3.0, moving=moving, outputs={"mid": ddvs.Probe([0.5])}).problem()


@pytest.mark.parametrize("finest", [1e-7, 1e-9, 1e-11])
def test_tiny_cells_at_a_boundary_value(finest):
    problem, times, odd = graded(finest), np.array([0.05, 0.2, 3.0]), np.arange(1, 40, 2)[:, None]
    series = 2 / (odd * np.pi) * np.sin(odd * np.pi / 2) * np.exp(-((odd * np.pi) ** 2) * times)
    full = problem.solve({"k": 1}).output("mid", times)
    assert full == pytest.approx(0.5 - series.sum(axis=0), abs=3e-3)  # the mesh's own error
    assert full[-1] == pytest.approx(0.5, abs=1e-8)
    assert ddvs.reduce(problem).solve({"k": 1}).output("mid", times) == pytest.approx(
        full, abs=3e-4
    )


def test_a_full_order_solution_that_is_wrong_shows_in_its_residual(monkeypatch):
    problem, solve = graded(1e-3), FullOrder.solve

    def spoiled(self, *arguments):
        solution = solve(self, *arguments)
        return replace(solution, modal=replace(solution.modal, rates=1.05 * solution.modal.rates))

    assert problem.solve({"k": 1}).error_estimate() < 1e-7
    monkeypatch.setattr(FullOrder, "solve", spoiled)
    with pytest.raises(ddvs.ToleranceError, match=r"residual shows an error of about \de-0[23]"):
        problem.solve({"k": 1})


@pytest.fixture(scope="module")
def channel():
    """Graetz's problem, with a diffusivity over three decades on a linear scale."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [30, 16])
    s = examples.Setting(msh, lambda x: 1 + (x[0] > 1))
    length, d = s.parameter("length", 0.1, 10), s.parameter("d", 0.01, 10)
    u, v, x = s.u, s.v, s.x
    a = d * s.diffusion * s.dx(1)
    a += d * (inner(u.dx(0), v.dx(0)) / length + length * inner(u.dx(1), v.dx(1))) * s.dx(2)
    a += x[1] * (1 - x[1]) * inner(u.dx(0), v) * s.dx
    walls = fem.locate_dofs_geometrical(s.V, lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    value = ufl.conditional(
        x[0] < 0.01, 0, ufl.conditional(x[0] < 1, 0.5, s.parameter("g", 0.5, 1.5))
    )
    case = s.case(a, s.load(fem.Constant(s.msh, default_scalar_type(0))) * s.dx, t_end=None)
    case.moving = [(value, walls, s.V)]
    grid = [(a, b) for a in np.geomspace(0.1, 10, 7) for b in (0.01, 0.02, 0.05)]
    points, loop = [{"length": a, "d": b, "g": 1.3} for a, b in grid], TimeLoop(case)
    return case.problem(), [(values, loop.solve(values)) for values in points]


def test_the_thin_edge_of_a_range_meets_tol(channel):
    problem, truths = channel
    model = ddvs.reduce(problem, 1e-4)
    for values, truth in truths:
        solution = model.solve(values)
        assert truth.error(solution) <= min(1e-4, 2 * solution.error_estimate())


def test_estimates_and_validate_see_what_training_missed(channel, monkeypatch):
    """Training is kept from the thin edge, so that its rich model is wrong there too."""
    problem, truths = channel
    narrow = replace(problem._statement.parameters.ranges[1], low=1.0)
    space = ParameterSpace(
        tuple(narrow if r.name == "d" else r for r in problem._statement.parameters.ranges)
    )
    with monkeypatch.context() as patch:
        narrowed = replace(problem._full_order.system(), parameters=space)
        patch.setattr(problem._full_order, "system", lambda: narrowed)
        model = ddvs.reduce(problem, 1e-4)
    model._reduced = replace(model._reduced, parameters=problem._statement.parameters)
    errors, estimates = np.transpose(
        [(truth.error(model.solve(v)), model.solve(v).error_estimate()) for v, truth in truths]
    )
    assert errors.max() > 1e-2 and not model.certified
    assert (estimates > errors / 3).all()
    assert model.validate(problem).max_error > errors.max() / 10
