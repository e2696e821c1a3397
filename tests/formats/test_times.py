"""Times: their unit, their zone and their order."""

import io
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES
from hypothesis import given
from hypothesis import strategies as st

import locbin
from locbin import ReadOptions
from locbin.formats.tables import table
from locbin.formats.tables.readings import open_readings

pytestmark = pytest.mark.usefixtures("as_a_command")

TABLES = FIXTURES / "tables"
LEVELS = {"parlour": -57, "galley": -75, "sleep": -85}


@pytest.fixture(scope="module")
def flat():
    return locbin.train(FIXTURES / "flat.csv", plan=FIXTURES / "flat.yaml", cells=2)


def times_of(model, texts, **options):
    pd.DataFrame({"time": texts, "parlour": -57}).to_csv("readings.csv", index=False)
    with open_readings("readings.csv", model._trained, ReadOptions(**options)) as readings:
        return [frame.time_s for frame in readings.frames()]


def utc(text):
    return pd.Timestamp(text, tz="UTC").timestamp()


def packets(seconds=40):
    return pd.DataFrame(
        [(1.7e9 + second, "fob", *heard) for second in range(seconds) for heard in LEVELS.items()],
        columns=["time", "target", "sensor", "rssi"],
    )


def test_a_counter_stays_one_where_it_looks_like_a_date(flat):
    assert np.diff(flat.locate(TABLES / "millis.csv")["time"]).tolist() == [100] * 4
    assert times_of(flat, [20010120, 20010121]) == [20010120, 20010121]


@pytest.mark.parametrize(
    ("texts", "phrase"),
    [
        ([1_700_000_000, 1_700_000_001, 1_700_000_002_000], "not in the unit of the other times"),
        ([1_700_000_000_000, 1_700_000_001_000, 1_700_000_002], "not in the unit of the other times"),
        ([1, 2, "2026-03-01 09:00"], "the first times are numbers"),
        (["2026-03-01 09:00", "2026-03-01 09:01", "03/04/2026 09:02"], "--dates"),
    ],
)
def test_a_time_that_is_unlike_the_first_is_refused(flat, texts, phrase):
    with pytest.raises(locbin.LocbinError, match=f"line 4.*{phrase}"):
        times_of(flat, texts)


@pytest.mark.parametrize(
    ("text", "zone", "in_utc"),
    [
        ("2026-07-01 14:00:00 CEST", None, "12:00"),
        ("2026-07-01 14:00:00 BST", None, "13:00"),
        ("1 Jul 2026 2:00 PM EDT", None, "18:00"),
        ("Wed Jul 01 2026 14:00:00 GMT+0200 (Central European Summer Time)", None, "12:00"),
        ("2026-07-01T14:00:00+02:00[Europe/Berlin]", None, "12:00"),
        ("2026-07-01 14:00:00 IST", "Asia/Kolkata", "08:30"),
        ("01.07.2026 14:00:00 MESZ", "Europe/Berlin", "12:00"),
        ("2026-07-01 14:00:00", "America/Chicago", "19:00"),
        ("2026-07-01 14:00:00 CEST", "Europe/London", "12:00"),
        ("2026-07-01T14:00:00Z", "America/Chicago", "14:00"),
    ],
)
def test_a_zone_is_used(flat, text, zone, in_utc):
    assert times_of(flat, [text], zone=zone) == [utc(f"2026-07-01 {in_utc}")]


@pytest.mark.parametrize("name", ["CST", "IST", "MESZ", "Europe/Berlin"])
def test_a_zone_whose_name_tells_no_offset_is_asked_about(flat, name):
    with pytest.raises(locbin.LocbinError, match=f'"{name.upper()}".*--zone'):
        times_of(flat, [f"2026-01-15 14:00:00 {name}"])


@pytest.mark.parametrize("rows_per_block", [5, 1000])
@pytest.mark.parametrize("by_sensor", [False, True])
@pytest.mark.parametrize(("is_named", "zone"), [(True, None), (False, None), (False, "Europe/Berlin")])
def test_the_hour_that_comes_twice_stays_apart(flat, monkeypatch, is_named, zone, by_sensor, rows_per_block):
    monkeypatch.setattr(table, "ROWS_PER_BLOCK", rows_per_block)
    rows = pd.read_csv(TABLES / "repeated-hour.csv")
    rows = pd.concat([rows[:3].assign(time="2026-10-25 01:59:59 CEST"), rows])
    rows["time"] = rows["time"] if is_named else rows["time"].str[:19]
    rows = rows.sort_values("sensor", kind="stable") if by_sensor else rows
    found = flat.locate(rows, read=ReadOptions(zone=zone))[1:]
    assert found["room"].tolist() == ["Parlour"] * 4 + ["Sleep"] * 4
    start_s = utc("2026-10-25 00:30" if is_named or zone else "2026-10-25 02:30")
    assert (found["time"] - start_s).tolist() == [0, 1, 2, 3, 3600, 3601, 3602, 3603]


def test_a_step_back_on_any_other_day_is_read_as_it_stands_with_a_note(flat, caplog):
    texts = [f"2026-10-21 02:30:0{second}" for second in (0, 2, 4, 6, 8, 1, 3)]
    found = flat.locate(pd.DataFrame({"time": texts} | LEVELS))
    assert found["time"].tolist() == list(map(utc, texts))
    assert "steps back by 7 s in row 5" in caplog.text


def test_with_the_newest_row_first_rows_are_not_tracked_and_packets_are_put_in_order(flat, caplog):
    rows = pd.DataFrame({"time": range(20, 0, -1)} | LEVELS)
    with pytest.raises(locbin.LocbinError, match="newest row first.*Sort the rows"):
        flat.locate(rows, track=True)
    assert len(flat.locate(rows)) == 20
    assert flat.locate(packets()[::-1], track=True).equals(flat.locate(packets(), track=True))
    assert "newest row first" in caplog.text


@pytest.mark.parametrize("sensors", [2, 3])
@pytest.mark.parametrize(("skew_s", "is_sorted"), [(3600, False), (3600, True), (420, False)])
def test_a_sensor_whose_clock_is_wrong_is_named(flat, skew_s, is_sorted, sensors):
    rows = packets(120)
    rows = rows[rows["sensor"].isin([*LEVELS][:sensors]) & ((rows["sensor"] != "galley") | (rows.index > 90))]
    rows.loc[rows["sensor"] == "galley", "time"] += skew_s
    with pytest.raises(
        locbin.LocbinError, match=r'"galley" is (3,600|420) s ahead|"parlour" is (3,600|420) s behind'
    ):
        flat.locate(rows.sort_values("time") if is_sorted else rows, track=True)


def test_a_wrong_clock_is_named_in_a_stream_too(flat, monkeypatch):
    rows = packets()
    rows.loc[rows["sensor"] == "galley", "time"] -= 3600
    monkeypatch.setattr("locbin.formats.text.PIECE_BYTES", 1)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(rows.to_csv(index=False).encode())))
    with pytest.raises(locbin.LocbinError, match='"galley" is 3,600 s behind'):
        flat.locate("-")


@pytest.mark.parametrize("later_s", [(0, 100, 200), (0, 0, 60), (0, 0, 900)])
@pytest.mark.parametrize("order", ["time", "sensor", "chance"])
def test_sensors_that_hear_a_walker_in_turn_have_no_wrong_clock(flat, caplog, later_s, order):
    rows = packets(400)
    rows["time"] += rows["sensor"].map(dict(zip(LEVELS, later_s, strict=True)))
    rows = (
        rows.sample(frac=1, random_state=0) if order == "chance" else rows.sort_values(order, kind="stable")
    )
    assert len(flat.locate(rows)) == rows["time"].nunique() and "clock" not in caplog.text


@pytest.mark.parametrize(
    ("heading", "zone", "in_utc"),
    [
        ("time (CEST)", None, "12:00"),
        ("Time (UTC+1)", None, "13:00"),
        ("time [Europe/London]", None, "13:00"),
        ("time_utc", "Europe/Berlin", "14:00"),
        ("time (local)", "Europe/Berlin", "12:00"),
    ],
)
def test_a_zone_in_the_heading_is_used(flat, heading, zone, in_utc):
    found = flat.locate(pd.DataFrame({heading: ["2026-07-01 14:00"]} | LEVELS), read=ReadOptions(zone=zone))
    assert found["time"].tolist() == [utc(f"2026-07-01 {in_utc}")]


@pytest.mark.parametrize("text", ["2026-03-15_14-30-05", "2026-03-15-14-30-05", "15.03.2026 14.30.05"])
def test_a_time_of_day_after_a_date_may_have_other_marks_than_colons(flat, text):
    assert times_of(flat, [text]) == [utc("2026-03-15 14:30:05")]


def test_times_in_the_hour_that_comes_twice_get_a_note_if_no_row_shows_which(flat, caplog):
    rows = pd.DataFrame({"time": [f"2026-10-25 0{hour}:00" for hour in (1, 2, 2, 3)]} | LEVELS)
    flat.locate(rows, read=ReadOptions(zone="Europe/Berlin"))
    assert "the hour that comes twice" in caplog.text


def test_a_stream_waits_for_its_first_time_and_numpys_header_is_one(flat, monkeypatch):
    monkeypatch.setattr("locbin.formats.text.PIECE_BYTES", 1)
    text = b"# parlour time\n-57\n-57 2026-03-15T09:00\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    assert flat.locate("-", targets=1)["time"].tolist()[1] == utc("2026-03-15 09:00")


def test_a_file_in_a_zone_is_its_own_truth(cli, flat):
    flat.save("model.locbin")
    times = [f"2026-01-15 14:00:0{second} CST" for second in range(3)]
    pd.DataFrame({"time": times, "x": 1, "y": 2} | LEVELS).to_csv("both.csv", index=False)
    cli("locate", "both.csv", "--zone", "America/Chicago", "--out", "found.csv")
    assert "error_mean_m" in cli("evaluate", "found.csv", "both.csv", "--zone", "America/Chicago").out


def test_a_radios_ticks_are_asked_about_and_a_shuffled_survey_is_read():
    rename = {"x_tag": "x (mm)", "y_tag": "y (mm)"}
    with pytest.raises(locbin.LocbinError, match="in no order.*--rename timestamp=_"):
        locbin.train(TABLES / "ticks.csv", read=ReadOptions(rename=rename))
    shuffled = (
        pd.read_csv(FIXTURES / "flat.csv").assign(time=1.7e9 + np.arange(72)).sample(72, random_state=0)
    )
    assert len(locbin.train(shuffled).cells()) == 12


def test_a_stream_whose_first_time_may_be_a_spreadsheets_days_is_asked_about(flat, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"time,parlour\n46082.375,-57\n")))
    with pytest.raises(locbin.LocbinError, match=r"time \(days\)"):
        flat.locate("-")


def test_an_order_of_day_and_month_that_the_first_rows_do_not_show_is_asked_about(flat):
    texts = ["03/04/2026 09:00"] * 30_000 + ["03/25/2026 09:00"]
    with pytest.raises(locbin.LocbinError, match="line 2.*--dates"):
        times_of(flat, texts)
    assert times_of(flat, texts, dates="mdy")[0] == utc("2026-03-04 09:00")


@given(
    st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%y", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y"]),
    st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.000", " %H:%M:%S,000", " %H:%M:%S UTC"]),
)
def test_a_date_reads_back_however_it_is_written(flat, moment, date, clock):
    moment = moment.replace(microsecond=0)
    assert times_of(flat, [moment.strftime(date + clock)], dates="dmy") == [utc(moment)]


@given(st.lists(st.text("0123456789:-/., TZ+APMCEJanr", max_size=24), min_size=1, max_size=3))
def test_any_text_is_a_time_or_a_locbin_error(flat, texts):
    for options in ({}, {"zone": "Europe/Berlin"}, {"time_format": "%H%M%S"}, {"time_format": texts[0]}):
        try:
            assert not np.isinf(times_of(flat, texts, **options)).any()
        except locbin.LocbinError as error:
            assert Path("readings.csv").name in str(error)
