"""The scaling benchmark runs, at a size at which it measures nothing."""

import json

import pytest

from benchmarks import refinement, scaling

pytestmark = pytest.mark.scripts


def test_a_run_leaves_its_figures_and_they_fill_the_tables(tmp_path):
    path = tmp_path / "8x8.json"
    scaling.measure(scaling.Run(side=1, cells=8, checks=2, peers=True, direct=True), 1, path)
    assert json.loads(path.read_text())["error"] <= scaling.TOL
    tables = scaling.tables(tmp_path)
    assert "| 1 × 1 | 81 | 1 | compact |" in tables["runs"]
    assert "backward Euler" in tables["ratios"]
    assert "one direct solve" in tables["ratios"]


def test_the_refinement_table_has_a_row_for_each_mesh():
    row = refinement.row(50.0, 2)
    assert 0 < row["error"] <= refinement.PACKAGE_ATOL
    assert len(refinement.table([row, row]).splitlines()) == 4
