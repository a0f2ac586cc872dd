"""The functions of time that drive a problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.breakpoints import TABLE, Resolver
from dolfinx_ddvs.signals.causal_weights import WeightCache
from dolfinx_ddvs.signals.drive import Drive, PanelSource
from dolfinx_ddvs.signals.inputs import Waveform, read_input
from dolfinx_ddvs.signals.panels import Panels, fit
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.symbolic.expressions import ONE, Expr, Program, WithoutCaches, number, walk

_NO_POINT = np.empty((1, 0))


@dataclass(frozen=True)
class _SignalTerm:
    """Signal ``target`` holds ``factor`` times an input, or times 1 if ``input`` is None."""

    target: int
    factor: Expr
    input: str | None


class _FactorGroup:
    """Terms whose factors are resolved together, and kept for the latest parameters."""

    def __init__(self, terms: list[_SignalTerm], names: tuple[str, ...], t_end: float) -> None:
        self.terms, self.t_end = terms, t_end
        self.targets = np.array([term.target for term in terms], int)
        factors = tuple(term.factor for term in terms)
        held = {node.name for node in walk(factors) if node.op == "parameter"}
        self.columns = [column for column, name in enumerate(names) if name in held]
        self.resolver = Resolver(factors, tuple(names[column] for column in self.columns), t_end)
        self._latest: tuple[bytes, PanelSource] | None = None

    def source(self, points: Array) -> PanelSource:
        points = points[:, self.columns] if self.columns else _NO_POINT
        if len(points) > 1 and (points != points[0]).any():
            return PanelSource(self.resolver(points))
        latest, key = self._latest, points[0].tobytes()
        if latest is None or latest[0] != key:
            if self.terms:
                pieces = self.resolver(points[:1])
            else:
                pieces = Piecewise(np.array([[0.0, self.t_end]]), np.zeros((1, 1, 0, 1)))
            self._latest = latest = key, PanelSource(pieces, WeightCache(pieces, not self.columns))
        return latest[1]

    def modulate(self, points: Array, waveform: Waveform) -> PanelSource:
        """The factors, each times the waveform."""
        source = self.source(points)
        latest = waveform.products.get(self)
        if latest is None or latest[0] is not source:
            pieces = _product(source.pieces, waveform.pieces, [term.factor for term in self.terms])
            shared = WeightCache(pieces, False) if source.weights and waveform.count == 1 else None
            waveform.products[self] = latest = source, PanelSource(pieces, shared)
        return latest[1]


@dataclass(frozen=True)
class Signals(WithoutCaches):
    """Expressions of time, of the parameters ``names`` and, linearly, of inputs.

    A steady problem has no ``t_end``, and its signals are constants or inputs.
    """

    expressions: tuple[Expr, ...]
    names: tuple[str, ...]
    t_end: float | None

    def __len__(self) -> int:
        return len(self.expressions)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The inputs' names, in the order in which they first appear."""
        return tuple(dict.fromkeys(n.name for n in walk(self.expressions) if n.op == "input"))

    @cached_property
    def parametric(self) -> bool:
        return any(node.op == "parameter" for node in walk(self.expressions))

    def prepare(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Check and copy the inputs, once for many calls of `drive`.

        An input is a number, a callable or an `Expr` of time, a pair ``(times, samples)``, or an
        array with a constant level for each sample. The last stays an array, to be sliced.
        """
        if missing := [name for name in self.inputs if name not in inputs]:
            raise ValueError(f"Got no values for the inputs {missing}. Give one for each.")
        return {name: read_input(name, given, self.t_end) for name, given in inputs.items()}

    def drive(self, points: Array, inputs: Mapping[str, Any]) -> Drive:
        """The signals at ``points`` ``(samples, parameters)``, with inputs prepared or not."""
        if not self.inputs and not self.parametric:
            return self._fixed
        inputs = self.prepare(inputs)
        for name, given in inputs.items():
            if isinstance(given, np.ndarray) and len(given) != len(points):
                raise ValueError(
                    f"Input {name!r} is an array of {len(given)} numbers, for {len(points)} "
                    "sample(s). Give a signal that varies in time as a pair (times, samples)."
                )
            if isinstance(given, Waveform) and given.count not in (1, len(points)):
                raise ValueError(
                    f"Input {name!r} has {given.count} traces, for {len(points)} sample(s). Give "
                    "one trace, or in a sweep one for each sample."
                )
        return self._drive(points.copy() if self.parametric else points[:1], inputs)

    def frozen(self, points: Array, inputs: dict[str, float], count: int) -> Array:
        """Values ``(points or 1, signals, count)`` at evenly spread times, or 0 if not finite."""
        times = (self.t_end or 0.0) * (np.arange(count) + 0.5) / count
        return np.nan_to_num(self._values(points, inputs, times), posinf=0, neginf=0)

    def gains(self, point: Array, names: tuple[str, ...]) -> Array:
        """What a unit of each of some inputs adds to the signals: ``(signals, names)``."""
        for each in self._terms:
            if each.input in names and each.factor.names("time"):
                raise ValueError(f"Input {each.input!r} is multiplied by a function of time.")
        units = dict(zip(names, np.eye(len(names) + 1)[1:], strict=True))
        values = self._values(point, dict.fromkeys(self.inputs, 0.0) | units, np.zeros(1))[:, :, 0]
        values = np.broadcast_to(values, (len(names) + 1, len(self)))
        return (values[1:] - values[0]).T

    @cached_property
    def _fixed(self) -> Drive:
        return self._drive(np.zeros((1, len(self.names))), {})

    @cached_property
    def _terms(self) -> list[_SignalTerm]:
        return [
            _SignalTerm(target, factor, name)
            for target, expression in enumerate(self.expressions)
            for name, factor in linear_terms(expression).items()
        ]

    @cached_property
    def _plans(self) -> dict[tuple[str, ...], list[tuple[str | None, _FactorGroup]]]:
        return {}

    def _plan(self, varying: tuple[str, ...]) -> list[tuple[str | None, _FactorGroup]]:
        """The groups of terms when the inputs ``varying`` are waveforms, each with its waveform.

        Terms with parameters stand apart, so that the others are resolved only once.
        """
        if varying not in self._plans:
            assert self.t_end is not None
            groups: dict[tuple[str | None, bool], list[_SignalTerm]] = {}
            for term in self._terms:
                waveform = term.input if term.input in varying else None
                groups.setdefault((waveform, bool(term.factor.names("parameter"))), []).append(term)
            self._plans[varying] = [
                (waveform, _FactorGroup(terms, self.names, self.t_end))
                for (waveform, _), terms in (groups or {(None, False): []}).items()
            ]
        return self._plans[varying]

    @cached_property
    def _joint_key(self) -> object:
        """Under this, an input keeps the joined traces for the next chunk of a sweep."""
        return object()

    def _drive(self, points: Array, inputs: dict[str, Any]) -> Drive:
        values = partial(self._values, points, inputs)
        if self.t_end is None:
            return Drive(len(self), (), values)
        sources: list[PanelSource] = []
        traces: list[PanelSource] = []
        varying = tuple(name for name in self.inputs if isinstance(inputs[name], Waveform))
        for name, group in self._plan(varying):
            levels = None
            if name is not None:
                source = group.modulate(points, inputs[name])
            else:
                source = group.source(points)
                if any(term.input for term in group.terms):
                    given = [inputs[term.input] if term.input else 1.0 for term in group.terms]
                    levels = np.column_stack(np.broadcast_arrays(*given))
            in_order = group.targets.tolist() == list(range(len(self)))
            sampled = name is not None and _is_trace(source.pieces)
            (traces if sampled else sources).append(
                PanelSource(
                    source.pieces, source.weights, None if in_order else group.targets, levels
                )
            )
        if len(traces) > 1:
            kept = inputs[varying[0]].products
            parts, latest = [each.pieces for each in traces], kept.get(self._joint_key)
            if latest is None or latest[0] != parts:
                kept[self._joint_key] = latest = parts, _joined(traces)
            traces = latest[1]
        sources += traces
        return Drive(len(self), tuple(sources), values)

    @cached_property
    def _program(self) -> tuple[Program, list[int]]:
        """The expressions as a program, and the columns of the parameters that it needs."""
        held = {node.name for node in walk(self.expressions) if node.op == "parameter"}
        columns = [column for column, name in enumerate(self.names) if name in held]
        names = tuple(self.names[column] for column in columns) + self.inputs
        return Program(self.expressions, names, timed=True), columns

    def _values(self, points: Array, inputs: dict[str, Any], times: Array) -> Array:
        program, columns = self._program
        given = [inputs[name] for name in self.inputs]
        leaves = [
            *(points[:, column, None] for column in columns),
            *(x.rows(times) if isinstance(x, Waveform) else np.reshape(x, (-1, 1)) for x in given),
            times[None],
        ]
        samples = max(map(len, leaves))
        variables = np.empty((len(leaves), samples, len(times)))
        for row, leaf in enumerate(leaves):
            variables[row] = leaf
        flat, block = variables.reshape(len(leaves), -1), max(1, TABLE // program.size)
        values = np.empty((len(self), flat.shape[1]))
        for first in range(0, flat.shape[1], block):
            values[:, first : first + block] = program(flat[:, first : first + block])
        return values.reshape(len(self), samples, len(times)).transpose(1, 0, 2)


def _is_trace(pieces: Piecewise) -> bool:
    """Whether the signals are lines, on edges that are the same in all samples."""
    return pieces.coefficients.shape[-1] <= 2 and bool((pieces.edges[1:] == pieces.edges[0]).all())


def _joined(traces: list[PanelSource]) -> list[PanelSource]:
    """One source for traces that have most of their times in common, as a logger's channels do.

    They then share each mode's exponentials, which are most of the cost. Traces that all samples
    share stay apart from the others, so that they keep their weights.
    """
    found = []
    for count in sorted({len(each.pieces.edges) for each in traces}):
        group = [each for each in traces if len(each.pieces.edges) == count]
        own = [each.pieces.edges[0] for each in group]
        alike = all(np.array_equal(own[0], each) for each in own[1:])
        edges = own[0] if alike else np.unique(np.concatenate(own))
        if 2 * len(edges) > sum(map(len, own)):
            found += group
            continue
        targets = [
            np.arange(each.pieces.coefficients.shape[2]) if each.targets is None else each.targets
            for each in group
        ]
        ends = np.cumsum([len(each) for each in targets])
        terms = max(each.pieces.coefficients.shape[-1] for each in group)
        lines = np.zeros((count, len(edges) - 1, ends[-1], terms))
        for each, end in zip(group, ends, strict=True):
            part = each.pieces.lines_on(edges)
            lines[:, :, end - part.shape[2] : end, : part.shape[3]] = part
        error = max(each.pieces.error for each in group)
        pieces = Piecewise(np.broadcast_to(edges, (count, len(edges))), lines, error)
        weights = WeightCache(pieces, False) if all(each.weights for each in group) else None
        found.append(PanelSource(pieces, weights, np.concatenate(targets)))
    return found


def linear_terms(expression: Expr) -> dict[str | None, Expr]:
    """The factor of each input in an expression, and under None what is left."""

    def visit(node: Expr, args: list[dict[str | None, Expr]]) -> dict[str | None, Expr]:
        holds = [list(arg) != [None] for arg in args]
        if node.op == "input":
            return {node.name: ONE}
        if not any(holds):
            return {None: node}
        if node.op == "add":
            both = args[0].keys() & args[1].keys()
            return args[0] | args[1] | {k: Expr("add", (args[0][k], args[1][k])) for k in both}
        if node.op == "where" and not holds[0]:
            return {
                name: Expr("where", (node.args[0], *(arg.get(name, number(0)) for arg in args[1:])))
                for name in args[1] | args[2]
            }
        if node.op == "mul" and not all(holds):
            terms, other = args[holds[1]], node.args[holds[0]]
            return {name: Expr("mul", (other, factor)) for name, factor in terms.items()}
        if node.op == "div" and not holds[1]:
            return {name: Expr("div", (factor, node.args[1])) for name, factor in args[0].items()}
        if node.op == "pow" and node.args[1] == ONE:
            return args[0]
        raise ValueError(f"An input must enter linearly, but does not in {node}.")

    return expression.fold(visit)


def _product(factors: Piecewise, waveform: Piecewise, labels: list[Expr]) -> Piecewise:
    """Each factor times the waveform. Either may be shared by all samples."""
    error = factors.error + waveform.error
    count, t_end = max(len(factors.edges), len(waveform.edges)), waveform.edges[0, -1]

    def edges(pieces: Piecewise) -> Array:
        return np.broadcast_to(pieces.edges, (count, pieces.edges.shape[1]))

    if factors.coefficients[0].size == len(labels) and factors.widths.shape[1] == 1:
        return Piecewise(edges(waveform), factors.coefficients * waveform.coefficients, error)

    def sampler(samples: Array, times: Array) -> tuple[Array, Array]:
        values = factors(times, samples) * waveform(times, samples)
        return values.transpose(2, 0, 1), np.zeros(len(samples), bool)

    breaks = np.hstack([edges(factors), edges(waveform)])
    panels = Panels.between(count, t_end, np.arange(count).repeat(breaks.shape[1]), breaks.ravel())
    product = fit(sampler, panels, labels)
    return Piecewise(product.edges, product.coefficients, error + product.error)
