import json
import subprocess
from pathlib import Path
from threading import Timer

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, DATASETS, FIXTURES, LOCBIN, SCENARIOS, run_process
from PIL import Image

import locbin
from locbin.formats.plans.scenario import read_scenario
from locbin.maps import writers
from locbin.simulation.radio import Radio
from locbin.site.places import Places

RADIO = Radio(read_scenario(SCENARIOS / "office.toml"))


def heard(*walks, noise_db=1.0, seed=0):
    """Readings of walkers in the simulated office. A walk is a position a second, NaN while away."""
    power_mw = 10**-10.5
    for walk in map(np.array, walks):
        here = np.isfinite(walk[:, :1])
        power_mw = power_mw + here * 10 ** (RADIO.later_dbm(Places.on("", np.nan_to_num(walk))).T / 10)
    level_dbm = 10 * np.log10(power_mw) + np.random.default_rng(seed).normal(0, noise_db, power_mw.shape)
    return pd.DataFrame(level_dbm, columns=RADIO.scenario.sensors.names).assign(time=range(len(level_dbm)))


def error_m(found, walk):
    return np.linalg.norm(found[["x", "y"]].to_numpy() - np.array(walk)[found["frame"]], axis=1)


ALONG_THE_CORRIDOR = np.linspace((1.5, 7), (24.5, 7), 24)


def test_tracking_beats_single_frames_and_smoothing_beats_tracking():
    scenario = SCENARIOS / "office.toml"
    survey, _, readings, truth = locbin.simulate(scenario, "site", seed=11, walk=2)
    model = locbin.train(survey, plan=scenario)
    alone, tracked, smoothed = (
        locbin.evaluate(model.locate(readings, **way), truth)["ospa_m"]
        for way in ({}, {"track": True}, {"smooth": True})
    )
    assert smoothed < tracked < 0.85 * alone


def test_a_real_walker_is_tracked_to_within_a_metre_and_a_half(office):
    found = office.locate(CASES / "office/walks.csv", track=True, targets=1)
    truth = pd.read_csv(CASES / "office/walks.truth.csv")
    assert np.linalg.norm(found[["x", "y"]].to_numpy() - truth[["x", "y"]].to_numpy(), axis=1).mean() < 1.5
    assert locbin.evaluate(found, truth)["radius_coverage"] > 0.87


def test_tracking_uses_only_the_past_and_smoothing_the_future_too(model):
    readings = heard(ALONG_THE_CORRIDOR)
    for way, is_same in (("track", True), ("smooth", False)):
        whole, start = (model.locate(table, targets=1, **{way: True}) for table in (readings, readings[:10]))
        assert whole[:10].equals(start) == is_same


def test_targets_keep_their_ids_as_another_appears_passes_and_leaves(model):
    first = np.linspace((7, 2), (19, 2), 40)
    second = np.vstack([np.full((8, 2), np.nan), np.linspace((21, 7), (3, 7), 22), np.full((10, 2), np.nan)])
    found = model.locate(heard(first, second), track=True)
    (_, one), (_, two) = found.groupby("track")
    assert len(one) == 40 and error_m(one, first).mean() < 1.5
    assert 8 <= two["frame"].min() <= 11 and 29 <= two["frame"].max() <= 32
    assert np.nanmean(error_m(two, second)) < 2


def test_a_gap_in_time_starts_afresh(model):
    walk = [(2.3, 2.2)] * 6 + [(23.4, 3.6)] * 6
    readings = heard(walk).assign(time=[*range(6), *range(100, 106)])
    found = model.locate(readings, track=True, targets=1)
    assert found["track"].tolist() == [1] * 6 + [2] * 6
    assert (
        found[6:][["x", "y"]].to_numpy().tolist()
        == model.locate(readings[6:], track=True, targets=1)[["x", "y"]].to_numpy().tolist()
    )


def test_tagged_devices_are_each_followed_on_their_own(model):
    walks = {"east": ALONG_THE_CORRIDOR, "west": ALONG_THE_CORRIDOR[::-1]}
    tables = {tag: heard(walk).assign(target=tag) for tag, walk in walks.items()}
    found = model.locate(pd.concat(tables.values()).sort_values("time", kind="stable"), track=True)
    assert found.groupby("target")["track"].unique().map(list).to_dict() == {"east": [1], "west": [2]}
    for tag, rows in found.groupby("target"):
        assert rows["x"].tolist() == model.locate(tables[tag], track=True)["x"].tolist()


@pytest.mark.parametrize("doorway", [(8.5, 6), (17.5, 6), (9.2, 8)])
def test_a_target_in_a_doorway_does_not_flicker(model, doorway):
    swaying = doorway + np.random.default_rng(1).normal(0, 0.2, (60, 2))
    alone, tracked = (
        model.locate(heard(swaying, noise_db=2), targets=1, track=track)["room"] for track in (False, True)
    )
    assert (alone != alone.shift())[1:].sum() >= 10
    assert (tracked != tracked.shift())[1:].sum() <= 2


def test_among_cells_known_by_name_a_stray_frame_is_ignored_and_a_move_followed(survey, levels_in):
    cells = ["Kitchen 2"] * 3 + ["Workshop 1"] + ["Kitchen 2"] * 3 + ["Office A 3"] * 8
    readings = pd.DataFrame(map(levels_in, cells))
    found = locbin.train(survey.drop(columns=["x", "y"])).locate(readings.assign(target="keys"), track=True)
    assert set(found["cell"][:7]) == {"Kitchen 2"} and set(found["cell"][8:]) == {"Office A 3"}


@pytest.mark.parametrize("how", [{"survey": FIXTURES / "flat.csv", "cells": 2}, {"no_survey": True}])
def test_a_device_that_has_changed_room_is_there_once_the_old_room_is_silent(how):
    found = locbin.train(plan=FIXTURES / "flat.yaml", **how).locate(FIXTURES / "moved-room.csv", track=True)
    assert set(found["room"][:3]) == {"Parlour"} and set(found["room"][7:]) == {"Sleep"}
    assert "ok" not in set(found["status"][3:][found["room"] == "Parlour"])
    assert found["radius"].max() < 16


def walked_survey(lasting_db, fresh_db):
    """A walk to and fro along a corridor. Some errors last for a lap, and others are new in each row."""
    rng = np.random.default_rng(0)
    x_m = np.abs(np.arange(1200) % 60 - 30.0)
    law_dbm = -45 - 25 * np.log10(np.hypot(x_m[:, None] - [0, 10, 20, 30], 2))
    level_dbm = rng.normal(law_dbm, fresh_db) + rng.normal(0, lasting_db, (20, 4)).repeat(60, axis=0)
    return pd.DataFrame(level_dbm, columns=list("abcd")).assign(
        x=x_m, y=rng.uniform(0, 1, 1200), time=range(1200)
    )


def test_a_surveys_own_walks_shorten_the_memory_of_tracks_where_it_would_only_lag():
    fading, lasting = (locbin.train(walked_survey(*errors_db)) for errors_db in ((0, 6), (6, 1)))
    assert lasting._trained.tuning.shadowing_m == 0 < fading._trained.tuning.shadowing_m


def test_the_map_draws_each_track_and_a_gif_moves(model):
    readings = heard(ALONG_THE_CORRIDOR[:8])
    model.locate(readings, track=True, targets=1, map="m.svg", frame=5)
    assert all(text in Path("m.svg").read_text() for text in ("frames 0 to 5, 1 track<", ">#1<"))
    model.locate(readings, track=True, targets=1, map="m.gif")
    gif = Image.open("m.gif")
    columns = []
    for index in (0, 7):
        gif.seek(index)
        pixels = np.asarray(gif.convert("RGB"), dtype=int)[:-50]
        columns.append(np.argwhere(np.abs(pixels - (0xD5, 0x5E, 0)).max(axis=2) < 25)[:, 1].max())
    assert gif.n_frames == 8 and columns[1] > columns[0] + 100


def test_a_long_run_is_thinned_evenly_and_keeps_its_end(model, readings, monkeypatch):
    monkeypatch.setattr(writers, "MOST_MOMENTS", 5)
    model.locate(readings, map="m.html")
    data = Path("m.html").read_text().partition('id="data">')[2].partition("</script>")[0]
    assert [snapshot["frame"] for snapshot in json.loads(data)["snapshots"]] == [0, 4, 8, 11]


@pytest.mark.external
def test_standard_input_is_answered_row_by_row(model, model_file, readings):
    header, *rows = (DATASETS / "readings.csv").read_text().splitlines(keepends=True)
    expected = model.locate(readings, track=True)
    command = [*LOCBIN, "locate", "-", "--track", "--model", model_file]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as process:
        watchdog = Timer(100, process.kill)
        watchdog.start()
        try:
            process.stdin.write(header)
            for frame, row in enumerate(rows[:3]):
                process.stdin.write(row)
                answer = json.loads(process.stdout.readline())
                assert [t["cell"] for t in answer["targets"]] == expected[expected["frame"] == frame][
                    "cell"
                ].tolist()
        finally:
            watchdog.cancel()
    assert process.returncode == 0


@pytest.mark.external
def test_a_stream_cannot_be_smoothed(model_file):
    run = run_process(
        "locate", "-", "--smooth", "--model", model_file, input=(DATASETS / "readings.csv").read_text()
    )
    assert run.returncode == 1 and "--track" in run.stderr


def test_a_fast_target_that_keeps_turning_back_is_not_smoothed_into_a_lag(model):
    way = np.column_stack([np.abs(np.arange(120) * 5.0 % 44 - 22) + 2, np.full(120, 7)])
    alone, tracked, slow = (
        error_m(model.locate(heard(way), targets=1, **how), way).mean()
        for how in ({}, {"track": True}, {"track": True, "pace": 1.1})
    )
    assert tracked < 1.4 * alone and slow > 1.2 * tracked


def test_a_bicycle_needs_no_pace_and_a_pace_that_is_given_holds():
    sensors = ",".join(
        f'{{name = "s{x}-{y}", x = {x}, y = {y}}}' for x in (10, 50, 90, 130) for y in (5, 40, 75)
    )
    Path("campus.toml").write_text(
        f"rooms = [{{rectangle = [0, 0, 140, 80]}}]\nsensors = [{sensors}]\ncells = {{size = 10}}\n"
        "propagation = {transmit_dbm = 10, shadowing_length_m = 15, exponent = 3}\n"
    )
    model = locbin.train("campus.toml")
    way = np.column_stack([np.abs((np.arange(60) * 6.0) % 240 - 120) + 10, np.linspace(10, 70, 60)])
    level_dbm = Radio(read_scenario("campus.toml")).later_dbm(Places.on("", way)).T

    def mean_error_m(fading_db, **how):
        faded_dbm = np.random.default_rng(0).normal(level_dbm, fading_db)
        readings = pd.DataFrame(faded_dbm, columns=model.sensors()["sensor"]).assign(time=range(60))
        return error_m(model.locate(readings, targets=1, **how), way).mean()

    assert mean_error_m(0, track=True, pace=6) < mean_error_m(0) < mean_error_m(0, track=True, pace=1)
    assert mean_error_m(3, track=True) < mean_error_m(3) < mean_error_m(3, track=True, pace=1)
    with pytest.raises(locbin.LocbinError, match="pace"):
        mean_error_m(0, pace=0)


@pytest.mark.parametrize("how", [{"targets": 1}, {}], ids=["one target", "a sum"])
@pytest.mark.parametrize("frames_per_stamp", [3, 100])
def test_frames_that_share_a_timestamp_move_a_track(model, how, frames_per_stamp):
    readings = heard(ALONG_THE_CORRIDOR)
    coarse = readings.assign(time=readings["time"] // frames_per_stamp * frames_per_stamp)
    exactly, coarsely = (
        error_m(model.locate(table, track=True, **how), ALONG_THE_CORRIDOR).mean()
        for table in (readings, coarse)
    )
    assert coarsely < 1.05 * exactly
