import re
import runpy
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import LOCBIN, ROOT, SCENARIOS, run_process, scenario_with, wait_until
from network import Mosquitto, cells_shown, counts, free_port, request
from radios import BAND, START, Radio

import locbin

OFFICE = SCENARIOS / "office.toml"
# So that some levels are positive and some are not.
GAIN_DB = 70
NOISE_MW = 10**-10.5


def simulated(targets):
    radio = "[propagation]\nnoise_floor_dbm = -200\npacket_loss = 0\nquantisation_db = 0\n"
    paths = locbin.simulate(scenario_with(f"{radio}[survey]\nwindows = 4\n[targets]\n{targets}"), "site")
    survey, sensors, readings, truth = map(pd.read_csv, paths)
    return survey, list(sensors["sensor"]), readings, truth


def recorded(table, radios):
    return {name: radio.write(f"{name}.csv", 10 ** (table[name] / 10)) for name, radio in radios.items()}


def test_a_survey_and_readings_from_all_three_tools_locate_with_no_flag(cli):
    survey, names, readings, truth = simulated("count = [1, 2]\nframes = 40")
    makes = [("rtl_power", GAIN_DB), ("soapy_power", -30), ("hackrf_sweep", 0)] * len(names)
    radios = {
        name: Radio(tool, gain_db=gain_db, noise_mw=NOISE_MW, ripple_db=0.3)
        for name, (tool, gain_db) in zip(names, makes, strict=False)
    }
    spots = survey.iloc[::4][["x", "y"]].assign(start=START + pd.to_timedelta(survey["time"], "s"))
    spots.assign(end=spots["start"] + pd.Timedelta(seconds=40)).to_csv("spots.csv", index=False)
    files = [f"{name}={path}" for name, path in recorded(survey, radios).items()]
    assert cli("spectrum", *files, "--band", BAND, "--spots", "spots.csv", "--out", "survey.csv").code == 0
    recorded(readings, radios)
    assert cli("spectrum", *files, "--band", BAND, "--out", "readings.csv").code == 0
    assert (pd.read_csv("readings.csv").iloc[:, 1:] > 0).any(axis=None)
    assert cli("train", "survey.csv", "--plan", OFFICE).code == 0
    run = cli("locate", "readings.csv", "--out", "found.csv")
    assert "dropped" not in run.err and locbin.evaluate("found.csv", truth)["exact"] >= 0.9


@pytest.mark.parametrize("over_noise", [False, True])
def test_with_no_survey_they_are_learnt_from_and_located_as_well_as_levels_in_dbm(over_noise):
    _, names, readings, truth = simulated('mode = "anywhere"\ncount = 1\nframes = 100\nframe_s = 10')
    radios = {name: Radio(gain_db=GAIN_DB, noise_mw=NOISE_MW, ripple_db=0.3) for name in names}
    locbin.spectrum(recorded(readings, radios), BAND, over_noise=over_noise, out="readings.csv")
    model = locbin.train(no_survey=True, plan=OFFICE)

    def error_m(source):
        return locbin.evaluate(model.learn(source, targets=1).locate(source, targets=1), truth)[
            "error_mean_m"
        ]

    assert error_m("readings.csv") < 1.15 * error_m(readings) < 3


@contextmanager
def dongle(name, broker, *words):
    command = [*LOCBIN, "spectrum", f"{name}=-", "--band", BAND, "--mqtt", broker.address, *words]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True, bufsize=1
    ) as process:
        assert "Sending" in process.stderr.readline()
        seconds = iter(range(10**6))
        yield lambda signal_mw: process.stdin.write(Radio().sweep(next(seconds), signal_mw))
        process.stdin.close()
        assert process.wait(60) == 0 and "Sent" in process.stderr.read()


@pytest.mark.external
def test_pipes_feed_live_which_records_a_survey_and_then_locates(serve):
    signals_mw = {"desk": (100, 0.1), "sofa": (1, 1), "sink": (0.1, 100)}
    with Mosquitto() as broker, dongle("door", broker) as door, dongle("hall/+", broker) as hall:

        def sweep(cell):
            return door(signals_mw[cell][0]) and hall(signals_mw[cell][1])

        with serve(record="survey.csv", mqtt=broker.address, read=locbin.ReadOptions(window=0.1)) as session:
            for cell, signal_mw in signals_mw.items():
                heard = dict(zip(("door", "hall/+"), 10 * np.log10(signal_mw), strict=True))
                wait_until(lambda: sweep(cell) and session.state()["levels"] == heard)  # noqa: B023
                assert request(session.url, "/api/record", {"cell": cell})[0] == 200
                wait_until(lambda: sweep(cell) and session.state()["survey"]["finished"])  # noqa: B023
        model = locbin.train("survey.csv")
        assert model.dictionary().loc["door", list(signals_mw)].tolist() == pytest.approx(
            [20, 0, -10], abs=0.1
        )
        session = serve(model, mqtt=broker.address, targets=1)
        wait_until(lambda: sweep("sink") and cells_shown(session) == ["sink"])
        assert not counts(session).get("impossible_levels")


def test_a_model_in_dbm_takes_relative_levels_live_and_reads_their_log_back(serve, model, levels_in):
    row = {name: f"{level + GAIN_DB:.2f} dBr" for name, level in levels_in("Kitchen 2").items()}
    with serve(model, log="log.csv", gain_db=GAIN_DB) as session:
        request(session.url, "/api/readings", row)
        wait_until(lambda: cells_shown(session) == ["Kitchen 2"])
    assert " dBr" in Path("log.csv").read_text()
    assert model.locate("log.csv", gain_db=GAIN_DB)["cell"].tolist() == ["Kitchen 2"]


@pytest.mark.external
def test_a_broker_that_is_away_or_refuses_is_named():
    words = ("spectrum", "door=-", "--band", BAND, "--mqtt")
    assert "cannot be reached" in run_process(*words, f"127.0.0.1:{free_port()}", input="").stderr
    with Mosquitto("allow_anonymous false") as broker:
        assert "refused the connection" in run_process(*words, broker.address, input="").stderr


def test_the_tutorials_two_transmitters_are_found_where_it_says(cli):
    runpy.run_path(ROOT / "examples" / "radios.py")
    manual = (ROOT / "docs" / "radios.md").read_text(encoding="utf-8").replace("\\\n", "")
    for line in re.findall(r"^ +locbin (.*)", manual, re.MULTILINE):
        assert cli(*line.split()).code == 0
    found = pd.read_csv("found.csv")
    assert found.groupby(["x", "y"])["frame"].min().to_dict() == {(1, 3): 0, (7, 5): 10}
    assert set(found["status"]) == {"ok"}


def tutorials_table(folder, **options):
    files = {name: f"{folder}/{name}.csv" for name in ("door", "hall", "desk", "store")}
    spots = "survey/spots.csv" if folder == "survey" else None
    return locbin.spectrum(files, "433.8M:434M", spots=spots, **options)


@pytest.mark.parametrize("over_noise", [False, True])
def test_levels_over_the_noise_are_never_mixed_with_plain_ones(serve, over_noise):
    runpy.run_path(ROOT / "examples" / "radios.py")
    survey = tutorials_table("survey", over_noise=over_noise)
    alike = tutorials_table("later", over_noise=over_noise)
    other = tutorials_table("later", over_noise=not over_noise)
    locbin.train(survey, sensors="survey/sensors.csv").save("model.locbin")
    model = locbin.load("model.locbin")
    learnt = locbin.train(no_survey=True, sensors="survey/sensors.csv").learn(alike, targets=1)
    assert set(model.locate(alike)["status"]) == {"ok"}
    for mixing in (
        lambda: model.locate(other),
        lambda: model.learn(other),
        lambda: learnt.locate(other),
        lambda: model.update(tutorials_table("survey", over_noise=not over_noise)),
        lambda: locbin.train(survey.iloc[:, :-1].join(other.iloc[:, -1])),
    ):
        with pytest.raises(locbin.LocbinError, match="dBn with `over_noise=True`, and dBr without"):
            mixing()
    assert len(learnt.learn(reset=True).locate(other.head(1)))
    url = serve(model).url
    statuses = [request(url, "/api/readings", {"door": f"-3 {unit}"})[0] for unit in ("dBr", "dBn")]
    assert statuses == ([400, 200] if over_noise else [200, 400])


def test_a_survey_that_is_recorded_live_keeps_the_kind_of_its_levels(serve):
    def scan(level):
        return {"d": "beacon", "l": "desk", "s": {"radio": {"door": level}}}

    with serve(record="survey.csv") as session:
        assert request(session.url, "/data", scan("-2 dBn"))[0] == 200
    assert request(serve(record="survey.csv").url, "/data", scan("-2 dBr"))[0] == 400
    with pytest.raises(locbin.LocbinError, match="levels are in dBr"):
        locbin.train("survey.csv").locate(pd.DataFrame({"door (dBr)": [-2]}))


@pytest.mark.external
def test_a_recording_from_a_pipe_is_kept_when_the_next_is_made():
    for signal_mw in (10, 100):
        run_process(
            "spectrum", "door=-", "--band", BAND, "--out", "day.csv", input=Radio().sweep(0, signal_mw)
        )
    assert [pd.read_csv(name).iloc[0, 1] for name in ("day.1.csv", "day.csv")] == pytest.approx(
        [10, 20], abs=1
    )
