"""The past that a result of `locate` tells of."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.feedback import log, progress
from locbin._common.options import option
from locbin.history.past import Interval, Past, targets_called, united, within
from locbin.history.stays import AWAY_S, Span, Stays, is_surely_all, sighting_of
from locbin.runtime.tracking.clock import FRAME_S

# A target that reports seldom has not left until it has missed this many of its usual turns.
MISSED_TURNS = 2.5


def past_of(rows: pd.DataFrame, wanted: Sequence[str], period: Interval, away_s: float | None) -> Past:
    """`rows` are a result's. After a silence of over `away_s`, a target had left."""
    rows = _in_order(rows)
    steps_s = rows.groupby("target")["time"].diff()
    turns_s = steps_s[steps_s > 0].groupby(rows["target"]).median().to_dict()
    gaps_s = {tag: away_s or max(AWAY_S, MISSED_TURNS * turns_s.get(tag, 0)) for tag in set(rows["target"])}
    spans: dict[tuple[str, float], Span] = {}
    stays = Stays(lambda span: spans.update({(span.target, span.from_s): span}))
    names = {}
    records = rows.astype(object).where(rows.notna(), None).to_dict("records")
    frames = groupby(
        progress(records, "finding stays"), lambda row: (row["target"], row["time"], row["frame"])
    )
    for (tag, time_s, _), members in frames:
        frame = list(members)
        sightings = []
        for row in (row for row in frame if row["room"] or row["cell"]):
            target = tag or f"track-{row['track'] or 1}"
            names[target] = tag or f"Track {row['track'] or 1}"
            sightings.append(sighting_of(target, time_s, row["room"] or row["cell"], row["floor"], row))
        if tag and sightings:
            stays.add(sightings[0], gaps_s[tag])
        elif len({each.target for each in sightings}) < len(sightings):
            raise LocbinError(
                f"frame {frame[0]['frame']} has several targets, which cannot be followed to the next. "
                f"Locate the readings again, with {option('track', True)}."
            )
        elif not tag:
            stays.add_sum(sightings, is_surely_all(frame[0]["status"]), gaps_s[tag])
    chosen = set(targets_called(wanted, names) if wanted else names)
    times_s = np.unique(rows["time"]).tolist()
    listened = united(zip(times_s, times_s, strict=True), max(gaps_s.values()))
    return Past(within((span for span in spans.values() if span.target in chosen), *period), names, listened)


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    if rows["time"].isna().all():
        log.warning("The result has no times, so its frames are taken to be a second apart.")
        return rows.assign(time=FRAME_S * pd.factorize(rows["frame"])[0])
    if untimed := int(rows["time"].isna().sum()):
        log.warning("Rows that have no time are left out: %s.", f"{untimed:,}")
    return rows.dropna(subset="time").sort_values("time", kind="stable")
