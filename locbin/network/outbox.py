"""Handing things on in order, from a thread of their own, so that a slow receiver delays nobody."""

from collections import deque
from collections.abc import Callable
from threading import Event, Thread
from typing import Generic, TypeVar

from locbin._common.errors import LocbinError

Item = TypeVar("Item")

# The pause after a failure doubles from the first of these to the second.
FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 8.0
LAST_TRY_S = 10.0


class RejectedError(LocbinError):
    """The receiver will never take this item."""


class Outbox(Generic[Item]):
    """Each item is tried until `deliver` takes or rejects it. If over `most` wait, the oldest is given up.

    `trouble` is why the latest try failed. Until the outbox is started, `put` makes one try at once.
    """

    def __init__(self, deliver: Callable[[Item], object], most: int) -> None:
        self.trouble: Exception | None = None
        self._deliver = deliver
        self._items: deque[Item] = deque(maxlen=most)
        self._under_way: list[Item] = []
        self._crowded_out = 0
        self._rejected = 0
        self._has_news = Event()
        self._is_closing = Event()
        self._thread: Thread | None = None

    def __len__(self) -> int:
        return len(self._items) + len(self._under_way)

    @property
    def given_up(self) -> int:
        """Once it is closed, this includes those that still wait."""
        return self._crowded_out + self._rejected + len(self) * self._is_closing.is_set()

    def put(self, item: Item) -> None:
        self._crowded_out += len(self._items) == self._items.maxlen
        self._items.append(item)
        self._has_news.set()
        self.try_now()

    def try_now(self) -> None:
        if self._thread is None:
            self._deliver_all()

    def start(self) -> None:
        self._thread = Thread(target=self._keep_delivering, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Try once more. A receiver that hangs is left behind."""
        self._is_closing.set()
        self._has_news.set()
        self.try_now()
        if self._thread:
            self._thread.join(LAST_TRY_S)

    def _keep_delivering(self) -> None:
        pause_s = FIRST_PAUSE_S
        while self._has_news.wait():
            self._has_news.clear()
            is_last = self._is_closing.is_set()
            is_done = self._deliver_all()
            if is_last:
                return
            if is_done:
                pause_s = FIRST_PAUSE_S
            else:
                self._is_closing.wait(pause_s)
                self._has_news.set()
                pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    def _deliver_all(self) -> bool:
        while len(self):
            if not self._under_way:
                self._under_way.append(self._items.popleft())
            try:
                self._deliver(self._under_way[0])
                self.trouble = None
            except Exception as error:  # Whatever it is, it is shown, and the thread lives on.
                self.trouble = error
                if not isinstance(error, RejectedError):
                    return False
                self._rejected += 1
            self._under_way.clear()
        return True
