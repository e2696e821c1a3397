"""A row means the same in a file, in a DataFrame, on standard input and in a message."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, wait_until
from network import request

import locbin
from locbin.formats.decoder import Decoder
from locbin.formats.tables.readings import open_readings
from locbin.formats.wire.messages import parse_rows


@pytest.fixture
def decoded(monkeypatch):
    """The levels of a table's rows, having checked that all four ways give them alike."""

    def decode(model, table):
        trained = model._trained
        options = locbin.ReadOptions()
        table.to_csv("rows.csv", index=False)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("rows.csv").read_bytes())))
        decoder = Decoder.of(trained, options)
        reports = parse_rows(table.to_json(orient="records").encode(), decoder)
        levels = pd.DataFrame([decoder.levels(report.levels)[0] for report in reports], columns=decoder.names)
        for source in ("rows.csv", table, "-"):
            with open_readings(source, trained, options) as readings:
                frames = list(readings.frames())
            np.testing.assert_array_equal([frame.level_dbm for frame in frames], levels.to_numpy(float))
            assert [frame.tag for frame in frames] == [report.tag for report in reports]
        return levels

    return decode


def two_cells(names, near=(-50, -70), **read):
    rows = [
        {"cell": cell, "sensor": name, "rssi": level + jitter}
        for cell, order in (("near", near), ("far", near[::-1]))
        for jitter in (-1, 0, 1, 0)
        for name, level in zip(names, order, strict=True)
    ]
    return locbin.train(pd.DataFrame(rows), read=locbin.ReadOptions(**read))


@pytest.mark.parametrize("sensor", ["open-1", "kitchen"])
def test_a_column_of_minus_100_is_not_heard_whichever_way_it_comes(model, readings, decoded, sensor):
    levels = decoded(model, readings.assign(**{sensor: -100}))
    np.testing.assert_array_equal(levels, readings.assign(**{sensor: np.nan})[levels.columns])


def test_that_holds_for_every_sensor_of_the_real_office(office, decoded):
    rows = pd.read_csv(CASES / "office/surveyed.csv").head(12)
    for sensor in office.sensors()["sensor"]:
        assert decoded(office, rows.assign(**{sensor: -100}))[sensor].isna().all()


def test_a_level_that_the_survey_had_stays_a_level_however_often_it_comes(decoded):
    rows = pd.DataFrame({"a": [-50] * 20, "b": -100})
    assert (decoded(two_cells("ab", (-50, -99)), rows)["b"] == -100).all()


@pytest.mark.parametrize(
    "names",
    [
        ("Battery room", "Temp store"),
        ("Beacon", "Zone"),
        ("Gateway", "Signal"),
        ("Time", "Target"),
        ("sensor", "Frame"),
    ],
)
def test_a_sensor_of_the_model_is_one_whatever_it_is_called(names, decoded, serve):
    model = two_cells(names)
    row = dict(zip(names, (-50, -70), strict=True))
    assert decoded(model, pd.DataFrame([row | {"battery": 87}])).to_dict("records") == [row]
    session = serve(model, log="log.csv")
    assert request(session.url, "/api/readings", row | {"device": "keys"})[0] == 200
    assert wait_until(lambda: session.state()["levels"]) == row
    assert model.locate("log.csv")[["cell", "target"]].values.tolist()[0] == ["near", "keys"]


def test_a_long_row_stays_long_though_a_sensor_is_called_like_its_heading(decoded):
    rows = pd.DataFrame([{"gateway": "living_room", "rssi": -61}])
    assert decoded(two_cells(("Gateway", "Living Room")), rows)["Living Room"].tolist() == [-61]


@pytest.mark.parametrize(
    ("scale", "sent", "logged"), [("negated", (50, 70), "-50.0,-70.0"), ("db", (30, 10), "30.0,10.0")]
)
def test_a_log_opens_under_the_model_that_wrote_it(scale, sent, logged, serve):
    model = two_cells("ab", sent, levels=scale)
    session = serve(model, log="log.csv")
    request(session.url, "/api/readings", dict(zip("ab", sent, strict=True)))
    wait_until(lambda: session.state()["targets"])
    assert Path("log.csv").read_text().splitlines()[1].endswith(logged)
    assert model.locate("log.csv")["cell"][0] == "near"


def test_a_survey_recorded_in_dbm_updates_a_model_of_negated_levels():
    recorded = pd.DataFrame({"cell": "new", "a": [-60, -61, -59], "b": [-60, -59, -61]})
    model = two_cells("ab", (50, 70), levels="negated").update(recorded)
    assert model.locate(pd.DataFrame([{"a": 60, "b": 60}]))["cell"].tolist() == ["new"]
