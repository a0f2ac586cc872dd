"""Constants that stand for parameters, time and inputs."""

from __future__ import annotations

import itertools
import math
import numbers
import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import cpp, default_scalar_type, fem
from dolfinx.mesh import Mesh

from dolfinx_ddvs.symbolic.distributions import read_distribution
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range

_serials = itertools.count()


@dataclass(frozen=True, eq=False)
class Symbol:
    """What a constant stands for. ``kind`` is ``"parameter"``, ``"time"`` or ``"input"``.

    ``storage`` leads back to the C++ side of the constant, which holds the symbol.
    """

    kind: str
    name: str
    serial: int
    domain: ufl.Mesh
    range: Range | None = None
    storage: weakref.ref[Any] | None = None

    @property
    def value(self) -> float:
        """The constant's present value, which serves plain DOLFINx assembly."""
        storage = None if self.storage is None else self.storage()
        return 0.0 if storage is None else float(storage.value.real)

    def __str__(self) -> str:
        return "Time" if self.kind == "time" else f"{self.kind.capitalize()} {self.name!r}"


_Storage: Any = getattr(cpp.fem, f"Constant_{np.dtype(default_scalar_type).name}")


class _MarkedStorage(_Storage):
    """The C++ side of a constant, which is all that ``fem.dirichletbc`` keeps of it."""

    symbol: Symbol


def symbol_of(constant: Any) -> Symbol | None:
    """What a ``fem.Constant``, or its C++ object, stands for: None if it is ordinary data."""
    storage = getattr(constant, "_cpp_object", constant)
    return storage.symbol if isinstance(storage, _MarkedStorage) else None


class _Symbolic(fem.Constant):
    def __init__(self, mesh: Mesh, kind: str, name: str, bounds: Range | None = None) -> None:
        if not isinstance(mesh, Mesh | ufl.Mesh):
            raise TypeError(
                f"The first argument of {kind.capitalize()} must be the mesh, as for "
                f"fem.Constant, not {mesh!r}."
            )
        if not isinstance(name, str):
            raise TypeError(f"The name of this {kind} must be a string, not {name!r}.")
        if not name:
            raise ValueError(f"The name of this {kind} is empty. Values are given by name.")
        start = 0.0 if bounds is None else ParameterSpace((bounds,)).centre[0]
        if kind == "input" and bounds is not None:
            start = min(max(0.0, bounds.low), bounds.high)
        value = np.asarray(start, dtype=default_scalar_type)
        super().__init__(mesh, value)
        self._cpp_object = storage = _MarkedStorage(value)
        storage.symbol = Symbol(
            kind, name, next(_serials), self.ufl_domain(), bounds, weakref.ref(storage)
        )

    @property
    def name(self) -> str:
        return self._cpp_object.symbol.name

    def __str__(self) -> str:
        return self.name

    def __float__(self) -> float:
        raise self._no_number()

    def __complex__(self) -> complex:
        raise self._no_number()

    def evaluate(self, x: Any, mapping: Any, *args: Any, **kwargs: Any) -> Any:
        """UFL comes here for ``math.exp(2 * k)``, with an empty ``mapping``."""
        if self not in mapping:
            raise self._no_number()
        return super().evaluate(x, mapping, *args, **kwargs)

    def _no_number(self) -> TypeError:
        return TypeError(
            f"{self._cpp_object.symbol} cannot be turned into a plain number, which would not "
            "vary. In a form, use ufl.exp and the like, not math.exp. To read its present "
            "number, use .value."
        )


class Parameter(_Symbolic):
    """A ``fem.Constant`` with a name, and a range or one of SciPy's continuous distributions.

    ``log`` samples the range log-uniformly. ``value`` starts in the middle of the range, or at the
    median; it serves plain DOLFINx assembly, and this package neither reads nor changes it.
    """

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        low: float | None = None,
        high: float | None = None,
        *,
        log: bool = False,
        distribution: Any = None,
    ) -> None:
        if distribution is None and (low is None or high is None):
            raise TypeError(f"Parameter {name!r} needs both low and high, or a distribution.")
        if distribution is None:
            self._range = _checked_range("Parameter", name, low, high, bool(log))
        elif low is not None or high is not None or log:
            raise ValueError(
                f"Parameter {name!r} has both a range and a distribution. Give one. For a "
                "distribution with ends, take one such as scipy.stats.truncnorm."
            )
        else:
            quantiles = read_distribution(distribution, name)
            self._range = Range(name, quantiles[0], quantiles[-1], quantiles=quantiles)
        super().__init__(mesh, "parameter", name, self._range)

    @property
    def low(self) -> float:
        return self._range.low

    @property
    def high(self) -> float:
        return self._range.high

    @property
    def log(self) -> bool:
        return self._range.log


class Time(_Symbolic):
    """A ``fem.Constant`` that stands for time. It runs from 0, and its ``value`` must be 0."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, "time", "t")


class Input(_Symbolic):
    """A ``fem.Constant`` that stands for a signal given only at solve time.

    With a range, a model is trained for any signal inside it, and its errors are measured against
    the largest response that the ranges allow. With none, each signal's response is held to
    ``tol`` by itself, which takes more modes, and the input must enter ``L`` or a boundary value
    linearly. ``value`` starts as near to zero as the range allows.
    """

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        low: float | None = None,
        high: float | None = None,
        *,
        log: bool = False,
    ) -> None:
        self._range = None
        if low is not None and high is not None:
            self._range = _checked_range("Input", name, low, high, bool(log))
        elif low is not None or high is not None or log:
            raise ValueError(
                f"Input {name!r} has low={low}, high={high} and log={log}. Give both ends of its "
                "range, or neither."
            )
        super().__init__(mesh, "input", name, self._range)

    @property
    def low(self) -> float | None:
        return None if self._range is None else self._range.low

    @property
    def high(self) -> float | None:
        return None if self._range is None else self._range.high

    @property
    def log(self) -> bool:
        return self._range is not None and self._range.log


def real_number(value: Any, what: str) -> float:
    """``value`` as a finite float. A scalar of the complex build will do if it is real."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{what} must be a real number, not a Constant, a Parameter or a UFL expression. "
            "For a Constant's present number, give its .value."
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Complex) or value.imag != 0:
        raise TypeError(f"{what} must be a real number, not {value!r}.")
    if not math.isfinite(value.real):
        raise ValueError(f"{what} must be finite, not {value}.")
    return float(value.real)


def _checked_range(kind: str, name: str, low: Any, high: Any, log: bool) -> Range:
    low, high = (real_number(end, f"Each end of the range of {name!r}") for end in (low, high))
    if low == high:
        raise ValueError(
            f"{kind} {name!r} has the empty range [{low:g}, {high:g}]. Give low < high, or use "
            "a fem.Constant for a fixed value."
        )
    if low > high:
        raise ValueError(
            f"{kind} {name!r} has the reversed range [{low:g}, {high:g}]. Give low < high."
        )
    if log and low <= 0:
        raise ValueError(
            f"{kind} {name!r} has log=True, but its range [{low:g}, {high:g}] is not above "
            "zero. Give low > 0, or leave out log."
        )
    return Range(name, low, high, log)
