"""Running exported files in the real simulators, at their default tolerances."""

import csv
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import fmpy
import numpy as np

INTERFACES = ["CoSimulation", "ModelExchange"]


def ngspice(netlist, currents, outputs, stop, steps=400, analysis=None, name=None):
    """The times, and the voltages ``(outputs, times)``, under a source's text for each input."""
    inputs, nodes = [f"in{k}" for k in range(len(currents))], [f"out{k}" for k in range(outputs)]
    lines = ["A test bench", f'.include "{netlist.name}"']
    lines += [f"I{node} 0 {node} {text}" for node, text in zip(inputs, currents, strict=True)]
    lines += [f"X1 {' '.join(inputs + nodes)} {name or netlist.stem}", ".control", "set numdgt=15"]
    lines += ["set wr_singlescale", analysis or f"tran {stop / steps} {stop} uic"]
    lines += [f"wrdata results.txt {' '.join(f'v({node})' for node in nodes)}", "quit", ".endc"]
    (netlist.parent / "bench.sp").write_text("\n".join([*lines, ".end", ""]))
    command = ["ngspice", "-b", "bench.sp"]
    run = subprocess.run(command, cwd=netlist.parent, capture_output=True, text=True, timeout=60)
    assert not [word for word in ("error", "warning", "abort") if word in run.stderr.lower()], run
    times, *voltages = np.loadtxt(netlist.parent / "results.txt", ndmin=2).T
    return times, np.array(voltages)


def pyfmi_python():
    """A Python that has PyFMI: the one that DDVS_PYFMI_PYTHON names, or this one, or None."""
    return os.environ.get("DDVS_PYFMI_PYTHON") or (find_spec("pyfmi") and sys.executable)


def pyfmi(path, interface, values, traces, stop):
    """PyFMI's result by names, and the ``steps`` that its solver took.

    It runs in a process of its own, since conda's PyFMI may need another Python.
    """
    times, inputs = traces
    job = {"path": str(path), "interface": interface, "values": values, "stop": stop}
    job |= {"inputs": list(inputs), "table": np.column_stack([times, *inputs.values()]).tolist()}
    command = [pyfmi_python(), "-I", Path(__file__).with_name("pyfmi_run.py"), json.dumps(job)]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=60)
    if run.returncode:
        raise RuntimeError(run.stdout + run.stderr)
    return dict(np.load(path.parent / "pyfmi.npz"))


CONNECTORS = """package Modelica package Blocks package Interfaces
connector RealInput = input Real; connector RealOutput = output Real;
end Interfaces; end Blocks; end Modelica;"""
"""All that an imported FMU needs of the Modelica Standard Library, which conda's omc lacks."""


def openmodelica(path, values, inputs, stop):
    """The result by names of an imported FMU. ``inputs`` are Modelica expressions of ``time``."""
    changed = ", ".join(f"{name} = {value!r}" for name, value in values.items())
    equations = "".join(f"part.{name} = {text}; " for name, text in inputs.items())
    bench = f"model Bench {path.stem}_me_FMU part({changed}); equation {equations}end Bench;"
    script = f"""loadString("{CONNECTORS}"); loadFile(importFMU("{path.name}"));
        loadString("{bench}");
        simulate(Bench, stopTime={stop}, numberOfIntervals=400, outputFormat="csv");
        getErrorString();"""
    (path.parent / "bench.mos").write_text(script)
    # The wrapper that importFMU writes for any FMU is not standard Modelica.
    command = ["omc", "--numProcs=1", "--allowNonStandardModelica=reinitInAlgorithms", "bench.mos"]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=60)
    if "The simulation finished successfully" not in run.stdout:
        raise RuntimeError(run.stdout + run.stderr)
    with (path.parent / "Bench_res.csv").open() as file:
        names, *rows = csv.reader(file)
    columns = np.array(rows, float).T
    return {name.removeprefix("part."): each for name, each in zip(names, columns, strict=True)}


def pwl(times, samples):
    """A SPICE source for a trace whose times repeat at its jumps."""
    times = times + 1e-9 * times[-1] * (np.diff(times, prepend=-1) == 0)
    return f"PWL({' '.join(f'{t:.15g} {x:.15g}' for t, x in zip(times, samples, strict=True))})"


def log(*arguments):
    """FMPy keeps one logger for the process, and calls it even after its instance is gone. So
    every instance is given one."""
    print(arguments[-1].decode())


def simulate(path, interface, values=None, traces=None, **options):
    """FMPy's result, for ``traces`` as times and a dict of inputs."""
    options.setdefault("logger", log)
    if traces and traces[1]:
        times, inputs = traces
        options["input"] = np.rec.fromarrays([times, *inputs.values()], names=["time", *inputs])
    return fmpy.simulate_fmu(
        str(path),
        fmi_type=interface,
        start_values=dict(values or {}),
        record_events=False,
        **options,
    )


def ladder_in_ngspice(netlist, times):
    """The junction's rise at ``times`` under 1 W, from a run for each decade."""
    found = np.empty(len(times))
    for decade in np.unique(decades := np.ceil(np.log10(times) - 1e-9)):
        stop = 1.001 * 10**decade
        lines = ["A step", f'.include "{netlist.name}"', "I1 0 j 1", f"X1 j 0 {netlist.stem}"]
        lines += [".control", "set numdgt=15", f"tran {stop / 4000} {stop} uic"]
        lines += ["wrdata results.txt v(j)", "quit", ".endc", ".end", ""]
        (netlist.parent / "bench.sp").write_text("\n".join(lines))
        subprocess.run(
            ["ngspice", "-b", "bench.sp"], cwd=netlist.parent, capture_output=True, check=True
        )
        own = decades == decade
        found[own] = np.interp(times[own], *np.loadtxt(netlist.parent / "results.txt").T)
    return found
