"""How work tells of itself: notes go to the `locbin` logger, and progress to a terminal or a page."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

# A page does not mention work that is over sooner than this.
NOTICEABLE_S = 1.5

log = logging.getLogger("locbin")
show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)


@dataclass(eq=False)
class Task:
    """Work that is under way in any thread. `done` counts its steps, of which there are `total`."""

    label: str
    total: int | None = None
    done: int = 0
    began_s: float = field(default_factory=time.monotonic)


TASKS: list[Task] = []


@contextmanager
def working(label: str, total: int | None = None) -> Iterator[Task]:
    task = Task(label, total)
    TASKS.append(task)
    try:
        yield task
    finally:
        TASKS.remove(task)


def work_under_way(now_s: float) -> dict[str, str | float | None] | None:
    """Return the labels of the present work, and the share of its latest part that is done."""
    tasks = TASKS.copy()
    if not tasks or now_s - tasks[0].began_s < NOTICEABLE_S:
        return None
    latest = tasks[-1]
    labels = dict.fromkeys([tasks[0].label, latest.label])
    return {"label": ": ".join(labels), "share": latest.done / latest.total if latest.total else None}


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, under a bar if the command line asked for one and none is showing."""
    total = len(items) if isinstance(items, Sized) else total
    with working(label, total) as task, _bar(is_counted=True) as bar:
        for item in bar.track(items, total=total, description=label) if bar else items:
            yield item
            task.done += 1


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """Show work that has no steps to count."""
    with working(label), _bar(is_counted=False) as bar:
        if bar:
            bar.add_task(label, total=None)
        yield


@contextmanager
def _bar(is_counted: bool) -> Iterator["Progress | None"]:
    if not (show_progress.get() and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), *[MofNCompleteColumn()] * is_counted)
    show_progress.set(False)
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield bar
    finally:
        show_progress.set(True)
