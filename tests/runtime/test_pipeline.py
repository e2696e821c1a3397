import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import run_process, scenario_with, wait_until
from network import counts

import locbin
from locbin.live.engine import Engine
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline


def sums_with_a_sensor_that_fails(model):
    *_, readings, _ = locbin.simulate(scenario_with("[targets]\ncount = [1, 2]\nframes = 60"), "site")
    readings = pd.read_csv(readings)
    readings.loc[15:, "kitchen"] += 12
    return readings


def devices_in_long_form(model):
    *_, readings, _ = locbin.simulate(scenario_with(""), "site", walk=1)
    wide = pd.read_csv(readings)[:40].drop(columns="workshop").assign(target=["keys", "watch"] * 20)
    return wide.melt(["frame", "time", "target"], None, "sensor", "rssi").sort_values("frame", kind="stable")


@pytest.mark.parametrize("make", [sums_with_a_sensor_that_fails, devices_in_long_form])
@pytest.mark.external
def test_a_file_a_stream_and_a_replay_give_the_same_fixes(model, model_file, serve, monkeypatch, make):
    make(model).to_csv("readings.csv", index=False)
    model.locate("readings.csv", track=True, out="found.jsonl")
    from_file = list(map(json.loads, Path("found.jsonl").read_text().splitlines()))
    stream = run_process(
        "locate", "-", "--track", "--model", model_file, input=Path("readings.csv").read_text()
    )
    assert list(map(json.loads, stream.stdout.splitlines())) == from_file

    replayed = []
    answer = Engine.answer

    def answer_and_listen(*arguments):
        entry = answer(*arguments)
        replayed.append(entry.record)
        return entry

    monkeypatch.setattr(Engine, "answer", answer_and_listen)
    session = serve(model, replay="readings.csv", speed=1e6)
    wait_until(lambda: counts(session).get("fixes") == len(from_file))
    assert replayed == [{"target": None} | record for record in from_file]


def test_a_fix_does_not_depend_on_later_frames(model):
    readings = sums_with_a_sensor_that_fails(model)
    start = model.locate(readings[:25])
    pd.testing.assert_frame_equal(model.locate(readings)[: len(start)], start)


def test_an_offline_sensor_has_no_say_among_scans():
    rows = [{"cell": "hall", "a": -40, "b": -70}, {"cell": "shed", "b": -60}, {"cell": "yard", "c": -50}]
    survey = pd.DataFrame([*rows, {"cell": "loft", "d": -50, "e": -60}] * 8)
    trained = locbin.train(survey)._trained
    frame = Frame("", np.array([np.nan, -70, *[np.nan] * 3]))
    cells = []
    for is_online in (True, False):
        pipeline = Pipeline(trained, Options(targets=1))
        pipeline.listen_to(np.array([is_online, True, True, True, True]))
        cells.append(pipeline.locate(frame).targets[0].cell)
    assert [trained.cells.names[cell] for cell in cells] == ["shed", "hall"]


def test_a_run_of_silent_frames_is_answered_as_if_each_were_worked_out(model, readings, monkeypatch):
    levels = readings[model.sensors()["sensor"]]
    silence = pd.DataFrame(np.nan, range(30), levels.columns)
    rows = pd.concat([silence, levels, silence, levels], ignore_index=True)
    rows["time"] = rows.index
    quick = model.locate(rows)
    monkeypatch.setattr(Pipeline, "_step", Pipeline._work_out)
    pd.testing.assert_frame_equal(quick, model.locate(rows))
    assert (quick["status"] == "empty").sum() >= 60
