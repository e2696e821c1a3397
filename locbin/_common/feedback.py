"""How work tells of itself: notes go to the `locbin` logger, progress to a terminal."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("locbin")
show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, under a bar if the command line asked for one and none is showing."""
    if not (show_progress.get() and sys.stderr.isatty()):
        yield from items
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    show_progress.set(False)
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield from bar.track(items, total=total, description=label)
    finally:
        show_progress.set(True)
