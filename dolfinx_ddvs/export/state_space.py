"""A model at fixed parameters, as the four matrices of linear control."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dolfinx_ddvs.base.arrays import Array

if TYPE_CHECKING:
    from scipy import signal


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """``x' = A x + B w`` and ``y = C x + D w``, from ``x(0) = x0``, in real arrays.

    ``inputs`` names the entries of ``w``: the model's inputs, then its fixed signals. The one
    named ``"1"`` must be held at 1, and any other is named by its formula in ``t``. ``outputs``
    names the entries of ``y``.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    x0: Array
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    def to_scipy(self) -> signal.StateSpace:
        """The four matrices as SciPy's system. Give ``X0=x0`` to ``scipy.signal.lsim``."""
        from scipy import signal  # it takes longer to import than a model to load

        return signal.StateSpace(self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy())

    def __repr__(self) -> str:
        return f"StateSpace({len(self.A)} states, inputs={self.inputs}, outputs={self.outputs})"
