"""``model.validate``: true errors, estimates and speed on new parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.direct import solve_at
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.linalg.pod import pod, rank_for
from dolfinx_ddvs.offline.snapshots import BEST_ACCURACY, gap_squares
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.sampled import squares_in
from dolfinx_ddvs.problem import Problem
from dolfinx_ddvs.solution import Solution, require_fields

REFERENCE_SHARE = 1e-3
"""The full-order solves aim at this share of ``tol`` or of the error reached, if that is less."""
TIMED_TIMES = 101
NAMES_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Validation:
    """The report of ``model.validate``. Arrays have one entry for each sample.

    ``errors`` are relative, in L2(0, t_end; L2), against full-order solutions. ``estimates`` is
    None for the paper's methods. The seconds are medians for one solve and all its outputs.
    """

    samples: dict[str, Array]
    errors: Array
    estimates: Array | None
    certified: bool
    tol: float
    full_seconds: float
    reduced_seconds: float
    offline_seconds: float

    @property
    def max_error(self) -> float:
        return float(self.errors.max())

    @property
    def worst(self) -> dict[str, float]:
        """The parameters with the largest error."""
        return {name: float(column[self.errors.argmax()]) for name, column in self.samples.items()}

    @property
    def speedup(self) -> float:
        return self.full_seconds / self.reduced_seconds

    @property
    def payback(self) -> int | None:
        """After how many solves the offline time is won back; None if never."""
        saved = self.full_seconds - self.reduced_seconds
        return math.ceil(self.offline_seconds / saved) if saved > 0 else None

    def __repr__(self) -> str:
        verdict = "met" if self.max_error <= self.tol else "MISSED"
        rows = [("true error", f"{_spread(self.errors)} (tol = {self.tol:g}, {verdict})")]
        if self.estimates is not None:
            kind = "a proven bound" if self.certified else "not a bound"
            rows.append(("estimate", f"{_spread(self.estimates)} ({kind})"))
        worst = [f"{name} = {value:.4g}" for name, value in self.worst.items()]
        if worst:
            more = ", ... (all in .worst)" if len(worst) > NAMES_SHOWN else ""
            rows.append(("worst parameters", ", ".join(worst[:NAMES_SHOWN]) + more))
        seconds = f"{self.full_seconds:.2g} s full order, {self.reduced_seconds:.2g} s reduced"
        payback = f"pays back after {self.payback} solves" if self.payback else "never pays back"
        rows.append(("speed-up", f"{self.speedup:.0f} times ({seconds})"))
        rows.append(("offline time", f"{self.offline_seconds:.3g} s, {payback}"))
        lines = [f"  {label + ':':<18}{text}" for label, text in rows]
        return "\n".join([f"Validation on {len(self.errors)} new samples", *lines])


def _spread(values: Array) -> str:
    return f"median {np.median(values):.1e}, largest {values.max():.1e}"


def validate(
    reduced: Reduced,
    fields: Fields | None,
    problem: Problem,
    n: int,
    seed: int,
    inputs: Mapping[str, Any] | None,
) -> Validation:
    training = reduced.training
    assert training is not None
    basis = require_fields(fields).basis
    _require_match(reduced, require_fields(fields).space, problem)
    points = reduced.parameters.sample(n, seed)
    given = dict.fromkeys(reduced.inputs, 1.0) | dict(inputs or {})
    if unknown := set(given) - set(reduced.inputs):
        raise ValueError(f"{sorted(unknown)} are no inputs; those are {list(reduced.inputs)}.")
    accuracy = max(REFERENCE_SHARE * min(training.tol, training.error), BEST_ACCURACY)
    grid = None if reduced.t_end is None else np.linspace(0, reduced.t_end, TIMED_TIMES)
    operators, rows = None, []
    for point in points:
        values = reduced.parameters.describe(point) | given
        start = time.perf_counter()
        solution = Solution(reduced, fields, *reduced.read(values, many=False))
        for name in reduced.outputs:
            solution.output(name, grid)
        middle = time.perf_counter()
        own = np.array([values[name] for name in problem._parameters.names])
        system = problem._exact_system(own)
        if operators is None or operators.system is not system:
            operators = Operators(system)
        full, trials = solve_at(operators, own, given, accuracy)
        seconds = [operators.layout.max(s) for s in (time.perf_counter() - middle, middle - start)]

        trial = trials.each[0]
        directions, sizes = pod(full.history.T)
        temporal = directions[:, : rank_for(sizes, np.finfo(float).eps * sizes.max(initial=0))].T
        history = solution._trajectories.coordinates(trial.times)[0] * trial.roots
        modes = full.fields @ (full.history @ temporal.T)
        gap = np.inf
        if np.isfinite(history).all():
            gap = trials.worst(
                gap_squares(operators.product, modes, temporal, basis.expand, history)
            )
        size = trials.worst(squares_in(full.gram, full.history))
        error = gap / size if size else np.inf if gap else 0.0
        rows.append([error, solution.error_estimate() if reduced.estimator else np.nan, *seconds])
    errors, estimates, full_seconds, reduced_seconds = np.array(rows).T
    return Validation(
        dict(zip(reduced.parameters.names, points.T, strict=True)),
        errors,
        estimates if reduced.estimator else None,
        reduced.estimator is not None and reduced.estimator.certifies(),
        training.tol,
        float(np.median(full_seconds)),
        float(np.median(reduced_seconds)),
        training.seconds,
    )


def _require_match(reduced: Reduced, space: Any, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"validate takes the model's Problem, not {type(problem).__name__}.")
    for what, ours, theirs in (
        ("parameters", sorted(reduced.parameters.names), sorted(problem._parameters.names)),
        ("inputs", sorted(reduced.inputs), sorted(problem._inputs)),
        ("t_end", reduced.t_end, problem.t_end),
    ):
        if ours != theirs:
            raise ValueError(
                f"This is not the model's problem: its {what} = {theirs}, the model's = {ours}."
            )
    if space.mesh is not problem._space.mesh or space.ufl_element() != problem._space.ufl_element():
        raise ValueError(
            "The problem is on another mesh or element than the model. Pass the Problem that was "
            "reduced, or save the model and load it on this problem's function space."
        )
