"""A model's descriptor system as an ordinary, real differential equation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.state_space import StateSpace
from dolfinx_ddvs.linalg.eigen import SPURIOUS
from dolfinx_ddvs.online.descriptor import Descriptor

INSTANT = 1e-13
"""A mode whose time constant is below this share of the longest follows its load at once."""
STILL = 1e-7
"""Growth by less than this share over the longest time constant is the rounding of a zero rate."""
ROUNDING = 100 * np.finfo(float).eps
"""So is such a slow decay, if it is also below this share of the fastest rate or the shift."""


def part(system: StateSpace, states: Array) -> StateSpace:
    """The system of some states, which the others must not drive."""
    A, B, C = system.A[states][:, states], system.B[states], system.C[:, states]
    return replace(system, A=A, B=B, C=C, x0=system.x0[states])


def scaled(system: StateSpace, sizes: Array) -> StateSpace:
    """In states whose largest effect on an output is that output's entry of ``sizes``.

    Coupled states share one scale, which leaves ``A`` as it is. Those with no effect go.
    """
    count, groups = connected_components(system.A != 0, directed=False)
    effects = np.zeros(count)
    np.maximum.at(effects, groups, abs(system.C / sizes[:, None]).max(axis=0))
    seen, scale = part(system, effects[groups] > 0), effects[groups][effects[groups] > 0]
    return replace(seen, B=seen.B * scale[:, None], C=seen.C / scale, x0=seen.x0 * scale)


def realise(descriptor: Descriptor, rows: Array, shift: float) -> StateSpace:
    """The system from the model's signals to the functionals ``rows`` ``(outputs, size)``.

    ``1 / shift`` is about the longest time constant that matters. The result's ``A`` is upper
    triangular but for blocks of two, and diagonal if the problem is symmetric.
    """
    if np.iscomplexobj(descriptor.diagonal.rates):
        system = _triangular(descriptor, rows, shift)
    else:
        system = _diagonal(descriptor, rows, shift)
    rates = np.diagonal(system.A)
    # An insulated body must be an exact integrator, or it leaks, and has a false steady state.
    still = (abs(rates) < STILL * shift) & (rates > -ROUNDING * abs(rates).max(initial=shift))
    return replace(system, A=system.A - np.diag(rates * still))


def _diagonal(descriptor: Descriptor, rows: Array, shift: float) -> StateSpace:
    modal = descriptor.diagonal
    rates, forcing, shapes = modal.rates[0], modal.forcing[0], modal.shapes[0]
    residues = rows[:, rows.shape[1] - len(shapes) :] @ shapes
    instant = abs(rates) * INSTANT > shift
    direct = residues[:, instant] @ (forcing[instant] / rates[instant, None])
    if modal.direct is not None:
        direct = direct + rows @ modal.direct[0]
    system = StateSpace(np.diag(-rates), forcing, residues, direct, modal.start[0])
    slowest_first = np.argsort(rates)
    return part(system, slowest_first[~instant[slowest_first]])


def _triangular(descriptor: Descriptor, rows: Array, shift: float) -> StateSpace:
    """Through a Schur form, since advection makes the eigenvectors nearly dependent.

    With ``T = (shift E + A)^-1 E``, the equation is ``T x' = (shift T - I) x + loads w``. The
    Schur form puts the time constants that are zero last. Their states follow the loads.
    """
    (B, C, D, x0), mass = descriptor.explicit(), descriptor.mass[0]
    size = len(mass)
    solved = np.linalg.solve(shift * mass + descriptor.stiffness[0], np.hstack([mass, B]))
    constants = np.linalg.eigvals(solved[:, :size]) * shift
    doubtful = (abs(constants) < SPURIOUS) & (constants.real < abs(constants.imag) / 10)
    floor = max(INSTANT, 10 * abs(constants[doubtful]).max(initial=0.0)) / shift
    T, Q, kept = linalg.schur(solved[:, :size], sort=lambda re, im: np.hypot(re, im) > floor)
    loads, shapes, start = Q.T @ solved[:, size:], rows @ C @ Q, Q.T @ x0
    rates = _inverse(T[:kept, :kept])
    # The state is x1 + coupling x2, in which no derivative of a load occurs.
    coupling = rates @ T[:kept, kept:]
    return StateSpace(
        shift * np.eye(kept) - rates,
        rates @ (loads[:kept] + coupling @ loads[kept:]),
        shapes[:, :kept],
        rows @ D + (shapes[:, kept:] - shapes[:, :kept] @ coupling) @ loads[kept:],
        start[:kept] + coupling @ start[kept:],
    )


def _inverse(matrix: Array) -> Array:
    """The inverse of a real Schur form, with the same exact zeros below its diagonal."""
    return np.where(np.tril(matrix == 0, -1), 0.0, np.linalg.inv(matrix))
