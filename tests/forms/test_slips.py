"""Forms that are not what their author meant are refused, and their neighbours are solved."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_ddvs as ddvs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MESH = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
V = fem.functionspace(MESH, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
diffusion, mass, robin = inner(grad(u), grad(v)) * dx, u * v * dx, 20 * u * v * ds
STEP = fem.Constant(MESH, default_scalar_type(0.01))


def field(value, name="f"):
    function = fem.Function(V, name=name)
    function.x.array[:] = value
    return function


def transient(a, L, **options):
    return ddvs.Problem(a, L, t_end=1.0, **options)


def nonlinear(F, **options):
    return ddvs.NonlinearProblem(F, T, t_end=1.0, **options)


def enthalpy(each):
    return 2e6 * each + 1e8 * ufl.tanh(each - 330)


def vector_step():
    W = fem.functionspace(MESH, ("Lagrange", 1, (2,)))
    p, q, old = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    return transient(inner(p, q) * dx + STEP * inner(grad(p), grad(q)) * dx, inner(old, q) * dx)


def mixed_step():
    W = fem.functionspace(MESH, basix.ufl.mixed_element([V.ufl_element()] * 2))
    p, q, old = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    F = (p[0] - ufl.split(old)[0]) * q[0] * dx + STEP * inner(grad(p[1]), grad(q[0])) * dx
    F += p[1] * q[1] * dx - inner(grad(p[0]), grad(q[1])) * dx
    return transient(*ufl.system(F))


w, other, T = field(80), field(3), field(0, "T")
k = ddvs.Parameter(MESH, "k", 1, 2)
residual = (u - w) / STEP * v * dx + diffusion
flux = inner(grad(T), grad(v)) * dx
PASTED = {
    "u0 in L": lambda: transient(mass + 0.01 * (diffusion + robin), w * v * dx, u0=w),
    "no u0": lambda: transient(mass + 0.01 * diffusion, (w + 0.01 * other) * v * dx),
    "a Constant step": lambda: transient(mass + STEP * k * diffusion, w * v * dx, u0=80),
    "with m": lambda: transient(mass + 0.01 * diffusion, w * v * dx, m=mass),
    "a step of one": lambda: transient(mass + diffusion, w * v * dx, u0=w, m=mass),
    "lhs and rhs": lambda: transient(*ufl.system(residual), u0=other),
    "a capacity": lambda: transient(*ufl.system(2e6 * k * (u - w) / 0.3 * v * dx + diffusion)),
    "explicit": lambda: transient(mass, w * v * dx - STEP * ufl.action(diffusion, w)),
    "theta": lambda: transient(
        mass + 0.6 * STEP * diffusion, w * v * dx - 0.4 * STEP * ufl.action(diffusion, w)
    ),
    "BDF2": lambda: transient(
        *ufl.system((3 * u - 4 * w + other) / (2 * STEP) * v * dx + diffusion)
    ),
    "with a reaction": lambda: transient(
        (1 + STEP * k) * u * v * dx + STEP * diffusion, w * v * dx
    ),
    "a bare step of one": lambda: transient(mass + diffusion, w * v * dx, u0=other),
    "a Parameter as the step": lambda: transient(mass + k * diffusion, w * v * dx),
    "a Parameter as the capacity": lambda: transient(k * mass + diffusion, k * w * v * dx),
    "two spellings": lambda: transient(k * u / 0.01 * v * dx + diffusion, k * w / STEP * v * dx),
    "vector": vector_step,
    "mixed": mixed_step,
    "nonlinear": lambda: nonlinear((T - w) / STEP * v * dx + T * T * v * ds + flux, u0=w),
    "nonlinear, u0=u": lambda: nonlinear((1 + T**2) * (T - w) / 0.1 * v * dx + flux, u0=T),
    "lagged": lambda: nonlinear((1 + w**2) * (T - w) * v * dx + STEP * flux, m=mass),
    "enthalpy": lambda: nonlinear((enthalpy(T) - enthalpy(w)) / STEP * v * dx + flux),
}
FROZEN = {
    "a": lambda: transient((1 + w**2) * inner(grad(u), grad(v)) * dx, v * dx, u0=w),
    "m": lambda: transient(diffusion, v * dx, m=w * u * v * dx, u0=w),
    "L, as radiation": lambda: transient(diffusion + robin, -(w**4) * v * ds, u0=w),
    "L, as a reaction": lambda: transient(diffusion, -w * v * dx, u0=w),
    "L, as a film": lambda: transient(diffusion, -20 * w * v * ds, u0=w),
}
MEANT = {
    "a source": lambda: transient(diffusion + robin, field(0, "u_n") * v * dx),
    "a declared source": lambda: transient(mass + diffusion, ufl.variable(w) * v * dx),
    "a reaction": lambda: transient(3 * mass + STEP * diffusion, w * v * dx, m=mass, u0=80),
    "inner facets": lambda: transient(ufl.jump(w * grad(u))[0] * ufl.avg(v) * ufl.dS + mass, 0),
    "a steady step": lambda: ddvs.Problem(*ufl.system(residual)),
    "the surroundings": lambda: transient(diffusion + robin, 20 * w * v * ds, u0=w),
    "a material": lambda: transient(w * u * v * dx, v * dx, u0=w.copy()),
    "a declared material": lambda: transient(ufl.variable(w) * u * v * dx, v * dx, u0=w),
    "a Jacobian": lambda: transient(ufl.derivative(ufl.action(diffusion, w), w, u), v * dx, u0=w),
    "u0=u": lambda: nonlinear((1 + T**2) * inner(grad(T), grad(v)) * dx - w * v * dx, u0=T),
    "radiation to u0": lambda: nonlinear(flux + 5e-8 * (T**4 - w**4) * v * ds, u0=w),
}


@pytest.mark.parametrize("name", PASTED)
def test_the_forms_of_one_time_step(name):
    with pytest.raises(ddvs.FormError, match=r"one time step.*ufl\.variable"):
        PASTED[name]()


@pytest.mark.parametrize("name", FROZEN)
def test_a_frozen_unknown(name):
    with pytest.raises(ddvs.FormError, match=f"u0 and also stands in {name[0]}.*NonlinearProblem"):
        FROZEN[name]()


def test_perfusion_is_solved_once_its_function_is_declared():
    for kind, unknown in ("linear", u), ("nonlinear", T):
        F = 2 * (unknown - ufl.variable(w)) * v * dx + inner(grad(unknown), grad(v)) * dx
        options = {"outputs": {"T": v * dx}}
        problem = transient(*ufl.system(F), **options) if unknown is u else nonlinear(F, **options)
        assert problem.solve({}).output("T", 1.0) == pytest.approx(80 - 80 / np.e**2, 1e-4), kind


def test_values_in_the_unknown_need_a_u0():
    warm = field(300)
    F, outputs = inner(grad(warm), grad(v)) * dx, {"T": v * dx}
    with pytest.raises(ddvs.FormError, match=r"u0=u .* u0=0"):
        ddvs.NonlinearProblem(F, warm, t_end=1.0)
    for u0, mean in (warm, 300), (0, 0):
        problem = ddvs.NonlinearProblem(F, warm, t_end=1.0, u0=u0, outputs=outputs)
        assert problem.solve({}).output("T", 1.0) == pytest.approx(mean)


def test_a_frozen_member_of_a_mixed_unknown():
    W = fem.functionspace(MESH, basix.ufl.mixed_element([V.ufl_element()] * 2))
    both, product = fem.Function(W), inner(ufl.TrialFunction(W), ufl.TestFunction(W))
    for member in (ufl.split(both)[1], both.sub(1)):
        with pytest.raises(ddvs.FormError, match="frozen"):
            transient((1 + member) * product * dx, 0, u0=both)


@pytest.mark.parametrize("name", MEANT)
def test_fixed_data_are_accepted(name):
    assert MEANT[name]().t_end in (None, 1.0)


def test_a_time_that_is_not_zero():
    t = ddvs.Time(MESH)
    t.value = 0.5
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    for L, bcs in ((t * v * dx, []), (0, [fem.dirichletbc(t, wall, V)])):
        with pytest.raises(ddvs.FormError, match=r"value 0.5, but.*t \+ 0.5"):
            transient(diffusion, L, bcs=bcs)
    t.value = 0
    remedied = transient(diffusion, (t + 0.5) * v * dx, outputs={"T": v * dx})
    assert remedied.solve({}).output("T", 0.5) == pytest.approx(0.375)


def test_messages_do_not_use_the_names_of_ufl():
    with pytest.raises(ValueError, match=r"in sin\(u\)"):
        ddvs.Problem(ufl.sin(u) * v * dx, 0)
