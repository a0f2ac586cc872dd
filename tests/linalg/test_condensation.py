"""The multilevel condensation, against dense solves with pivoting."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from dolfinx_ddvs.linalg import compiled, condensation
from dolfinx_ddvs.linalg.condensation import FIXED, INTERFACE, Condensation
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms


@pytest.fixture(autouse=True)
def without_numba(monkeypatch):
    monkeypatch.setenv(compiled.SWITCH, "0")


def grid(side, dim=2, skew=0.0, fewest=0):
    """Random blocks on a grid, with up to three modes for each interior, face and cross point."""
    random = np.random.default_rng(side)
    counts = random.integers(fewest, 4, (2 * side + 1,) * dim)
    starts = 1 + np.cumsum(counts).reshape(counts.shape) - counts
    blocks = []
    for cell in itertools.product(range(side), repeat=dim):
        near = tuple(slice(2 * i, 2 * i + 3) for i in cell)
        spans = map(np.arange, starts[near].flat, (starts + counts)[near].flat)
        own = np.concatenate([[0], *spans])
        noise = random.standard_normal((len(own),) * 2)
        block = noise @ noise.T + np.eye(len(own)) + skew * (noise - noise.T)
        blocks.append((np.repeat(own, len(own)), np.tile(own, len(own)), block.ravel()))
    owners = np.r_[FIXED, np.full(counts.sum(), INTERFACE)]
    return SparseTerms.from_entries(len(owners), blocks), owners


def factored(dense, symmetric):
    entries = sparse.coo_array(dense)
    terms = SparseTerms.from_entries(len(dense), [(entries.row, entries.col, entries.data)])
    plan = Condensation(terms, np.zeros(len(dense), int))
    return plan.factor(terms.combine(np.ones(1)).data[None], symmetric)[0]


@pytest.mark.parametrize("skew", [0.0, 5.0])
@pytest.mark.parametrize(("side", "dim"), [(1, 2), (7, 2), (10, 2), (3, 3), (150, 1)])
def test_grids_are_solved_with_no_need_of_pivoting(side, dim, skew, monkeypatch):
    monkeypatch.delattr(condensation, "splu")
    monkeypatch.setattr(condensation, "MOST_PADDING", 500)
    terms, owners = grid(side, dim, skew)
    matrix = terms.combine(np.geomspace(1e-2, 1e2, terms.count))
    [solve] = Condensation(terms, owners).factor(matrix.data[None], symmetric=not skew)
    dense = matrix.toarray()[1:, 1:]
    for width, transposed in (0, False), (1, False), (3, False), (2, True):
        loads = np.random.default_rng(0).standard_normal((terms.size, width))
        solved = solve(loads, transposed)
        assert not solved[0].any()
        exact = np.linalg.solve(dense.T if transposed else dense, loads[1:])
        assert solved[1:] == pytest.approx(exact, rel=1e-9, abs=1e-11)


def test_a_pattern_need_not_come_from_subdomains():
    random = np.random.default_rng(0)
    dense = sparse.random_array((400, 400), density=0.004, rng=random).toarray() + 3 * np.eye(400)
    loads = random.standard_normal((400, 2))
    assert factored(dense, False)(loads) == pytest.approx(np.linalg.solve(dense, loads))


def test_the_factors_of_a_grid_grow_more_slowly_than_a_band():
    small, large = (Condensation(*grid(side, fewest=1)).factor_entries for side in (12, 24))
    assert large < 6.5 * small  # a band grows 8 times


@pytest.mark.parametrize("diagonal", [0.0, 1e-13], ids=["zero", "tiny"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_matrix_that_needs_pivoting_gets_it(diagonal, transposed):
    random = np.random.default_rng(0)
    beside = random.uniform(1, 2, (2, 299))
    dense = np.diag(beside[0], 1) + np.diag(beside[1], -1) + diagonal * np.eye(300)
    solve, loads = factored(dense, False), random.standard_normal((300, 1))
    assert not solve(0 * loads).any()  # which proves nothing about the factors
    exact = np.linalg.solve(dense.T if transposed else dense, loads)
    assert solve(loads, transposed) == pytest.approx(exact, rel=1e-9)
    assert solve._pivoted is not None


def test_a_singular_matrix_is_an_error():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        factored(np.ones((3, 3)), True)(np.eye(3))


@pytest.mark.parametrize("sign", [1, -1], ids=["definite", "indefinite"])
def test_nearly_dependent_modes_need_no_pivoting(sign, monkeypatch):
    monkeypatch.delattr(condensation, "splu")
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.standard_normal((90, 90)))[0]
    dense = turn * (np.geomspace(1e-9, 1, 90) * sign ** np.arange(90)) @ turn.T
    exact = random.standard_normal((90, 1))
    assert factored(dense, True)(dense @ exact) == pytest.approx(exact, abs=1e-5)
