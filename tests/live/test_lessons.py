"""Rooms with no plan: each sensor's area at first, and then what is taught."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CASES, FIXTURES, needs_cases, wait_until
from network import Mosquitto, request

import locbin
from locbin.formats.decoder import Decoder
from locbin.formats.levels import cleaner_for
from locbin.live.clock import Clock
from locbin.live.collector import LESSON, Collector
from locbin.live.diagnostics import Diagnostics
from locbin.live.lessons import Lessons
from locbin.model.settings import Settings
from locbin.site.sensors import Sensors
from locbin.training.areas import from_areas, room_to_teach

AREAS = {"parlour": "Parlour", "galley": "Galley", "sleep": "Sleep"}
LEVELS = {
    "Parlour": (-58, -74, -84),
    "Galley": (-75, -58, -75),
    "Sleep": (-84, -74, -58),
    "Bath": (-68, -66, -90),
}


class School:
    def __init__(self, areas=AREAS):
        self.now = 0.0
        self.areas = dict(areas)
        self.file = Lessons(Path("locbin-rooms.csv"))
        self.file.rooms = list(self.areas.values())
        self.lessons = Collector(LESSON, self.file, Diagnostics(), Clock(lambda: self.now))
        self.rng = np.random.default_rng(0)

    def teach(self, room, rows=None, offline=()):
        rows = self.rng.normal(LEVELS[room], 2, (60, 3)) if rows is None else rows
        self.lessons.begin(room, "phone")
        for row in rows:
            for tag, gain_db in (("phone", 0), ("another", 20)):
                levels = zip(self.areas, (row + gain_db).tolist(), strict=True)
                self.lessons.hear(tag, {name: level for name, level in levels if name not in offline})
            self.now += 1
        self.now += LESSON.longest_s
        self.lessons.tick()

    def model(self):
        decoder = Decoder(Sensors.unplaced(tuple(self.areas)), cleaner_for(locbin.ReadOptions()))
        return locbin.Model(from_areas(self.areas, self.file.taught(decoder, {}), Settings()))


def answers(model, **more):
    readings = pd.DataFrame(LEVELS.values(), columns=list(AREAS)).assign(target=list("abcd"), **more)
    return model.locate(readings)


def test_untaught_rooms_go_by_the_loudest_sensor_and_are_never_ok():
    school = School()
    found = answers(school.model())
    assert found["cell"].tolist() == ["Parlour", "Galley", "Sleep", "Galley"]
    assert set(found["status"]) == {"ambiguous"}
    school.teach("Bath")
    assert answers(school.model())["cell"].tolist() == list(LEVELS)
    for room in AREAS.values():
        assert room_to_teach(school.model()._trained) == room
        school.teach(room)
    assert set(answers(school.model())["status"]) == {"ok"}
    assert room_to_teach(school.model()._trained) is None


def test_of_two_rooms_that_are_confused_the_less_taught_is_next():
    school = School()
    for room in (*AREAS.values(), "Galley"):
        school.teach(room)
    school.teach("Pantry", school.rng.normal(LEVELS["Galley"], 2, (60, 3)))
    assert room_to_teach(school.model()._trained) == "Pantry"


def test_lessons_outlast_a_restart_and_a_double_tap_undoes_only_the_last():
    school = School()
    school.teach("Bath")
    school.teach("sleep", np.tile(LEVELS["Sleep"], (9, 1)))
    assert School().lessons.state()["windows"] == {"Bath": 60, "Sleep": 9}
    school.lessons.undo()
    with pytest.raises(locbin.LocbinError, match="nothing to undo"):
        school.lessons.undo()
    assert set(pd.read_csv("locbin-rooms.csv")["cell"]) == {"Bath"}


def test_cancelling_a_lesson_twice_spares_the_one_before():
    school = School()
    school.teach("Bath")
    school.lessons.begin("Sleep", "phone")
    school.lessons.undo()
    with pytest.raises(locbin.LocbinError, match="nothing to undo"):
        school.lessons.undo()
    assert set(pd.read_csv("locbin-rooms.csv")["cell"]) == {"Bath"}


def test_a_page_that_is_out_of_date_cannot_undo_a_later_lesson():
    school = School()
    school.teach("Bath")
    shown = school.lessons.state()["undo_id"]
    school.teach("Bath")
    with pytest.raises(locbin.LocbinError, match="now another"):
        school.lessons.undo(shown)
    assert school.lessons.undo(school.lessons.state()["undo_id"]) == "Bath"
    assert pd.read_csv("locbin-rooms.csv")["frame"].nunique() == 60


def test_lessons_have_one_writer_and_the_next_goes_on_from_its_last():
    first = School()
    second = School()
    first.teach("Bath")
    with pytest.raises(locbin.LocbinError, match="another locbin"):
        second.teach("Sleep")
    first.file.close()
    second.teach("Sleep")
    second.lessons.undo()
    assert pd.read_csv("locbin-rooms.csv")["cell"].tolist() == ["Bath"] * 180
    assert os.name != "posix" or Path("locbin-rooms.csv").stat().st_mode & 0o077 == 0


def test_a_lesson_in_which_the_device_was_hardly_heard_is_not_kept():
    school = School()
    school.teach("Bath", np.tile(LEVELS["Bath"], (2, 1)))
    assert "too seldom" in school.lessons.state()["outcome"]
    assert not Path("locbin-rooms.csv").exists()


def test_a_sensor_that_was_down_or_is_new_is_not_taken_to_be_silent_in_a_room():
    school = School()
    school.teach("Galley", school.rng.normal((-75, np.nan, -75), 2, (60, 3)), offline=["galley"])
    for room in ("Parlour", "Sleep", "Bath"):
        school.teach(room)
    school.areas["attic"] = "Attic"
    assert answers(school.model(), attic=-82)["cell"].tolist() == list(LEVELS)


@pytest.mark.parametrize("learn", [False, True])
def test_lessons_carry_over_to_a_plan_that_is_drawn_later(serve, learn, caplog):
    school = School()
    # By the plan alone, these levels are the galley's.
    school.teach("Sleep", school.rng.normal((-80, -66, -72), 1, (60, 3)))
    for room in ("Parlour", "Galley", "Bath"):
        school.teach(room)
    for _ in range(2):
        with serve(plan=FIXTURES / "flat.yaml", learn=learn) as session:
            request(
                session.url, "/api/readings", {"target": "phone", "parlour": -80, "galley": -66, "sleep": -72}
            )
            assert wait_until(lambda session=session: session.state()["rooms"]) == {"Sleep": 1}
    assert "lessons are not used: Bath" in caplog.text
    assert len(locbin.train("locbin-rooms.csv").cells()) == 4


@pytest.mark.parametrize(
    ("pattern", "topic", "payload"),
    [
        ("ble/{sensor}/{target}/rssi", "ble/{}/keys/rssi", "{}"),
        ("{sensor}/sensor/{target}_rssi/+", "{}/sensor/keys_rssi/state", '{{"rssi": {}, "distance": 2}}'),
        ("+/{target}/{sensor}", "home/keys/{}", "{} dBm"),
    ],
)
@pytest.mark.external
def test_levels_on_the_users_own_topics_give_rooms_at_once(serve, pattern, topic, payload, monkeypatch):
    monkeypatch.setattr("locbin.live.census.SETTLING_S", 0.1)
    with Mosquitto() as broker:
        client = broker.client("locbin/#")
        client.publish(topic.format("old"), payload.format(-40), retain=True)
        session = serve(mqtt=broker.address, levels_topics=pattern, devices=["keys"])

        def is_in_the_den():
            for sensor, level in (("hall", -80), ("den", -55)):
                client.publish(topic.format(sensor), payload.format(level))
            client.publish(topic.format("den"), "unavailable")
            return client.latest.get("locbin/devices/keys/room") == "den"

        wait_until(is_in_the_den)
        state = session.state()
        assert set(state["teaching"]["rooms"]) == {"den", "hall"}
        assert state["input"]["counts"]["malformed"] == 0
        session.close()


@pytest.mark.parametrize(
    "pattern", ["ble/rssi", "{sensor}/{sensor}", "{sensor}/{device}", "#/{sensor}", "a+/{sensor}"]
)
def test_a_wrong_pattern_is_named(cli, pattern):
    cli("live", "--mqtt", "127.0.0.1", "--levels-topic", pattern).failed_with("--levels-topic", pattern)


@needs_cases
@pytest.mark.parametrize(("seconds", "least"), [(0, 0.6218), (60, 0.9), (300, 0.9)])
def test_a_real_house_is_never_behind_its_loudest_sensor(seconds, least):
    school = School({"Kitchen_AP": "kitchen", "Lounge_AP": "living", "Upstairs_AP": "stairs"})
    for room, rows in pd.read_csv(CASES / "sphere/survey.csv").groupby("cell"):
        school.teach(room, rows[list(school.areas)][:seconds].to_numpy())
    found = school.model().locate(CASES / "sphere/later.csv", track=True)
    assert (found["cell"] == pd.read_csv(CASES / "sphere/later.truth.csv")["cell"]).mean() >= least
