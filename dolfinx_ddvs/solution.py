"""The solution at one parameter point."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.curves import plot_outputs
from dolfinx_ddvs.fields.series import Series, require_fields
from dolfinx_ddvs.fields.style import Style
from dolfinx_ddvs.online.beyond.differences import differences, read_wrt
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.online.jacobian import jacobian
from dolfinx_ddvs.online.readout import Readout, Solved
from dolfinx_ddvs.signals.times import read_instant, read_time, read_times
from dolfinx_ddvs.stepper import Stepper

if TYPE_CHECKING:
    from dolfinx import fem

    from dolfinx_ddvs.fields.functions import FieldList, Fields
    from dolfinx_ddvs.fields.parts import AnyFields


class Solution:
    """What ``solve``, ``steady`` and ``periodic`` return. A steady one leaves out all times."""

    def __init__(
        self, setting: Setting, fields: AnyFields | None, point: Array, inputs: Mapping[str, Any]
    ) -> None:
        """The ``inputs`` have been through ``setting.closed``."""
        self._setting, self._reduced = setting, setting.shown
        self._fields, self._point, self._inputs = fields, point, inputs
        self._trajectories = self._reduced.rom.solve(point, inputs)
        self._solved = Solved(self._trajectories, point, inputs)
        self._readout = Readout(self._reduced, self._solved)

    def __repr__(self) -> str:
        return f"<Solution at {self._values}>"

    def at(
        self, t: float | None = None, out: fem.Function | None = None, *, part: str | None = None
    ) -> fem.Function:
        """The field at time ``t``, written into ``out`` if that is given.

        An assembly has a field for each ``part``, on that problem's own space. A problem
        on several spaces gives a list of Functions.
        """
        fields = require_fields(self._fields).part(part)
        return fields.function(self._trajectories.at(read_instant(t, self._reduced.t_end)), out)

    def functions(
        self, times: ArrayLike | None = None, *, part: str | None = None
    ) -> list[fem.Function]:
        """A new Function for each of ``times``. Together they cost far less than one by one."""
        fields = require_fields(self._fields).part(part)
        grid, _ = read_times(times, self._reduced.t_end)
        return fields.functions(self._trajectories.coordinates(grid)[0])

    def output(self, name: str, times: ArrayLike | None = None) -> Any:
        """An output at ``times``: an array, or a number for one time or a steady problem."""
        grid, has_axis = self._readout.read_times(times)
        values = self._reduced.output(name).checked(self._readout.output(name, grid)[0])
        return values if has_axis else values[0]

    def probe(self, points: ArrayLike, times: ArrayLike | None = None) -> Array:
        """The field at any ``points``, a row each: ``(len(times), len(points))``.

        With no time axis the shape is ``(len(points),)``. A field of several components has a last
        axis for them, with NaN off a submesh. These values are as accurate as the field, and no
        ``atol`` covers them.
        """
        fields = require_fields(self._fields)
        from dolfinx_ddvs.fields.probes import probe

        grid, has_axis = read_times(times, self._reduced.t_end)
        values = probe(fields, points, self._trajectories.coordinates(grid)[0])
        return values if has_axis else values[0]

    def jacobian(
        self, name: str, times: ArrayLike | None = None, wrt: Sequence[str] | None = None
    ) -> Array:
        """An output's derivatives ``(len(times), len(wrt))``, or ``(len(wrt),)`` with no time axis.

        ``wrt`` lists parameters, and inputs that were given as numbers. By default it is all the
        parameters, in their order.
        """
        grid, has_axis = read_times(times, self._reduced.t_end)
        setting, order = self._setting, self._reduced.parameters.names
        if wrt is None and setting.is_differentiated:
            values = jacobian(self._reduced, name, self._solved, grid)[0]
        else:
            names, columns = read_wrt(setting, self._inputs, wrt), {}
            if setting.is_differentiated and set(names) & set(order):
                columns = dict(
                    zip(order, jacobian(self._reduced, name, self._solved, grid)[0].T, strict=True)
                )
            if others := [each for each in names if each not in columns]:
                found = differences(setting, self._point, self._inputs, name, grid, others)
                columns |= zip(others, found.T, strict=True)
            values = np.reshape([columns[each] for each in names], (len(names), len(grid))).T
        return values if has_axis else values[0]

    def plot_outputs(
        self, names: Sequence[str] | None = None, times: ArrayLike | None = None
    ) -> Any:
        """A Matplotlib figure of the outputs and inputs over time, or of those in ``names``."""
        return plot_outputs(self._reduced, [self._inputs], self.output, names, times)

    def peak_location(self, name: str, times: ArrayLike | None = None) -> Array:
        """Where a `Peak` output is: ``(len(times), 3)``, or ``(3,)`` with no time axis."""
        peak = self._reduced.peak(name)
        grid, has_axis = read_times(times, self._reduced.t_end)
        values, nodes = self._solved.peak(peak, grid)
        peak.checked(values)
        points = peak.places(nodes, self._point, self._reduced.parameters.names)
        return points[0] if has_axis else points[0, 0]

    def stepper(self, t: float | None = None) -> Stepper:
        """A `Stepper` that goes on from the state, and the inputs' values, at time ``t``.

        From a state at rest it starts at time 0.
        """
        setting, t_end = self._setting, self._reduced.t_end
        start = 0.0 if t_end is None else read_instant(t, t_end)
        if self._reduced is setting.timed:
            return Stepper(self._reduced, self._fields, self._point, self._inputs, start)
        stepper = Stepper(setting.timed, self._fields, self._point, self._inputs, start)
        stepper.state = self._trajectories.at(start)
        return stepper

    def error_estimate(self) -> float:
        """The relative error in L2(0, t_end; L2): a bound if ``model.certified``."""
        estimator = self._reduced.estimator
        if estimator is None and self._setting.model.estimator is not None:
            raise ValueError(
                "A nonlinear model's rest and cycles have no error estimate. They are within the "
                "tolerances of print(model)."
            )
        if estimator is None:
            raise ValueError(
                "Models made with FTVS or FTDDVS with given frequencies have no error estimate. "
                "Measure their error with model.validate(problem), or give no frequencies."
            )
        return estimator.estimate(self._reduced.rom, self._point[0], self._inputs)

    def write(
        self, path: str | os.PathLike[str], times: ArrayLike | None = None, *, name: str = "u"
    ) -> None:
        """Write the field ``name`` at increasing times to an ``.xdmf``, ``.bp`` or ``.pvd``."""
        fields = self._shown()
        from dolfinx_ddvs.fields import export

        export.write(fields, self._series(times), path, name)

    def to_pyvista(self, t: float | None = None) -> Any:
        """This rank's cells as a ``pyvista.UnstructuredGrid``, with the field as point data.

        A field on several meshes gives a ``pyvista.MultiBlock`` of those.
        """
        fields = self._shown()
        from dolfinx_ddvs.fields import grids

        ((_, coordinates),) = self._series_of_one(t)
        return grids.local_grid(fields, coordinates)

    def plot(
        self,
        t: float | None = None,
        *,
        screenshot: str | os.PathLike[str] | None = None,
        **style: Any,
    ) -> Any:
        """Draw the field at time ``t`` in a window or a notebook, or save it as ``screenshot``.

        A picture that is not shown is returned as a Pillow image. The ``style`` keywords are
        ``label`` (of the colour bar), ``component`` (in place of a vector's length), ``cmap``,
        ``clim``, ``cut`` (whether to cut a solid open) and ``marks`` (the hot spot and the probes).
        """
        fields = self._shown()
        from dolfinx_ddvs.fields import pictures

        return pictures.plot(
            fields, self._series_of_one(t), screenshot, Style(**style), self._probes()
        )

    def animate(
        self,
        path: str | os.PathLike[str],
        times: ArrayLike | None = None,
        *,
        fps: float = 15,
        **style: Any,
    ) -> None:
        """Write a GIF or a video with one colour range. The ``style`` keywords are `plot`'s."""
        fields = self._shown()
        if self._reduced.t_end is None:
            raise ValueError("This problem is steady, so nothing moves. Use solution.plot().")
        from dolfinx_ddvs.fields import pictures

        pictures.animate(fields, self._series(times), path, fps, Style(**style), self._probes())

    @property
    def _values(self) -> dict[str, float]:
        return self._reduced.parameters.describe(self._point[0])

    def _probes(self) -> Mapping[str, tuple[float, ...]]:
        from dolfinx_ddvs.fields.probes import moved_probes

        return moved_probes(require_fields(self._fields), self._setting.model.probes, self._values)

    def _shown(self) -> Fields | FieldList:
        """The fields in this solution's shape."""
        return require_fields(self._fields).moved(self._values)

    def _series(self, times: ArrayLike | None) -> Series:
        return Series.read(self._trajectories, times, self._reduced.t_end)

    def _series_of_one(self, t: float | None) -> Series:
        t_end = self._reduced.t_end
        return Series(self._trajectories, read_time(t, t_end), t_end is None)
