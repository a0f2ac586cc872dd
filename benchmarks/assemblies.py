"""Packs of 12 to 1,000 cells, and 16 chiplets, beside a plain time loop of the whole."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import Effort
from benchmarks.timing import medians, timed
from cases import systems

ATOL, INTERVALS = 0.1, 20
FINE = 400
"""Steps of the loop that errors are measured against. Its own are about 0.01 K."""


def assemblies(effort: Effort) -> list[dict]:
    quick = effort.coarsening > 1
    fineness, (timed_pack, long, most) = (0.2, (2, 2, 2)) if quick else (1.0, (96, 200, 1000))
    few = 2 if quick else 12
    rows = [_checked(f"{few} cells", systems.pack(few, fineness), True)]
    if not quick:
        rows += [
            _checked("48 cells", systems.pack(48)),
            _checked("16 chiplets", systems.chiplets()),
        ]
    steps = rows[0]["steps"]
    # A process of its own, for the peak memory. One that is spawned would inherit this one's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        large = pool.submit(_timed, (timed_pack, most), fineness).result()
    large[0]["plain"], large[0]["steps"] = _plain(timed_pack, fineness, steps), steps
    plain = {"name": f"{long} cells", "plain": _plain(long, fineness, steps), "steps": steps}
    return [*rows, large[0], plain, large[1]]


def _case(system: systems.System, ranges: dict, seed: int, corner: bool = False) -> tuple:
    """Parameters that training never saw, and powers that switch between none and all."""
    random = np.random.default_rng([seed, 2024])
    shares = random.integers(2, size=len(ranges)) if corner else random.random(len(ranges))
    pairs = zip(ranges.items(), shares, strict=True)
    values = {name: low * (high / low) ** share for (name, (low, high)), share in pairs}
    return values, 1.0 * random.integers(2, size=(len(system.powers), INTERVALS))


def _trained(name: str, system: systems.System) -> tuple[dict, ddvs.Model]:
    assembly = system.assembly()
    seconds, model = timed(lambda: ddvs.reduce(assembly, atol=ATOL))
    row = {"name": name, "unknowns": model._training.unknowns, "modes": model.size}
    return row | {
        "offline": seconds,
        "promised": max(model._training.output_errors.values()),
    }, model


def _outputs(system: systems.System, model: ddvs.Model, values: dict, levels: np.ndarray) -> dict:
    solution, times = model.solve(values | system.traces(levels)), np.linspace(0, system.t_end, 101)
    return {name: solution.output(name, times)[1:] for name in model._reduced.outputs}


def _gap(found: dict, exact: dict) -> float:
    return max(abs(found[name] - each).max() for name, each in exact.items())


def _checked(name: str, system: systems.System, matched: bool = False) -> dict:
    """If ``matched``, with the fewest hundreds of steps at which a plain loop is as accurate."""
    row, model = _trained(name, system)
    (inside, switching), (corner, other) = (
        _case(system, model.parameters, k, bool(k)) for k in (0, 1)
    )
    alone = np.eye(len(system.powers))[:, [len(system.powers) // 2]]
    errors = []
    for values, levels in (corner, alone), (corner, other), (inside, switching):
        plain = systems.Plain(system, values)
        exact = plain.loop(levels, FINE)
        errors.append(_gap(_outputs(system, model, values, levels), exact))
    row |= {"alone": errors[0], "switching": max(errors[1:])}
    if matched:
        enough = (
            n for n in range(100, FINE, 100) if _gap(plain.loop(levels, n), exact) <= max(errors)
        )
        row["steps"] = next(enough, FINE)
    return row | medians({"online": lambda: _outputs(system, model, values, levels)}, 3)


def _timed(counts: tuple[int, int], fineness: float) -> list[dict]:
    """Their solves take turns."""
    rows, jobs = [], {}
    for index, count in enumerate(counts):
        system = systems.pack(count, fineness)
        row, model = _trained(f"{count:,} cells", system)
        given = system, model, *_timed_case(system, count)
        rows.append(row)
        jobs[index] = lambda given=given: _outputs(*given)
    for index, seconds in medians(jobs, 5).items():
        rows[index]["online"] = seconds
    rows[-1]["memory"] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rows


def _timed_case(system: systems.System, count: int) -> tuple:
    values, levels = _case(system, {f"cell{i}.k": (0.7, 1.3) for i in range(count)}, 2)
    return values | {"air": 6.0, "pad": 150.0, "filler": 1200.0, "flow": 0.03}, levels


def _plain(count: int, fineness: float, steps: int) -> float:
    """Its factorization and its steps, without the assembly of its matrices."""
    system = systems.pack(count, fineness)
    values, levels = _timed_case(system, count)
    plain = systems.Plain(system, values)
    return timed(lambda: plain.loop(levels, steps))[0]
