"""Full-order solves that start from the rich modes, against those that start from nothing."""

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom import full_order
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.greedy import PodGreedy
from tests.support.internal import system_of


def plate(speed=0.0, ranges=(0, 1)):
    """Its capacity, its boundary value and its sources all vary, and it starts uneven."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
    V, x, t = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh), ddvs.Time(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    h, c = ddvs.Parameter(msh, "h", 0.1, 100, log=True), ddvs.Parameter(msh, "c", 0.1, 10)
    a = (inner(grad(u), grad(v)) + speed * inner(u.dx(0), v)) * dx + h * inner(u, v) * ds
    L = inner(ddvs.Input(msh, "q", *ranges) * x[0] ** 4 + ufl.sin(40 * t) * x[1], v) * dx
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    return ddvs.Problem(
        a,
        L,
        m=(1 + c * x[1]) * inner(u, v) * dx,
        t_end=1.0,
        u0=x[0] * x[1],
        bcs=[ddvs.dirichletbc(ufl.cos(3 * t), wall, V)],
        outputs={"corner": ddvs.Probe([1.0, 1.0])},
    )


@pytest.mark.parametrize("options", [{}, {"speed": 8.0}, {"ranges": ()}], ids=str)
def test_corrections_measure_the_error_that_a_solve_from_nothing_does(options):
    operators = Operators(system_of(plate(**options)))
    goal, meter = Goal(1e-4, {}, ("corner",)), Meter(bar(False, ""))
    greedy = PodGreedy(context := Context(full_order.FullOrder(operators), goal, 0, meter))
    greedy.start()
    for point in context.sampler.corners(4):
        exact = context.take(point).errors(operators, greedy.space.basis(), greedy.rom)
        greedy.visit(point)
        assert goal.share(exact) > 0.1
        assert goal.share(greedy.checks[-1][1]) == pytest.approx(goal.share(exact), 0.2)
    assert context.corrects and len(greedy.seen) == 5


@pytest.mark.slow
def test_training_goes_on_from_nothing_where_corrections_are_too_slow(monkeypatch):
    monkeypatch.setattr(full_order, "MOST_ROUNDS", 2)
    model = ddvs.reduce(problem := plate(), 1e-3)
    assert model.validate(problem, 3).max_error < 1e-3


@pytest.mark.parametrize("ranges", [None, (0, 1), ()], ids=str)
def test_a_load_that_vanishes_at_the_centre_is_found(ranges):
    """The first modes are none, and a solution of zero on them makes no error relative."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V, s = fem.functionspace(msh, ("P", 2)), ddvs.Parameter(msh, "s", -1, 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    q, values = (1, {}) if ranges is None else (ddvs.Input(msh, "q", *ranges), {"q": 1.0})
    ends = ddvs.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)
    a, outputs = inner(grad(u), grad(v)) * dx, {"middle": ddvs.Probe([0.5])}
    problem = ddvs.Problem(a, inner(s * q, v) * dx, t_end=2.0, bcs=[ends], outputs=outputs)
    found = ddvs.reduce(problem, 1e-3).solve(values | {"s": 0.4}).output("middle", 2.0)
    assert found == pytest.approx(0.4 / 8, 1e-3)
