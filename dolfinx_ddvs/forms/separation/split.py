"""Exact separation of an expression into sums of coefficient x signal x field x arguments.

What cannot be separated stays as one `Role.MIXED` factor, for empirical interpolation.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.conditions import cases_of, guarded
from dolfinx_ddvs.forms.separation.graph import (
    ZERO,
    Node,
    apply,
    evaluate,
    leaves,
    number,
    overlap,
    total,
)
from dolfinx_ddvs.forms.separation.products import (
    MAX_EXPANSION,
    Collector,
    Product,
    Role,
    Sum,
    add,
    factor,
    joined,
    multiply,
    role,
    select,
)
from dolfinx_ddvs.symbolic.parameters import ParameterSpace

MAX_SIGNALS = 16
"""A function of time and parameters is split into at most this many parameter-free signals."""

MAX_POWER = 8
"""Higher powers of a sum are not multiplied out: their terms would cancel to few digits."""

MAX_EXPONENT = 30.0
"""A factor ``exp(s)`` is rescaled where ``s`` is typically larger, so that it cannot overflow."""

NONLINEAR = (
    "For a nonlinear problem, write the unknown as a Function and use NonlinearProblem(F, u)."
)

_VARYING = (Role.COEFFICIENT, Role.SIGNAL, Role.INPUT, Role.MIXED)
_LINEAR = graph.ARGUMENT | graph.INPUT


class Separator:
    """Separates the expressions of one problem, so that equal factors come out identical."""

    def __init__(self, t_end: float | None) -> None:
        self._t_end = t_end or 0.0
        self._collect = Collector()
        self._cache: dict[Node, Sum] = {}
        self._where = ""

    def __call__(self, node: Node, where: str) -> Sum:
        self._where = where
        terms = self._expand(node)
        for product in terms:
            inputs, _ = select(product, Role.INPUT)
            if inputs and [power for _, power in inputs] != [1]:
                raise self._nonlinear(joined(inputs))
        return terms

    def typical(self, node: Node) -> np.ndarray:
        """Values of a function of parameters and time at a few points inside their ranges."""
        symbols = leaves(node, graph.PARAMETER | graph.TIME)
        values = {}
        for index, leaf in enumerate(symbols):
            unit = (0.5 + np.arange(16) * math.sqrt(index + 2.5)) % 1  # starts at the centre
            if leaf.data.range is None:
                values[leaf] = self._t_end * unit
            else:
                values[leaf] = ParameterSpace((leaf.data.range,)).from_unit(unit[:, None])[:, 0]
        return np.atleast_1d(evaluate(node, values))

    def sign(self, node: Node) -> float:
        """-1 for a function of parameters and time that is negative or zero, else 1."""
        values = self.typical(node)
        return -1.0 if (values < 0).any() and not (values > 0).any() else 1.0

    def _expand(self, node: Node) -> Sum:
        if node not in self._cache:
            rule = _RULES.get(node.op)
            terms = rule(self, node) if rule else None
            if terms is None or (node.op != "mul" and self._better_whole(node, terms)):
                terms = self._whole(node)
            self._cache[node] = terms
        return self._cache[node]

    def _whole(self, node: Node) -> Sum:
        if node.args and node.depends & _LINEAR:
            raise self._nonlinear(node)
        return factor(node)

    def _nonlinear(self, node: Node) -> FormError:
        if node.depends & graph.ARGUMENT:
            return FormError(
                f"{self._where} is nonlinear in its test or trial function, in "
                f"{graph.text(node)}. {NONLINEAR}"
            )
        inputs = sorted(leaves(node, graph.INPUT), key=lambda each: bool(each.data.range))
        return FormError(
            f"{inputs[0].data} must enter {self._where} linearly, but stands in "
            f"{graph.text(node)}. Give it a range, make that whole expression an Input, or use a "
            "Parameter."
        )

    def _better_whole(self, node: Node, terms: Sum) -> bool:
        """Whether a function of time and parameters gains nothing from being split."""
        if node.depends != graph.PARAMETER | graph.TIME or len(terms) < 2:
            return False
        parametric = any(each.depends == node.depends for product in terms for each, _ in product)
        return parametric or len(terms) > MAX_SIGNALS

    def _sum(self, node: Node) -> Sum | None:
        if node.depends == graph.SPACE:
            return None
        summands: list[tuple[Product, float]] = []
        stack = [node]
        while stack:
            each = stack.pop()
            if each.op == "add" and each.depends != graph.SPACE:
                stack += reversed(each.args)
            else:
                summands += self._expand(each).items()
        return self._tidy(add(summands), node)

    def _tidy(self, terms: Sum, node: Node) -> Sum:
        """Merge fields, and the terms of a function of parameters alone or of time alone."""
        if node.depends == graph.PARAMETER:
            return self._collect(terms, Role.COEFFICIENT)
        if not node.depends & (graph.SPACE | graph.ARGUMENT):
            return self._collect(terms, Role.SIGNAL)
        terms = self._collect(terms, Role.FIELD)
        # One interpolant for exp(k*x) - 1 stays accurate where the two would cancel.
        return terms if node.depends & _LINEAR else self._collect(terms, Role.MIXED)

    def _product(self, node: Node) -> Sum:
        first, second = [self._expand(arg) for arg in node.args]
        if node.depends == graph.PARAMETER | graph.TIME:
            terms = multiply(first, second)
            if not self._better_whole(node, terms):
                return terms
            first = first if len(first) == 1 else factor(node.args[0])
            second = second if len(second) == 1 else factor(node.args[1])
        elif len(first) > 1 and _joins(node.args[0], second):
            first = factor(node.args[0])
        elif len(second) > 1 and _joins(node.args[1], first):
            second = factor(node.args[1])
        return self._multiply(first, second)

    def _multiply(self, first: Sum, second: Sum) -> Sum:
        if min(len(first), len(second)) < 2:
            return multiply(first, second)
        counts = [_count(first), _count(second)]
        # Merging seldom saves more than a factor of ten, so do not start on a hopeless product.
        if min(counts) < 2 or math.prod(counts) <= 10 * MAX_EXPANSION:
            terms = self._collect(multiply(first, second), Role.FIELD)
            if min(counts) < 2 or _count(terms) <= MAX_EXPANSION:
                return terms
        raise FormError(
            f"A product of sums in {self._where} multiplies out to more than the limit of "
            f"{MAX_EXPANSION} terms. Use fewer factors that add position or time to a parameter."
        )

    def _single(self, node: Node) -> tuple[Product, float] | None:
        """``node`` as one product, if it is one and a nonlinear function may be taken of it."""
        if node.depends & _LINEAR:
            return None
        terms = self._expand(node)
        for kind in (Role.COEFFICIENT, Role.SIGNAL, Role.FIELD):
            terms = self._collect(terms, kind)
        return next(iter(terms.items())) if len(terms) == 1 else None

    def _raised(self, node: Node, power: int) -> Sum:
        if (single := self._single(node)) is None:
            return {((node, power),): 1.0}
        product, scale = single
        with np.errstate(all="ignore"):
            scale = float(np.float64(scale) ** power)
        return {tuple((each, n * power) for each, n in product if power): scale}

    def _quotient(self, node: Node) -> Sum | None:
        above, below = node.args
        if below.depends & _LINEAR or below == ZERO:
            return None
        inverse = self._raised(below, -1)
        if not node.depends & _LINEAR and _has_mixed(inverse) and self._single(above) is None:
            return None
        return multiply(self._expand(above), inverse)

    def _power(self, node: Node) -> Sum | None:
        base, exponent = node.args
        if node.depends & _LINEAR:
            return None
        if base.op == "number" and base.data > 0 and role(exponent) is Role.MIXED:
            return self._expand(apply("exp", apply("mul", number(math.log(base.data)), exponent)))
        if exponent.op != "number":
            return None
        if not exponent.data.is_integer():
            return self._root(base, lambda each: apply("pow", each, exponent))
        power = int(exponent.data)
        if self._single(base) is not None:
            return self._raised(base, power)
        terms = self._expand(base)
        if role(base) is not Role.MIXED or not 0 < power <= MAX_POWER or _has_mixed(terms):
            return None
        if math.comb(len(terms) + power - 1, power) > MAX_EXPANSION:
            return None
        result = terms
        for _ in range(power - 1):
            result = self._collect(multiply(result, terms), Role.FIELD)
        return result

    def _root(self, base: Node, function: Callable[[Node], Node]) -> Sum | None:
        """A multiplicative function of a product, as the product of that of its factors."""
        if base.depends in (graph.PARAMETER, graph.TIME, graph.SPACE):
            return None
        if (single := self._single(base)) is None or _has_mixed(dict([single])):
            return None
        product, scale = single
        groups = [select(product, kind)[0] for kind in (Role.COEFFICIENT, Role.SIGNAL, Role.FIELD)]
        *firsts, last = [group for group in groups if group] or [()]
        result: Sum = {(): 1.0}
        for group in firsts:
            sign = self.sign(joined(group))
            result = multiply(result, factor(function(joined(group, sign))))
            scale *= sign
        return multiply(result, factor(function(joined(last, scale))))

    def _multiplicative(self, node: Node) -> Sum | None:
        return self._root(node.args[0], lambda each: apply(node.op, each))

    def _summands(self, node: Node) -> dict[Role, list[Node]]:
        """The summands of a function's argument by role, with no product multiplied out."""
        groups: dict[Role, list[Node]] = {}
        stack = [(node, 1.0)]
        while stack:
            each, scale = stack.pop()
            if each.depends in (0, graph.PARAMETER, graph.TIME, graph.SPACE):
                groups.setdefault(role(each), []).append(apply("mul", number(scale), each))
            elif each.op == "add":
                stack += [(arg, scale) for arg in reversed(each.args)]
            elif each.op == "mul" and each.args[0].op == "number":
                stack.append((each.args[1], scale * each.args[0].data))
            elif each.op == "div" and each.args[1].op == "number" and each.args[1] != ZERO:
                stack.append((each.args[0], scale / each.args[1].data))
            else:
                groups.setdefault(role(each), []).append(apply("mul", number(scale), each))
        return groups

    def _exponential(self, node: Node) -> Sum | None:
        if node.depends & _LINEAR:
            return None
        groups = {kind: total("add", each) for kind, each in self._summands(node.args[0]).items()}
        rest = groups.pop(Role.FIELD, ZERO)
        rest = apply("add", rest, groups.pop(Role.MIXED, ZERO))
        if rest == ZERO:
            rest = groups.pop(Role.SIGNAL, ZERO)
        result: Sum = {(): 1.0}
        for exponent in groups.values():
            # Parts with a symbol in common, as in p*p - 2*p*x, may cancel: they stay together.
            if not exponent.depends or overlap(exponent, rest):
                rest = apply("add", rest, exponent)
                continue
            shift = float(self.typical(exponent)[0]) if rest != ZERO else 0.0
            shift = shift if MAX_EXPONENT < abs(shift) < math.inf else 0.0
            result = multiply(result, factor(apply("exp", apply("add", exponent, number(-shift)))))
            rest = apply("add", rest, number(shift))
        return multiply(result, factor(apply("exp", rest))) if () not in result else None

    def _wave(self, node: Node) -> Sum | None:
        """The addition theorems, which separate a travelling wave."""
        groups = {} if node.depends & _LINEAR else self._summands(node.args[0])
        varying = [kind for kind, each in groups.items() if any(one.depends for one in each)]
        if len(varying) < 2 or Role.MIXED in groups:
            return None
        first = total("add", groups.pop(Role.FIELD if Role.FIELD in groups else Role.SIGNAL))
        second = total("add", [one for each in groups.values() for one in each])
        sine, cosine = apply("sin", second), apply("cos", second)
        if node.op == "cos":
            sine, cosine = cosine, apply("mul", number(-1), sine)
        along = apply("mul", apply("sin", first), cosine)
        return self._expand(apply("add", along, apply("mul", apply("cos", first), sine)))

    def _conditional(self, node: Node) -> Sum | None:
        condition, *branches = node.args
        if condition.depends & _LINEAR or node.depends in (
            graph.PARAMETER,
            graph.TIME,
            graph.SPACE,
        ):
            return None
        if not node.depends & _LINEAR and any(
            role(each) is Role.MIXED for case in cases_of(condition, True) for each in case
        ):
            return None
        summands: list[tuple[Product, float]] = []
        for truth, branch in zip((True, False), branches, strict=True):
            for case in cases_of(condition, truth):
                for product, scale in self._expand(branch).items():
                    terms = {product: scale}
                    for clause in case:
                        terms = guarded(terms, clause)
                    summands += terms.items()
        return self._tidy(add(summands), node)


_RULES: dict[str, Callable[[Separator, Node], Sum | None]] = {
    "add": Separator._sum,
    "mul": Separator._product,
    "div": Separator._quotient,
    "pow": Separator._power,
    "sqrt": Separator._multiplicative,
    "abs": Separator._multiplicative,
    "exp": Separator._exponential,
    "sin": Separator._wave,
    "cos": Separator._wave,
    "where": Separator._conditional,
}


def _count(terms: Sum) -> int:
    """How many affine terms a sum makes."""
    return len({select(product, *_VARYING)[0] for product in terms})


def _has_mixed(terms: Sum) -> bool:
    return any(role(node) is Role.MIXED for product in terms for node, _ in product)


def _joins(node: Node, terms: Sum) -> bool:
    """Whether ``node`` had better join the mixed factors that it multiplies, like ``x - p`` in
    the derivative of a Gaussian at p: multiplied out, each of its terms would be interpolated.
    """
    if role(node) is not Role.MIXED:
        return False
    own = set(leaves(node, graph.SYMBOLS))
    mixed = (joined(select(product, Role.MIXED)[0]) for product in terms)
    return all(own <= set(leaves(each, graph.SYMBOLS)) for each in mixed)
