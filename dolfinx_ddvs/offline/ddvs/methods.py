"""The published algorithms of Ba, Chen, Chen and Li, as settings for ``reduce(method=...)``."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral, Real
from typing import ClassVar, Literal

EXTENSIONS = ("whole-line", "zero")


@dataclass(frozen=True)
class FTVS:
    """A Fourier transform in time, then variable separation on the whole domain.

    With no settings it picks its own frequencies, training points and term count, and goes back
    to time by Galerkin projection on its modes, which is right from ``t = 0``.

    With frequencies it runs as published. The inverse transform uses ``n_omega``
    Legendre-Gauss-Lobatto points of ``[0, omega_max]``, in radians per unit of time. The greedy
    loop picks ``n_terms`` of ``n_train`` samples of frequency and parameters; ``None`` runs it
    until the residual meets ``tol``. ``extension`` says what a signal is outside ``[0, t_end]``:
    its own formula (``"whole-line"``), or ``"zero"``.
    """

    omega_max: float | None = None
    n_omega: int | None = None
    _: KW_ONLY
    n_train: int = 10
    n_terms: int | None = None
    extension: Literal["whole-line", "zero"] = "whole-line"

    decomposed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _validate(self, ("n_terms",))


@dataclass(frozen=True)
class FTDDVS:
    """A Fourier transform in time, then variable separation by subdomain and on the interface.

    With no settings it picks its own frequencies, training points and term counts, and goes back
    to time by Galerkin projection on its modes, which is right from ``t = 0``.

    With frequencies it runs as published. The term counts are those of each subdomain's Schur
    complement (``n_schur``) and of its right-hand side (``n_load``), of the interface solution
    (``n_interface``) and of each interior solution (``n_interior``). ``None`` runs that greedy
    loop until its residual meets ``tol``. The other settings are as in `FTVS`.
    """

    omega_max: float | None = None
    n_omega: int | None = None
    _: KW_ONLY
    n_train: int = 10
    n_schur: int | None = 4
    n_load: int | None = 4
    n_interface: int | None = 4
    n_interior: int | None = 4
    extension: Literal["whole-line", "zero"] = "whole-line"

    decomposed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _validate(self, ("n_schur", "n_load", "n_interface", "n_interior"))


def _validate(method: FTVS | FTDDVS, term_counts: tuple[str, ...]) -> None:
    """Check the settings, and turn NumPy scalars into Python's."""
    name = type(method).__name__
    if (method.omega_max is None) != (method.n_omega is None):
        raise TypeError(f"{name} takes omega_max and n_omega together, or neither of them.")
    if method.omega_max is None:
        if given := [f.name for f in fields(method) if getattr(method, f.name) != f.default]:
            raise ValueError(
                f"{name}() with no frequencies picks all its settings itself, so it has no use for "
                f"{', '.join(given)}. Give omega_max and n_omega too, or no setting at all."
            )
        return

    omega_max: object = method.omega_max
    if isinstance(omega_max, bool) or not isinstance(omega_max, Real):
        raise TypeError(f"omega_max must be a real number, not {omega_max!r}.")
    if not 0 < float(omega_max) < math.inf:
        raise ValueError(f"omega_max must be positive and finite, not {omega_max}.")
    object.__setattr__(method, "omega_max", float(omega_max))

    # A Lobatto rule holds both ends of its interval.
    for name, least in {"n_omega": 2, "n_train": 1, **dict.fromkeys(term_counts, 1)}.items():
        count = getattr(method, name)
        if count is None and name in term_counts:
            continue
        if isinstance(count, bool) or not isinstance(count, Integral):
            allowed = "an integer or None" if name in term_counts else "an integer"
            raise TypeError(f"{name} must be {allowed}, not {count!r}.")
        if int(count) < least:
            raise ValueError(f"{name} must be at least {least}, not {count}.")
        object.__setattr__(method, name, int(count))

    if not isinstance(method.extension, str) or method.extension not in EXTENSIONS:
        raise ValueError(f"extension must be 'whole-line' or 'zero', not {method.extension!r}.")
