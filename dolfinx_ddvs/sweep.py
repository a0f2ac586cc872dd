"""Solutions at many parameter points."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import bar
from dolfinx_ddvs.errors import ExtrapolationWarning, ToleranceError, ToleranceWarning, warn
from dolfinx_ddvs.fields.curves import plot_outputs
from dolfinx_ddvs.fields.series import require_fields
from dolfinx_ddvs.linalg.memory import require_room
from dolfinx_ddvs.linalg.moments import Moments
from dolfinx_ddvs.linalg.threads import in_order
from dolfinx_ddvs.online.beyond.differences import differences
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.jacobian import jacobian
from dolfinx_ddvs.online.readout import Solved, from_table, shares_work
from dolfinx_ddvs.online.trust import IN_A_TAIL, TRUSTED, untrusted
from dolfinx_ddvs.signals.inputs import take_inputs
from dolfinx_ddvs.signals.times import read_time, read_times
from dolfinx_ddvs.solution import Solution

if TYPE_CHECKING:
    from dolfinx import fem

    from dolfinx_ddvs.fields.parts import AnyFields

QUIET_SECONDS = 1.0
"""Unless it is asked for, a progress bar appears only after this long."""

Result = TypeVar("Result")


class Sweep:
    """What ``model.sweep`` returns. Samples are solved in batches, when a result is asked for."""

    def __init__(
        self,
        setting: Setting,
        fields: AnyFields | None,
        points: Array,
        inputs: Mapping[str, Any],
        progress: bool | None,
    ) -> None:
        self._setting, self._reduced, self._fields = setting, setting.shown, fields
        self._asked_points, self._points, self._inputs = points, points, inputs
        self._progress, reduced = progress, self._reduced
        self._closed: list[Mapping[str, Any]] = []
        self._refused = untrusted(reduced, points, inputs)
        why = (
            f"They lie so far outside the ranges that their errors would be over {TRUSTED:g} times "
            "the tolerance." + f" Or they lie {IN_A_TAIL}." * bool(reduced.parameters.random)
        )
        if setting.feedbacks and (failures := self._close()):
            self._refused, why = np.array([*failures]), next(iter(failures.values()))
        if len(self._refused):
            # They are solved at a harmless point, and their results are struck out.
            self._points = points.copy()
            self._points[self._refused] = reduced.parameters.centre
            warn(
                f"The sweep gives NaN for {len(self._refused)} of its samples, first for sample "
                f"{self._refused[0]}. {why}",
                ToleranceWarning if setting.feedbacks else ExtrapolationWarning,
            )
        size = 1 if setting.feedbacks else reduced.rom.batch
        self._batches = [slice(start, start + size) for start in range(0, len(points), size)]
        self._kept: dict[int, Solved] = {}
        self._asked: tuple[bytes, set[str]] = b"", set()
        self._table: tuple[bytes, Array] | None = None
        self._solved(0)  # bad inputs fail here, not at the first output

    def _close(self) -> dict[int, str]:
        """Close each sample's loop, and give why that failed where it did."""
        failures, delay = {}, 0.0 if self._progress else QUIET_SECONDS
        with bar(self._progress, "feedback", len(self), unit=" samples", delay=delay) as meter:
            for index in range(len(self)):
                self._closed.append(take_inputs(self._inputs, slice(index, index + 1)))
                try:
                    self._closed[index] = self._trusted(index)
                except ToleranceError as error:
                    failures[index] = str(error)
                meter.update(1)
        return failures

    def _trusted(self, index: int) -> Mapping[str, Any]:
        """One sample's closed inputs, or the reason why it has no result."""
        point, given = (
            self._asked_points[index, None],
            take_inputs(self._inputs, slice(index, index + 1)),
        )
        inputs = self._setting.closed(point, given)
        self._setting.require_trusted(point, inputs)
        return inputs

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return f"<Sweep of {len(self)} samples>"

    def __getitem__(self, index: int) -> Solution:
        """One sample's solution."""
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no sample {index} in a sweep of {len(self)}.")
        rows = slice(index % len(self), index % len(self) + 1)
        if rows.start in self._refused:
            self._trusted(rows.start)
        return Solution(self._setting, self._fields, self._points[rows], self._inputs_of(rows))

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def output(self, name: str, times: ArrayLike | None = None) -> Array:
        """An output, shape ``(len(sweep), len(times))``; ``(len(sweep),)`` with no time axis."""
        reduced, output = self._reduced, self._reduced.output(name)
        grid, has_axis = read_times(times, reduced.t_end)
        table = self._shared_table(name, grid)
        if table is None:
            values = self._gather(lambda solved: solved.output(output, grid), len(grid))
        else:
            values = from_table(reduced, name, table, self._points, self._inputs, grid)
        return values if has_axis else values[:, 0]

    def jacobian(self, name: str, times: ArrayLike | None = None) -> Array:
        """An output's derivatives ``(len(sweep), len(times), parameters)``.

        With no time axis the shape is ``(len(sweep), parameters)``.
        """
        reduced = self._reduced
        grid, has_axis = read_times(times, reduced.t_end)
        shape = len(grid), len(reduced.parameters)

        def slopes(solved: Solved) -> Array:
            if self._setting.is_differentiated:
                return jacobian(reduced, name, solved, grid)
            given = solved.points, solved.inputs, name, grid, reduced.parameters.names
            try:
                return differences(self._setting, *given)[None]
            except ToleranceError:  # a neighbour runs away
                return np.full((1, *shape), np.nan)

        values = self._gather(slopes, *shape)
        return values if has_axis else values[:, 0]

    def peak_location(self, name: str, times: ArrayLike | None = None) -> Array:
        """Where a `Peak` output is: ``(len(sweep), len(times), 3)`` or ``(len(sweep), 3)``."""
        peak = self._reduced.peak(name)
        grid, has_axis = read_times(times, self._reduced.t_end)

        def places(solved: Solved) -> Array:
            values, nodes = solved.peak(peak, grid)
            found = peak.places(nodes, solved.points, self._reduced.parameters.names)
            return np.where(np.isnan(values)[..., None], np.nan, found)

        points = self._gather(places, len(grid), 3)
        return points if has_axis else points[:, 0]

    def plot_outputs(
        self, names: Sequence[str] | None = None, times: ArrayLike | None = None
    ) -> Any:
        """As for a `Solution`, with the median and a band of the samples."""
        kept = np.delete(np.arange(len(self._closed)), self._refused) if self._closed else ()
        cases = [self._closed[index] for index in kept] or [self._inputs]
        return plot_outputs(self._reduced, cases, self.output, names, times)

    def mean(self, t: float | None = None, *, part: str | None = None) -> fem.Function:
        """The mean field over the samples."""
        fields = require_fields(self._fields).part(part)
        return fields.function(self._moments(t, []).mean)

    def std(self, t: float | None = None, *, part: str | None = None) -> fem.Function:
        """The standard deviation of each unknown over the samples, as ``numpy.std`` gives it."""
        fields = require_fields(self._fields).part(part)
        return fields.deviation(list(self._moments(t, fields.groups).factors()))

    def _moments(self, t: float | None, groups: list[Array]) -> Moments:
        times = read_time(t, self._reduced.t_end)
        moments = Moments(self._reduced.rom.size, groups)
        for batch in self._each(lambda solved: solved.trajectories.coordinates(times)[:, :, 0]):
            moments.add(batch * np.nan if len(self._refused) else batch)
        return moments

    def _inputs_of(self, rows: slice) -> Mapping[str, Any]:
        return self._closed[rows.start] if self._closed else take_inputs(self._inputs, rows)

    def _shared_table(self, name: str, times: Array) -> Array | None:
        """All linear outputs, once a second is asked for at the same times.

        One output alone has a faster way, and many sweeps ask for no more.
        """
        stack, key = self._reduced.stack, times.tobytes()
        shared = shares_work(self._reduced, name, len(self) * len(times))
        if not shared or len(stack.rows) < 3 or self._closed:
            return None
        if self._table is None or self._table[0] != key:
            asked = {name} | (self._asked[1] if self._asked[0] == key else set())
            self._asked = key, asked
            if len(asked) == 1:
                return None
            self._table = (
                key,
                self._gather(
                    lambda solved: solved.trajectories.observe(stack.functionals, times),
                    stack.count,
                    len(times),
                ),
            )
        return self._table[1]

    def _solved(self, batch: int) -> Solved:
        solved = self._kept.get(batch)
        if solved is None:
            rows = self._batches[batch]
            points, inputs = self._points[rows], self._inputs_of(rows)
            solved = Solved(self._reduced.rom.solve_many(points, inputs), points, inputs)
            if batch < self._reduced.rom.kept_batches:
                self._kept[batch] = solved
        return solved

    def _gather(self, job: Callable[[Solved], Array], *shape: int) -> Array:
        """The job's results ``(len(sweep), *shape)`` for all batches."""
        require_room(
            f"The results of this sweep, of shape {(len(self), *shape)},", len(self), *shape
        )
        values = np.empty((len(self), *shape))
        for rows, result in zip(self._batches, self._each(job), strict=True):
            values[rows] = result
        values[self._refused] = np.nan
        return values

    def _each(self, job: Callable[[Solved], Result]) -> Iterator[Result]:
        """The job's result for each batch, in order."""
        results = in_order(lambda batch: job(self._solved(batch)), len(self._batches))
        if self._progress is False or (not self._progress and len(self._batches) <= 4):
            yield from results
            return
        delay = 0.0 if self._progress else QUIET_SECONDS
        with bar(self._progress, "sweep", len(self), unit=" samples", delay=delay) as meter:
            for rows, result in zip(self._batches, results, strict=True):
                meter.update(len(self._points[rows]))
                yield result
