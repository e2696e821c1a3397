"""What reading a table has had to assume, pass over or refuse."""

from collections import Counter

from locbin._common.errors import LocbinError, counted
from locbin._common.feedback import log


class Remarks:
    """`relative_units` are those of a receiver's own scale that the headings or the levels have had so far.

    `disorder` says how the first rows' times are out of order, if they are.
    """

    def __init__(self, name: str, row_word: str = "line") -> None:
        self.name = name
        self.row_word = row_word
        self.rows_read = 0
        self.relative_units: set[str] = set()
        self.disorder = ""
        self.tallies: Counter[str] = Counter()
        self._notes: dict[str, None] = {}

    def note(self, text: str) -> None:
        self._notes[text] = None

    def tally(self, what: str, rows: int = 1) -> None:
        self.tallies[what] += rows

    def notes(self) -> list[str]:
        return [*self._notes, *(f"{counted(n, 'row')} {what}" for what, n in self.tallies.items() if n)]

    def warn(self) -> None:
        for note in self.notes():
            log.warning("%s: %s", self.name, note)

    def error(self, cause: str, line: int | None = None, heading: str | None = None) -> LocbinError:
        place = "" if line is None else f", {self.row_word} {line}"
        place += "" if heading is None else f', column "{heading}"'
        return LocbinError(f"{self.name}{place}: {cause}")
