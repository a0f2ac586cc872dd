"""Numbers from users' arrays and pandas tables, with the cause and the row of what is no number.

pandas is not imported: its objects are known by their members.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array

_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*,\d+([eE][-+]?\d+)?")


def dimensions(value: Any) -> int:
    """The number of axes of an array or of nested sequences, without converting them."""
    if isinstance(value, tuple | list | range):
        return 1 + (dimensions(value[0]) if len(value) else 0)
    return getattr(value, "ndim", 0)


def index_of(value: Any) -> Any:
    """The index of a pandas Series, or None for anything else."""
    index = getattr(value, "index", None)
    return index if getattr(value, "ndim", 0) == 1 and hasattr(index, "dtype") else None


def real_array(
    value: Any, what: str, wanted: str, times: Array | None = None, table: bool = True
) -> Array:
    """A copy of finite real numbers. Messages call them ``what``, and ask for ``wanted``.

    ``times`` has the time of each entry along the last axis, if there is one. ``table`` says
    that the entries are the user's own rows, which messages may then name.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{what} has masked values. Fill them in or leave them out.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":  # pandas hands over mixed rows and text as objects
            cells = [np.nan if table and array.ndim and _is_empty(x) else x for x in array.flat]
            array = np.array(cells).reshape(array.shape + np.shape(cells[0] if cells else 0))
    except ValueError as error:
        raise ValueError(f"{what} is ragged. Give {wanted}.") from error
    if array.dtype.kind == "c":
        if array.imag.any():
            raise _ComplexError(f"{what} must be real numbers, but is complex.")
        array = array.real
    if array.dtype.kind not in "fiub":
        cause = _text_advice(value, array) if array.dtype.kind == "U" else f"got {value!r:.80}."
        raise TypeError(f"{what} must be {wanted}; {cause}")
    if not np.isfinite(array).all():
        bad = int(np.flatnonzero(~np.isfinite(array))[0])
        place = _place(value, array, bad) if table else ""
        if times is not None and array.shape[-1:] == times.shape:
            place = f" at t = {times[bad % len(times)]:g}{place}"
        advice = ""
        if table and array.ndim and np.isnan(array.flat[bad]):
            advice = (
                " That is how pandas reads an empty row or cell: fill it in, or drop the row "
                "with .dropna()."
            )
        raise ValueError(f"{what} must be finite, but holds {array.flat[bad]}{place}.{advice}")
    return array.astype(float)


class _ComplexError(ValueError, TypeError):
    """Callers catch a TypeError for a complex parameter, and a ValueError for a complex input."""


def _is_empty(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def _place(value: Any, array: Array, flat: int) -> str:
    if array.ndim == 0:
        return ""
    if array.ndim > 1:
        return f" in entry {[int(i) for i in np.unravel_index(flat, array.shape)]}"
    index = index_of(value)
    if index is not None and str(index[flat]) != str(flat):
        return f" in row {flat} (counted from 0; its label is {index[flat]})"
    return f" in row {flat} (counted from 0)"


def _text_advice(value: Any, array: Array) -> str:
    """One cell that is no number turns its whole column into text: name that cell."""
    for flat, cell in enumerate(array.ravel().tolist()):
        try:
            float(cell)
        except ValueError:
            found = f"it holds the text {cell!r:.40}{_place(value, array, flat)}"
            if _DECIMAL_COMMA.fullmatch(cell.strip()):
                return (
                    f"{found}, which has a decimal comma. Write a point, or read the file with "
                    "pandas.read_csv(..., decimal=',')."
                )
            if not cell.strip():
                return f"{found}, an empty cell. Fill it in, or drop the row."
            return f"{found}. Correct it, or leave out the row if it holds units or a comment."
    return "it holds numbers as text. Convert them with float, or with .astype(float)."


def header_advice(names: Iterable[Any], expected: tuple[str, ...]) -> str:
    """A sentence on column names that are wrong for the way in which their file was read."""
    for name in (str(name) for name in names if name not in expected):
        for separator in ";\t":
            if separator in name and set(map(str.strip, name.split(separator))) & set(expected):
                return (
                    f" The columns were not split: use pandas.read_csv(..., sep={separator!r}), "
                    "with decimal=',' if the numbers have a decimal comma."
                )
        if name.strip() in expected:
            return " A name has spaces around it: use table.rename(columns=str.strip)."
        if name.startswith("Unnamed: "):
            return f" The column {name!r} has no header in its file: drop it."
    return ""


def check_columns(table: Any) -> None:
    """Refuse a DataFrame whose numbers were cut in two at their decimal commas.

    With more fields in its rows than in its header, pandas makes the first ones an index.
    """
    index = getattr(table, "index", None)
    if (
        getattr(table, "ndim", 0) == 2
        and getattr(index, "nlevels", 1) > 1
        and not any(table.index.names)
        and all(each.kind == "i" for each in (*table.index.dtypes, *table.dtypes))
    ):
        raise ValueError(
            "The table has whole numbers only, and an index of several unnamed columns. That is "
            "how pandas reads a file with both commas between its columns and a decimal comma, "
            "and the values are then wrong. Save the file with decimal points. If the table is "
            "right, pass table.reset_index(drop=True)."
        )
