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
from locbin.formats.tables.blocks import Block
from locbin.formats.tables.clock import Clock
from locbin.formats.tables.header import Expectation
from locbin.formats.tables.headings import (
    METRES,
    OF_TIME,
    has_place,
    is_long,
    is_never_a_sensor,
    may_have_a_place,
    reserved,
    roles_of,
    roles_with_a_place,
    without_unit,
)
from locbin.formats.tables.level_columns import LevelColumns
from locbin.formats.tables.levels import LevelCleaner, cleaner_for, positive_levels
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.positions import Origin, positions
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.survey_places import ask_if_a_floor, ask_if_positions, in_one_spelling, with_floors
from locbin.formats.tables.table import Table
from locbin.formats.tables.values import number_or_nan, parse_label
from locbin.formats.tables.windows import Packets, Windower, Windows, numbered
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


def read_survey(
    source: Source, options: ReadOptions, listed: Container[str] = (), origin: Origin | None = None
) -> SurveyFile:
    """`listed` holds the `name_key` of each sensor that the user has named elsewhere."""
    cleaner = cleaner_for(options)
    origin = origin or Origin()
    complaint = (
        f'a survey needs columns "x" and "y", or "cell" (for an m×n matrix, use {option("dictionary")}).'
    )
    expected = Expectation(
        "survey",
        _is_header,
        complaint,
        lambda headings: may_have_a_place(headings) and sum(map(bool, headings)) > 1,
        lambda heading: name_key(without_unit(heading)) in listed,
        roles_with_a_place,
        has_levels=True,
    )
    with open_table(source, expected, options) as table:
        if not has_place(table.roles):
            raise table.error(
                f"{complaint} To say which is which, pass {read_option('rename', {'OLD': 'NEW'})}."
            )
        origin.choose_columns(table)
        if is_long(table.roles):
            survey, account = _read_long(table, cleaner, origin)
        else:
            survey, account = _read_wide(table, cleaner, origin, listed)
    dropped = sum(n for what, n in table.remarks.tallies.items() if what.startswith("dropped"))
    kept = f"{table.rows_read - dropped:,} of {counted(table.rows_read, 'row')} kept"
    return SurveyFile(
        survey, (kept, account, *table.remarks.notes(), *cleaner.notes()), cleaner.not_heard, cleaner.scale
    )


def _account(table: Table, roles: tuple[str, ...]) -> str:
    """What each column was taken to be."""
    taken = {role: table.heading(role) for role in (*roles, *OF_TIME) if role in table.roles}
    taken = {role: heading for role, heading in taken.items() if heading != "_"}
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
    return _windowed(table, packets, sensor, np.full(len(sensor), "")), account


def _read_long(table: Table, cleaner: LevelCleaner, origin: Origin) -> tuple[Survey, str]:
    levels, names, frames = [], [], []

    def take(block: Block) -> None:
        levels.append(table.levels(block, [table.roles["rssi"]]))
        names.append(table.texts(block, "sensor"))
        frames.append(table.texts(block, "frame", parse_label))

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
        raise table.error(positive_levels())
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
    frame = np.concatenate(frames)[keep]
    return _windowed(table, replace(rows[keep], sensors=sensors), sensor, frame), _account(table, roles)


def _numbered_sensors(spellings: list[str], spelling: Ints, rows: Survey) -> Ints:
    """Names that are spelt alike are one sensor, unless one point has both."""
    exact, loose = (numbered([*map(key, spellings)]) for key in (name_key, loose_key))
    if exact.max(initial=0) != loose.max(initial=0):
        names = (
            pd.Series(exact[spelling]).groupby([loose[spelling], rows.point_of_row()]).transform("nunique")
        )
        exact = numbered(loose, np.where(np.isin(loose, loose[spelling][names > 1]), exact, -1))
    return np.asarray(exact[spelling])


def _windowed(table: Table, rows: Survey, sensor: Ints, frame: Texts) -> Survey:
    """From one level a row to one window a row."""
    packets = Packets(frame, rows.time_s, rows.point_of_row(), sensor, rows.level_dbm[:, 0])
    by_point = pd.Series(rows.time_s).groupby(packets.source)
    stay_s = float((by_point.max() - by_point.min()).median())
    usual_s = float(np.clip(stay_s / WINDOWS_WANTED, WALKING_WINDOW_S, WINDOW_S))
    windower = Windower(table, packets, bool(np.isfinite(rows.time_s).all()), usual_s)
    # A transmitter that never stays put gives windows by the clock alone, each at its mean position.
    is_walking = windower.rule == "slice" and stay_s < WALKING_WINDOW_S and rows.places.known.all()
    if is_walking:
        windows = Windows.of(rows.places.floor, windower.keys(packets))
    else:
        windows = Windows.of(packets.source, windower.keys(packets, by_point.transform("min").to_numpy()))
    first = rows[windows.first]
    _check_size(table, len(first), len(rows.sensors))
    if is_walking:
        xy_m = pd.DataFrame(rows.places.xy_m).groupby(windows.of_packet).mean().to_numpy().round(2)
        first = replace(first, places=Places(xy_m, first.places.floor))
    level_dbm = windows.levels_dbm(packets, len(rows.sensors))
    return replace(first, level_dbm=level_dbm.astype(np.float32))[np.isfinite(level_dbm).any(axis=1)]


def _read(
    table: Table, origin: Origin, columns: LevelColumns, take: Callable[[Block], None] = lambda _: None
) -> tuple[Survey, Floats]:
    """Where and when each row is, and the numbers in those columns."""
    parts, buildings, heights, numbers = [], [], [], []
    clock = Clock(table)
    for block in progress(table.blocks(), "reading"):
        _check_size(table, table.rows_read, len(columns.columns) or 1)
        places = Places(positions(table, block), table.texts(block, "floor", parse_label))
        places.xy_m[~places.known] = np.nan
        cell = table.texts(block, "cell", parse_label)
        parts.append(Survey((), np.empty((len(places), 0)), places, cell, clock.seconds(block)))
        buildings.append(table.texts(block, "building", parse_label))
        heights.append(table.role_numbers(block, "z", number_or_nan))
        numbers.append(columns.numbers(block))
        take(block)
    if not parts:
        raise table.error("there is a header, and no row under it.")
    rows = Survey.joined(parts)
    places = Places(origin.in_metres(table, rows.places.xy_m), in_one_spelling(table, rows.places.floor))
    rows = replace(rows, places=places, cell=in_one_spelling(table, rows.cell))
    height_m = np.concatenate(heights) * METRES.get(table.unit(table.roles.get("z", 0)), 1.0)
    rows = with_floors(table, rows, np.concatenate(buildings), height_m)
    ask_if_positions(table, rows)
    return rows, np.concatenate(numbers)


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
            f'are "{x}" and "{y}" the cells\' positions? '
            f"If so, pass {read_option('rename', {x: 'x', y: 'y'})}"
        )


def _usable(table: Table, rows: Survey) -> Ints:
    heard = np.isfinite(rows.level_dbm).any(axis=1)
    placed = rows.places.known | (rows.cell != "")
    on_a_floor = (rows.places.floor != "") | (rows.places.floor == "").all()
    table.remarks.tally("dropped: no level", int((~heard).sum()))
    table.remarks.tally("dropped: no position or cell", int((heard & ~placed).sum()))
    table.remarks.tally("dropped: no floor", int((heard & placed & ~on_a_floor).sum()))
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
