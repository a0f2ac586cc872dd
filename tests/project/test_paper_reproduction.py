"""The reproduction runs at a small size, and its tables fit their places in the manual."""

import re
import shutil

import pytest

from benchmarks.markdown import DOCS, refresh
from benchmarks.paper.__main__ import main

pytestmark = pytest.mark.scripts


@pytest.mark.long
def test_quick_run_writes_every_figure_and_table(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    figures = {"terms", "samples", "time", *(f"means-example{j}" for j in (1, 2, 3))}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert not re.search(r"\b(nan|inf)\b", text)
    tables = dict(re.findall(r"## (\w+)\n\n(.*?)\n(?=\n## |\Z)", text, re.DOTALL))
    errors = re.search(r"\| FTDDVS \|(.*)\|", tables["inner"])[1].split("|")
    assert max(map(float, errors)) < 1e-3

    page = tmp_path / "paper.md"
    shutil.copy(DOCS / "paper.md", page)
    refresh(page, tables)
    assert all(table in page.read_text(encoding="utf-8") for table in tables.values())
