"""Copies of a user's function, in which compiled functions give way to ones that can be traced.

``math.exp`` or a spline would turn a `Traced` number into a plain one. The copy finds stand-ins
under their names. Nothing of the user's, and no module, is changed.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.tracing.traced import FUNCTIONS, Traced

DEGREE = 5
"""SciPy's splines are read up to this degree, the highest that FITPACK has."""
_NODES = chebyshev.chebpts1(DEGREE + 1)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, DEGREE))
LIBRARIES = ("builtins", "numpy", "scipy", "pandas")


class StandIns:
    """Called with any object, gives what takes its place in the copy."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}

    def __call__(self, thing: Any) -> Any:
        if id(thing) not in self._made:
            self._made[id(thing)] = thing, thing  # what a recursive function finds
            self._made[id(thing)] = thing, self._make(thing)
        return self._made[id(thing)][1]

    def _make(self, thing: Any) -> Any:
        if thing is float:
            return _Float
        if thing is np.interp:
            return _interp
        is_compiled = isinstance(thing, np.ufunc) or getattr(thing, "__self__", None) is math
        if is_compiled or thing is np.nan_to_num:
            rule = FUNCTIONS.get(thing.__name__)
            return thing if rule is None else _elementwise(thing, rule)
        if isinstance(thing, partial):
            return partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if type(thing) in (list, tuple, dict):
            return self._container(thing)
        if hasattr(type(thing), "cache_info"):  # a traced number is no key
            return self(thing.__wrapped__)
        if isinstance(thing, MethodType):
            return MethodType(self(thing.__func__), self(thing.__self__))
        if isinstance(thing, FunctionType):
            return thing if _of_a_library(thing) else self._copy(thing)
        if (knots := _knots(thing)) is not None:
            return _elementwise(thing, partial(_spline, thing, knots))
        is_own = not (_of_a_library(type(thing)) or isinstance(thing, type))
        if isinstance(thing, ModuleType) or (is_own and not hasattr(thing, "__len__")):
            return _Attributes(thing, self)
        return thing

    def _container(self, thing: Any) -> Any:
        items = list(thing.values() if isinstance(thing, dict) else thing)
        others = [each if isinstance(each, float | int | str) else self(each) for each in items]
        if all(map(operator.is_, items, others)):
            return thing
        return type(thing)(zip(thing, others, strict=True) if isinstance(thing, dict) else others)

    def _copy(self, function: FunctionType) -> FunctionType:
        known = {"float": float} | function.__globals__
        scope = known | {name: self(known[name]) for name in names_in(function.__code__) & {*known}}
        cells = list(function.__closure__ or ())
        for place, name in enumerate(function.__code__.co_freevars):
            with suppress(ValueError):  # a cell that is still empty
                if name != "__class__":
                    cells[place] = CellType(self(cells[place].cell_contents))
        defaults = tuple(map(self, function.__defaults__ or ()))
        copy = FunctionType(function.__code__, scope, function.__name__, defaults, tuple(cells))
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy


class _Attributes:
    """A module or an object, whose attributes are given as their stand-ins."""

    def __init__(self, thing: Any, stand_ins: StandIns) -> None:
        self.__thing, self.__stand_ins = thing, stand_ins

    def __getattr__(self, name: str) -> Any:
        found = self.__stand_ins(getattr(self.__thing, name))
        setattr(self, name, found)
        return found

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__getattr__("__call__")(*args, **options)


class _AnyFloat(type):
    def __instancecheck__(cls, thing: Any) -> bool:
        return isinstance(thing, float | Traced)


class _Float(metaclass=_AnyFloat):
    """``float``, which lets a traced number pass. As a dtype, it makes arrays that hold one."""

    def __new__(cls, number: Any = 0.0) -> Any:
        number = number.item() if isinstance(number, np.ndarray) else number
        return number if isinstance(number, Traced) else float(number)


def _of_a_library(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] in LIBRARIES


def names_in(code: CodeType) -> set[str]:
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _elementwise(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    def one(*args: Any) -> Any:
        traced = next((each for each in args if isinstance(each, Traced)), None)
        if traced is None:
            return original(*args)
        result = rule(traced.lift(args[0]), *args[1:])
        if isinstance(result, Traced) and not math.isfinite(result.value):
            traced.check(original, *args)
        return result

    def stand_in(*args: Any) -> Any:
        if all(np.asarray(each).dtype != object for each in args):
            return original(*args)
        return np.frompyfunc(one, len(args), 1)(*args)

    return stand_in


def _between(x: Traced, knots: Array) -> int:
    """The number of knots up to ``x``, which is watched for passing the nearest two."""
    place = int(knots.searchsorted(x.value, "right"))
    for knot in knots[max(place - 1, 0) : place + 1].tolist():
        x.watch(knot)
    return place


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    knots, samples = np.asarray(xp, float), np.asarray(fp, float)
    if period is not None:
        order = np.argsort(knots % period)
        order = np.r_[order[-1], order, order[0]]
        knots, samples, x = knots[order] % period, samples[order], x % period
        knots[[0, -1]] += -period, period
    original = partial(np.interp, xp=knots, fp=samples, left=left, right=right)

    def rule(x: Traced) -> Any:
        place = _between(x, knots)
        if place in (0, len(knots)):
            return float(original(x.value))
        (early, late), (first, last) = (a[place - 1 : place + 1].tolist() for a in (knots, samples))
        return (x - early) * ((last - first) / (late - early)) + first

    return _elementwise(original, rule)(x)


def _knots(thing: Any) -> Array | None:
    """Where one of SciPy's interpolants of one variable changes its polynomial."""
    kinds = {each.__name__ for each in type(thing).__mro__ if _of_a_library(each)}
    if "UnivariateSpline" in kinds:
        return np.asarray(thing.get_knots())
    if "interp1d" in kinds:  # nearest and quadratic ones change between their points
        is_linear = getattr(thing, "_kind", "") == "linear"
        return np.union1d(thing.x, [] if is_linear else (thing.x[1:] + thing.x[:-1]) / 2)
    if "BSpline" in kinds and thing.k <= DEGREE:
        return np.unique(thing.t[thing.k : len(thing.t) - thing.k])
    if kinds & {"PPoly", "BPoly"} and len(thing.c) <= DEGREE + 1:
        return np.unique(thing.x)
    return None


def _spline(spline: Any, knots: Array, x: Traced) -> Traced:
    if getattr(spline, "extrapolate", None) == "periodic":
        x = (x - knots[0]) % (knots[-1] - knots[0]) + knots[0]
    place = _between(x, knots)
    if place in (0, len(knots)):
        x.check(spline, x)
    early = knots[place - 1] if place else 2 * x.value - knots[1]
    late = knots[place] if place < len(knots) else 2 * x.value - knots[-2]
    middle, half = (early + late) / 2, (late - early) / 2
    powers = (_TO_POWERS @ np.ravel(spline(middle + half * _NODES))).tolist()
    rounding = 1e-12 * max(map(abs, powers))
    while len(powers) > 1 and abs(powers[-1]) <= rounding:
        powers.pop()
    position, result = (x - middle) / half, x.lift(powers.pop())
    while powers:
        result = result * position + powers.pop()
    return result
