"""Cutting a system to the states that its accuracy needs, by balancing.

With the time constants ``T = -A^-1`` and the steady states ``G = T B``, a stable system reads
``T x' = G w - x``. Balanced truncation of that form keeps it stable and lets the states that it
drops follow their steady values, so a part at rest at 293 K stays at rest.

The error is measured, not bounded. Under any signal within ``s`` of its base, an output errs by
at most ``s`` times the total variation of the error of its step response.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.export.channels import Levels
from dolfinx_ddvs.export.realisation import Realisation, inverse
from dolfinx_ddvs.linalg.eigen import diagonalise

FEW_STATES = 40
"""Up to this many states cost a simulator little, and are kept as the model has them."""
SLOW = 0.1
"""Modes that decay by less than this over the window, or grow, are kept as they are."""
SMALLEST_RISE = 1e-4
"""The response to fixed data counts as no smaller than this share of the initial value."""
ROUNDING = 1e-10
"""Balancing leaves an error of about this share of the sizes of the matrices."""
TIMES_PER_DECADE = 16
"""Enough to follow a sum of decaying exponentials. Oscillation takes more, in proportion."""
MOST_TIMES = 4000
DIAGONALISABLE = 1e4
"""Eigenvectors with a condition below this give a sparse ``A`` at no loss that matters."""


@dataclass(frozen=True, eq=False)
class Allowance:
    """The error that a cut may add: a share of each response, and at most ``absolute``."""

    relative: float
    absolute: Array


def truncate(
    system: Realisation, levels: Levels, constant: int | None, t_end: float, allowed: Allowance
) -> Realisation:
    """The fewest states that meet ``allowed``. ``constant`` is the channel that is always 1."""
    if len(system.A) <= FEW_STATES:
        return system
    slow, rest = _split(system, SLOW / t_end)
    if not len(rest.A):
        return system
    T = -inverse(rest.A)
    steady = T @ rest.B
    # Each column is a jump away from a steady state: the start, a swing of each signal, and u0.
    jumps = np.column_stack([steady @ levels.bases - rest.x0, steady * levels.swings, rest.x0])
    pooled = np.array([True, *levels.known, False])
    times = _times(T, t_end)
    exact = _decay(T, rest.C, jumps, times)
    sizes = abs(exact[:, :, :1] - exact[:, :, times <= t_end]).max(axis=2)
    if len(slow.A):
        drives = [slow.B @ levels.bases + slow.A @ slow.x0, slow.B * levels.swings]
        drives.append(slow.A @ slow.x0)
        sizes = np.maximum(sizes, abs(slow.C @ np.column_stack(drives)) * _drift_time(slow, t_end))
    floors = ROUNDING * np.outer(np.linalg.norm(rest.C, axis=1), np.linalg.norm(jumps, axis=0))
    budgets = allowed.relative * sizes + floors + np.finfo(float).tiny
    rise = np.maximum(sizes[:, pooled].sum(axis=1), SMALLEST_RISE * sizes[:, -1])
    pool = np.minimum(allowed.relative * rise, allowed.absolute) + floors[:, pooled].sum(axis=1)
    budgets[:, pooled] = pool[:, None] + np.finfo(float).tiny

    # Weights whose products are near the inverse budgets make the balancing aim at those.
    acting = jumps.any(axis=0)
    seen = rest.C.any(axis=1)
    if not acting.any() or not seen.any():
        return slow
    logs = np.log(budgets[seen][:, acting] / np.where(pooled, pooled.sum(), 1)[acting])
    outputs, columns = np.exp(-logs.mean(axis=1)), np.exp(logs.mean() - logs.mean(axis=0))
    left, right = _balance(T, jumps[:, acting] * columns, outputs[:, None] * rest.C[seen] @ T)

    def cut(count: int) -> tuple[Array, Array]:
        constants = left[:count] @ T @ right[:, :count]
        return constants, np.linalg.solve(constants.T, (rest.C @ T @ right[:, :count]).T).T

    def suffices(count: int) -> bool:
        constants, shapes = cut(count)
        if np.linalg.eigvals(constants).real.min() <= 0:
            return False
        error = exact - _decay(constants, shapes, left[:count] @ jumps, times)
        shares = (abs(error[:, :, 0]) + abs(np.diff(error)).sum(axis=2)) / budgets
        return bool(shares[:, pooled].sum(axis=1).max() <= 1 and shares[:, ~pooled].max() <= 1)

    # Whatever count the bisection returns has passed, also if the error is not monotone.
    count = bisect_left(range(len(left) + 1), True, lo=1, key=suffices)
    if count > min(len(left), len(T) - 1):
        return system
    constants, shapes = cut(count)
    constants, modes = _sparse(constants)
    rates, shapes, into = -inverse(constants), shapes @ modes, np.linalg.solve(modes, left[:count])
    reached, start = into @ steady, into @ rest.x0
    # The dropped states' share of each steady response would be feedthrough, and so make an
    # algebraic loop with a controller. Leaving it out shifts the error by a constant that is
    # counted above. A signal that stays away from zero needs it, or its base would magnify that.
    direct = (rest.C @ steady - shapes @ reached) * (levels.bases != 0)
    if constant is not None:
        direct[:, constant] += rest.C @ rest.x0 - shapes @ start - direct @ levels.bases
    kept = Realisation(rates, -rates @ reached, shapes, rest.D + direct, start)
    return Realisation(
        linalg.block_diag(slow.A, kept.A),
        np.vstack([slow.B, kept.B]),
        np.hstack([slow.C, kept.C]),
        kept.D,
        np.concatenate([slow.x0, kept.x0]),
    )


def _drift_time(slow: Realisation, t_end: float) -> float:
    """How long the slow modes keep their first slope: the window, unless some oscillate."""
    return t_end / max(1.0, t_end * np.linalg.norm(slow.A, 2))


def _split(system: Realisation, rate: float) -> tuple[Realisation, Realisation]:
    """The modes that decay more slowly than ``rate``, and the others, each on their own."""
    slow = np.diagonal(system.A) > -rate  # a block of two has its real part on the diagonal
    if not system.A[slow][:, ~slow].any() and not system.A[~slow][:, slow].any():
        return system.part(slow), system.part(~slow)
    A, Q, count = linalg.schur(system.A, sort=lambda re, im: re > -rate)
    first, second = slice(count), slice(count, None)
    X = linalg.solve_sylvester(A[first, first], -A[second, second], -A[first, second])
    B, C, x0 = Q.T @ system.B, system.C @ Q, Q.T @ system.x0
    B[first] -= X @ B[second]
    x0[first] -= X @ x0[second]
    C[:, second] += C[:, first] @ X
    apart = Realisation(A, B, C, system.D, x0)
    return apart.part(first), apart.part(second)


def _times(T: Array, t_end: float) -> Array:
    """From 0 until every mode has decayed, with ``t_end`` among them."""
    rates = 1 / np.linalg.eigvals(T)
    first, last = 0.01 / abs(rates).max(), 30 / rates.real.min()
    density = TIMES_PER_DECADE * max(1.0, (abs(rates.imag) / rates.real).max())
    count = min(int(density * np.log10(last / first)), MOST_TIMES)
    return np.unique([0.0, t_end, *np.geomspace(first, last, count)])


def _decay(T: Array, shapes: Array, jumps: Array, times: Array) -> Array:
    """``shapes exp(-t / T) jumps``, as ``(outputs, columns, times)``."""
    diagonal = not (T - np.diag(np.diagonal(T))).any()
    modes = diagonalise(np.eye(len(T))[None], T[None], 1 / times[-1], diagonal)
    amplitudes = modes.left[0] @ jumps / modes.rates[0, :, None]
    decays = np.exp(-modes.rates[0, :, None] * times)
    return np.array([((amplitudes.T * row) @ decays).real for row in shapes @ modes.right[0]])


def _balance(T: Array, columns: Array, rows: Array) -> tuple[Array, Array]:
    """The maps to and from the balanced states, most important first; their product is I."""
    reach, sight = _gramian_root(T, columns), _gramian_root(T.T, rows.T)
    U, values, Vt = np.linalg.svd(sight.T @ reach)
    count = np.count_nonzero(values > 100 * np.finfo(float).eps * values[0])
    scale = values[:count] ** -0.5
    return (sight @ U[:, :count] * scale).T, reach @ Vt[:count].T * scale


def _gramian_root(T: Array, columns: Array) -> Array:
    """``Z`` such that ``P = Z Z'`` solves ``T P + P T' = columns columns'``."""
    gramian = linalg.solve_continuous_lyapunov(T, columns @ columns.T)
    # On a unit diagonal, slow modes are as accurate as those ten decades faster.
    scale = np.sqrt(abs(np.diagonal(gramian)))
    scale = np.maximum(scale, np.sqrt(np.finfo(float).eps) * scale.max())
    values, vectors = np.linalg.eigh(gramian / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _sparse(T: Array) -> tuple[Array, Array]:
    """``T`` in its real modes, slowest first, or in Schur form if those nearly coincide; and the
    basis. Rounding in the inverse, ``A``, would spoil the slow modes of a stiff system."""
    values, vectors = np.linalg.eig(T)
    if np.linalg.cond(vectors) >= DIAGONALISABLE:
        return linalg.schur(T)
    order = np.argsort(-abs(values), kind="stable")  # conjugates stay side by side
    return linalg.cdf2rdf(values[order], vectors[:, order])
