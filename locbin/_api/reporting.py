"""`locbin.report`."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import pandas as pd

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import FilePath, blaming, check_outputs, is_owners_alone, make_folder
from locbin.formats.output.results import Record, write_table
from locbin.formats.outputs import Output
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source, name_of
from locbin.formats.tables.target_sets import read_result
from locbin.history.database import History, is_history
from locbin.history.of_a_result import past_of
from locbin.history.past import (
    OCCUPANCY_COLUMNS,
    STAY_COLUMNS,
    TARGET_COLUMNS,
    Calendar,
    Past,
    targets_called,
)
from locbin.maps.page import report_page
from locbin.maps.page.report_data import report_record

if TYPE_CHECKING:
    from locbin._api.model import Model

FILES = ("report.html", "stays.csv", "targets.csv", "occupancy.csv")


def report(
    source: Source,
    out: FilePath = "report",
    *,
    targets: Iterable[str] = (),
    start: str | float | datetime | None = None,
    end: str | float | datetime | None = None,
    model: "Model | FilePath | None" = None,
    away: float | None = None,
    read: ReadOptions | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Write a web page and tables that show where each target has spent its time.

    source: a history of `serve`, as its file or its URL; or a result of `Model.locate`, as a path or a
        DataFrame.
    out: the folder for report.html, stays.csv, targets.csv and occupancy.csv.
    targets: report only on the targets with these ids or names.
    start: the beginning of the period, such as "2026-05-31T14:00".
    end: the end of the period. A date with no time includes that whole day.
    model: a `Model` or its file, whose plan the map then shows. A history has its own plan.
    away: in a result, the seconds of silence after which a target has left. The default is 120, or more
        for a target that reports seldom.
    read: a `ReadOptions`, whose `zone` is that of the report's times. The default is this machine's zone
        for a history, and UTC for a result.
    force: overwrite any file in the way. By default, one that you made or edited is first renamed.

    Returns the stays, as in stays.csv. A stay is one target in one room, from one time to another.
    """
    read = read or ReadOptions()
    wanted = (targets,) if isinstance(targets, str) else tuple(targets)
    if away is not None and not away > 0:
        raise LocbinError(f"{option('away')} must be a number of seconds above 0.")
    history = History(str(source)) if is_history(source) else None
    calendar = Calendar(ZoneInfo(read.zone) if read.zone else None if history else UTC)
    period = calendar.period(start, end)
    if history:
        name = history.name
        past = history.read(wanted, period)
    else:
        name = name_of(source, "result")
        rows = read_result(source, read)
        with blaming(name):
            past = past_of(rows, wanted, period, away)
    with blaming(name):
        _check(past, wanted, is_cut=start is not None or end is not None)
    site = _site_of(model) if model is not None else history.site() if history else {}
    if model is not None and {span.room for span in past.spans}.isdisjoint(_places_in(site)):
        log.warning("No stay is in a room or a cell of this model. Is it the model of another site?")
    folder = make_folder(out)
    check_outputs([folder / file for file in FILES], [source])
    # A report is as private as what it is made from.
    output = Output(folder, "report", force, is_private=history is not None or is_owners_alone(source))
    stays = pd.DataFrame(past.stay_rows(calendar), columns=STAY_COLUMNS)
    write_table(stays, output / "stays.csv")
    write_table(pd.DataFrame(past.target_rows(), columns=TARGET_COLUMNS), output / "targets.csv")
    occupancy = pd.DataFrame(past.occupancy_rows(calendar), columns=OCCUPANCY_COLUMNS)
    write_table(occupancy.astype({"targets": "Int64"}), output / "occupancy.csv")
    record = report_record(past, site, calendar)
    (output / "report.html").write(report_page(record))
    if record["spent"] and not site:
        log.info("The map has no floor plan. To draw it, pass %s.", option("model"))
    return stays


def _check(past: Past, wanted: tuple[str, ...], is_cut: bool) -> None:
    for name in wanted:
        if not targets_called([name], past.names):
            raise LocbinError(f'there is no target "{name}". {did_you_mean(name, list(past.names.values()))}')
    if not past.spans:
        raise LocbinError(f"no target has a stay{' in that period' * is_cut}, so there is nothing to report.")


def _places_in(site: Record) -> set[str]:
    rooms = (room for floor in site["floors"] for room in floor["rooms"])
    return {place["name"] for place in (*rooms, *site["cells"])}


def _site_of(model: "Model | FilePath") -> Record:
    from locbin._api.model import Model, load
    from locbin.maps.extent import Extent
    from locbin.maps.page.outlines import site_record

    return site_record(Extent.of((model if isinstance(model, Model) else load(model))._trained))
