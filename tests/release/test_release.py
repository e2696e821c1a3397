"""What the manual promises to programs keeps working, and what a release stored still opens."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from conftest import FIXTURES, ROOT, wait_until
from network import Mosquitto, request

import locbin

LEARNT = FIXTURES / "learnt-2.locbin"
TWO_FLOORS = FIXTURES / "two-floors-1.locbin"


def test_a_result_has_the_columns_that_the_manual_lists():
    readings = pd.read_csv(FIXTURES / "two-floors.csv").assign(time=0, target="keys")
    found = locbin.load(TWO_FLOORS).locate(readings, track=True, gain=True)
    section = (ROOT / "docs" / "formats.md").read_text().partition("## Result")[2].partition("\n## ")[0]
    first_cells = "".join(re.findall(r"^\| `[^|]+", section, re.MULTILINE))
    assert set(found) == set(re.findall(r"`(\w+)`", first_cells))


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_stored_model_that_has_learnt_opens_whole_and_locates(is_saved_again):
    """Made by 332cd67: two rooms were surveyed, then "b" read 6 dB higher and "d" was moved."""
    model = locbin.load(LEARNT)
    if is_saved_again:
        model.save("again.locbin")
        model = locbin.load("again.locbin")
    for kind, columns, mean_dbm in (("surveyed", 32, -59.438675), ("interpolated", 128, -59.479973)):
        assert model.dictionary(kind).shape == (6, columns)
        assert model.dictionary(kind).to_numpy().mean() == pytest.approx(mean_dbm)
    assert model.cells()["samples"].tolist() == [6] * 32
    learnt = model._trained.learnt
    assert (learnt.frames, learnt.places, learnt.devices, len(learnt.knots)) == (300, 12, 1, 128)
    assert [sums.sum() for sums in learnt.heard.arrays] == pytest.approx([71.913198, -4273.6702, 259254.53])
    assert [sums.sum() for sums in learnt.links.arrays] == pytest.approx([2, -124, 7888])
    assert learnt.weakest_dbm == pytest.approx(-77.6088)
    assert learnt.drift_db.tolist() == pytest.approx([0, 5.900238, 0, 0, 0, 0])
    assert learnt.moved_from.xy_m[learnt.moved_from.known].tolist() == [[7.8, 3.8]]
    assert model.sensors().set_index("sensor").loc["d", ["x", "y"]].tolist() == [6, 2]
    law = model._trained.path_loss
    fitted = [law.level_dbm, law.exponent, law.wall_share, law.floor_db, law.scatter_db, law.offset_db[1]]
    assert fitted == pytest.approx([-45.815253, 2.200665, 0.811502, 10, 3.097359, 5.790264])
    assert law.applies.sum(axis=1).tolist() == [0, 0, 0, 128, 0, 0]
    assert model.locate(FIXTURES / "learnt.csv", targets=1)["room"].tolist() == [
        "West",
        "West",
        "East",
        "East",
    ]


def test_a_stored_model_goes_on_learning_and_can_forget_it():
    model = locbin.load(LEARNT)
    readings = pd.read_csv(FIXTURES / "learnt.csv")
    assert model.learn(readings, targets=1).locate(readings, targets=1)["room"].tolist()[::3] == [
        "West",
        "East",
    ]
    sensors = model.learn(reset=True).sensors().set_index("sensor")
    assert sensors.loc["d", ["x", "y"]].tolist() == [7.8, 3.8]


def test_a_stored_model_with_a_picture_and_two_floors_opens_whole():
    model = locbin.load(TWO_FLOORS)
    assert model.dictionary().to_numpy().mean() == pytest.approx(-70.180417)
    assert model.dictionary("interpolated").to_numpy().mean() == pytest.approx(-70.475176)
    assert model.sensors()["floor"].tolist() == ["ground", "ground", "upper", "upper", "upper"]
    assert model.sensors()["eta_surveyed_db"][3] == pytest.approx(1.25)
    plan = model._trained.plan
    assert plan.floors[1].elevation_m == 2.8 and plan.y_downwards and len(plan.walls) == 2
    assert [(picture.floor, picture.size_pixels) for picture in plan.pictures] == [("upper", (80, 40))]
    readings = pd.read_csv(FIXTURES / "two-floors.csv").rename(columns={"a": "000000000101"})
    found = model.locate(readings, map="found.svg")
    assert found[["cell", "floor"]].values.tolist() == [["Kitchen 2", "ground"], ["Hall (upper) 3", "upper"]]
    assert "<image" in Path("found.svg").read_text()


def test_released_routes_answer(serve):
    session = serve(TWO_FLOORS)
    row = pd.read_csv(FIXTURES / "two-floors.csv").iloc[0].to_dict()
    assert [request(session.url, path)[0] for path in ("/", "/ping", "/now")] == [200] * 3
    assert request(session.url, "/data", {"d": "phone", "s": {"wifi": row}})[0] == 200
    assert request(session.url, "/api/readings", row)[0] == 200
    assert request(session.url, "/api/record", {"cell": None})[0] == 409
    state = wait_until(lambda: (now := request(session.url, "/api/state")[1])["targets"] and now)
    released = {"targets", "rooms", "probability", "devices", "expect", "levels", "faults", "input"}
    assert released <= set(state)
    assert {"cell", "x", "y", "floor", "probability", "room", "track", "target"} <= set(state["targets"][0])
    assert {"radius", "status", "count_probability"} <= set(state["targets"][0])
    assert "counts" in state["input"]


def test_released_routes_of_learning_answer(serve):
    session = serve(shutil.copy(LEARNT, "model.locbin"), learn=True)
    row = pd.read_csv(FIXTURES / "learnt.csv").iloc[0].to_dict()
    request(session.url, "/api/readings", row | {"target": "keys"})
    wait_until(lambda: request(session.url, "/api/here", {"cell": "West 1", "target": "keys"})[0] == 200)
    assert request(session.url, "/api/undo", {})[0] == 200
    assert "learning" in request(session.url, "/api/state")[1]


@pytest.mark.external
def test_released_topics_and_entities_are_published(serve):
    levels = locbin.load(TWO_FLOORS).dictionary()["Kitchen 2"].round(1)
    with Mosquitto() as broker:
        client = broker.client("#")
        serve(TWO_FLOORS, mqtt=broker.address, devices=["phone:a"])
        client.publish("locbin/levels", pd.read_csv(FIXTURES / "two-floors.csv").iloc[0].to_dict())
        for node, level in levels.items():
            client.publish(f"espresense/devices/phone:a/{node}", {"rssi": level})
        for topic, payload in {
            "status": "online",
            "count": "3",
            "rooms/kitchen": "2",
            "rooms/hall__upper_70ed9b88": "1",
            "devices/phone_a_043864b2/room": "Kitchen",
        }.items():
            client.sees(f"locbin/{topic}", payload)
        for topic in ("locbin/fix", "locbin/devices/phone_a_043864b2"):
            assert {"frame", "status", "time", "targets", "reports"} <= set(json.loads(client.latest[topic]))
        attributes = json.loads(client.latest["locbin/devices/phone_a_043864b2/attributes"])
        assert {"target", "name", "room", "floor", "x", "y", "radius", "status"} <= set(attributes)
        for component, key in (
            ("sensor", "count"),
            ("sensor", "count_kitchen"),
            ("binary_sensor", "occupancy_kitchen"),
            ("sensor", "room_phone_a_043864b2"),
            ("device_tracker", "tracker_phone_a_043864b2"),
        ):
            entity = json.loads(client.latest[f"homeassistant/{component}/locbin/{key}/config"])
            assert entity["unique_id"] == f"locbin_{key}"
