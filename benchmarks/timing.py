"""Timing. CPU seconds, so that other work on the machine disturbs a ratio little."""

import itertools
import resource
import time
from collections.abc import Callable, Iterable, Mapping

import numpy as np

REPEATS = 7
SHORTEST = 0.02
"""Seconds. A quicker job is run often enough to fill this, and the clock is read around that."""


def cpu() -> float:
    """The CPU seconds of this process and of those that it has waited for, such as a compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(job: Callable[[], object]) -> tuple[float, object]:
    """The seconds and the result of one call."""
    start = cpu()
    result = job()
    return cpu() - start, result


def medians(jobs: Mapping[str, Callable[[], object]], repeats: int = REPEATS) -> dict[str, float]:
    """Each job's median seconds, after a warm-up.

    The jobs take turns, so that a slow spell of the machine hits them all.
    """
    counts = {name: _calls_to_fill(job) for name, job in jobs.items()}
    seconds = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.process_time()
            for _ in range(counts[name]):
                job()
            seconds[name].append((time.process_time() - start) / counts[name])
    return {name: float(np.median(each)) for name, each in seconds.items()}


def _calls_to_fill(job: Callable[[], object]) -> int:
    if timed(job)[0] > SHORTEST:
        return 1
    start, calls = time.process_time(), 0
    while time.process_time() - start < SHORTEST:
        job()
        calls += 1
    return max(calls, 1)


def in_turn(job: Callable[[object], object], arguments: Iterable[object]) -> Callable[[], object]:
    """A job that gets another argument in each call, so that no cached answer is timed."""
    following = itertools.cycle(arguments).__next__
    return lambda: job(following())
