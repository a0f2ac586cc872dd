"""From a network and a goal to a space for each body.

1. Rich modes. A few parts are solved at full order, among neighbours on the rich modes so far and
   a rest on very few. Their responses are added until fresh neighbourhoods of every role pass.
2. The model's modes. Larger neighbourhoods are solved on the rich modes, at many more points. The
   POD of those responses is cut to the fewest modes that pass.
3. The audit. The model's residual shows the worst copy of each role, and its worst point. There it
   is tested at full order. A test that fails joins those of the first two steps, which are redone.

So each part sees the heat flows that its place really has, at a cost that hardly grows with the
number of copies. See Buhr, Iapichino, Ohlberger, Rave, Schindler and Smetana, Localized model
reduction for parameterized problems (2020), doi:10.1515/9783110671490-006.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import Meter
from dolfinx_ddvs.fom.network import pencil_of
from dolfinx_ddvs.offline.assembly.audit import leads
from dolfinx_ddvs.offline.assembly.measure import Measure, Reference
from dolfinx_ddvs.offline.assembly.modes import FAINTEST, Modes, Pool
from dolfinx_ddvs.offline.assembly.neighbourhoods import (
    FEWEST_MODES,
    Neighbourhood,
    Survey,
    joined_around,
)
from dolfinx_ddvs.offline.assembly.residuals import Allowance, Residuals
from dolfinx_ddvs.offline.assembly.responses import GAMMA, RATIO, Ladder, last_level
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.search import smallest
from dolfinx_ddvs.offline.trained import INTERRUPTED
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.spaces import Space

logger = logging.getLogger(__name__)

RICH, CUT, IN_TIME = 0.2, 0.5, 0.1
"""The shares of the goal for the rich modes, the cut and the online integration. The rest is for
the points and the places that no test visited."""
SEEN = 1 / 4
"""Of the rich modes' share, for a test that they were made from."""
FIRST_CUT = 0.01
"""The rich modes start with the energies above this times the resolution, of the largest."""
FULL_PARTS, RICH_PARTS, FEW_PARTS = 6, 10, 20
"""In a neighbourhood at full order, and in one on the rich modes. That takes in all of a few."""
PASSES, MOST_TESTS, MOST_MODES = 3, 40, 1500
"""Fresh tests that must pass in a row; tests beyond those that the roles need; modes of a part."""
FITTED_TESTS, FRESH_TESTS, MOST_AUDITS = 14, 10, 20
DOUBT, SECOND_LOOKS = 3.0, 3
"""From one point to another, an error may grow by this much more than its residual does. So many
other points of a site are tested, if that would fail."""
FIRST_LEVEL, UNRESOLVED = -3, 2.0
"""The first step is shortened until all that happens in it is below this share of the goal."""
RICHER = 1.6
"""The estimate's modes over the model's."""


@dataclass(frozen=True)
class Choice:
    """A space for each body."""

    spaces: tuple[Space, ...]
    copies: tuple[int, ...]

    @property
    def size(self) -> int:
        """The modes of the whole."""
        return sum(each.count * n for each, n in zip(self.spaces, self.copies, strict=True))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The ``model``'s spaces are the leading modes of the ``richer`` ones.

    Both ``errors`` and ``rest``, which is the richer spaces' own, are as a `Goal` has them.
    """

    model: Choice
    richer: Choice
    errors: Array
    rest: Array
    history: tuple[Curve, ...]
    obstacle: str


class Trainer:
    def __init__(self, network: Network, goal: Goal, seed: int, meter: Meter) -> None:
        self._network, self._goal, self._meter = network, goal, meter
        self.survey, self._measure = Survey(network, goal, seed), Measure(network, goal)
        self._copies = tuple(np.bincount(network.body_of).tolist())
        self._whole = tuple(Space(body) for body in network.bodies)
        self._empty = {k: Pool.of(network, k) for k, x in enumerate(network.bodies) if x.volume}
        self._pools, self._seen, self._faintest = self._empty, set[int](), np.inf
        self._modes = {k: pool.modes for k, pool in self._empty.items()}
        self._rich = self._choice(self._modes, 0.0)
        self._history: list[tuple[int, float]] = []
        self.solves, self.resolution, self.fastest = 0, goal.tol, 0.0
        self.allowance = Allowance()
        self._errors: Array = np.zeros(len(goal.limits))
        """The rich modes' errors. Until they have passed, those since the last failure."""
        early = np.log(goal.t_min / (network.t_end or 1)) / np.log(RATIO)
        self.ladder = Ladder(network.t_end, int(min(FIRST_LEVEL, np.floor(early) - 1)))
        """With the first and the last level of any test."""
        self.lasting = np.inf
        """The time, in windows, up to which all tests went or came to rest."""

    def train(self, max_modes: int | None) -> Outcome:
        try:
            return self._audited(max_modes)
        except KeyboardInterrupt:
            if not self.solves:
                raise
            rich, errors = self._rich, self._errors
            obstacle = f"{INTERRUPTED}, and the error may be larger where it has not looked"
            return Outcome(rich, rich, errors, errors, (self._curve(),), obstacle)

    def _audited(self, max_modes: int | None) -> Outcome:
        failed, known, stale = list[Neighbourhood](), dict[bytes, Reference](), True
        for _ in range(MOST_AUDITS):
            if stale:
                obstacle, known = self._enrich(), {}
                fitted, fresh = self._places(FITTED_TESTS), self._places(FRESH_TESTS)
            tests = self._tests(failed + fitted, known), self._tests(fresh, known)
            outcome = self._cut(*tests, obstacle, max_modes)
            if outcome.obstacle:
                return outcome
            errors, places, stale = self._audit(outcome)
            outcome = replace(outcome, errors=errors)
            if not places:
                return outcome
            failed = places + failed
        return replace(outcome, obstacle="the parts' modes keep failing in new places")

    def _audit(self, outcome: Outcome) -> tuple[Array, list[Neighbourhood], bool]:
        """The model's errors, the places where it fails, and whether the rich modes do so too.

        A site's worst point is tested at full order, and those that may be worse on the rich modes.
        """
        self._meter.stage("audit")
        network, survey, goal, model = self._network, self.survey, self._goal, outcome.model.spaces
        shifts = self.shifts[::-2] if self.ladder.window else np.zeros(1)
        residuals = Residuals(network, model, shifts, survey.signals, self.allowance, survey.random)
        found, failed, stale = [outcome.errors], [], False
        # Where the cut has had to take more than its share, so may the model.
        limit = max(RICH + CUT, goal.share(outcome.errors))
        for site, ((worst, _), *others) in leads(survey, residuals, FULL_PARTS):
            test = self._reference(place := survey.at(site, worst), self._whole)
            errors = test.against(model)
            self.solves += 1
            self._meter.count()
            for point, ratio in others[:SECOND_LOOKS]:
                if goal.share(errors) > limit or DOUBT * ratio * goal.share(errors) <= 1:
                    break
                other = self._reference(place := survey.at(site, point), self._rich.spaces)
                errors = np.maximum(errors, other.against(model) + self._errors)
            logger.info(
                "around %s: %.2g of the goal", network.names[site.centre], goal.share(errors)
            )
            found.append(errors)
            if goal.share(errors) > limit:
                failed.append(place)
                survey.suspects.append(site.centre)
                if goal.share(errors := test.against(self._rich.spaces)) > RICH:
                    self._errors, stale = errors, True
                    self._learn(test, fitted=False)
        return np.max(found, axis=0), failed, stale

    def _choice(self, modes: dict[int, Modes], threshold: float) -> Choice:
        spaces = (modes[k].above(threshold) if k in modes else x for k, x in enumerate(self._whole))
        return Choice(tuple(spaces), self._copies)

    def _curve(self) -> Curve:
        sizes, shares = np.array(self._history).reshape(-1, 2).T
        return Curve("rich modes, on a fresh neighbourhood", sizes, self._goal.shown(shares))

    def _reference(self, place: Neighbourhood, focus: Sequence[Space]) -> Reference:
        network = self._network
        joined = joined_around(network, place.focus, focus, self._rich.spaces)
        pencil, ladder = pencil_of(joined, place.point), self.ladder
        if network.t_end is not None:
            last, lasting = last_level(pencil, network.t_end, joined.ones, joined.means)
            ladder, self.lasting = replace(ladder, last=last), min(self.lasting, lasting)
            self.fastest = max(self.fastest, pencil.fastest)
        while True:
            found = Reference(self._measure, place, joined, ladder, pencil)
            if (
                not ladder.window
                or ladder.steps[0] * self.fastest < 1
                or found.first_step <= UNRESOLVED
            ):
                break
            ladder = replace(ladder, first=ladder.first - 1)
        pencil.release()
        self.ladder = replace(ladder, last=max(ladder.last, self.ladder.last))
        self.resolution = min(self.resolution, found.resolution)
        self.allowance &= found.allowance
        return found

    def _pooled(self, pools: dict[int, Pool], tests: Sequence[Reference]) -> dict[int, Pool]:
        states: dict[Space, list[Array]] = {}
        for test in tests:
            for space, _, columns in test.joined.groups(test.place.focus):
                own = test.states[columns.T]
                states.setdefault(space, []).append(own.reshape(len(own), -1))
        pools = dict(pools)
        for space, found in states.items():
            index = self._network.bodies.index(space.body)
            pools[index] = pools[index].with_states(space, np.hstack(found))
        return pools

    def _enrich(self) -> str:
        """Returns why the last fresh tests failed, if so."""
        roles, passed = self.survey.roles, list[tuple[frozenset[int], Array]]()
        self._meter.stage("neighbourhoods")
        for _ in range(MOST_TESTS + 4 * len(roles)):
            test = self._reference(self.survey.draw(FULL_PARTS), self._whole)
            errors = test.against(self._rich.spaces)
            share, counts = self._goal.share(errors), [x.count for x in self._rich.spaces]
            self._history.append((self._rich.size, float(share)))
            logger.info("rich modes %s: %.2g of the goal", counts, share)
            passed = [*passed, (test.place.covered, errors)] if share <= RICH else []
            self._errors = np.maximum(errors, self._errors if passed else 0)
            self._learn(test, fitted=bool(passed))
            self.solves += 1
            self._meter.count()
            if len(passed) >= PASSES and roles == {role for own, _ in passed for role in own}:
                self._errors = np.max([each for _, each in passed], axis=0)
                return ""
            if max(counts) > MOST_MODES:
                return f"a part needs over {MOST_MODES} modes. Split it into smaller ones"
        return "the parts' modes have stopped improving, as at the limit of rounding"

    def _learn(self, test: Reference, fitted: bool) -> None:
        """Add a test to the rich modes, and keep enough of those that it is ``fitted``.

        Neighbours with no modes yet give heat flows that the assembly never has, so that such a
        test only serves until the next.
        """
        bodies, pools = self._network.body_of, self._pooled(self._pools, [test])
        if self._seen.issuperset(bodies[test.place.ring].tolist()):
            self._pools = pools
        else:
            fitted = True
        self._seen.update(bodies[test.place.focus].tolist())
        self._modes |= {k: pool.modes for k, pool in pools.items() if pool.snapshots.size}
        energies = np.concatenate([[0.0], *(each.energies for each in self._modes.values())])
        self._faintest = min(self._faintest, FIRST_CUT * self.resolution)
        while True:
            threshold = self._faintest * energies.max()
            self._rich = self._choice(self._modes, threshold)
            if fitted or (energies[1:] > threshold).all() or self._faintest < FAINTEST:
                return
            if self._goal.share(test.against(self._rich.spaces)) <= SEEN * RICH:
                return
            self._faintest /= 3

    def _places(self, count: int) -> list[Neighbourhood]:
        """At least so many, with every role."""
        parts = FEW_PARTS if self._network.is_part.sum() <= FEW_PARTS else RICH_PARTS
        places: list[Neighbourhood] = []
        while len(places) < count or self.survey.roles.difference(*(x.covered for x in places)):
            places.append(self.survey.draw(parts))
        return places

    def _tests(self, places: list[Neighbourhood], known: dict[bytes, Reference]) -> list[Reference]:
        """On the rich modes. Those that are not ``known`` are added there."""
        self._meter.stage("compression")
        for place in places:
            if place.key not in known:
                known[place.key] = self._reference(place, self._rich.spaces)
                self._meter.step(f"{len(known)} tests")
        return [known[key] for key in dict.fromkeys(place.key for place in places)]

    def _cut(
        self, tests: list[Reference], fresh: list[Reference], obstacle: str, max_modes: int | None
    ) -> Outcome:
        goal, rich = self._goal, self._errors
        modes = {k: pool.modes for k, pool in self._pooled(self._empty, tests).items()}
        thresholds = np.append(-np.sort(-np.concatenate([x.energies for x in modes.values()])), 0)
        choices = [self._choice(modes, each) for each in thresholds]
        allowed = [each for each in choices if each.size <= (max_modes or each.size)]
        if not allowed:
            raise ValueError(f"max_modes is {max_modes}, but the least is {choices[0].size}.")
        model, errors, worst, curve = self._fewest(allowed, [*dict.fromkeys(fresh + tests)])
        errors = errors + rich
        logger.info(
            "modes %s: %.2g of the goal", [x.count for x in model.spaces], goal.share(errors)
        )
        if goal.share(errors) <= 1 - IN_TIME:
            obstacle = ""
        elif len(allowed) < len(choices):
            obstacle = f"max_modes = {max_modes} is too few"
        else:
            obstacle = obstacle or "the modes have stopped improving"
        wider = (
            modes[k].space.leading(int(RICHER * each.count) + FEWEST_MODES) if k in modes else each
            for k, each in enumerate(model.spaces)
        )
        richer = Choice(tuple(wider), self._copies)
        rest = worst.against(richer.spaces) + rich
        return Outcome(model, richer, errors, rest, (self._curve(), curve), obstacle)

    def _fewest(
        self, choices: list[Choice], tests: list[Reference]
    ) -> tuple[Choice, Array, Reference, Curve]:
        """The choice, its largest errors, its hardest test, and the errors of the first test.

        A test costs a dozen factorizations, so one that has passed is not run again on more modes.
        """
        goal, last, tried = self._goal, len(choices) - 1, dict[int, float]()

        def passes(index: int) -> bool:
            tried[choices[index].size] = float(goal.share(tests[0].against(choices[index].spaces)))
            return tried[choices[index].size] <= CUT

        index, found = smallest(passes, 0, last), []
        for test in tests:
            self._meter.step(f"trying {choices[index].size} modes")
            while goal.share(errors := test.against(choices[index].spaces)) > CUT and index < last:
                index = min(index + 1 + index // 40, last)
            found.append(errors)
        sizes, shares = np.array(sorted(tried.items())).reshape(-1, 2).T
        curve = Curve("compressed, on a fresh neighbourhood", sizes, goal.shown(shares))
        worst = tests[goal.share(np.array(found)).argmax()]
        return choices[index], np.max(found, axis=0), worst, curve

    @property
    def shifts(self) -> Array:
        """One for each level of steps."""
        return 1 / (GAMMA * self.ladder.steps) if self.ladder.window else np.zeros(0)
