"""A title over labelled rows, for a terminal and for a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

WIDEST = 160
"""A notebook shows this much of a line, and the rest when the pointer rests on it."""
_LEFT = 'style="text-align: left; vertical-align: top"'


@dataclass(frozen=True)
class Table:
    """``sections`` has the lines under each label. An empty line or section is left out."""

    title: str
    sections: Mapping[str, Sequence[str]]

    @property
    def _shown(self) -> dict[str, list[str]]:
        found = {label: list(filter(None, lines)) for label, lines in self.sections.items()}
        return {label: lines for label, lines in found.items() if lines}

    def __str__(self) -> str:
        width = max(map(len, self.sections)) + 3
        rows = [
            f"  {'' if index else label + ':':<{width}}{line}"
            for label, lines in self._shown.items()
            for index, line in enumerate(lines)
        ]
        return "\n".join([self.title, *rows])

    def html(self) -> str:
        """Jupyter leaves the dollar signs of such a class alone, and reads no formula into them."""
        cells = {label: "<br>".join(map(_cell, lines)) for label, lines in self._shown.items()}
        rows = "".join(
            f"<tr><th {_LEFT}>{escape(label)}</th><td {_LEFT}>{cell}</td></tr>"
            for label, cell in cells.items()
        )
        head = f'<thead><tr><th colspan="2" {_LEFT}>{escape(self.title)}</th></tr></thead>'
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{rows}</tbody></table>'


def _cell(line: str) -> str:
    if len(line) <= WIDEST:
        return escape(line)
    return f'<span title="{escape(line[: 10 * WIDEST])}">{escape(line[: WIDEST - 3])}...</span>'


def table_of(title: str, rows: Iterable[tuple[str, str]]) -> Table:
    """From pairs of a label and a line."""
    sections: dict[str, list[str]] = {}
    for label, line in rows:
        sections.setdefault(label, []).append(line)
    return Table(title, sections)


class Tabular(ABC):
    """What prints as its `_table`."""

    @property
    @abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return str(self._table)

    def _repr_html_(self) -> str:
        return self._table.html()
