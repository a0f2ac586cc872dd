"""A linear model at given parameters: the one system behind solves, steps, derivatives and export.

With ``g`` the signals of `Excitation.signals`, the unknowns ``c`` obey
``(E c + carried g)' + stiffness c = loads g``. In the state ``x = c + E^-1 carried g`` no
derivative of a signal is left, so that boundary values may jump::

    E x' = A x + B g,    x(0) = x0,    coordinates = C x + D g    for t > 0
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.eigen import Eigensystem
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.system.excitation import RightHandSide


@dataclass(frozen=True, eq=False)
class Matrices:
    """The real matrices of the module's equations, for one sample with ``m`` states.

    ``E`` and ``A`` are ``(m, m)``, ``B`` is ``(m, signals)``, ``C`` ``(size, m)`` and ``D``
    ``(size, signals)``. ``E`` is singular if some unknowns have no mass. A steady problem has no
    states. ``initial`` ``(size,)`` holds the coordinates of ``u0``, which differ from
    ``C x0 + D g(0)`` where ``u0`` disagrees with the boundary values.
    """

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array
    x0: Array
    initial: Array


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

    def matrices(self) -> Matrices:
        """The first sample's system in real numbers, without its eigenvectors' conditioning."""
        modal, data, eigen = self.diagonal, self.data, self.eigen
        fixed = 0 if data.fixed is None else data.fixed.shape[1]
        size, count = fixed + modal.shapes.shape[1], data.loads.shape[2]
        direct = np.zeros((size, count)) if modal.direct is None else modal.direct[0]
        initial = np.zeros(size) if modal.initial is None else modal.initial[0]
        if eigen is None:
            empty, loads = np.zeros((0, 0)), np.zeros((0, count))
            return Matrices(empty, empty, loads, np.zeros((size, 0)), direct, np.zeros(0), initial)
        stiffness, mass = self.stiffness[0], self.mass[0]
        modes = np.eye(len(mass)) if self.basis is None else self.basis[0]
        shapes = np.vstack([np.zeros((fixed, len(mass))), modes])
        carried = np.zeros((len(mass), count + 1))
        if data.carried is not None:
            if eigen.inertial is None or eigen.inertial[0].all():
                carried = np.linalg.solve(mass, data.carried[0])
            else:
                inertial = eigen.left[0] * eigen.inertial[0, :, None]
                carried = (eigen.right[0] @ (inertial @ data.carried[0])).real
            direct = np.vstack([direct[:fixed], -modes @ carried[:, :-1]])
        loads = data.loads[0] + stiffness @ carried[:, :-1]
        return Matrices(mass, -stiffness, loads, shapes, direct, carried[:, -1], initial)


def _silence(count: int, times: Array) -> Array:
    return np.zeros((1, count, len(times)))
