"""An FMU that is stepped by hand, and the mark of the tests that need ngspice."""

import contextlib
import shutil

import fmpy
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Error

from cases.simulators import log

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


class Slave:
    """An instance that is driven by names."""

    def __init__(self, path, values, start=0.0, stop=None, interface="CoSimulation"):
        description = fmpy.read_model_description(str(path))
        self.references = {v.name: v.valueReference for v in description.modelVariables}
        folder = path.with_suffix("")
        if not folder.exists():  # instances then share one loaded library
            fmpy.extract(str(path), str(folder))
        self.fmu = fmpy.instantiate_fmu(str(folder), description, interface, logger=log)
        self.start(values, start, stop)

    def start(self, values, start=0.0, stop=None):
        self.t = start
        self.fmu.setupExperiment(startTime=start, stopTime=stop)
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
def slave(path, values, **options):
    instance = Slave(path, values, **options)
    try:
        yield instance
    finally:
        instance.fmu.freeInstance()


@contextlib.contextmanager
def failure(capsys, message):
    """A call that returns fmi2Error, and logs ``message``."""
    with pytest.raises(FMICallException) as caught:
        yield
    assert caught.value.status == fmi2Error and message in capsys.readouterr().out
