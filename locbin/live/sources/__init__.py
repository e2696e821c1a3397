"""Where levels come from, besides HTTP, which is always on. Each source lasts for the whole run."""

from contextlib import ExitStack
from typing import Protocol

from locbin.live.service import Service
from locbin.live.session import Job


class LevelSource(Protocol):
    def start(self, service: Service, resources: ExitStack) -> Job | None:
        """Begin to feed the service's mailbox. Return a job, if that takes a thread."""
