"""Submeshes, Real elements and lists of blocks, against a plain DOLFINx loop and closed forms."""

import functools
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import coupled
from cases.coupled import JOINT, LEFT, RIGHT, ROOM, SIDE
from tests.support.ranks import run_on_ranks

VALUES = {
    "contact": {"k": 22.0, "h": 140.0, "q": 1.3e5},
    "reservoir": {"d": 3e-7, "rate": 4e-3, "gas": 6e-5},
    "bath": {"h": 700.0, "cooler": 4e5},
}
NONLINEAR = {"contact": "radiates", "reservoir": "saturates", "bath": "radiates"}


@functools.cache
def _trained(name, linear, form):
    case = getattr(coupled, name)(MPI.COMM_WORLD, **{NONLINEAR[name]: not linear})
    problem = case.problem(linear)
    return case, problem, ddvs.reduce(problem, 1e-4 if linear else 1e-3, form=form)


def trained(name, linear=True, form=None):
    return _trained(name, linear, form)


def check(case, solution, expected, share):
    """Errors are shares of the whole change since the start."""
    fields, outputs = expected
    comm = case.spaces[0].mesh.comm
    for ours, theirs, start in zip(solution.at(case.t_end), fields, case.u0, strict=True):
        change = comm.allreduce(abs(theirs - start).max(initial=0), MPI.MAX)
        assert ours.x.array == pytest.approx(theirs, abs=share * change)
    for name, value in zip(case.outputs(ufl.TestFunctions(case.whole)), outputs, strict=True):
        assert solution.output(name, case.t_end) == pytest.approx(value, rel=share / 3)


def check_all(name, linear, path, form=None):
    case, problem, model = trained(name, linear, form)
    values, share = VALUES[name], 3e-4 if linear else 3e-3
    expected = case.loop(values)
    check(case, problem.solve(values), expected, 3e-5)
    check(case, model.solve(values), expected, share)
    model.save(path)
    loaded = ddvs.load(path, case.whole)
    check(case, loaded.solve(values), expected, share)
    assert loaded.validate(problem, n=1).max_error < share / 3


@pytest.mark.parametrize("name", VALUES)
def test_linear_problems_on_several_spaces(name, tmp_path):
    check_all(name, True, tmp_path / "model.ddvs")


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUES)
def test_nonlinear_problems_on_several_spaces(name, tmp_path):
    check_all(name, False, tmp_path / "model.ddvs")


@pytest.mark.parametrize("name", ["contact", "bath"])
@pytest.mark.slow
def test_the_decomposed_form_takes_several_spaces(name, tmp_path):
    check_all(name, True, tmp_path / "model.ddvs", form="decomposed")


@pytest.mark.mpiexec
@pytest.mark.slow
def test_several_spaces_on_several_ranks(tmp_path):
    assert run_on_ranks(2, __name__, tmp_path).count("done") == 2
    case, _, model = trained("contact")
    ours, theirs = (
        each.solve(VALUES["contact"]).at(60.0)
        for each in (model, ddvs.load(tmp_path / "contact.ddvs", case.spaces))
    )
    for one, other in zip(ours, theirs, strict=True):
        assert one.x.array == pytest.approx(other.x.array, abs=0.02)


@pytest.mark.parametrize("ordered", [True, False])
def test_a_contact_resistance_makes_its_jump_however_the_facets_are_turned(ordered):
    case = coupled.contact(cells=(4, 2, 2), ordered=ordered)
    outputs = case.outputs(ufl.TestFunctions(case.whole))
    outputs |= {"steel": ddvs.Probe([SIDE / 2, 0.01, 0.01], 1), "hot": ddvs.Peak(2)}
    solution = case.problem(m=None, t_end=None, u0=None, outputs=outputs).solve(VALUES["contact"])
    k, h, q = VALUES["contact"].values()
    steel = ROOM + q * SIDE / 2 / k
    assert solution.output("flux") == pytest.approx(q)
    assert solution.output("face") == pytest.approx(steel + q / h + q * SIDE / 2 / 400)
    assert [solution.output("steel"), solution.output("hot")] == pytest.approx([steel] * 2, abs=0.3)


def test_lists_of_blocks_are_the_same_as_one_form():
    case, problem, _ = trained("bath")
    (u, T), (v, q) = (
        [make(V) for V in case.spaces] for make in (ufl.TrialFunction, ufl.TestFunction)
    )
    (h, cooler), dx, ds = case.symbols, ufl.dx, ufl.ds
    a = [
        [30 * inner(grad(u), grad(v)) * dx + h * inner(u, v) * ds, -h * inner(T, v) * ds],
        [-h * inner(u, q) * ds, h * inner(T, q) * ds],
    ]
    m = [[3.9e6 * inner(u, v) * dx, None], [None, 2e7 * inner(T, q) * dx]]
    given = {"t_end": 30.0, "u0": case.u0, "outputs": {"oil": T / SIDE**2 * dx}}
    by_hand = ddvs.Problem(a, [None, -inner(cooler, q) * dx], m=m, **given)
    w, z = ufl.TrialFunctions(case.whole), ufl.TestFunctions(case.whole)
    a, L, m = map(ufl.extract_blocks, (*case.residual(w, z), case.capacity(w, z)))
    expected = problem.solve(VALUES["bath"]).output("oil", 9.0)
    for each in by_hand, ddvs.Problem(a, L, m=m, **given):
        assert each.solve(VALUES["bath"]).output("oil", 9.0) == pytest.approx(expected, rel=1e-9)


def test_a_real_multiplier_fixes_the_mean():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V, R = (fem.functionspace(msh, x) for x in (("P", 3), basix.ufl.real_element("interval")))
    W, x = ufl.MixedFunctionSpace(V, R), ufl.SpatialCoordinate(msh)[0]
    (u, c), (v, d), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), ddvs.Parameter(msh, "k", 1, 9)
    a = (k * inner(u.dx(0), v.dx(0)) + inner(c, v) + inner(u, d)) * ufl.dx
    field, mean = ddvs.reduce(ddvs.Problem(a, inner(x, v) * ufl.dx)).solve({"k": 2.3}).at()
    x = V.tabulate_dof_coordinates()[:, 0]
    assert field.x.array == pytest.approx((x**2 / 4 - x**3 / 6 - 1 / 24) / 2.3, abs=1e-7)
    assert mean.x.array == pytest.approx([0.5])


@pytest.mark.parametrize("length", [1e-4, 0.04, 30.0])
def test_a_multiplier_that_is_zero_needs_no_digits_in_any_units(length):
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [length, length / 2]], [12, 6])
    V, R = (fem.functionspace(msh, x) for x in (("P", 1), basix.ufl.real_element("triangle")))
    W, n = ufl.MixedFunctionSpace(V, R), ufl.FacetNormal(msh)
    (u, c), (v, d), k = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ddvs.Parameter(msh, "k", 9, 400),
    )
    a = (k * inner(grad(u), grad(v)) + inner(c, v) + inner(u, d)) * ufl.dx
    problem = ddvs.Problem(a, inner(1e5 * n[0], v) * ufl.ds, outputs={"hot": ddvs.Peak()})
    for each in problem, ddvs.reduce(problem):
        assert each.solve({"k": 45}).output("hot") == pytest.approx(1e5 / 45 * length / 2)


def check_thermal_strain(comm):
    """A scalar, a vector and a vector of Reals have blocks of different sizes."""
    msh, _, _ = coupled.slab(comm)
    elements = ("P", 1), ("P", 1, (2,)), basix.ufl.real_element("triangle", (2,))
    W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, each) for each in elements))
    (T, u, c), (q, v, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    rise, strain = ddvs.Parameter(msh, "rise", 10, 90), grad(u) - 1.2e-5 * T * ufl.Identity(2)
    a = (inner(T, q) + 2e11 * inner(strain, grad(v)) + inner(c, v) + inner(u, d)) * ufl.dx
    problem = ddvs.Problem(a, inner(rise, q) * ufl.dx)
    x = W.ufl_sub_space(1).tabulate_dof_coordinates()[:, :2].ravel()
    for each in problem, ddvs.reduce(problem):
        moved = each.solve({"rise": 35}).at()[1].x.array
        assert moved == pytest.approx(35 * 1.2e-5 * (x - SIDE / 2), abs=1e-10)


def test_scalars_and_vectors_are_coupled():
    check_thermal_strain(MPI.COMM_SELF)


@pytest.mark.parametrize("load", [0.0, 1.0])
def test_a_real_multiplier_fixes_the_mean_of_a_nonlinear_field(load):
    """With no load the multiplier is zero, but for rounding."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 16)
    V, R = (fem.functionspace(msh, x) for x in (("P", 2), basix.ufl.real_element("interval")))
    (v, d), u, c = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R)), fem.Function(V), fem.Function(R)
    q, n = ddvs.Parameter(msh, "q", 0.5, 3), ufl.FacetNormal(msh)[0]
    F = (inner(ufl.exp(u) * u.dx(0), v.dx(0)) + inner(c - load, v) + inner(u, d)) * ufl.dx
    problem = ddvs.NonlinearProblem(
        F - inner(q * n, v) * ufl.ds, [u, c], outputs={"mean": u * ufl.dx}
    )
    for each in problem, ddvs.reduce(problem):
        solution = each.solve({"q": 1.3})
        assert np.ptp(np.exp(solution.at()[0].x.array)) == pytest.approx(1.3, rel=1e-3)
        assert solution.at()[1].x.array == pytest.approx([load], abs=1e-4)
        assert solution.output("mean") == pytest.approx(0, abs=1e-6)


def test_one_unknown_on_a_submesh_takes_the_parents_data():
    msh, halves, planes = coupled.slab()
    right, link = mesh.create_submesh(msh, 2, halves.find(2))[:2]
    V, source = fem.functionspace(right, ("P", 2)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    source.x.array[:] = 1e6
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    k, ds = ddvs.Parameter(msh, "k", 1, 9), ufl.Measure("ds", msh, subdomain_data=planes)
    a = ufl.exp(k * x / SIDE / 9) * inner(grad(u), grad(v)) * ufl.dx(right) + 500 * inner(
        u, v
    ) * ds(RIGHT)
    L, outputs = inner(source, v) * ufl.dx(right), {"wall": v / SIDE * ds(RIGHT)}
    problem = ddvs.Problem(a, L, entity_maps=[link], subdomains=halves, outputs=outputs)
    solution = ddvs.reduce(problem).solve({"k": 4.0})
    assert solution.output("wall") == pytest.approx(1e6 * SIDE / 2 / 500, rel=1e-4)
    assert solution.at().function_space is V


def test_a_layer_diffuses_along_its_own_mesh():
    """A wave in the layer decays at its own rate. The bulk is left alone."""
    msh, _, planes = coupled.slab(cells=(2, 12))
    face, link = mesh.create_submesh(msh, 1, planes.find(LEFT))[:2]
    W = ufl.MixedFunctionSpace(*(fem.functionspace(each, ("P", 3)) for each in (msh, face)))
    (u, s), (v, r), d = ufl.TrialFunctions(W), ufl.TestFunctions(W), ddvs.Parameter(msh, "d", 1, 3)
    a = inner(grad(u), grad(v)) * ufl.dx(msh) + 1e-5 * d * inner(grad(s), grad(r)) * ufl.dx(face)
    wave = ufl.cos(np.pi * ufl.SpatialCoordinate(msh)[1] / SIDE)
    outputs = {"end": ddvs.Probe([0, 0], 1)}
    problem = ddvs.Problem(a, 0, t_end=4, u0=[2, wave], entity_maps=[link], outputs=outputs)
    solution = ddvs.reduce(problem).solve({"d": 1.7})
    expected = np.exp(-1.7e-5 * (np.pi / SIDE) ** 2 * 3)
    assert solution.output("end", 3.0) == pytest.approx(expected, abs=1e-4)
    values = solution.probe([[0, 0], [0.01, 0]], 3.0)
    assert values.ravel() == pytest.approx([2, expected, 2, np.nan], abs=1e-4, nan_ok=True)


def test_fields_come_as_lists():
    case, _, model = trained("contact")
    sweep = model.sweep(VALUES["contact"] | {"k": np.array([16.0, 30.0, 45.0])})
    for index, space in enumerate(case.spaces):
        samples = [each.functions([9.0, 60.0])[1][index].x.array for each in sweep]
        assert sweep.mean(60.0)[index].x.array == pytest.approx(np.mean(samples, axis=0))
        assert sweep.std(60.0)[index].x.array == pytest.approx(np.std(samples, axis=0), abs=1e-9)
        assert sweep.mean(60.0)[index].function_space is space
    stepper, out = model.stepper(VALUES["contact"] | {"k": 45.0}), [*map(fem.Function, case.spaces)]
    stepper.step(60.0)
    assert stepper.at(out)[1] is out[1] and out[1].x.array == pytest.approx(samples[2])


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
@pytest.mark.parametrize("name", VALUES)
def test_files_hold_every_space(name, suffix, tmp_path):
    case, _, model = trained(name)
    solution = model.solve(VALUES[name])
    solution.write(path := tmp_path / f"u{suffix}", [1.0, 20.0])
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(20.0)
    blocks = list(pyvista.MultiBlock([reader.read()]).recursive_iterator())
    for index, function in enumerate(solution.at(20.0)):
        (block,) = (each for each in blocks if f"u_{index}" in each.array_names)
        assert block[f"u_{index}"].max() == pytest.approx(function.x.array.real.max(), rel=0.02)
        x = case.spaces[index].mesh.geometry.x
        assert block.bounds[:2] == pytest.approx((x[:, 0].min(), x[:, 0].max()), abs=1e-8)


@pytest.mark.parametrize(("name", "panels"), [("contact", 1), ("reservoir", 2), ("bath", 1)])
def test_materials_share_a_panel_and_a_real_has_none(name, panels, tmp_path):
    _, problem, model = trained(name)
    image = model.solve(VALUES[name]).plot(20.0, screenshot=tmp_path / "u.png")
    parts = problem.plot(screenshot=tmp_path / "parts.png")
    assert image.width == panels * parts.width
    assert (np.asarray(parts) == [220, 20, 60]).all(axis=2).any() == (name != "reservoir")


def mistakes():
    msh, halves, planes = coupled.slab()
    left, link = mesh.create_submesh(msh, 2, halves.find(1))[:2]
    face, down = mesh.create_submesh(msh, 1, planes.find(LEFT))[:2]
    W = ufl.MixedFunctionSpace(*(fem.functionspace(each, ("P", 1)) for each in (msh, left, face)))
    w, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    own = sum(
        inner(x, y) * ufl.dx(each) for x, y, each in zip(w, v, (msh, left, face), strict=True)
    )
    ds = ufl.Measure("ds", msh, subdomain_data=planes)
    dS = ufl.Measure("dS", msh, subdomain_data=coupled.left_first(msh, halves, planes))

    def made(term, maps=(link, down), **more):
        return lambda: ddvs.Problem(own + term, 0, entity_maps=list(maps), **more)

    return {
        "absent on 32 of the entities of dx": made(inner(w[1], v[0]) * ufl.dx(msh)),
        "absent on 4 of the entities of ds.3.": made(inner(w[2], v[0]) * ds(RIGHT)),
        "side must come first": made(inner(w[1]("-"), v[0]("-")) * dS(JOINT)),
        "no entity map joins": made(inner(w[2], v[0]) * ds(LEFT), [link]),
        "submesh's own measure": made(inner(grad(w[2]), grad(v[2])) * ds(LEFT)),
        "through the parent's ds": made(inner(w[0], v[2]) * ufl.dx(face)),
        "list of the EntityMaps": made(0, [{left: 0}]),
        "one entry for each of the 3 spaces": made(0, t_end=1, u0=[0, 0]),
        "term in the space 1": lambda: ddvs.Problem(
            inner(w[0], v[0]) * ufl.dx(msh) + inner(w[2], v[2]) * ufl.dx(face), 0
        ),
        "outside the mesh of component 1": made(0, outputs={"y": ddvs.Probe([SIDE, 0], 1)}),
        "has 3 component": made(0, outputs={"y": ddvs.Probe([0, 0])}),
        r"a\[0\] is not the block": lambda: ddvs.Problem([own], 0),
        "u has 1 Function": lambda: ddvs.NonlinearProblem(
            sum(inner(1, each) * ufl.dx for each in v), fem.Function(W.ufl_sub_space(0))
        ),
    }


def test_mistakes_are_named(tmp_path):
    for message, make in mistakes().items():
        with pytest.raises((ddvs.FormError, TypeError), match=message):
            make()
    case, _, model = trained("contact")
    with pytest.raises(ValueError, match="one mesh"):
        model.solve(VALUES["contact"]).write(tmp_path / "u.bp", [1.0])
    model.save(tmp_path / "model.ddvs")
    for spaces in case.spaces[0], case.spaces[::-1]:
        with pytest.raises(ddvs.ModelFileError, match=r"2 spaces|not the space"):
            ddvs.load(tmp_path / "model.ddvs", spaces)


if __name__ == "__main__":
    for name in VALUES:
        check_all(name, name != "bath", Path(sys.argv[1]) / f"{name}.ddvs")
    check_thermal_strain(MPI.COMM_WORLD)
    print("done")
