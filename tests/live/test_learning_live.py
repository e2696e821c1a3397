import subprocess
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, LOCBIN, files_here, wait_until
from household import NODES, flat, heard_in
from network import Mosquitto, counts, request

import locbin
from locbin._api.kept_model import on_the_plan
from locbin._api.serving import _timers
from locbin.formats.plans.companion import read_companion
from locbin.learning.learner import Learner
from locbin.live import learning

FLAT = FIXTURES / "flat.yaml"
MOUNTS = np.array([[0.2, 2], [6, 3.8], [11.8, 2]])
HIGH_DB = 9


def walk(frames=300):
    """Up and down the flat, whose middle node reads too high."""
    step = np.arange(frames)
    xy_m = np.column_stack([6 + 5.5 * np.sin(step / 6), 2 + 1.7 * np.sin(step / 2.3)])
    level_dbm = -55 - 25 * np.log10(np.linalg.norm(xy_m[:, None] - MOUNTS, axis=2).clip(0.5))
    level_dbm += np.random.default_rng(0).normal([0, HIGH_DB, 0], 1, level_dbm.shape)
    return pd.DataFrame(level_dbm.round(1), columns=NODES).assign(time=5.0 * step, target="phone")


def middle_above_others_db(model):
    level_dbm = model.dictionary().mean(axis=1)
    return level_dbm["galley"] - level_dbm[["parlour", "sleep"]].mean()


def room_of(session, levels):
    fixes = counts(session).get("fixes", 0)
    request(session.url, "/api/readings", levels | {"target": "phone"})
    wait_until(lambda: counts(session).get("fixes", 0) > fixes)
    return session.state()["targets"][0]["room"]


def config_with(text, *replacements):
    config = FLAT.read_text() + text
    for old, new in replacements:
        config = config.replace(old, new)
    Path("config.yaml").write_text(config)
    return "config.yaml"


def test_a_plan_alone_answers_at_once_and_writes_nothing(serve):
    with serve(plan=FLAT) as session:
        assert room_of(session, heard_in("Sleep")) == "Sleep"
        assert request(session.url, "/api/here", {"cell": "Sleep 1", "target": "phone"})[0] == 409
    assert not files_here()


def test_what_is_learnt_is_saved_at_the_end_and_the_next_run_goes_on_from_it(serve):
    links = pd.DataFrame([{"time": 0, "target": "node:parlour", "galley": -66}])
    with serve(plan=FLAT, learn=True, replay=pd.concat([links, walk()]), speed=1e6) as session:
        wait_until(lambda: counts(session).get("fixes") == 300)
    progress = serve(plan=FLAT, learn=True).state()["learning"]
    assert (progress["frames"], progress["links"], progress["unvisited"]) == (300, 1, ())
    before = locbin.train(no_survey=True, plan=FLAT)
    learnt_db = middle_above_others_db(locbin.load("model.locbin")) - middle_above_others_db(before)
    assert HIGH_DB / 3 < learnt_db < 1.5 * HIGH_DB


def test_fixes_go_on_while_it_learns_and_then_come_from_the_new_model_which_is_saved(serve, monkeypatch):
    has_begun = Event()
    may_end = Event()
    learn = Learner.learn

    def slowly(learner):
        has_begun.set()
        may_end.wait(60)
        return learn(learner)

    monkeypatch.setattr(Learner, "learn", slowly)
    monkeypatch.setattr(learning, "FIRST_PAUSE_S", 0.05)
    used = []
    monkeypatch.setattr("locbin.runtime.pipeline.Pipeline.use", lambda _, trained: used.append(trained))
    session = serve(plan=FLAT, learn=True, replay=walk(), speed=1e6)
    assert has_begun.wait(60)
    wait_until(lambda: counts(session).get("fixes") == 300)
    assert not used and locbin.load("model.locbin")._trained.learnt is None
    may_end.set()
    wait_until(
        lambda: session.state()["learning"]["frames"] == 300 and used and used[-1].learnt.frames == 300
    )
    assert locbin.load("model.locbin")._trained.learnt.frames == 300


@pytest.mark.external
def test_a_tap_is_a_sample_that_is_saved_at_once_and_outlasts_a_crash():
    command = [*LOCBIN, "live", "--plan", FLAT, "--learn", "--model", "kept.locbin", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[1]
            tap = {"cell": "sleep 2", "target": "phone"}
            assert "not been heard" in request(url, "/api/here", tap)[1]["message"]
            request(url, "/api/readings", heard_in("Sleep") | {"target": "phone"})
            wait_until(lambda: request(url, "/api/here", tap)[0] == 200)
            wait_until(lambda: request(url, "/api/state")[1]["learning"]["samples"])
        finally:
            process.kill()
    assert locbin.load("kept.locbin").cells().query("samples > 0")["cell"].tolist() == ["Sleep 2"]


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_a_tap_draws_the_model_towards_its_levels_and_undoing_it_restores_the_model(serve, is_surveyed):
    if is_surveyed:
        flat().save("model.locbin")
    session = serve(plan=FLAT, learn=True)
    levels = {"parlour": -72, "galley": -74, "sleep": -62}
    before = locbin.load("model.locbin")
    samples = session.state()["learning"]["samples"]

    def misfit_db(model):
        return (
            model.dictionary("interpolated").filter(like="Sleep 1").mean(axis=1) - pd.Series(levels)
        ).std()

    room_of(session, levels)
    assert (
        "Did you mean"
        in request(session.url, "/api/here", {"cell": "Slep 1", "target": "phone"})[1]["message"]
    )
    wait_until(lambda: request(session.url, "/api/here", {"cell": "Sleep 1", "target": "phone"})[0] == 200)
    wait_until(lambda: session.state()["learning"]["samples"] == samples + 1)
    assert misfit_db(locbin.load("model.locbin")) < misfit_db(before)
    assert room_of(session, levels) == "Sleep"
    assert [request(session.url, "/api/undo", {})[0] for _ in range(2)] == [200, 400]
    wait_until(lambda: session.state()["learning"]["samples"] == samples)
    pd.testing.assert_frame_equal(locbin.load("model.locbin").dictionary(), before.dictionary())


def test_a_model_that_cannot_be_saved_is_an_alarm_and_locating_goes_on(serve):
    Path("state").mkdir()
    session = serve("state/m.locbin", plan=FLAT, learn=True)
    Path("state").rename("gone")
    room_of(session, heard_in("Sleep"))
    wait_until(lambda: request(session.url, "/api/here", {"cell": "Sleep 1", "target": "phone"})[0] == 200)
    wait_until(lambda: "cannot be written" in str(session.state()["input"]["alarms"]))
    assert room_of(session, heard_in("Sleep")) == "Sleep"
    with pytest.raises(locbin.LocbinError, match="stopped, and is lost"):
        session.close()


def test_a_kept_model_follows_an_edited_plan_and_keeps_what_still_holds(serve):
    locbin.train(no_survey=True, plan=FLAT).learn(walk()).save("model.locbin")
    serve(config=FLAT).close()
    assert not Path("model.1.locbin").exists()
    config = config_with(
        "  - {name: Door, point: [4, 0, 1], floors: [main]}\n",
        ("  - {name: Parlour, point: [0.2, 2, 1], floors: [main]}\n", ""),
        ("name: Sleep, points", "name: Den, points"),
    )
    assert room_of(serve(config=config), {"galley": -70, "sleep": -55, "door": -82}) == "Den"
    now, before = (locbin.load(name)._trained for name in ("model.locbin", "model.1.locbin"))
    assert now.sensors.names == ("galley", "sleep", "door") and not now.learnt.heard.weight[2].any()
    np.testing.assert_equal(now.learnt.heard.total_db[:2], before.learnt.heard.total_db[1:])


def test_a_survey_outlasts_an_edit_of_the_plan(serve):
    flat().save("model.locbin")
    session = serve(config=config_with("", ("name: Sleep, points", "name: Den, points")))
    assert room_of(session, heard_in("Sleep")) == "Den"
    assert locbin.load("model.locbin").cells()["samples"].sum() == flat().cells()["samples"].sum()


def test_the_model_of_another_site_is_never_overwritten(cli, model):
    model.save("model.locbin")
    before = Path("model.locbin").read_bytes()
    cli("live", "--config", FLAT, "--port", 0).failed_with("model.locbin", "another site", "--model")
    assert Path("model.locbin").read_bytes() == before


@pytest.mark.external
def test_the_companions_file_gives_the_broker_and_the_devices_and_its_password_goes_nowhere(serve, caplog):
    caplog.set_level("DEBUG")
    with Mosquitto.for_user("ann", "s3cret") as broker:
        config = config_with(
            f"mqtt: {{host: 127.0.0.1, port: {broker.port}, ssl: false, username: ann, password: s3cret, "
            "discovery_topic: ha}\ndevices: [{id: 'phone:*'}]\nexclude_devices: [{id: 'phone:old'}]\n"
        )
        with serve(config=config, log="log.csv") as session:
            client = broker.client("locbin/#", "ha/#")
            for tag in ("phone:old", "tv", "node:galley", "phone:ann"):
                for node, level in heard_in("Sleep").items():
                    client.publish(f"espresense/devices/{tag}/{node}", {"rssi": level})
            client.sees("locbin/rooms/sleep", "1")
            assert [target["target"] for target in session.state()["targets"]] == ["phone:ann"]
            assert sum(topic.startswith("ha/device_tracker/") for topic in list(client.latest)) == 1
            shown = [request(session.url, "/")[1], session.state(), client.latest, caplog.text]
        with serve(config=config, devices=["tv"], learn=False) as session:
            client.publish("espresense/devices/tv/sleep", {"rssi": -60})
            wait_until(lambda: session.state()["targets"])
            assert "learning" not in session.state()
    model = locbin.load("model.locbin")._trained
    assert model.learnt.links.weight.any()
    assert "s3cret" not in f"{shown} {model} {Path('log.csv').read_text()}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mqtt: {password: *s3cret}", "not valid YAML at line 15"),
        ("mqtt: {password: [s3cret]}", '"password" must be one value'),
        ("mqtt: {host: 'ann:s3cret@127.0.0.1'}", '"host" must be'),
        ("mqtt: {port: s3cret}", '"port" must be'),
        ("mqtt:\n\tpassword: s3cret", "line 16: found a tab"),
        ("devices: [phone]", "an id or a name"),
        ("away_timeout: 2m", '"away_timeout" must be a number of seconds'),
    ],
)
def test_a_slip_in_the_companions_file_is_named_without_its_value(cli, text, cause):
    run = cli("live", "--config", config_with(text), "--port", 0)
    run.failed_with("config.yaml", cause)
    assert "s3cret" not in run.err


def test_flags_override_the_files_timeouts_and_a_hold_alone_is_also_the_time_to_leave():
    companion = read_companion(config_with("", ("timeout: 30", "timeout: 20"), ("120", "300")))
    assert [_timers(*given)[:2] for given in ((None, None, None), (15.0, None, None), (30, 200, None))] == [
        (15, 120),
        (15, 15),
        (30, 200),
    ]
    assert [_timers(*given, companion)[:2] for given in ((None, None), (15.0, None), (None, 10))] == [
        (20, 300),
        (15, 300),
        (10, 10),
    ]


def tap(session, cell):
    samples = session.state()["learning"]["samples"]
    room_of(session, heard_in(cell.split()[0]))
    assert request(session.url, "/api/here", {"cell": cell, "target": "phone"})[0] == 200
    wait_until(lambda: session.state()["learning"]["samples"] > samples)


def cells_surveyed(path):
    return locbin.load(path).cells().query("samples > 0")["cell"].tolist()


def test_a_model_that_is_trained_while_live_learns_stays_and_the_page_names_both_files(serve, cli):
    with serve(plan=FLAT, learn=True) as session:
        assert cli("train", FIXTURES / "flat.csv", "--plan", FLAT, "--out", "model.locbin").code == 0
        trained = Path("model.locbin").read_bytes()
        tap(session, "Sleep 1")
        tap(session, "Galley 1")
        (alarm,) = session.state()["input"]["alarms"]
    assert "model.locbin has changed" in alarm and "model.2.locbin" in alarm
    assert Path("model.locbin").read_bytes() == trained
    assert cells_surveyed("model.2.locbin") == ["Galley 1", "Sleep 1"]
    assert files_here() == ["model.1.locbin", "model.2.locbin", "model.locbin"]


def test_two_of_live_on_one_file_each_keep_their_taps(serve):
    with serve(plan=FLAT, learn=True) as first, serve(plan=FLAT, learn=True) as second:
        tap(first, "Sleep 1")
        tap(second, "Galley 1")
        tap(first, "Sleep 2")
        assert not first.state()["input"]["alarms"] and second.state()["input"]["alarms"]
    assert cells_surveyed("model.locbin") == ["Sleep 1", "Sleep 2"]
    assert cells_surveyed("model.1.locbin") == ["Galley 1"]


def test_a_model_that_is_trained_while_live_follows_an_edited_plan_stays(monkeypatch):
    def while_another_trains(old, fresh):
        flat().save("model.locbin")
        return on_the_plan(old, fresh)

    monkeypatch.setattr("locbin._api.live_site.on_the_plan", while_another_trains)
    locbin.train(no_survey=True, plan=FLAT).save("model.locbin")
    config = config_with("", ("name: Sleep, points", "name: Den, points"))
    with pytest.raises(locbin.LocbinError, match=r"model\.locbin has changed.*model\.2\.locbin"):
        locbin.serve(config=config, port=0).close()
    assert cells_surveyed("model.locbin")
    assert "Den 1" in locbin.load("model.2.locbin").cells()["cell"].tolist()
