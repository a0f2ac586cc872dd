"""Expression trees from Python text, and the same text as a NumPy function."""

import ast

import numpy as np
from scipy import special

from dolfinx_ddvs.symbolic.expressions import TIME, Expr, number

_OPERATORS = {
    ast.Add: "add",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Eq: "eq",
    ast.And: "and",
    ast.Or: "or",
}
_NUMPY = vars(np) | {
    "ln": np.log,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "erf": special.erf,
    "bessel_j": special.jv,
}


def expr(text):
    """``t`` is time, ``u`` and ``v`` are inputs, and other names are parameters."""
    return _convert(ast.parse(text, mode="eval").body)


def plain(text, **symbols):
    """The text's value by NumPy alone."""
    with np.errstate(all="ignore"):
        return 1.0 * eval(text, dict(_NUMPY), symbols)


def _negative(node):
    return number(-node.value) if node.op == "number" else Expr("mul", (number(-1), node))


def _convert(node):
    match node:
        case ast.Constant(value):
            return number(value)
        case ast.Name("t"):
            return TIME
        case ast.Name(name):
            return Expr("input" if name in ("u", "v") else "parameter", name=name)
        case ast.UnaryOp(ast.USub(), operand):
            return _negative(_convert(operand))
        case ast.BinOp(left, ast.Sub(), right):
            return Expr("add", (_convert(left), _negative(_convert(right))))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return Expr(_OPERATORS[type(op)], (_convert(left), _convert(right)))
        case ast.BoolOp(op, values):
            return Expr(_OPERATORS[type(op)], tuple(map(_convert, values)))
        case ast.Call(ast.Name(name), args):
            return Expr(name, tuple(map(_convert, args)))
    raise ValueError(ast.dump(node))
