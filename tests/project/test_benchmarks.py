"""The benchmarks run at a small size, compare like with like, and fill the manual's page."""

import itertools
import json
import re

import numpy as np
import pytest

from benchmarks import ours, report
from benchmarks.__main__ import PARTS, main
from benchmarks.baseline import BackwardEuler
from benchmarks.markdown import DOCS
from benchmarks.problems import OUTPUT, PAPER, TIMES
from cases import examples
from tests.support.internal import system_of

pytestmark = pytest.mark.scripts


def rows_of(folder, part):
    return json.loads((folder / f"{part}.json").read_text())["rows"]


def test_the_parts_with_no_peer_run_alone(tmp_path):
    main(["--quick", "euler", "million", "--output", str(tmp_path)])
    assert all(
        row["error"] < 1e-5 and row["euler error"] < 1e-3 for row in rows_of(tmp_path, "euler")
    )
    (row,) = rows_of(tmp_path, "million")
    assert row["same"] and row["updates"] > 0 and row["beyond"] > 0
    with pytest.raises(SystemExit):  # the page takes full-size results only
        main(["--docs", "--output", str(tmp_path)])


@pytest.mark.long
def test_a_quick_run_fills_every_place_in_the_page(tmp_path):
    pytest.importorskip("pymor")
    main(["--quick", "--output", str(tmp_path)])
    assert {path.stem for path in tmp_path.glob("*.json")} == set(PARTS)
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert not re.search(r"\b(nan|inf)\b", text)
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    assert {*re.findall(r"## (\w+)", text), "end"} == set(re.findall(r"<!-- (\w+) -->", page))
    for row in rows_of(tmp_path, "examples") + rows_of(tmp_path, "thermal"):
        assert row["error"] < 2 * row["tol"]


def test_pymor_solves_our_problem_by_both_routes():
    pytest.importorskip("pymor")
    from benchmarks.peer import STEPS, Peer

    case, values = examples.heat(6), {"xi1": 1.2, "xi2": 1.9}
    problem = case.problem()
    peer = Peer(system_of(problem))
    *_, stage = itertools.islice(peer.greedy(4, 8, True), 3)
    stepped = BackwardEuler(case, PAPER[0].signals, STEPS).solve(values)
    assert abs(peer.fields(values) - stepped).max() < 1e-10 * stepped.max()
    assert abs(peer.fields(values, stage) - stepped).max() < 1e-4 * stepped.max()
    exact = problem.solve(values).output(OUTPUT, TIMES)
    for route in peer.routes(stage).values():
        assert abs(route(values) - exact).max() < 2e-3 * exact.max()


def test_the_lapack_job_repeats_the_calls_that_a_job_made(monkeypatch):
    seen = []
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: seen.append(matrix.shape))
    replay = ours.lapack_job(lambda: [np.linalg.eigh(np.eye(n)) for n in (2, 3)])
    replay()
    assert seen == [(2, 2), (3, 3)] * 2


@pytest.mark.parametrize(("goal", "steps", "sign"), [(7.5e-4, 400 / 3, ""), (1e-6, 1e5, "≥ ")])
def test_steps_are_interpolated_or_marked_as_a_limit(goal, steps, sign):
    rungs = [{"steps": n, "step error": 0.1 / n, "seconds": 1e-4 * n} for n in (100, 200)]
    found = report.matched({"error": goal, "steps": {"euler": rungs}}, "euler")
    assert found == (pytest.approx(steps), pytest.approx(1e-4 * steps), sign)
