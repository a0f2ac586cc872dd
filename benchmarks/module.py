"""A power module's impedance, cycles, self-heating and virtual sensor, beside the full order."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import Effort
from benchmarks.timing import in_turn, medians, timed
from cases import parts, reference
from cases.simulators import ladder_in_ngspice

ATOL, T_MIN = 0.1, 1e-5
VALUES = {"h": 7300.0, "solder": 31.0}
"""Which training never saw."""
AMPS = [0, 2, 2, 5, 8, 10], [110, 110, 40, 130, 130, 0]
NOISE, DRIFT = 0.1, 3.0
"""Of the thermistor, in K, and of the power, in W after a second."""


def module(effort: Effort) -> list[dict]:
    quick = effort.coarsening > 1
    cell = 16.0 if quick else 1.0
    case = parts.power_module(cell)
    problem = case.problem()
    model = ddvs.reduce(problem, atol=ATOL, t_min=T_MIN)
    row = {"unknowns": model._training.unknowns, "modes": model.size}
    row["modes without"] = ddvs.reduce(problem, atol=ATOL).size
    row |= _impedance(case, model) | _cycle(problem, model, effort) | _year(model, effort)
    return [row | _feedback(cell, problem, model, effort) | _observer(problem, model, effort)]


def _impedance(case: reference.Case, model: ddvs.Model) -> dict:
    times, exact = reference.step_responses(case, VALUES, "igbt", T_MIN)
    zth = model.impedance(VALUES, "igbt", "Tj")
    R, tau = zth.foster(6)
    foster = -np.expm1(-times[:, None] / tau) @ R
    if not shutil.which("ngspice"):
        raise SystemExit("This part runs a netlist: install ngspice.")
    with tempfile.TemporaryDirectory() as folder:
        zth.export(path := Path(folder, "igbt.cir"), 6)
        ladder = ladder_in_ngspice(path, times)
    pairs = {
        "zth": (zth(times), exact["Tj"]),
        "foster": (foster, exact["Tj"]),
        "cauer": (ladder, foster),
    }
    return {name: abs(found / true - 1).max() for name, (found, true) in pairs.items()}


def _cycle(problem: ddvs.Problem, model: ddvs.Model, effort: Effort) -> dict:
    period, count, times = 0.1, 300, np.linspace(0, 0.1, 101)
    edges, levels = period * np.array([0, 0.3, 0.3, 1]), np.array([200.0, 200, 0, 0])
    every = np.maximum.accumulate((period * np.arange(count)[:, None] + edges).ravel())
    every[4::4] = every[3:-1:4]
    values = VALUES | {"igbt": (edges, levels), "diode": 30.0}
    full = problem.solve(values | {"igbt": (every, np.tile(levels, count))}, t_end=every[-1])
    cycle, last = model.periodic(values, period), (count - 1) * period + times
    gaps = [cycle.output(x, times) - full.output(x, last) for x in ("Tj", "Td", "ntc")]
    cases = [values | {"h": h} for h in (5e3, 9e3)]
    jobs = {
        "periodic": in_turn(lambda x: model.periodic(x, period).output("Tj", times), cases),
        "period": in_turn(lambda x: model.solve(x, t_end=period).output("Tj", times), cases),
    }
    return {"cycle": np.abs(gaps).max()} | medians(jobs, effort.repeats)


def _year(model: ddvs.Model, effort: Effort) -> dict:
    watts = np.random.default_rng(0).uniform(0, 200, 8761)

    def run(count: int) -> np.ndarray:
        hours = 3600.0 * np.arange(count + 1)
        values = VALUES | {"igbt": (hours, watts[: count + 1]), "diode": 30.0}
        return model.solve(values, t_end=hours[-1]).output("Tj", hours)

    return medians({"year": lambda: run(8760), "tenth": lambda: run(876)}, effort.repeats)


def _losses(kelvin, amps):
    return 4e-3 * amps**2 * (kelvin / 300) ** 2.3


def _feedback(cell: float, problem: ddvs.Problem, model: ddvs.Model, effort: Effort) -> dict:
    nonlinear, values = parts.power_module(cell, _losses), VALUES | {"diode": 30.0}
    times = np.linspace(0, 10, 201)
    seconds, full = timed(lambda: nonlinear.solve(values | {"amps": AMPS}))
    if effort.coarsening == 1:
        full = parts.power_module(cell, _losses, averaged=True).solve(values | {"amps": AMPS})
    law = ddvs.Feedback(lambda y: _losses(y["Tj"], y["amps"]), amps=AMPS)

    def closed() -> np.ndarray:
        return model.solve(values | {"igbt": law}).output("Tj", times)

    cold, warm = (problem.solve(VALUES | {"igbt": x, "diode": 0}, t_end=100) for x in (0, 1))
    resistance, low, high = warm.output("Tj", 100) - cold.output("Tj", 100), 0.9, 1.1
    for _ in range(2 * effort.repeats):
        gain = (low + high) / 2
        linear = ddvs.Feedback(
            lambda y, gain=gain: 0.02 + gain / resistance * (y["Tj"] - parts.COOLANT)
        )
        try:
            model.steady(VALUES | {"igbt": linear, "diode": 0})
            low = gain
        except ddvs.ToleranceError:
            high = gain
    found = {"feedback": abs(closed() - full.output("Tj", times)).max(), "nonlinear": seconds}
    return (
        found | {"threshold": max(1 - low, high - 1)} | medians({"closed": closed}, effort.repeats)
    )


def _observer(problem: ddvs.Problem, model: ddvs.Model, effort: Effort) -> dict:
    """The power is a random walk with the drift that the observer is told."""
    random = np.random.default_rng(1)
    times = np.append(0, random.uniform(0.02, 0.08, 4 * effort.sweep).cumsum())
    fine = np.linspace(0, times[-1], 4 * len(times))
    walk = 100 + DRIFT * np.sqrt(fine[1]) * random.normal(size=len(fine)).cumsum()
    watts = abs(200 - abs(200 - walk))
    full = problem.solve(VALUES | {"igbt": (fine, watts), "diode": 30.0}, t_end=times[-1])
    truth, sensed = (full.output(name, times[1:]) for name in ("Tj", "ntc"))
    observer = model.observer(VALUES | {"diode": 30.0}, {"ntc": NOISE}, {"igbt": DRIFT})
    found = []
    for dt, reading in zip(np.diff(times), random.normal(sensed, NOISE), strict=True):
        observer.step(dt)
        observer.update({"ntc": reading})
        found.append((observer.output("Tj"), observer.std("Tj")))
    (estimates, spreads), size = np.transpose(found), model.size + 1
    errors, late = abs(estimates - truth), slice(len(truth) // 20, None)
    F, Q, row = 0.5 * np.eye(size), np.eye(size), np.ones(size)

    def bare() -> tuple:
        x, P = F @ row + row, F @ Q @ F.T + Q
        spread = P @ row
        gain = spread / (row @ spread + 1)
        return x + gain * (1 - row @ x), P - np.outer(gain, spread)

    def filtered(dt: float) -> None:
        observer.step(dt)
        observer.update({"ntc": reading})

    jobs = {
        "bare": bare,
        "filter": lambda: filtered(0.05),
        "uneven": in_turn(filtered, (0.04, 0.06)),
    }
    return medians(jobs, effort.repeats) | {
        "tracking": np.sqrt(np.mean(errors[late] ** 2)),
        "swing": np.ptp(truth[late]),
        "within": [np.mean(errors < k * spreads) for k in (1, 2)],
    }
