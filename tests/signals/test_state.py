"""A callable that remembers its calls is no function of time, and is told so."""

import logging
from functools import cached_property, lru_cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from tests.signals.test_signals import drive, integrals

started = None


class Timer:
    """A pulse that starts at the first time that it is given after ``wait``."""

    def __init__(self, wait):
        self.wait, self.start = wait, None

    def __call__(self, t):
        if self.start is None and t >= self.wait:
            self.start = t
        return 1.0 if self.start is not None and 0 <= t - self.start < 0.25 else 0.0


class Slotted:
    __slots__ = ("start",)

    def power(self, t):
        if t > 0.3 and not hasattr(self, "start"):
            self.start = t
        return float(t > getattr(self, "start", 2))


def by_global(t):
    global started
    started = t if started is None and t > 0.3 else started
    return float(t > (started or 2))


def by_closure():
    start = 2

    def power(t):
        nonlocal start
        start = t if start == 2 and t > 0.3 else start
        return float(t > start)

    return power


def by_argument(memory, t):
    if memory[0] == 2 and t > 0.3:
        memory[0] = t
    return float(t > memory[0])


def by_member():
    plant = SimpleNamespace(parts={"heater": Timer(0.3)})
    return lambda t: 2 * plant.parts["heater"](t)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Timer(0.3), "a Timer"),
        (lambda: Slotted().power, "a Slotted"),
        (lambda: by_global, "'started'"),
        (by_closure, "'start'"),
        (lambda: partial(by_argument, [2]), "an argument"),
        (lambda: partial(by_argument, np.array([2.0])), "an argument"),
        (by_member, "a Timer"),
        (lambda: lru_cache(Timer(0.3)), "a Timer"),
    ],
)
def test_a_callable_with_a_memory_is_refused_by_name(make, name):
    with pytest.raises(ValueError, match=f"'u' changes {name} "):
        drive("u", u=make())


def test_an_integrator_keeps_plain_numbers_in_its_state():
    state = SimpleNamespace(total=0.0, last=0.0)

    def power(t):
        state.total += 2 * (t - state.last)
        state.last = t
        return state.total

    with pytest.raises(ValueError, match="changes a SimpleNamespace"):
        drive("u", u=power)
    assert type(state.total) is float


@pytest.mark.filterwarnings("error")
def test_caches_of_libraries_are_no_memory():
    class Profile:
        @cached_property
        def spline(self):
            return CubicSpline([0, 0.5, 1], [0, 1, 2])

    @lru_cache
    def scale():
        return 3.0

    profile, logger = Profile(), logging.getLogger("a user's logger")

    table = np.ma.array(np.ones(5000)), np.ones((3, 2)).T, np.array(1.0)

    def power(t):
        logger.debug("called")
        return scale() * profile.spline(t) * len(table) / 3

    assert integrals(drive("u", u=power), 1.0).item() == pytest.approx(3.0)
