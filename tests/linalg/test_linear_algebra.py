"""The solvers and eigensystems, against dense LAPACK and the matrix exponential."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from dolfinx_ddvs import ToleranceError
from dolfinx_ddvs.fom.solver import PetscSolver, SingularError
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace
from dolfinx_ddvs.linalg.sparse_lu import SparseLU
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.system.excitation import RightHandSide
from dolfinx_ddvs.system.parallel import Layout


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("shift", [0.0, 2j])
def test_the_solver_takes_real_and_complex_matrices_on_either_build(symmetric, shift):
    random = np.random.default_rng(0)
    dense = random.standard_normal((9, 9))
    dense = (dense + dense.T if symmetric else dense) + (9 + shift) * np.eye(9)
    free, loads = np.arange(9) % 4 > 0, random.standard_normal((9, 3)) * (1 + 1j)
    layout = Layout(MPI.COMM_SELF, 9, np.zeros(0))
    solver = PetscSolver(layout, sparse.csr_array(3 * dense), free, symmetric=symmetric)
    solver.update(sparse.csr_array(dense))
    fields = solver.solve(loads)
    assert fields[free] == pytest.approx(np.linalg.solve(dense[np.ix_(free, free)], loads[free]))
    assert not fields[~free].any()
    singular = sparse.csr_array(dense)
    singular.data[:] = 0
    with pytest.raises(SingularError):
        solver.update(singular)


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 25), max_size=4), st.integers(0, 12), st.booleans(), st.integers(0, 99)
)
def test_sparse_lu_solves_any_block_structure(interiors, interface, symmetric, seed):
    random = np.random.default_rng(seed)
    labels = [-2, -1, *range(len(interiors))]
    owners = np.repeat(labels, [1, interface, *interiors])
    dense = 30 * np.eye(len(owners))
    for part in range(len(interiors)):
        own = np.flatnonzero((owners == part) | (owners < 0) & (random.random(len(owners)) < 0.5))
        block = random.uniform(-1, 1, (len(own),) * 2)
        dense[np.ix_(own, own)] += block + block.T if symmetric else block
    terms = SparseTerms.from_entries(len(owners), [(*np.nonzero(dense), dense[dense != 0])])
    whole = terms.combine(np.ones(1))
    solve = SparseLU(whole, 1).factor(whole.data)
    loads = random.standard_normal((len(owners), 2))
    assert solve(loads)[1:] == pytest.approx(np.linalg.solve(dense[1:, 1:], loads[1:]))
    assert solve(loads, True)[1:] == pytest.approx(np.linalg.solve(dense[1:, 1:].T, loads[1:]))


@pytest.mark.parametrize("seed", range(12))
def test_a_basis_stays_orthonormal_when_given_more_than_its_space_holds(seed):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.standard_normal((40, 40)))[0]
    product = InnerProduct(sparse.csr_array(turn * np.geomspace(1, 1e5, 40) @ turn.T))
    space = Subspace(40, product)
    space.extend(turn[:, 10:])
    space.extend(random.standard_normal((40, 25)))
    assert space.size == 40
    assert abs(product(space.vectors, space.vectors) - np.eye(40)).max() < 1e-8


def test_a_jordan_block_is_diagonalised_to_seven_digits():
    stiffness = 10 * (np.eye(30) - np.eye(30, k=-1))
    system = diagonalise(stiffness[None], np.eye(30)[None], 5.0, symmetric=False)
    flow = system.right[0] * np.exp(-system.rates[0]) @ system.left[0]
    assert abs(flow - linalg.expm(-stiffness)).max() < 1e-6


def test_slow_rates_keep_their_digits_beside_very_fast_ones():
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    mass = turn * [1, 1e-14, 0] @ turn.T
    rates = diagonalise(np.eye(3)[None], mass[None], 2.0, symmetric=True).rates[0]
    assert rates.min() == pytest.approx(1, rel=1e-12)


def test_growth_beyond_training_is_reported():
    with pytest.raises(ToleranceError, match="grows at the rate 9"):
        Stability(False, 1.0, growth_limit=5.0).diagonalise(-9 * np.eye(1)[None], np.eye(1)[None])


def test_many_conjugate_modes_give_the_transfer_function():
    random, size = np.random.default_rng(0), 120
    a, loads = 12 * np.eye(size) + random.normal(size=(size, size)), random.normal(size=(size, 2))
    system = diagonalise(a[None], np.eye(size)[None], 1.0, False)
    modal = ModalSolution.transient(system, RightHandSide(loads[None]), None)
    real, imaginary = modal.transfer(np.eye(3, 2), np.array([2 + 5j]))[0, :, 0].transpose(2, 0, 1)
    exact = np.linalg.solve(a + (2 + 5j) * np.eye(size), loads)
    np.testing.assert_allclose(real + 1j * imaginary, exact, atol=1e-10)
