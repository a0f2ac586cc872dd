"""A network on its spaces, made into all that the online stage needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom.operators import lowest_shift
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.offline.assembly.responses import SETTLING
from dolfinx_ddvs.offline.assembly.training import IN_TIME, Outcome, Trainer
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.online.block_terms import BlockTerms
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.marching.system import MarchedSystem
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.reduced import Reduced, Training
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.spaces import Joined, Space

ESTIMATED_NODES = 32
"""Of each peak, at which the estimate compares the models."""
FINEST = 1e-9
"""The accuracy in time that rounding leaves."""


def spectrum_of(network: Network) -> Stability:
    return Stability(network.symmetric, lowest_shift(network.t_end))


def outputs_of(joined: Joined, most_nodes: int | None = None) -> dict[str, Output | PeakOutput]:
    """Copies share the arrays of their peaks, which may keep only some nodes."""
    network, found = joined.network, dict[str, Output | PeakOutput]()

    @cache
    def functionals(space: Space, own: str) -> sparse.csr_array:
        return sparse.csr_array(space.readings(own))

    @cache
    def peak(space: Space, own: str) -> PeakOutput:
        points = space.body.peaks[own].points
        some = slice(None, None, 1 + len(points) // most_nodes if most_nodes else 1)
        return PeakOutput(space.readings(own)[some].copy(), points[some].copy(), len(points))

    for name, output in network.outputs.items():
        space, columns = joined.space(output.copy), joined.columns(output.copy)
        if output.own in space.body.peaks:
            picked = np.ones(len(columns)), columns, np.arange(len(columns) + 1, dtype=np.int32)
            found[name] = replace(
                peak(space, output.own),
                selector=sparse.csr_array(picked, (len(columns), joined.size)),
                placement=network.placements[output.copy],
            )
        else:
            own = functionals(space, output.own)
            entries = own.data, columns[own.indices], own.indptr
            rows = sparse.csr_array(entries, (own.shape[0], joined.size))
            found[name] = Output(output.coefficients, rows, output.factors, output.offset)
    return found


def reduce_network(
    network: Network, goal: Goal, max_modes: int | None, seed: int, progress: bool | None
) -> tuple[Reduced, Basis]:
    with bar(progress, "training", unit=" neighbourhoods") as shown:
        trainer = Trainer(network, goal, seed, Meter(shown))
        outcome = trainer.train(max_modes)
    space = network.parameters
    points = space.from_unit(np.outer([0, 0.5, 1] if len(space) else [0], np.ones(len(space))))
    ends = trainer.survey.signals.at(space.centre[None])
    accuracy = max(IN_TIME * trainer.resolution, FINEST)

    def system(joined: Joined, most_nodes: int | None) -> MarchedSystem:
        matrices = joined.tiles, joined.loads, joined.fixed, joined.ones[:, None]
        return MarchedSystem(
            network.excitation,
            BlockTerms(network.stiffness, network.mass, *matrices),
            spectrum_of(network),
            outputs=outputs_of(joined, most_nodes),
            starts=joined.initial,
            accuracy=accuracy,
            shifts=trainer.shifts,
            points=points,
            ends=ends,
        )

    model, richer = (Joined.uniform(network, x.spaces) for x in (outcome.model, outcome.richer))
    kept = np.empty(model.size, int)
    for own, copies, columns in model.groups(np.ones(len(network.names), bool)):
        kept[columns] = richer.places[richer.starts[copies, None] + np.arange(own.size)]
    estimator = HierarchicalEstimator(
        system(richer, ESTIMATED_NODES),
        kept,
        richer.norm(trainer.allowance.floor),
        TimeScales(None if network.t_end is None else float(trainer.shifts.max())),
        float(outcome.rest[0]) + accuracy,
    )
    training = _record(network, goal, trainer, outcome)
    return Reduced(
        space, network.inputs, network.t_end, system(model, None), estimator, training
    ), model.basis()


def _record(network: Network, goal: Goal, trainer: Trainer, outcome: Outcome) -> Training:
    spaces, copies = outcome.model.spaces, outcome.model.copies
    firsts = np.unique(network.body_of, return_index=True)[1]
    parts, nodes = network.is_part.sum(), (~network.is_part).sum()
    sizes = [f"{outcome.model.size} modes, in {parts} parts and {nodes} nodes"] + [
        f"{space.count} modes for {network.names[first]}"
        + (f" and its {n - 1} copies" if n > 1 else "")
        for space, first, n in zip(spaces, firsts, copies, strict=True)
        if space.body.volume
    ]
    lasting = 1.0 if network.windowed else trainer.lasting
    bounded = trainer.survey.signals.bounded
    return Training(
        method="assembly of local reduced bases",
        tol=goal.tol,
        error=float(outcome.errors[0]),
        seconds=0.0,
        unknowns=network.unknowns,
        full_solves=trainer.solves,
        sizes=tuple(sizes),
        history=outcome.history,
        shortfall=outcome.obstacle,
        output_errors=_by_kind(network, goal.absolute(outcome.errors)),
        lasting_rate=math.inf if lasting == 1 else SETTLING / lasting,
        all_times=bounded and lasting == np.inf,
        checked_until=lasting * (network.t_end or 0.0) if bounded and lasting < np.inf else 0.0,
    )


def _by_kind(network: Network, errors: Mapping[str, float]) -> dict[str, float]:
    """A part's output gets the largest error that was seen in any copy."""
    kinds = {
        name: (network.body_of[each.copy], each.own) if network.is_part[each.copy] else name
        for name, each in network.outputs.items()
    }
    largest: dict[object, float] = {}
    for name, error in errors.items():
        largest[kinds[name]] = max(error, largest.get(kinds[name], 0.0))
    return {name: largest[kinds[name]] for name in errors}
