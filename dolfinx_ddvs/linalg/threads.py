"""Batches on several cores. NumPy releases the interpreter lock, so threads are enough."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

FEWEST_JOBS = 4
"""Fewer batches than this do not repay starting threads."""

Result = TypeVar("Result")


def worker_count() -> int:
    """``OMP_NUM_THREADS`` if that is set, one under MPI, and otherwise every usable core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if asked.isdigit():
        return max(1, min(int(asked), cores or 1))
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        return 1
    return cores or 1


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_order(job: Callable[[int], Result], count: int) -> Iterator[Result]:
    """``job(0)``, ``job(1)``, ..., with only a few results in memory at a time."""
    workers = worker_count() if count >= FEWEST_JOBS else 1
    if workers == 1:
        yield from map(job, range(count))
        return
    # The matrices are too small for threads inside BLAS, which would only compete with ours.
    with _blas().limit(limits=1), ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for index in range(count):
            pending.append(pool.submit(job, index))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
