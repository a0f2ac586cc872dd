"""An FMU that is stepped by hand, and the mark of the tests that need ngspice."""

import contextlib
import shutil

import fmpy
import pytest

from cases.simulators import log

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


class Slave:
    """A Co-Simulation instance that is driven by names."""

    def __init__(self, path, values):
        description = fmpy.read_model_description(str(path))
        self.references = {v.name: v.valueReference for v in description.modelVariables}
        folder = path.with_suffix("")
        if not folder.exists():  # instances then share one loaded library
            fmpy.extract(str(path), str(folder))
        self.fmu = fmpy.instantiate_fmu(str(folder), description, "CoSimulation", logger=log)
        self.start(values)

    def start(self, values):
        self.t = 0.0
        self.fmu.setupExperiment(startTime=0.0)
        self.set(values)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values):
        self.fmu.setReal([self.references[name] for name in values], list(values.values()))

    def step(self, dt, inputs=None):
        self.set(inputs or {})
        self.fmu.doStep(self.t, dt)
        self.t += dt

    def __getitem__(self, name):
        return self.fmu.getReal([self.references[name]])[0]


@contextlib.contextmanager
def slave(path, values):
    instance = Slave(path, values)
    try:
        yield instance
    finally:
        instance.fmu.freeInstance()
