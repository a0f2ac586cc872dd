"""A `ReducedSystem` at given parameters.

With ``g`` the signals of `Excitation.signals`, the unknowns ``c`` obey
``(E c + carried g)' + A c = loads g``. In the state ``x = c + E^-1 carried g`` no
derivative of a signal is left, so that boundary values may jump::

    E x' = -A x + B g,    x(0) = x0,    coordinates = C x + D g    for t > 0
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.eigen import Eigensystem
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.system.excitation import RightHandSide


@dataclass(frozen=True, eq=False)
class Descriptor:
    """A small dense system for each sample of a batch.

    ``stiffness`` and ``mass`` are ``(samples or 1, m, m)``, and ``eigen`` diagonalises them; it
    is None for a steady problem. ``basis`` ``(samples, modes, m)`` maps the unknowns to the
    model's modes, and is None if they are those.
    """

    stiffness: Array
    mass: Array
    data: RightHandSide
    eigen: Eigensystem | None
    basis: Array | None = None

    def respond(self, drive: Drive) -> ModalSolution:
        """The solution under ``drive``."""
        if self.eigen is not None:
            return ModalSolution.transient(self.eigen, self.data, drive, self.basis)
        solved = np.linalg.solve(self.stiffness, self.data.loads)
        modes = solved if self.basis is None else self.basis @ solved
        return ModalSolution.steady(modes, self.data, drive)

    @cached_property
    def diagonal(self) -> ModalSolution:
        """The same system with ``E = I`` and a diagonal ``A``, which may be complex.

        Its ``-rates``, ``forcing``, ``shapes``, ``direct`` and ``start`` are ``A``, ``B``, the
        modes' rows of ``C``, ``D`` and ``x0``. Its drive is zero.
        """
        count = self.data.loads.shape[2]
        return self.respond(Drive(count, (), partial(_silence, count)))

    def modes_of(self, load: Array) -> Array:
        """The first sample's diagonal states of the field ``x`` for which ``load`` is ``E x``."""
        eigen = self.eigen
        assert eigen is not None
        modes = eigen.left[0] @ (load if self.basis is None else load @ self.basis[0])
        return modes if eigen.inertial is None else modes * eigen.inertial[0]

    def explicit(self) -> tuple[Array, Array, Array, Array]:
        """The first sample's ``B``, ``C``, ``D`` and ``x0``, for ``E`` and ``A`` as they stand.

        They are real, and free of the eigenvectors' conditioning. The problem must be transient.
        """
        data, eigen, mass = self.data, self.eigen, self.mass[0]
        assert eigen is not None
        modes = np.eye(len(mass)) if self.basis is None else self.basis[0]
        if data.carried is None or data.fixed is None:
            return data.loads[0], modes, 0 * modes @ data.loads[0], np.zeros(len(mass))
        if eigen.inertial is None or eigen.inertial[0].all():
            carried = np.linalg.solve(mass, data.carried[0])
        else:
            inertial = eigen.left[0] * eigen.inertial[0, :, None]
            carried = (eigen.right[0] @ (inertial @ data.carried[0])).real
        shapes = np.pad(modes, [(data.fixed.shape[1], 0), (0, 0)])
        direct = np.vstack([data.fixed[0, :, :-1], -modes @ carried[:, :-1]])
        return data.loads[0] + self.stiffness[0] @ carried[:, :-1], shapes, direct, carried[:, -1]


def _silence(count: int, times: Array) -> Array:
    return np.zeros((1, count, len(times)))
