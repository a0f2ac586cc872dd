"""Runs the job of `cases.simulators.pyfmi` with PyFMI's defaults, in a Python that has PyFMI."""

import json
import sys

import numpy as np
from pyfmi import load_fmu

job = json.loads(sys.argv[1])
kind = {"CoSimulation": "CS", "ModelExchange": "ME"}[job["interface"]]
fmu = load_fmu(job["path"], kind=kind, log_level=3, log_file_name="pyfmi.log")
for name, value in job["values"].items():
    fmu.set(name, value)
signals = (job["inputs"], np.array(job["table"])) if job["inputs"] else ()
try:
    result = fmu.simulate(final_time=job["stop"], input=signals, options={"ncp": 400})
finally:
    print(*fmu.get_log(), sep="\n")
columns = {name: result[name] for name in ["time", *fmu.get_output_list()]}
np.savez("pyfmi.npz", **columns, steps=result.solver.statistics["nsteps"] if kind == "ME" else 400)
