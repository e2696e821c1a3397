"""What the page of a report is given.

`pieces` are [target, room, from, to]. `spent` has [target, day, floor, column, row, seconds] for each square
of the map. Targets, rooms, days and floors go by their numbers in the lists of those.
"""

import re
from collections import Counter
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pandas as pd

from locbin.formats.output.results import Record
from locbin.formats.times import FIRST_DATE_S, HOUR_S
from locbin.history.past import Calendar, Interval, Past
from locbin.history.stays import Span

Key = TypeVar("Key")

SQUARES_M = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)
SQUARES_ACROSS = 40


def report_record(past: Past, site: Record, calendar: Calendar) -> Record:
    """`site` is as `site_record` gives it. If it is empty, the map is made of the positions alone."""
    spans = pd.DataFrame(past.spans, columns=Span._fields).astype({"x": float, "y": float})
    site = site if site.get("floors") else _site_around(spans.dropna())
    titles = {floor["name"]: floor["title"] for floor in site["floors"]}
    targets = _labelled({target: (past.names.get(target, target), target) for target in set(spans["target"])})
    places = {(span.room, span.floor) for span, _ in past.pieces}
    rooms = _labelled({(room, floor): (room, titles.get(floor, floor)) for room, floor in places})
    target_number, room_number = ({key: n for n, key in enumerate(each)} for each in (targets, rooms))
    pieces = [
        [target_number[span.target], room_number[span.room, span.floor], round(from_s, 1), round(to_s, 1)]
        for span, (from_s, to_s) in past.pieces
    ]
    days = _days(past.extent, calendar)
    square_m = next((each for each in SQUARES_M if each * SQUARES_ACROSS >= max(site["size"])), SQUARES_M[-1])
    placed = spans.assign(target=spans["target"].map(target_number)).dropna()
    start = calendar.moment(past.extent[0])
    return {
        "site": site | {"cells": [], "sensors": []},
        "targets": list(targets.values()),
        "rooms": list(rooms.values()),
        "period": past.extent,
        "zone": str(calendar.zone or start.tzname()) if past.extent[0] > FIRST_DATE_S else "",
        "offsets": _offsets(past.extent, calendar),
        "days": days,
        "unknown": past.unknown,
        "pieces": sorted(pieces),
        "square_m": square_m,
        "spent": _spent(placed, site, days, square_m),
    }


def _labelled(things: dict[Key, tuple[str, str]]) -> dict[Key, str]:
    """Return each thing's name, with its detail if another has that name. "Pump 9" comes before "Pump 10"."""
    uses = Counter(name for name, _ in things.values())
    labels = {key: f"{name} ({detail})" if uses[name] > 1 else name for key, (name, detail) in things.items()}
    return dict(
        sorted(labels.items(), key=lambda each: re.sub(r"\d+", lambda n: n[0].zfill(20), each[1].casefold()))
    )


def _days(extent: Interval, calendar: Calendar) -> list[Interval]:
    first, last = (calendar.moment(end_s).date() for end_s in extent)
    dates = (first + timedelta(days=number + 1) for number in range((last - first).days))
    midnights_s = (datetime.combine(date, time(), calendar.zone).timestamp() for date in dates)
    return list(pairwise([extent[0], *(each_s for each_s in midnights_s if each_s < extent[1]), extent[1]]))


def _offsets(extent: Interval, calendar: Calendar) -> list[tuple[float, float]]:
    """Return the seconds by which the zone is ahead of UTC, each with the hour from which that holds."""
    offsets: list[tuple[float, float]] = []
    for hour in range(int(extent[0] // HOUR_S), int(extent[1] // HOUR_S) + 1):
        offset_s = (calendar.moment(hour * HOUR_S).utcoffset() or timedelta()).total_seconds()
        if not offsets or offsets[-1][1] != offset_s:
            offsets.append((hour * HOUR_S, offset_s))
    return offsets


def _spent(spans: pd.DataFrame, site: Record, days: list[Interval], square_m: float) -> list[list[int]]:
    """No span is as long as a day, so each lies in the day of its beginning and perhaps in the next."""
    starts_s = np.array([*(start_s for start_s, _ in days), np.inf])
    on_page_m = np.multiply(site["flip"], spans[["x", "y"]].to_numpy() - site["origin"])
    squares = spans.assign(
        day=np.searchsorted(starts_s, spans["from_s"], side="right") - 1,
        floor=spans["floor"].map({floor["name"]: number for number, floor in enumerate(site["floors"])}),
        column=on_page_m[:, 0] // square_m,
        row=on_page_m[:, 1] // square_m,
    )
    midnight_s = starts_s[squares["day"] + 1]
    before = squares.assign(seconds=np.minimum(squares["to_s"], midnight_s) - squares["from_s"])
    after = squares.assign(seconds=squares["to_s"] - midnight_s, day=squares["day"] + 1)
    both = pd.concat([before, after[after["seconds"] > 0]])
    sums = both.groupby(["target", "day", "floor", "column", "row"])["seconds"].sum().round().reset_index()
    return list(sums[sums["seconds"] > 0].astype(int).to_numpy().tolist())


def _site_around(spans: pd.DataFrame) -> Record:
    """Each room's name stands in the middle of the positions in it."""
    if spans.empty:
        return {"floors": [], "size": [1, 1], "origin": [0, 0], "flip": [1, 1]}
    xy_m = spans[["x", "y"]].to_numpy()
    margin_m = 1 + 0.05 * np.ptp(xy_m, axis=0).max()
    west, north = xy_m[:, 0].min() - margin_m, xy_m[:, 1].max() + margin_m
    width, height = np.ptp(xy_m, axis=0) + 2 * margin_m
    floors = []
    for name, here in spans.groupby("floor"):
        middles = here.groupby("room")[["x", "y"]].median()
        rooms = [
            {"name": room, "d": "", "at": [x - west, north - y], "span": width}
            for room, x, y in middles.itertuples()
        ]
        bare = {"pictures": [], "noGo": [], "walls": [], "ground": f"M0 0H{width}V{height}H0Z"}
        floors.append({"name": name, "title": f"floor {name}", "rooms": rooms, **bare})
    return {"floors": floors, "size": [width, height], "origin": [west, north], "flip": [1, -1]}
