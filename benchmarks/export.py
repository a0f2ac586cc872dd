"""What an export costs, and how far each simulator then is from the model itself.

Run as ``python -m benchmarks.export [--quick]``. The part is the package of `cases.parts`, in
kelvin, with four powers in [0, 5] W that switch at random. All tolerances are the defaults.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import fmpy
import numpy as np
from scipy import signal

import dolfinx_ddvs as ddvs
from benchmarks.machine import describe
from benchmarks.markdown import markdown, rounded, short
from cases import parts
from cases.simulators import INTERFACES, ngspice, pwl, simulate

VALUES = {"h0": 2000.0, "h1": 30.0, "h2": 8.0}
LEVELS, STEPS = 10, 500


def timed(work):
    """The result and the seconds that it took, in the compiler or the simulator too."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measure(model, t_end, folder):
    """A row for each client: states, seconds to export and to simulate, and the largest gap."""
    space, making = timed(lambda: model.state_space(VALUES))
    names = space.inputs[:-1]
    levels = np.random.default_rng(0).uniform(0, 5, (len(names), LEVELS))
    edges = np.linspace(0, t_end, LEVELS + 1).repeat(2)[1:-1]
    traces = dict(zip(names, levels.repeat(2, axis=1), strict=True))
    ramps = edges + 1e-9 * t_end * (np.diff(edges, prepend=-1) == 0)
    solution = model.solve(VALUES | {name: (ramps, each) for name, each in traces.items()})

    def row(client, states, making, running, times, outputs):
        exact = [solution.output(name, np.minimum(times, t_end)) for name in space.outputs]
        gap = abs(np.array(outputs) - exact).max()
        return [client, str(states), rounded(making), rounded(running), short(gap)]

    grid = np.linspace(0, t_end, STEPS + 1)
    held = levels[:, np.minimum(np.arange(STEPS + 1) * LEVELS // STEPS, LEVELS - 1)]
    given = np.vstack([held, np.ones(STEPS + 1)]).T
    found, running = timed(lambda: signal.lsim(space.to_scipy(), given, grid, space.x0, False)[1])
    yield row("`scipy.signal.lsim`", len(space.A), making, running, grid, found.T)

    if shutil.which("ngspice"):
        _, making = timed(lambda: model.export(folder / "part.cir", VALUES))
        currents = [pwl(edges, each) for each in traces.values()]
        bench = folder / "part.cir", currents, len(space.outputs), t_end, STEPS
        (times, found), running = timed(lambda: ngspice(*bench))
        yield row("ngspice", len(space.A), making, running, times, found)

    _, making = timed(lambda: model.export(folder / "part.fmu"))
    states = fmpy.read_model_description(str(folder / "part.fmu")).numberOfContinuousStates
    for interface in INTERFACES:
        run = folder / "part.fmu", interface, VALUES, (edges, traces)
        result, running = timed(lambda run=run: simulate(*run, output_interval=grid[1]))
        found = [result[name] for name in space.outputs]
        yield row(f"FMPy, {interface}", states, making, running, result["time"], found)


def main(quick):
    case = parts.package(30.0 if quick else 2.0, watts=5.0, ambient=293.15)
    problem, rows = case.problem(), []
    for atol in (0.05,) if quick else (0.05, 0.001):
        model = ddvs.reduce(problem, atol=atol)
        with tempfile.TemporaryDirectory() as folder:
            found = measure(model, case.t_end, Path(folder))
            rows += [[f"{atol:g}", str(model.size), *each] for each in found]
    header = ["`atol` (K)", "Modes", "Client", "States", "Export (s)", "Run (s)", "Gap (K)"]
    print(f"{markdown(header, rows)}\n\n{describe()}")


if __name__ == "__main__":
    main("--quick" in sys.argv)
