"""Whether a model may be asked outside its trained ranges.

There it answers, with a warning, while its estimated error stays under `TRUSTED` times its
tolerance, and refuses beyond that.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.inputs import extremes, take_inputs
from dolfinx_ddvs.symbolic.distributions import RARE
from dolfinx_ddvs.symbolic.parameters import MARGINS, Range

TRUSTED = 10.0
"""An optimiser that steps just past a range gets an answer, and one digit is the most it loses."""
IN_A_TAIL = "so far in a tail that the operator is not positive, or the model has no right digit"
NO_DIGIT = 0.5
"""A rare draw is refused from this estimate on. A lesser error in so few draws moves no statistic,
and a NaN would spoil them all."""
CORNERS = 8
"""Of the widened ranges, at which the error is estimated."""


def require_trusted(
    reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool = False
) -> None:
    """Refuse one sample whose error is too large, in the window or, if ``lasting``, later too."""
    if _inside(reduced, point, inputs):
        if reduced.parameters.random and len(_broken(reduced, point)):
            raise ToleranceError(
                f"This draw lies {IN_A_TAIL}. Use problem.solve for it, or a smaller tol."
            )
        return
    if not (share := _share(reduced, point[0], inputs, lasting)) < TRUSTED:
        size = f"about {share:.0f} times" if share < np.inf else "far beyond"
        cause = f"the model's error is {size} its tolerance"
        raise ToleranceError(
            f"{'; '.join(_strays(reduced, point, inputs))}. There "
            f"{cause if _upright(reduced, point[0]) else 'the shape may invert cells'}. "
            "Widen that range, and reduce again."
        )


def untrusted(reduced: Reduced, points: Array, inputs: Mapping[str, Any]) -> Array:
    """The indices of the samples that `require_trusted` would refuse."""
    space, found = reduced.parameters, []
    suspect = space.outside(points).any(axis=1)
    for name, given in inputs.items():
        if isinstance(given, np.ndarray):
            suspect |= space.input_outside(name, given, given)
        else:
            suspect |= space.input_outside(name, *extremes(given))
    for index in np.flatnonzero(suspect):
        own = take_inputs(inputs, slice(index, index + 1))
        if not _inside(reduced, points[index, None], own):
            found += [] if _share(reduced, points[index], own, False) < TRUSTED else [index]
    return np.union1d(np.array(found, int), _broken(reduced, points))


def _broken(reduced: Reduced, points: Array) -> Array:
    """The indices of the rare draws at which the model does not hold."""
    rare = np.flatnonzero(reduced.parameters.beyond(points, RARE))
    return rare[[not _holds(reduced, points[k]) for k in rare]]


def _holds(reduced: Reduced, point: Array) -> bool:
    estimator, training = reduced.estimator, reduced.training
    if estimator is None or training is None:
        return True
    most = max(NO_DIGIT, TRUSTED * training.tol)
    try:
        with np.errstate(all="ignore"):
            return estimator.holds(reduced.rom, point, high_levels(reduced), most)
    except (ValueError, np.linalg.LinAlgError):
        return False


def high_levels(reduced: Reduced) -> dict[str, float]:
    """Each input at the larger end of its range, or at 1 if it has none."""
    ends = {r.name: max(r.low, r.high, key=abs) for r in reduced.parameters.input_ranges}
    return {name: ends.get(name, 1.0) for name in reduced.inputs}


def limits(reduced: Reduced) -> dict[str, tuple[float, float]]:
    """The least and greatest value of each parameter and ranged input that is safe to answer.

    They are for an FMU, which cannot estimate its error.
    """
    if limits not in reduced.derived:
        space = reduced.parameters
        searched = tuple(each for each in space.ranges if not each.quantiles)
        searched += () if reduced.rom.is_linear else space.input_ranges
        safe = itertools.takewhile(lambda x: _safe(reduced, searched, x), MARGINS)
        margin = max(safe, default=0.0)
        found = {each.name: each.ends for each in space.ranges}
        found |= {each.name: each.widened(margin).ends for each in searched}
        # The error of a linear model grows in proportion to an input's distance from its middle.
        for each in space.input_ranges if reduced.rom.is_linear else ():
            middle, reach = (each.low + each.high) / 2, TRUSTED * (each.high - each.low) / 2
            found[each.name] = middle - reach, middle + reach
        reduced.derived[limits] = found
    return dict(reduced.derived[limits])


def _safe(reduced: Reduced, ranges: tuple[Range, ...], margin: float) -> bool:
    sides = np.random.default_rng(0).integers(2, size=(CORNERS, len(ranges)))
    if 2 ** len(ranges) <= CORNERS:
        sides = np.array(list(itertools.product((0, 1), repeat=len(ranges))), int)
    sides[0], sides[-1] = 0, 1
    for corner in sides if ranges else ():
        ends = {r.name: r.widened(margin).ends[k] for r, k in zip(ranges, corner, strict=True)}
        middle = reduced.parameters.describe(reduced.parameters.centre)
        point = np.array([ends.get(name, x) for name, x in middle.items()])
        inputs = {name: ends.get(name, level) for name, level in high_levels(reduced).items()}
        if not _share(reduced, point, inputs, True) < TRUSTED:
            return False
    return True


def _inside(reduced: Reduced, point: Array, inputs: Mapping[str, Any]) -> bool:
    space = reduced.parameters
    return space.contains(point[0]) and not any(
        space.input_outside(each.name, *extremes(inputs[each.name])) for each in space.input_ranges
    )


def _strays(reduced: Reduced, point: Array, inputs: Mapping[str, Any]) -> list[str]:
    space = reduced.parameters
    return space.strays(point) + space.stray_inputs({n: extremes(x) for n, x in inputs.items()})


def _upright(reduced: Reduced, point: Array) -> bool:
    """An inverted part has equations too, which the model may solve well."""
    values = reduced.parameters.describe(point)
    return all(each.low <= values[each.name] <= each.high for each in reduced.upright)


def _share(reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool) -> float:
    """The estimated error over the tolerance. The paper's Fourier sums have no estimate."""
    if not _upright(reduced, point):
        return np.inf
    if reduced.estimator is None:
        return 0.0
    try:
        with np.errstate(all="ignore"):
            return reduced.estimator.share(reduced, point, inputs, lasting)
    except (ValueError, np.linalg.LinAlgError):  # there is no solution, or none that is finite
        return np.inf
