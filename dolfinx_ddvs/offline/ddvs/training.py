"""Training at given frequencies, and the record of how far the model can be trusted."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from dolfinx_ddvs.base.progress import bar
from dolfinx_ddvs.offline.ddvs.check import Errors, measure
from dolfinx_ddvs.offline.ddvs.construction import Construction, GreedyRun
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.ddvs.scope import require_decay, require_transformable
from dolfinx_ddvs.offline.ddvs.separation import ROUNDING
from dolfinx_ddvs.online.ddvs.fourier import FourierSystem
from dolfinx_ddvs.online.reduced import Curve, Training
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis

STALL_TERMS = 8
"""A loop has stalled if this many terms in a row have not halved its residual."""
NAMES_SHOWN = 3
ADVICE = (
    "the default method, reduce(problem, tol), needs no settings and starts exactly, and so does "
    "this one with no frequencies"
)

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
) -> tuple[FourierSystem, Basis, Training]:
    """Run one of the paper's methods, then measure its error. Every rank must call it."""
    start, name = time.perf_counter(), type(method).__name__
    require_transformable(system, name)
    with bar(progress, "training", unit=" solves") as meter:
        problem = FrequencyProblem(system, method.extension, meter.update)
        construction = Construction(problem, method, tol=tol, max_modes=max_modes, seed=seed)
        require_decay(problem, name)
        rom, basis = construction.build()
        meter.set_postfix_str("checking")
        errors, floor = measure(problem, rom, basis, tol, seed)

    runs = construction.runs
    notes = [
        *_start_notes(method, errors, floor, tol),
        *_loop_notes(runs, tol),
        *_window_notes(method, runs, errors, floor, tol),
    ]
    # A brief transient can hide a wholly wrong u(0) from the norm of tol, so that warns too.
    missed = max(errors.window, errors.start) > tol
    training = Training(
        method=f"{name}, {method.extension} extension",
        tol=tol,
        error=errors.window,
        seconds=time.perf_counter() - start,
        unknowns=system.layout.global_size,
        full_solves=problem.solves,
        sizes=(
            f"{rom.size} modes, {method.n_omega} frequencies up to {method.omega_max:g}",
            f"{_term_counts(runs)} terms from {method.n_train} samples",
        ),
        history=tuple(
            Curve(f"residual, {run.name}", np.arange(len(run.residuals)), run.residuals)
            for run in runs
        ),
        notes=() if missed else tuple(notes),
        shortfall="; ".join([*notes, ADVICE]) if missed else "",
    )
    return rom, basis, training


def _term_counts(runs: Sequence[GreedyRun]) -> str:
    found = []
    for setting, symbol in _SYMBOLS.items():
        if counts := [run.count for run in runs if run.setting == setting]:
            low, high = min(counts), max(counts)
            found.append(f"{symbol} = {low}" + (f" to {high}" if high > low else ""))
    return ", ".join(found) or "no"


def _start_notes(method: FTVS | FTDDVS, errors: Errors, floor: Errors, tol: float) -> list[str]:
    if errors.start <= tol:
        return []
    if floor.start < errors.start / 2:
        cause = "there are too few terms"
    elif method.extension == "whole-line":
        cause = "the Fourier sum over the whole line does not impose it"
    else:
        cause = "the Fourier sum smears the start of the load"
    return [f"the initial condition is missed by {errors.start:.1e} of the peak, as {cause}"]


def _loop_notes(runs: Sequence[GreedyRun], tol: float) -> list[str]:
    """One line for each way in which greedy loops ended badly."""
    endings: dict[str, list[GreedyRun]] = {}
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


def _ending(run: GreedyRun, tol: float) -> str:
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


def _window_notes(
    method: FTVS | FTDDVS, runs: Sequence[GreedyRun], errors: Errors, floor: Errors, tol: float
) -> list[str]:
    """Whether the Fourier sum or the terms are to blame for a missed ``tol``."""
    if errors.window <= tol:
        return []
    notes = []
    if floor.window > tol:
        notes.append(
            f"with exact solves at the {method.n_omega} frequencies the Fourier sum would still "
            f"have an error of {floor.window:.1e}, which no number of terms removes"
        )
    if runs and floor.window <= max(tol, errors.window / 2):
        worst = max(runs, key=lambda run: run.residuals[-1])
        if worst.residuals[-1] > tol:
            notes.append(
                f"the largest residual left is {worst.residuals[-1]:.1e} ({worst.name}), so try "
                f"a larger {worst.setting} and n_train"
            )
        else:
            notes.append(
                f"the residuals meet tol on the {method.n_train} training samples but the error "
                "does not, so try a larger n_train and more terms"
            )
    return notes
