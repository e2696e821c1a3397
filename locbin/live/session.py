"""A running `live`: its threads, and their ending together."""

from collections.abc import Callable
from contextlib import ExitStack
from threading import Event, Thread
from typing import TYPE_CHECKING, Self

from locbin.formats.output.results import Record

if TYPE_CHECKING:
    from locbin.live.service import Service
    from locbin.network.access import Access

Job = Callable[[Event], None]

# A job that is blocked on its input, such as a pipe, is left behind after this long.
LAST_WORDS_S = 10.0


class Session:
    """A running service, as `locbin.serve` returns it. Use it in a `with` block, or call `close`.

    url: the address of its web page, to which a path such as "api/state" can be added. It holds the token,
        unless that comes from LOCBIN_TOKEN.
    link: the same address in the form that `locbin live` prints, with the token after "?token=".
    token: the secret that is needed to see or change anything. A demo has None.
    scanner_token: a second secret, with which readings can be posted and nothing else.
    """

    def __init__(
        self, address: str, access: "Access", service: "Service", jobs: list[Job], resources: ExitStack
    ) -> None:
        shown = None if access.is_given else access.token
        self.url = f"{address}{shown}/" if shown else address
        self.link = f"{address}?token={shown}" if shown else address
        self.token = access.token
        self.scanner_token = access.scanner_token
        self._service = service
        self._resources = resources
        self._failures: list[Exception] = []
        self._stop = Event()
        self._stop_the_loop = Event()
        self._loop = self._started(service.run, self._stop_the_loop)
        self._threads = [self._started(job, self._stop) for job in jobs]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def state(self) -> Record:
        """Return what the page shows now, as a dict. docs/live.md lists its keys, under `/api/state`."""
        return self._service.snapshot()

    def wait(self) -> None:
        """Block until `close` is called, or raise the error that ended the session."""
        while not self._stop.wait(0.2):  # On Windows, Ctrl-C does not end a wait without a limit.
            pass
        self.close()

    def close(self) -> None:
        """Stop, locate all that was accepted, and finish the files. Raises any error that ended the run."""
        self._stop.set()
        self._service.mailbox.stop_waiting()
        for thread in self._threads:
            thread.join(LAST_WORDS_S)
        self._stop_the_loop.set()
        self._loop.join()
        self._resources.close()
        failures = self._failures
        self._failures = []
        if failures:
            raise failures[0]

    def _started(self, job: Job, stop: Event) -> Thread:
        """All stop when one fails."""

        def run() -> None:
            try:
                job(stop)
            except Exception as error:
                self._failures.append(error)
                self._stop.set()

        thread = Thread(target=run, daemon=True)
        thread.start()
        return thread
