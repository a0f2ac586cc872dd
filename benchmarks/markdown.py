"""Markdown tables, and their places in the pages of the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def short(value: float) -> str:
    """Two digits, as in 3.1e-5."""
    return "0" if value == 0 else re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.1e}")


def rounded(value: float) -> str:
    """Three digits, as in 0.0445 or 398,000."""
    return f"{float(f'{value:.3g}'):,g}"


def refresh(page: Path, found: dict[str, str]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` with that table."""
    marked = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
    text = page.read_text(encoding="utf-8")

    def filled(place: re.Match) -> str:
        name = place[1]
        return f"<!-- {name} -->\n\n{found[name]}\n\n<!-- end -->" if name in found else place[0]

    page.write_text(marked.sub(filled, text), encoding="utf-8")
