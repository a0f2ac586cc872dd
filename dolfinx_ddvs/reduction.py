"""``reduce``: from a problem to a model."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from dolfinx_ddvs.errors import ToleranceError, ToleranceWarning, warn
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.forms.statement import Statement
from dolfinx_ddvs.linalg.threads import one_blas_thread
from dolfinx_ddvs.model import Model
from dolfinx_ddvs.offline.budget import DEFAULT_TOL, SWING_TOL, TOL_BESIDE_ATOL, Goal
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.models.interface import TrainingOptions
from dolfinx_ddvs.offline.trained import INTERRUPTED
from dolfinx_ddvs.online.reduced import Training
from dolfinx_ddvs.problem import Solvable
from dolfinx_ddvs.signals.times import read_duration

FORMS = ("compact", "decomposed")


def reduce(
    problem: Solvable,
    tol: float | None = None,
    *,
    atol: float | Mapping[str, float] | None = None,
    method: FTDDVS | FTVS | None = None,
    max_modes: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    form: str | None = None,
    t_min: float | None = None,
) -> Model:
    """Train a reduced model. Under MPI every rank must call it.

    Outputs with no ``atol`` are held to 1e-3 of their swing, or to ``tol`` if that is looser. If
    the tolerances are out of reach, it raises a `ToleranceError`.

    Args:
        problem: A `Problem` or an `Assembly`.
        tol: The relative error in L2(0, t_end; L2) against the full-order solution, for any
            parameters in range. By default it is 1e-4, or 1e-2 beside ``atol``.
        atol: The largest error of every output, or of those named in a dict, in their own units.
            It holds at all times, for any parameters and inputs in range.
        method: One of the paper's methods, in place of the default.
        max_modes: The most modes that the model may have. With it, or after Ctrl-C, a model that
            misses its tolerances is returned with a `ToleranceWarning`.
        seed: The same seed gives the same model.
        progress: Whether to show a bar. None shows it on a terminal or in a notebook.
        form: ``"compact"`` or ``"decomposed"``, in place of whichever is faster online.
        t_min: From this time on, each input's step response is also right in each output to 1% of
            that input's largest response at that time, among outputs of the same kind.
    """
    _check_arguments(problem, tol, method, max_modes, seed, form)
    statement = problem._statement
    statement.require_unchanged()
    goal, start = _read_goal(statement, tol, atol), time.perf_counter()
    if t_min is not None:
        goal = replace(goal, t_min=read_duration(t_min, "t_min", statement.t_end))
        if not (statement.inputs and goal.outputs):
            raise ValueError(
                "t_min is for step responses, so the problem needs an Input and an output."
            )
    with one_blas_thread():
        options = TrainingOptions(method, form, max_modes, seed, progress)
        reduced, basis = problem._full_order.train(goal, options)
    assert reduced.training is not None
    seconds = max(statement.comm.allgather(time.perf_counter() - start))
    training = replace(
        reduced.training,
        tol=goal.tol,
        atol=dict(goal.atol),
        swing_tol=goal.swing_tol,
        t_min=goal.t_min,
        seconds=seconds,
    )
    if training.shortfall:
        message = f"The model reached {_reached(training)}: {training.shortfall.rstrip('.')}."
        # Whoever limits the size, fixes the frequencies or interrupts asks for the best so far.
        chosen = max_modes is not None or (method is not None and method.omega_max is not None)
        if not chosen and INTERRUPTED not in training.shortfall:
            raise ToleranceError(
                f"{message} Ask for a looser tolerance, or give max_modes to take the best model "
                "of at most that size."
            )
        warn(message, ToleranceWarning)
    motion = statement.motion
    upright = motion.upright if motion else ()
    reduced = replace(reduced, training=training, upright=upright, probes=statement.probes)
    return Model(reduced, problem._fields(basis))


def _reached(training: Training) -> str:
    """The field's error, and that of the output that is furthest from its ``atol``.

    Each is said to be met or missed. The shortfall names the outputs that miss their swing's share.
    """

    def against(name: str, limit: float, error: float) -> str:
        return f"with {name} = {limit:g} ({'met' if error <= limit else 'missed'})"

    errors, atol = training.output_errors, training.atol
    parts = [f"an error of {training.error:.1e} {against('tol', training.tol, training.error)}"]
    if atol:
        name = max(atol, key=lambda each: errors[each] / atol[each])
        verdict = against("atol", atol[name], errors[name])
        parts.append(f"an error of {errors[name]:.2g} in {name!r} {verdict}")
    return ", and ".join(parts)


def _read_goal(statement: Statement | Plan, tol: float | None, atol: Any) -> Goal:
    outputs = statement.output_names
    default = DEFAULT_TOL if atol is None else TOL_BESIDE_ATOL
    goal = Goal(float(tol or default), {}, outputs, max(float(tol or 0), SWING_TOL))
    if atol is None:
        return goal
    if not outputs:
        raise ValueError(
            "atol bounds the errors of outputs, but this problem has none. Name some in "
            "Problem(..., outputs=...), or give tol for the field."
        )
    limits = dict(atol) if isinstance(atol, Mapping) else dict.fromkeys(outputs, atol)
    if not limits:
        raise ValueError(f"atol is an empty dict. Give it a limit for some of {list(outputs)}.")
    known = set(outputs)
    for name, limit in limits.items():
        if name not in known:
            raise ValueError(f"atol names {name!r}, but the outputs are {list(outputs)}.")
        if not isinstance(limit, Real) or isinstance(limit, bool):
            raise TypeError(
                f"atol must be a number, or a dict of numbers by output; got {limit!r}."
            )
        if not 0 < float(limit) < np.inf:
            raise ValueError(f"atol must be positive and finite, but is {limit} for {name!r}.")
    ranged = {each.name for each in statement.parameters.input_ranges}
    if unranged := [name for name in statement.inputs if name not in ranged]:
        raise ValueError(
            f"atol is an absolute error, so every input needs a range, but {unranged} have none. "
            "Write Input(mesh, name, low, high), or give tol."
        )
    limits = {name: float(limit) for name, limit in limits.items()}
    return replace(goal, atol=limits)


def _check_arguments(
    problem: Any, tol: Any, method: Any, max_modes: Any, seed: Any, form: Any
) -> None:
    if not isinstance(problem, Solvable):
        raise TypeError(
            f"reduce takes a dolfinx_ddvs.Problem or Assembly, not {type(problem).__name__}."
        )
    if tol is not None and not isinstance(tol, Real):
        raise TypeError(f"tol must be a number, not {tol!r}. Pass a method as method=...")
    if tol is not None and not 0 < float(tol) < 1:
        raise ValueError(f"tol is a relative error and must lie between 0 and 1, but is {tol}.")
    if method is not None and not isinstance(method, FTDDVS | FTVS):
        raise TypeError(f"method must be None, FTDDVS(...) or FTVS(...), not {method!r}.")
    for name, value, least in (
        ("max_modes", 1 if max_modes is None else max_modes, 1),
        ("seed", seed, 0),
    ):
        if not isinstance(value, Integral) or isinstance(value, bool):
            raise TypeError(f"{name} must be an integer, not {value!r}.")
        if int(value) < least:
            raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if form is not None and (form not in FORMS or method is not None):
        raise ValueError(f"form must be one of {FORMS}, and goes with no method; got {form!r}.")
