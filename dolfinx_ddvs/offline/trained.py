"""What the training of one form of model hands back."""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.fields.basis import Basis
from dolfinx_ddvs.online.reduced import Curve, Engine, Estimator

INTERRUPTED = "training was interrupted"


@dataclass(frozen=True, eq=False)
class Trained:
    """``obstacle`` says what stopped the training short, and is empty if nothing did.

    ``cost`` is a model of the online seconds for one sample: a timing would make the choice
    between forms differ from run to run and from rank to rank.
    """

    form: str
    engine: Engine
    basis: Basis
    estimator: Estimator
    error: float
    cost: float
    sizes: tuple[str, ...]
    history: tuple[Curve, ...]
    obstacle: str = ""

    @property
    def interrupted(self) -> bool:
        return self.obstacle == INTERRUPTED
