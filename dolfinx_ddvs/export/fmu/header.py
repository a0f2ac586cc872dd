"""Numbers, matrices and formulas as C data, in the types of ``runtime/types.h``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.export.fmu.unit import Variable
from dolfinx_ddvs.symbolic.expressions import Expr, Program

PER_LINE = 8
DENSE_SHARE = 0.75
"""From this share of entries on, their indices would take more room than the zeros."""


class Code(str):
    """A name in C, which is written as it is."""


class Header:
    """The text of ``model.h``. Users' text enters it only as escaped string literals."""

    def __init__(self) -> None:
        self._lines = ["/* The model's data, written by dolfinx_ddvs. */", ""]

    def __str__(self) -> str:
        return "\n".join([*self._lines, ""])

    def define(self, **constants: float | str) -> None:
        self._lines += [f"#define {name} {literal(value)}" for name, value in constants.items()]

    def array(self, kind: str, name: str, values: Any) -> None:
        """An array of ``int`` or ``double``."""
        flat = np.ravel(values).astype(int if kind == "int" else float)
        self._listed(
            kind, name, list(map(repr if np.isfinite(flat).all() else literal, flat.tolist()))
        )

    def records(self, kind: str, name: str, records: Iterable[Sequence[float | str]]) -> None:
        self._listed(kind, name, [f"{{{', '.join(map(literal, each))}}}" for each in records], 1)

    def variables(self, name: str, variables: Sequence[Variable]) -> None:
        records = [(v.label, v.start, v.low, v.high, v.least, v.greatest) for v in variables]
        self.records("Variable", name, records)

    def matrix(self, name: str, matrix: Any) -> None:
        """A ``Matrix``, dense or sparse as suits it."""
        rows = sparse.csr_array(matrix)
        dense = rows.nnz >= DENSE_SHARE * rows.shape[0] * rows.shape[1]
        self.array("double", f"{name}_VALUES", rows.toarray() if dense else rows.data)
        self.pattern(name, rows.shape, None if dense else rows, f"{name}_VALUES")

    def pattern(
        self, name: str, shape: tuple[int, int], rows: sparse.csr_array | None, values: str = "NULL"
    ) -> None:
        """A ``Matrix`` with the entries of ``rows``, or a dense one, and the array ``values``."""
        indices = "NULL, NULL"
        if rows is not None:
            self.array("int", f"{name}_STARTS", rows.indptr)
            self.array("int", f"{name}_COLUMNS", rows.indices)
            indices = f"{name}_STARTS, {name}_COLUMNS"
        self._constant("Matrix", name, *shape, indices, values)

    def formulas(
        self, name: str, expressions: Sequence[Expr], names: tuple[str, ...], timed: bool = False
    ) -> None:
        """``Formulas`` whose variables are ``names``, and then time if ``timed``."""
        program, steps = Program(tuple(expressions), names, timed), []
        for step in program.steps:
            if step.op.startswith("bessel"):
                raise ValueError(
                    f"An FMU cannot hold the function {step.op}, which C does not have. Make the "
                    "factor that holds it a Parameter or an Input."
                )
            args = (*step.args, step.args[0], step.args[0])[:3]
            steps += [
                f"{{OP_{step.op.upper()}, {a}, {b}, {c}}}" for a, b, c in zip(*args, strict=True)
            ]
        self.array("double", f"{name}_NUMBERS", program.numbers)
        self._listed("Step", f"{name}_STEPS", steps, PER_LINE // 2)
        self.array("int", f"{name}_RESULTS", program.results)
        counts = program.variables, len(program.numbers), len(steps), len(expressions)
        arrays = (f"{name}_{part}" for part in ("NUMBERS", "STEPS", "RESULTS"))
        self._constant("Formulas", name, *counts, *arrays)

    def _constant(self, kind: str, name: str, *members: object) -> None:
        self._lines.append(f"static const {kind} {name} = {{{', '.join(map(str, members))}}};")

    def _listed(self, kind: str, name: str, items: list[str], per_line: int = PER_LINE) -> None:
        if not items:  # C has no empty arrays
            self._lines.append(f"static const {kind} {name}[1] = {{0}};")
            return
        self._lines.append(f"static const {kind} {name}[] = {{")
        self._lines += [
            f"    {', '.join(items[at : at + per_line])}," for at in range(0, len(items), per_line)
        ]
        self._lines.append("};")


def literal(value: float | str) -> str:
    """A number or a string in C. Only letters, digits and a few signs stand for themselves."""
    if isinstance(value, Code):
        return value
    if isinstance(value, str):
        plain = (
            chr(b) if (chr(b).isalnum() and b < 128) or b in b"_-. " else f"\\{b:03o}"
            for b in value.encode()
        )
        return f'"{"".join(plain)}"'
    if isinstance(value, bool | int | np.bool_ | np.integer):
        return str(int(value))
    return {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}.get(
        text := repr(float(value)), text
    )
