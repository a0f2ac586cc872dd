"""What the training of one form of model hands back."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.reduced import Curve, Estimator
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.basis import Basis

INTERRUPTED = "training was interrupted"


@dataclass(frozen=True, eq=False)
class Trained:
    """``errors`` are the largest seen, in the order of a `Goal`'s limits.

    ``obstacle`` says what stopped the training short, and is empty if nothing did.
    """

    form: str
    rom: ReducedSystem
    basis: Basis
    estimator: Estimator
    errors: Array
    sizes: tuple[str, ...]
    history: tuple[Curve, ...]
    obstacle: str = ""

    @property
    def interrupted(self) -> bool:
        return self.obstacle == INTERRUPTED
