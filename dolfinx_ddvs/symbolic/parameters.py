"""The box of parameter values: sampling it, and reading the values that users give."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ExtrapolationWarning, warn
from dolfinx_ddvs.symbolic import distributions, tables

RANGE_SLACK = 1e-12
"""A value this close to its bound, relatively, is in range: ``10**log10(x)`` is not quite x."""
SIGNAL_SLACK = 1e-6
"""The same for a signal, which may have been logged in single precision or fitted by polynomials.
It is a share of the range's width, or of each bound in a logarithmic range."""
MARGINS = (0.02, 0.1, 0.3, 1.0)
"""The shares of their widths by which ranges are widened, in a search for what is still safe."""


@dataclass(frozen=True)
class Range:
    """One with ``quantiles`` is a distribution, and ends where those do."""

    name: str
    low: float
    high: float
    log: bool = False
    quantiles: tuple[float, ...] = ()

    def __str__(self) -> str:
        if self.quantiles:
            low, median, high = distributions.values_at(
                np.array(self.quantiles), np.array([-2, 0, 2.0])
            )
            median = median if abs(median) > 1e-9 * (high - low) else 0
            return f"random, about {median:.4g} and mostly in [{low:.4g}, {high:.4g}]"
        return f"in [{self.low:g}, {self.high:g}]{', log' * self.log}"

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def widened(self, margin: float) -> Range:
        """By a share of its width at each end. A range of one sign keeps that sign."""
        low, high = self.ends
        step, factor = margin * (high - low), 1 + margin
        return Range(
            self.name,
            max(low - step, low / factor) if low > 0 else low - step * (low < 0),
            min(high + step, high / factor) if high < 0 else high + step * (high > 0),
            self.log,
        )


@dataclass(frozen=True)
class ParameterSpace:
    """Named ranges. A point is a row of values in their order.

    ``input_ranges`` has the inputs that were given a range. They are no part of a point.
    """

    ranges: tuple[Range, ...]
    input_ranges: tuple[Range, ...] = ()

    def __len__(self) -> int:
        return len(self.ranges)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.ranges)

    @cached_property
    def low(self) -> Array:
        return np.array([each.low for each in self.ranges])

    @cached_property
    def high(self) -> Array:
        return np.array([each.high for each in self.ranges])

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        return self.low - RANGE_SLACK * abs(self.low), self.high + RANGE_SLACK * abs(self.high)

    @cached_property
    def random(self) -> dict[int, Array]:
        """The quantiles of each parameter that has a distribution, by its column."""
        return {k: np.array(each.quantiles) for k, each in enumerate(self.ranges) if each.quantiles}

    def beyond(self, points: Array, share: float) -> Array:
        """Which ``points`` are further out than all but a ``share`` of the draws."""
        if not self.random:
            return np.zeros(len(points), bool)
        squares = sum(distributions.rarity(x, points[:, k]) ** 2 for k, x in self.random.items())
        return np.sqrt(squares) > distributions.radius(len(self.random), share)

    def drawn(self, points: Array, random: np.random.Generator, rare: bool = False) -> Array:
        """``points``, with new draws of the random parameters, which may all be ``rare``."""
        if not self.random:
            return points
        points, columns, unit = points.copy(), list(self.random), random.random(points.shape)
        if rare:
            scores = special.ndtri(unit)
            scores /= np.linalg.norm(scores[:, columns], axis=1, keepdims=True)
            unit = special.ndtr(distributions.radius(len(columns), distributions.RARE) * scores)
        points[:, columns] = self.from_unit(unit)[:, columns]
        return points

    @property
    def centre(self) -> Array:
        return self.from_unit(np.full((1, len(self)), 0.5))[0]

    def from_unit(self, unit: Array) -> Array:
        """Map points ``(samples, parameters)`` of the unit cube into the ranges.

        Even points become draws. A corner of many distributions would never be drawn, so 0 and 1
        stand for values at which a corner is merely rare.
        """
        points = self.low * (1 - unit) + self.high * unit
        logs = np.flatnonzero([each.log for each in self.ranges])
        low, high = self.low[logs], self.high[logs]
        points[:, logs] = low * (high / low) ** unit[:, logs]
        points = np.where(unit == 1, self.high, np.clip(points, self.low, self.high))
        for column, quantiles in self.random.items():
            corner = (
                distributions.radius(len(self.random), distributions.CORNER)
                / len(self.random) ** 0.5
            )
            scores = np.nan_to_num(special.ndtri(unit[:, column]), posinf=corner, neginf=-corner)
            points[:, column] = distributions.values_at(quantiles, scores)
        return points

    def sample(self, n: int, seed: int) -> Array:
        """The first ``n`` points of a scrambled Sobol' sequence."""
        from scipy.stats import qmc  # scipy.stats takes longer to import than a model to load

        if isinstance(n, bool) or not isinstance(n, int | np.integer):
            raise TypeError(f"The number of samples must be an integer, not {n!r}.")
        if n < 1:
            raise ValueError(f"The number of samples must be at least 1, not {n}.")
        if not self.ranges:
            return np.empty((n, 0))
        unit = qmc.Sobol(len(self), rng=seed).random_base2(int(n - 1).bit_length())
        return self.from_unit(unit[:n])

    def describe(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def read_point(self, values: Any, inputs: tuple[str, ...]) -> tuple[Array, dict[str, Any]]:
        """One point ``(1, parameters)``, and what was given for each of ``inputs``."""
        given = self.by_name(values, inputs)
        row = [given[name] for name in self.names]
        if not all(isinstance(value, float) for value in row):
            row = [_real_array(name, given[name]) for name in self.names]
            for name, value in zip(self.names, row, strict=True):
                if value.ndim:
                    raise ValueError(
                        f"Parameter {name!r} must be one number, not an array of shape "
                        f"{value.shape}. Use model.sweep for many samples."
                    )
        return self._checked(np.array([row], dtype=float)), {name: given[name] for name in inputs}

    def read_points(self, values: Any, inputs: tuple[str, ...]) -> tuple[Array, dict[str, Any]]:
        """Points ``(samples, parameters)``, and what was given for each of ``inputs``."""
        given = self.by_name(values, inputs)
        columns = {name: _real_array(name, given[name]) for name in self.names}
        levels = {name: _real_array(name, given[name]) for name in inputs if _levels(given[name])}
        for name, column in columns.items():
            if column.ndim > 1:
                raise ValueError(
                    f"Parameter {name!r} has shape {column.shape}. A sweep takes a number or a "
                    "one-dimensional array for each parameter: flatten it with .ravel()."
                )
        lengths = {name: len(each) for name, each in (columns | levels).items() if each.ndim}
        lengths |= {name: count for name in inputs if (count := _traces(given[name])) is not None}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The arrays of a sweep must have one length, but their lengths are {lengths}. "
                "Give a plain number for a parameter that is the same in all samples, and an "
                "input that varies in time as a pair (times, samples)."
            )
        count = next(iter(lengths.values()), 1)
        if count == 0:
            raise ValueError(f"A sweep needs at least one sample, but {[*lengths]} are empty.")
        points = np.empty((count, len(self)))
        for index, column in enumerate(columns.values()):
            points[:, index] = column
        return self._checked(points), {name: given[name] for name in inputs} | levels

    def contains(self, point: Array) -> bool:
        """Whether one point ``(parameters,)`` is in range. NumPy's calls would be the cost."""
        if self.random and self.beyond(point[None], distributions.FAR)[0]:
            return False
        return all(
            low <= x <= high for x, (low, high) in zip(point.tolist(), self._ends, strict=True)
        )

    @cached_property
    def _ends(self) -> list[list[float]]:
        return list(np.transpose(self._limits).tolist())

    def outside(self, points: Array) -> Array:
        """A mask of the values in ``points`` that are not in range."""
        low, high = self._limits
        outside = ~((points >= low) & (points <= high))
        if self.random:
            outside[:, list(self.random)] |= self.beyond(points, distributions.FAR)[:, None]
        return outside

    def input_outside(self, name: str, least: Any, greatest: Any) -> Any:
        """Whether an input leaves its range, for numbers or for arrays."""
        _, low, high = self._input_limits.get(name, (None, -np.inf, np.inf))
        return (least < low) | (greatest > high)

    def strays(self, points: Array) -> list[str]:
        """A phrase for each parameter that leaves its range in ``points``."""
        outside, tail = self.outside(points), []
        if outside[:, list(self.random)].any():
            point = points[outside[:, list(self.random)].any(axis=1).argmax()]
            column = max(self.random, key=lambda k: distributions.rarity(self.random[k], point[k]))
            tail = [
                f"The draw with {self.names[column]} = {point[column]:g} is rarer than one in a "
                "billion"
            ]
        return tail + [
            f"{each.name} = {column[mask][0]:g} is outside [{each.low:g}, {each.high:g}]"
            for each, column, mask in zip(self.ranges, points.T, outside.T, strict=True)
            if mask.any() and not each.quantiles
        ]

    def stray_inputs(self, extremes: Mapping[str, tuple[float, float]]) -> list[str]:
        """The same for inputs, from the least and greatest value of each."""
        found = []
        for name, (least, greatest) in extremes.items():
            if self.input_outside(name, least, greatest):
                each, _, high = self._input_limits[name]
                verb = "=" if least == greatest else "reaches"
                found.append(
                    f"{name} {verb} {greatest if greatest > high else least:g}, which is outside "
                    f"[{each.low:g}, {each.high:g}]"
                )
        return found

    def check_inputs(self, extremes: Mapping[str, tuple[float, float]]) -> None:
        """Warn of the `stray_inputs`."""
        if strays := self.stray_inputs(extremes):
            _warn_of(strays, "Input")

    @cached_property
    def _input_limits(self) -> dict[str, tuple[Range, float, float]]:
        limits = {}
        for each in self.input_ranges:
            below, above = (each.low, each.high) if each.log else (each.high - each.low,) * 2
            low, high = each.low - SIGNAL_SLACK * below, each.high + SIGNAL_SLACK * above
            limits[each.name] = each, low, high
        return limits

    def by_name(self, values: Any, inputs: tuple[str, ...]) -> Mapping[str, Any]:
        """A user's values as a dict, which has all the parameters and inputs, and nothing else."""
        expected = self.names + inputs
        if not isinstance(values, dict):
            if not hasattr(values, "keys"):
                raise TypeError(
                    f"Values must map the names {list(expected)} to numbers, as a dict does; "
                    f"got {type(values).__name__}."
                )
            tables.check_columns(values)
            values = {name: values[name] for name in values.keys()}  # noqa: SIM118 (pandas Series)
        if values.keys() == set(expected):
            return values
        faults = []
        for name in values:
            if hasattr(name, "ufl_shape"):
                raise TypeError(
                    f"The keys of the values are names, not the objects: write {str(name)!r}."
                )
            if name not in expected:
                close = difflib.get_close_matches(str(name), expected, n=1)
                hint = f" (did you mean {close[0]!r}?)" if close else ""
                faults.append(f"unknown name {name!r}{hint}")
        if missing := [name for name in expected if name not in values]:
            faults.append(f"missing values for {missing}")
        raise ValueError(
            f"Got {'; '.join(faults)}. Give a value for each of {list(expected)}."
            + tables.header_advice(values, expected)
        )

    def _checked(self, points: Array) -> Array:
        if self.contains(points[0]) if len(points) == 1 else not self.outside(points).any():
            return points
        for row, column in np.argwhere(~np.isfinite(points))[:1]:
            name, bad = self.names[column], points[row, column]
            raise ValueError(f"Parameter {name!r} must be finite, but is {bad}.")
        _warn_of(self.strays(points), "Parameter")
        return points


def _warn_of(strays: list[str], kind: str) -> None:
    warn(
        f"{'; '.join(strays)}. A reduced model meets its tolerance only in the ranges that it was "
        f"trained on: widen the {kind}'s range and reduce again.",
        ExtrapolationWarning,
    )


def _levels(value: Any) -> bool:
    """Whether an input is given as one constant level for each sample of a sweep."""
    if isinstance(value, list):
        return all(np.ndim(each) == 0 for each in value)
    return getattr(value, "ndim", 0) == 1


def _traces(value: Any) -> int | None:
    """How many traces a pair ``(times, samples)`` holds, if it has a row for each sample."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return None
    times, samples = map(tables.dimensions, value)
    return len(value[1]) if (times, samples) == (1, 2) else None


def _real_array(name: str, value: Any) -> Array:
    if hasattr(value, "ufl_shape"):
        raise TypeError(
            f"The value of {name!r} must be real numbers, not a Constant or a UFL expression. "
            "For a Constant's present number, give its .value."
        )
    return tables.real_array(value, f"The value of {name!r}", "real numbers")
