"""What the server does with the page's drafts: of a plan, its pictures and the devices."""

import io
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from conftest import FIXTURES, SCENARIOS, files_here, wait_until
from household import Household, flat, heard_in
from network import Mosquitto, request
from PIL import Image

import locbin
from locbin._common.limits import MAX_UPLOAD_BYTES
from locbin.formats.plans import drafts

SENSORS = [{"name": name, "x": x, "y": y} for name, x, y in (("a", 0, 0), ("b", 8, 0), ("c", 4, 4))]
ROOMS = [{"name": "West", "rectangle": [0, 0, 4, 4]}, {"name": "East", "rectangle": [4, 0, 8, 4]}]
BY_HAND = """# Measured with a tape.
sensors = [
    # By the door.
    { name = "a", x = 0.50, y = 0.5, z = 2, alias = "aa" },  # Loose.
    { name = "b", x = 7.5, y = 0.5 },
]

[[rooms]]
name = "West"
rectangle = [0, 0, 4, 4]

# It floods.
[[rooms]]
name = 'East'  # Once a garage.
polygon = [
    [4, 0],  # The drain.
    [8, 0], [8, 4], [4, 4],
]

# It lies within the west room.
[[rooms]]
name = "Cupboard"
rectangle = [0, 0, 1, 1]

# For simulations.
[propagation]
shadowing_db = 3
"""


class Draft:
    def __init__(self, session):
        self.url = session.url
        given = request(self.url, "/page/plan")[1]
        self.lists = given["lists"]
        self.base = given["version"]
        self.seen = self.base

    def save(self, **lists):
        """Returns the refusal, if there is one."""
        self.lists |= lists
        status, reply = request(
            self.url, "/page/save", {"base": self.base, "seen": self.seen, "lists": self.lists}
        )
        self.seen = reply.get("version", self.seen)
        return reply["message"] if status != 200 else None


def picture_bytes(kind="PNG"):
    stream = io.BytesIO()
    Image.new("RGB", (80, 40), "wheat").save(stream, kind)
    return stream.getvalue()


def placed(file):
    return [{"file": file, "anchors": [{"pixel": [0, 40], "at": [0, 0]}, {"pixel": [80, 40], "at": [8, 0]}]}]


def room_of(session, tag, **levels):
    request(session.url, "/api/readings", levels | {"target": tag})
    return wait_until(lambda: [each["room"] for each in session.state()["targets"] if each["target"] == tag])[
        0
    ]


def test_a_plan_that_is_not_there_is_announced_and_nothing_is_written_unasked(cli, monkeypatch):
    monkeypatch.setattr(locbin.Session, "wait", lambda session: None)
    run = cli("live", "--plan", "site.toml", "--port", 0)
    assert run.code == 0 and "site.toml is not there yet" in run.err
    assert files_here() == []
    cli("live", "--plan", "site.yaml", "--port", 0).failed_with("no such file")
    cli("live", "--plan", "nowhere/site.toml", "--port", 0).failed_with("no folder nowhere")


def test_the_first_save_starts_locating_and_gives_a_plan_that_other_commands_take(serve, cli):
    session = serve(plan="site.toml")
    file = request(session.url, "/page/picture", picture_bytes("JPEG"))[1]["file"]
    assert Draft(session).save(rooms=ROOMS, sensors=SENSORS, pictures=placed(file)) is None
    assert room_of(session, "keys", a=-80, b=-48, c=-72) == "East"
    assert cli("train", "--no-survey", "--plan", "site.toml").code == 0
    assert cli("simulate", "site.toml", "--out", "simulated").code == 0
    assert cli("train", "simulated/survey.csv", "--plan", "site.toml").code == 0
    assert len(locbin.place("site.toml", sensors=3, jobs=1)[0]) == 3


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_only_what_was_changed_is_written_anew(serve, newline):
    Path("site.toml").write_bytes(BY_HAND.replace("\n", newline).encode())
    draft = Draft(serve(plan="site.toml"))
    assert draft.save() is None
    assert Path("site.toml").read_bytes() == BY_HAND.replace("\n", newline).encode()
    west, east, cupboard = draft.lists["rooms"]
    draft.lists["sensors"][0]["y"] = 1.25
    east["polygon"][2] = [9, 4]
    assert draft.save(rooms=[east, cupboard, {"name": "Shed", "rectangle": [9, 0, 10, 2]}]) is None
    expected = (
        BY_HAND.replace("y = 0.5, z", "y = 1.25, z")
        .replace("[8, 4]", "[9, 4]")
        .replace('[[rooms]]\nname = "West"\nrectangle = [0, 0, 4, 4]\n', "")
        .replace("\n# For sim", '\n[[rooms]]\nname = "Shed"\nrectangle = [9, 0, 10, 2]\n\n# For sim')
    )
    assert Path("site.toml").read_bytes() == expected.replace("\n", newline).encode()
    assert draft.save(rooms=[]) is None
    assert "# For simulations." in Path("site.toml").read_text()
    assert draft.save(rooms=[west, east, cupboard]) is None
    assert "# It floods." in Path("site.toml").read_text()


@pytest.mark.parametrize("scenario", sorted(SCENARIOS.glob("*.toml")), ids=lambda path: path.stem)
def test_a_shipped_scenario_keeps_every_line_when_a_device_is_ticked(scenario):
    Path("site.toml").write_text(scenario.read_text())
    file = drafts.PlanFile(Path("site.toml"))
    given = file.draft()
    lists = given["lists"] | {"devices": [{"id": "keys"}]}
    file.save(drafts.Draft(base=given["version"], seen=given["version"], lists=lists))
    assert Path("site.toml").read_text() == scenario.read_text() + '\n[[devices]]\nid = "keys"\n'


@pytest.mark.parametrize("was_there", [True, False])
def test_a_plan_that_changed_meanwhile_stays_and_the_draft_goes_beside_it(serve, was_there):
    if was_there:
        Path("site.toml").write_text(BY_HAND)
    draft = Draft(serve(plan="site.toml"))
    Path("site.toml").write_text(BY_HAND + "# Later.\n")
    assert "site.1.toml" in draft.save(rooms=ROOMS[:1])
    assert Path("site.toml").read_text() == BY_HAND + "# Later.\n"
    assert tomllib.loads(Path("site.1.toml").read_text())["rooms"] == ROOMS[:1]


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ({"rooms": [*ROOMS, {"name": "Hall", "rectangle": [3, 1, 4, 2]}]}, '"West" and "Hall" overlap'),
        ({"rooms": [{"name": "Bow", "polygon": [[0, 0], [4, 4], [4, 0], [0, 4]]}]}, '"Bow" crosses itself'),
        ({"rooms": [{"name": "Line", "rectangle": [0, 0, 4, 0]}]}, '"Line" has no area'),
        ({"rooms": [{"name": "not_home", "rectangle": [0, 0, 4, 4]}]}, "another name"),
        ({"sensors": SENSORS * 2}, "listed twice"),
        ({"devices": [{"id": "keys", "away": -1}]}, "away"),
        ({"rooms": [{"_number": 3}]}, "Reload"),
        ({"rooms": [{"_number": [1]}]}, "Reload"),
        ({"rooms": "none"}, "Reload"),
        ({"pictures": placed("other.png")}, "no longer has one of the pictures"),
        ({"pictures": placed("../other.png")}, "no longer has one of the pictures"),
    ],
)
def test_a_draft_that_is_no_plan_is_refused_in_clear_words(serve, lists, words):
    Path("other.png").write_bytes(picture_bytes())
    assert words in Draft(serve(plan="site.toml")).save(**lists)
    assert files_here() == ["other.png"]


def test_a_picture_is_known_by_its_content_and_has_a_limit(serve, monkeypatch):
    url = serve(plan="site.toml").url
    for content in (b"<svg onload='alert(1)'/>", b"%PDF-1.4", picture_bytes()[:60]):
        status, reply = request(url, "/page/picture", content, {"Content-Type": "image/png"})
        assert status == 400 and "cannot be read as a picture" in reply["message"]
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    assert "too many pixels" in request(url, "/page/picture", picture_bytes())[1]["message"]
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10_000)
    assert request(url, "/page/picture", b"x", {"Content-Length": str(MAX_UPLOAD_BYTES + 1)})[0] == 413
    assert request(url, "/page/picture", picture_bytes("BMP"))[1]["_image"]["width"] == 80
    assert files_here() == []


def test_setting_up_is_behind_the_pages_guards(serve, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "a-token-for-the-tests")
    url = serve(plan="site.toml").url
    posts = dict.fromkeys(("/page/save", "/page/check", "/page/picture"), b"{}")
    for path, body in (dict.fromkeys(("/setup", "/page/plan", "/page/heard")) | posts).items():
        assert request(url, path, body)[0] == 401
        assert (
            request(url, f"/a-token-for-the-tests{path}", body, {"Origin": "http://other.example"})[0] == 403
        )


@pytest.mark.parametrize("floors", [[{"name": ""}], [{"name": "0"}, {"name": "1"}]])
def test_a_survey_carries_over_for_the_sensors_that_stay(serve, floors):
    Path("site.toml").write_text((FIXTURES / "two-rooms.toml").read_text())
    surveyed = locbin.train("site.toml")
    surveyed.save("model.locbin")
    draft = Draft(serve(plan="site.toml", learn=True))
    draft.lists["sensors"][3]["x"] = 6
    assert draft.save(floors=floors) is None
    survey = locbin.load("model.locbin")._trained.survey
    assert np.array_equal(survey.level_dbm[:, :3], surveyed._trained.survey.level_dbm[:, :3], equal_nan=True)
    assert not (survey.level_dbm[:, 3] < 0).any()
    assert Path("model.1.locbin").exists()


def test_after_the_sensors_are_replaced_in_the_page_it_locates_and_starts_again_with_the_old_model_kept(
    serve,
):
    Path("site.toml").write_text((FIXTURES / "two-rooms.toml").read_text())
    others = [sensor | {"name": f"new {sensor['name']}"} for sensor in SENSORS]
    with serve(plan="site.toml", learn=True) as session:
        assert Draft(session).save(sensors=others) is None
    session = serve(plan="site.toml", learn=True)
    assert room_of(session, "keys", **{"new a": -48, "new b": -80, "new c": -72}) == "West"
    assert locbin.load("model.1.locbin").sensors()["sensor"].tolist() == list("abcd")


def test_with_a_model_of_another_site_it_starts_from_the_plan_and_a_save_puts_that_model_aside(serve, model):
    Path("site.toml").write_text((FIXTURES / "two-rooms.toml").read_text())
    model.save("model.locbin")
    before = Path("model.locbin").read_bytes()
    session = serve(plan="site.toml", learn=True)
    assert "another site" in session.state()["input"]["alarms"][0]
    assert room_of(session, "keys", a=-50, b=-52, c=-80, d=-80) == "West"
    assert Path("model.locbin").read_bytes() == before
    assert Draft(session).save() is None
    assert not session.state()["input"]["alarms"] and "learning" in session.state()
    assert locbin.load("model.1.locbin").sensors().equals(model.sensors())


def test_a_model_of_another_site_is_set_aside_for_a_plan_that_was_just_drawn(serve, model):
    model.save("model.locbin")
    session = serve(plan="site.toml", learn=True)
    assert Draft(session).save(rooms=ROOMS, sensors=SENSORS) is None
    assert room_of(session, "keys", a=-80, b=-48, c=-72) == "East"
    assert locbin.load("model.1.locbin").sensors().equals(model.sensors())


@pytest.mark.parametrize("wall", ["[[2, 0], [2, 4]], doors = [[2, 3]]", "[[6, 0], [6, 4]], doors = [[6, 1]]"])
def test_a_model_follows_a_wall_or_a_door_that_has_only_moved(serve, wall):
    def start(wall, **options):
        rest = (FIXTURES / "two-rooms.toml").read_text()
        Path("site.toml").write_text(f"walls = [{{ points = {wall} }}]\n{rest}")
        serve(plan="site.toml", learn=True, **options).close()

    for _ in range(2):
        start("[[2, 0], [2, 4]], doors = [[2, 1]]")
    assert not Path("model.1.locbin").exists()
    start(wall)
    assert Path("model.1.locbin").exists()
    start("[[3, 0], [3, 4]]", force=True)
    assert not Path("model.2.locbin").exists()


def test_devices_that_were_ticked_with_no_plan_are_in_the_first_plan_that_is_drawn(serve, caplog):
    Path("model.devices.toml").write_text('[[devices]]\nid = "cat"\nname = "Tibbles"\n')
    assert Draft(serve(plan="site.toml")).save(rooms=ROOMS, sensors=SENSORS) is None
    assert tomllib.loads(Path("site.toml").read_text())["devices"] == [{"id": "cat", "name": "Tibbles"}]
    Path("by-hand.toml").write_text(BY_HAND)
    serve(plan="by-hand.toml")
    assert "To keep those of model.devices.toml" in caplog.text


def test_heard_devices_are_listed_nearest_first_and_the_choice_survives_a_restart(serve):
    Path("config.yaml").write_text((FIXTURES / "flat.yaml").read_text())
    options = {"config": "config.yaml", "devices": ["keys"], "learn": False}
    session = serve(**options)
    rows = [("tv", -70), ("cat", -50), ("cat", -90), ("neighbour", -95), ("glitch", 127)]
    request(session.url, "/api/readings", [{"target": tag, "parlour": level} for tag, level in rows])
    listed = request(session.url, "/page/heard")[1]["devices"]
    assert [device["target"] for device in listed] == ["cat", "tv", "neighbour", "keys"]
    assert Draft(session).save(devices=[{"id": "cat", "name": "Tibbles"}], rooms=ROOMS) is None
    session.close()
    assert tomllib.loads(Path("model.devices.toml").read_text()).keys() == {"devices"}
    again = serve(**options)
    assert {(each["name"], each["silent_s"]) for each in again.state()["devices"]} == {
        ("Tibbles", None),
        ("keys", None),
    }
    assert (
        "Passing over" in request(again.url, "/api/readings", {"target": "tv", "parlour": -70})[1]["message"]
    )


def test_each_device_leaves_after_its_own_time():
    Path("flat.devices.toml").write_text('devices = [{ id = "car", away = 600 }, { id = "cat", away = 30 }]')
    flat().save("flat.locbin")
    home = Household("keys", model="flat.locbin")
    for tag in ("car", "keys", "cat"):
        home.hear(tag, heard_in("Parlour"), every=1)
    for seconds, gone in ((20, set()), (20, {"cat"}), (100, {"cat", "keys"}), (480, {"cat", "keys", "car"})):
        home.wait(seconds)
        assert {tag for tag in ("car", "keys", "cat") if home.rooms_of(tag)[-1] == "not_home"} == gone
        assert {entry.fix.frame.tag for entry in home.engine.site_state.entries()} == {
            "car",
            "keys",
            "cat",
        } - gone


@pytest.mark.external
def test_nodes_are_heard_from_the_broker_and_a_ticked_device_gets_its_entities(serve):
    with Mosquitto() as broker:
        client = broker.client("locbin/#", "homeassistant/#")
        client.publish("espresense/rooms/a/status", "online", retain=True)
        session = serve(plan="site.toml", mqtt=broker.address)
        client.publish("espresense/devices/irk:0123/b", {"rssi": -60})
        wait_until(lambda: request(session.url, "/page/heard")[1]["sensors"] == ["a", "b"])
        assert client.latest == {}
        assert (
            Draft(session).save(rooms=ROOMS, sensors=SENSORS, devices=[{"id": "irk:0123", "name": "Phone"}])
            is None
        )
        for node, level in (("a", -80), ("b", -48), ("c", -72)):
            client.publish(f"espresense/devices/irk:0123/{node}", {"rssi": level})
        wait_until(lambda: "East" in client.latest.values())
        names = [
            json.loads(text)["name"] for topic, text in client.latest.items() if topic.endswith("/config")
        ]
        assert "Phone room" in names
        session.close()
