import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS, FIXTURES, needs_cases

import locbin
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.readings import open_readings
from locbin.formats.tables.survey import read_survey

pytestmark = pytest.mark.usefixtures("as_a_command")

CLEAN = """time,cell,x,y,door,café
1700000000,hall,1.5,2.25,-71,-60.5
1700000010,hall,1.5,2.25,,-61.5
1700000020,den,4.5,2.25,-55,-80.5
"""
LEVELS = [[-71, -60.5], [np.nan, -61.5], [-55, -80.5]]
ISO = (
    CLEAN.replace("17000000", "2023-11-14T22:13:")
    .replace(":20,", ":40Z,")
    .replace(":10,", ":30,")
    .replace(":00,", ":20,")
)
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "title": "Survey of the first floor, May\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing column": CLEAN.replace("\n", ",\n"),
    "case and padding": CLEAN.replace("time,cell,x,y,door", " Time , CELL,X (m),Y (m) ,door (dBm)"),
    "unicode minus": CLEAN.replace("-", "−"),
    "units": CLEAN.replace("-71", "-71 dBm"),
    **{
        marker: CLEAN.replace(",,", f",{marker},") for marker in ("NA", "n/a", "-", "100", "-200", "0", "+62")
    },
    "milliseconds": CLEAN.replace("0,hall", "0000,hall").replace("0,den", "0000,den"),
    "iso": ISO,
    "row of units": CLEAN.replace("café\n", "café\ns,,m,m,dBm,(dBm)\n"),
    "row of means": CLEAN + "Average,all,2.5,2.25,-63,-67.5\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "header again": CLEAN.replace("1700000020", CLEAN.splitlines()[0] + "\n1700000020"),
}


def survey_of(content, name="survey.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_survey(name, ReadOptions(**options))


def check_is_the_clean_one(survey):
    assert survey.sensors == ("door", "café") and survey.cell.tolist() == ["hall", "hall", "den"]
    assert np.array_equal(survey.level_dbm, LEVELS, equal_nan=True)
    assert survey.places.xy_m.tolist() == [[1.5, 2.25], [1.5, 2.25], [4.5, 2.25]]
    assert survey.time_s.tolist() == [1700000000, 1700000010, 1700000020]


def frames_of(model, text, **options):
    Path("readings.csv").write_text(text)
    with open_readings("readings.csv", model._trained, ReadOptions(**options)) as readings:
        return list(readings.frames())


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_variant_reads_as_the_clean_file(name):
    check_is_the_clean_one(survey_of(VARIANTS[name]).survey)


def test_a_workbook_is_read_from_the_sheet_that_has_the_table():
    Path("clean.csv").write_text(CLEAN)
    table = pd.read_csv("clean.csv")
    with pd.ExcelWriter("survey.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="cover")
        table.assign(time=pd.to_datetime(table["time"], unit="s")).to_excel(book, index=False, startrow=2)
    check_is_the_clean_one(read_survey("survey.xlsx", ReadOptions()).survey)


def test_markers_and_glitches_are_reported():
    notes = survey_of(CLEAN.replace(",,", ",100,").replace("-55", "62")).notes
    assert (
        '1 value of 100 read as "not heard"' in notes
        and "1 impossible level dropped, such as +62 dBm" in notes
    )


def test_minus_110_is_a_marker_only_when_it_stands_apart():
    def unheard(levels):
        return np.isnan(
            survey_of("cell,a,b\n" + "".join(f"c,-50,{level}\n" for level in levels)).survey.level_dbm
        ).sum()

    assert unheard([-110] * 5 + [-90, -80]) == 5
    assert unheard([-110] * 5 + [-109, -111, -108, -109]) == 0


@pytest.mark.parametrize(
    ("heading", "value"),
    [("notes", "-70"), ("battery", "87"), ("charge", "87"), ("freezer", "-18"), ("who", "me")],
)
def test_other_columns_never_become_sensors_silently(heading, value):
    file = survey_of(CLEAN.replace("café", f"café,{heading}").replace("5\n", f"5,{value}\n"))
    check_is_the_clean_one(file.survey)
    assert any(note.startswith(f"not taken for sensors: {heading}") for note in file.notes)


@pytest.mark.parametrize(
    ("text", "phrase", "settled"),
    [
        (CLEAN.replace("4.5,", '"4,500",'), "--decimal", {"decimal": ","}),
        (CLEAN.replace("17000000", "01/02/2024 10:"), "--dates", {"dates": "dmy"}),
        (CLEAN.replace("-", ""), "--levels negated", {"levels": "negated"}),
        (CLEAN.partition("\n")[2], "--columns", {"columns": ("time", "cell", "x", "y", "door", "café")}),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(text, phrase, settled):
    with pytest.raises(locbin.LocbinError, match=phrase):
        survey_of(text)
    survey = survey_of(text, **settled).survey
    assert np.array_equal(survey.level_dbm, LEVELS, equal_nan=True) and survey.places.xy_m[2, 0] == 4.5


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "no row under it"),
        (CLEAN.replace("café", "Door"), 'two columns are called "door"'),
        (CLEAN.replace("-60.5", "-60,5"), "line 2: 7 values under 6 headings"),
        (CLEAN.replace(",hall", ',"hall', 1), "line 2: a quotation mark"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (CLEAN + "9" * 1_000_001, "line 5: longer than the limit"),
        ("x,y," + ",".join(f"s{i}" for i in range(5001)) + "\n1,1,-50", "limit is 5,000"),
        ("x,y,a\n9.1,45.4,-50\n9.1001,45.4,-60", "degrees"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_broken_table_is_explained(content, phrase):
    with pytest.raises(locbin.LocbinError, match=f"survey.csv.*{phrase}"):
        survey_of(content)


def test_a_compressed_file_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("locbin.formats.text.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(locbin.LocbinError, match="unpacks to over"):
        survey_of(gzip.compress((CLEAN * 50).encode()))


def test_ujiindoorloc_is_read_as_it_is():
    header = "WAP001,WAP002,LONGITUDE,LATITUDE,FLOOR,BUILDINGID,SPACEID,RELATIVEPOSITION,"
    header += "USERID,PHONEID,TIMESTAMP\n"
    survey = survey_of(
        header
        + "-70,100,-7541.2643,4864920.7782,2,1,106,2,2,23,1371713733\n"
        + "100,-81,-7536.6,4864934.2,0,1,1,1,1,1,1"
    ).survey
    assert survey.sensors == ("WAP001", "WAP002") and survey.places.floor.tolist() == ["2", "0"]
    assert survey.places.xy_m[0].tolist() == [-7541.2643, 4864920.7782]
    assert np.array_equal(survey.level_dbm, [[-70, np.nan], [np.nan, -81]], equal_nan=True)


def test_a_find3_dump_trains_and_is_located():
    def scan(t, location, level):
        heard = {"wifi": {"aa:01": level, "aa:02": -130 - level}, "bluetooth": {"bb:01": -80}}
        return json.dumps(
            {"t": 1700000000000 + t, "f": "home", "d": "phone", "s": heard}
            | ({"l": location} if location else {})
        )

    Path("learn.jsons").write_text(
        "\n".join(scan(i, ("den", "loft")[i % 2], -50 - 30 * (i % 2) + i % 3) for i in range(12))
    )
    Path("track.jsons").write_text(scan(0, None, -79) + "\n" + scan(5000, None, -49))
    found = locbin.train("learn.jsons").locate("track.jsons")
    assert found[["cell", "target", "time"]].values.tolist() == [
        ["loft", "phone", 1700000000],
        ["den", "phone", 1700000005],
    ]


def test_packets_are_gathered_by_mean_power_and_macs_stay_text():
    model = locbin.load(FIXTURES / "format-1.locbin")
    log = "10.1,000000000101,-60,9\n12.2,b,-50,9\n10.6,000000000101,-70,9\n10.7,b,+62,9\n"
    first, second = frames_of(model, log, columns=("time", "sensor", "rssi"))
    assert first.level_dbm[0] == pytest.approx(10 * np.log10((1e-6 + 1e-7) / 2)) and np.isnan(
        first.level_dbm[1]
    )
    assert (first.time_s, second.time_s, second.level_dbm[1]) == (10, 12, -50)
    assert len(frames_of(model, log, columns=("time", "sensor", "rssi"), window=10)) == 1


def test_a_survey_of_packets_heard_by_all_at_once_is_averaged():
    packets = "".join(
        f"{t / 2},{x},0,{sensor},{-60 - t % 3}\n" for x in (0, 3) for t in range(120) for sensor in "abc"
    )
    assert len(survey_of("time,x,y,sensor,rssi\n" + packets).survey) == 12


@pytest.mark.parametrize("milliwatts", [False, True])
def test_an_exported_dictionary_can_be_imported(cli, model, milliwatts):
    model.export("A.csv", milliwatts=milliwatts, positions=milliwatts)
    assert cli("train", "--dictionary", "A.csv").code == 0
    imported = locbin.load("model.locbin")
    assert imported.cells()["x"].notna().all() == milliwatts
    assert np.allclose(imported.dictionary()[model.dictionary().columns], model.dictionary(), atol=1e-2)
    assert sorted(imported.locate(DATASETS / "readings.csv").query("frame == 2")["cell"]) == [
        "Corridor 3",
        "Corridor 4",
    ]


def test_names_stay_text_in_tables_pictures_and_the_terminal(cli, survey, readings):
    name = "=SUM(A1) [bold]<b>&"
    sensor = r"$\frac$"
    survey.replace("Corridor 10", name).rename(columns={"kitchen": sensor}).to_csv("survey.csv", index=False)
    readings.rename(columns={"kitchen": sensor}).to_csv("readings.csv", index=False)
    pd.read_csv(DATASETS / "sensors.csv").replace("kitchen", sensor).to_csv("sensors.csv", index=False)
    cli("train", "survey.csv", "--sensors", "sensors.csv")
    assert name in cli("locate", "readings.csv").out
    cli("locate", "readings.csv", "--out", "found.csv", "--map", "found.svg")
    cli("inspect", "--export", "A.csv")
    assert f",'{name}," in Path("found.csv").read_text() and f",'{name}," in Path("A.csv").read_text()
    assert sensor in Path("found.svg").read_text()
    assert name in set(locbin.train(dictionary="A.csv").cells()["cell"])


@needs_cases
def test_the_real_packet_logs_train_and_are_located(cli):
    office = CASES / "office"
    trained = cli("train", office / "survey-packets.csv.gz", "--sensors", office / "sensors.csv")
    assert "windows of 10 s" in trained.out and "impossible level" in trained.out
    columns = ["--columns", "time,sensor,target,rssi", "--sensors", office / "tetam.dev"]
    assert cli("locate", office / "walk-raw.mbd", *columns, "--out", "found.csv").code == 0
    log = pd.read_csv(office / "walk-raw.mbd", header=None)
    found = pd.read_csv("found.csv")
    truth = log.groupby(log[0] // 1)[[4, 5]].mean().loc[found["time"]]
    assert len(found) > 50 and np.hypot(*(found[["x", "y"]].to_numpy() - truth.to_numpy()).T).mean() < 3


def test_a_dictionary_may_have_its_sensors_in_any_column_and_remarks_beside_them():
    Path("A.csv").write_text("hall,Sensor,den,Remarks\n-71,door,-55,checked\n-60,desk,-80,\n")
    table = locbin.train(dictionary="A.csv").dictionary().round()
    assert table.to_dict() == {"hall": {"door": -71, "desk": -60}, "den": {"door": -55, "desk": -80}}


def test_train_shows_how_it_read_the_table(cli):
    text = "Spring survey\ntime;cell;x (cm);y (cm);door\n13/05/2026 09:00;hall;150;20;-71,5\n"
    Path("survey.csv").write_text(text + "13/05/2026 09:01;den;450;20;-55,5\n")
    shown = " ".join(cli("train", "survey.csv").out.split())
    assert "split at semicolons, decimal commas, header in line 2, x in cm, y in cm" in shown
    assert "time as dates with the day first, zone taken to be UTC" in shown


def test_parquet_is_read_as_the_csv_is():
    Path("clean.csv").write_text(CLEAN)
    table = pd.read_csv("clean.csv")
    table.assign(time=pd.to_datetime(table["time"], unit="s")).set_index("time").to_parquet("survey.parquet")
    check_is_the_clean_one(read_survey("survey.parquet", ReadOptions()).survey)
    with pytest.raises(locbin.LocbinError, match="cannot be read as Parquet"):
        survey_of(Path("survey.parquet").read_bytes()[:-20])


def test_a_result_in_parquet_holds_what_the_csv_does_and_can_be_scored(model, readings):
    for name in ("found.csv", "found.parquet"):
        model.locate(readings, out=name)
    columns = ["frame", "status", "cell", "x", "y", "radius"]
    assert pd.read_parquet("found.parquet")[columns].to_csv() == pd.read_csv("found.csv")[columns].to_csv()
    assert locbin.evaluate("found.parquet", "found.csv")["exact"] == 1
    model.export("A.parquet")
    assert locbin.train(dictionary="A.parquet").dictionary().shape == model.dictionary().shape


def test_without_its_extra_parquet_is_refused_with_the_way_to_get_it(model, readings, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(locbin.LocbinError, match=r"\.\[parquet\]"):
        model.locate(readings, out="found.parquet")
    assert not Path("found.parquet").exists()


@pytest.mark.parametrize("name", ["found.sqlite", "found.tsv", "found.feather", "found.csv.gz", "found.XLSX"])
def test_csv_is_never_written_under_another_formats_name(model, readings, name):
    for write in (lambda: model.locate(readings, out=name), lambda: model.export(name)):
        with pytest.raises(locbin.LocbinError, match=r"\.csv"):
            write()
    assert not Path(name).exists()


@pytest.mark.parametrize("old", ["den", "door"])
def test_a_name_past_the_limit_is_refused_and_a_long_remark_is_not(old):
    with pytest.raises(locbin.LocbinError, match="line [14].*limit of 200 characters"):
        survey_of(CLEAN.replace(old, "n" * 201))
    remarked = CLEAN.replace("café", "café,notes").replace("5\n", f"5,{'n' * 20_000}\n")
    check_is_the_clean_one(survey_of(remarked).survey)


@pytest.mark.parametrize("piece_bytes", [1, 40, 2**20])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_lines_keep_their_numbers_past_a_value_of_several_lines(monkeypatch, piece_bytes, encoding):
    monkeypatch.setattr("locbin.formats.text.PIECE_BYTES", piece_bytes)
    text = 'cell,a,notes\nhall,-50,"one,\n\ntwo"\n\n# a comment\nBüro,-60,5" tag\n'
    assert survey_of(text.encode(encoding)).survey.cell.tolist() == ["hall", "Büro"]
    with pytest.raises(locbin.LocbinError, match='line 8, column "a"'):
        survey_of(f"{text}den,-7O,\n".encode(encoding))


@pytest.mark.parametrize("name", ["Ã", "−71 Küche", "€ кухня"])
def test_what_can_be_utf_8_is(name):
    assert survey_of(f"cell,a\n{name},-50\n").survey.cell.tolist() == [name]
