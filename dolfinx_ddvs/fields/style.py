"""What users may choose about a picture, and what each of its panels shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array

PANEL_PIXELS = (880, 720)
"""A panel's width and height. Video encoders want multiples of 16."""
ROUNDING = 1e-9
"""Below this relative spread, colours would show rounding errors as if they were structure."""


@dataclass(frozen=True, kw_only=True)
class Style:
    """The keywords of ``Solution.plot`` and ``Solution.animate``."""

    label: str = "u"
    component: int | None = None
    cmap: str = "viridis"
    clim: tuple[float, float] | None = None
    cut: bool | None = None

    def __post_init__(self) -> None:
        if self.clim is not None and not (
            np.shape(self.clim) == (2,)
            and np.isfinite(self.clim).all()
            and self.clim[0] < self.clim[1]
        ):
            raise ValueError(f"clim must be a pair (low, high) with low < high, not {self.clim}.")
        if isinstance(self.component, bool) or not isinstance(
            self.component, int | np.integer | None
        ):
            raise TypeError(f"component must be an integer or None, not {self.component!r}.")


@dataclass(frozen=True)
class Panel:
    """One scalar's colour bar. A ``uniform`` field has one value, in the middle of the limits."""

    label: str
    limits: tuple[float, float]
    uniform: bool = False


def is_uniform(low: float, high: float) -> bool:
    return not high - low > ROUNDING * max(abs(low), abs(high))


def colour_limits(low: float, high: float) -> tuple[float, float]:
    """A range that a colour bar can show. A uniform field gets one in its fourth digit."""
    if is_uniform(low, high):
        margin = 10.0 ** (np.floor(np.log10(abs(high))) - 3) if high else 1.0
        return low - margin, high + margin
    least = ROUNDING * max(abs(low), abs(high))
    return (low if abs(low) > least else 0.0), (high if abs(high) > least else 0.0)


def tick_format(limits: tuple[float, float]) -> str:
    """A format with enough digits to tell ticks apart, as in 293.15 to 293.19."""
    offset = max(abs(limits[0]), abs(limits[1])) / (limits[1] - limits[0])
    return f"%.{3 + max(0, int(np.ceil(np.log10(offset))))}g"


def subdomain_colours(count: int) -> Array:
    """RGB rows ``(count, 3)`` in [0, 1], in which neighbours differ."""
    from matplotlib.colors import hsv_to_rgb

    golden_turn = (np.sqrt(5) - 1) / 2
    hues = (0.58 + golden_turn * np.arange(count)) % 1
    return hsv_to_rgb(np.column_stack([hues, np.full(count, 0.45), np.full(count, 0.92)]))
