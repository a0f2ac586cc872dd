"""The covariance of a Kalman filter on a diagonal system, whose unknown inputs are random walks.

The filter's state is the system's, made real, and then those inputs. Over a step ``h`` the walks
add the integral of ``v(s) v(s)^T``, where ``v(s)`` is the response to a step of one drift after the
time ``s``. A quadrature of that is positive whatever the stiffness, and needs no stable system.

See Kalman, J. Basic Eng. 82 (1960), doi:10.1115/1.3662552.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.descriptor import Descriptor

_EDGES = np.append(0, 6.0 ** np.arange(-6, 1))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
SHARES = np.append(_EDGES[:-1, None] + np.outer(np.diff(_EDGES), (_NODES + 1) / 2), 1)
"""Of a step: a rule that is graded towards 0, and then the step's end."""
ROOTS = np.sqrt(np.outer(np.diff(_EDGES), _WEIGHTS / 2)).ravel()
STILL = 1e-100


class Filter:
    """The unknown inputs give the signals ``mix`` ``(signals, k)``, and have the ``drifts``."""

    def __init__(self, descriptor: Descriptor, mix: Array, drifts: Array) -> None:
        modal, eigen = descriptor.diagonal, descriptor.eigen
        assert eigen is not None
        self._rates = np.where(modal.rates[0] == 0, STILL, modal.rates[0])
        self._forcing, self._drifts, self._mix, self._modal = (
            modal.forcing[0] @ mix,
            drifts,
            mix,
            modal,
        )
        self.modes = len(self._rates)
        self._right = self._left = None
        if np.iscomplexobj(self._rates):
            self._right, self._left = eigen.right[0], linalg.inv(eigen.right[0])
        self._latest: tuple[float, Array, Array] | None = None

    def _real(self, modes: Array) -> Array:
        return modes if self._right is None else (self._right @ modes).real

    def to_modes(self, change: Array) -> Array:
        """Of a change in the filter's state."""
        return change[: self.modes] if self._left is None else self._left @ change[: self.modes]

    def row(self, functional: Array, direct: Array) -> Array:
        """On the filter's state, of a ``functional`` plus ``direct`` times the inputs."""
        modal = self._modal
        residues = functional[modal.size - modal.shapes.shape[1] :] @ modal.shapes[0]
        if modal.direct is not None:
            direct = direct + functional @ modal.direct[0] @ self._mix
        return np.append(residues if self._left is None else (residues @ self._left).real, direct)

    def after_steps(self, steps: Array, t: float) -> Array:
        """The modes' covariance at ``t`` after steps ``(signals, k)`` times normal numbers."""
        risen = -np.expm1(-self._rates * t) / self._rates
        responses = self._real(risen[:, None] * (self._modal.forcing[0] @ steps))
        return responses @ responses.T

    def predicted(self, covariance: Array, h: float) -> Array:
        latest = self._latest
        if latest is None or latest[0] != h:
            self._latest = latest = h, *self._matrices(h)
        _, step, noise = latest
        return step @ covariance @ step.T + noise

    def _matrices(self, h: float) -> tuple[Array, Array]:
        modes, count = self.modes, len(self._drifts)
        closed = np.expm1(self._rates[:, None] * (-h * SHARES))
        risen = (closed / -self._rates[:, None])[:, :, None] * self._forcing[:, None]
        responses = np.empty((modes + count, len(SHARES), count))
        responses[:modes] = self._real(risen.reshape(modes, -1)).reshape(risen.shape)
        responses[modes:] = np.eye(count)[:, None]
        step, decays = np.zeros((modes + count,) * 2), 1 + closed[:, -1]
        if self._left is None:
            np.fill_diagonal(step[:modes, :modes], decays)
        else:
            step[:modes, :modes] = self._real(decays[:, None] * self._left)
        step[:, modes:] = responses[:, -1]
        root = (responses[:, :-1] * (ROOTS[:, None] * self._drifts * np.sqrt(h))).reshape(
            len(step), -1
        )
        return step, root @ root.T


def corrected(covariance: Array, row: Array, variance: float) -> tuple[Array, Array]:
    """The gain of one reading of ``row``, and the covariance after it."""
    spread = covariance @ row
    total = row @ spread + variance
    root = spread / np.sqrt(total)
    return spread / total, covariance - root[:, None] * root
