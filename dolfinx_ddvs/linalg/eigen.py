"""Small dense systems ``M c' + A c = f`` split into scalar equations, a batch at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.shifted import LOOPED_FROM

MASSLESS = 1e-15
"""Time constants below this share of the longest are rounding: those modes follow the load."""
SPURIOUS = 1e-7
"""A defective zero time constant splits by the root of rounding, to either side of zero."""
PERTURBATIONS = (1e-10, 1e-8, 1e-7)
"""Relative changes, tried in turn, that make a far from normal matrix safe to diagonalise."""


@dataclass(frozen=True, eq=False)
class Eigensystem:
    """``c = right @ y`` turns the system into ``y' + rates * y = left @ f``.

    ``rates`` is ``(samples, m)`` and the matrices are ``(samples, m, m)``, real or complex.
    ``inertial`` marks the modes that have mass, and is None if all do.
    """

    rates: Array
    right: Array
    left: Array
    inertial: Array | None = None


def diagonalise_standard(stiffness: Array) -> Eigensystem:
    """For symmetric ``stiffness`` and the identity as mass."""
    if len(stiffness) == 1 and stiffness.size:  # NumPy's checks would be a quarter of the time
        rates, vectors, failed = lapack.dsyevd(stiffness[0], lower=1)
        if not failed:
            return Eigensystem(rates[None], vectors[None], vectors.T[None])
    rates, vectors = np.linalg.eigh(stiffness)
    return Eigensystem(rates, vectors, vectors.swapaxes(1, 2))


def diagonalise(stiffness: Array, mass: Array, shift: float, symmetric: bool) -> Eigensystem:
    """For any pencil that is regular at ``shift``, which should lie near its slowest rates.

    The eigenvalues computed are the time constants ``1 / (rate + shift)``. That keeps the slow
    modes accurate beside very fast ones, and allows a singular mass matrix.
    """
    shifted = stiffness + shift * mass
    try:
        if not symmetric:
            raise np.linalg.LinAlgError
        constants, left = _definite_eig(mass, shifted)
    except np.linalg.LinAlgError:
        inverse = np.linalg.inv(shifted)
        constants, right, left = _regularised_eig(inverse @ mass)
        left = left.real.copy() @ inverse + 1j * (left.imag.copy() @ inverse)
    else:
        right = left.swapaxes(1, 2)
    sizes = abs(constants)
    longest = sizes.max(axis=1, keepdims=True, initial=0.0)
    longest[longest == 0] = 1 / shift
    constants = np.where(
        (sizes < SPURIOUS * longest) & (constants.real < 0), -constants.conj(), constants
    )
    inertial = sizes > MASSLESS * longest
    constants = np.where(inertial, constants, MASSLESS * longest)
    return Eigensystem(1 / constants - shift, right, left / constants[:, :, None], inertial)


def _definite_eig(mass: Array, shifted: Array) -> tuple[Array, Array]:
    """The eigenvalues of symmetric pencils, and their eigenvectors as rows."""
    if mass.shape[1] < LOOPED_FROM:
        root = np.linalg.inv(np.linalg.cholesky(shifted))
        constants, vectors = np.linalg.eigh(root @ mass @ root.swapaxes(1, 2))
        return constants, vectors.swapaxes(1, 2) @ root
    solved = [
        lapack.dsygvd(m.T, k.T) for m, k in zip(*np.broadcast_arrays(mass, shifted), strict=True)
    ]
    if any(each[2] for each in solved):
        raise np.linalg.LinAlgError
    return np.array([each[0] for each in solved]), np.array([each[1].T for each in solved])


def _regularised_eig(matrices: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors and their inverse, for each matrix or for one very near it.

    Advection makes eigenvectors nearly dependent, and the sum over modes then loses as many
    digits as their condition number has. A random change of relative size d brings that number
    down to about 1 / d, so that the error stays near the square root of rounding.
    """
    size = matrices.shape[-1]
    values, right = (part.astype(complex) for part in np.linalg.eig(matrices))
    left = _inverse(right, values)
    noise = None
    for change in PERTURBATIONS:
        lost = np.finfo(float).eps * abs(left).max(axis=(1, 2), initial=0.0)
        redo = ~(lost < 0.3 * change)
        if not redo.any():
            break
        if noise is None:
            noise = np.random.default_rng(0).standard_normal((size, size)) / np.sqrt(size)
        values[redo], right[redo] = np.linalg.eig(matrices[redo] @ (np.eye(size) + change * noise))
        left[redo] = _inverse(right[redo], values[redo])
    return values, right, left


def _inverse(vectors: Array, values: Array) -> Array:
    """In real arithmetic: LAPACK lists conjugates together, the upper one first."""
    signs = np.sign(values.imag)
    real = np.where(signs[:, None] < 0, -vectors.imag, vectors.real)
    try:
        rows = np.linalg.inv(real)
    except np.linalg.LinAlgError:  # an exact Jordan block
        rows = np.linalg.inv(real + np.finfo(float).eps * np.eye(real.shape[-1]))
    inverse, (sample, upper) = rows.astype(complex), np.nonzero(signs > 0)
    inverse[sample, upper] = (rows[sample, upper] - 1j * rows[sample, upper + 1]) / 2
    inverse[sample, upper + 1] = inverse[sample, upper].conj()
    return inverse
