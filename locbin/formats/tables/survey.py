"""Reading a survey, wide or long."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from locbin._arrays import Floats, Ints, Texts
from locbin._errors import counted, some_of
from locbin._feedback import progress
from locbin._limits import MAX_SENSORS, MAX_SURVEY_LEVELS
from locbin._options import option, read_option
from locbin.formats.tables import windows
from locbin.formats.tables.chunked_rows import Chunk, Table
from locbin.formats.tables.column_roles import (
    METRES,
    has_place,
    is_long,
    is_never_a_sensor,
    reserved,
    roles_of,
    without_unit,
)
from locbin.formats.tables.floors import ask_if_a_floor, with_floors
from locbin.formats.tables.level_columns import LevelColumns
from locbin.formats.tables.levels import POSITIVE_LEVELS, LevelCleaner, cleaner_for
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Expectation, Source, open_table
from locbin.formats.tables.times import PARTS
from locbin.formats.tables.values import number_or_nan, parse_label
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import loose_key, name_key

# Long enough to average over BLE's three channels, short enough to leave several per point.
WINDOW_S = 10.0
WALKING_WINDOW_S = 1.0
WINDOWS_WANTED = 4
PLACE_AND_TIME = ("x", "y", "floor", "building", "cell", "date", "time")


@dataclass(frozen=True)
class SurveyFile:
    survey: Survey
    notes: tuple[str, ...]
    not_heard: tuple[float, ...]
    levels: str


def _is_header(headings: list[str]) -> bool:
    return has_place(roles_of(headings)) and sum(map(bool, headings)) > 1


SURVEY = Expectation(
    "survey",
    _is_header,
    (f'a survey needs columns "x" and "y", or "cell" (for an m×n matrix, use {option("dictionary")}).'),
)


def read_survey(
    source: Source, options: ReadOptions, listed: Container[str] = (), origin: Origin | None = None
) -> SurveyFile:
    """`listed` holds the `name_key` of each sensor that the user has named elsewhere."""
    cleaner, origin = cleaner_for(options), origin or Origin()
    expected = replace(SURVEY, is_sensor=lambda heading: name_key(without_unit(heading)) in listed)
    with open_table(source, expected, options) as table:
        if not has_place(table.roles):
            raise table.error(
                f"{SURVEY.complaint} To say which is which, pass {read_option('rename')} OLD=NEW."
            )
        origin.choose_columns(table)
        if is_long(table.roles):
            survey, account = _read_long(table, cleaner, origin)
        else:
            survey, account = _read_wide(table, cleaner, origin, listed)
    dropped = sum(n for what, n in table.tallies.items() if what.startswith("dropped"))
    kept = f"{table.rows_read - dropped:,} of {counted(table.rows_read, 'row')} kept"
    return SurveyFile(
        survey, (kept, account, *table.notes(), *cleaner.notes()), cleaner.not_heard, cleaner.scale
    )


def _account(table: Table, roles: tuple[str, ...]) -> str:
    """What each column was taken to be."""
    taken = {role: table.heading(role) for role in (*roles, *PARTS) if role in table.roles}
    return "columns: " + ", ".join(r if h.casefold() == r else f'"{h}" as {r}' for r, h in taken.items())


def _read_wide(
    table: Table, cleaner: LevelCleaner, origin: Origin, listed: Container[str]
) -> tuple[Survey, str]:
    taken = {
        column
        for role, column in table.roles.items()
        if role not in ("sensor", "rssi", "target", "frame", "z")
    }
    columns = LevelColumns(table, [i for i, h in enumerate(table.headings) if i not in taken and h != "_"])
    if not columns.columns:
        raise table.error('there are no levels. Add a column per sensor, or the columns "sensor" and "rssi".')
    rows, raw = _read(table, origin, columns)
    cleaner.heed(table.is_relative)
    is_sensor = columns.sensors(raw, cleaner, listed)
    kept = np.array(columns.columns)[is_sensor].tolist()
    if ignored := table.passed_over(PLACE_AND_TIME, kept):
        table.note(
            f"not taken for sensors: {ignored} (list one in {option('sensors')}, or give it a role with "
            f"{read_option('rename')})"
        )
    names = tuple(without_unit(table.headings[i]) for i in kept)
    if len(set(map(name_key, names))) < len(names):
        names = tuple(table.headings[i] for i in kept)
    survey = replace(
        rows, sensors=names, level_dbm=cleaner.clean(raw if is_sensor.all() else raw[:, is_sensor])
    )
    _ask_about(table, columns, raw, np.flatnonzero(~is_sensor).tolist(), survey)
    account = f"{_account(table, PLACE_AND_TIME)}; levels in {some_of(names)}"
    survey = survey[_usable(table, survey)]
    if table.options.window is None:
        return survey, account
    row, sensor = np.nonzero(np.isfinite(survey.level_dbm))
    packets = replace(survey[row], level_dbm=survey.level_dbm[row, sensor, None])
    return _windowed(table, packets, sensor, None), account


def _read_long(table: Table, cleaner: LevelCleaner, origin: Origin) -> tuple[Survey, str]:
    levels, names, frames = [], [], []

    def take(chunk: Chunk) -> None:
        levels.append(table.numbers(chunk, [table.roles["rssi"]], table.parse_level))
        names.append(table.texts(chunk, "sensor"))
        frames.append(table.texts(chunk, "frame", parse_label))

    others = LevelColumns(
        table, [i for i, h in enumerate(table.headings) if i not in table.roles.values() and h != "_"]
    )
    (rows, spare), roles = _read(table, origin, others, take), (*PLACE_AND_TIME, "frame", "sensor", "rssi")
    raw, name = np.concatenate(levels), np.concatenate(names)
    cleaner.heed(table.is_relative)
    cleaner.learn_markers(raw)
    if 2 * np.count_nonzero(cleaner.is_glitch(raw)) > np.count_nonzero(
        np.isfinite(raw) & ~cleaner.is_marker(raw)
    ):
        raise table.error(POSITIVE_LEVELS)
    rows = replace(rows, level_dbm=np.where(name[:, None] == "", np.nan, cleaner.clean(raw)))
    _ask_about(table, others, spare, list(range(len(others.columns))), rows, name)
    if ignored := table.passed_over(roles):
        table.note(f"passed over: {ignored} ({read_option('rename')} gives one a role, such as floor)")
    usable = _usable(table, rows)
    # Rows without a level stay for now: they keep the turns of an untimed survey in step.
    keep = (usable | (np.isnan(rows.level_dbm[:, 0]) & (rows.places.known | (rows.cell != "")))) & (
        name != ""
    )
    spelling, spellings = pd.factorize(name[keep])
    sensor = _numbered_sensors(spellings.tolist(), spelling, rows[keep])
    sensors = tuple(name[keep][np.unique(sensor, return_index=True)[1]].tolist())
    frame = windows.numbered(np.concatenate(frames)[keep]) if "frame" in table.roles else None
    return _windowed(table, replace(rows[keep], sensors=sensors), sensor, frame), _account(table, roles)


def _numbered_sensors(spellings: list[str], spelling: Ints, rows: Survey) -> Ints:
    """Names that are spelt alike are one sensor, unless one point has both."""
    exact, loose = (windows.numbered([*map(key, spellings)]) for key in (name_key, loose_key))
    if exact.max(initial=0) != loose.max(initial=0):
        names = (
            pd.Series(exact[spelling]).groupby([loose[spelling], rows.point_of_row()]).transform("nunique")
        )
        exact = windows.numbered(loose, np.where(np.isin(loose, loose[spelling][names > 1]), exact, -1))
    return np.asarray(exact[spelling])


def _windowed(table: Table, packets: Survey, sensor: Ints, frame: Ints | None) -> Survey:
    """From one level a row to one window a row."""
    point, time_s, window_s = packets.point_of_row(), packets.time_s, table.options.window
    timed = bool(np.isfinite(time_s).all())
    if window_s is not None and not timed:
        raise table.error(f"{read_option('window')} needs a time in every row.")
    walking = False
    if window_s is None and frame is not None:
        turn = frame
    elif not timed:
        turn = windows.turns(point, sensor)
    elif window_s is None and windows.times_are_scans(point, time_s, sensor):
        turn = windows.numbered(time_s)
    else:
        by_point = pd.Series(time_s).groupby(point)
        start_s, stay_s = (
            by_point.transform("min").to_numpy(),
            float((by_point.max() - by_point.min()).median()),
        )
        # A transmitter that never stays put gives windows by the clock alone, each at its mean position.
        walking = stay_s < WALKING_WINDOW_S and bool(packets.places.known.all())
        window_s = window_s or float(np.clip(stay_s / WINDOWS_WANTED, WALKING_WINDOW_S, WINDOW_S))
        point = windows.numbered(packets.places.floor) if walking else point
        turn = np.floor((time_s - (0 if walking else start_s)) / window_s)
        table.note(f"packets averaged over windows of {window_s:.3g} s (set by {read_option('window')})")
    window = windows.numbered(point, turn)
    first = packets[np.unique(window, return_index=True)[1]]
    _check_size(table, len(first), len(packets.sensors))
    if walking:
        xy_m = pd.DataFrame(packets.places.xy_m).groupby(window).mean().to_numpy().round(2)
        first = replace(first, places=Places(xy_m, first.places.floor))
    level_dbm = windows.mean_power_dbm(
        window, sensor, packets.level_dbm[:, 0], (len(first), len(packets.sensors))
    )
    return replace(first, level_dbm=level_dbm.astype(np.float32))[np.isfinite(level_dbm).any(axis=1)]


def _read(
    table: Table, origin: Origin, columns: LevelColumns, take: Callable[[Chunk], None] = lambda _: None
) -> tuple[Survey, Floats]:
    """Where and when each row is, and the numbers in those columns."""
    parts, buildings, heights, blocks = [], [], [], []
    for chunk in progress(table.chunks(), "reading"):
        _check_size(table, table.rows_read, len(columns.columns) or 1)
        places = Places(table.positions(chunk), table.texts(chunk, "floor", parse_label))
        places.xy_m[~places.known] = np.nan
        cell = table.texts(chunk, "cell", parse_label)
        parts.append(Survey((), np.empty((len(places), 0)), places, cell, table.times_s(chunk)))
        buildings.append(table.texts(chunk, "building", parse_label))
        heights.append(table.role_numbers(chunk, "z", number_or_nan))
        blocks.append(columns.numbers(chunk))
        take(chunk)
    if not parts:
        raise table.error("there is a header, and no row under it.")
    rows = Survey.joined(parts)
    rows = replace(rows, places=Places(origin.in_metres(table, rows.places.xy_m), rows.places.floor))
    height_m = np.concatenate(heights) * METRES.get(table.unit(table.roles.get("z", 0)), 1.0)
    return with_floors(table, rows, np.concatenate(buildings), height_m), np.concatenate(blocks)


def _ask_about(
    table: Table,
    columns: LevelColumns,
    raw: Floats,
    spare: list[int],
    rows: Survey,
    sensor: Texts | None = None,
) -> None:
    """Spare columns that behave as a floor does, or as positions do."""
    of_a_cell = []
    for i in spare:
        heading = table.headings[column := columns.columns[i]]
        if column == table.roles.get("z") or not (reserved(heading) or is_never_a_sensor(heading)):
            ask_if_a_floor(table, column, raw[:, i], rows, sensor)
        if not (rows.places.known.any() or is_never_a_sensor(heading)) and np.ptp(raw[:, i]) > 0:
            of_a_cell += [heading] * bool(pd.Series(raw[:, i]).groupby(rows.cell).nunique().max() == 1)
    if len(of_a_cell) > 1:
        x, y = of_a_cell[:2]
        table.note(
            f'are "{x}" and "{y}" the cells\' positions? If so, pass {read_option("rename")} "{x}=x,{y}=y"'
        )


def _usable(table: Table, rows: Survey) -> Ints:
    heard = np.isfinite(rows.level_dbm).any(axis=1)
    placed = rows.places.known | (rows.cell != "")
    on_a_floor = (rows.places.floor != "") | (rows.places.floor == "").all()
    table.tally("dropped: no level", int((~heard).sum()))
    table.tally("dropped: no position or cell", int((heard & ~placed).sum()))
    table.tally("dropped: no floor", int((heard & placed & ~on_a_floor).sum()))
    if not (heard & placed & on_a_floor).any():
        raise table.error("no row has both a level and a position or cell.")
    return np.asarray(heard & placed & on_a_floor)


def _check_size(table: Table, rows: int, sensors: int) -> None:
    if sensors > MAX_SENSORS:
        raise table.error(f"{sensors:,} sensors, and the limit is {MAX_SENSORS:,}.")
    if rows * sensors > MAX_SURVEY_LEVELS:
        raise table.error(
            f"rows times sensors pass the limit of {MAX_SURVEY_LEVELS:,}. Use fewer rows per cell."
        )
