"""``reduce``: from a problem to a model."""

from __future__ import annotations

import time
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from dolfinx_ddvs.errors import ToleranceWarning, warn
from dolfinx_ddvs.fields.functions import Fields
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.model import Model
from dolfinx_ddvs.nonaffine import approximate
from dolfinx_ddvs.offline import default
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.packaging import package
from dolfinx_ddvs.online.reduced import Reduced, Training
from dolfinx_ddvs.problem import Problem
from dolfinx_ddvs.progress import bar
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis

FORMS = ("compact", "decomposed")


def reduce(
    problem: Problem,
    tol: float = 1e-4,
    *,
    method: FTDDVS | FTVS | None = None,
    max_modes: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    form: str | None = None,
) -> Model:
    """Train a reduced model. Under MPI every rank must call it.

    Args:
        problem: What to reduce.
        tol: The relative error in L2(0, t_end; L2) against the full-order solution, for any
            parameters in range. A model that misses it comes with a `ToleranceWarning`.
        method: One of the paper's methods, in place of the default, which needs no tuning.
        max_modes: The most modes that the model may have.
        seed: The same seed gives the same model.
        progress: Whether to show a bar. None shows it on a terminal or in a notebook.
        form: ``"compact"`` or ``"decomposed"``, in place of whichever is faster online.
    """
    _check_arguments(problem, tol, method, max_modes, seed, form)
    start = time.perf_counter()
    approximation = approximate(problem, tol, seed, progress)
    system, share = approximation.system, approximation.remainder
    if method is None:
        reduced, basis = _default(system, share, form, max_modes, seed, progress)
    else:
        from dolfinx_ddvs.offline.ddvs.training import train

        rom, basis, training = train(
            system, method, tol=share, max_modes=max_modes, seed=seed, progress=progress
        )
        reduced = replace(package(system, rom, basis), training=training)
    reduced = approximation.account(reduced)
    assert reduced.training is not None
    training = replace(reduced.training, seconds=system.layout.max(time.perf_counter() - start))
    if training.shortfall:
        warn(
            f"The model reached an error of {training.error:.1e} with tol = {tol:g}: "
            f"{training.shortfall.rstrip('.')}.",
            ToleranceWarning,
        )
    fields = Fields(problem._space, basis, problem._cell_parts)
    return Model(replace(reduced, training=training), fields)


def _default(
    system: AffineSystem,
    tol: float,
    form: str | None,
    max_modes: int | None,
    seed: int,
    progress: bool | None,
) -> tuple[Reduced, Basis]:
    with bar(progress, "training", unit=" full solves") as meter:
        snapshots = Snapshots(Operators(system), tol, seed, meter)
        trained = default.train(snapshots, form, max_modes)
    shortfall = trained.obstacle if trained.error > tol or trained.interrupted else ""
    if trained.error > tol and not shortfall:
        shortfall = snapshots.diagnosis()
    training = Training(
        method=f"DD-VS with Galerkin coefficients, {trained.form} form",
        tol=tol,
        error=trained.error,
        seconds=0.0,
        unknowns=system.layout.global_size,
        full_solves=snapshots.solves,
        sizes=trained.sizes,
        history=trained.history,
        shortfall=shortfall,
    )
    reduced = package(system, trained.rom, trained.basis)
    return replace(reduced, estimator=trained.estimator, training=training), trained.basis


def _check_arguments(
    problem: Any, tol: Any, method: Any, max_modes: Any, seed: Any, form: Any
) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"reduce takes a dolfinx_ddvs.Problem, not {type(problem).__name__}.")
    if not isinstance(tol, Real):
        raise TypeError(f"tol must be a number, not {tol!r}. Pass a method as method=...")
    if not 0 < float(tol) < 1:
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
