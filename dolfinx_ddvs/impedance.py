"""An output's response to a unit step of an input, and its thermal networks."""

from __future__ import annotations

import math
import os
from contextlib import closing
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.export.ladders import plecs_description, spice_ladder
from dolfinx_ddvs.fields.curves import plot_impedance
from dolfinx_ddvs.fields.paths import read_path
from dolfinx_ddvs.online.beyond import networks
from dolfinx_ddvs.online.reduced import NEVER, Reduced
from dolfinx_ddvs.online.step_response import STEP_TOL, ramp
from dolfinx_ddvs.online.trust import high_levels, require_trusted
from dolfinx_ddvs.storage.atomic import Draft

PER_DECADE, MOST_STAGES = 16, 20
SETTLED = 12.0
"""Longest time constants, after which a response is at rest to five digits."""
CONCAVE = 0.7
"""A ladder's response lies above every line from 0 to a later value. A response that falls below
this share of one arrives late, and is a mutual one."""
FAINT = 3e-3
"""With no ``t_min``, networks are fitted from this share of the total resistance on."""
SLACK = 1 - 1e-9


class Impedance:
    """What ``model.impedance`` returns. Call it with times for its values."""

    def __init__(self, reduced: Reduced, values: Any, input: str, output: str) -> None:
        if reduced.t_end is None:
            raise ValueError("This problem is steady, so it has no impedance. Give it a t_end.")
        if input not in reduced.inputs:
            raise ValueError(f"There is no input {input!r}; the inputs are {list(reduced.inputs)}.")
        reduced.output(output)
        point, rom = reduced.read_parameters(values), reduced.rom.reduced("impedance")
        if not rom.is_linear:
            raise ValueError(
                "This model is nonlinear or its operator varies, so it has no impedance. For its "
                "response to one step, use model.solve."
            )
        self._response = rom.step_response(point, input, output)
        require_trusted(reduced, point, high_levels(reduced), lasting=True)
        self._reduced, self._window, self._names = reduced, reduced.t_end, (input, output)
        self._values = reduced.parameters.describe(point[0])
        self._horizon = reduced.horizon
        if rom.is_diagonalised and reduced.has_lasting_dynamics(point):
            self._horizon = math.inf
        slowest = self._response.rates.real.min(initial=1 / self._window)
        self._settles = self._horizon == math.inf and slowest > NEVER / self._window
        self._last = SETTLED / slowest if self._settles else min(self._horizon, 100 * self._window)

    def __repr__(self) -> str:
        return (
            f"<Impedance from {self._names[0]!r} to {self._names[1]!r}, t_min = {self.t_min:.2g}>"
        )

    @cached_property
    def t_min(self) -> float:
        """The time from which it is right to 1%: the ``t_min`` of ``reduce``, or else the time
        from which the model's largest error is that small. It is infinite if there is none."""
        training, (input, output) = self._reduced.training, self._names
        assert training is not None
        ranges = {each.name: each for each in self._reduced.parameters.input_ranges}
        step = (ranges[input].high - ranges[input].low) / 2 if input in ranges else 1.0
        times = self._times(1e-12 * self._window)
        poor = (
            STEP_TOL * abs(self._response(times)[0])
            < training.output_errors.get(output, np.inf) / step
        )
        first = np.append(times, np.inf)[np.flatnonzero(poor).max(initial=-1) + 1]
        return min(float(first), math.inf if training.shortfall else training.t_min)

    def _times(self, first: float) -> Array:
        last = max(self._last, min(100 * first, self._horizon))
        return np.geomspace(first, last, 2 + int(PER_DECADE * np.log10(last / first)))

    def _require_from(self, earliest: float) -> None:
        if earliest < SLACK * self.t_min or self.t_min == math.inf:
            known = f"only from t = {self.t_min:.3g}" if self.t_min < math.inf else "at no time"
            raise ToleranceError(
                f"This impedance is right to 1% {known}. Train with "
                f"reduce(..., t_min={min(earliest, self._window):.3g})."
            )

    def __call__(self, times: ArrayLike) -> Any:
        """Its values, of the shape of ``times``. At infinity it is the total resistance."""
        given = _read(times, "times")
        if (given < 0).any():
            raise ValueError(f"The times must not be negative, but hold {given.min():g}.")
        self._require_from(given[given > 0].min(initial=math.inf))
        if (latest := given.max(initial=0.0)) == math.inf:
            self._require_rest()
        elif SLACK * latest > self._horizon:
            raise self._reduced.past_horizon(latest)
        own = np.minimum(given, 1e3 * self._last) if self._settles else given
        return self._response(own.ravel())[0].reshape(given.shape)[()]

    def frequency(self, omega: ArrayLike) -> Any:
        """Its complex transfer function, at angular frequencies up to ``2 pi / t_min``."""
        given = _read(omega, "omega")
        if self._horizon < math.inf or not given.all():
            self._require_rest()
        highest = abs(given).max(initial=0.0)
        self._require_from(2 * np.pi / highest if highest else math.inf)
        return self._response.transfer(1j * given.ravel())[0].reshape(given.shape)[()]

    def _require_rest(self) -> None:
        if not self._settles:
            raise ToleranceError(
                "This response never settles, as in an insulated body, or the model does not hold "
                "up to rest. So it has no total resistance, and no network."
            )

    @cached_property
    def _is_self(self) -> bool:
        self._require_rest()
        self._require_from(math.inf)
        values = self._response(times := self._times(self.t_min / 100))[0]
        rising = values[-1] >= (1 - 2 * STEP_TOL) * values.max() > 0
        return bool(rising and (values >= CONCAVE * ramp(values, times)).all())

    def foster(self, n: int) -> tuple[Array, Array]:
        """``(R, tau)`` of ``n`` terms, the fastest first, with the exact total resistance.

        They are fitted in relative error over log time. For a self-impedance all are positive.
        """
        if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= MOST_STAGES:
            raise ValueError(f"A network has 1 to {MOST_STAGES} stages, not {n!r}.")
        positive, times = self._is_self, self._times(self.t_min)
        if not (values := self._response(times)[0]).any():
            raise ValueError(f"The input {self._names[0]!r} does not move {self._names[1]!r}.")
        if positive and self.t_min != getattr(self._reduced.training, "t_min", None):
            times, values = (each[values >= FAINT * values[-1]] for each in (times, values))
        return networks.foster(times, values, float(self(math.inf)), int(n), positive)

    def cauer(self, n: int) -> tuple[Array, Array]:
        """``(R, C)`` of the ladder with the impedance of `foster`, from the junction outward."""
        self._require_self("Cauer ladder")
        return networks.cauer(*self.foster(n))

    def _require_self(self, what: str) -> None:
        if not self._is_self:
            raise ValueError(
                f"The response of {self._names[1]!r} to {self._names[0]!r} arrives late or falls, "
                f"as a mutual impedance does, and so has no {what}. Use foster(n), whose terms may "
                "be negative, or model.export."
            )

    def plot(self) -> Any:
        """A Matplotlib figure, log-log, with the curves of settled pulses at several duties."""
        self._require_from(math.inf)
        times, title = self._times(self.t_min), f"From {self._names[0]} to {self._names[1]}"
        return plot_impedance(times, lambda x: self._response(times, x)[0], title, self._settles)

    def export(self, path: str | os.PathLike[str], n: int) -> None:
        """Write ``n`` stages, atomically: a Cauer ladder as ``.cir``, or for PLECS an ``.xml``."""
        target = read_path(path, (".cir", ".xml"))
        comment = f"{self!r}"[1:-1] + f", at {self._values}" * (0 < len(self._values) <= 20)
        if target.suffix.lower() == ".cir":
            data = spice_ladder(*self.cauer(n), target.stem, comment)
        else:
            self._require_self("thermal description for PLECS")
            data = plecs_description(*self.foster(n), target.stem, comment)
        with closing(Draft(target)) as draft:
            draft.file.write(data)
            draft.commit()


def _read(given: Any, what: str) -> Array:
    array = np.asarray(given)
    if array.dtype.kind not in "fiu" or np.isnan(array).any():
        raise ValueError(f"{what} must be real numbers, not {given!r:.80}.")
    return array.astype(float)
