import gc
import os

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from locbin._common.runner import Runner, one_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_is_limited_for_the_block_and_no_longer():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with one_thread():
            meanwhile = blas_threads()
        assert meanwhile == {1} and 2 in before and blas_threads() == before


def test_only_worker_processes_stop_searching_the_libraries_for_garbage():
    frozen = gc.get_freeze_count()
    reports = list(Runner(2).map(lambda _: (os.getpid(), gc.get_freeze_count()), range(4)))
    assert all(count > 10_000 for pid, count in reports if pid != os.getpid())
    assert len(reports) == 4 and gc.get_freeze_count() <= frozen
