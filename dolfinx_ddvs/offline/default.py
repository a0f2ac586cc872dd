"""The default method: train the form of model that is faster online at the goal."""

from __future__ import annotations

import logging

import numpy as np

from dolfinx_ddvs.fom.scales import FieldScale
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.pod import rank_for
from dolfinx_ddvs.offline.checks import responses
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.monte_carlo import RandomTraining
from dolfinx_ddvs.offline.global_basis.training import CompactTraining
from dolfinx_ddvs.offline.local_basis.training import DecomposedTraining
from dolfinx_ddvs.offline.schedule import online_cost
from dolfinx_ddvs.offline.trained import Trained

logger = logging.getLogger(__name__)

MANY_PARAMETERS, MANY_PARTS = 8, 4
"""With so many parameters in the operator, and subdomains, the decomposed form is tried first."""
FEW_PARAMETERS = 3
"""With no more than these, local modes save nothing: each subdomain feels all of them."""
RICH_BEFORE_DECOMPOSING = 400
"""A rich global space of this size compresses to about what a decomposed model costs online."""
LARGEST_RICH = 1000
"""Dense eigenproblems beyond this size take a large part of a second each."""
RICH_PER_INPUT = 40
"""Each input adds about this many rich modes to either limit, and as many to the decomposed form's
work online."""
RICH_PER_MODE = 5
"""Under ``max_modes``, a rich space this many times larger is as good as any."""
COMPACT_RANK = 70
"""A global basis is worth trying if the decomposed model's solutions have about this rank."""
GALERKIN_LOSS = 20.0
"""About how much larger the worst Galerkin error is than the mean error of the projection."""
RANK_SAMPLES = 64
SLOWER = 1.4
"""A decomposed model is returned only if it is this much faster, since it has no proven bound."""


def train(context: Context, form: str | None, max_modes: int | None) -> Trained:
    """The faster model among those that meet the goal, or else the most accurate.

    After Ctrl-C it is the best so far; with none yet, the interrupt is passed on.
    """
    kind = RandomTraining if context.operators.system.parameters.random else CompactTraining
    compact = kind(context, max_modes)
    decomposed = DecomposedTraining(context, max_modes)
    finished: list[Trained] = []
    try:
        _run(context, compact, decomposed, form, finished)
    except KeyboardInterrupt:
        finished += [model for model in (compact.so_far(), decomposed.so_far()) if model]
        if not finished and context.taken:  # local modes had not been built yet
            compact = CompactTraining(context, max_modes)
            compact.greedy.learn_known()
            finished += [model for model in (compact.so_far(),) if model]
        if not finished:
            raise
    finally:
        context.full_order.release()

    def rank(model: Trained) -> tuple[float, float]:
        handicap = SLOWER if model.form == "decomposed" else 1.0
        return max(float(context.goal.share(model.errors)), 1.0), handicap * online_cost(model.rom)

    return min(finished, key=rank)


def _run(
    context: Context,
    compact: CompactTraining,
    decomposed: DecomposedTraining,
    form: str | None,
    finished: list[Trained],
) -> None:
    system = context.operators.system
    parts, extra = len(system.partition.parts), RICH_PER_INPUT * len(system.signals.inputs)
    operator = (*system.stiffness.coefficients.expressions, *system.mass.coefficients.expressions)
    parameters = len({name for each in operator for name in each.names("parameter")})

    def grow(most: int) -> bool:
        capped = compact.max_modes and RICH_PER_MODE * (compact.max_modes + 10)
        return compact.grow(min(most + extra, capped or most + extra))

    def met() -> bool:
        return any(context.goal.share(model.errors) <= 1 for model in finished)

    def decompose() -> None:
        try:
            decomposed.grow()
        except SingularError:
            if form is not None:
                raise
            logger.info("A subdomain's own problem is singular: trying a global basis.")
        else:
            finished.append(decomposed.finish())

    if (
        system.parameters.random
        and form is None
        and (system.features is not None or parameters < MANY_PARAMETERS)
    ):
        form = "compact"
    many = parameters >= MANY_PARAMETERS and parts >= MANY_PARTS
    if form == "decomposed" or (form is None and many):
        decompose()
        if form == "decomposed":
            return
        if met() and not _has_low_rank(decomposed, finished[0].rom.schedule):
            return
    optional = (
        form is None and not system.parameters.random and parts > 1 and parameters > FEW_PARAMETERS
    )
    if optional and not grow(RICH_BEFORE_DECOMPOSING):
        if not many:
            logger.info("A global basis grows large: decomposing too.")
            decompose()
            if met() and not _has_low_rank(decomposed, finished[0].rom.schedule):
                return
        elif met():
            return
    if grow(LARGEST_RICH) or not met():
        finished.append(compact.finish())


def _has_low_rank(training: DecomposedTraining, schedule: Schedule | None) -> bool:
    """Whether few global modes hold the decomposed model's solutions, which are cheap to draw."""
    assert training.rich is not None
    context, rom, norm = training.context, training.rich.rom, training.measure(training.rich).norm
    rom = rom.with_schedule(schedule or rom.schedule)
    most = COMPACT_RANK * max(1, len(rom.excitation.signals.inputs))
    tol, columns = context.resolution, np.zeros((rom.size, 0))
    for drawn in range(8, RANK_SAMPLES + 1, 8):
        cases = [(point, context.design.at(point)) for point in context.sampler.candidates(8)]
        for (_, inputs), solved in zip(cases, responses(rom, cases), strict=True):
            if solved is None or not np.isfinite(solved[1]).all():
                continue
            history = FieldScale.of(inputs, norm, *solved).weigh(solved[1])
            history[: rom.excitation.fixed] = 0
            columns = np.hstack([columns, history])
            if columns.shape[1] > 2 * most:
                squares, vectors = np.linalg.eigh(-columns.T @ (norm.gram @ columns))
                sizes = np.sqrt(np.maximum(-squares, 0))
                if rank_for(sizes, tol * np.sqrt(drawn) / GALERKIN_LOSS) > most:
                    return False
                columns = columns @ vectors[:, : rank_for(sizes, tol / 100)]
    return True
