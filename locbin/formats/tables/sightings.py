"""Reading a result, or a truth in the same form."""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin._options import read_option
from locbin.evaluation.scores import Sighting
from locbin.formats.files import open_input
from locbin.formats.tables.chunked_rows import Chunk, Table
from locbin.formats.tables.column_roles import has_place, is_long, roles_of, without_unit
from locbin.formats.tables.floors import in_building
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.positions import Origin
from locbin.formats.tables.reader import Expectation, Source, open_table
from locbin.formats.tables.results import DEGREES, JSON_SUFFIXES
from locbin.formats.tables.values import number_or_nan, parse_label, parse_number
from locbin.formats.text import lines_of
from locbin.runtime.frame import OK
from locbin.site.places import Places

OF_A_RESULT = ("probability", "radius", "status")
LABELS = ("frame", "floor", "building", "cell", "status")
ROLES = ("x", "y", *LABELS, *OF_A_RESULT)


def _parse_probability(text: str) -> float:
    probability = parse_number(text.replace("%", ""), "," if "," in text else ".") / (
        100 if "%" in text else 1
    )
    if probability < 0 or probability > 1:
        raise ValueError(f'"{text}" is not a probability between 0 and 1.')
    return probability


def _parse_radius(text: str) -> float:
    if (radius_m := parse_number(text, "," if "," in text else ".")) < 0:
        raise ValueError(f'"{text}" is not a radius, which is 0 m or more.')
    return radius_m


def read_sightings(
    source: Source,
    what: str,
    options: ReadOptions | None = None,
    origin: Origin | None = None,
    floors: Collection[str] = (),
) -> dict[str, Sighting]:
    """The targets of each frame. A row with no position and no cell is a frame with nobody.

    With no frame column, rows are numbered from 0, as `locate` numbers them. `floors` are the result's.
    """
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in JSON_SUFFIXES:
        source = _json_rows(Path(source))
    complaint, origin = 'it needs the columns "x" and "y", or "cell".', origin or Origin()
    expected = Expectation(what, lambda headings: has_place(roles_of(headings)), complaint)
    with open_table(source, expected, options or ReadOptions()) as table:
        origin.choose_columns(table)
        headings = [without_unit(heading).lower() for heading in table.headings]
        table.roles |= {name: headings.index(name) for name in OF_A_RESULT if name in headings}
        if "frame" not in table.roles and (is_long(table.roles) or what != "truth"):
            raise table.error(
                f'it needs the column "frame". If it has another name, pass {read_option("rename")} '
                "NAME=frame."
            )
        has_time = table.roles.pop("time", None) is not None
        table.roles.pop("date", None)
        parts = [_rows(table, chunk) for chunk in table.chunks()]
    if not parts:
        raise table.error("there is a header, and no frame under it.")
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if "frame" not in table.roles:
        rows["frame"] = (np.cumsum(~(rows["is_blank"] & has_time)) - 1).astype(str)
        table.note("with no frame column, its rows are numbered from 0")
    if set(within := in_building(rows["building"], rows["floor"])) & set(floors) - set(rows["floor"]):
        rows["floor"] = within
    if (
        what == "result"
        and origin.projection is None
        and not origin.settled_by
        and {"lon", "lat"} <= set(table.roles)
    ):
        origin.take_from(rows["xy"], rows["lon_lat"], table.name)
    places = Places(origin.in_metres(table, rows["xy"]), rows["floor"])
    is_target = places.known | (rows["cell"] != "")
    if (loose := is_target & (rows["frame"] == "")).any():
        raise table.error("a target has no frame.", rows["line"][loose][0])
    if "status" not in table.roles and (ignored := table.passed_over(ROLES)):
        log.info("%s: passed over: %s", table.name, ignored)
    for note in table.notes():
        log.warning("%s: %s", table.name, note)
    frames = {}
    for frame, members in pd.Series(rows["frame"]).groupby(rows["frame"], sort=False).indices.items():
        # Tagged devices may share a frame, which is ok only if all of them are.
        statuses = [status.lower() for status in rows["status"][members].tolist() if status]
        status, at = next((s for s in statuses if s != OK), OK * bool(statuses)), members[is_target[members]]
        frames[str(frame)] = Sighting(
            places[at], rows["cell"][at], rows["probability"][at], rows["radius"][at], status
        )
    if not frames.keys() - {""}:
        raise table.error("there is a header, and no frame under it.")
    return {frame: frames[frame] for frame in dict.fromkeys(rows["frame"].tolist()) if frame}


def _rows(table: Table, chunk: Chunk) -> dict[str, Any]:
    return {
        "line": chunk.lines,
        "is_blank": [not "".join(row).strip() for row in chunk.rows],
        "xy": table.positions(chunk),
        "lon_lat": np.column_stack([table.role_numbers(chunk, role, number_or_nan) for role in DEGREES]),
        "probability": table.role_numbers(chunk, "probability", _parse_probability),
        "radius": table.role_numbers(chunk, "radius", _parse_radius),
        **{role: table.texts(chunk, role, parse_label) for role in LABELS},
    }


def _json_rows(path: Path) -> pd.DataFrame:
    rows = []
    with open_input(path) as stream:
        for number, line in enumerate(lines_of(stream, str(path), None, log.warning), 1):
            try:
                if line.strip():
                    record = json.loads(line)
                    shared = {"frame": record["frame"], "status": record.get("status")}
                    rows += [{**target, **shared} for target in record["targets"] or [{}]]
            except (ValueError, KeyError, TypeError, RecursionError):
                raise LocbinError(
                    f'{path}, line {number}: not an object with "frame" and "targets".'
                ) from None
    degrees = DEGREES if any("lon" in row for row in rows) else ()
    return pd.DataFrame(
        rows, columns=["frame", "cell", "x", "y", "floor", *OF_A_RESULT, *degrees], dtype=object
    )
