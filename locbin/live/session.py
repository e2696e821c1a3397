"""A running `live`: its threads, and their ending together."""

from collections.abc import Callable
from contextlib import ExitStack
from threading import Event, Thread
from typing import Self

from locbin.formats.output.results import Record
from locbin.live.access import Access

Job = Callable[[Event], None]

# A job that is blocked on its input, such as a pipe, is left behind after this long.
LAST_WORDS_S = 10.0


class Workers:
    """A thread for each job. All stop when one fails."""

    def __init__(self, jobs: list[Job], resources: ExitStack) -> None:
        self.stop = Event()
        self._resources = resources
        self._failure: Exception | None = None
        self._threads = [Thread(target=self._run, args=[job], daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self.stop.set()
        for thread in self._threads:
            thread.join(LAST_WORDS_S)
        self._resources.close()
        self.raise_failure()

    def raise_failure(self) -> None:
        """Once."""
        failure = self._failure
        if failure:
            self._failure = None
            raise failure

    def _run(self, job: Job) -> None:
        try:
            job(self.stop)
        except Exception as error:
            self._failure = self._failure or error
            self.stop.set()


class Session:
    """The locating that `locbin.serve` has started. Use it in a `with` block, or call `close`.

    url: the address of its web page, to which a path such as "api/state" can be added. It holds the token,
        unless that comes from LOCBIN_TOKEN.
    link: the same address in the form that `locbin live` prints, with the token after "?token=".
    token: the secret that is needed to see or change anything. A demo has None.
    scanner_token: a second secret, with which readings can be posted and nothing else.
    """

    def __init__(
        self, address: str, access: Access, state: Callable[[], Record], jobs: list[Job], resources: ExitStack
    ) -> None:
        shown = None if access.is_given else access.token
        self.url = f"{address}{shown}/" if shown else address
        self.link = f"{address}?token={shown}" if shown else address
        self.token = access.token
        self.scanner_token = access.scanner_token
        self._state = state
        self._workers = Workers(jobs, resources)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def state(self) -> Record:
        """What the page shows now, as a dict: `targets`, their number in `rooms`, `levels` and `faults`."""
        return self._state()

    def wait(self) -> None:
        """Block until `close` is called, or raise the error that ended the session."""
        while not self._workers.stop.wait(0.2):  # On Windows, Ctrl-C does not end a wait without a limit.
            pass
        self.close()

    def close(self) -> None:
        """Stop, and finish the files. Raises the error that ended the session, if one did."""
        self._workers.close()
