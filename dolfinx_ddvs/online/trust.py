"""How far outside its trained ranges a model may still be asked."""

from __future__ import annotations

from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.symbolic.parameters import Range

MARGIN = 0.1
"""The share of a range's width by which it may be left, on each side."""


def limits(reduced: Reduced) -> dict[str, tuple[float, float]]:
    """The least and greatest value that is answered, for each parameter and ranged input."""
    space = reduced.parameters
    return {each.name: _widened(each) for each in space.ranges + space.input_ranges}


def _widened(trained: Range) -> tuple[float, float]:
    if trained.log:
        factor = (trained.high / trained.low) ** MARGIN
        return trained.low / factor, trained.high * factor
    margin = MARGIN * (trained.high - trained.low)
    return trained.low - margin, trained.high + margin
