"""Where a survey's transmitter stood, and from when to when."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from math import isnan
from zoneinfo import ZoneInfo

import numpy as np

from locbin._common.arrays import Floats, Ints
from locbin._common.options import read_option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import has_place, last_resort, roles_of
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.rows import rows_of
from locbin.formats.tables.table import Table
from locbin.formats.times import DAY_S, LATEST_EPOCH_S

ENDS = ("from", "to")
PLACE = ("cell", "x", "y", "floor")


@dataclass(frozen=True)
class SurveySpot:
    line: int
    start_s: float
    end_s: float
    place: list[object]


@dataclass(frozen=True)
class SurveySpots:
    """In order of time. `headings` are those of each spot's `place`."""

    name: str
    headings: list[str]
    spots: list[SurveySpot]

    def holding(self, start_s: Floats, end_s: Floats) -> Ints:
        """Return the number of the spot that the transmitter was at for all of each time, or -1."""
        starts_s, ends_s = np.array([(spot.start_s, spot.end_s) for spot in self.spots]).T
        spot = np.searchsorted(starts_s, start_s + 1e-3, side="right") - 1
        return np.where(end_s <= ends_s[spot] + 1e-3, spot, -1)


def _ends(headings: list[str]) -> dict[str, int]:
    columns = {end: last_resort(headings, end) for end in ENDS}
    return {end: column for end, column in columns.items() if column is not None}


def _is_header(headings: list[str]) -> bool:
    return len(_ends(headings)) == 2 and has_place(roles_of(headings))


def _with_ends(headings: list[str], roles: dict[str, int]) -> dict[str, int]:
    """Any other column of time gives the date of ends that are times of day."""
    ends = _ends(headings)
    time = roles.pop("time", None)
    return ({} if time is None or time in ends.values() else {"date": time}) | roles | ends


SPOTS = ExpectedTable(
    "spots",
    _is_header,
    'spots need the columns "from" and "to", and "x" and "y" or "cell".',
    settled=_with_ends,
)


def read_spots(source: Source, options: ReadOptions, began_s: float) -> tuple[SurveySpots, list[str]]:
    """With notes. A time of day alone is taken to be near `began_s`, or near the row before it."""
    spots: list[SurveySpot] = []
    with open_table(source, SPOTS, options) as table:
        if ignored := table.passed_over((*PLACE, *ENDS)):
            table.note(f"passed over: {ignored}")
        if not (table.times["from"].is_local or table.times["from"].unit or options.zone):
            table.note(
                f"its times have a zone, so the receivers' are taken for UTC (or pass {read_option('zone')})"
            )
        headings: list[str] = [role for role in PLACE if role in table.roles]
        for spot in _spots_as_written(table, headings):
            spot = _dated(spot, spots[-1].end_s if spots else began_s)
            if spot.end_s <= spot.start_s:
                raise table.error('"to" must be later than "from".', spot.line)
            spots.append(spot)
    if not spots:
        raise table.error("there is a header, and no spot under it.")
    spots.sort(key=lambda spot: spot.start_s)
    for one, next_one in pairwise(spots):
        if next_one.start_s < one.end_s:
            raise table.error(f"this spot begins before that of line {one.line} ends.", next_one.line)
    if "x" in table.roles and table.roles["x"] == table.roles.get("lon"):
        headings = [{"x": "lon", "y": "lat"}.get(role, role) for role in headings]
    return SurveySpots(table.name, headings, spots), table.remarks.notes()


def _spots_as_written(table: Table, headings: list[str]) -> Iterator[SurveySpot]:
    zone = table.options.zone
    for block, rows in rows_of(table, (*ENDS, *PLACE)):
        for i, line in enumerate(block.index.tolist()):
            row = {role: values[i].item() for role, values in rows.items()}
            is_placed = row["cell"] or not isnan(row["x"] + row["y"])
            if not is_placed and isnan(row["from"]) and isnan(row["to"]):
                continue
            if not is_placed or isnan(row["from"] + row["to"]):
                raise table.error("a spot needs both times, and x and y or a cell.", line)
            place = [None if row[role] != row[role] else row[role] for role in headings]
            yield SurveySpot(line, _on_the_wall(row["from"], zone), _on_the_wall(row["to"], zone), place)


def _on_the_wall(time_s: float, zone: str | None) -> float:
    """Return the time as a receiver in this zone writes it. A time of day alone is that already."""
    if zone is None or not DAY_S <= time_s <= LATEST_EPOCH_S:
        return time_s
    return datetime.fromtimestamp(time_s, ZoneInfo(zone)).replace(tzinfo=UTC).timestamp()


def _dated(spot: SurveySpot, near_s: float) -> SurveySpot:
    def nearest(time_s: float, to_s: float) -> float:
        return time_s + DAY_S * round((to_s - time_s) / DAY_S) if time_s < DAY_S else time_s

    start_s = nearest(spot.start_s, near_s)
    return replace(spot, start_s=start_s, end_s=nearest(spot.end_s, start_s))
