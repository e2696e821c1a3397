"""The one way in which work is spread: over cores by joblib, or over a Dask cluster."""

import gc
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

from locbin._common.errors import LocbinError
from locbin._common.options import option

Task = TypeVar("Task")
Result = TypeVar("Result")

ALL_CORES = -1
CONNECT_S = 10
# joblib goes on working however slowly its results are taken, so tasks are handed over in rounds.
TASKS_PER_WORKER = 32
# The libraries make half a million objects as they load, and at Python's usual rate each is searched for
# cycles over and over.
OBJECTS_PER_COLLECTION = 50_000


@dataclass(frozen=True)
class Runner:
    """`jobs` processes on this machine, or the cluster at `scheduler`. Results are the same either way."""

    jobs: int = ALL_CORES
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs < 1 and self.jobs != ALL_CORES:
            raise LocbinError(f"{option('jobs')} must be 1 or more, or -1 for all cores, not {self.jobs}.")

    @property
    def is_serial(self) -> bool:
        return self.jobs == 1 and self.scheduler is None

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Results in the order of the tasks, as they come. A task must carry its own seed."""
        if self.is_serial:
            yield from (_on_one_thread(work, task) for task in tasks)
            return
        import joblib

        with ExitStack() as stack:
            workers = joblib.effective_n_jobs(min(self.jobs, joblib.cpu_count()))
            if self.scheduler:
                workers = _connect(self.scheduler, stack)
                stack.enter_context(joblib.parallel_config(backend="dask"))
            # On a cluster, "all" is counted at the start, and must not fall to one as workers are lost.
            parallel = stack.enter_context(
                joblib.Parallel(max(workers, 2) if self.scheduler else workers, return_as="generator")
            )
            warnings.filterwarnings("ignore", r"\d+ tasks", module="joblib")
            run = joblib.delayed(_on_one_thread if self.scheduler else partial(_in_a_worker, os.getpid()))
            remaining = iter(tasks)
            while batch := list(islice(remaining, TASKS_PER_WORKER * workers)):
                with closing(parallel(run(work, task) for task in batch)) as results:
                    yield from results


def _on_one_thread(work: Callable[[Task], Result], task: Task) -> Result:
    with one_thread():
        return work(task)


def _in_a_worker(caller_pid: int, work: Callable[[Task], Result], task: Task) -> Result:
    # With one core, joblib works in the caller's own process, whose settings are not ours to change.
    if os.getpid() != caller_pid:
        _spare_the_libraries()
    return _on_one_thread(work, task)


@cache
def _spare_the_libraries() -> None:
    """joblib's workers collect garbage every second, and would search all that is loaded each time."""
    gc.freeze()
    gc.set_threshold(OBJECTS_PER_COLLECTION)


def _connect(address: str, stack: ExitStack) -> int:
    """Connect for as long as the stack stays open, and count the cluster's threads."""
    try:
        from distributed import Client
    except ImportError:
        raise LocbinError(f'{option("scheduler")} needs Dask. In a clone: pip install ".[dask]"') from None
    try:
        client = stack.enter_context(Client(address, timeout=CONNECT_S))
        client.wait_for_workers(1, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise LocbinError(
            f"{option('scheduler')}: no Dask scheduler with a worker answers at {address} ({error})."
        ) from None
    return int(sum(client.nthreads().values()))


# Keeping BLAS to one thread. On small matrices more are slower, and they change the last digits.


def one_thread() -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the controller looks.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
