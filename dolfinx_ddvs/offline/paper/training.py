"""Training with `FTVS` or `FTDDVS`, and the record of how far the model can be trusted."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from dolfinx_ddvs.fields.basis import Basis
from dolfinx_ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.paper.check import Errors, measure
from dolfinx_ddvs.offline.paper.construction import Construction, Run
from dolfinx_ddvs.offline.paper.frequency import FrequencyProblem
from dolfinx_ddvs.offline.paper.scope import require_decay, require_transformable
from dolfinx_ddvs.offline.paper.separation import ROUNDING
from dolfinx_ddvs.online.paper.engine import FourierEngine
from dolfinx_ddvs.online.reduced import Curve, Training
from dolfinx_ddvs.progress import bar
from dolfinx_ddvs.system import AffineSystem

STALL_TERMS = 8
"""A loop has stalled if this many terms in a row have not halved its residual."""
NAMES_SHOWN = 3

_SYMBOLS = {
    "n_terms": "N",
    "n_schur": "N_S",
    "n_load": "N_F",
    "n_interface": "N_Γ",
    "n_interior": "N_I",
}


def train(
    system: AffineSystem,
    method: FTVS | FTDDVS,
    *,
    tol: float,
    max_modes: int | None,
    seed: int,
    progress: bool | None,
) -> tuple[FourierEngine, Basis, Training]:
    """Run one of the paper's methods, then measure its error. Every rank must call it."""
    start, name = time.perf_counter(), type(method).__name__
    require_transformable(system, name)
    with bar(progress, "training", unit=" solves") as meter:
        problem = FrequencyProblem(system, method.extension, meter.update)
        construction = Construction(problem, method, tol=tol, max_modes=max_modes, seed=seed)
        require_decay(problem, name)
        engine, basis = construction.build()
        meter.set_postfix_str("checking")
        errors = measure(problem, engine, basis, tol, seed)

    runs = construction.runs
    notes = [*_start_notes(method, errors, tol), *_loop_notes(runs, tol)]
    shortfall = "" if errors.window <= tol else _shortfall(method, runs, errors, tol, notes)
    training = Training(
        method=f"{name}, {method.extension} extension",
        tol=tol,
        error=errors.window,
        seconds=time.perf_counter() - start,
        unknowns=system.layout.global_size,
        full_solves=problem.solves,
        sizes=(
            f"{engine.size} modes, {method.n_omega} frequencies up to {method.omega_max:g}",
            f"{_term_counts(runs)} terms from {method.n_train} samples",
        ),
        history=tuple(
            Curve(f"residual, {run.name}", np.arange(len(run.residuals)), run.residuals)
            for run in runs
        ),
        notes=tuple(notes),
        shortfall=shortfall,
    )
    return engine, basis, training


def _term_counts(runs: Sequence[Run]) -> str:
    found = []
    for setting, symbol in _SYMBOLS.items():
        if counts := [run.count for run in runs if run.setting == setting]:
            low, high = min(counts), max(counts)
            found.append(f"{symbol} = {low}" + (f" to {high}" if high > low else ""))
    return ", ".join(found) or "no"


def _start_notes(method: FTVS | FTDDVS, errors: Errors, tol: float) -> list[str]:
    if errors.start <= tol:
        return []
    cause = (
        ", as the whole-line transform lets the load act before t = 0"
        if method.extension == "whole-line"
        else ", as the Fourier sum smears the start of the load"
    )
    # Too few terms also spoil u(0); the cause is only known where the sum itself is at fault.
    known = errors.floor > max(tol, errors.window / 2)
    missed = f"the initial condition is missed by {errors.start:.1e} of the solution's peak"
    return [missed + cause * known]


def _loop_notes(runs: Sequence[Run], tol: float) -> list[str]:
    """One line for each way in which greedy loops ended badly."""
    endings: dict[str, list[Run]] = {}
    for run in runs:
        if ending := _ending(run, tol):
            endings.setdefault(ending, []).append(run)
    notes = []
    for ending, alike in endings.items():
        names = ", ".join(run.name for run in alike[:NAMES_SHOWN])
        more = f" and {len(alike) - NAMES_SHOWN} more" if len(alike) > NAMES_SHOWN else ""
        residual = max(run.residuals[-1] for run in alike)
        notes.append(
            f"the greedy loop stalled at a residual of {residual:.1e} ({names}{more}): {ending}"
        )
    return notes


def _ending(run: Run, tol: float) -> str:
    residuals = run.residuals
    if residuals[-1] <= max(tol, ROUNDING):
        return ""
    if run.used_up:
        return "the training set is used up, so raise n_train"
    if run.capped:
        return "it reached max_modes"
    if len(residuals) > STALL_TERMS and 2 * residuals[-1] > residuals[:-STALL_TERMS].min():
        return f"its last {STALL_TERMS} terms did not halve it"
    return ""


def _shortfall(
    method: FTVS | FTDDVS, runs: Sequence[Run], errors: Errors, tol: float, notes: list[str]
) -> str:
    reasons = list(notes)
    if errors.floor > tol:
        reasons.append(
            f"with exact solves at the {method.n_omega} frequencies the Fourier sum would still "
            f"have an error of {errors.floor:.1e}, which no number of terms removes"
        )
    if runs and errors.floor <= max(tol, errors.window / 2):
        worst = max(runs, key=lambda run: run.residuals[-1])
        if worst.residuals[-1] > tol:
            reasons.append(
                f"the largest residual left is {worst.residuals[-1]:.1e} ({worst.name}), so try "
                f"a larger {worst.setting} and n_train"
            )
        else:
            reasons.append(
                f"the residuals meet tol only on the {method.n_train} training samples, so try a "
                "larger n_train and more terms"
            )
    return "; ".join(reasons) + ". The default method, reduce(problem, tol), has no such limit"
