"""The values of a variable between which a formula is smooth and has no narrow feature.

They are formulas themselves, of the other leaves, so they move with a parameter or with position.
A condition switches where its two sides meet, and an elementary function has its features where its
argument is near 1. Each such equation is solved for the variable by undoing one operation after
another. A knot too many does no harm, and one that is NaN does not exist.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.derivatives import CONDITIONS, ZERO
from dolfinx_ddvs.symbolic.expressions import ONE, Expr, number, walk

LEVEL = "l"
"""The leaf ``l0`` of a knot's formula stands for each value of ``LADDERS[0]``, and so on."""


def _both_signs(values: Array) -> Array:
    return np.concatenate([-values[::-1], [0.0], values])


LADDERS = (
    _both_signs(np.array([1.0, 2.5, 5, 9, 15, 24, 37])),
    _both_signs(2.0 ** np.arange(-1, 21)),
    np.append(0.0, 4.0 ** np.arange(-1, 21)),
    _both_signs(np.pi / 2 * np.arange(1, 9)),
)
"""Arguments between which Gauss's rule of 8 points has about 9 digits: for functions that end as
exponentials do, for atan, for ``1 / (1 + x)``, and for two periods of a wave on either side."""
_EXPONENTIAL, _ALGEBRAIC, _RECIPROCAL, _WAVE = (
    Expr("parameter", name=f"{LEVEL}{k}") for k in range(len(LADDERS))
)
_LADDER_OF = dict.fromkeys(("exp", "tanh", "erf", "cosh", "sinh"), _EXPONENTIAL)
_LADDER_OF |= {"atan": _ALGEBRAIC, "sin": _WAVE, "cos": _WAVE}
_FEATURELESS = ("add", "mul", "where", "and", "or", "not", "eq", "ln", "asin", "acos")


@dataclass(frozen=True)
class Knots:
    """``formulas`` give the knots. The nodes ``unsolved`` may have features between them."""

    formulas: tuple[Expr, ...]
    unsolved: tuple[Expr, ...]

    @staticmethod
    def of(expression: Expr, name: str) -> Knots:
        """Those of ``expression`` as the leaf ``name`` changes."""
        solver = _Inverter(expression, name)
        nodes = [each for each in expression.nodes() if each.args and solver.varies(each)]
        formulas, unsolved = list[Expr](), []
        for node in nodes:
            try:
                formulas += solver.features(node)
            except _NoInverse:
                unsolved.append(node)
        # A wave has features without end, unless a switch cuts a piece out of it.
        if not any(node.op in ("lt", "le", "min", "max") for node in nodes):
            unsolved += [node for node in nodes if _LADDER_OF.get(node.op) is _WAVE]
        return Knots(tuple(dict.fromkeys(formulas)), tuple(unsolved))

    def one_by_one(self) -> tuple[Expr, ...]:
        """A formula for each knot, with numbers in the place of the ladders."""
        found: list[Expr] = []
        for formula in self.formulas:
            held = [name for name in formula.names("parameter") if name[0] == LEVEL]
            for level in LADDERS[int(held[0][1:])] if held else [0.0]:
                found.append(_substituted(formula, held, number(level)))
        return tuple(found)


def _substituted(formula: Expr, names: list[str], value: Expr) -> Expr:
    return formula.with_leaves(lambda leaf: value if leaf.name in names else leaf)


class _NoInverse(Exception):
    """An equation cannot be solved by undoing its operations."""


def _op(op: str, *args: Expr | float) -> Expr:
    """A node, or the simpler one that adding or multiplying by 0 or 1 leaves."""
    nodes = tuple(each if isinstance(each, Expr) else number(each) for each in args)
    if (op == "mul" and ZERO in nodes) or (op == "div" and nodes[0] == ZERO):
        return ZERO
    neutral = {"add": ZERO, "mul": ONE}.get(op)
    if neutral in nodes:
        return nodes[nodes[0] == neutral]
    return nodes[0] if op == "div" and nodes[1] == ONE else Expr(op, nodes)


def _minus(first: Expr, second: Expr) -> Expr:
    return _op("add", first, _op("mul", -1, second))


class _Inverter:
    def __init__(self, expression: Expr, name: str) -> None:
        self._variable, self._varying = Expr("parameter", name=name), set[Expr]()
        for node in walk([expression]):
            if node.name == name or any(map(self.varies, node.args)):
                self._varying.add(node)

    def varies(self, node: Expr) -> bool:
        return node in self._varying

    def features(self, node: Expr) -> list[Expr]:
        """The knots that the node's own operation adds to those of its arguments."""
        op, first, last = node.op, node.args[0], node.args[-1]
        if op in ("lt", "le", "min", "max"):
            self._varying.update([negative := _op("mul", -1, last)] * self.varies(last))
            self._varying.add(difference := _op("add", first, negative))
            return self._solve(difference, ZERO)
        if op == "abs":
            return self._solve(first, ZERO)
        if op in _LADDER_OF:
            return self._solve(first, _LADDER_OF[op])
        if op == "div":
            return self._reciprocal(last) if self.varies(last) else []
        if op == "pow" and not self.varies(first):
            return self._solve(last, _op("div", _EXPONENTIAL, _op("ln", first)))
        if op == "pow" and last.op == "number" and last.value > 0 and last.value % 1 == 0:
            return []
        if op == "sqrt" or (op == "pow" and not self.varies(last)):
            # The root of a square has a kink, which a sum under the root rounds off.
            _, core, offset = self._line(first)
            kinked = core is not None and core.op in ("mul", "pow") and offset == ZERO
            return self._reciprocal(first) + (self._solve(first, ZERO) if kinked else [])
        if op in _FEATURELESS:
            return []
        raise _NoInverse

    def _reciprocal(self, divisor: Expr) -> list[Expr]:
        """``1 / (b + a g)`` changes where ``a g`` is near ``b``, as in a Lorentzian."""
        slope, core, offset = self._line(divisor)
        if core is None or not core.args:  # a pole, which no solution comes near
            return []
        if offset != ZERO:
            return self._solve(core, _op("mul", _RECIPROCAL, _op("div", offset, slope)))
        if core.op == "add":
            raise _NoInverse
        factors = core.args if core.op in ("mul", "pow", "sqrt") else ()
        return [knot for each in factors for knot in self._reciprocal(each)]

    def _line(self, node: Expr) -> tuple[Expr, Expr | None, Expr]:
        """``node`` as ``slope * core + offset``, in which only the core varies."""
        if not self.varies(node):
            return ZERO, None, node
        if node.op == "add":
            (a, first, b), (c, second, d) = map(self._line, node.args)
            if first is None or second is None or first == second:
                return _op("add", a, c), first or second, _op("add", b, d)
            if len(terms := self._polynomial(node)) == 3:
                return self._square(*terms)
        elif node.op in ("mul", "div"):
            inner, factor = node.args
            if node.op == "mul" and self.varies(factor):
                inner, factor = factor, inner
            if not self.varies(factor):
                slope, core, offset = self._line(inner)
                return _op(node.op, slope, factor), core, _op(node.op, offset, factor)
        return ONE, node, ZERO

    def _polynomial(self, node: Expr) -> list[Expr]:
        """The coefficients of rising powers of the variable, or none if that is past the second."""
        if not self.varies(node) or not node.args:
            return [ZERO, ONE] if self.varies(node) else [node]
        squared = node.op == "pow" and node.args[1] == number(2)
        if node.op not in ("add", "mul", "div") and not squared:
            return []
        first, second = map(self._polynomial, node.args[:1] * 2 if squared else node.args)
        if not first or not second or (node.op == "div" and len(second) > 1):
            return []
        if node.op == "div":
            return [_op("div", each, second[0]) for each in first]
        if node.op == "add":
            return [_op("add", *pair) for pair in zip_longest(first, second, fillvalue=ZERO)]
        terms = [ZERO] * (len(first) + len(second) - 1)
        for (i, a), (j, b) in product(enumerate(first), enumerate(second)):
            terms[i + j] = _op("add", terms[i + j], _op("mul", a, b))
        return terms if len(terms) <= 3 else []

    def _square(self, c: Expr, b: Expr, a: Expr) -> tuple[Expr, Expr, Expr]:
        """``c + b u + a u^2`` as a `_line` of a square."""
        shift = _op("div", b, _op("mul", 2, a))
        core = _op("mul", base := _op("add", self._variable, shift), base)
        self._varying.update([base, core])
        return a, core, _minus(c, _op("mul", a, _op("mul", shift, shift)))

    def _solve(self, node: Expr, value: Expr) -> list[Expr]:
        """The values of the variable at which ``node`` may equal ``value``."""
        slope, core, offset = self._line(node)
        if core is None or core.op in CONDITIONS:
            return []
        value = _op("div", _minus(value, offset), slope)
        if not core.args:
            return [value]
        return [knot for pair in self._undone(core, value) for knot in self._solve(*pair)]

    def _undone(self, node: Expr, value: Expr) -> list[tuple[Expr, Expr]]:
        """Arguments of ``node``, each with a value at which ``node`` may equal ``value``."""
        op, first, last = node.op, node.args[0], node.args[-1]
        if op in ("min", "max", "where") or (op == "mul" and value == ZERO):
            return [(each, value) for each in node.args[-2:]]
        if op == "div" and not self.varies(first):
            return [(last, _op("div", first, value))]
        if op == "mul" and first == last:
            root = _op("sqrt", value)
        elif op == "pow" and not self.varies(last):
            even = last.op == "number" and last.value % 2 == 0
            root = _op("pow", value if even else _op("abs", value), _op("div", 1, last))
        elif op == "abs":
            root = value
        elif op == "cosh":
            root = _op("ln", _op("add", value, _op("sqrt", _minus(_op("mul", value, value), ONE))))
        else:
            odds = _op("div", _op("add", 1, value), _minus(ONE, value))
            inverses = {
                "sqrt": _op("mul", value, value),
                "exp": _op("ln", value),
                "ln": _op("exp", value),
                "atan": _op("tan", value),
                "tanh": _op("mul", 0.5, _op("ln", odds)),
            }
            if op not in inverses:
                raise _NoInverse
            return [(first, inverses[op])]
        return [(first, root), (first, _op("mul", -1, root))]
