"""The two ways into the loop's thread: a queue of tasks, and a thread for slow work that posts its result."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, InvalidStateError, wait
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any, TypeVar

from locbin._common.errors import LocbinError

Result = TypeVar("Result")

# Some ten seconds of the heaviest traffic.
MOST_TASKS = 50_000
# After installing, a replay's first frame may take half a minute to compile.
PATIENCE_S = 90.0


class BusyError(LocbinError):
    """A request was not carried out, and never will be."""


class Mailbox:
    """Any thread may add a task, and the loop runs them in turn. `refused` counts those that had no room.

    Until there is a `worker`, slow work is done at once.
    """

    def __init__(self) -> None:
        self.is_open = True
        self.refused = 0
        self._counting = Lock()
        self._tasks = SimpleQueue[Callable[[], object]]()
        self._stop = Future[None]()
        self.worker: Executor | None = None

    def post(self, task: Callable[[], object]) -> None:
        """For news that is rare, and must not be lost."""
        self._tasks.put(task)

    def offer(self, task: Callable[[], object]) -> bool:
        has_room = self.is_open and self._tasks.qsize() < MOST_TASKS
        if has_room:
            self.post(task)
        elif self.is_open:
            with self._counting:
                self.refused += 1
        return has_room

    def ask(self, task: Callable[[], Result], patience_s: float = PATIENCE_S) -> Result:
        """Return what the task returns, or raise what it raises."""
        answer = Future[Result]()
        if self.offer(partial(_settle, answer, task)):
            awaited: list[Future[Any]] = [answer, self._stop]
            wait(awaited, patience_s, FIRST_COMPLETED)
        if answer.cancel():
            is_stopping = self._stop.done() or not self.is_open
            raise BusyError(f"locbin is {'stopping' if is_stopping else 'busy'}, so this was not taken.")
        return answer.result()

    def stop_waiting(self) -> None:
        """Refuse the questions that the loop has not begun, while their askers can still be told."""
        with suppress(InvalidStateError):
            self._stop.set_result(None)

    def run(self, most: int = MOST_TASKS, patience_s: float = 0.0) -> None:
        """Run the tasks that wait, or else the first that comes in this time."""
        with suppress(Empty):
            for _ in range(min(max(self._tasks.qsize(), 1), most)):
                self._tasks.get(timeout=max(patience_s, 0.0))()

    def in_the_background(self, work: Callable[[], Result], then: Callable[[Future[Result]], object]) -> None:
        """Jobs are done in order. The loop gets the outcome of each."""
        outcome = Future[Result]()
        if self.worker is None:
            _settle(outcome, work)
            then(outcome)
        else:
            outcome.add_done_callback(lambda _: self.post(partial(then, outcome)))
            self.worker.submit(_settle, outcome, work)

    def close(self) -> None:
        """Take no more, and finish all that was taken."""
        self.is_open = False
        worker = self.worker
        self.worker = None
        if worker:
            worker.shutdown()
        while not self._tasks.empty():
            self.run()


def _settle(future: Future[Result], task: Callable[[], Result]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
