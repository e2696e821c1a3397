"""Phones' keys stay secret, neighbours are not followed, and sites on one broker leave each other alone."""

import json
import re
import shutil
from hashlib import sha256
from pathlib import Path

import pandas as pd
import pytest
from conftest import FIXTURES, wait_until
from household import Household, flat, heard_in
from network import Mosquitto, request

import locbin
from locbin.formats.plans.companion import Patterns
from locbin.live.devices import DeviceChoice

SECRET = "0123456789abcdef" * 2
KEY = f"irk:{SECRET}"
PHONE = f"phone:{sha256(SECRET.encode()).hexdigest()[:12]}"
NEIGHBOUR = {"parlour": -88, "galley": -84, "sleep": -93}


def all_that_is_shown(home):
    snapshot = home.engine.site_state.snapshot()
    return str([home.changes, snapshot, home.service.census.candidates(), home.diagnostics.record()]).lower()


def entities(retained):
    return {topic for topic, payload in retained.items() if topic.endswith("/config") and payload}


@pytest.mark.parametrize("chosen", [KEY, KEY.upper(), PHONE, "irk:*", "irk:0123*", "*"])
@pytest.mark.parametrize("alias", ["", "phone:ann"])
def test_a_phone_can_be_chosen_by_its_key_which_is_then_shown_nowhere(chosen, alias):
    home = Household(chosen)
    if alias:
        settings = {"id": alias, "name": KEY}
        home.send(f"espresense/settings/{KEY}/config", settings, retained=True)
    home.hear(alias or KEY, heard_in("Galley"), name=KEY)
    home.send(f"espresense/devices/{KEY}/galley", "{")
    assert home.rooms_of(alias if alias and chosen == "*" else PHONE) == ["Galley"]
    assert SECRET not in all_that_is_shown(home)


def test_a_phone_that_is_chosen_by_a_wildcard_keeps_its_entities_through_a_restart():
    home = Household("irk:*")
    home.hear(KEY, heard_in("Galley"))
    home.start("irk:*")
    assert home.rooms_of(PHONE) == ["Galley"]


def test_a_phone_can_be_excluded_by_its_key():
    home = Household()
    home.start(chosen=DeviceChoice(Patterns(("*",)), Patterns((KEY,))))
    home.hear(KEY, heard_in("Galley"))
    assert home.engine.site_state.entries() == []


def test_the_topics_in_which_an_earlier_release_left_a_key_are_cleared():
    home = Household()
    old = f"irk_{SECRET}_0a1b2c3d"
    home.retained = {
        f"locbin/devices/{old}/room": "Galley",
        f"locbin/devices/{old}/attributes": json.dumps({"target": KEY, "name": None}),
        f"homeassistant/sensor/locbin/room_{old}/config": "{}",
    }
    home.start("*")
    assert SECRET not in str(home.retained)


def test_a_key_reaches_neither_the_page_nor_the_log_and_stays_in_the_plan_as_typed(serve):
    typed = f'devices = [{{ id = "{KEY}" }}]\n' + (FIXTURES / "two-rooms.toml").read_text()
    Path("site.toml").write_text(typed)
    session = serve(plan="site.toml", log="heard.csv")
    request(session.url, "/api/readings", {"target": KEY, "a": -50, "b": -60, "c": -70, "d": -70})
    assert wait_until(lambda: session.state()["targets"])[0]["target"] == PHONE
    replies = [request(session.url, path)[1] for path in ("/page/plan", "/page/heard", "/api/state")]
    assert SECRET not in f"{replies} {Path('heard.csv').read_text()}"
    version = replies[0]["version"]
    replies[0]["lists"]["devices"][0]["name"] = "Ann"
    request(session.url, "/page/save", {"base": version, "seen": version, "lists": replies[0]["lists"]})
    assert Path("site.toml").read_text() == typed.replace(f'"{KEY}"', f'"{KEY}", name = "Ann"')


def test_a_key_in_an_old_log_does_not_reach_a_result():
    found = flat().locate(pd.DataFrame([heard_in("Galley") | {"target": KEY}]))
    assert found["target"].tolist() == [PHONE]


@pytest.mark.parametrize("topic", ["espresense/devices/next-door/{}", "home/{}/BTtoMQTT/next-door"])
def test_an_overheard_device_is_only_listed_until_it_is_chosen(topic):
    home = Household()
    for chosen, count in (((), "0"), (("*",), "1")):
        home.start(*chosen)
        for _ in range(3):
            for node, level in NEIGHBOUR.items():
                home.send(topic.format(node), {"rssi": level})
            home.wait(5)
        assert home.retained["locbin/count"] == count and bool(home.frames) == bool(chosen)
        assert [each["target"] for each in home.service.census.candidates()] == ["next-door"]
        assert ('under "Set up"' in str(home.diagnostics.record()["alarms"])) != bool(chosen)


@pytest.fixture(scope="module")
def other_site():
    return locbin.load(FIXTURES / "format-5.locbin")


@pytest.mark.parametrize("has_claimed", [True, False], ids=["this release", "an earlier release"])
def test_a_site_removes_its_own_old_entities_and_none_of_anothers(other_site, has_claimed):
    home = Household("phone", "keys")
    home.hear("phone", heard_in("Galley"))
    theirs = {topic: text for topic, text in home.retained.items() if has_claimed or "/sites/" not in topic}
    other = Household(model=other_site)
    other.retained = dict(theirs)
    other.start("tag")
    other.start("*")
    assert theirs.keys() <= other.retained.keys() and other.retained["locbin/devices/phone/room"] == "Galley"
    assert "tracker_tag" not in str(entities(other.retained))
    assert "Another site" in str(other.diagnostics.record()["notes"])
    home.retained = dict(other.retained)
    home.start("phone")
    gone = entities(other.retained) - entities(home.retained)
    assert {topic.split("/")[-2] for topic in gone} == {"room_keys", "tracker_keys"}


def test_a_site_in_another_folder_is_another_though_its_sensors_have_the_same_names(monkeypatch):
    plan = (FIXTURES / "flat.yaml").read_text()
    Path("upstairs").mkdir()
    Path("upstairs/flat.yaml").write_text(plan.replace("name: Sleep", "name: Study"))
    home = Household("phone")
    monkeypatch.chdir("upstairs")
    other = Household(model=locbin.train(no_survey=True, plan="flat.yaml"))
    other.retained = dict(home.retained)
    other.start()
    assert "locbin/rooms/study" in other.retained and entities(home.retained) <= entities(other.retained)


def test_a_site_in_the_same_folder_is_another_though_its_rooms_have_the_same_names():
    plan = (FIXTURES / "two-rooms.toml").read_text()
    Path("cottage.toml").write_text(re.sub(r'name = "(\w)"', r'name = "far-\1"', plan))
    home = Household("phone", model=locbin.train(no_survey=True, plan=FIXTURES / "two-rooms.toml"))
    cottage = Household(model=locbin.train(no_survey=True, plan="cottage.toml"))
    cottage.retained = dict(home.retained)
    cottage.start()
    assert entities(home.retained) < entities(cottage.retained)


@pytest.mark.external
def test_a_replay_publishes_nothing_among_the_topics_of_a_running_site(serve, model, readings):
    with Mosquitto() as broker:
        client = broker.client("#")
        serve(flat(), mqtt=broker.address, devices=["phone"])
        client.sees("locbin/status", "online")
        before = dict(client.latest)
        replay = serve(model, mqtt=broker.address, replay=readings)
        wait_until(lambda: "publishes nothing" in str(replay.state()["input"]["alarms"]))
        wait_until(lambda: replay.state()["targets"])
        assert client.latest == before


def test_an_old_log_is_shut_to_other_users_when_it_is_added_to(serve):
    Path("heard.csv").touch()
    Path("heard.csv").chmod(0o664)
    serve(flat(), log="heard.csv")
    assert Path("heard.csv").stat().st_mode & 0o777 == 0o660


@pytest.mark.parametrize("demo", [{"demo": True}, {"home_assistant": "demo"}])
@pytest.mark.external
def test_a_demo_has_topics_of_its_own_and_hears_no_real_receiver(serve, demo):
    with Mosquitto() as broker:
        client = broker.client("#")
        serve(flat(), mqtt=broker.address, devices=["phone"])
        client.sees("locbin/status", "online")
        before = dict(client.latest)
        session = serve(mqtt=broker.address, **demo)
        wait_until(lambda: client.latest.get("locbin-demo/count", "0") != "0")
        client.publish("espresense/devices/watch/kitchen", {"rssi": -50})
        client.publish("locbin-demo/levels/kitchen", "no number")
        wait_until(lambda: session.state()["input"]["counts"]["malformed"])
        assert "watch" not in str(request(session.url, "/page/heard"))
        assert before.items() <= client.latest.items()


@pytest.mark.parametrize("demo", [{"demo": True}, {"home_assistant": "demo"}])
def test_a_demo_adds_nothing_to_a_real_survey(serve, demo):
    shutil.copy(FIXTURES / "recorded-1.csv", "survey.csv")
    with pytest.raises(locbin.LocbinError, match="not the demo's"):
        serve(record="survey.csv", **demo)


def test_no_model_learns_from_a_demo(serve):
    with pytest.raises(locbin.LocbinError, match="simulated"):
        serve(home_assistant="demo", plan=FIXTURES / "flat.yaml", learn=True)
