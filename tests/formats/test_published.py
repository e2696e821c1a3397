"""Tables as they are published: odd headings, times, markers and names."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES

import locbin
from locbin import ReadOptions
from locbin.formats.tables.readings import open_readings
from locbin.formats.tables.sensors import read_sensors
from locbin.formats.tables.survey import read_survey
from locbin.site.sensors import Names

pytestmark = pytest.mark.usefixtures("as_a_command")

XY = [[0, 0], [4, 0], [0, 4], [4, 4]] * 2
LEVELS = np.array([[-41, -60, -70], [-55, -48, -68], [-50, -63, -56], [-62, -52, -58]])
LEVELS = np.vstack([LEVELS, LEVELS - 19])
FLOORS = [1] * 4 + [2] * 4
MARCH_1 = 1772355600  # 2026-03-01 09:00 UTC


def table(x="x", y="y", sensors="abc", **more):
    return pd.concat(
        [pd.DataFrame(XY, columns=[x, y]), pd.DataFrame(LEVELS, columns=[*sensors])], axis=1
    ).assign(**more)


def read(rows, **options):
    Path("survey.csv").write_text(rows if isinstance(rows, str) else rows.to_csv(index=False))
    return read_survey("survey.csv", ReadOptions(**options))


def in_long_form(rows, sensor="sensor", rssi="rssi"):
    return rows.melt([name for name in rows if name not in "abc"], None, sensor, rssi)


@pytest.fixture(scope="module")
def flat():
    return locbin.train(FIXTURES / "flat.csv", plan=FIXTURES / "flat.yaml", cells=2)


@pytest.mark.parametrize(
    ("x", "y", "metres"),
    [
        *[(x, y, 1) for x, y in [("ECoord", "NCoord"), ("tx_x_coord", "tx_y_coord"), ("PosX", "PosY")]],
        *[(x, y, 1) for x, y in [("X-Koordinate", "Y-Koordinate"), ("xpos", "ypos"), ("E [m]", "N [m]")]],
        ("ECOORD", "NCOORD", 1),
        ("LONGITUDE", "LATITUDE", 1),
        ("x_cm", "y_cm", 0.01),
        ("X [feet]", "Y [feet]", 0.3048),
        ("x / mm", "y / mm", 0.001),
    ],
)
def test_positions_are_found_under_many_headings_and_in_their_unit(x, y, metres):
    file = read(table(x, y))
    assert file.survey.sensors == ("a", "b", "c") and np.allclose(
        file.survey.places.xy_m, np.array(XY) * metres
    )
    assert f'columns: "{x}" as x, "{y}" as y; levels in a, b, c' in file.notes


def test_a_row_of_units_is_heeded():
    survey = read("time,x,y,a\nms,cm,cm,dBm\n0,100,50,-60\n1500,300,50,-70\n").survey
    assert survey.places.xy_m.tolist() == [[1, 0.5], [3, 0.5]] and survey.time_s.tolist() == [0, 1.5]


@pytest.mark.parametrize("form", [lambda rows: rows, in_long_form])
@pytest.mark.parametrize(
    "name", ["FloorID", "FLOORID", "level", "Level No", "Étage", "floor_of_tx", "Stockwerk"]
)
def test_floors_stay_apart(name, form):
    assert sorted(read(form(table(**{name: FLOORS}))).survey.places.floor) == list("11112222")


@pytest.mark.parametrize("form", [lambda rows: rows, in_long_form])
def test_an_unknown_column_that_acts_as_a_floor_is_asked_about(form):
    rows = form(table(kat=FLOORS))
    with pytest.raises(locbin.LocbinError, match="--rename kat=floor"):
        read(rows)
    assert read(rows, rename={"kat": "floor"}).survey.places.floors == ["1", "2"]
    assert read(rows, rename={f"#{list(rows).index('kat') + 1}": "_"}).survey.places.floors == [""]


def test_one_that_does_not_is_only_mentioned():
    rows = pd.concat([table(run=1)[:4], table(run=2)[:4]])
    assert any(note.startswith("not taken for sensors: run") for note in read(rows).notes)
    assert any(note.startswith("passed over: run") for note in read(in_long_form(rows)).notes)


def test_heights_a_storey_apart_are_floors():
    assert read(table(z=[1] * 4 + [4.5] * 4)).survey.places.floors == ["1", "4.5"]
    assert read(table(z=[1, 1.5] * 4)).survey.places.floors == [""]


def test_buildings_with_their_own_origins_stay_apart_in_the_truth_too():
    rows = table(floor=0, BuildingID=list("AAAABBBB"))
    assert read(rows).survey.places.floors == ["A/0", "B/0"]
    model = locbin.train(pd.concat([rows] * 3))
    assert locbin.evaluate(model.locate(rows, targets=1), rows, model=model)["floor_accuracy"] == 1
    assert read(rows.assign(x=rows["x"] + np.repeat([0, 50], 4))).survey.places.floors == ["0"]


@pytest.mark.parametrize("name", ["beacon", "Zone", "Battery room", "Ground floor", "T", "level", "Date"])
def test_a_column_of_levels_is_a_sensor_whatever_it_is_called(name):
    survey = read(table(sensors=["a", name, "c"])).survey
    assert survey.sensors == ("a", name, "c") and np.array_equal(survey.level_dbm, LEVELS)


@pytest.mark.parametrize("scale", ["negated", "db"])
@pytest.mark.parametrize(
    ("name", "values"),
    [("Point", range(1, 9)), ("Punkt", range(41, 49)), ("", range(8)), ("k", [3, 1, 2, 0, 7, 5, 6, 4])],
)
def test_a_row_number_is_no_sensor(name, values, scale):
    rows = table().abs()
    rows.insert(0, name, values)
    file = read(rows, levels=scale)
    assert file.survey.sensors == ("a", "b", "c")
    assert any(note.startswith(f"not taken for sensors: {name or '#1'}") for note in file.notes)


@pytest.mark.parametrize("sensor", ["beacon", "MAC", "AP name", "Empfänger"])
def test_a_lone_column_of_levels_is_long_if_another_says_whose(sensor):
    rows = in_long_form(table()[:4], sensor, "RSS (dBm)")
    model = locbin.train(rows)
    assert model.sensors()["sensor"].tolist() == ["a", "b", "c"]
    assert model.locate(rows, targets=1)["frame"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("marker", [-101, -98.7, -95, -113, -1000, 1, 110, -1])
@pytest.mark.parametrize("form", [lambda rows: rows, in_long_form])
def test_a_pile_far_from_the_rest_is_not_heard(marker, form):
    rows = table(floor=FLOORS).astype({"c": float})
    rows.loc[:5, "c"] = marker
    file = read(form(rows))
    assert file.not_heard == (marker,) and f'6 values of {marker} read as "not heard"' in file.notes


def test_a_pile_among_negated_levels_is_not_heard():
    assert read(table().abs().assign(c=[100] * 5 + [70, 71, 75]), levels="negated").not_heard == (100,)


def test_a_survey_without_noise_keeps_its_weakest_level():
    assert read("cell,a,b\n" + "near,-40,-92\nfar,-70,-50\n" * 5).not_heard == ()


def test_a_pile_that_the_survey_never_had_is_pointed_out_in_readings(flat):
    rows = pd.DataFrame({"parlour": [-57, -58, -56], "galley": -75, "sleep": -103})
    with open_readings(rows, flat._trained, ReadOptions()) as readings:
        assert len(list(readings.frames())) == 3 and "--not-heard -103" in readings.notes()[0]


@pytest.mark.parametrize(
    ("header", "first", "second", "expected"),
    [
        ("date,time", "2026-03-01,09:00:00", "2026-03-02,09:00:00", (MARCH_1, 86400)),
        ("Uhrzeit,Datum", "9:00,01.03.2026", "9:00:10,", (MARCH_1, 10)),
        ("päivä,kello", "1 Mar 2026,9:00 AM", "1 Mar 2026,9:00 PM", (MARCH_1, 43200)),
        ("date,time", "46082,0.375", "46083,0.5", (MARCH_1, 97200)),
        ("date,time", "20260301,09:00", "20260301,09:01", (MARCH_1, 60)),
        ("date,timestamp", f"2026-03-01,{MARCH_1}", f"2026-03-01,{MARCH_1 + 5}", (MARCH_1, 5)),
        ("time (ms)", "0", "2000", (0, 2)),
        ("time_ms", "0", "2000", (0, 2)),
        ("elapsedMillis", "0", "2000", (0, 2)),
        ("t [min]", "1", "2", (60, 60)),
        ("Zeit [µs]", "0", "500000", (0, 0.5)),
        ("ts", f"{MARCH_1}000000000", f"{MARCH_1}500000000", (MARCH_1, 0.5)),
        ("received", f"{MARCH_1}000", f"{MARCH_1}250", (MARCH_1, 0.25)),
        ("time", "46082.375000", "46082.375116", (MARCH_1, 10)),
        ("time", "46082.375", "46083.375", (46082.375, 1)),
        ("time", "20260301090000", "20260301090003", (MARCH_1, 3)),
        ("when", "2026-03-01T10:00:00+01:00", "2026-03-01 10:00:01 GMT+1", (MARCH_1, 1)),
        ("time", "Sun Mar 01 10:00:00 CET 2026", "01-Mar-2026 09:00:02", (MARCH_1, 2)),
        ("time", "02/28/26 09:00", "03/01/26 09:00", (MARCH_1 - 86400, 86400)),
    ],
)
def test_a_time_is_read_whole_from_a_file_and_a_stream(flat, monkeypatch, header, first, second, expected):
    text = f"{header},parlour,galley\n{first},-57,-75\n{second},-56,-74\n"
    Path("readings.csv").write_text(text)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    for source in ("readings.csv", "-"):
        with open_readings(source, flat._trained, ReadOptions()) as readings:
            start_s, end_s = (frame.time_s for frame in readings.frames())
        assert (start_s, end_s - start_s) == expected


def test_the_last_row_may_settle_the_order_of_day_and_month():
    rows = "cell,date,a\n" + "hall,03/01/2026 09:00,-60\n" * 500
    assert read(rows + "den,03/25/2026 09:00,-70\n").survey.time_s[0] == MARCH_1
    with pytest.raises(locbin.LocbinError, match="line 503.*one order"):
        read(rows + "den,03/25/2026 09:00,-70\nden,25/03/2026 09:00,-70\n")


@pytest.mark.parametrize("text", ["now", "May", "3rd", "12:30.5"])
def test_what_would_need_todays_date_is_no_time(text):
    with pytest.raises(locbin.LocbinError, match="is not a time"):
        read(f"cell,time,a\nhall,{text},-60\n")


def test_a_cell_called_total_is_kept_and_a_row_of_totals_is_not():
    rows = "cell,a,b\nhall,-50,-70\nden,-70,-40\n"
    assert read(rows + "Total,-62,-81\n").survey.cell.tolist() == ["hall", "den", "Total"]
    assert read(rows + "Total,-120,-110\nAverage,-60,-55\n").survey.cell.tolist() == ["hall", "den"]


def test_names_match_across_spellings_unless_two_would_collide():
    names = Names({"Front Room": 0, "AP1": 1, "a-b": 2, "a b": 3, "1-11": 4, "AA:BB:CC:00:11:22": 5})
    spellings = ["front-room", "FrontRoom", "AP1 RSS(dBm)", "ap_1_dbm", "A-B", "a_b", "11-1", "aabbcc001122"]
    assert list(map(names.get, spellings)) == [0, 0, 1, 1, 2, None, None, 5]


def test_a_survey_its_sensors_and_its_readings_may_spell_a_name_differently():
    sensors = pd.DataFrame({"Name": ["AP1 RSS(dBm)", "front-room", "c 1"], "x": [0, 4, 0], "y": [0, 0, 4]})
    model = locbin.train(table(sensors=["AP1 RSS(dBm)", "Front Room", "C_1"])[:4], sensors=sensors)
    assert model.sensors()["x"].tolist() == [0, 4, 0]
    found = model.locate(table(sensors=["ap1", "frontRoom", "c1 (dBm)"])[:4], targets=1)
    assert found["cell"].tolist() == ["c1", "c3", "c2", "c4"]


def test_rename_settles_any_heading_and_a_refusal_names_it(cli):
    table("oikea", "ylös")[:4].to_csv("survey.csv", index=False, sep=";")
    Path("sensors.csv").write_text("laite,oikea,ylös\na,0,0\nb,4,0\nc,0,4\n")
    cli("train", "survey.csv").failed_with("--rename", "oikea")
    cli("train", "survey.csv", "--rename", "oikea").failed_with("--rename takes")
    rename = ["--rename", "oikea=x,ylös=y", "--rename", "laite=sensor"]
    assert "3 with a position" in cli("train", "survey.csv", "--sensors", "sensors.csv", *rename).out
    assert cli("locate", "survey.csv", "--targets", "1", "--out", "found.csv").code == 0
    assert locbin.evaluate("found.csv", table()[:4])["error_mean_m"] < 1
    assert "error_mean_m" in cli("evaluate", "found.csv", "survey.csv", *rename).out


def test_a_workbook_says_which_sheet_it_read_and_takes_another():
    with pd.ExcelWriter("book.xlsx") as book:
        table()[:4].to_excel(book, sheet_name="Zigbee", index=False)
        table()[4:].to_excel(book, sheet_name="BLE", index=False)
        pd.DataFrame({"sensor": ["a"], "x": 1, "y": 2}).to_excel(book, sheet_name="Sensors", index=False)
    notes = read_survey("book.xlsx", ReadOptions()).notes
    assert 'read from sheet "Zigbee"; --sheet chooses another of: BLE, Sensors' in notes
    assert np.array_equal(read_survey("book.xlsx", ReadOptions(sheet="ble")).survey.level_dbm, LEVELS[4:])
    assert read_sensors("book.xlsx", ReadOptions(sheet="BLE")).names == ("a",)
    with pytest.raises(locbin.LocbinError, match='no sheet "BLR". Did you mean "BLE"'):
        read_survey("book.xlsx", ReadOptions(sheet="BLR"))


def test_rooms_of_one_name_on_two_floors_are_two_cells():
    rooms = [
        f'{{name = "Back Stairs", floor = "{floor}", rectangle = [0, 0, 4, 4]}}' for floor in ("up", "down")
    ]
    Path("plan.toml").write_text(f"rooms = [{', '.join(rooms)}]")
    rows = pd.DataFrame({"cell": "back-stairs", "floor": ["up", "down"] * 2, "a": [-45, -80, -46, -81]})
    assert locbin.train(rows, plan="plan.toml", cells="rooms").cells()["samples"].tolist() == [2, 2]
    with pytest.raises(locbin.LocbinError, match="on floors up, down"):
        locbin.train(rows.drop(columns="floor"), plan="plan.toml", cells="rooms")


def test_a_long_survey_may_spell_a_sensor_in_two_ways_unless_one_point_has_both():
    rows = "cell,sensor,rssi\nhall,Front Room,-50\nden,front-room,-70\n"
    assert read(rows).survey.sensors == ("Front Room",)
    assert read(rows + "den,Front Room,-60\n").survey.sensors == ("Front Room", "front-room")


def test_a_thousand_milliseconds_are_not_taken_for_one():
    rows = 'cell,time (ms),a\nhall,500 ms,-50\nhall,"1,500",-51\n'
    with pytest.raises(locbin.LocbinError, match="--decimal"):
        read(rows)
    assert read(rows, decimal=".").survey.time_s.tolist() == [0.5, 1.5]


def test_floors_are_known_by_their_names_under_any_heading():
    assert read(table(kat=["ground"] * 4 + ["1st floor"] * 4)).survey.places.floors == ["ground", "1st floor"]


def test_numbers_that_could_be_the_cells_positions_are_asked_about():
    notes = read(table("oikea", "ylös", cell=list("ABCD") * 2)).notes
    assert any("--rename oikea=x,ylös=y" in note for note in notes)


@pytest.mark.parametrize(
    ("clocks", "seconds", "pattern"),
    [
        (["090000", "090059", "143000"], [0, 59, 19_800], "%H%M%S"),
        (["0900", "0959", "1000"], [0, 3_540, 3_600], "%H%M"),
        (["09.00.00", "09.00.59", "10.01.00"], [0, 59, 3_660], "%H.%M.%S"),
        (["100000.5", "100001.5", "100100.0"], [3_600.5, 3_601.5, 3_660], "%H%M%S.%f"),
        (["32400", "32459", "36000"], [0, 59, 3_600], None),
        (["1000.25", "1001.25", "1002.25"], [-31_399.75, -31_398.75, -31_397.75], None),
    ],
)
def test_a_clock_without_colons_beside_a_date_is_asked_about_and_seconds_are_not(clocks, seconds, pattern):
    rows = "cell,date,time,a\n" + "".join(f"hall,2026-03-01,{clock},-60\n" for clock in clocks)
    if pattern:
        with pytest.raises(locbin.LocbinError, match=f'--time-format "{pattern}"'):
            read(rows)
    assert (read(rows, time_format=pattern).survey.time_s - MARCH_1).tolist() == seconds


def test_floors_written_as_1f_and_2f_stay_apart_under_any_heading():
    floors = ["1F"] * 4 + ["2F"] * 4
    assert read(table(where=floors)).survey.places.floor.tolist() == floors
