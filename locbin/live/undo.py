"""The one step that can be taken back."""

import secrets
from typing import Generic, TypeVar

from locbin._common.errors import LocbinError
from locbin.formats.output.results import Record

Step = TypeVar("Step")


class LastStep(Generic[Step]):
    """The latest lesson or tap. Only that one can be undone, so a repeated request takes nothing more.

    Each step has an id, by which a page that is out of date cannot undo a step that it never showed.
    The owner holds a lock around every call.
    """

    def __init__(self) -> None:
        self._step: Step | None = None
        self._cell = ""
        self._id = ""

    def remember(self, step: Step, cell: str) -> None:
        self._cell = cell
        self._id = secrets.token_hex(4)
        self._step = step

    def forget(self) -> None:
        self._step = None

    def named(self, undo_id: str | None) -> Step:
        """Return the step, if it has this id or none is asked for."""
        if self._step is None:
            raise LocbinError("There is nothing to undo. Only the latest step can be taken back.")
        if undo_id not in (None, self._id):
            raise LocbinError(f"Nothing was undone, since the latest step is now another, in {self._cell}.")
        return self._step

    def state(self) -> Record:
        if self._step is None:
            return {"undoable": None, "undo_id": None}
        return {"undoable": self._cell, "undo_id": self._id}
