"""FTDDVS() and FTVS() with no settings, against the plain time loop."""

from collections import Counter
from dataclasses import replace
from functools import cache, partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, unseen
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.ddvs import complex_solves, scope, stages
from dolfinx_ddvs.offline.ddvs.automatic import SeparatingContext
from dolfinx_ddvs.offline.ddvs.complex_solves import ComplexSolver
from dolfinx_ddvs.offline.ddvs.refitted import RefittedModes, Systems
from dolfinx_ddvs.system.parallel import Layout
from tests.offline.test_accuracy import solved
from tests.support.printed import error_reached

KINDS = [
    "rough_initial_function_in_an_insulated_body",
    "boundary_values_that_move_and_jump",
    "inputs_in_a_source_and_on_the_boundary",
    "rotated_anisotropy",
    "advection_at_peclet_100",
    "growth",
    "contrast_of_1e8",
    "a_subdomain_without_mass",
    "mixed_species_that_react",
    "steady_with_boundary_values",
    "no_tags_and_no_parameters",
    "odd_tags",
]
"""``python -m benchmarks.paper.accuracy`` runs all kinds."""


def worst_error(case, model, count=2):
    loop, points = TimeLoop(case), [each | case.inputs for each in unseen(model, count)]
    return max(loop.solve(values).error(model.solve(values)) for values in points)


@cache
def disc():
    case = examples.disc(10)
    return case, case.problem()


@pytest.mark.parametrize(
    ("name", "method"), [*((n, "FTDDVS") for n in KINDS), *((n, "FTVS") for n in KINDS[1::4])]
)
@pytest.mark.slow
def test_each_kind_meets_tol_and_its_estimate_holds(name, method):
    problem, references = solved(name)
    model = ddvs.reduce(problem, 1e-4, method=getattr(ddvs, method)())
    assert ("DD-VS" in str(model)) == (method == "FTDDVS")
    for values, reference in references:
        solution = model.solve(values)
        assert (error := reference.error(solution)) <= 1e-4
        assert solution.error_estimate() >= (1 if model.certified else 0.5) * error


def test_the_third_example_is_right_from_the_start_and_its_model_is_whole(tmp_path):
    case = examples.no_diffusion(10)
    ddvs.reduce(case.problem(), 1e-5, method=ddvs.FTDDVS()).save(tmp_path / "model.ddvs")
    model, values = ddvs.load(tmp_path / "model.ddvs", case.V), {"xi1": 3.1, "xi2": 3.8}
    assert worst_error(case, model) <= 1e-5
    for words in "on the interface", "in subdomain 1", "in subdomain 2", "for each Schur":
        assert f"terms {words}" in str(model)
    solution = model.solve(values)
    assert not solution.at(0.0).x.array.any()
    assert solution.jacobian("heat", 0.5).all()
    assert np.linalg.eigvals(model.state_space(values).A).real.max() < 0


def test_the_modes_come_from_every_stage_and_from_no_solve_in_time(monkeypatch):
    calls, spans = Counter(), []

    def counted(function):
        def call(*arguments):
            calls[function.__name__] += 1
            return function(*arguments)

        return call

    def separated(self, batch, by_solves):
        assert batch.factors.imag.any()
        fields = self._stages.solve(batch, by_solves)
        spans.extend([fields.real, fields.imag])
        return fields

    for name in "affine_schur", "affine_load":
        monkeypatch.setattr(stages, name, counted(getattr(stages, name)))
    monkeypatch.setattr(SeparatingContext, "_separated", separated)
    problem = examples.disc(24).problem()
    model = ddvs.reduce(problem, 1e-2, method=ddvs.FTDDVS())
    points = len(spans) // 2
    assert (calls["affine_schur"], calls["affine_load"]) == (2 * points, points), (
        "the disc has no load"
    )

    # The paper's modes span a small part of the mesh's space, and the model lies in that part.
    span = np.hstack(spans)
    directions, sizes, _ = np.linalg.svd(span / np.linalg.norm(span, axis=0), full_matrices=False)
    directions = directions[:, sizes > 1e-15]
    assert directions.shape[1] < len(directions) / 4
    modes = model._fields.basis.blocks[0].values
    assert np.linalg.norm(modes - directions @ (directions.T @ modes)) < 1e-8 * np.linalg.norm(
        modes
    )


def test_an_x_that_would_not_fit_is_applied_by_solves(monkeypatch):
    monkeypatch.setattr(scope, "available_memory", lambda: 1e4)
    monkeypatch.delattr(stages, "affine_schur")
    case, problem = disc()
    model = ddvs.reduce(problem, 1e-4, method=ddvs.FTDDVS())
    assert "applied by solves" in str(model)
    assert worst_error(case, model) <= 1e-4


@pytest.mark.slow
def test_many_parameters_give_a_model_that_meets_tol():
    case = examples.blocks(3, 9)
    model = ddvs.reduce(case.problem(), 1e-2, method=ddvs.FTDDVS())
    assert "terms in each subdomain (9 of those)" in str(model)
    assert worst_error(case, model, 3) <= 1e-2


def test_atol_holds_in_kelvin_with_an_iterative_solver():
    s = examples.square(8)
    h, power = s.parameter("h", 0.1, 100, log=True), ddvs.Input(s.msh, "power", 0, 50)
    s.symbols["power"] = power
    a = s.diffusion * s.dx(1) + 20 * s.diffusion * s.dx(2) + h * s.product * ufl.ds
    case = s.case(a, s.load(power) * s.dx(1) + s.load(293.15 * h) * ufl.ds, u0=293.15, breaks=[0.3])
    problem = case.problem(petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    model = ddvs.reduce(problem, atol=1e-3, method=ddvs.FTDDVS())
    case.inputs = {"power": lambda t: 50.0 * (t < 0.3)}
    values = {"h": 3.7} | case.inputs
    exact = TimeLoop(case).solve(values)
    heat = model.solve(values).output("heat", exact.times)
    assert abs(heat - exact.states @ exact.mass.sum(axis=1)).max() <= 1e-3


def test_a_singular_interior_is_not_called_dd_vs():
    """With velocities given all round a subdomain, the level of its pressure is free."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    s = examples.square(4, element=basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    viscous = ufl.inner(ufl.grad(u), ufl.grad(v))
    a = s.parameter("k", 0.1, 10, log=True) * viscous * s.dx(1) + viscous * s.dx(2)
    a -= (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * s.dx
    walls = examples.dofs_where(s.V.sub(0), lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    bcs = [ddvs.dirichletbc([0.0, 0.0], walls, s.V.sub(0))]
    problem = ddvs.Problem(a, ufl.inner(s.x[1], v[0]) * s.dx, bcs=bcs, subdomains=s.tags)
    model = ddvs.reduce(problem, 1e-4, method=ddvs.FTDDVS())
    assert "DD-VS" not in str(model) and "singular" in str(model)
    found, right = (each.solve({"k": 0.37}).at().x.array for each in (model, problem))
    assert np.linalg.norm(found - right) < 1e-3 * np.linalg.norm(right)


@pytest.mark.parametrize("where", [(Context, "solve", 3), (RefittedModes, "_add_term", 45)])
def test_ctrl_c_gives_the_best_model_so_far(where, monkeypatch):
    (owner, name, after), calls = where, []
    original, problem = getattr(owner, name), disc()[1]

    def interrupted(*arguments):
        calls.append(name)
        if len(calls) == after:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.warns(ddvs.ToleranceWarning, match="interrupted"):
        model = ddvs.reduce(problem, 1e-5, method=ddvs.FTDDVS())
    assert "DD-VS" in str(model)
    assert model.validate(problem, 2).max_error <= min(2 * error_reached(model), 0.5)


def test_max_modes_is_kept_and_named():
    with pytest.warns(ddvs.ToleranceWarning, match="max_modes = 3"):
        assert ddvs.reduce(disc()[1], 1e-3, method=ddvs.FTVS(), max_modes=3).size == 3


def test_settings_need_frequencies():
    with pytest.raises(ValueError, match=r"no use for n_train, n_schur\. Give omega_max"):
        ddvs.FTDDVS(n_train=30, n_schur=None)
    with pytest.raises(TypeError, match="together"):
        ddvs.FTVS(20)


@pytest.mark.parametrize("width", [1, 40])
def test_a_refitted_run_solves_new_samples_with_few_more_terms(width):
    size, random = 400, np.random.default_rng(0)
    layout = Layout(MPI.COMM_SELF, size, np.zeros(0, int))
    laplacian = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    operator = [sparse.csr_array(laplacian), sparse.eye_array(size, format="csr")]
    loads, expansion = random.standard_normal((size, width, 1)), RefittedModes(layout, width)
    systems = Systems(
        operator, np.ones((2, 1)), loads, np.ones((1, 30, 1)), partial(ComplexSolver(), layout)
    )
    counts = []
    for omegas in np.geomspace(1e-2, 1e2, 30), 10 ** random.uniform(-2, 2, 30):
        systems = replace(systems, weights=np.array([np.ones(30), 1e-2 + 1j * omegas]))
        zeta = expansion.fit(systems, np.full(30, 1e-8))
        counts.append(expansion.terms)
        for n in range(0, 30, 7):
            exact = np.linalg.solve(systems.matrix(n).toarray(), loads[:, :, 0])
            found = np.tensordot(zeta[:, n, 0], expansion.modes, 1)
            assert np.linalg.norm(found - exact) < 1e-6 * np.linalg.norm(exact)
    assert counts[0] < 20 and counts[1] <= counts[0] + 2


@pytest.mark.parametrize(("shift", "iterates"), [(0.1j, True), (50j, True), (-2 + 0.01j, False)])
def test_a_large_complex_system_is_solved_through_a_real_one_if_definite(
    shift, iterates, monkeypatch
):
    size, direct, solve_once = 200, [], complex_solves.solve_once
    monkeypatch.setattr(complex_solves, "SMALL", 0)
    monkeypatch.setattr(complex_solves, "COMPLEX_BUILD", False)
    monkeypatch.setattr(
        complex_solves, "solve_once", lambda *a, **k: direct.append(1) or solve_once(*a, **k)
    )
    matrix = sparse.diags_array([-1, 2 + shift, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    loads = np.random.default_rng(0).standard_normal((size, 2)) * [1, 1e-9j]
    found = ComplexSolver(1e-9)(Layout(MPI.COMM_SELF, size, np.zeros(0, int)), matrix, loads, True)
    exact = spsolve(matrix, loads)
    assert (np.linalg.norm(found - exact, axis=0) < 1e-8 * np.linalg.norm(exact, axis=0)).all()
    assert bool(direct) != iterates
