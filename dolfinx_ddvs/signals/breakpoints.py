"""Resolving expressions of time: their jumps, kinks and narrow peaks are found, not sampled."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.signals.panels import MOST_PANELS, TERMS, TO_CHEBYSHEV, Panels, fit
from dolfinx_ddvs.signals.piecewise import EPSILON, Piecewise
from dolfinx_ddvs.symbolic.expressions import Expr, Instruction, Program
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose

TABLE = 2**18
"""Entries of one table of node values."""
FIRST_BLOCK = 8
"""Samples resolved first, to learn how many panels a sample needs."""
SEARCH = 512
"""Intervals that a round of the search for switches makes at least: as cheap as one."""
BLURRED = 1e-7
"""A search that has to stop at intervals wider than this share of the window is an error."""
FLAT = 1e-13
"""A node that varies by less than this share of its peak hides nothing that lies under it."""
NEGLIGIBLE_EXCESS = 1e-9
"""A node may leave the range of its samples by this share of its peak."""
ROUGH = 1e-3
"""A node whose polynomial has converged this far shows all its features to the samples."""
TAME = 2.0
"""Over a range of its argument this short (or of the argument's logarithm, for a power or a
quotient), no elementary function has a feature of its own."""

_SWITCHES = ("lt", "le", "eq", "min", "max", "abs", "atan2")
_POLYNOMIAL = ("add", "mul", "square", "where", "and", "or", "not", *_SWITCHES[:-1])
_SCALE_FREE = {"div": 1, "pow": 0, "sqrt": 0, "ln": 0, "atan2": 1}


class Resolver:
    """Turns expressions of time and of the parameters ``names`` into piecewise polynomials.

    A ``lenient`` one accepts polynomials that miss a singular signal.
    """

    def __init__(
        self,
        expressions: tuple[Expr, ...],
        names: tuple[str, ...],
        t_end: float,
        lenient: bool = False,
    ) -> None:
        self.expressions, self.t_end, self.lenient = expressions, t_end, lenient
        self.program = program = Program(expressions, names, timed=True)
        # Each node's degree in time: 0, 1, or 2 for anything else.
        self.degree = degree = np.zeros(program.size, int)
        degree[len(names)] = 1
        for step in program.steps:
            args = np.array([degree[rows] for rows in step.args])
            if step.op in ("add", "mul", "div"):
                rule = {"add": args.max(0), "mul": args.sum(0), "div": args[0] + 2 * args[1]}
                degree[step.rows] = np.minimum(rule[step.op], 2)
            else:
                degree[step.rows] = 2 * args.any(axis=0)
        timed = [step for step in program.steps if degree[step.rows].any()]
        self.curved = [step for step in timed if step.op not in _POLYNOMIAL]

        # A switch is a node, the two rows whose order it follows, and whether a tie matters.
        switches = [
            (row, a, b if step.op not in ("abs", "atan2") else -1, step.op in ("lt", "le", "eq"))
            for step in timed
            if step.op in _SWITCHES
            for row, a, b in zip(
                range(program.size)[step.rows], step.args[0], step.args[-1], strict=True
            )
            if degree[row]
        ]
        table = np.array(switches, int).reshape(-1, 4)
        straight = (np.append(degree, 0)[table[:, 1:3]] < 2).all(axis=1)
        self.straight, self.crooked = table[straight].T, table[~straight].T

    def __call__(self, points: Array) -> Piecewise:
        """The signals at ``points`` ``(samples, names)``, in blocks that bound the temporaries."""
        blocks, done, depth = [], 0, FIRST_BLOCK
        while done < len(points):
            blocks.append(self._resolve(points[done : done + depth]))
            done += depth
            depth = max(1, TABLE // (blocks[-1].coefficients[0, :, :, 0].size * TERMS))
        return Piecewise.stack(blocks)

    def switches(self, points: Array) -> tuple[Array, Array]:
        """The sample and the time of each possible jump or kink inside the window."""
        found = [(np.empty(0, int), np.empty(0))]
        if self.straight.size:
            found.append(self._solve_switches(points))
        if self.crooked.size:
            found.append(self._search_switches(points))
        samples, breaks = map(np.concatenate, zip(*found, strict=True))
        inside = (breaks > 0) & (breaks < self.t_end)
        return samples[inside], breaks[inside]

    def _resolve(self, points: Array) -> Piecewise:
        peaks = np.zeros((self.program.size, len(points)))
        block = max(1, TABLE // (self.program.size * (TERMS + 2)))

        def sampler(samples: Array, times: Array) -> tuple[Array, Array]:
            parts = [
                self._sample(points, samples[at : at + block], times[at : at + block], peaks)
                for at in range(0, len(samples), block)
            ]
            return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])

        panels = Panels.between(len(points), self.t_end, *self.switches(points))
        return fit(sampler, panels, self.expressions, self.lenient)

    def _gaps(self, switches: Array, first: Array, second: Array) -> Array:
        """Each switch's first argument in one table, less its second in another."""
        with np.errstate(invalid="ignore"):
            return first[switches[1]] - np.where(switches[2, :, None] < 0, 0, second[switches[2]])

    def _solve_switches(self, points: Array) -> tuple[Array, Array]:
        """The samples and times at which the switches that are linear in time flip."""

        def gaps(times: Array) -> Array:
            """Each switch's gap at its own time."""
            flat = np.vstack([np.tile(points.T, len(times)), times.ravel()])
            table = self.program.table(flat)
            return np.einsum(
                "iis->is", self._gaps(self.straight, table, table).reshape(len(times), *times.shape)
            )

        ends = [
            self.program.table(_variables(points, np.full(len(points), t))) for t in (0, self.t_end)
        ]
        early, late = (self._gaps(self.straight, table, table) for table in ends)
        with np.errstate(all="ignore"):
            slopes = (late - early) / self.t_end
            roots = -early / slopes
            if roots.size * len(roots) <= TABLE:
                roots -= gaps(roots) / slopes  # a Newton step removes the slope's rounding
        return np.tile(np.arange(len(points)), len(roots)), roots.ravel()

    def _search_switches(self, points: Array) -> tuple[Array, Array]:
        """The same for the other switches: split every interval on which one is undecided."""
        count = len(points)
        left = Panels(np.arange(count), np.zeros(count), np.full(count, self.t_end))
        width, block, crowded = self.t_end, max(1, TABLE // self.program.size), False
        while len(left) and width > EPSILON * max(left.ends.min(), EPSILON * self.t_end):
            if np.bincount(left.samples).max() > MOST_PANELS // 4 and not crowded:
                crowded = True
                self._refuse_if_blurred(width, left)
            pieces = max(4, SEARCH // len(left))
            left, width = left.split(pieces), width / pieces
            left = left[left.ends > left.starts]
            test = self._flips if crowded else self._undecided
            left = left[
                np.concatenate(
                    [test(points, left[at : at + block]) for at in range(0, len(left), block)]
                )
            ]
        # Rounding leaves a run of neighbours at each switch; its middle stands for it.
        apart = (left.starts[1:] - left.ends[:-1] > 4 * EPSILON * left.ends[:-1]) | (
            left.samples[1:] != left.samples[:-1]
        )
        first, last = (
            left[np.append(True, apart)[: len(left)]],
            left[np.append(apart, True)[: len(left)]],
        )
        inside = (first.starts > 0) & (last.ends < self.t_end)
        return first.samples[inside], ((first.starts + last.ends) / 2)[inside]

    def _refuse_if_blurred(self, width: float, left: Panels) -> None:
        if width > BLURRED * self.t_end:
            switching = [
                str(each)
                for each in self.expressions
                if any(node.op in _SWITCHES for node in each.nodes())
            ]
            raise ToleranceError(
                f"The conditions in {', '.join(switching)} switch too often, or compare sides that "
                f"are nearly equal, near t = {np.median(left.starts):g}. A pulse shorter than "
                f"{width:.1e} could be missed. Simplify them, or shorten the window."
            )

    def _undecided(self, points: Array, panels: Panels) -> Array:
        at = points[panels.samples]
        low, high = enclose(
            self.program, _variables(at, panels.starts), _variables(at, panels.ends)
        )
        least, most = self._gaps(self.crooked, low, high), self._gaps(self.crooked, high, low)
        undecided = (least <= 0) & (most >= 0) & (least < most)
        rows, ties = self.crooked[0], self.crooked[3, :, None] > 0
        # A comparison may be settled though its sides touch, and so may a kink that stays at zero.
        undecided &= np.where(ties, low[rows] < high[rows], low[rows] != high[rows])
        undecided &= ties | ((least < 0) & (most >= 0))
        unknown = np.isnan(least) | np.isnan(most)
        if unknown.any():
            undecided |= unknown & self._flips(points, panels)
        return (undecided & self._live(low, high, low != high)[rows]).any(axis=0)

    def _flips(self, points: Array, panels: Panels) -> Array:
        """Whether some switch stands differently at the two ends of each interval."""
        at = points[panels.samples]
        tables = [self.program.table(_variables(at, t)) for t in (panels.starts, panels.ends)]
        early, late = (
            np.nan_to_num(np.sign(self._gaps(self.crooked, t, t)), nan=2) for t in tables
        )
        return (early != late).any(axis=0)

    def _live(self, low: Array, high: Array, varies: Array) -> Array:
        """Which nodes ``(nodes, n)`` reach a signal, through varying nodes and chosen branches."""
        live = np.zeros(low.shape, bool)
        live[self.program.results] = True
        for step in reversed(self.program.steps):
            passed = live[step.rows] & varies[step.rows]
            masks = [passed] * len(step.args)
            if step.op == "where":
                masks[1:] = passed & (high[step.args[0]] != 0), passed & ~(low[step.args[0]] > 0)
            for rows, mask in zip(step.args, masks, strict=True):
                np.logical_or.at(live, rows, mask)
        return live

    def _sample(
        self, points: Array, samples: Array, times: Array, peaks: Array
    ) -> tuple[Array, Array]:
        """A `Sampler`, which also keeps the ``peaks`` ``(nodes, samples)`` seen so far."""
        at = points[samples]
        table = self.program.table(_variables(at.repeat(times.shape[1], axis=0), times.ravel()))
        table = table.reshape(-1, *times.shape)
        doubtful = np.zeros(len(samples), bool)
        if not self.curved:
            return table[self.program.results], doubtful
        low, high = enclose(
            self.program, _variables(at, times[:, -2]), _variables(at, times[:, -1])
        )
        with np.errstate(all="ignore"):
            sizes = np.fmax(
                abs(table[..., TERMS // 2]), np.fmax(abs(table[..., 0]), abs(table[..., TERMS - 1]))
            )
            first = np.flatnonzero(np.diff(samples, prepend=-1))
            sizes[~np.isfinite(sizes)] = 0
            seen = samples[first]
            peaks[:, seen] = np.maximum(peaks[:, seen], np.maximum.reduceat(sizes, first, axis=1))
            peak = peaks[:, samples]
            hiding = np.zeros(low.shape, bool)
            for step in self.curved:
                wild = _wild(step, low, high)
                if wild.any():
                    rows, values = step.rows, table[step.rows]
                    least, most = values.min(axis=2), values.max(axis=2)
                    beyond = np.maximum(high[rows] - most, least - low[rows])
                    tail = abs(values[..., :TERMS] @ TO_CHEBYSHEV[:, -2:]).max(axis=2)
                    hiding[rows] = wild & (
                        (beyond > most - least + NEGLIGIBLE_EXCESS * peak[rows])
                        | (tail > ROUGH * peak[rows])
                    )
            if hiding.any():
                varies = ~(high - low <= FLAT * peak)
                doubtful = (hiding & self._live(low, high, varies)).any(axis=0)
        return table[self.program.results], doubtful


def _variables(points: Array, times: Array) -> Array:
    return np.concatenate([points.T, times[None]])


def _wild(step: Instruction, low: Array, high: Array) -> Array:
    """Whether each node's argument ranges widely enough for it to have a feature of its own."""
    if step.op not in _SCALE_FREE:
        return high[step.args[-1]] - low[step.args[-1]] > TAME
    rows = step.args[_SCALE_FREE[step.op]]
    spread = np.where(low[rows] == high[rows], 0.0, abs(np.log(high[rows] / low[rows])))
    if step.op == "pow":
        exponent = low[step.args[1]], high[step.args[1]]
        spread *= np.maximum(abs(exponent[0]), abs(exponent[1]))
        spread += np.nan_to_num((exponent[1] - exponent[0]) * abs(np.log(abs(high[rows]))))
    if step.op == "atan2":
        return high[step.rows] - low[step.rows] > TAME / 10
    return ~(spread <= TAME)
