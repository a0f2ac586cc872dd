"""The default method: train the form of model that is faster at the tolerance."""

from __future__ import annotations

import logging

import numpy as np

from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.linalg.pod import rank_for
from dolfinx_ddvs.offline.checks import references
from dolfinx_ddvs.offline.global_basis.greedy import CompactTraining
from dolfinx_ddvs.offline.local_basis.training import DecomposedTraining
from dolfinx_ddvs.offline.schedule import online_cost
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.offline.trained import Trained

logger = logging.getLogger(__name__)

MANY_PARAMETERS, MANY_PARTS = 8, 4
"""From these counts on, the decomposed form is tried first."""
RICH_BEFORE_DECOMPOSING = 400
"""A rich global space of this size compresses to about what a decomposed model costs online."""
LARGEST_RICH = 1000
"""Dense eigenproblems beyond this size take a large part of a second each."""
RICH_PER_MODE = 5
"""Under ``max_modes``, a rich space this many times larger is as good as any."""
COMPACT_RANK = 70
"""A global basis is worth trying if the decomposed model's solutions have about this rank."""
GALERKIN_LOSS = 20.0
"""About how much larger the worst Galerkin error is than the mean error of the projection."""
RANK_SAMPLES = 64


def train(snapshots: Snapshots, form: str | None, max_modes: int | None) -> Trained:
    """The faster model among those that meet the tolerance, or else the most accurate.

    After Ctrl-C it is the best so far; with none yet, the interrupt is passed on.
    """
    compact = CompactTraining(snapshots, max_modes)
    decomposed = DecomposedTraining(snapshots, max_modes)
    finished: list[Trained] = []
    try:
        _run(snapshots, compact, decomposed, form, finished)
    except KeyboardInterrupt:
        finished += [model for model in (compact.so_far(), decomposed.so_far()) if model]
        if not finished and snapshots.taken:  # local modes had not been built yet
            compact = CompactTraining(snapshots, max_modes)
            compact.learn_known()
            finished += [model for model in (compact.so_far(),) if model]
        if not finished:
            raise
    finally:
        snapshots.full_order.release()
    return min(
        finished, key=lambda model: (max(model.error, snapshots.tol), online_cost(model.rom))
    )


def _run(
    snapshots: Snapshots,
    compact: CompactTraining,
    decomposed: DecomposedTraining,
    form: str | None,
    finished: list[Trained],
) -> None:
    system = snapshots.operators.system
    parts = len(system.partition.parts)

    def grow(most: int) -> bool:
        capped = compact.max_modes and RICH_PER_MODE * (compact.max_modes + 10)
        return compact.grow(min(most, capped or most))

    def met() -> bool:
        return any(model.error <= snapshots.tol for model in finished)

    def decompose() -> None:
        try:
            decomposed.grow()
        except SingularError:
            if form is not None:
                raise
            logger.info("A subdomain's own problem is singular: trying a global basis.")
        else:
            finished.append(decomposed.finish())

    many = len(system.parameters) >= MANY_PARAMETERS and parts >= MANY_PARTS
    if form == "decomposed" or (form is None and many):
        decompose()
        if form == "decomposed" or (met() and not _has_low_rank(decomposed)):
            return
    if form is None and parts > 1 and not grow(RICH_BEFORE_DECOMPOSING):
        if not many:
            logger.info("A global basis grows too large: decomposing.")
            decompose()
        if met():
            return
    grow(LARGEST_RICH)
    finished.append(compact.finish())


def _has_low_rank(training: DecomposedTraining) -> bool:
    """Whether few global modes hold the decomposed model's solutions, which are cheap to draw."""
    assert training.rich is not None
    snapshots, rom, gram = training.snapshots, training.rich.rom, training.rich.gram
    tol = snapshots.tol
    columns = np.zeros((gram.shape[0], 0))
    for drawn in range(8, RANK_SAMPLES + 1, 8):
        for reference in references(
            rom, gram, snapshots.scenarios, snapshots.sampler.candidates(8)
        ):
            columns = np.hstack([columns, reference.history])
            if columns.shape[1] > 2 * COMPACT_RANK:
                squares, vectors = np.linalg.eigh(-columns.T @ (gram @ columns))
                sizes = np.sqrt(np.maximum(-squares, 0))
                if rank_for(sizes, tol * np.sqrt(drawn) / GALERKIN_LOSS) > COMPACT_RANK:
                    return False
                columns = columns @ vectors[:, : rank_for(sizes, tol / 100)]
    return True
