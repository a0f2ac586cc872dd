"""The limit on BLAS threads ends with the last block that asked for it."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dolfinx_ddvs.linalg import threads
from dolfinx_ddvs.linalg.threads import LARGE, blas_pool, in_order, one_blas_thread


def most_threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "worker_count", lambda: 2)
    with threadpool_limits(2, "blas"):
        yield


def test_sweeps_that_overlap_and_end_in_the_order_of_their_start():
    first, second = (in_order(lambda _: most_threads(), 9) for _ in range(2))
    seen = [next(first), next(second)]
    finisher = threading.Thread(target=seen.extend, args=(first,))
    finisher.start()
    finisher.join()
    assert most_threads() == 1
    assert [*seen, *second] == [1] * 18
    assert most_threads() == 2


def test_an_error_or_an_abandoned_sweep_ends_its_limit():
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda index: 1 / (3 - index), 9))
    assert next(in_order(lambda _: most_threads(), 9)) == 1
    assert most_threads() == 2


def test_large_work_gets_the_pool_back():
    with one_blas_thread():
        with blas_pool(LARGE):
            assert most_threads() == 2
        with blas_pool(LARGE - 1):
            assert most_threads() == 1
        assert most_threads() == 1
    assert most_threads() == 2


@pytest.mark.skipif(np.__version__ < "2", reason="its error state belongs to the thread")
def test_jobs_keep_the_callers_error_state():
    with np.errstate(over="ignore"):
        assert list(in_order(lambda _: np.geterr()["over"], 9)) == ["ignore"] * 9
