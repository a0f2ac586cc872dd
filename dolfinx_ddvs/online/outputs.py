"""Outputs as functions of the reduced coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.derivatives import ZERO, Gradient
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr, Program, walk

SPARSE_SHARE = 0.25
"""An output of one subdomain touches few local modes, and is stored sparse below this share."""
FEWEST_SPARSE = 10_000
"""With fewer entries, a dense product takes less time than a call of a sparse one."""
FEWEST_SCREENED = 400
"""From this many nodes of a peak on, a first pass in single precision saves time."""
NODAL_VALUES = 2**18
"""Values of a peak's nodes that are held at once: 2 MB."""
SINGLE = 1e-4
"""Single precision is used while its rounding, 1e-7, is below a thousandth of a peak's slack."""


StateReader = Callable[[Any, float, tuple[float, ...]], Any]
"""Gives values from a stepper's state, time and input levels."""


def state_reader(functionals: Any) -> StateReader:
    """For a state that is the coordinates themselves."""
    return lambda state, t, levels: functionals @ state


class Formulas:
    """Expressions of the parameters ``names``, of inputs and of time."""

    def __init__(self, expressions: tuple[Expr, ...], names: tuple[str, ...]) -> None:
        self.expressions, self._names = expressions, names
        leaves = {(node.op, node.name) for node in walk(expressions) if not node.args}
        self._columns = [at for at, name in enumerate(names) if ("parameter", name) in leaves]
        self._inputs = sorted(name for op, name in leaves if op == "input")
        held = (*(names[column] for column in self._columns), *self._inputs)
        self._program = Program(expressions, held, timed=True)
        self.timed = ("time", "") in leaves
        self.steady = not self.timed and not self._inputs

    def __call__(self, points: Array, inputs: Mapping[str, Any], times: Array) -> Array:
        """Values ``(samples, expressions, times or 1)``, for inputs that have been read."""
        given = [inputs[name] for name in self._inputs]
        varying = self.timed or any(map(callable, given))
        variables = np.zeros((self._program.variables, len(points), len(times) if varying else 1))
        variables[: len(self._columns)] = points.T[self._columns, :, None]
        for row, each in enumerate(given, len(self._columns)):
            variables[row] = each(times) if callable(each) else np.reshape(each, (-1, 1))
        if self.timed:
            variables[-1] = times
        values = self._program(variables.reshape(len(variables), -1))
        return values.reshape(len(self.expressions), *variables.shape[1:]).swapaxes(0, 1)

    @cached_property
    def _gradient(self) -> tuple[Gradient, Formulas]:
        gradient = Gradient.of(self.expressions, self._names)
        return gradient, Formulas(gradient.entries, self._names)

    def slopes(self, points: Array, inputs: Mapping[str, Any], times: Array) -> Array | None:
        """Derivatives ``(samples, parameters, expressions, times or 1)``; None if all are 0."""
        if not self._columns:
            return None
        gradient, entries = self._gradient
        values = entries(points, inputs, times)
        slopes = np.zeros((len(points), len(self._names), len(self.expressions), values.shape[2]))
        slopes[:, gradient.columns, gradient.rows] = values
        return slopes


@dataclass(frozen=True, eq=False)
class Output:
    """``offset + sum_j factors[j] * coefficients_j(p) * functionals[j] @ coordinates``.

    ``factors`` and ``offset`` are expressions of time, inputs and parameters. With no
    ``factors`` all are 1, and with no ``offset`` it is 0. Without factors the terms are summed into
    one dense row, so an output of a few among very many coordinates lists its factors of 1.
    """

    coefficients: Coefficients
    functionals: Array | sparse.csr_array
    factors: tuple[Expr, ...] = ()
    offset: Expr | None = None

    def __call__(self, points: Array) -> Array:
        """The functional ``(samples or 1, size)`` at ``points`` of the terms with no factor."""
        return self._constant if self.coefficients.constant else self._functional(points)

    @cached_property
    def _constant(self) -> Array:
        row = self._functional(np.zeros((1, len(self.coefficients.names))))
        row.flags.writeable = False
        return row

    def _functional(self, points: Array) -> Array:
        weights = self.coefficients(points)
        if self.factors:
            weights = weights * [each == ONE for each in self.factors]
        return weights @ self.functionals

    def rows(self, point: Array, inputs: Mapping[str, Any], times: Array) -> Any:
        """Functionals ``(k, size)`` whose errors bound the output's, at one point."""
        weights = self.weights(point, inputs, times)[0, :-1]
        largest = np.take_along_axis(weights, abs(weights).argmax(axis=1)[:, None], axis=1)
        return sparse.csr_array(largest.T) @ self.functionals

    def over(
        self, trajectories: Trajectories, points: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        """Its values ``(samples, times)`` in the solutions at ``points``."""
        if self.factors:
            return self.combine(
                trajectories.observe(self.functionals, times), points, inputs, times
            )
        values = trajectories.project(self(points), times)
        if self.offset is not None:
            values = values + self.weights(points, inputs, times)[:, -1]
        return values

    def of_states(
        self, states: Array, point: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        """Its values ``(times,)`` in coordinates ``(size, times)``."""
        return self.combine((self.functionals @ states)[None], point, inputs, times)[0]

    def checked(self, values: Any) -> Any:
        return values

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """What may hold time and inputs."""
        return self.factors if self.offset is None else (*self.factors, self.offset)

    def held_at(self, time: Expr) -> Output:
        offset = None if self.offset is None else self.offset.with_time(time)
        return replace(self, factors=tuple(x.with_time(time) for x in self.factors), offset=offset)

    def moved(self, functionals: Any, names: tuple[str, ...]) -> Output:
        """On other coordinates, and among the parameters ``names``."""
        coefficients = replace(self.coefficients, names=names)
        return replace(self, coefficients=coefficients, functionals=functionals)

    def plain_terms(self, name: str) -> tuple[tuple[Expr, ...], Any]:
        """The coefficients and the functionals, if the output ``name`` has nothing else."""
        if any(each != ONE for each in self.factors) or self.offset is not None:
            raise ValueError(f"Output {name!r} holds time, inputs or a term without the field.")
        return self.coefficients.expressions, self.functionals

    def gains(self, point: Array, input: str) -> tuple[Array, float]:
        """The row of ``C`` at ``point`` ``(1, parameters)``, and ``D`` for one input."""
        if any(each != ONE for each in self.factors):
            raise ValueError("This output multiplies the field by time or an input.")
        offset = Signals((self.offset or ZERO,), self.coefficients.names, None)
        return self(point)[0], float(offset.gains(point, (input,))[0, 0])

    def reader(
        self, observer: Callable[[Any], StateReader], point: Array, inputs: tuple[str, ...]
    ) -> StateReader:
        """For a stepper, whose ``observer`` gives any functionals of its coordinates."""
        if self.weights.steady and not self.factors:
            row, offset = observer(self(point)), self.weights(point, {}, np.zeros(1))[0, -1, 0]
            return lambda state, t, levels: row(state, t, levels)[0] + offset
        terms = observer(self.functionals)

        def read(state: Any, t: float, levels: tuple[float, ...]) -> Any:
            given = dict(zip(inputs, levels, strict=True))
            weights = self.weights(point, given, np.array([t]))[0, :, 0]
            return weights[:-1] @ terms(state, t, levels) + weights[-1]

        return read

    def parts(self, points: Array) -> list[tuple[Expr, Array]]:
        """Each distinct factor, with the functional ``(samples, size)`` that it multiplies."""
        weights, factors = self.coefficients(points), self._factors
        return [
            (factor, (weights * [each == factor for each in factors]) @ self.functionals)
            for factor in dict.fromkeys(factors)
        ]

    def combine(
        self, terms: Array, points: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        """The output ``(samples, times)`` from the values ``(samples, terms, times)``."""
        weights = self.weights(points, inputs, times)
        return (weights[:, :-1] * terms).sum(axis=1) + weights[:, -1]

    @property
    def _factors(self) -> tuple[Expr, ...]:
        return self.factors or (ONE,) * len(self.coefficients)

    @cached_property
    def weights(self) -> Formulas:
        """What multiplies each functional, and last the offset."""
        pairs = zip(self.coefficients.expressions, self._factors, strict=True)
        products = [pair[0] if pair[1] == ONE else Expr("mul", pair) for pair in pairs]
        return Formulas((*products, self.offset or ZERO), self.coefficients.names)


@dataclass(frozen=True, eq=False)
class PeakOutput:
    """The largest of ``functionals @ coordinates``: the values at ``points`` ``(nodes, 3)``.

    Of the ``total`` nodes of the peak, those that can be hottest in range come first. The last
    ``sentinels`` stand for all the others, and should never win by more than ``slack``.

    Copies of a part share their ``functionals`` and ``points``. The ``selector`` ``(own, size)``
    then picks a copy's coordinates, and it lies at ``points @ placement[:3] + placement[3]``.
    If the mesh moves, ``points`` has three more columns for each coefficient of its ``motion``.
    """

    functionals: Array | sparse.csr_array
    points: Array
    total: int
    sentinels: int = 0
    slack: float = 0.0
    selector: sparse.csr_array | None = None
    placement: Array | None = None
    motion: Coefficients | None = None

    formulas: ClassVar[tuple[Expr, ...]] = ()

    def held_at(self, time: Expr) -> PeakOutput:
        return self

    def hottest_row(self, coordinates: Array) -> Array:
        """The functional ``(size,)`` of the node that is hottest in one state."""
        own = coordinates if self.selector is None else self.selector @ coordinates
        return sparse.csr_array(self.at_nodes(self.hottest(own[:, None])[1])).toarray()[0]

    def at_nodes(self, nodes: Array) -> Array | sparse.csr_array:
        """Some nodes' functionals ``(nodes, size)``."""
        rows = self.functionals[nodes]
        return rows if self.selector is None else sparse.csr_array(rows) @ self.selector

    def places(self, nodes: Array, samples: Array, names: tuple[str, ...]) -> Array:
        """Where ``nodes`` ``(samples, n)`` are, at ``samples`` of the parameters ``names``."""
        points, placement = self.points[nodes], self.placement
        if self.motion is not None:
            weights = self.motion(samples[:, [*map(names.index, self.motion.names)]])
            moves = points[..., 3:].reshape(*nodes.shape, len(self.motion), 3)
            return points[..., :3] + np.einsum("sj,snjx->snx", weights, moves)
        return points if placement is None else points @ placement[:3] + placement[3]

    def hottest(self, coordinates: Array) -> tuple[Array, Array]:
        """The peak and its node, both ``(times,)``, for ``coordinates`` ``(size, times)``."""
        rows, count = self.functionals, len(self.points) - self.sentinels
        if self._screen is None or not (self._screen[1] @ abs(coordinates)).max() < self.slack:
            # The search is several times faster along the axis that is contiguous in memory.
            values = (coordinates.T @ rows.T).T
            return self.largest(values), values.argmax(axis=0)
        nodes = (coordinates.T.astype(np.float32) @ self._screen[0]).argmax(axis=1)
        values = np.vstack([(rows[nodes].T * coordinates).sum(axis=0), rows[count:] @ coordinates])
        winners = values.argmax(axis=0)
        return self.largest(values), np.where(winners == 0, nodes, count + winners - 1)

    def over(
        self, trajectories: Trajectories, points: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        return self.track(trajectories, points, times)[0]

    def of_states(
        self, states: Array, point: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        return self.hottest(states if self.selector is None else self.selector @ states)[0]

    def track(self, trajectories: Trajectories, points: Array, times: Array) -> tuple[Array, Array]:
        """Its values ``(samples, times)``, and the index of the node of each."""
        peaks = np.empty((len(points), len(times)))
        nodes = np.empty(peaks.shape, int)
        width = max(1, NODAL_VALUES // len(self.points))
        # The coordinates come in long runs, since each run integrates from the start.
        run = max(width, NODAL_VALUES * 4 // (len(peaks) * self.functionals.shape[1] + 1))
        own = trajectories.coordinates
        if self.selector is not None:
            run, own = max(len(times), 1), partial(trajectories.observe, self.selector)
        for first in range(0, len(times), run):
            for sample, history in enumerate(own(times[first : first + run])):
                for start in range(0, history.shape[1], width):
                    some = history[:, start : start + width]
                    where = sample, slice(first + start, first + start + some.shape[1])
                    peaks[where], nodes[where] = self.hottest(some)
        return peaks, nodes

    @cached_property
    def _screen(self) -> tuple[Array, Array] | None:
        """Many nodes are ranked in single precision, by their differences from the first.

        This gives those ``(size, nodes)``, and `SINGLE` times the largest of each coordinate.
        """
        count = len(self.points) - self.sentinels
        if count < FEWEST_SCREENED or not self.slack or sparse.issparse(self.functionals):
            return None
        differences = (self.functionals[:count] - self.functionals[0]).T
        return differences.astype(np.float32, order="C"), SINGLE * abs(differences).max(axis=1)

    def largest(self, values: Array) -> Array:
        """The peak of the nodes' ``values`` ``(..., nodes, times)``; NaN if a sentinel wins."""
        if not self.sentinels:
            return values.max(axis=-2)
        expected = values[..., : -self.sentinels, :].max(axis=-2)
        elsewhere = values[..., -self.sentinels :, :].max(axis=-2)
        return np.where(elsewhere - expected > self.slack, np.nan, np.maximum(expected, elsewhere))

    def combine(
        self, terms: Array, points: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        return self.largest(terms)

    def rows(self, point: Array, inputs: Mapping[str, Any], times: Array) -> Any:
        """As for an `Output`."""
        return self.at_nodes(np.arange(len(self.points)))

    def moved(self, functionals: Any, names: tuple[str, ...]) -> PeakOutput:
        return replace(self, functionals=functionals)

    def plain_terms(self, name: str) -> tuple[tuple[Expr, ...], Any]:
        raise ValueError(f"Output {name!r} is a Peak, which is not linear.")

    def gains(self, point: Array, input: str) -> tuple[Array, float]:
        raise ValueError("A Peak is not linear. Add a Probe at solution.peak_location.")

    def reader(
        self, observer: Callable[[Any], StateReader], point: Array, inputs: tuple[str, ...]
    ) -> StateReader:
        if self.selector is not None:
            own = observer(self.selector)
            return lambda *given: self.hottest(own(*given)[:, None])[0][0]
        nodes = observer(self.functionals)
        return lambda *given: self.checked(self.largest(nodes(*given)[:, None])[0])

    def checked(self, values: Any) -> Any:
        """Results of `largest`, unless the peak was lost in one of them."""
        if self.sentinels and np.isnan(values).any():
            raise ToleranceError(
                "A Peak lies where training never found it, and where the model keeps few nodes. "
                "Widen the ranges of the parameters and inputs and reduce again, or take the "
                "maximum of solution.at(t)."
            )
        return values


class Stack:
    """The functionals of all linear outputs in one matrix.

    ``rows`` gives each output's rows. An output whose weights are plain numbers has one row,
    with those multiplied in, and is listed in ``plain``.
    """

    def __init__(self, outputs: Mapping[str, Output | PeakOutput]) -> None:
        self.rows: dict[str, slice] = {}
        self.plain: dict[str, int] = {}
        blocks, count = [], 0
        for name, output in outputs.items():
            if isinstance(output, Output):
                block = output.functionals
                if output.coefficients.constant and not output.factors and output.offset is None:
                    block = output(np.zeros((1, len(output.coefficients.names))))
                    self.plain[name] = count
                self.rows[name] = slice(count, count := count + block.shape[0])
                blocks.append(sparse.csr_array(block))
        self.count = count
        self.functionals = stored(sparse.vstack(blocks, "csr")) if blocks else np.zeros((0, 0))


def stored(functionals: Any) -> Array | sparse.csr_array:
    """Dense or sparse, whichever is the faster to apply."""
    matrix = sparse.csr_array(functionals)
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix if FEWEST_SPARSE < entries > matrix.nnz / SPARSE_SHARE else matrix.toarray()
