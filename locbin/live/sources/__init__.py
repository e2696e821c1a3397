"""Where levels come from, besides HTTP, which is always on. Each source is one file."""

from typing import Protocol

from locbin.live.run import Run


class LevelSource(Protocol):
    def attach(self, run: Run) -> None:
        """Add the jobs and resources that feed this run. Each later run is attached in its turn."""
