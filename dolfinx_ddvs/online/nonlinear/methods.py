"""Which method steps an equation."""

from __future__ import annotations

from dolfinx_ddvs.online.nonlinear.equation import Control, SteppedEquation
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.integrator import Integrator, Progress
from dolfinx_ddvs.online.nonlinear.radau import Radau
from dolfinx_ddvs.online.nonlinear.sdirk import Sdirk
from dolfinx_ddvs.signals.timeline import Timeline


def method_for(equation: SteppedEquation) -> type[Integrator]:
    return Sdirk if equation.stores else Radau


def integrate(
    equation: SteppedEquation, timeline: Timeline, control: Control, together: bool = False
) -> History:
    """From the initial value to the timeline's ends. See `Integrator` for ``together``."""
    end = timeline.factors.t_end if timeline.ends is None else timeline.ends
    assert end is not None
    progress = Progress.initial(equation, timeline, control)
    return method_for(equation)(equation, timeline, control, progress, together).run(end)
