"""Fixes as rows, as JSON, and as files of either."""

import csv
import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite, nan
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.files import STANDARD_STREAM, FilePath
from locbin.formats.outputs import Output
from locbin.formats.parquet import parquet
from locbin.formats.values import as_number_if_whole, as_text

if TYPE_CHECKING:  # Commands that only write a table must not wait for the solvers to load.
    from locbin.model.trained import Trained
    from locbin.runtime.frame import Fix, Target

Record = dict[str, Any]
Write = Callable[["Fix"], object]

FIRST_COLUMNS = ("frame", "status", "cell", "x", "y", "floor", "probability")
LAST_COLUMNS = ("column", "disagreeing", "radius", "count_probability")
DEGREES = ("lon", "lat")
# About a millimetre, as x and y have.
DEGREE_DIGITS = 8
ALWAYS_NUMBERS = frozenset(
    {"x", "y", "probability", "radius", "count_probability", "room_probability", "gain_error_db", *DEGREES}
)
JSON_SUFFIXES = (".jsonl", ".ndjson")
# Any other suffix may be that of another format.
CSV_SUFFIXES = ("", ".csv", ".txt", ".dat", ".log", ".out")
PARQUET_SUFFIXES = (".parquet", ".pq")
ROWS_PER_GROUP = 50_000


@dataclass(frozen=True)
class ResultLayout:
    """Turns fixes into records. The columns are settled before the first, so that files can stream."""

    trained: "Trained"
    has_time: bool = False
    has_tags: bool = False
    has_tracks: bool = False
    has_gains: bool = False

    @property
    def columns(self) -> list[str]:
        wanted = {
            "room": bool(self.trained.plan.rooms),
            "time": self.has_time,
            "target": self.has_tags,
            "track": self.has_tracks,
            "gain_db": self.has_gains,
        }
        degrees = DEGREES if self.trained.plan.projection else ()
        return [
            *FIRST_COLUMNS,
            *(name for name, present in wanted.items() if present),
            *LAST_COLUMNS,
            *degrees,
            "room_probability",
            *(["gain_error_db"] if self.has_gains else []),
        ]

    def as_object(self, fix: "Fix") -> Record:
        record: Record = {"frame": as_number_if_whole(fix.frame.label), "status": fix.status}
        if self.has_time:
            record["time"] = _finite(fix.frame.time_s, 6)
        if self.has_tags:
            record["target"] = fix.frame.tag or None
        record["targets"] = [self._target(target) for target in fix.targets]
        record["disagreeing"] = [self.trained.sensors.names[i] for i in fix.disagreeing]
        record["count_probability"] = _finite(fix.count_probability, 3)
        return record

    def as_rows(self, fix: "Fix") -> list[Record]:
        """One row per target; a frame with none keeps one row."""
        record = self.as_object(fix)
        record["disagreeing"] = "; ".join(record["disagreeing"]) or None
        return [record | target for target in record.pop("targets") or [{}]]

    def as_data_frame(self, rows: list[Record]) -> pd.DataFrame:
        table: dict[str, Any] = {}
        for name in self.columns:
            values = [row.get(name, nan) for row in rows]
            table[name] = np.array(values, dtype=float) if name in ALWAYS_NUMBERS else values
        return pd.DataFrame(table)

    def _target(self, target: "Target") -> Record:
        record: Record = {
            "cell": self.trained.cells.names[target.cell],
            "x": _finite(target.x_m, 3),
            "y": _finite(target.y_m, 3),
            "floor": as_number_if_whole(target.floor) if target.floor else None,
            "probability": round(float(target.probability), 3),
        }
        if self.trained.plan.rooms:
            record["room"] = target.room or None
        if self.has_tracks:
            record["track"] = target.track
        if self.has_gains:
            record["gain_db"] = round(target.gain_db, 1)
        record["column"] = target.column
        record["radius"] = _finite(target.radius_m, 2)
        if projection := self.trained.plan.projection:
            lon_lat = projection.to_degrees(np.array([target.x_m, target.y_m]))
            record |= {
                name: _finite(value, DEGREE_DIGITS) for name, value in zip(DEGREES, lon_lat, strict=True)
            }
        record["room_probability"] = _finite(target.room_probability, 3)
        if self.has_gains:
            record["gain_error_db"] = _finite(target.gain_error_db, 1)
        return record


def json_line(record: Record) -> str:
    return json.dumps(record, ensure_ascii=False, allow_nan=False) + "\n"


@contextmanager
def result_writer(output: Output, layout: ResultLayout) -> Iterator[Write]:
    """A function that writes one fix. A file appears only once the block has ended well."""
    suffix = Path(output).suffix.lower()
    if suffix not in (*CSV_SUFFIXES, *JSON_SUFFIXES, *PARQUET_SUFFIXES):
        raise LocbinError(
            f"{output}: results are written as .csv, .jsonl or .parquet. For a picture, use {option('map')}."
        )
    with output.open() as stream:
        if suffix in JSON_SUFFIXES:
            yield lambda fix: stream.write(json_line(layout.as_object(fix)).encode())
        elif suffix in PARQUET_SUFFIXES:
            yield from _parquet_writer(stream, layout)
        else:
            yield from _csv_writer(stream, layout, is_prompt=output.path == STANDARD_STREAM)


def _csv_writer(stream: BinaryIO, layout: ResultLayout, is_prompt: bool) -> Iterator[Write]:
    columns = layout.columns
    of_text = [name for name in columns if name not in ALWAYS_NUMBERS]
    text = io.TextIOWrapper(stream, "utf-8", newline="", line_buffering=is_prompt)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)

    def write(fix: "Fix") -> None:
        for row in layout.as_rows(fix):
            for name in of_text:
                if type(row.get(name)) is str:
                    row[name] = as_text(row[name])
            writer.writerow(map(row.get, columns))

    try:
        yield write
    finally:
        text.detach()


def _parquet_writer(stream: BinaryIO, layout: ResultLayout) -> Iterator[Write]:
    """A column has one type in all of the file, so frames and floors are text, as a later one may be."""
    library = parquet()
    import pyarrow

    types = dict.fromkeys(layout.columns, "string") | {"track": "int64"}
    types |= dict.fromkeys([*ALWAYS_NUMBERS, "time", "gain_db"], "float64")
    schema = pyarrow.schema([(name, types[name]) for name in layout.columns])
    rows: list[Record] = []

    def flush() -> None:
        writer.write_table(pyarrow.Table.from_pylist(rows, schema))
        rows.clear()

    def write(fix: "Fix") -> None:
        for row in layout.as_rows(fix):
            rows.append(
                row | {name: str(row[name]) for name in ("frame", "floor") if row.get(name) is not None}
            )
        if len(rows) >= ROWS_PER_GROUP:
            flush()

    with library.ParquetWriter(stream, schema) as writer:
        yield write
        flush()


def check_is_csv(path: FilePath) -> None:
    if Path(path).suffix.lower() not in CSV_SUFFIXES:
        raise LocbinError(f"{path}: this is written as plain CSV. End its name in .csv.")


def csv_lines(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    safe = [[as_text(value) if isinstance(value, str) else value for value in row] for row in rows]
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue().encode()


def write_table(table: pd.DataFrame, output: Output) -> None:
    """Write any table as Parquet, or as CSV with blanks for what is missing and with names kept as text."""
    if Path(output).suffix.lower() in PARQUET_SUFFIXES:
        parquet()
        output.write(table.to_parquet(index=False))
        return
    check_is_csv(output)
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    output.write(csv_lines([list(table.columns), *rows]))


def _finite(value: float, digits: int) -> float | None:
    return round(float(value), digits) if isfinite(value) else None
