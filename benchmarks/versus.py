"""Our models beside pyMOR's, on the same matrices and the same unseen parameters."""

from collections import deque
from functools import partial

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks import ours
from benchmarks.baseline import BackwardEuler
from benchmarks.peer import STEPPERS, STEPS, Peer, Stage, with_steps
from benchmarks.problems import BLOCKS, PAPER, THERMAL, Benchmark, Effort
from benchmarks.report import ORDERS
from benchmarks.timing import in_turn, medians, timed
from benchmarks.truth import Truth
from cases.reference import Case

HARDEST = 3
"""More steps are tried at only this many points: those where 100 steps do worst."""
FULL_ORDER_STEPS = (100, 400, 1600)


def examples(effort: Effort) -> list[dict]:
    """The paper's three examples beside pyMOR."""
    return [compare(benchmark, effort) for benchmark in PAPER]


def thermal(effort: Effort) -> list[dict]:
    """The thermal block beside pyMOR."""
    return [compare(THERMAL, effort, trainings=1)]


def compare(benchmark: Benchmark, effort: Effort, trainings: int | None = None) -> dict:
    case = benchmark.case(benchmark.cells // effort.coarsening)
    problem = case.problem()
    offline, model = ours.train(problem, benchmark.tol, trainings or effort.trainings)
    truth, peer = Truth(problem, model, effort.unseen), Peer(problem._full_order.system())
    error = truth.error_of(model)
    stage, best, stops = _train_peer(peer, truth, benchmark, effort.budget)
    errors = truth.errors(partial(peer.fields, stage=stage))
    hardest = errors.argsort()[-HARDEST:]

    sweep, routes = ours.sweep_job(model, effort.sweep), peer.routes(stage)
    jobs = {
        "sweep": sweep,
        "lapack": ours.lapack_job(sweep),
        "single": ours.single_job(model),
        "new times": ours.single_job(model, new_times=True),
        "estimate": in_turn(lambda values: model.solve(values).error_estimate(), truth.points),
        "their estimate": in_turn(lambda v: stage.rom.estimate_error(peer.mu(v)), truth.points),
        **{name: in_turn(route, truth.points) for name, route in routes.items()},
    }
    seconds = medians(jobs, effort.repeats)
    seconds |= {name: seconds[name] / effort.sweep for name in ("sweep", "lapack")}
    return {
        "name": benchmark.name,
        "tol": benchmark.tol,
        "unknowns": model._training.unknowns,
        "modes": model._reduced.rom.size,
        "error": error,
        "whole error": model.validate(problem, effort.unseen // 2).max_error,
        "offline": offline,
        "preparation": ours.preparation(case),
        "seconds": seconds,
        "routes": list(routes),
        "peer": {"modes": stage.modes, "error": errors.max()},
        "stops": stops,
        "steps": {
            stepper: _ladder(peer, best, stepper, truth, hardest, error, effort)
            for stepper in STEPPERS
        },
        "full order": _full_order(case, benchmark, truth, hardest, effort),
        "tols": [_at_tol(problem, tol, truth, effort) for tol in benchmark.tols],
    }


def _summary(stage: Stage) -> dict:
    return {"modes": stage.modes, "offline": stage.seconds}


def _train_peer(peer: Peer, truth: Truth, benchmark: Benchmark, budget: float) -> tuple:
    """The greedy loop's first stage that meets tol, the best of all, and a record of each stop.

    Errors here are against pyMOR's own full model, whose 100 steps are all that it can match.
    """
    own, tol = [peer.fields(values) for values in truth.points], benchmark.tol

    def record(stage: Stage) -> dict:
        error = max(map(truth.gap, (peer.fields(values, stage) for values in truth.points), own))
        return _summary(stage) | {"error": error, "reached": error <= tol}

    stops = {"greedy": {"reached": False}}
    for last in peer.greedy(benchmark.training, benchmark.pod_modes, benchmark.scaled):
        if not stops["greedy"]["reached"]:
            first, stops["greedy"] = last, record(last)
        if (stops["greedy"]["reached"] and last.estimate <= tol) or last.seconds > budget:
            break
    stops["estimate"] = record(last) | {"reached": last.estimate <= tol}
    for stage in peer.random_pod(benchmark.pod_modes, budget / 3):
        stops["random"] = record(stage)
        if stops["random"]["reached"]:
            break
    return first, last if stops["estimate"]["error"] < stops["random"]["error"] else stage, stops


def _ladder(
    peer: Peer, stage: Stage, stepper: str, truth: Truth, points, goal: float, effort: Effort
) -> list[dict]:
    """Errors and seconds as the steps double, until the error is ``goal`` or less.

    The error from the steps alone is Richardson's estimate. It too ends the ladder: more steps
    would not mend the basis.
    """
    rungs, steps, coarser = [], STEPS, None
    while steps <= effort.most_steps and (not rungs or rungs[-1]["step error"] > goal):
        rom = with_steps(stage.rom, stepper, steps)
        runs = [timed(partial(rom.solve, peer.mu(truth.points[i]))) for i in points]
        found = [peer.expand(states, stage) for _, states in runs]
        error = from_steps = max(map(truth.gap, found, (truth.states[i] for i in points)))
        if coarser is not None:
            change = max(map(truth.gap, coarser, found))
            from_steps = min(error, change / (2 ** ORDERS[stepper] - 1))
        seconds = np.median([each for each, _ in runs])
        rungs.append({"steps": steps, "error": error, "step error": from_steps, "seconds": seconds})
        steps, coarser = 2 * steps, found
    return rungs


def _full_order(case: Case, benchmark: Benchmark, truth: Truth, points, effort: Effort) -> list:
    rungs = []
    for steps in (steps for steps in FULL_ORDER_STEPS if steps <= effort.most_steps):
        baseline = BackwardEuler(case, benchmark.signals, steps)
        runs = [timed(partial(baseline.solve, truth.points[i])) for i in points]
        found = [states[:: steps // STEPS] for _, states in runs]
        error = max(map(truth.gap, found, (truth.states[i] for i in points)))
        rungs.append({"steps": steps, "error": error, "seconds": np.median([s for s, _ in runs])})
    return rungs


def _at_tol(problem: ddvs.Problem, tol: float, truth: Truth, effort: Effort) -> dict:
    _, model = ours.train(problem, tol)
    jobs = {"sweep": ours.sweep_job(model, effort.sweep), "single": ours.single_job(model)}
    seconds = medians(jobs, min(effort.repeats, 3))
    seconds["sweep"] /= effort.sweep
    return {"tol": tol, "error": truth.error_of(model), "seconds": seconds}


def blocks(effort: Effort) -> list[dict]:
    """64 conductivities. Each of two ways to train pyMOR gets a fixed budget of seconds."""
    problem = BLOCKS.case(BLOCKS.cells // effort.coarsening // 8 * 8).problem()
    offline, model = ours.train(problem, BLOCKS.tol)
    truth, peer = Truth(problem, model, effort.unseen // 4 + 2), Peer(problem._full_order.system())
    for greedy in peer.greedy(BLOCKS.training, BLOCKS.pod_modes, BLOCKS.scaled):
        if greedy.seconds > effort.budget / 3:
            break
    (random,) = deque(peer.random_pod(BLOCKS.pod_modes, effort.budget / 3), maxlen=1)
    stages = {"greedy": greedy, "random": random}
    count = effort.sweep // 20
    jobs = {"ours": ours.sweep_job(model, count)}
    jobs["lapack"] = ours.lapack_job(jobs["ours"])
    for name, each in ("greedy", greedy.rom), ("random", random.rom), ("full", peer.fom):
        jobs[name] = in_turn(each.output, [peer.mu(values) for values in truth.points])
    seconds = medians(jobs, min(effort.repeats, 3))
    seconds |= {name: seconds[name] / count for name in ("ours", "lapack")}
    rows = {
        "ours": {"modes": model._reduced.rom.size, "offline": offline},
        **{name: _summary(stage) for name, stage in stages.items()},
        "full": {"modes": model._training.unknowns, "offline": 0.0},
    }
    errors = {"ours": truth.error_of(model)} | {
        name: truth.errors(partial(peer.fields, stage=stages.get(name))).max()
        for name in (*stages, "full")
    }
    rows["ours"] |= {"lapack": seconds["lapack"], "method": model._training.method}
    return [
        {"name": name, **row, "error": errors[name], "seconds": seconds[name]}
        for name, row in rows.items()
    ]
