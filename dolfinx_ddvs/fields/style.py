"""What users may choose about a picture, and what each of its panels shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dolfinx_ddvs.base.arrays import Array

PANEL_PIXELS = (880, 720)
"""A panel's width and height. Video encoders want multiples of 16."""
MOST_NAMES = 12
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
    marks: bool = True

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


@dataclass(frozen=True, eq=False)
class Panel:
    """One scalar on a ``grid``, with the subdomains of ``meshes`` and the points of ``probes``.

    A ``uniform`` field has one value, in the middle of the colour bar's ``limits``.
    """

    label: str
    limits: tuple[float, float]
    uniform: bool
    grid: Any
    meshes: list[Any]
    probes: Mapping[str, tuple[float, ...]]

    @property
    def names(self) -> list[str]:
        """The probes' labels, unless so many would cover each other."""
        return [name if len(self.probes) <= MOST_NAMES else "" for name in self.probes]

    def hot_spot(self, values: Array) -> tuple[Array, str] | None:
        """Its place and its label."""
        if is_uniform(values.min(), values.max()):
            return None
        digits = _digits((values.min(), values.max()))
        return np.array(self.grid.points[values.argmax()]), f"max {values.max():.{digits}g}"


class Frame(NamedTuple):
    """Each panel's values at one time."""

    values: list[Array]
    title: str


def is_uniform(low: float, high: float) -> bool:
    return not high - low > ROUNDING * max(abs(low), abs(high))


def colour_limits(low: float, high: float) -> tuple[float, float]:
    """A range that a colour bar can show. A uniform field gets one in its fourth digit."""
    if is_uniform(low, high):
        margin = 10.0 ** (np.floor(np.log10(abs(high))) - 3) if high else 1.0
        return low - margin, high + margin
    least = ROUNDING * max(abs(low), abs(high))
    return (low if abs(low) > least else 0.0), (high if abs(high) > least else 0.0)


def _digits(limits: tuple[float, float]) -> int:
    offset = max(abs(limits[0]), abs(limits[1])) / (limits[1] - limits[0])
    return 3 + max(0, int(np.ceil(np.log10(offset))))


def tick_format(limits: tuple[float, float]) -> str:
    """A format with enough digits to tell ticks apart, as in 293.15 to 293.19."""
    return f"%.{_digits(limits) + 1}g"


def round_ticks(limits: tuple[float, float]) -> Array:
    """Multiples of 1, 2 or 5 times a power of ten."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.array(MaxNLocator(7, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(*limits))
    slack = ROUNDING * (limits[1] - limits[0])
    ticks = np.where(abs(ticks) < slack, 0.0, ticks)
    return ticks[(limits[0] - slack <= ticks) & (ticks <= limits[1] + slack)].clip(*limits)


def subdomain_colours(count: int) -> Array:
    """RGB rows ``(count, 3)`` in [0, 1], in which neighbours differ."""
    from matplotlib.colors import hsv_to_rgb

    golden_turn = (np.sqrt(5) - 1) / 2
    hues = (0.58 + golden_turn * np.arange(count)) % 1
    return hsv_to_rgb(np.column_stack([hues, np.full(count, 0.45), np.full(count, 0.92)]))
