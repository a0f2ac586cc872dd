"""Running exported files in the real simulators, at their default tolerances."""

import subprocess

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
    run = subprocess.run(command, cwd=netlist.parent, capture_output=True, text=True, timeout=120)
    assert not [word for word in ("error", "warning", "abort") if word in run.stderr.lower()], run
    times, *voltages = np.loadtxt(netlist.parent / "results.txt", ndmin=2).T
    return times, np.array(voltages)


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
