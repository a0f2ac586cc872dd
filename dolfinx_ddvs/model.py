"""A reduced model."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_dolfinx
from dolfinx_ddvs.base.table import Table, Tabular, table_of
from dolfinx_ddvs.fields.convergence import plot_convergence
from dolfinx_ddvs.impedance import Impedance
from dolfinx_ddvs.linalg.memory import require_room
from dolfinx_ddvs.observer import Observer
from dolfinx_ddvs.online.beyond.setting import Cycle, Rest, Setting, over
from dolfinx_ddvs.online.outputs import PeakOutput
from dolfinx_ddvs.online.reduced import Reduced, Training, worst_outputs
from dolfinx_ddvs.signals.times import read_duration
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.stepper import Stepper
from dolfinx_ddvs.storage import files, records
from dolfinx_ddvs.sweep import Sweep

if TYPE_CHECKING:
    from dolfinx_ddvs.export.state_space import StateSpace
    from dolfinx_ddvs.fields.parts import AnyFields
    from dolfinx_ddvs.problem import Solvable
    from dolfinx_ddvs.validation import Validation


class Model(Tabular):
    """What ``reduce`` and ``load`` return."""

    def __init__(
        self, reduced: Reduced, fields: AnyFields | None, origin: files.Origin | None = None
    ) -> None:
        self._reduced = reduced
        self._fields = fields
        self._origin = origin

    @property
    def _training(self) -> Training:
        assert self._reduced.training is not None
        return self._reduced.training

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's ``(low, high)``, in the order in which they were made."""
        return {each.name: (each.low, each.high) for each in self._reduced.parameters.ranges}

    @property
    def size(self) -> int:
        """The number of modes. Boundary and initial values are data, and are not counted."""
        return self._reduced.rom.size - self._reduced.rom.fixed

    @property
    def certified(self) -> bool:
        """Whether ``solution.error_estimate()`` is a proven bound."""
        return self._reduced.estimator is not None and self._reduced.estimator.certifies()

    def solve(self, values: Mapping[str, Any], *, t_end: float | None = None) -> Solution:
        """Solve for one value of each parameter, over the problem's window or up to ``t_end``.

        Each input is a number, a callable of time, a pair ``(times, samples)`` that is read as
        piecewise linear, or a `Feedback`.
        """
        return self._solve(over(self._reduced, t_end), values)

    def steady(self, values: Mapping[str, Any]) -> Solution:
        """The state at rest that is reached from the initial value, as a steady `Solution`.

        Each input is a number or a `Feedback`.
        """
        reduced = self._reduced
        return self._solve(Setting(reduced) if reduced.t_end is None else Rest(reduced), values)

    def periodic(self, values: Mapping[str, Any], period: float) -> Solution:
        """The settled cycle on ``[0, period]``, for inputs that are given over one period."""
        length = read_duration(period, "period", self._reduced.t_end)
        return self._solve(Cycle(self._reduced, length), values)

    def _solve(self, setting: Setting, values: Mapping[str, Any]) -> Solution:
        setting, point, given = setting.read(values, many=False)
        inputs = setting.closed(point, given)
        solution = Solution(setting, self._fields, point, inputs)
        setting.require_trusted(point, inputs)
        return solution

    def sweep(
        self, values: Any, *, t_end: float | None = None, progress: bool | None = None
    ) -> Sweep:
        """Solve for many samples: an array or a number for each parameter, or a DataFrame."""
        setting, points, inputs = over(self._reduced, t_end).read(values, many=True)
        return Sweep(setting, self._fields, points, inputs, progress)

    def stepper(self, values: Mapping[str, Any]) -> Stepper:
        """A `Stepper` at time 0. ``values`` has a number for each parameter and each input."""
        return Stepper(self._reduced, self._fields, *self._reduced.read_levels(values), 0.0)

    def observer(
        self,
        values: Mapping[str, Any],
        sensors: Mapping[str, float],
        unknown: Mapping[str, float] | None = None,
    ) -> Observer:
        """A `Stepper` with a Kalman filter, for a linear model.

        Args:
            values: As for `stepper`. For an unknown input they may hold a first guess.
            sensors: The standard deviation of the noise of each output that is measured.
            unknown: For each input that is to be estimated, the standard deviation of its drift in
                one unit of time.
        """
        return Observer(self._reduced, self._fields, values, sensors, unknown)

    def impedance(self, values: Mapping[str, Any], input: str, output: str) -> Impedance:
        """The response of an output to a unit step of an input, at one value of each parameter."""
        return Impedance(self._reduced, values, input, output)

    def sample(self, n: int, seed: int = 0) -> dict[str, Array]:
        """``n`` points spread evenly over the ranges and distributions, as an array for each."""
        space = self._reduced.parameters
        if isinstance(n, Integral):  # a Sobol' sequence is drawn in powers of two, and then copied
            require_room(f"{n:,} samples", 4 * int(n), len(space))
        return dict(zip(space.names, space.sample(n, seed).T.copy(), strict=True))

    def plot_convergence(self) -> Any:
        """The training history, as a Matplotlib figure."""
        return plot_convergence(self._training)

    def validate(
        self,
        problem: Solvable,
        n: int = 10,
        seed: int = 1,
        *,
        inputs: Mapping[str, Any] | None = None,
    ) -> Validation:
        """Compare with ``n`` full-order solves.

        Unless it is given, an input is held at the larger end of its range, or else at 1.
        """
        require_dolfinx()
        from dolfinx_ddvs.validation import validate

        return validate(self._reduced, self._fields, problem, n, seed, inputs)

    def save(self, path: str | os.PathLike[str], *, fields: bool = True) -> None:
        """Write one file, atomically. Under MPI every rank must call it.

        With ``fields=False`` the file is small, and gives outputs alone.
        """
        self._origin = files.save(path, self._reduced, self._fields, self._origin, fields)

    def state_space(
        self, values: Mapping[str, Any], *, outputs: Sequence[str] | None = None
    ) -> StateSpace:
        """The model as ``x' = A x + B w``, ``y = C x + D w``, at one value of each parameter.

        ``outputs`` chooses and orders the outputs. By default they are all but the peaks.
        """
        from dolfinx_ddvs.export.plant import plant_at, state_space

        return state_space(plant_at(self._reduced, values, outputs, "state space"))

    def export(
        self,
        path: str | os.PathLike[str],
        values: Mapping[str, Any] | None = None,
        *,
        outputs: Sequence[str] | None = None,
    ) -> None:
        """Write the model for another tool, atomically. Under MPI one rank is enough.

        The suffix chooses the format. ``.mat`` is the state space and ``.cir`` a SPICE subcircuit,
        both at ``values``. ``.fmu`` is an FMU with free parameters, which start at ``values``.
        ``outputs`` chooses and orders the outputs.
        """
        from dolfinx_ddvs.export.formats import export

        export(self._reduced, path, values, outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the plain data: no caches, and no fields, since a function space cannot travel."""
        origin = self._origin if self._fields is None else files.Origin()
        return _unpickle, (*records.encode(self._reduced, "model"), origin)

    def __copy__(self) -> Model:
        return Model(self._reduced, self._fields, self._origin)

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        """A copy with no caches. It shares the fields, which never change."""
        plain = copy.deepcopy(records.encode(self._reduced, "model"))
        return Model(_unpickle(*plain, None)._reduced, self._fields, self._origin)

    @property
    def _table(self) -> Table:
        reduced, training = self._reduced, self._training
        window = "steady" if reduced.t_end is None else f"0 <= t <= {reduced.t_end:g}"
        estimate = "a proven bound" if self.certified else "an estimate, not a bound"
        rows = [
            ("full order", f"{training.unknowns} unknowns, {window}"),
            *(("size", line) for line in training.sizes),
            ("parameters", _listed(reduced.parameters.names)),
            ("inputs", _listed(reduced.inputs)),
            ("outputs", _listed(tuple(reduced.outputs))),
            *(("peak", line) for line in _peaks(reduced)),
            (
                "error reached",
                f"{training.error:.1e} (tol = {training.tol:g}){_averaged(reduced, training)}",
            ),
            *(("output error", line) for line in _output_errors(reduced, training)),
            ("accurate", _horizon(reduced)),
            (
                "impedances",
                f"right to 1% from t = {training.t_min:g}" * (training.t_min < math.inf),
            ),
            ("tol missed", training.shortfall),
            ("error_estimate", estimate if reduced.estimator else ""),
            ("offline time", f"{training.seconds:.3g} s, {training.full_solves} full solves"),
            *(("note", line) for line in training.notes),
        ]
        return table_of(f"Reduced model: {training.method}", rows)


def load(path: str | os.PathLike[str], V: Any = None) -> Model:
    """Open a model that ``model.save`` wrote. Nothing in the file is run.

    Args:
        path: The file.
        V: The problem's function space, made again on any number of ranks, all of which must
            then call this. Without it the model gives no fields, and needs no FEniCSx. For an
            assembly's model it is the `Assembly`, and for several spaces a list of them or their
            ``ufl.MixedFunctionSpace``.

    Raises:
        ModelFileError: The file is damaged, foreign or too new, or ``V`` is another space.
    """
    if V is None:
        return Model(*files.load(path, None))
    require_dolfinx()
    from dolfinx_ddvs.fields.functions import named_spaces

    return Model(*files.load(path, V._spaces if hasattr(V, "_statement") else named_spaces(V)))


def _unpickle(
    listed: list[dict[str, Any]], arrays: dict[str, Array], origin: files.Origin | None
) -> Model:
    return Model(records.decode(listed, arrays.__getitem__, Reduced), None, origin)


def _averaged(reduced: Reduced, training: Training) -> str:
    if training.worst_draw:
        return f" in root mean square, and {training.worst_draw:.1e} in the worst draw"
    return " in the worst draw, and less in root mean square" * bool(reduced.parameters.random)


def _horizon(reduced: Reduced) -> str:
    if reduced.t_end is None:
        return ""
    return "at all times" if reduced.horizon == math.inf else f"up to t = {reduced.horizon:g}"


def _peaks(reduced: Reduced) -> list[str]:
    return [
        f"{name} keeps {len(each.points)} of {each.total} nodes"
        for name, each in reduced.outputs.items()
        if isinstance(each, PeakOutput) and each.selector is None
    ]


def _output_errors(reduced: Reduced, training: Training) -> list[str]:
    ranged = {each.name for each in reduced.parameters.input_ranges}
    steps = "" if ranged.issuperset(reduced.inputs) else " for unit steps"
    steps += " in root mean square" * bool(training.worst_draw)
    lines = [
        f"{name}: {training.output_errors[name]:.2g}{steps}"
        + (f" (atol = {training.atol[name]:g})" if name in training.atol else "")
        for name in worst_outputs(training.output_errors, training.atol)
    ]
    others = len(training.output_errors) - len(lines)
    return lines + [f"{others} others are no worse"] * bool(others)


def _listed(names: tuple[str, ...], most: int = 8) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])}, ..., {names[-1]} ({len(names)} in all)"
