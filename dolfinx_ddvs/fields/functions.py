"""Reduced coordinates to DOLFINx Functions."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.system.basis import Basis


@dataclass(frozen=True, eq=False)
class Fields:
    """Modes on a function space.

    ``cell_parts`` gives each cell of this rank (ghosts included) the index of its subdomain.
    """

    space: fem.FunctionSpace
    basis: Basis
    cell_parts: Array

    def target(self, out: fem.Function | None, name: str = "u") -> fem.Function:
        """``out`` if it can hold a field, or a new Function."""
        if out is None:
            return fem.Function(self.space, name=name)
        if not isinstance(out, fem.Function):
            raise TypeError(f"out must be a dolfinx.fem.Function, not {type(out).__name__}.")
        if out.function_space is not self.space and out.function_space != self.space:
            raise ValueError("out is on another function space than the problem's. Make it on V.")
        return out

    def function(self, coordinates: Array, out: fem.Function | None = None) -> fem.Function:
        """The field with ``coordinates`` ``(size,)``."""
        out = self.target(out)
        values = out.x.array
        if values.dtype == np.float64:
            self.basis.expand(coordinates, values)
        else:
            values[:] = self.basis.expand(coordinates)
        return out

    def functions(self, coordinates: Array) -> list[fem.Function]:
        """A new Function for each column of ``coordinates`` ``(size, n)``."""
        return [self.function(each) for each in coordinates.T]
