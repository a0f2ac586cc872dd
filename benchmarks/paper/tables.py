"""The results as Markdown tables, and their places in docs/paper.md."""

from dataclasses import dataclass

import numpy as np

from benchmarks.markdown import markdown, rounded, short
from benchmarks.paper import histories as h
from benchmarks.paper.settings import Example
from dolfinx_ddvs import Model

PAPER_SAMPLES = 1000


@dataclass(frozen=True)
class Result:
    """All that is measured on one example."""

    example: Example
    curves: dict[str, dict[str, list[float]]]
    histories: h.Histories
    timings: dict[str, h.Timing]
    models: dict[str, Model]
    coordinates: np.ndarray
    triangles: dict[int, np.ndarray]


def term_table(results: list[Result]) -> str:
    """The errors at the paper's term counts, of the worse subdomain where there are two."""
    parts = {"N_S": "n_schur", "N_F": "n_load", "N_Γ": "n_interface", "N_I": "n_interior"}
    rows = []
    for symbol, setting in parts.items():
        for label in results[0].curves[symbol]:
            row = [f"`{label}` (`{symbol}` terms)"]
            for result in results:
                curve = result.curves[symbol][label]
                count = min(getattr(result.example.method, setting), len(curve))
                row.append(f"{short(curve[count - 1])} ({count})")
            rows.append(row)
    return markdown(["Error in", *(result.example.name for result in results)], rows)


def error_table(results: list[Result], measure) -> str:
    labels = (h.PUBLISHED, h.MANY, h.EXACT_SOLVES, h.ZERO, h.AUTOMATIC, h.DEFAULT, h.FULL)
    rows = [
        [label, *(short(measure(result.histories, label)) for result in results)]
        for label in labels
    ]
    return markdown(["Method", *(result.example.name for result in results)], rows)


def reached_table(results: list[Result]) -> str:
    """What each training measured against the full order, with the model's count of modes."""
    rows = []
    for label in (h.PUBLISHED, h.MANY, h.ZERO, h.AUTOMATIC, h.DEFAULT):
        reduced = [result.models[label]._reduced for result in results]
        rows.append([label, *(f"{short(r.training.error)} ({r.rom.size})" for r in reduced)])
    return markdown(["Method", *(result.example.name for result in results)], rows)


def time_table(result: Result) -> str:
    """The paper's table of CPU seconds for 1000 samples, with its own rows above ours."""

    def row(label: str, offline: float, online: float, baseline: float) -> list[str]:
        total = offline + online
        seconds = (offline, online, total, total / PAPER_SAMPLES)
        return [label, *map(rounded, seconds), rounded(baseline / online)]

    def plain(label: str, total: float) -> list[str]:
        return [label, "", "", rounded(total), rounded(total / PAPER_SAMPLES), ""]

    offline, online, theirs = result.example.published
    ours = PAPER_SAMPLES * result.histories.seconds
    rows = [row("paper: FT-DD-VS", offline, online, theirs), plain("paper: FEM-BE", theirs)]
    for label, timing in result.timings.items():
        rows.append(row(label, timing.offline, PAPER_SAMPLES * timing.in_sweep, ours))
    rows.append(plain("FEM-BE", ours))
    header = [
        result.example.name,
        "Offline",
        "Online",
        "Total",
        "Total a sample",
        "Online speed-up",
    ]
    return markdown(header, rows)


def field_table(results: list[Result]) -> str:
    rows = []
    for label in results[0].timings:
        seconds = [(result.timings[label].with_fields, result) for result in results]
        cells = [f"{1e3 * own:.1f} ms, {r.histories.seconds / own:.0f} times" for own, r in seconds]
        rows.append([label, *cells])
    return markdown(["One solve and 101 Functions", *(r.example.name for r in results)], rows)


def tables(results: list[Result]) -> dict[str, str]:
    return {
        "terms": term_table(results),
        "inner": error_table(results, lambda each, label: each.by_sample(label, *h.INNER).mean()),
        "window": error_table(results, lambda each, label: each.by_sample(label).mean()),
        "reached": reached_table(results),
        "start": error_table(results, h.Histories.at_start),
        "times": "\n\n".join(map(time_table, results)),
        "fields": field_table(results),
    }
