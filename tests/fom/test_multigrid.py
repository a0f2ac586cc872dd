"""The iterative solver against SuperLU, and its way back to a factorization.

The meshes are small, so most tests tell the solver that they are wide. Run as a script, this file
is what each rank does.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dolfinx_ddvs as ddvs
from cases import examples, parts
from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom import multigrid, relaxation
from dolfinx_ddvs.fom.choice import choose_solver
from dolfinx_ddvs.fom.full_order import Accuracy, FullOrder
from dolfinx_ddvs.fom.multigrid import INCOMPLETE, LIGHT, MULTIGRID, IterativeSolver, Size
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import PetscSolver, SingularError
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.snapshots import true_error
from dolfinx_ddvs.system.parallel import Layout
from tests.support.internal import system_of
from tests.support.ranks import run_on_ranks


def diffusion(shape, contrast=1.0, shift=0.0):
    """Finite volumes with insulated walls. The middle of the grid conducts ``contrast`` better."""
    index = np.arange(np.prod(shape)).reshape(shape)
    conductivity = np.ones(shape)
    conductivity[tuple(slice(n // 4, 3 * n // 4) for n in shape)] = contrast
    i, j = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(len(shape))])
        for end in (0, -1)
    )
    identity = sparse.eye_array(index.size, format="csr")
    jumps, weights = identity[i] - identity[j], np.minimum(*conductivity.ravel()[[i, j],])
    matrix = sparse.csr_array(jumps.T @ (jumps * weights[:, None]) + shift * identity)
    matrix.sort_indices()
    return matrix


def serial(matrix):
    return Layout(MPI.COMM_SELF, matrix.shape[0], np.zeros(0))


SHAPE = (120, 8, 4)
FREE = np.arange(np.prod(SHAPE)) >= np.prod(SHAPE[1:])
LOADS = np.random.default_rng(0).random((len(FREE), 2)) * [1, 1e-30]


def iterative(matrix, accuracy=1e-12, free=FREE, width=2000.0):
    size = replace(Size.of(serial(matrix), matrix, free), width=width)
    return IterativeSolver(serial(matrix), matrix, free, size, accuracy)


def exact(matrix, loads=LOADS):
    fields = np.zeros_like(loads)
    fields[FREE] = spsolve(matrix[FREE][:, FREE].tocsc(), loads[FREE])
    return fields


def error(solver, matrix, loads=LOADS):
    fields = exact(matrix, loads)
    return (abs(solver.solve(loads) - fields).max(axis=0) / abs(fields).max(axis=0)).max()


@pytest.mark.parametrize("accuracy", [1e-6, 1e-12])
@pytest.mark.parametrize(("shift", "preconditioner"), [(0.0, LIGHT), (30.0, INCOMPLETE)])
def test_solutions_are_as_accurate_as_asked(accuracy, shift, preconditioner):
    solver = iterative(diffusion(SHAPE, 1e3, shift), accuracy)
    for contrast in 1e3, 1e-6, 1e4:
        solver.update(matrix := diffusion(SHAPE, contrast, shift))
        assert error(solver, matrix) < max(10 * accuracy, 1e-8)
        assert solver.preconditioner is preconditioner, solver.preconditioner
    assert not solver.solve(np.zeros(len(FREE))).any()
    assert solver.solve(LOADS[:, :0]).shape == (len(FREE), 0)
    solver.destroy()


def test_thin_cells_get_the_multigrid_that_follows_strong_couplings():
    along = diffusion(SHAPE[:1])
    matrix = sparse.csr_array(
        1e-4 * diffusion(SHAPE) + sparse.kron(along, sparse.eye_array(np.prod(SHAPE[1:])))
    )
    layers = sparse.kron(sparse.eye_array(np.prod(SHAPE[:2])), diffusion(SHAPE[2:]))
    matrix = sparse.csr_array(matrix + 1e4 * layers)
    solver = iterative(matrix, 1e-8)
    assert error(solver, matrix) < 1e-6
    assert solver.preconditioner is MULTIGRID


@pytest.mark.parametrize("ambient", [0.0, 293.0])
def test_rough_late_solves_save_iterations_and_keep_the_accuracy(ambient, monkeypatch):
    system = system_of(parts.package(6.0, watts=5.0, ambient=ambient).problem())
    operators, point = Operators(system), system.parameters.sample(1, 0)[0]
    goal, counts = Goal(1e-3, outputs=tuple(system.outputs)), []
    inputs = Context(FullOrder(operators), goal, 0, Meter(bar(False, "")), False).design.at(point)
    truth = FullOrder(operators).solve(point, inputs, Accuracy(1e-8))
    for name in "SMALLEST", "FEW_SOLVES", "WIDEST_BY_CHOICE":
        monkeypatch.setattr(multigrid, name, 0)
    run = multigrid._Iteration._run

    def counted(solver, *arguments):
        run(solver, *arguments)
        counts[-1] += solver._ksp.getIterationNumber()

    monkeypatch.setattr(multigrid._Iteration, "_run", counted)
    for roughest in relaxation.ROUGHEST, 1e-6:
        monkeypatch.setattr(relaxation, "ROUGHEST", roughest)
        counts.append(0)
        full_order = FullOrder(operators)
        full_order.solver_accuracy = 1e-6
        found = full_order.solve(point, inputs, Accuracy(1e-5))
        assert true_error(operators, truth, found.fields.dot, found.history) < 1e-5
    assert counts[0] < counts[1]


def test_a_weakly_held_inclusion_does_not_end_the_iteration_early():
    solver = iterative(diffusion(SHAPE, 1.0, 3.0), 1e-7)
    solver.update(matrix := diffusion(SHAPE, 1e8, 1e-3))
    assert error(solver, matrix) < 1e-5


@pytest.mark.parametrize("shift", [-0.5, -7.0, 2j], ids=["indefinite", "negative", "complex"])
def test_a_matrix_that_is_not_definite_is_factored(shift):
    solver = iterative(diffusion(SHAPE))
    solver.update(matrix := diffusion(SHAPE, 1.0, shift + 0.0123))
    assert error(solver, matrix, LOADS.astype(matrix.dtype)) < 1e-9
    assert solver.preconditioner is None


def test_a_singular_matrix_is_found():
    matrix, free = diffusion(SHAPE), np.ones(len(FREE), bool)
    with pytest.raises(SingularError):
        require_regular(serial(matrix), matrix, free, iterative(matrix, 1e-7, free))


def test_many_solves_get_a_factorization_and_few_do_not():
    solver = iterative(matrix := diffusion(SHAPE), width=200.0)
    assert solver.preconditioner is LIGHT
    assert error(solver, matrix, np.tile(LOADS, 30)) < 1e-9
    assert solver.preconditioner is None
    for expected in None, LIGHT:  # a matrix is expected to get as many solves as the last
        solver.update(matrix)
        assert error(solver, matrix) < 1e-9
        assert solver.preconditioner is expected


def test_only_a_wide_mesh_with_a_symmetric_scalar_form_and_no_options_iterates(monkeypatch):
    monkeypatch.setattr(PetscSolver, "update", lambda *_: None)
    monkeypatch.setattr(IterativeSolver, "__init__", lambda *_: None)

    def kind(matrix, symmetric=True, **choices):
        free = np.ones(matrix.shape[0], bool)
        return type(choose_solver(serial(matrix), matrix, free, symmetric=symmetric, **choices))

    cube = diffusion((48, 48, 48))
    assert kind(cube) is IterativeSolver
    assert kind(cube, symmetric=False) is kind(cube, scalar=False) is PetscSolver
    assert kind(cube, options={"pc_type": "lu"}) is PetscSolver
    assert kind(diffusion((200, 200))) is kind(diffusion((14, 14, 14))) is PetscSolver


@pytest.mark.parametrize("t_end", [1.0, None], ids=["transient", "steady"])
def test_a_model_trained_by_iteration_meets_tol_against_factorizations(t_end, monkeypatch):
    problem, used = replace(examples.disc(12), t_end=t_end).problem(), set()
    solve = IterativeSolver.solve

    def watched(solver, *arguments, **options):
        fields = solve(solver, *arguments, **options)
        used.add(solver.preconditioner is not None)
        return fields

    with monkeypatch.context() as patch:
        for name in "SMALLEST", "FEW_SOLVES", "WIDEST_BY_CHOICE":
            patch.setattr(multigrid, name, 0)
        patch.setattr(IterativeSolver, "solve", watched)
        model = ddvs.reduce(problem, 1e-4)
    assert used == {True}
    assert model.validate(problem, 3).max_error <= 1e-4


@pytest.mark.mpiexec
def test_two_ranks_solve_and_fall_back_alike():
    assert run_on_ranks(2, __name__).count("done") == 2


def on_each_rank(comm):
    """Each rank owns half of the rows, and holds its own rows of the matrix and of the loads."""
    half = len(FREE) // 2
    order = np.roll(np.arange(len(FREE)), -comm.rank * half)
    layout, own = Layout(comm, half, order[half:]), (np.arange(len(FREE)) < half)[:, None]

    def summand(matrix):
        return sparse.csr_array(matrix[order][:, order] * own)

    matrix = diffusion(SHAPE, 100.0, 30.0)
    size = replace(Size.of(layout, summand(matrix), FREE[order]), width=2000.0)
    solver = IterativeSolver(layout, summand(matrix), FREE[order], size, 1e-10)
    one_negative = matrix - 1e3 * sparse.diags_array((np.arange(len(FREE)) == 2000).astype(float))
    for each, preconditioner in (
        (matrix, INCOMPLETE),
        (diffusion(SHAPE, 100.0), LIGHT),
        (one_negative, None),
    ):
        solver.update(summand(each))
        assert solver.solve(LOADS[order] * own) == pytest.approx(exact(each)[order], 1e-7, 0)
        assert solver.preconditioner is preconditioner, solver.preconditioner
    solver.destroy()
    print("done")


if __name__ == "__main__":
    on_each_rank(MPI.COMM_WORLD)
