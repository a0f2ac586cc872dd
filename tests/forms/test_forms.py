"""The terms and the blocks add up to what plain DOLFINx assembles from the same forms."""

import random
import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from ufl import And, avg, conditional, div, dot, exp, grad, gt, inner, jump, lt, sin, sqrt

import dolfinx_ddvs as ddvs
from dolfinx_ddvs.forms.discrete.kernels import Kernels
from tests.support.internal import system_of
from tests.support.plain_forms import (
    Square,
    assert_blocks_add_up,
    assert_close,
    cell_tags,
    draw,
    parameters_of,
    plain_interpolant,
    plain_matrix,
    plain_vector,
    summed_matrix,
    summed_vector,
)
from tests.support.ranks import run_on_ranks

S = Square()
k, c, s, t, q, u, v, x = S.k, S.c, S.s, S.t, S.q, S.u, S.v, S.x
dx, ds, dS = S.dx, S.ds, S.dS


def check(a, L, tags=(1, 2, 3, 4), seeds=(0, 1), **options):
    problem = ddvs.Problem(a, L, t_end=1.0, **options)
    system = system_of(problem)
    for values in map(draw, seeds):
        plain = plain_matrix(a, values)
        assert_close(summed_matrix(system, system.stiffness, values), plain)
        assert_blocks_add_up(problem, tags, plain, values)
        if L is not None:
            assert_close(summed_vector(system, system.loads, values), plain_vector(L, values))
    return problem


def test_the_derivative_of_a_residual_holds_none_of_its_signals():
    w = fem.Function(S.V)
    load = (sin(t) + q) * v * dx
    residual = k * inner(grad(w), grad(v)) * dx - load
    system = system_of(ddvs.Problem(ufl.derivative(residual, w, u), load, t_end=1.0))
    values = draw(0)
    plain = plain_matrix(k * S.laplace * dx, values)
    assert_close(summed_matrix(system, system.stiffness, values), plain)


COEFFICIENTS = [1, -2.5, k, k * c, 1 / (k + c), exp(-1 / k), s, conditional(gt(s, 0), k, c**2)]
FIELDS = [1, 1 + x[0], sin(5 * x[0] * x[1])]
BILINEAR = [
    lambda f: f * S.laplace,
    lambda f: inner(f * grad(u), grad(v)),
    lambda f: inner(u, f * v),
    lambda f: dot(ufl.as_vector([f, k]), grad(u)) * v,
    lambda f: inner(ufl.as_matrix([[f, s], [s, c]]) * grad(u), grad(v)),
    lambda f: conditional(lt(x[1], 0.3), f * u * v, c * u * v),
    lambda f: div(f * grad(x[0] ** 2) * u) * v,
]
SIGNALS = [1, sin(k * t), q, conditional(lt(t, 0.5), 1, t), k + t]
# No one-point rule: FFCx 0.11 misassembles one that shares a tag with another rule.
MEASURES = [dx, dx(1), dx(4), dx((2, 3)), dx(1, degree=2), ds, ds(2)]


@settings(max_examples=4, phases=[Phase.generate])
@given(st.integers(0, 2**32))
def test_random_forms(seed):
    rng, choices = random.Random(seed), (COEFFICIENTS, FIELDS, BILINEAR, SIGNALS, MEASURES)
    terms = [[rng.choice(each) for each in choices] for _ in range(3)]
    a = S.laplace * dx(2) + sum(form(p * f) * measure for p, f, form, _, measure in terms)
    L = v * dx(2) + sum(p * g * f * v * measure for p, f, _, g, measure in terms)
    check(a, L, seeds=[seed], subdomains=S.tags, bcs=[fem.dirichletbc(zero(), S.dofs(1), S.V)])


def zero():
    return default_scalar_type(0)


def test_each_term_keeps_the_quadrature_of_the_whole_integral():
    # Alone, the first summand would get three points fewer in each direction.
    rough = sin(20 * x[0])
    a = k * rough * u * v * dx(1) + c * x[1] ** 4 * rough * u * v * dx((1, 2)) + S.laplace * dx
    L = (k * rough + t * x[1] ** 5 * rough) * v * dx + rough * v * dx(3)
    check(a, L, subdomains=S.tags)


@pytest.mark.parametrize("cell", [mesh.CellType.quadrilateral, mesh.CellType.hexahedron])
def test_distorted_cells_get_the_higher_degree_that_dolfinx_gives_them(cell):
    if cell == mesh.CellType.quadrilateral:
        msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, cell)
    else:
        msh = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 1, cell)
    msh.geometry.x[:, 0] *= 1 + msh.geometry.x[:, 1]
    V = fem.functionspace(msh, ("Lagrange", 1))
    w, z, p = ufl.TrialFunction(V), ufl.TestFunction(V), ddvs.Parameter(msh, "k", 0.5, 2)
    rough = p * sin(9 * ufl.SpatialCoordinate(msh)[0])
    if cell == mesh.CellType.quadrilateral:
        rough += div(ufl.FacetNormal(msh))
    check(p * w.dx(1) * z.dx(1) * ufl.dx, rough * z * ufl.ds, [None], seeds=[0])


@pytest.mark.parametrize("L", [0, None, 0 * v * dx, ufl.Form([]), ufl.ZeroBaseForm((v,))])
def test_every_way_to_write_a_zero_load(L):
    system = system_of(ddvs.Problem(S.laplace * dx + 0 * u * v * ds, L, t_end=1.0))
    assert system.loads.vectors.shape == (system.layout.size, 0)


def test_quadrature_elements_and_lumping_keep_their_rules():
    points = fem.functionspace(S.msh, basix.ufl.quadrature_element("triangle", degree=3))
    data = fem.Function(points)
    data.interpolate(lambda x: np.exp(x[0]))
    lumped = dx(2, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    check(S.laplace * dx + c * u * v * lumped, (k * data + sin(9 * x[0])) * v * dx, [None])


def test_interior_penalty_across_an_interface():
    d = Square(element=("DG", 1))
    n, h = ufl.FacetNormal(d.msh), ufl.CellDiameter(d.msh)
    a = d.k * d.laplace * d.dx + d.c / avg(h) * jump(d.u) * jump(d.v) * d.dS(3)
    a -= inner(avg(d.k * grad(d.u)), jump(d.v, n)) * d.dS
    problem = check(a, (d.t * d.s * d.v)("+") * d.dS(3), subdomains=d.tags)
    # Of a quarter's eight cells, those with a facet on its two inner sides are interface.
    sizes = [len(problem.blocks(tag).interior) for tag in (1, 2, 3, 4)]
    assert MPI.COMM_WORLD.size > 1 or sizes == [12, 15, 15, 12]


def test_a_residual_split_by_lhs_and_rhs_with_a_point_source():
    corner = mesh.locate_entities(S.msh, 0, lambda x: np.isclose(x[0] * x[1], 0.25))
    dP = ufl.Measure("dP", S.msh, subdomain_data=mesh.meshtags(S.msh, 0, corner, 7))
    window = conditional(And(lt(t, 0.7), gt(x[0], 0.3)), sqrt(k * x[1]), 0)
    residual = k * S.laplace * dx + c * (u - s * sin(t)) * v * ds(2) - window * v * dx
    check(ufl.lhs(residual), ufl.rhs(residual) + q * v * dP(7), subdomains=S.tags)


def mixed(msh):
    cell = msh.basix_cell()
    vector = basix.ufl.element("Lagrange", cell, 2, shape=(2,))
    return basix.ufl.mixed_element([vector, basix.ufl.element("Lagrange", cell, 1)])


def test_a_mixed_space_with_all_kinds_of_boundary_values():
    d = Square(element=mixed, cell_type=mesh.CellType.quadrilateral)
    (w, p), (z, r) = ufl.split(d.u), ufl.split(d.v)
    a = d.k * inner(w, z) * d.dx + d.c * p * r * d.dx(2) - d.s * p * div(z) * d.dx
    flow, to_flow = d.V.sub(0).collapse()
    level, to_level = d.V.sub(1).collapse()
    inflow = ufl.as_vector([d.k * sin(d.t) * d.x[1] ** 3, d.q])
    start = ufl.as_vector([d.k, d.x[0] * d.x[1], d.c * sin(d.x[0])])
    left, right = d.dofs(1, (d.V.sub(0), flow)), d.dofs(2, d.V.sub(1))
    upper = d.dofs(2, d.V.sub(0).sub(1))
    bcs = [
        ddvs.dirichletbc(inflow, left, d.V.sub(0)),
        ddvs.dirichletbc(d.c * d.x[1], right, d.V.sub(1)),
        fem.dirichletbc(default_scalar_type(3), upper, d.V.sub(0).sub(1)),
    ]
    outputs = {f"u{i}": ddvs.Probe((0.3, 0.6), i) for i in range(3)}
    problem = check(a, None, subdomains=d.tags, bcs=bcs, u0=start, outputs=outputs)
    system, values = system_of(problem), draw(3)

    expected = np.zeros(system.layout.size)
    expected[left[0]] = plain_interpolant(inflow, flow, values)[left[1]]
    heights = np.zeros_like(expected)
    heights[to_level[0]] = level.tabulate_dof_coordinates()[:, 1]
    expected[right], expected[upper] = values["c"] * heights[right], 3
    assert_close(summed_vector(system, system.lifts, values), expected)

    expected[to_flow[0]] = plain_interpolant(ufl.as_vector([start[0], start[1]]), flow, values)
    expected[to_level[0]] = plain_interpolant(start[2], level, values)
    assert_close(summed_vector(system, system.initial, values, timed=False), expected)

    between = values["c"] * (0.8 * np.sin(0.25) + 0.2 * np.sin(0.5))
    for name, value in zip(outputs, [values["k"], 0.18, between], strict=True):
        probe = summed_vector(system, system.outputs[name], values, timed=False)
        assert system.layout.dot(expected, probe) == pytest.approx(value, rel=1e-12)


def test_a_vector_space_in_three_dimensions():
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    w, z = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear, bulk = ddvs.Parameter(msh, "k", 0.5, 2), ddvs.Parameter(msh, "c", 0.1, 10)
    stress = 2 * shear * ufl.sym(grad(w)) + bulk * div(w) * ufl.Identity(3)
    tags = cell_tags(msh, lambda x: x[2] > 0.5)
    floor = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0))
    bcs = [ddvs.dirichletbc([0, bulk, 2], floor, V)]
    problem = check(inner(stress, grad(z)) * ufl.dx, None, [0, 1], subdomains=tags, bcs=bcs, u0=5)
    system = system_of(problem)
    assert len(system.stiffness.coefficients) == 2
    lift = summed_vector(system, system.lifts, {"c": 7.0, "t": 0}).reshape(-1, 3)
    assert np.allclose(lift[floor], [0, 7, 2])
    assert np.allclose(system.initial.vectors.toarray(), 5)


def test_later_conditions_win_and_a_parameter_in_an_ordinary_one_is_not_frozen():
    everywhere = fem.Function(S.V)
    everywhere.interpolate(lambda x: 1 + x[1])
    floor = fem.locate_dofs_geometrical(S.V, lambda x: np.isclose(x[1], 0))
    bcs = [
        ddvs.dirichletbc(t, S.dofs(1), S.V),
        fem.dirichletbc(everywhere, S.dofs(2)),
        fem.dirichletbc(ddvs.Parameter(S.msh, "only here", -3, -1), floor, S.V),
        fem.dirichletbc(q, S.dofs(3), S.V),
    ]
    problem = ddvs.Problem(S.laplace * dx, 0, t_end=1.0, bcs=bcs)
    system = system_of(problem)
    expected = np.zeros(system.layout.size)
    expected[S.dofs(1)] = 0.25
    expected[S.dofs(2)] = everywhere.x.array.real[S.dofs(2)]
    expected[floor], expected[S.dofs(3)] = -2.5, 9.0
    values = {"only here": -2.5, "t": 0.25, "q": 9.0}
    assert_close(summed_vector(system, system.lifts, values), expected)
    assert parameters_of(problem) == ["only here"] and "inputs:      q\n" in str(problem)


def test_a_model_keeps_its_data_and_symbols_are_left_alone():
    level, start = fem.Constant(S.msh, default_scalar_type(2)), fem.Function(S.V)
    start.x.array[:], k.value = 3, 1.5
    outputs = {"mean": v * dx}
    problem = ddvs.Problem(S.laplace * dx, level * k * v * dx, t_end=1.0, u0=start, outputs=outputs)
    start.x.array[:] = 0
    model = ddvs.reduce(problem)
    level.value = 5
    assert model.solve({"k": 1.0}).output("mean", 1.0) == pytest.approx(5)
    assert k.value == 1.5


def test_the_symbols_assemble_in_plain_dolfinx():
    k.value, t.value, q.value = 2, 3, 4
    area = fem.assemble_scalar(fem.form(k * t * q * dx))
    t.value = 0
    assert MPI.COMM_WORLD.allreduce(area) == pytest.approx(24)


def test_terms_merge_and_zeros_are_dropped():
    nothing = fem.Constant(S.msh, default_scalar_type(0))
    a = k * c * S.laplace * dx(1) - 2 * c * k * S.laplace * dx(2) + nothing * s * S.laplace * dx
    problem = ddvs.Problem(
        a,
        fem.Function(S.V) * t * v * dx,
        m=2 * u * v * dx(1) + u * v * dx(2),
        t_end=1.0,
        u0=0.0,
        bcs=[fem.dirichletbc(zero(), S.dofs(1), S.V)],
        outputs={"heat": ddvs.Parameter(S.msh, "weight", 1, 2) * u * dx},
    )
    system = system_of(problem)
    assert [str(each) for each in system.mass.coefficients.expressions] == ["1"]
    assert len(system.stiffness.coefficients) == 1
    assert not any(len(each.coefficients) for each in (system.loads, system.lifts, system.initial))
    assert parameters_of(problem) == ["k", "c", "s", "weight"]
    heat = summed_vector(system, system.outputs["heat"], {"weight": 2.0}, timed=False)
    assert MPI.COMM_WORLD.allreduce(heat.sum()) == pytest.approx(2.0)


def test_odd_tags():
    def marker(x):
        stripes = np.select([x[0] < 0.25, x[0] < 0.5, x[0] < 0.75], [0, -7, 0], np.nan)
        return np.where(np.hypot(x[0] - 5 / 12, x[1] - 1 / 3) < 0.01, 2**31 - 1, stripes)

    a = k * S.laplace * dx((1, 4)) + c * S.laplace * dx((2, 3))
    tags = [-7, 0, 2**31 - 1, None]
    problem = check(a, None, tags, subdomains=cell_tags(S.msh, marker))
    assert re.findall(r"(tag \S+|untagged): ", str(problem)) == [
        "tag -7",
        "tag 0",
        f"tag {2**31 - 1}",
        "untagged",
    ]
    assert len(problem.blocks(2**31 - 1).interior) == 0
    assert "untagged: 5 interior, 5 interface" in str(problem)


def test_unknowns_are_grouped_by_the_subdomains_that_they_touch():
    bcs = [fem.dirichletbc(zero(), S.dofs(1), S.V)]
    system = system_of(ddvs.Problem(S.laplace * dx, 0, subdomains=S.tags, bcs=bcs))
    partition = system.partition
    assert len(partition.groups) == 4 + 4 + 1
    for row, (px, py, _) in enumerate(S.V.tabulate_dof_coordinates().round(9)):
        across = [i for i, inside in enumerate([px <= 0.5, px >= 0.5]) if inside]
        up = [j for j, inside in enumerate([py <= 0.5, py >= 0.5]) if inside]
        touched = tuple(i + 2 * j for j in up for i in across)
        assert touched == tuple(i for i, part in enumerate(partition.parts) if row in part.rows)
        assert partition.group_of[row] == (partition.groups.index(touched) if px else -1)


@pytest.mark.parametrize("size", [1e-7, 1e6])
def test_probes_do_not_depend_on_the_units(size):
    msh = mesh.create_interval(MPI.COMM_WORLD, 7, [0, size])
    V = fem.functionspace(msh, ("Lagrange", 1))
    a = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    places = {"end": 1.0, "node": 3 / 7, "inside": 0.31}
    outputs = {name: ddvs.Probe(size * at) for name, at in places.items()}
    system = system_of(ddvs.Problem(a, 0, outputs=outputs))
    field = (V.tabulate_dof_coordinates()[:, 0] / size) ** 2
    for name, at in places.items():
        value = system.layout.dot(field, system.outputs[name].vectors.toarray())
        assert value == pytest.approx(np.interp(at, np.arange(8) / 7, (np.arange(8) / 7) ** 2))
    with pytest.raises(ddvs.FormError, match="outside the mesh"):
        ddvs.Problem(a, 0, outputs={"far": ddvs.Probe(size * 1.001)})


def test_a_rank_may_have_no_cell():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    w, z, p = ufl.TrialFunction(V), ufl.TestFunction(V), ddvs.Parameter(msh, "k", 0.5, 2)
    growth = exp(p * ufl.SpatialCoordinate(msh)[0])
    problem = ddvs.Problem(
        growth * w * z * ufl.dx,
        growth * z * ufl.ds,
        t_end=1.0,
        u0=growth,
        subdomains=cell_tags(msh, lambda x: x[0] > 0.5),
        outputs={"end": ddvs.Probe(1.0)},
    )
    system, values = system_of(problem, 1e-9), {"k": 1.3, "t": 0.0}
    start = summed_vector(system, system.initial, values, timed=False)
    assert system.layout.dot(start, system.outputs["end"].vectors.toarray()) == pytest.approx(
        np.exp(1.3)
    )
    load = summed_vector(system, system.loads, values).sum()
    assert MPI.COMM_WORLD.allreduce(load) == pytest.approx(1 + np.exp(1.3))


def test_hundreds_of_subdomains_share_kernels_and_visit_each_cell_once_a_term(monkeypatch):
    d = Square(16)
    tags = cell_tags(d.msh, lambda x: np.floor(16 * x[0]) + 16 * np.floor(16 * x[1]))
    measure, visits, compiled = ufl.Measure("dx", d.msh, subdomain_data=tags), [], []
    bind, compile_form = Kernels.bind, fem.compile_form
    monkeypatch.setattr(Kernels, "bind", lambda *args: visits.append(len(args[3])) or bind(*args))
    monkeypatch.setattr(
        fem, "compile_form", lambda *args: compiled.append(1) or compile_form(*args)
    )
    ks = [ddvs.Parameter(d.msh, f"k{j}", 0.1, 10) for j in range(256)]
    a = ufl.Form([(p * (j + 1) * d.laplace * measure(j)).integrals()[0] for j, p in enumerate(ks)])
    spots = [exp(-((d.x[0] - (j + 0.5) / 256) ** 2)) * d.v * measure(j) for j in range(256)]
    problem = ddvs.Problem(a, ufl.Form([f.integrals()[0] for f in spots]), t_end=1, subdomains=tags)
    assert len(compiled) == 3
    assert sum(visits) <= 4 * 512  # the sparsity, the L2 product, a and L
    assert len(system_of(problem).stiffness.pieces) == 256
    assert len(str(problem).splitlines()) < 40


def test_print():
    a = k * S.laplace * dx((1, 2)) + k * c * u * v * ds(2) + S.laplace * dx((3, 4))
    bcs = [fem.dirichletbc(zero(), S.dofs(1), S.V)]
    text = str(ddvs.Problem(a, q * v * dx, t_end=2.0, subdomains=S.tags, bcs=bcs))
    for line in (
        "0 < t <= 2",
        "25, of which boundary conditions fix 5",
        "c in [0.1, 10], log",
        "k  [diffusion on dx(1), dx(2)]",
        "q  [on dx]",
        "tag 1: 2 interior, 4 interface unknowns",
        "8 unknowns, 1 in three or more subdomains",
    ):
        assert line in text


@pytest.mark.mpiexec
@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="already under mpiexec")
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_all_of_this_under_mpi(ranks):
    files = [__file__, __file__.replace("test_forms", "test_bad_problems")]
    chosen = "not random and not hundreds" if ranks == 2 else "group or odd or penalty or no_cell"
    run_on_ranks(ranks, "pytest", "-qx", "-p", "no:cacheprovider", "-k", chosen, *files)
