"""A model as a SPICE subcircuit, with one RC node for each state.

A node's voltage is its state's change from the initial value, so that a simulator's relative
tolerance applies to a rise in temperature, and not to the 293 K beneath it. The initial outputs
are added at the pins.
"""

from __future__ import annotations

import re
import textwrap
from typing import BinaryIO

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.channels import at_values, channel_of, holds, resolve, time_parts
from dolfinx_ddvs.export.names import distinct, identifier
from dolfinx_ddvs.export.plant import Plant, relative_allowance
from dolfinx_ddvs.export.realisation import scaled
from dolfinx_ddvs.export.spice_breakpoints import breakpoints, stops
from dolfinx_ddvs.export.spice_signals import formula, settles, table
from dolfinx_ddvs.export.state_space import StateSpace
from dolfinx_ddvs.symbolic.expressions import ONE, Expr

RESISTANCE = 1e4
"""Of each node, in ohms. A state of 1 V is an output's whole response, so the default ABSTOL of
1 pA is 1e-8 of that: it frees the time step from faint, fast modes, and costs no accuracy."""
TABLE_TOLERANCES = (1e-6, 1e-4)
"""The limits of a table's error. A finer one would take millions of points."""
SMALLEST_RESPONSE = 1e-6
"""A response counts as no smaller than this share of the output's initial value."""
FIRST_STEP = 0.01
"""The first breakpoint, as a share of the shortest time constant."""
EARLIEST_STEP = 1e-9
"""But no earlier than this share of the window, to stay above a simulator's shortest step."""
RESERVED = ("gnd", "time", "temper", "hertz", "params", "value", "table", "poly")
"""Words that a simulator gives a meaning of their own, also where a node should stand."""
WIDTH = 100


def write_cir(file: BinaryIO, plant: Plant, stem: str) -> None:
    file.write("".join(f"{line}\n" for line in _Netlist(plant).lines(stem)).encode("ascii"))


class _Netlist:
    """Inner nodes start with an underscore, as no pin does."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.inputs = plant, plant.reduced.inputs
        self.names = [*self.inputs, *plant.outputs]
        self.pins = distinct(self.names, lambda name: identifier(name, "pin"), RESERVED, str.lower)
        self.nodes: dict[Expr, str] = {}
        """The node whose voltage is each channel, or each part of one."""
        self.stops: list[str] = []
        """Sources that stay at 0, and whose corners the simulator must not step over."""
        self.cards: list[str] = []

    def lines(self, stem: str) -> list[str]:
        plant = self.plant
        (name,) = distinct([stem], _subcircuit_name, ["gnd"], str.lower)
        self.cards.append(f".subckt {name} {' '.join(self.pins)}")
        self.cards.append("* Inputs and fixed signals, as voltages")
        for k, (each, pin) in enumerate(zip(self.inputs, self.pins, strict=False)):
            self.nodes[channel_of(each)] = f"_w{k}"
            self.cards += [f"Vpin{k} {pin} 0 0", f"Hw{k} _w{k} 0 Vpin{k} 1"]
        system, channels = self._from_rest()
        sources = [self._node(channel) for channel in channels]
        self._first_steps(system)
        self._states(system, sources)
        self._outputs(system, sources)
        if self.stops:
            self.cards += ["* Breakpoints", "Rstops _stops 0 1"]
            sources = list(dict.fromkeys(self.stops))
            self.cards += [f"Istops{k} 0 _stops {each}" for k, each in enumerate(sources)]
        self.cards.append(f".ends {name}")

        ranges = plant.reduced.parameters.input_ranges
        limits = {each.name: f", from {each.low:g} to {each.high:g}" for each in ranges}
        kinds = [f"current in{limits.get(each, '')}" for each in self.inputs]
        kinds += ["voltage out"] * len(plant.outputs)
        header = [f"* A reduced model from dolfinx_ddvs, with {len(system.A)} states."]
        if plant.reduced.t_end is not None:
            header.append("* Under uic it starts from its initial value, and else from rest.")
        header += [f"* Parameter {_quoted(key)} = {value!r}" for key, value in plant.values.items()]
        header += [
            f"* Pin {pin}: {_quoted(text)}, {kind}"
            for pin, text, kind in zip(self.pins, self.names, kinds, strict=True)
        ]
        return header + [line for card in self.cards for line in _wrapped(card)]

    def _from_rest(self) -> tuple[StateSpace, tuple[Expr, ...]]:
        """The system in ``x - x0``, with a constant channel, scaled by the outputs' responses."""
        system, levels, channels = self.plant.system, self.plant.levels, self.plant.channels
        B, D, bases, swings = system.B.copy(), system.D.copy(), levels.bases, levels.usual
        if ONE not in channels:
            channels, bases, swings = (*channels, ONE), np.append(bases, 1), np.append(swings, 0)
            B, D = np.pad(B, [(0, 0), (0, 1)]), np.pad(D, [(0, 0), (0, 1)])
        B[:, channels.index(ONE)] += system.A @ system.x0
        D[:, channels.index(ONE)] += system.C @ system.x0
        # One implicit step over the window gives each response to within a factor of two.
        rate = 1 / (self.plant.reduced.t_end or 1) + 2 * np.diagonal(system.A).max(initial=0.0)
        loads = np.column_stack([B @ bases, B * swings])
        responses = system.C @ np.linalg.solve(rate * np.eye(len(B)) - system.A, loads)
        sizes = np.maximum(abs(responses).max(axis=1), SMALLEST_RESPONSE * abs(D @ bases))
        moved = StateSpace(system.A, B, system.C, D, np.zeros(len(B)))
        return scaled(moved, np.where(sizes > 0, sizes, 1.0)), channels

    def _node(self, signal: Expr) -> str:
        """The node that carries a signal, with its sources if they are not there yet."""
        signal = at_values(signal, self.plant.values)
        if signal in self.nodes:
            return self.nodes[signal]
        driven = holds(signal, "input")
        for part in time_parts(signal) if driven else ():
            self._node(part)
        node = f"_w{len(self.nodes)}"
        if signal == ONE:
            self.cards.append(f"V{node[1:]} {node} 0 1")
        elif driven:
            self.cards.append(f"B{node[1:]} {node} 0 V={{{formula(signal, self.nodes.get)}}}")
        else:
            self._function_of_time(signal, node)
        self.nodes[signal] = node
        return node

    def _function_of_time(self, signal: Expr, node: str) -> None:
        """A table, if that holds for all times. Else a formula, and breakpoints that steer it."""
        reduced = self.plant.reduced
        assert reduced.t_end is not None
        tolerance = np.clip(relative_allowance(reduced), *TABLE_TOLERANCES)
        points = table(resolve([signal], reduced.t_end), tolerance)
        if settles(signal, reduced.t_end, points[-1, 1], tolerance * np.ptp(points[:, 1])):
            listed = " ".join(map(repr, points.ravel().tolist()))
            self.cards.append(f"V{node[1:]} {node} 0 PWL({listed})")
            return
        self.cards.append(f"B{node[1:]} {node} 0 V={{{formula(signal, lambda _: None)}}}")
        self.stops += breakpoints(signal, reduced.t_end)

    def _first_steps(self, system: StateSpace) -> None:
        """A simulator does not check the error of its first step, so breakpoints keep it short."""
        t_end, fastest = self.plant.reduced.t_end, abs(np.diagonal(system.A)).max(initial=0.0)
        if t_end is not None and fastest * t_end > 1:
            first = max(FIRST_STEP / fastest, EARLIEST_STEP * t_end)
            times = first * 10.0 ** np.arange(int(np.log10(t_end / first)))
            self.stops.append(stops(np.append(0.0, times)))

    def _states(self, system: StateSpace, sources: list[str]) -> None:
        """Under uic a capacitor starts at 0 V. It has no ``IC=0``, since Xyce applies that to the
        operating point too (Xyce Reference Guide, "Special note on Initial Conditions").
        """
        self.cards.append("* States")
        nodes = [f"_x{i}" for i in range(len(system.A))]
        for i, (row, node) in enumerate(zip(system.A, nodes, strict=True)):
            rate = float(-row[i])
            capacity = 1 / (RESISTANCE * max(abs(rate), 1 / (self.plant.reduced.t_end or 1)))
            self.cards.append(f"Cx{i} {node} 0 {capacity!r}")
            if rate > 0:
                self.cards.append(f"Rx{i} {node} 0 {1 / (capacity * rate)!r}")
                row = np.where(np.arange(len(row)) == i, 0.0, row)
            else:  # it never comes to rest, so it starts from its initial value also without uic
                self.cards.append(f".ic v({node})=0")
            self._feed(node, capacity * np.concatenate([row, system.B[i]]), nodes + sources)

    def _outputs(self, system: StateSpace, sources: list[str]) -> None:
        self.cards.append("* Outputs")
        nodes = [f"_x{i}" for i in range(len(system.A))] + sources
        sums: dict[str, str] = {}
        for k, reading in enumerate(self.plant.readings):
            self.cards.append(f"Ry{k} _y{k} 0 1")
            self._feed(f"_y{k}", np.concatenate([system.C[k], system.D[k]]), nodes)
            total = sums.setdefault(reading.output, f"_y{k}")
            if reading.factor != ONE:
                factor = self._node(reading.factor)
                self.cards.append(f"By{k} 0 {total} I={{v({factor})*v(_y{k})}}")
        for k, total in enumerate(sums.values()):
            self.cards.append(f"Epin{k} {self.pins[len(self.inputs) + k]} 0 {total} 0 1")

    def _feed(self, node: str, gains: Array, controls: list[str]) -> None:
        """Currents into ``node`` of ``gains`` times the voltages of ``controls``."""
        self.cards += [
            f"G{node[1:]}{control} 0 {node} {control} 0 {gain!r}"
            for gain, control in zip(gains.tolist(), controls, strict=True)
            if gain
        ]


def _subcircuit_name(stem: str) -> str:
    """A subcircuit's name may be a part number, such as 2n2222-a.1, as a node's may not."""
    return stem if re.fullmatch(r"\w[\w.-]*", stem, re.ASCII) else identifier(stem, "model")


def _quoted(name: str) -> str:
    """A name for a comment, in ASCII and on one line."""
    return ascii(name[: 2 * WIDTH])


def _wrapped(card: str) -> list[str]:
    return textwrap.wrap(
        card, WIDTH, subsequent_indent="+ ", break_long_words=False, break_on_hyphens=False
    )
