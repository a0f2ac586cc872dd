"""A number that remembers how it was computed from the time.

It has a value, so any Python code can branch on it. Each comparison narrows the stretch of time
on which the code takes the same branches, and there the result has one smooth formula.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partialmethod
from typing import Any

import numpy as np

from dolfinx_ddvs.symbolic.expressions import OPERATIONS, TIME, Expr

Line = tuple[float, float]
"""The offset and the slope of a linear function of time."""

_DOMAINS = {"sqrt": (0.0,), "ln": (0.0,), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}
"""Where a function ends. Beyond that it raises, or gives a NaN, on which code may branch."""
_REAL = (float, int, np.floating, np.integer, np.bool_)


@dataclass(eq=False)
class TracedCall:
    """One call at ``time``, whose branches hold from ``start`` to ``end`` unless one of the
    ``conditions``, which are not linear in time, changes its sign.

    ``nodes`` is shared among runs, and makes equal formulas the same object. ``curved`` is for
    any formula but a polynomial. ``obstacle`` tells why the call could not be followed.
    ``foreseen`` holds the errors that a plain call would have met too.
    """

    time: float
    start: float
    end: float
    nodes: dict[tuple[Any, ...], Expr]
    conditions: list[Expr] = field(default_factory=list)
    curved: bool = False
    obstacle: str = ""
    foreseen: list[Exception] = field(default_factory=list)

    def node(self, op: str, *args: Expr, value: float = 0.0) -> Expr:
        key = (op, value, *map(id, args))
        if key not in self.nodes:
            self.nodes[key] = Expr(op, args, value)
        return self.nodes[key]

    def cut(self, offset: float, slope: float) -> None:
        """Keep the side of a line's root that holds the time."""
        if slope:
            root = -offset / slope
            if self.start < root <= self.time:
                self.start = root
            if self.time <= root < self.end:
                self.end = root


class Traced:
    """``value`` at the time of ``run``, with its ``line`` or else its formula."""

    __slots__ = ("_formula", "line", "run", "value")

    def __init__(self, run: TracedCall, value: Any, line: Line | None, formula: Expr | None = None):
        self.run, self.value, self.line, self._formula = run, float(value), line, formula

    @property
    def constant(self) -> bool:
        return self.line is not None and not abs(self.line[1]) > 0

    @property
    def formula(self) -> Expr:
        if self._formula is None:
            assert self.line is not None
            node = self.run.node
            offset, slope = (node("number", value=each) for each in self.line)
            self._formula = (
                offset if self.constant else node("add", offset, node("mul", slope, TIME))
            )
        return self._formula

    def check(self, function: Callable[..., Any], *args: Any) -> None:
        """Raise what ``function`` does for the plain values of ``args``."""
        try:
            function(*(each.value if isinstance(each, Traced) else each for each in args))
        except ValueError as error:
            self.run.foreseen.append(error)
            raise

    def lift(self, other: Any) -> Traced:
        if isinstance(other, Traced):
            return other
        return Traced(self.run, other, (float(other), 0.0))

    def apply(self, op: str, *others: Any) -> Traced:
        """One of `OPERATIONS`, with this number as its first argument."""
        args = [self, *map(self.lift, others)]
        value = OPERATIONS[op](*(each.value for each in args))
        is_root = op == "pow" and not args[1].value.is_integer()
        for end in _DOMAINS.get("sqrt" if is_root else op, ()):
            self.watch(end)
        if all(each.constant for each in args) or math.isnan(value):
            return self.lift(value)
        self.run.curved |= op not in ("add", "mul")
        return Traced(self.run, value, None, self.run.node(op, *(each.formula for each in args)))

    def _add(self, other: Traced) -> Traced:
        if self.line is None or other.line is None:
            return self.apply("add", other)
        line = self.line[0] + other.line[0], self.line[1] + other.line[1]
        return Traced(self.run, self.value + other.value, line)

    def _sub(self, other: Traced) -> Traced:
        return self._add(-other)

    def _mul(self, other: Traced) -> Traced:
        for first, second in (self, other), (other, self):
            if first.line is not None and second.constant:
                line = first.line[0] * second.value, first.line[1] * second.value
                return Traced(self.run, self.value * other.value, line)
        return self.apply("mul", other)

    def _truediv(self, other: Traced) -> Traced:
        if self.line is None or not other.constant or not other.value:
            return self.apply("div", other)
        line = self.line[0] / other.value, self.line[1] / other.value
        return Traced(self.run, self.value / other.value, line)

    def _pow(self, other: Traced) -> Traced:
        return self * self if other.constant and other.value == 2 else self.apply("pow", other)

    def _floordiv(self, other: Traced) -> float:
        whole, ratio = self.value // other.value, self / other
        ratio.watch(whole)
        ratio.watch(whole + 1)
        return whole

    def _mod(self, other: Traced) -> Traced:
        rest = self - other * self._floordiv(other)
        rest.value = self.value % other.value
        return rest

    def _divmod(self, other: Traced) -> tuple[float, Traced]:
        return self._floordiv(other), self._mod(other)

    def watch(self, level: float, tests: tuple[str, ...] = ("lt",)) -> None:
        """Note that the code depends on how this number compares with ``level``."""
        if self.line is not None:
            self.run.cut(self.line[0] - level, self.line[1])
        elif math.isfinite(level):
            sides = self.formula, self.lift(level).formula
            self.run.conditions += (self.run.node(test, *sides) for test in tests)

    def _compare(self, test: Callable[..., bool], watched: tuple[str, ...], other: Any) -> Any:
        if isinstance(other, _REAL):
            self.watch(float(other), watched)
            return test(self.value, float(other))
        if not isinstance(other, Traced):
            return NotImplemented
        (self - other).watch(0.0, watched)
        return test(self.value, other.value)

    def _binary(self, rule: Callable[..., Any], swap: bool, other: Any) -> Any:
        if not isinstance(other, (Traced, *_REAL)):
            return NotImplemented
        return rule(self.lift(other), self) if swap else rule(self, self.lift(other))

    def __neg__(self) -> Traced:
        return self._mul(self.lift(-1.0))

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Traced:
        self.watch(0.0)
        return -self if self.value < 0 else self

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __floor__(self) -> int:
        return int(self._floordiv(self.lift(1.0)))

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __int__(self) -> int:
        return math.ceil(self) if self.value < 0 else math.floor(self)

    __trunc__ = __int__

    def __round__(self, digits: int | None = None) -> Any:
        math.floor(self * 10.0 ** (digits or 0) + 0.5)
        return round(self.value, digits)

    def __float__(self) -> float:
        if not self.constant:
            self.run.obstacle = "it hands the time to compiled code"
        return self.value

    def __format__(self, style: str) -> str:
        return format(float(self), style)

    def __repr__(self) -> str:
        return repr(float(self))

    def astype(self, kind: Any) -> Any:
        """As for NumPy's numbers, which its functions return."""
        return self if np.dtype(kind).kind in "fO" else np.dtype(kind).type(self)

    __hash__ = None  # type: ignore[assignment]
    __add__: Callable[[Traced, Any], Traced]
    __sub__: Callable[[Traced, Any], Traced]
    __mul__: Callable[[Traced, Any], Traced]
    __truediv__: Callable[[Traced, Any], Traced]


def _applying(op: str) -> Callable[..., Traced]:
    return lambda x, *others: x.apply(op, *others)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{op: _applying(op) for op in ("sqrt", "exp", "erf", "sin", "cos", "tan")},
    **{op: _applying(op) for op in ("sinh", "cosh", "tanh")},
    **{
        arc + op: _applying("a" + op)
        for op in ("sin", "cos", "tan", "tan2")
        for arc in ("a", "arc")
    },
    "log": lambda x, base=math.e: x.apply("ln") / x.lift(base).apply("ln"),
    "log2": lambda x: x.apply("ln") / math.log(2),
    "log10": lambda x: x.apply("ln") / math.log(10),
    "log1p": lambda x: (x + 1).apply("ln"),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: x.apply("exp") - 1,
    "expit": lambda x: 0.5 + 0.5 * (x / 2).apply("tanh"),
    "erfc": lambda x: 1 - x.apply("erf"),
    "j0": lambda x: x.lift(0).apply("bessel_j", x),
    "j1": lambda x: x.lift(1).apply("bessel_j", x),
    "jv": lambda order, x: order.apply("bessel_j", x),
    "pow": operator.pow,
    "isnan": lambda x: math.isnan(x.value),
    "isfinite": lambda x: math.isfinite(x.value),
    "nan_to_num": lambda x: 0.0 if math.isnan(x.value) else x,
    "fabs": abs,
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "fmod": lambda x, y: x - y * int(x / y),
    "rint": lambda x: float(round(x)),
    "copysign": lambda x, y: -abs(x) if y < 0 else abs(x),
    "heaviside": lambda x, middle: middle if x == 0 else float(x > 0),
    **dict.fromkeys(["radians", "deg2rad"], lambda x: x * (math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda x: x * (180 / math.pi)),
}
"""The functions of math, NumPy and SciPy by their names, for a traced first argument."""

for _name, _function in FUNCTIONS.items():
    setattr(Traced, _name, _function)  # NumPy calls these methods on an object
for _name in "add", "sub", "mul", "truediv", "pow", "floordiv", "mod", "divmod":
    _rule = getattr(Traced, f"_{_name}")
    setattr(Traced, f"__{_name}__", partialmethod(Traced._binary, _rule, False))
    setattr(Traced, f"__r{_name}__", partialmethod(Traced._binary, _rule, True))
for _names, _watched in ("lt ge", ("lt",)), ("le gt", ("le",)), ("eq ne", ("lt", "le")):
    for _name in _names.split():
        _test = getattr(operator, _name)
        setattr(Traced, f"__{_name}__", partialmethod(Traced._compare, _test, _watched))
numbers.Real.register(Traced)
