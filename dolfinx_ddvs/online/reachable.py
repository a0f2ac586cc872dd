"""The states that a model can reach at one parameter point, with its inputs in their ranges.

For a linear model, cut the past into intervals that grow geometrically with their age. An input
held at ``w`` over one of them adds ``w`` times an increment of its step response to the present
state. So the states at one time are a zonotope: a base, plus each increment times a level in range.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.reduced import Reduced

AGE_RATIO = 2.0
"""A step response is smooth in the logarithm of time, and changes little over this ratio."""
YOUNGEST = 1e-9
"""The shortest interval, as a share of the window. Faster modes count as immediate."""
SETTLED = 8.0
"""After this many time constants nothing moves any more."""
LATEST = 1e3
"""A stepper may go on past the window. It is followed for up to this many windows."""
SWITCHES = 12
"""The switches of a random trace."""


@dataclass(frozen=True, eq=False)
class Reachable:
    """States ``bases[:, j] + increments @ (shares * past[:, j])``, for ``shares`` in [0, 1].

    ``bases`` ``(size, times)`` has all inputs at their lows. ``increments`` is
    ``(size, inputs * ages)``, and ``past`` masks those that lie after time 0. ``inside`` masks the
    times within the window.
    """

    bases: Array
    increments: Array
    past: Array
    inside: Array
    inputs: int = 0

    def shares(self, count: int, random: np.random.Generator) -> Array:
        """Levels ``(increments, count)`` of traces that switch rarely or often, fully or not."""
        shape = (self.inputs, self.increments.shape[1] // max(self.inputs, 1), count)
        switches = random.random(shape) < random.choice([0.02, 0.1, 0.4], count)
        on = (switches.cumsum(axis=1) + random.integers(2, size=(shape[0], 1, count))) % 2
        heights = random.random((shape[0], 1, count)) ** random.choice([0, 1, 3], count)
        return (on * heights).reshape(-1, count)

    def states(self, columns: Array, shares: Array) -> Array:
        """Coordinates ``(size, n)`` at the times ``columns`` ``(n,)``."""
        return self.bases[:, columns] + self.increments @ (shares * self.past[:, columns])


def reachable(reduced: Reduced, point: Array, count: int, random: np.random.Generator) -> Reachable:
    """At ``point`` ``(1, parameters)`` and about ``count`` random times. Inputs need ranges."""
    ranges, rom, t_end = reduced.parameters.input_ranges, reduced.rom, reduced.t_end
    lows = {each.name: each.low for each in ranges}
    signals = reduced.linear("").excitation.signals.expressions if reduced.is_linear else None
    if signals is None or any(each.names("input") and each.names("time") for each in signals):
        return _under_random_traces(reduced, point, count, random)
    modal = rom.solve(point, lows)
    assert isinstance(modal, ModalSolution)
    formulas = Formulas(signals, reduced.parameters.names)
    ages = times = np.zeros(1)
    if t_end is not None:
        rates = modal.rates[0].real
        first = max(0.1 / max(rates.max(initial=0.0), 1 / t_end), YOUNGEST * t_end)
        slowest = rates.min(initial=np.inf)
        last = t_end
        if not formulas.timed and slowest * t_end > 1 / LATEST:
            last = float(np.clip(SETTLED / slowest, t_end, LATEST * t_end))
        steps = np.arange(np.log(last / first) / np.log(AGE_RATIO) + 1) + random.random()
        ages = np.append(0.0, np.minimum(first * AGE_RATIO**steps, last))
        times = np.concatenate([ages, _times(t_end, count, random)])
    levels = {each.name: np.full(len(ranges) + 1, each.low) for each in ranges}
    for index, each in enumerate(ranges, 1):
        levels[each.name][index] = each.high
    values = formulas(point.repeat(len(ranges) + 1, axis=0), levels, np.zeros(1))[:, :, 0]
    inside = times <= (t_end or 0.0)
    bases = np.empty((rom.size, len(times)))
    bases[:, inside] = modal.coordinates(times[inside])[0]
    bases[:, ~inside] = _held(modal, values[:1], times[~inside], started=True)[:, 0]
    responses = _held(modal, values[1:] - values[0], ages, started=False)
    increments = np.diff(responses, prepend=0.0).reshape(rom.size, -1)
    past = ages[:, None] <= times if t_end is None else (ages[:, None] <= times) & (times > 0)
    return Reachable(bases, increments, np.tile(past, (len(ranges), 1)), inside, len(ranges))


def _held(modal: ModalSolution, signals: Array, times: Array, started: bool) -> Array:
    """Coordinates ``(size, k, times)`` under constant ``signals`` ``(k, signals)``, at any time."""
    exponents = -modal.rates[0, :, None] * times
    means = np.divide(np.expm1(exponents), exponents, where=exponents != 0, out=1 + 0 * exponents)
    states = (modal.forcing[0] @ signals.T)[:, :, None] * (means * times)[:, None]
    if started:
        states = states + (modal.start[0, :, None] * np.exp(exponents))[:, None]
    unknown = np.tensordot(modal.shapes[0], states, 1).real
    if modal.direct is None:
        return unknown
    coordinates = (modal.direct[0] @ signals.T)[:, :, None].repeat(len(times), axis=2)
    coordinates[len(coordinates) - len(unknown) :] += unknown
    return coordinates


def _times(t_end: float, count: int, random: np.random.Generator) -> Array:
    """Both ends of the window, times spread evenly, and early ones."""
    even = (np.arange(count) + random.random(count)) / count
    return t_end * np.concatenate([[0.0, 1.0], even, 1e-6 ** even[::4]])


def _under_random_traces(
    reduced: Reduced, point: Array, count: int, random: np.random.Generator
) -> Reachable:
    """For a model whose response is no sum of shifted step responses: one trajectory."""
    t_end, inputs = reduced.t_end, {}
    times = np.zeros(1) if t_end is None else _times(t_end, count, random)
    for each in reduced.parameters.input_ranges:
        shares = np.clip(random.uniform(-1, 2, SWITCHES + 1), 0, 1)
        levels = each.low * (1 - shares) + each.high * shares
        if t_end is None or random.random() < 1 / 4:
            inputs[each.name] = levels[0]
            continue
        edges = np.sort(random.random(SWITCHES) ** random.choice([1, 3])) * t_end
        inputs[each.name] = np.concatenate([[0.0], edges.repeat(2), [t_end]]), levels.repeat(2)
        after = edges + t_end * 1e-5 ** random.random(SWITCHES)
        times = np.concatenate([times, edges, after[after < t_end]])
    read = reduced.read(reduced.parameters.describe(point[0]) | inputs, many=False)
    bases = reduced.rom.solve(*read).coordinates(times)[0]
    none = np.zeros((len(bases), 0))
    return Reachable(bases, none, np.zeros((0, len(times)), bool), np.ones(len(times), bool))
