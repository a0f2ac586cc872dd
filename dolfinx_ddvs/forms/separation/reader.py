"""UFL to scalar nodes. Ordinary Constants and Functions are copied here, once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.separation.graph import ZERO, Derivative, Node, apply, number
from dolfinx_ddvs.forms.symbols import Symbol, symbol_of
from dolfinx_ddvs.system.parallel import collective

_OPERATIONS = {
    classes.Sum: "add",
    classes.Product: "mul",
    classes.Division: "div",
    classes.Power: "pow",
    classes.Abs: "abs",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "ln",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Asin: "asin",
    classes.Acos: "acos",
    classes.Atan: "atan",
    classes.Atan2: "atan2",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Erf: "erf",
    classes.BesselJ: "bessel_j",
    classes.BesselY: "bessel_y",
    classes.BesselI: "bessel_i",
    classes.BesselK: "bessel_k",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.LT: "lt",
    classes.LE: "le",
    classes.EQ: "eq",
    classes.AndCondition: "and",
    classes.OrCondition: "or",
    classes.NotCondition: "not",
    classes.Conditional: "where",
}
UFL_CLASSES = {name: kind for kind, name in _OPERATIONS.items()}

_MIRRORED = {classes.GT: "lt", classes.GE: "le"}
_IDENTITIES = (classes.Conj, classes.Real, classes.Variable)  # all data are real

Component = tuple[int, ...]


class _Differentiator(MultiFunction):
    """``apply_derivatives`` recurses too deeply for a long sum, so it gets only the derivatives."""

    expr = MultiFunction.reuse_if_untouched

    def derivative(self, node: Any, *operands: Any) -> Any:
        return apply_derivatives(self.reuse_if_untouched(node, *operands))


def lowered(expression: Any) -> Any:
    """Index notation with derivatives on terminals only: where UFL estimates degrees."""
    return map_expr_dag(_Differentiator(), apply_algebra_lowering(expression))


def real_values(values: Any, what: str) -> Array:
    """A float64 copy of data that must be real."""
    values = np.asarray(values)
    if np.iscomplexobj(values) and values.imag.any():
        raise FormError(
            f"{what} is complex-valued. Only real problems are supported, on either PETSc build: "
            "write the real and imaginary parts as two components of a mixed space."
        )
    return np.array(values.real, dtype=np.float64)


def argument(data: Derivative) -> Node:
    """The leaf of a test or trial function."""
    place = f"{data.order}{data.component}{data.side}{data.factor or ''}"
    return Node("argument", data=data, kind=f"{data.terminal.number()}{place}")


class UflReader:
    """Reads the expressions of one problem, and keeps the symbols that it has met."""

    def __init__(self, meshes: Meshes, factor_of: Callable[[Any, str], int] | None = None) -> None:
        """``factor_of`` is that of the `ProductSpace`, if there is an unknown."""
        self.meshes, self.factor_of = meshes, factor_of or (lambda argument, where: 0)
        self.symbols: dict[Symbol, Node] = {}
        self._copies: dict[Any, tuple[int, fem.Function]] = {}
        self._cache: dict[tuple[Any, ...], Node] = {}
        self._where = ""

    def survey(self, expression: Any, where: str) -> list[Symbol]:
        """Check an expression's terminals, copy its Functions, and list its symbols."""
        self._where = where
        symbols = []
        for terminal in traverse_unique_terminals(expression):
            if isinstance(terminal, classes.Constant | classes.Coefficient):
                if not isinstance(terminal, fem.Constant | fem.Function):
                    raise TypeError(
                        f"{where} holds the bare UFL object {terminal}, which has no value. Use "
                        "a fem.Constant, a fem.Function or a Parameter."
                    )
            elif not isinstance(terminal, classes.Argument | classes.GeometricQuantity):
                continue
            symbol = symbol_of(terminal)
            name = symbol or f"{type(terminal).__name__} '{terminal}'"
            if isinstance(terminal, classes.Argument):
                name = "The trial function" if terminal.number() else "The test function"
            self.check_mesh(ufl.domain.extract_unique_domain(terminal), f"{name} in {where}")
            if symbol is not None:
                self.symbol(symbol)
                symbols.append(symbol)
            elif isinstance(terminal, fem.Function):
                self.copy(terminal, where)
        return symbols

    def check_mesh(self, domain: Any, what: str) -> None:
        self.meshes.of(domain, what)

    def symbol(self, symbol: Symbol) -> Node:
        if symbol not in self.symbols:
            self.symbols[symbol] = Node(symbol.kind, data=symbol, key=symbol.name)
        return self.symbols[symbol]

    def copy(self, function: fem.Function, where: str) -> fem.Function:
        """A Function's present values, as float64 on either build."""
        if function not in self._copies:
            source = function.x
            vector = la.vector(source.index_map, source.block_size, np.float64)
            with collective(function.function_space.mesh.comm):
                vector.array[:] = real_values(source.array, f"Function '{function}' in {where}")
            vector.scatter_forward()
            copy = fem.Function(function.function_space, vector, function.name, np.float64)
            self._copies[function] = (len(self._copies), copy)
        return self._copies[function][1]

    def read(self, expression: Any, component: Component = ()) -> Node:
        """One component of a `lowered` expression that `survey` has seen."""
        return self._read(expression, component, {}, "")

    def _read(self, e: Any, component: Component, indices: dict[int, int], side: str) -> Node:
        free = () if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = (e, component, side, *[indices[index] for index in free])
        if key not in self._cache:
            self._cache[key] = self._convert(e, component, indices, side)
        return self._cache[key]

    def _convert(self, e: Any, component: Component, indices: dict[int, int], side: str) -> Node:
        kind, operands = e._ufl_class_, e.ufl_operands
        if kind is classes.Conditional:
            condition = self._read(operands[0], (), indices, side)
            branches = [self._read(each, component, indices, side) for each in operands[1:]]
            return apply("where", condition, *branches)
        if kind in _OPERATIONS or kind in _MIRRORED or kind is classes.NE:
            args = [self._read(each, component, indices, side) for each in operands]
            if kind is classes.NE:
                return apply("not", apply("eq", *args))
            if kind in _MIRRORED:
                return apply(_MIRRORED[kind], *reversed(args))
            return apply(_OPERATIONS[kind], *args)
        if kind is classes.Indexed:
            picked = [
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            ]
            return self._read(operands[0], tuple(picked), indices, side)
        if kind is classes.ComponentTensor:
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return self._read(operands[0], (), indices | bound, side)
        if kind is classes.IndexSum:
            result = ZERO
            for value in range(e.dimension()):
                bound = indices | {e.index().count(): value}
                result = apply("add", result, self._read(operands[0], component, bound, side))
            return result
        if kind is classes.ListTensor:
            return self._read(operands[component[0]], component[1:], indices, side)
        if kind in _IDENTITIES:
            return self._read(operands[0], component, indices, side)
        if isinstance(e, classes.Restricted):
            return self._read(operands[0], component, indices, e.side())
        if kind in (classes.Zero, classes.Imag):
            return ZERO
        return self._terminal(e, component, side)

    def _terminal(self, e: Any, component: Component, side: str) -> Node:
        order = 0
        while isinstance(e, classes.Grad | classes.Restricted):
            if isinstance(e, classes.Restricted):
                side = e.side()
            order, e = order + isinstance(e, classes.Grad), e.ufl_operands[0]
        if (symbol := symbol_of(e)) is not None:
            return self.symbol(symbol)
        if isinstance(e, classes.ConstantValue | fem.Constant):
            return self._number(e, component)
        if isinstance(e, classes.SpatialCoordinate):
            side = ""  # so that avg(f(x)) holds one factor, not two
        place = f"{order}{component}{side}"
        if isinstance(e, classes.Argument):
            return argument(Derivative(e, order, component, side, self.factor_of(e, self._where)))
        if not isinstance(e, classes.SpatialCoordinate):  # which is the same on all meshes
            place += "".join(map(self.meshes.number, ufl.domain.extract_domains(e)))
        if isinstance(e, fem.Function):
            index, copy = self._copies[e]
            data = Derivative(copy, order, component, side)
            return Node("field", data=data, kind=f"{e.ufl_element()!r}{place}", key=str(index))
        chain = [e]
        while isinstance(chain[-1], classes.ReferenceGrad):  # of a curved cell's geometry
            chain += chain[-1].ufl_operands
        if isinstance(chain[-1], classes.GeometricQuantity):
            data = Derivative(e, order, component, side)
            return Node(
                "field", data=data, kind=f"{[type(each).__name__ for each in chain]}{place}"
            )
        raise FormError(
            f"{self._where} holds the UFL operator {type(e).__name__}, which is not supported. "
            "Interpolate that part into a Function first."
        )

    def _number(self, e: Any, component: Component) -> Node:
        if isinstance(e, fem.Constant):
            value = e.value[component]
        else:
            value = e.value() if isinstance(e, classes.ScalarValue) else complex(e[component])
        what = f"The constant {value} in {self._where}"
        if not np.isfinite(value):
            raise FormError(f"{what} is not finite. Give it a value before making the Problem.")
        return number(float(real_values(value, what)))
