"""Valid problems that are not what their author meant get a warning, and their neighbours none."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.dependencies import require_dolfinx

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


w, other, named = field(80), field(3), field(3, "u_n")
residual = (u - w) / STEP * v * dx + diffusion
PASTED = {
    "u0 in L": lambda: transient(mass + 0.01 * (diffusion + robin), w * v * dx, u0=w),
    "with m": lambda: transient(mass + diffusion, w * v * dx, u0=w, m=mass),
    "lhs and rhs": lambda: transient(*ufl.system(residual), u0=other),
    "explicit": lambda: transient(mass, w * v * dx - STEP * ufl.action(diffusion, w), u0=w),
    "a copy": lambda: transient(mass + diffusion, w * v * dx, u0=w.copy()),
    "a number": lambda: transient(mass + diffusion, w * v * dx, u0=80),
    "from zero": lambda: transient(mass + diffusion, (field(0) + 1) * v * dx),
    "by name": lambda: transient(mass + diffusion, named * v * dx),
    "a shared step": lambda: transient(mass + 0.01 * diffusion, (w + 0.01 * other) * v * dx),
}
FROZEN = {
    "a": lambda: transient((1 + w**2) * inner(grad(u), grad(v)) * dx, v * dx, u0=w),
    "m": lambda: transient(diffusion, v * dx, m=w * u * v * dx, u0=w),
    "L, as radiation": lambda: transient(diffusion + robin, -(w**4) * v * ds, u0=w),
    "L, as a reaction": lambda: transient(diffusion, -w * v * dx, u0=w),
    "L, as a film": lambda: transient(diffusion, -20 * w * v * ds, u0=w),
}
MEANT = {
    "a source": lambda: transient(mass + diffusion, w * v * dx, u0=other),
    "a steady step": lambda: ddvs.Problem(*ufl.system(residual)),
    "perfusion, with m": lambda: transient(*ufl.system(residual), m=mass, u0=w.copy()),
    "the surroundings": lambda: transient(diffusion + robin, 20 * w * v * ds, u0=w),
    "a material": lambda: transient(w * u * v * dx, v * dx, u0=w.copy()),
    "a Jacobian": lambda: transient(ufl.derivative(ufl.action(diffusion, w), w, u), v * dx, u0=w),
}


@pytest.mark.parametrize("name", PASTED)
def test_the_forms_of_one_time_step(name):
    with pytest.warns(UserWarning, match="one time step.*Leave out the mass terms and dt"):
        PASTED[name]()


@pytest.mark.parametrize("name", FROZEN)
def test_a_frozen_unknown(name):
    with pytest.warns(UserWarning, match=f"u0 and also stands in {name[0]}.*NonlinearProblem"):
        FROZEN[name]()


def test_a_frozen_member_of_a_mixed_unknown():
    W = fem.functionspace(MESH, basix.ufl.mixed_element([V.ufl_element()] * 2))
    both, product = fem.Function(W), inner(ufl.TrialFunction(W), ufl.TestFunction(W))
    for member in (ufl.split(both)[1], both.sub(1)):
        with pytest.warns(UserWarning, match="frozen"):
            transient((1 + member) * product * dx, 0, u0=both)


@pytest.mark.parametrize("name", MEANT)
def test_fixed_data_get_no_warning(name):
    assert MEANT[name]().t_end in (None, 1.0)


def test_a_time_that_is_not_zero():
    t = ddvs.Time(MESH)
    t.value = 0.5
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    for L, bcs in ((t * v * dx, []), (0, [fem.dirichletbc(t, wall, V)])):
        with pytest.warns(UserWarning, match=r"value 0.5, which is ignored.*t \+ 0.5"):
            transient(diffusion, L, bcs=bcs)
    t.value = 0
    remedied = transient(diffusion, (t + 0.5) * v * dx, outputs={"T": v * dx})
    assert remedied.solve({}).output("T", 0.5) == pytest.approx(0.375)


def test_a_real_element_gets_advice_that_can_be_followed():
    R = fem.functionspace(MESH, basix.ufl.real_element("interval", ()))
    both = ufl.MixedFunctionSpace(V, R)
    (p, c), (q, d) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    a = (inner(grad(p), grad(q)) + c * q + p * d) * dx
    for form in (a, ufl.extract_blocks(a), diffusion + ufl.TrialFunction(R) * v * dx):
        with pytest.raises((ValueError, TypeError), match=r"Real element.*fix one dof"):
            ddvs.Problem(form, q * dx)


def test_messages_do_not_use_the_names_of_ufl():
    with pytest.raises(ValueError, match=r"in sin\(u\)"):
        ddvs.Problem(ufl.sin(u) * v * dx, 0)


@pytest.mark.parametrize("version", ["0.10.0.post5", "0.9.0"])
def test_an_old_dolfinx_is_refused_at_the_first_use(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    monkeypatch.delitem(vars(ddvs), "Problem", raising=False)
    with pytest.raises(ImportError, match=rf"(?s){version}.*@0.11 \+petsc4py \^petsc\+mumps"):
        ddvs.Problem(diffusion, 0)
    for newer in ("0.11.0", "0.12.0.dev0", "1.0.0"):
        monkeypatch.setattr(dolfinx, "__version__", newer)
        require_dolfinx()
