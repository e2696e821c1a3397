"""The run that is under way, and its replacement by the next."""

from collections.abc import Callable
from threading import Event, Lock

from locbin._common.feedback import log
from locbin.formats.output.results import Record
from locbin.live.run import Run
from locbin.live.session import Workers

TICK_S = 0.2


class Host:
    """`start` makes a run from the files as they are. `wait` makes one that only listens."""

    def __init__(self, start: Callable[[], Run], wait: Callable[[], Run]) -> None:
        self._start = start
        self._wait = wait
        self._lock = Lock()
        self._is_closed = False
        self._begin(start())

    def state(self) -> Record:
        return self.run.state()

    def restart(self) -> None:
        """As if locbin had been stopped and started, but for its page. The old run saves its model first."""
        with self._lock:
            if self._is_closed:
                return
            self._workers.close()
            try:
                self._begin(self._start())
            except Exception as error:  # The page must stay up, to mend the site from.
                log.debug("The next run failed to start.", exc_info=True)
                self._begin(self._wait())
                self.run.diagnostics.alarm("site", f"Nothing is being located. {error}")

    def watch(self, stop: Event) -> None:
        """An error that ends a run ends the session, and news of the site starts the next run."""
        while not stop.wait(TICK_S):
            self._workers.raise_failure()
            if self.run.is_outdated():
                self.restart()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._workers.close()

    def _begin(self, run: Run) -> None:
        self._workers = Workers(run.jobs, run.resources)
        self.run = run
