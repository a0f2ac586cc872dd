"""``model.validate``: true errors, estimates and speed on new parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.table import Table, Tabular, table_of
from dolfinx_ddvs.fields.parts import AnyFields
from dolfinx_ddvs.fields.series import require_fields
from dolfinx_ddvs.linalg.threads import one_blas_thread
from dolfinx_ddvs.offline.models.interface import Comparison
from dolfinx_ddvs.offline.sampling.points import spread_points
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.reduced import Reduced, worst_outputs
from dolfinx_ddvs.online.trust import high_levels
from dolfinx_ddvs.problem import Solvable
from dolfinx_ddvs.solution import Solution

SUSPECTS_AMONG = 6
"""Half of the points have the largest estimates among this many times as many candidates."""
TIMED_TIMES = 101
NAMES_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Tabular):
    """The report of ``model.validate``. Arrays have one entry for each sample.

    ``errors`` are relative, in L2(0, t_end; L2), against full-order solutions. ``estimates`` is
    None for a model that has none. ``output_errors`` has each output's largest absolute error
    over the window. The seconds are medians for one solve and all its outputs.
    """

    samples: dict[str, Array]
    errors: Array
    estimates: Array | None
    certified: bool
    tol: float
    full_seconds: float
    reduced_seconds: float
    offline_seconds: float
    output_errors: dict[str, Array] = field(default_factory=dict)
    atol: Mapping[str, float] = field(default_factory=dict)
    ranged: bool = False
    """Whether an input with a range was given a signal, whose response may be a small one."""
    random: bool = False
    """Whether the samples are draws, over which the tolerances hold in root mean square."""

    @property
    def rms_error(self) -> float:
        return _rms(self.errors)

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

    @property
    def _table(self) -> Table:
        counted: Callable[[Array], float] = _rms if self.random else max
        verdict = _verdict("tol", self.tol, counted(self.errors))
        if self.ranged and counted(self.errors) > self.tol:
            verdict = f" (tol = {self.tol:g} is relative to the largest response in range)"
        averaged = f"root mean square {self.rms_error:.1e}, worst draw {self.max_error:.1e}"
        rows = [("true error", (averaged if self.random else _spread(self.errors)) + verdict)]
        if self.estimates is not None:
            kind = "a proven bound" if self.certified else "not a bound"
            rows.append(("estimate", f"{_spread(self.estimates)} ({kind})"))
        largest = {name: errors.max() for name, errors in self.output_errors.items()}
        for name in worst_outputs(largest, self.atol):
            errors = self.output_errors[name]
            verdict = _verdict("atol", self.atol.get(name), counted(errors))
            averaged = f"root mean square {_rms(errors):.2g}, " * self.random
            rows.append(("output error", f"{name}: {averaged}largest {errors.max():.2g}{verdict}"))
        worst = [f"{name} = {value:.4g}" for name, value in self.worst.items()]
        if worst:
            more = ", ... (all in .worst)" if len(worst) > NAMES_SHOWN else ""
            rows.append(("worst parameters", ", ".join(worst[:NAMES_SHOWN]) + more))
        seconds = f"{self.full_seconds:.2g} s full order, {self.reduced_seconds:.2g} s reduced"
        payback = f"pays back after {self.payback} solves" if self.payback else "never pays back"
        rows.append(("speed-up", f"{self.speedup:.0f} times ({seconds})"))
        rows.append(("offline time", f"{self.offline_seconds:.3g} s, {payback}"))
        return table_of(f"Validation on {len(self.errors)} new samples", rows)


def _verdict(name: str, limit: float | None, error: float) -> str:
    return (
        "" if limit is None else f" ({name} = {limit:g}, {'met' if error <= limit else 'MISSED'})"
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _spread(values: Array) -> str:
    return f"median {np.median(values):.1e}, largest {values.max():.1e}"


def validate(
    reduced: Reduced,
    fields: AnyFields | None,
    problem: Solvable,
    n: int,
    seed: int,
    inputs: Mapping[str, Any] | None,
) -> Validation:
    training = reduced.training
    assert training is not None
    fields = require_fields(fields)
    _require_match(reduced, fields, problem)
    statement = problem._statement
    statement.require_unchanged()
    given = high_levels(reduced) | dict(inputs or {})
    if unknown := set(given) - set(reduced.inputs):
        raise ValueError(f"{sorted(unknown)} are no inputs; those are {list(reduced.inputs)}.")
    grid = None if reduced.t_end is None else np.linspace(0, reduced.t_end, TIMED_TIMES)
    comm, rows = statement.comm, []
    with one_blas_thread():
        compare = problem._full_order.compare(reduced, fields.basis)
        points = np.array(comm.bcast(_points(reduced, n, seed, given)))
        for point in points:
            values = reduced.parameters.describe(point) | given
            start = time.perf_counter()
            solution = Solution(Setting(reduced), fields, *reduced.read(values, many=False))
            for name in reduced.outputs:
                solution.output(name, grid)
            own = time.perf_counter() - start
            ordered = np.array([values[name] for name in statement.parameters.names])
            found = compare(solution._trajectories, ordered, solution._inputs)
            gaps = _output_errors(solution, reduced.outputs, found, ordered[None], solution._inputs)
            estimate = solution.error_estimate() if reduced.estimator else np.nan
            seconds = np.max(comm.allgather([found.seconds, own]), axis=0)
            rows.append([estimate, *seconds, found.error, *gaps])
    estimates, full_seconds, reduced_seconds, errors, *output_errors = np.array(rows).T
    return Validation(
        dict(zip(reduced.parameters.names, points.T, strict=True)),
        errors,
        estimates if reduced.estimator else None,
        reduced.estimator is not None and reduced.estimator.certifies(),
        training.tol,
        float(np.median(full_seconds)),
        float(np.median(reduced_seconds)),
        training.seconds,
        dict(zip(reduced.outputs, output_errors, strict=True)),
        training.atol,
        any(each.name in (inputs or {}) for each in reduced.parameters.input_ranges),
        bool(reduced.parameters.random),
    )


def _points(reduced: Reduced, n: int, seed: int, inputs: Mapping[str, Any]) -> Array:
    """Half spread evenly, and half where errors hide: at the edges of the ranges, and at the small
    end of a range that spans decades. Of those, the model's own estimate picks the worst."""
    space = reduced.parameters
    points, count = space.sample(n, seed), n // 2
    if not count or not len(space) or space.random:
        return points
    # A stream of its own, so that a seed that training had does not bring back its points.
    suspects = spread_points(space, np.random.default_rng([seed, 1]), SUSPECTS_AMONG * count)
    if reduced.estimator is not None:
        read = reduced.read(space.describe(points[0]) | dict(inputs), many=False)[1]
        estimates = [reduced.estimator.estimate(reduced.rom, point, read) for point in suspects]
        suspects = suspects[np.argsort(np.negative(estimates), kind="stable")]
    points[n - count :] = suspects[:count]
    return points


def _output_errors(
    solution: Solution, names: Iterable[str], found: Comparison, *asked: Any
) -> list[float]:
    """Each output's largest error, or NaN if the problem was made without it.

    ``asked`` are the point and the inputs of the full-order solution.
    """
    if found.reference is None:
        return []
    exact, times = Solution(Setting(found.reference), None, *asked), found.times
    return [
        float(np.max(abs(solution.output(name, times) - exact.output(name, times))))
        if name in found.reference.outputs
        else np.nan
        for name in names
    ]


def _require_match(reduced: Reduced, fields: AnyFields, problem: Solvable) -> None:
    if not isinstance(problem, Solvable):
        raise TypeError(f"validate takes the model's Problem, not {type(problem).__name__}.")
    statement = problem._statement
    for what, ours, theirs in (
        ("parameters", sorted(reduced.parameters.names), sorted(statement.parameters.names)),
        ("inputs", sorted(reduced.inputs), sorted(statement.inputs)),
        ("t_end", reduced.t_end, problem.t_end),
    ):
        if ours != theirs:
            raise ValueError(
                f"This is not the model's problem: its {what} = {theirs}, the model's = {ours}."
            )
    spaces = (
        [(name, each.mesh, each.ufl_element()) for name, each in own.items()]
        for own in (fields.spaces, problem._spaces)
    )
    if next(spaces) != next(spaces):
        raise ValueError(
            "The problem is on another mesh or element than the model. Pass the Problem that was "
            "reduced, or save the model and load it on this problem's function space."
        )
