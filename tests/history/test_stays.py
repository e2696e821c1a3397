"""Stays from the rows of a result, and the tables of a report."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS, files_here

import locbin
from locbin.history.past import Past, within
from locbin.history.stays import Span

MAY_31 = 1_780_185_600
COLUMNS = ["target", "name", "room", "floor", "from", "to", "seconds"]


def result(rooms, step_s=10, target="pump", start_s=MAY_31):
    """A capital is a sure frame in that room, a small letter a doubtful one, and "!" an unexplained one."""
    rows = [
        {"time": start_s + step_s * number, "room": "Z" if room == "!" else room.upper()}
        | {"status": "unexplained" if room == "!" else "ok" if room.isupper() else "ambiguous"}
        for number, room in enumerate(rooms)
        if room != " "
    ]
    table = pd.DataFrame(rows).assign(target=target, x=1.0, y=1.0, cell="c1")
    return table.assign(frame=range(len(table)))


def stays_of(table, **options):
    stays = locbin.report(table, **options)
    return list(zip(stays["room"], stays["seconds"], strict=True))


@pytest.mark.parametrize(
    ("rooms", "stays"),
    [
        ("AAABBB", [("A", 30), ("B", 20)]),
        ("AAbAAA", [("A", 50)]),
        ("AAbcAA", [("A", 50)]),
        ("AA!!!A", [("A", 50)]),
        ("AA" + "!" * 80 + "AA", [("A", 320), ("A", 10)]),
        ("AAbbAA", [("A", 20), ("B", 20), ("A", 10)]),
        ("AABAAA", [("A", 20), ("B", 10), ("A", 20)]),
        ("bAAAAc", [("A", 40)]),
        ("aaaaaa", [("A", 50)]),
        ("AA" + " " * 11 + "AA", [("A", 140)]),
        ("AA" + " " * 12 + "AA", [("A", 10), ("A", 10)]),
    ],
)
def test_a_room_is_entered_on_a_sure_frame_or_two_doubtful_ones_and_left_in_a_long_silence(rooms, stays):
    assert stays_of(result(rooms)) == stays


def test_an_ok_frame_whose_room_is_in_doubt_makes_no_stay():
    assert stays_of(result("AABAA").assign(room_probability=[1, 1, 0.6, 1, 1])) == [("A", 40)]


def test_a_tag_that_reports_seldom_has_not_left_in_between_unless_the_user_says_so():
    assert stays_of(result("AAAB", step_s=600)) == [("A", 1800), ("B", 0)]
    assert stays_of(result("AA", step_s=600), away=300) == [("A", 0), ("A", 0)]


def test_the_tables_add_up_and_a_period_cuts_them():
    table = pd.concat([result("AABBBB", 1800), result("BBBBAA", 1800, "=Hoist")])
    locbin.report(table, start="2026-05-31T00:30", end=MAY_31 + 8100)
    assert files_here("report") == ["occupancy.csv", "report.html", "stays.csv", "targets.csv"]
    stays, targets, occupancy = (
        pd.read_csv(f"report/{name}.csv") for name in ("stays", "targets", "occupancy")
    )
    assert list(stays) == COLUMNS and stays["name"].tolist() == ["'=Hoist", "'=Hoist", "pump", "pump"]
    assert stays.loc[0, ["from", "to"]].tolist() == ["2026-05-31T00:30:00+00:00", "2026-05-31T02:00:00+00:00"]
    assert targets[["room", "seconds"]].to_numpy().tolist() == [
        ["B", 5400],
        ["A", 900],
        ["B", 4500],
        ["A", 1800],
    ]
    assert occupancy.groupby("room")["targets"].agg(list).to_dict() == {"A": [1, 0, 1], "B": [1, 2, 1]}
    lasting_s = (pd.to_datetime(occupancy["to"]) - pd.to_datetime(occupancy["from"])).dt.total_seconds()
    assert (lasting_s * occupancy["targets"]).sum() == stays["seconds"].sum() == targets["seconds"].sum()


def test_a_pause_in_the_whole_recording_is_unknown_and_not_empty():
    locbin.report(pd.concat([result("AAA"), result("AAA", start_s=MAY_31 + 5000)]))
    assert pd.read_csv("report/occupancy.csv")["targets"].fillna(-1).tolist() == [1, -1, 1]


def test_a_day_is_that_of_the_zone_also_when_summer_time_ends():
    table = result("A" * 100, 3600, start_s=pd.Timestamp("2026-10-23", tz="UTC").timestamp())
    berlin = locbin.ReadOptions(zone="Europe/Berlin")
    (stay,) = locbin.report(table, start="2026-10-25", end="2026-10-25", read=berlin).to_dict("records")
    assert (stay["from"], stay["to"]) == ("2026-10-25T00:00:00+02:00", "2026-10-26T00:00:00+01:00")
    assert stay["seconds"] == 25 * 3600


@pytest.mark.parametrize("name", ["found.csv", "found.jsonl", "found.parquet"])
def test_anonymous_tracks_have_stays_in_a_result_of_any_format(model, name):
    locbin.simulate(Path(locbin.__file__).parents[1] / "scenarios" / "office.toml", "site", walk=2)
    found = model.locate(pd.read_csv("site/readings.csv")[:40], track=True, out=name)
    stays = locbin.report(name, model=model)
    assert stays.equals(locbin.report(found)) and stays["name"].str.fullmatch(r"Track \d+").all()
    assert stays["seconds"].sum() == pytest.approx(found["x"].count(), rel=0.15)


def test_a_track_that_is_missed_in_one_doubtful_frame_goes_on():
    table = result("AAaAA").drop(columns="target").assign(track=[1, 1, 2, 1, 1])
    assert locbin.report(table)[["target", "seconds"]].to_numpy().tolist() == [["track-1", 40]]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["found.csv", "--target", "pmup"], 'no target "pmup". Did you mean'),
        (["found.csv", "--from", "2027-01-01"], "in that period"),
        (["found.csv", "--from", "soon"], "is not a time"),
        (["found.csv", "--from", "2026-06-02", "--to", "2026-05-01"], "before it begins"),
        (["sums.csv"], "--track"),
        ([DATASETS / "survey.csv"], "Run `locbin locate`"),
        (["site.db"], "no such file"),
        (["report/stays.csv", "--out", "report"], "report"),
    ],
)
def test_what_cannot_be_reported_is_refused_with_its_cause(cli, words, cause):
    result("AAB").to_csv("found.csv")
    result("AAB").drop(columns="target").assign(frame=0, time=0).to_csv("sums.csv")
    cli("report", *words).failed_with(cause)
    assert not Path("report").exists()


def test_a_name_stays_text_in_the_page():
    locbin.report(result("AAB", target="</script><b>"))
    data = Path("report/report.html").read_text().split('id="data">')[1].split("</script>")[0]
    assert json.loads(data)["targets"] == ["</script><b>"]


@pytest.mark.parametrize("seed", range(20))
def test_at_each_moment_the_span_of_the_highest_layer_counts(seed):
    rng = np.random.default_rng(seed)
    spans = []
    for layer in (-1, 0, 1):
        ends = np.sort(rng.choice(100, 12, replace=False)).tolist()
        spans += [
            Span("a", layer, *each, 0, f"{layer}", "", None, None)
            for each in pairwise(ends)
            if rng.random() < 0.6
        ]
    shown = within(spans, 10, 90)
    assert all(before.to_s <= after.from_s for before, after in pairwise(shown))
    for time_s in np.arange(10.5, 90):
        layers, counting = ([s.layer for s in some if s.from_s < time_s < s.to_s] for some in (spans, shown))
        assert counting == sorted(layers)[-1:]
    assert sum(row["seconds"] for row in Past(shown, {}).target_rows()) == sum(
        s.to_s - s.from_s for s in shown
    )
