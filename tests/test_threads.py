from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from locbin._common.threads import one_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_is_limited_until_the_last_thread_leaves_and_no_longer():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other_thread:
        before = blas_threads()
        theirs = one_thread()
        with one_thread():
            other_thread.submit(theirs.__enter__).result()
        meanwhile = blas_threads()
        other_thread.submit(theirs.__exit__, None, None, None).result()
        assert meanwhile == {1} and 2 in before and blas_threads() == before
