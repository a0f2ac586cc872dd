"""Model order reduction for parametric parabolic problems written in UFL.

Only the names in ``__all__`` are public. Each is imported on first use, so that a saved model
opens where FEniCSx is not installed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dolfinx_ddvs.errors import (
    ExtrapolationWarning,
    FormError,
    ModelFileError,
    ToleranceError,
    ToleranceWarning,
)

if TYPE_CHECKING:
    from dolfinx_ddvs.assembly import Assembly
    from dolfinx_ddvs.export.state_space import StateSpace
    from dolfinx_ddvs.forms.discrete.boundary import dirichletbc
    from dolfinx_ddvs.forms.outputs.peak import Peak
    from dolfinx_ddvs.forms.outputs.probe import Probe
    from dolfinx_ddvs.forms.random_field import RandomField
    from dolfinx_ddvs.forms.shape.shape import Shape
    from dolfinx_ddvs.forms.symbols import Input, Parameter, Time
    from dolfinx_ddvs.impedance import Impedance
    from dolfinx_ddvs.model import Model, load
    from dolfinx_ddvs.observer import Observer
    from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
    from dolfinx_ddvs.problem import NonlinearProblem, Problem
    from dolfinx_ddvs.reduction import reduce
    from dolfinx_ddvs.signals.feedback import Feedback
    from dolfinx_ddvs.solution import Solution
    from dolfinx_ddvs.stepper import Stepper
    from dolfinx_ddvs.sweep import Sweep

__all__ = [
    "FTDDVS",
    "FTVS",
    "Assembly",
    "ExtrapolationWarning",
    "Feedback",
    "FormError",
    "Impedance",
    "Input",
    "Model",
    "ModelFileError",
    "NonlinearProblem",
    "Observer",
    "Parameter",
    "Peak",
    "Probe",
    "Problem",
    "RandomField",
    "Shape",
    "Solution",
    "StateSpace",
    "Stepper",
    "Sweep",
    "Time",
    "ToleranceError",
    "ToleranceWarning",
    "dirichletbc",
    "load",
    "reduce",
]

_WITHOUT_FENICS = {
    "FTDDVS": "offline.ddvs.methods",
    "FTVS": "offline.ddvs.methods",
    "Feedback": "signals.feedback",
    "Impedance": "impedance",
    "Model": "model",
    "Observer": "observer",
    "Solution": "solution",
    "StateSpace": "export.state_space",
    "Stepper": "stepper",
    "Sweep": "sweep",
    "load": "model",
}
_WITH_FENICS = {
    "Assembly": "assembly",
    "Input": "forms.symbols",
    "NonlinearProblem": "problem",
    "Parameter": "forms.symbols",
    "Peak": "forms.outputs.peak",
    "Probe": "forms.outputs.probe",
    "Problem": "problem",
    "RandomField": "forms.random_field",
    "Shape": "forms.shape.shape",
    "Time": "forms.symbols",
    "dirichletbc": "forms.discrete.boundary",
    "reduce": "reduction",
}


def __getattr__(name: str) -> Any:
    module = _WITHOUT_FENICS.get(name) or _WITH_FENICS.get(name)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _WITH_FENICS:
        import_module(f"{__name__}.base.dependencies").require_dolfinx()
    globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
