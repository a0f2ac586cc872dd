"""Algorithm 1 on small matrices, against a direct reading of the paper's formulas."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from dolfinx_ddvs.offline.ddvs.affine import Samples, SeparatedTerm
from dolfinx_ddvs.offline.ddvs.separation import Equation, separate
from dolfinx_ddvs.system.parallel import Layout

N = 12
PHASES = np.array([1, 1, 1, 1j, 1j, 1, 1j])
"""Of the factors: 1, two real and two imaginary operator terms, a real and an imaginary load."""


def factors(count, seed):
    values = np.random.default_rng(seed).uniform(1, 3, (len(PHASES), count))
    values[0] = 1
    return values


def arrays(columns, skew=0.0):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(4, N, N))
    matrices = roots @ roots.transpose(0, 2, 1) / N + np.eye(N) + skew * roots
    return matrices, rng.normal(size=(2, N, columns))


def run(matrices, loads, values, most, tol=0.0):
    equation = Equation(
        "test",
        Layout(MPI.COMM_SELF, N, np.zeros(0, int)),
        [SeparatedTerm(sparse.csr_array(each), 1 + k) for k, each in enumerate(matrices)],
        [SeparatedTerm(each, 5 + k) for k, each in enumerate(loads)],
        lambda matrix, right: np.linalg.solve(matrix.toarray(), right),
    )
    return separate(equation, Samples(values, PHASES), most, tol)


def evaluate(separation, values):
    table = np.concatenate([values, np.empty((len(separation.modes), values.shape[1]))])
    separation.recursion.run(table)
    return sum(
        1j ** (k % 2) * table[mode.first, :, None, None] * mode.array
        for k, mode in enumerate(separation.modes)
    )


def systems(matrices, loads, values):
    weights = (PHASES[:, None] * values).T
    return np.tensordot(weights[:, 1:5], matrices, 1), np.tensordot(weights[:, 5:], loads, 1)


def as_published(matrices, loads, train, fresh, count):
    """Algorithm 1 with full-size residuals at every sample."""
    a, b = systems(matrices, loads, np.hstack([train, fresh]))
    u, left = np.zeros_like(b), list(range(train.shape[1]))
    for k in range(count):
        r = b - a @ u
        pick = max(left, key=lambda s: np.linalg.norm(r[s])) if k else 0
        left.remove(pick)
        c = np.linalg.solve(a[pick], r[pick])
        for s in range(len(a)):
            rr, ii = np.vdot(c.real, a[s].real @ c.real), np.vdot(c.imag, a[s].real @ c.imag)
            ri, ir = np.vdot(c.real, a[s].imag @ c.imag), np.vdot(c.imag, a[s].imag @ c.real)
            f, g = np.vdot(c.real, r[s].real), np.vdot(c.imag, r[s].imag)
            u[s] += ((ii * f + ri * g) * c.real + 1j * (rr * g - ir * f) * c.imag) / (
                rr * ii + ri * ir
            )
    return u[train.shape[1] :]


@pytest.mark.parametrize("skew", [0.0, 0.1])
@pytest.mark.parametrize("columns", [1, 3])
def test_follows_the_published_formulas(columns, skew):
    matrices, loads = arrays(columns, skew)
    train, fresh = factors(10, 1), factors(5, 2)
    found = evaluate(run(matrices, loads, train, 6), fresh)
    np.testing.assert_allclose(found, as_published(matrices, loads, train, fresh, 6), atol=1e-12)


def test_stops_when_the_residual_meets_tol():
    matrices, loads = arrays(1)
    separation = run(matrices, loads, factors(200, 1), 200, 1e-3)
    assert separation.residuals[-1] <= 1e-3 < separation.residuals[-2]
    exact = np.linalg.solve(*systems(matrices, loads, factors(5, 2)))
    assert np.linalg.norm(evaluate(separation, factors(5, 2)) - exact) < 2e-3 * np.linalg.norm(
        exact
    )


@pytest.mark.parametrize("zero", [[], [3, 4], [3, 4, 6], [3, 4, 5], [5, 6]])
def test_used_up_set_is_interpolated_after_a_degenerate_first_sample(zero):
    """The first sample has no frequency, a purely real or imaginary error, or no load."""
    matrices, loads = arrays(2)
    train = factors(4, 1)
    train[zero, 0] = 0
    separation = run(matrices, loads, train, 50)
    assert len(separation.modes) == (6 if zero == [5, 6] else 8)
    exact = np.linalg.solve(*systems(matrices, loads, train))
    np.testing.assert_allclose(evaluate(separation, train), exact, atol=1e-12)
    assert np.isfinite(evaluate(separation, factors(5, 2))).all()


def test_real_solution_takes_one_term():
    """As X does in a subdomain with no diffusion: operator and load share one complex factor."""
    matrices, loads = arrays(3)
    matrices[:] = [matrices[0], 0 * matrices[0]] * 2
    values = factors(10, 1)
    values[5:] = values[[1, 3]]
    separation = run(matrices, loads[[0, 0]], values, 4)
    assert len(separation.modes) == 2
    assert not separation.modes[1].array.any()
    exact = np.linalg.solve(matrices[0], loads[0])
    np.testing.assert_allclose(evaluate(separation, values) - exact, 0, atol=1e-12)


def test_zero_load_takes_no_term():
    matrices, loads = arrays(1)
    for none in (0 * loads, []):
        assert run(matrices, none, factors(3, 1), 4).modes == ()
