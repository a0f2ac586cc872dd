"""A bad problem is refused at once, by a message that names the cause."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_ddvs as ddvs
from dolfinx_ddvs import Parameter, Probe, Problem
from tests.support.plain_forms import Square, parameters_of

S, OTHER, VECTOR = Square(), Square(), Square(element=("Lagrange", 1, (2,)))
k, s, t, q, u, v, x, dx, ds = S.k, S.s, S.t, S.q, S.u, S.v, S.x, S.dx, S.ds
a, L = k * S.laplace * dx, v * dx
WALL, P2 = S.dofs(1), fem.functionspace(S.msh, ("Lagrange", 2))
ZERO = default_scalar_type(0)


def spoiled(value, dtype=default_scalar_type):
    """A Function that is bad on the last rank only."""
    function = fem.Function(S.V, name="data", dtype=dtype)
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        function.x.array[0] = value
    return function


def transient(a=a, L=L, **options):
    return Problem(a, L, t_end=1.0, **options)


BAD = {
    "a and L are swapped": lambda: Problem(L, a),
    "a must be bilinear.*nonlinear": lambda: Problem(fem.Function(S.V) ** 2 * v * dx, L),
    "a is nonlinear": lambda: Problem((1 + u) * S.laplace * dx, L),
    "a is nonlinear.*sin": lambda: Problem(ufl.sin(u) * v * dx, L),
    "a is nonlinear in its": lambda: Problem(ufl.conditional(u > 0, 1, 2) * S.laplace * dx, L),
    "a is zero": lambda: Problem(0, L),
    "ufl.lhs": lambda: Problem(a - L, 0),
    "L must be linear": lambda: Problem(a, a),
    "L must be linear, but": lambda: Problem(a, u * dx),
    "m must be bilinear": lambda: transient(m=L),
    "m is zero": lambda: transient(m=0),
    "before fem.form compiled it": lambda: Problem(a, fem.form(k * t * q * dx)),
    "times a measure": lambda: Problem(S.laplace, L),
    r"L\[0\]\[0\] is not the block": lambda: Problem([[a]], [[L]]),
    "Time stands in a.*no t_end": lambda: Problem(t * a, L),
    "Input 'q' has no range": lambda: transient(q * S.laplace * dx),
    "Input 'q' stands in u0": lambda: transient(u0=q),
    "Time stands in L.*no t_end": lambda: Problem(a, t * v * dx),
    r"Time stands in bcs\[0\]": lambda: Problem(a, L, bcs=[ddvs.dirichletbc(t, WALL, S.V)]),
    r"bcs\[0\], but.*no t_end": lambda: Problem(a, L, bcs=[fem.dirichletbc(t, WALL, S.V)]),
    "u0 is given.*no t_end": lambda: Problem(a, L, u0=1.0),
    "m is given.*no t_end": lambda: Problem(a, L, m=u * v * dx),
    "t_end must be positive": lambda: Problem(a, L, t_end=0),
    "t_end must be finite": lambda: Problem(a, L, t_end=math.inf),
    "t_end must be a real number": lambda: Problem(a, L, t_end="1"),
    "in a is complex": lambda: Problem(1j * S.laplace * dx, L),
    "in L is complex": lambda: Problem(a, fem.Constant(S.msh, 2 + 1j) * v * dx),
    "'data' in L is complex": lambda: Problem(a, spoiled(1j, complex) * v * dx),
    "in u0 is complex": lambda: transient(u0=1j),
    r"bcs\[0\] is complex": lambda: Problem(a, L, bcs=[fem.dirichletbc(1j, WALL, S.V)]),
    r"dx\(9\), but no cell.*1, 2, 3, 4": lambda: Problem(a + S.laplace * dx((1, 9)), L),
    r"ds\(3\), but no exterior facet.*1, 2": lambda: Problem(a, v * ds(3)),
    r"dS\(1\), but no interior facet": lambda: Problem(a, v("+") * S.dS(1)),
    r"Output 'y' integrates over dx\(0\)": lambda: Problem(a, L, outputs={"y": v * dx(0)}),
    "measure has no tags": lambda: Problem(a, v * ufl.dx(1)),
    "are facet tags.*must be cell tags": lambda: Problem(a, L, subdomains=S.facets),
    "are cell tags.*must be facet tags": lambda: Problem(a, v * ds(1, subdomain_data=S.tags)),
    "must be a dolfinx.mesh.MeshTags": lambda: Problem(a, L, subdomains=S.tags.values),
    "subdomains belong to a different mesh": lambda: Problem(a, L, subdomains=OTHER.tags),
    "in L belong to a different": lambda: Problem(a, v * dx(1, subdomain_data=OTHER.tags)),
    "function of L belongs to a different mesh": lambda: Problem(a, OTHER.v * OTHER.dx),
    "measure of L belongs to a different": lambda: Problem(a, v * OTHER.dx),
    "Parameter 'c' in L belongs to a different": lambda: Problem(a, OTHER.c * v * dx),
    "in u0 belongs to a different": lambda: transient(u0=fem.Function(OTHER.V)),
    r"bcs\[0\] belongs to a different": lambda: Problem(
        a, L, bcs=[fem.dirichletbc(ZERO, OTHER.dofs(1), OTHER.V)]
    ),
    "another space": lambda: Problem(a, ufl.TestFunction(P2) * dx),
    "DOLFINx would ignore it": lambda: Problem(a, L, bcs=[fem.dirichletbc(ZERO, WALL, P2)]),
    r"bcs\[0\] is a float": lambda: Problem(a, L, bcs=[0.0]),
    "not in its space": lambda: ddvs.dirichletbc(k, np.array([999]), S.V),
    "dofs must be an array of integers": lambda: ddvs.dirichletbc(k, np.array([0.5]), S.V),
    "needs the function space": lambda: ddvs.dirichletbc(k, WALL),
    r"has shape \(2,\)": lambda: ddvs.dirichletbc(x, WALL, S.V),
    "SpatialCoordinate": lambda: ddvs.dirichletbc(lambda x: x[0], WALL, S.V),
    "u0 holds a test or trial": lambda: transient(u0=u),
    "Two parameters.*'k'": lambda: Problem(a, Parameter(S.msh, "k", 0.5, 2.0) * v * dx),
    "or inputs have the name 'k'": lambda: Problem(a, ddvs.Input(S.msh, "k") * v * dx),
    "'p' has the empty range": lambda: Parameter(S.msh, "p", 1, 1),
    "'p' has the reversed range": lambda: Parameter(S.msh, "p", 2, 1),
    "'p' has log=True": lambda: Parameter(S.msh, "p", 0, 1, log=True),
    "'p' must be finite": lambda: Parameter(S.msh, "p", 0, math.nan),
    "must be the mesh": lambda: Parameter(S.V, "p", 0, 1),
    "must be a string": lambda: ddvs.Input(S.msh, 3),
    "a holds the factor.*not finite at s = ": lambda: Problem(S.laplace / (s - 0.123) * dx, L),
    "a holds the factor sqrt": lambda: Problem(ufl.sqrt(s * (1 + x[0])) * S.laplace * dx, L),
    "L holds the factor.*not finite at t": lambda: transient(L=q / (t - 0.3) * v * dx),
    "L is not finite somewhere on the mesh": lambda: Problem(a, spoiled(np.nan) * v * dx),
    "u0 is not finite": lambda: transient(u0=spoiled(np.inf)),
    "nan.* in L is not finite": lambda: Problem(a, fem.Constant(S.msh, ZERO + np.nan) * v * dx),
    "bare UFL object": lambda: Problem(a, ufl.Constant(S.msh) * v * dx),
    "must be restricted|cannot compile": lambda: Problem(a, v.dx(0) * S.dS),
    "outputs must map names": lambda: Problem(a, L, outputs=[L]),
    "Output 'y' must be linear": lambda: Problem(a, L, outputs={"y": a}),
    "'y' is Probe.*outside the mesh": lambda: Problem(a, L, outputs={"y": Probe((0.5, 1.01))}),
    "which is outside": lambda: Problem(a, L, outputs={"y": Probe((0.5, 0.5, 0.1))}),
    "have 2 coordinates": lambda: Problem(a, L, outputs={"y": Probe(0.5)}),
    "has 2 component": lambda: Problem(VECTOR.laplace * VECTOR.dx, 0, outputs={"y": Probe((0, 0))}),
    "Make one for each": lambda: Probe([[0, 0], [1, 1]]),
    "petsc_options must map": lambda: Problem(a, L, petsc_options="lu"),
    "t_end must be a real number, not a Constant": lambda: Problem(a, L, t_end=k),
    "u0 is an array of 25": lambda: transient(u0=np.ones(25)),
    "one Probe.point., not tuple": lambda: Problem(a, L, outputs={"y": (0.5, 0.5)}),
    "where the solution would stand": lambda: Problem(a, L, outputs={"y": spoiled(1) * dx}),
    "no subdomain 5.*1, 2, 3, 4": lambda: Problem(a, L, subdomains=S.tags).blocks(5),
    "single precision": lambda: Problem(Square(dtype=np.float32).product * ufl.dx, 0),
}


@pytest.mark.parametrize("message", BAD)
def test_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_no_plain_number_is_made_of_a_symbol():
    for convert in math.exp, float, complex:
        for symbol in k, t, q:
            with pytest.raises(TypeError, match=r"plain number.*ufl\.exp.*\.value"):
                convert(symbol)
    with pytest.raises(TypeError):  # UFL puts a message of its own in the place of ours
        math.exp(-2 * k)
    assert (2 * k)((), {k: 3.0}) == 6


def test_a_boundary_condition_needs_a_dof_on_some_rank():
    bcs = [fem.dirichletbc(ZERO, dofs, S.V) for dofs in (WALL, S.dofs(9))]
    with pytest.raises(ddvs.FormError, match=r"bcs\[1\] has no dofs"):
        Problem(a, L, bcs=bcs)
    corner = fem.locate_dofs_geometrical(S.V, lambda x: x[0] + x[1] < 1e-9)
    assert Problem(a, L, bcs=[fem.dirichletbc(ZERO, corner, S.V)]).t_end is None


def test_a_mesh_that_moves_under_an_interpolated_factor_is_refused():
    own = Square()
    problem = Problem(own.product * own.dx, ufl.exp(own.k * own.x[0]) * own.v * own.dx)
    own.msh.geometry.x[:] *= 2
    for use in (ddvs.reduce, lambda problem: problem.solve({"k": 1.0})):
        with pytest.raises(ValueError, match="coordinates have changed"):
            use(problem)


def test_ufl_objects_are_no_values():
    problem = transient(L=q * v * dx)
    for values, message in [
        ({"k": 1.0, "q": ufl.sin(t)}, "'q' was given a UFL expression"),
        ({"k": 1.0, "q": q}, "'q' was given a UFL expression"),
        ({"k": k, "q": 1.0}, "'k' must be real numbers, not a Constant"),
        ({k: 1.0, q: 1.0}, "names, not the objects: write 'k'"),
    ]:
        with pytest.raises(TypeError, match=message):
            problem.solve(values)


@pytest.mark.filterwarnings("error")
def test_ufl_and_numpy_make_no_plain_number_of_a_parameter():
    factor = np.float64(2) * k + k ** np.float64(2) + ufl.exp(k) + ufl.as_vector([k, 1])[0]
    assert parameters_of(Problem(factor * S.laplace * dx, L)) == ["k"]


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="only a distributed mesh has ghost cells")
def test_interior_facets_need_ghost_cells():
    bare = Square(ghost_mode=mesh.GhostMode.none)
    with pytest.raises(ddvs.FormError, match="shared_facet"):
        Problem(ufl.jump(bare.u) * ufl.jump(bare.v) * bare.dS, 0)
