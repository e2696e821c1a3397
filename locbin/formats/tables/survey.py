"""Reading a survey, wide or long."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Ints, Texts
from locbin._common.errors import counted, some_of
from locbin._common.feedback import progress
from locbin._common.limits import MAX_SENSORS, MAX_SURVEY_LEVELS
from locbin._common.options import option, read_option
from locbin.formats.files import blaming
from locbin.formats.levels import LevelCleaner, cleaner_for, positive_levels
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import (
    OF_TIME,
    has_place,
    is_long,
    may_have_a_place,
    roles_of,
    roles_with_a_place,
    without_unit,
)
from locbin.formats.tables.places import placed
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.rows import Rows, joined, rows_of
from locbin.formats.tables.survey_columns import LevelColumns, ask_about_positions, ask_about_spare
from locbin.formats.tables.table import Table
from locbin.formats.tables.windows import Packets, Windower, Windows, numbered
from locbin.formats.values import number_or_nan
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import loose_key, name_key

# Long enough to average over BLE's three channels, short enough to leave several per point.
WINDOW_S = 10.0
WALKING_WINDOW_S = 1.0
WINDOWS_WANTED = 4
WIDE_ROLES = ("x", "y", "floor", "building", "cell", "time")
LONG_ROLES = (*WIDE_ROLES, "frame", "sensor", "rssi")
# In a wide survey, a column with one of these roles may yet be a sensor's.
OPEN_ROLES = frozenset({"sensor", "rssi", "target", "frame", "z"})


@dataclass(frozen=True)
class SurveyFile:
    survey: Survey
    notes: tuple[str, ...]
    not_heard: tuple[float, ...]
    levels: str
    unit: str = ""


def read_survey(
    source: Source,
    options: ReadOptions,
    listed: Container[str] = (),
    origin: Origin | None = None,
    unit: str = "",
) -> SurveyFile:
    """`listed` holds the `name_key` of each sensor that the user has named elsewhere.

    `unit` is the relative unit of a model that the survey is to join.
    """
    cleaner = replace(cleaner_for(options), unit=unit)
    origin = origin or Origin()
    expected = ExpectedTable(
        "survey",
        lambda headings: has_place(roles_of(headings)) and sum(map(bool, headings)) > 1,
        f'a survey needs columns "x" and "y", or "cell" (for an m×n matrix, use {option("dictionary")}).',
        lambda headings: may_have_a_place(headings) and sum(map(bool, headings)) > 1,
        lambda heading: name_key(without_unit(heading)) in listed,
        roles_with_a_place,
        has_levels=True,
        settled=origin.settled,
    )
    with open_table(source, expected, options) as table:
        if not has_place(table.roles):
            hint = f"To say which is which, pass {read_option('rename', {'OLD': 'NEW'})}."
            raise table.error(f"{expected.complaint} {hint}")
        if is_long(table.roles):
            survey, roles = _read_long(table, cleaner, origin)
        else:
            survey, roles = _read_wide(table, cleaner, origin, listed)
    levels = "" if is_long(table.roles) else f"; levels in {some_of(survey.sensors)}"
    described = [f"read as: {table.layout()}"] * bool(table.layout()) + [_roles_taken(table, roles) + levels]
    dropped = sum(n for what, n in table.remarks.tallies.items() if what.startswith("dropped"))
    kept = f"{table.remarks.rows_read - dropped:,} of {counted(table.remarks.rows_read, 'row')} kept"
    notes = (kept, *described, *table.remarks.notes(), *cleaner.notes())
    return SurveyFile(survey, notes, cleaner.not_heard, cleaner.scale, cleaner.unit)


def _roles_taken(table: Table, roles: list[str]) -> str:
    taken = {role: table.heading(role) for role in (*roles, *OF_TIME) if role in table.roles}
    taken = {role: heading for role, heading in taken.items() if heading != "_"}
    return "columns: " + ", ".join(r if h.casefold() == r else f'"{h}" as {r}' for r, h in taken.items())


def _read(
    table: Table, roles: tuple[str, ...], others: LevelColumns, origin: Origin
) -> tuple[Survey, Rows, list[str]]:
    """Return where and when each row is; its values, with those of the "others"; and the roles that count."""
    parts = []
    for block, rows in progress(rows_of(table, roles), "reading"):
        _check_size(table, table.remarks.rows_read, len(others.columns) or 1)
        rows["z"] = table.role_numbers(block, "z", number_or_nan)
        rows["others"] = others.numbers(block)
        parts.append(rows)
    rows = joined(parts)
    survey, telling = placed(table, rows, origin)
    ask_about_positions(table, survey)
    return survey, rows, [*(role for role in roles if role != "building"), *telling]


def _read_wide(
    table: Table, cleaner: LevelCleaner, origin: Origin, listed: Container[str]
) -> tuple[Survey, list[str]]:
    candidates = LevelColumns(table, table.columns_but(table.roles.keys() - OPEN_ROLES))
    if not candidates.columns:
        raise table.error('there are no levels. Add a column per sensor, or the columns "sensor" and "rssi".')
    survey, rows, roles = _read(table, WIDE_ROLES, candidates, origin)
    raw = rows["others"]
    with blaming(table.name):
        cleaner.heed(table.remarks.relative_units)
    is_sensor = candidates.sensors(raw, cleaner, listed)
    columns = np.array(candidates.columns)[is_sensor].tolist()
    if ignored := table.passed_over(roles, columns):
        way_out = f"list one in {option('sensors')}, or give it a role with {read_option('rename')}"
        table.note(f"not taken for sensors: {ignored} ({way_out})")
    level_dbm = cleaner.clean(raw if is_sensor.all() else raw[:, is_sensor])
    survey = replace(survey, sensors=_names_of(table, columns), level_dbm=level_dbm)
    spare = {candidates.columns[i]: raw[:, i] for i in np.flatnonzero(~is_sensor)}
    ask_about_spare(table, spare, survey)
    survey = survey[_usable(table, survey)]
    if table.options.window is None:
        return survey, roles
    row, sensor = np.nonzero(np.isfinite(survey.level_dbm))
    packets = replace(survey[row], level_dbm=survey.level_dbm[row, sensor, None])
    return _windowed(table, packets, sensor, np.full(len(sensor), "")), roles


def _read_long(table: Table, cleaner: LevelCleaner, origin: Origin) -> tuple[Survey, list[str]]:
    others = LevelColumns(table, table.columns_but(table.roles))
    survey, rows, roles = _read(table, LONG_ROLES, others, origin)
    raw = rows["rssi"][:, None]
    is_named = rows["sensor"] != ""
    with blaming(table.name):
        cleaner.heed(table.remarks.relative_units)
    cleaner.learn_markers(raw)
    if 2 * cleaner.is_glitch(raw).sum() > (np.isfinite(raw) & ~cleaner.is_marker(raw)).sum():
        raise table.error(positive_levels())
    survey = replace(survey, level_dbm=np.where(is_named[:, None], cleaner.clean(raw), np.nan))
    ask_about_spare(table, dict(zip(others.columns, rows["others"].T, strict=True)), survey, rows["sensor"])
    if ignored := table.passed_over(roles):
        table.note(f"passed over: {ignored} ({read_option('rename')} gives one a role, such as floor)")
    # Rows without a level stay for now: they keep the turns of an untimed survey in step.
    is_silent = np.isnan(survey.level_dbm[:, 0]) & _is_placed(survey)
    is_kept = (_usable(table, survey) | is_silent) & is_named
    survey = survey[is_kept]
    names = rows["sensor"][is_kept]
    sensor = _numbered_sensors(names, survey)
    sensors = tuple(names[np.unique(sensor, return_index=True)[1]].tolist())
    return _windowed(table, replace(survey, sensors=sensors), sensor, rows["frame"][is_kept]), roles


def _names_of(table: Table, columns: list[int]) -> tuple[str, ...]:
    """Without their units, unless only those tell two apart."""
    headings = tuple(table.headings[column] for column in columns)
    names = tuple(map(without_unit, headings))
    return names if len(set(map(name_key, names))) == len(names) else headings


def _numbered_sensors(names: Texts, rows: Survey) -> Ints:
    """Names that are spelt alike are one sensor, unless one point has both."""
    spelling, spellings = pd.factorize(names)
    exact, loose = (numbered([*map(key, spellings.tolist())]) for key in (name_key, loose_key))
    if exact.max(initial=0) != loose.max(initial=0):
        at_a_point = pd.Series(exact[spelling]).groupby([loose[spelling], rows.point_of_row])
        are_two = np.isin(loose, loose[spelling][at_a_point.transform("nunique") > 1])
        exact = numbered(loose, np.where(are_two, exact, -1))
    return np.asarray(exact[spelling])


def _windowed(table: Table, rows: Survey, sensor: Ints, frame: Texts) -> Survey:
    """From one level a row to one window a row."""
    packets = Packets(frame, rows.time_s, rows.point_of_row, sensor, rows.level_dbm[:, 0])
    by_point = pd.Series(rows.time_s).groupby(packets.source)
    stay_s = float((by_point.max() - by_point.min()).median())
    usual_s = float(np.clip(stay_s / WINDOWS_WANTED, WALKING_WINDOW_S, WINDOW_S))
    windower = Windower(table, packets, bool(np.isfinite(rows.time_s).all()), usual_s)
    # A transmitter that never stays put gives windows by the clock alone, each at its mean position.
    is_walking = windower.rule == "slice" and stay_s < WALKING_WINDOW_S and rows.places.known.all()
    if is_walking:
        packets = windower.keyed(replace(packets, source=rows.places.floor))
    else:
        packets = windower.keyed(packets, by_point.transform("min").to_numpy())
    windows = Windows.of(packets)
    first = rows[windows.first]
    _check_size(table, len(first), len(rows.sensors))
    if is_walking:
        xy_m = pd.DataFrame(rows.places.xy_m).groupby(windows.of_packet).mean().to_numpy().round(2)
        first = replace(first, places=Places(xy_m, first.places.floor))
    level_dbm = windows.levels_dbm(packets, len(rows.sensors))
    return replace(first, level_dbm=level_dbm.astype(np.float32))[np.isfinite(level_dbm).any(axis=1)]


def _is_placed(rows: Survey) -> Bools:
    return np.asarray(rows.places.known | (rows.cell != ""))


def _usable(table: Table, rows: Survey) -> Bools:
    needs = {
        "level": np.isfinite(rows.level_dbm).any(axis=1),
        "position or cell": _is_placed(rows),
        "floor": (rows.places.floor != "") | (rows.places.floor == "").all(),
    }
    is_usable = np.ones(len(rows), bool)
    for what, has_it in needs.items():
        table.remarks.tally(f"dropped: no {what}", int((is_usable & ~has_it).sum()))
        is_usable &= has_it
    if not is_usable.any():
        raise table.error("no row has both a level and a position or cell.")
    return is_usable


def _check_size(table: Table, rows: int, sensors: int) -> None:
    if sensors > MAX_SENSORS:
        raise table.error(f"{sensors:,} sensors, and the limit is {MAX_SENSORS:,}.")
    if rows * sensors > MAX_SURVEY_LEVELS:
        cause = f"rows times sensors pass the limit of {MAX_SURVEY_LEVELS:,}."
        raise table.error(f"{cause} Use fewer rows per cell.")
