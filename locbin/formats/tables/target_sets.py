"""Reading a result, or a truth in the same form."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from locbin._common.arrays import Texts
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import read_option
from locbin.evaluation.scores import TargetSet
from locbin.formats.files import open_input
from locbin.formats.output.results import DEGREES, JSON_SUFFIXES
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.clock import Clock
from locbin.formats.tables.header import ExpectedTable
from locbin.formats.tables.headings import (
    has_place,
    is_long,
    may_have_a_place,
    roles_of,
    roles_with_a_place,
    without_unit,
)
from locbin.formats.tables.places import in_building
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Source, open_table
from locbin.formats.tables.roles import holds_levels
from locbin.formats.tables.rows import rows_of
from locbin.formats.tables.table import Table, are_blank
from locbin.formats.text import lines_of
from locbin.formats.values import number_or_nan, parse_number
from locbin.runtime.frame import OK
from locbin.site.places import Places

CHANCES = ("probability", "room_probability")
OF_A_RESULT = (*CHANCES, "radius", "status", "room", "track")
LABELS = ("frame", "floor", "building", "cell", "status", "room", "track")
ROLES = ("x", "y", *LABELS, *OF_A_RESULT, "time")
_EXPECTED = ExpectedTable(
    "result",
    lambda headings: has_place(roles_of(headings)),
    'it needs the columns "x" and "y", or "cell", as a result of `locbin locate` has.',
    may_have_a_place,
    roles=roles_with_a_place,
)


def read_target_sets(
    source: Source,
    options: ReadOptions,
    origin: Origin,
    result: Mapping[str, TargetSet] | None = None,
) -> dict[str, TargetSet]:
    """The targets of each frame of a result, or with `result` of its truth.

    A row with no position and no cell is a frame with nobody. The options may be meant for the truth alone,
    so a result is read by them only if it cannot be read without, or if they rename what it lacks.
    """
    plain = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    if result is None and options != plain:
        with suppress(LocbinError):
            if not (options.rename and _lacks_what_is_renamed(source, plain, origin, options.rename)):
                return read_target_sets(source, plain, origin)
    table, rows = _read(source, "result" if result is None else "truth", options, origin)
    if "frame" not in table.roles:
        rows = _with_frames(table, rows, result)
    if result is None and not (origin.projection or origin.settled_by) and {"lon", "lat"} <= set(table.roles):
        origin.take_from(rows[["x", "y"]].to_numpy(), rows[["lon", "lat"]].to_numpy(), table.name)
    places = Places(origin.in_metres(table, rows[["x", "y"]].to_numpy()), _floors(rows, result or {}))
    ignored = "" if "status" in table.roles else table.passed_over(ROLES)
    if ignored:
        log.info("%s: passed over: %s", table.name, ignored)
    table.remarks.warn()
    return _by_frame(table, rows, places)


def _lacks_what_is_renamed(
    source: Source, plain: ReadOptions, origin: Origin, rename: Mapping[str, str]
) -> bool:
    table, _ = _read(source, "result", plain, origin)
    return "x" not in table.roles and not rename.keys().isdisjoint(table.headings)


def read_result(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Return a result's rows, with NaN or "" in each column that it lacks."""
    table, rows = _read(source, "result", options, Origin())
    if "status" not in table.roles and any(
        holds_levels(table, column) for column in table.columns_but(ROLES)
    ):
        raise table.error("this table holds levels, so it is not a result. Run `locbin locate` on it first.")
    table.remarks.warn()
    return rows if "frame" in table.roles else rows.assign(frame=np.arange(len(rows)).astype(str))


def _read(source: Source, what: str, options: ReadOptions, origin: Origin) -> tuple[Table, pd.DataFrame]:
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in JSON_SUFFIXES:
        source = _json_rows(Path(source))

    def settled(headings: list[str], roles: dict[str, int]) -> dict[str, int]:
        names = [without_unit(heading).lower() for heading in headings]
        return origin.settled(headings, roles) | {
            name: names.index(name) for name in OF_A_RESULT if name in names
        }

    with open_table(source, replace(_EXPECTED, what=what, settled=settled), options) as table:
        return table, _rows(table)


def _rows(table: Table) -> pd.DataFrame:
    clock = Clock(table)
    # Only packets must have times. Other rows can do with their frames or their order.
    needs_times = is_long(table.roles) and "frame" not in table.roles
    parts = []
    for block, rows in rows_of(table, (*LABELS, "x", "y", "target")):
        rows |= {role: table.role_numbers(block, role, number_or_nan) for role in DEGREES}
        rows |= {role: table.role_numbers(block, role, _parse_amount) for role in (*CHANCES, "radius")}
        is_no_share = (rows["probability"] < 0) | (rows["probability"] > 1)
        table.refuse(block, "probability", is_no_share, "is not a probability between 0 and 1.")
        table.refuse(block, "radius", rows["radius"] < 0, "is not a radius, which is 0 m or more.")
        rows["line"] = block.index
        rows["is_blank"] = are_blank(block, np.isnan(rows["x"]) & (rows["cell"] == ""))
        try:
            rows["time"] = clock.seconds(block)
        except LocbinError:
            if needs_times:
                raise
            rows["time"] = np.full(len(block), np.nan)
        parts.append(pd.DataFrame(rows))
    return pd.concat(parts, ignore_index=True)


def _floors(rows: pd.DataFrame, result: Mapping[str, TargetSet]) -> Texts:
    """With their buildings, if the result names its floors so."""
    floor = rows["floor"].to_numpy(str)
    within = in_building(rows["building"].to_numpy(str), floor)
    of_result = {name for targets in result.values() for name in targets.places.floors}
    return within if set(within) & of_result - set(floor) else floor


def _parse_amount(text: str) -> float:
    number = parse_number(text.replace("%", ""), "," if "," in text else ".")
    return number / 100 if "%" in text else number


def _with_frames(table: Table, rows: pd.DataFrame, result: Mapping[str, TargetSet] | None) -> pd.DataFrame:
    """Rows are numbered as `locate` numbers them, unless their times show that they are not its frames."""
    rows = rows[~rows["is_blank"]] if "time" in table.roles else rows
    starts = [(frame, each.time_s, each.tag) for frame, each in (result or {}).items()]
    frames = pd.DataFrame(starts, columns=["frame", "time", "target"]).dropna()
    are_packets = is_long(table.roles)
    pairs = zip(rows["time"], frames["time"], strict=False)
    is_in_step = len(rows) == len(starts) or all(abs(own - other) < 1e-3 for own, other in pairs)
    has_own_times = len(frames) and rows["time"].notna().any() and (are_packets or not is_in_step)
    joined = _joined_by_time(rows, frames) if has_own_times else rows[:0]
    if len(joined):
        table.note("with no frame column, its rows are joined to the result's frames by time")
        return joined
    if has_own_times:
        raise table.error(
            "none of its times falls in a frame of the result. Give both the same clock and zone, "
            'or give it the column "frame".'
        )
    if are_packets or result is None:
        raise table.error(
            'it needs the column "frame". '
            f"If it has another name, pass {read_option('rename', {'NAME': 'frame'})}."
        )
    if table.row_names:
        return rows.assign(frame=np.array(table.row_names)[rows["line"]])
    table.note("with no frame column, its rows are numbered from 0")
    return rows.assign(frame=np.arange(len(rows)).astype(str))


def _joined_by_time(rows: pd.DataFrame, frames: pd.DataFrame) -> pd.DataFrame:
    """A frame takes the mean of the rows from its own time on, for as long as frames usually last."""
    by_target = ["target"] if set(rows["target"]) & set(frames["target"]) - {""} else None
    step_s = np.diff(np.unique(frames["time"]))
    joined = pd.merge_asof(
        rows.drop(columns="frame").dropna(subset="time").sort_values("time", kind="stable"),
        (frames if by_target else frames.drop(columns="target"))
        .assign(time=frames["time"] - 1e-6)
        .sort_values("time"),
        on="time",
        by=by_target,
        tolerance=float(np.median(step_s)) if len(step_s) else None,
    )
    ways = dict.fromkeys(joined.columns.drop(["frame", "target"]), "first")
    ways |= {"x": "mean", "y": "mean"}
    return joined.groupby(["frame", "target"], sort=False).agg(ways).reset_index()


def _by_frame(table: Table, rows: pd.DataFrame, places: Places) -> dict[str, TargetSet]:
    frame, cell, status, tag = (rows[role].to_numpy(str) for role in ("frame", "cell", "status", "target"))
    probability, radius_m, time_s = (rows[role].to_numpy(float) for role in ("probability", "radius", "time"))
    room = rows["room"].to_numpy(str)
    is_target = places.known | (cell != "")
    loose = is_target & (frame == "")
    if loose.any():
        raise table.error("a target has no frame.", rows["line"].to_numpy()[loose][0])
    members_of = pd.Series(frame).groupby(frame).indices
    frames = {}
    for name in filter(None, dict.fromkeys(frame.tolist())):
        members = members_of[name]
        # Tagged devices may share a frame, which is ok only if all of them are.
        statuses = [each.lower() for each in status[members].tolist() if each]
        worst = next((each for each in statuses if each != OK), OK if statuses else "")
        at = members[is_target[members]]
        when = {"time_s": time_s[members[0]], "tag": str(tag[members[0]])}
        rooms = tuple(room[at].tolist())
        frames[name] = TargetSet(
            places[at], cell[at], probability[at], radius_m[at], worst, rooms=rooms, **when
        )
    if not frames:
        raise table.error("there is a header, and no frame under it.")
    return frames


def _json_rows(path: Path) -> pd.DataFrame:
    rows = []
    with open_input(path) as stream:
        for number, line in enumerate(lines_of(stream, str(path), log.warning), 1):
            try:
                if line.strip():
                    record = json.loads(line)
                    shared = {key: record.get(key) for key in ("status", "time", "target")}
                    shared["frame"] = record["frame"]
                    rows += [{**target, **shared} for target in record["targets"] or [{}]]
            except (ValueError, KeyError, TypeError, RecursionError):
                raise LocbinError(
                    f'{path}, line {number}: not an object with "frame" and "targets".'
                ) from None
    degrees = DEGREES if any("lon" in row for row in rows) else ()
    return pd.DataFrame(
        rows,
        columns=["frame", "time", "target", "cell", "x", "y", "floor", *OF_A_RESULT, *degrees],
        dtype=object,
    )
