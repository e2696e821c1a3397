"""What goes wrong in real homes: devices with two names, nodes that hang or fail, and brokers that refuse."""

import json
import subprocess
from pathlib import Path

import pytest
import trustme
from conftest import FIXTURES, installed, wait_until
from household import NODES, Household, flat, heard_in
from network import Mosquitto, free_port

import locbin
from locbin.formats.plans.companion import read_companion
from locbin.live.devices import DeviceChoice

KEY = "irk:" + "a1" * 16
PHONE = "phone:ca3842ff1bf0"
UUID = "FEEDFACE-0000-4000-8000-0000C0FFEE01"


def entity_names(home):
    return {json.loads(text)["name"] for topic, text in home.retained.items() if topic.endswith("/config")}


def all_online(home):
    for node in NODES:
        home.send(f"espresense/rooms/{node}/status", "online")


@pytest.mark.parametrize(
    ("chosen", "tag"),
    [(("*",), "phone:ann"), ((KEY,), PHONE), (("Phone:Ann",), "Phone:Ann"), (("irk:*",), PHONE)],
)
def test_a_phone_under_its_key_and_its_alias_is_one_device(chosen, tag):
    home = Household(*chosen)
    settings = {"id": "phone:ann", "name": "Ann's phone"}
    home.send(f"espresense/settings/{KEY}/config", settings, retained=True)
    home.hear(KEY, {"parlour": -58}, every=0)
    home.hear("phone:ann", {"galley": -74, "sleep": -84})
    assert home.present() == [tag] and home.retained["locbin/count"] == "1"
    assert len(home.engine.site_state.snapshot()["levels"]) == 3
    assert "a1a1" not in str(entity_names(home))


@pytest.mark.parametrize("chosen", [("*",), ("Aa:Bb:Cc:00:11:22",)])
def test_an_address_is_one_device_however_it_is_spelt_also_after_a_restart(chosen):
    home = Household(*chosen)
    spellings = ["AA:BB:CC:00:11:22", "aabbcc001122", "aa-bb-cc-00-11-22"]
    for _ in range(2):
        for spelling in spellings:
            home.hear(spelling, heard_in("Galley"))
        assert len(home.present()) == 1
        assert sum(topic.endswith("/room") for topic in home.changes) == len(chosen)
        home.start(*chosen)
        spellings.reverse()


@pytest.mark.parametrize("chosen", [("*",), (UUID.lower(),), ("4a0000000001",)])
def test_a_beacon_whose_address_changes_goes_by_the_uuid_in_its_topic(chosen):
    home = Household(*chosen)
    for address in ("4A:00:00:00:00:01", "4A:00:00:00:00:02", "4A:00:00:00:00:03"):
        for node, level in heard_in("Sleep").items():
            home.send(f"home/{node}/BTtoMQTT/{UUID}", {"id": address, "rssi": level})
        home.wait(100)
    assert home.present() == [UUID if chosen == ("*",) else chosen[0]]


def test_the_companions_wildcards_match_and_its_names_are_shown():
    home = Household()
    home.start(chosen=DeviceChoice(read_companion(FIXTURES / "devices.yaml").devices))
    for tag in ("keys:1", "keys:12", KEY, "irk:" + "b2" * 16):
        home.hear(tag, heard_in("Galley"))
    assert {name for name in entity_names(home) if name.endswith(" room")} == {
        "keys:1 room",
        "Work phone room",
    }
    shown = [device["name"] for device in home.service.census.candidates()] + home.diagnostics.record()[
        "notes"
    ]
    assert "Work phone" in shown and "a1a1" not in str(shown) and "b2b2" not in str(shown)


@pytest.mark.parametrize(("level", "has_hung"), [(-61.37, True), (-61.0, False)])
def test_a_node_that_repeats_one_level_with_decimals_has_hung(level, has_hung):
    home = Household("phone")
    home.hear("phone", heard_in("Galley"))
    home.hear("phone", {"galley": level}, times=40)
    assert home.rooms_of("phone") == (["Galley", "not_home"] if has_hung else ["Galley"])
    assert home.retained["locbin/sensors/galley"] == ("hung" if has_hung else "online")
    assert ("galley" in home.service.sensors.faults()) == has_hung
    home.hear("phone", heard_in("Galley"))
    assert home.retained["locbin/sensors/galley"] == "online" and home.rooms_of("phone")[-1] == "Galley"


def test_a_node_has_hung_whichever_device_it_reported_last():
    home = Household()
    home.hear("phone", {"galley": -61.37})
    home.hear("tag", {"galley": -70.5})
    home.hear("phone", {"galley": -61.37}, times=10)
    assert home.retained["locbin/sensors/galley"] == "hung"


@pytest.mark.parametrize(("levels", "place"), [({"sleep": -66}, "Sleep"), ({"sleep": -90}, "home")])
def test_a_device_whose_only_node_is_offline_keeps_its_place_through_a_restart(levels, place):
    home = Household("car")
    all_online(home)
    home.hear("car", levels, times=6)
    home.start("car")
    home.send("espresense/rooms/sleep/status", "offline")
    home.wait(300)
    assert home.rooms_of("car") == [place]


def test_a_node_whose_other_levels_vary_has_not_hung():
    home = Household("*")
    for step in range(15):
        home.hear("plant", {"galley": -70.5}, every=0)
        home.hear("phone", {"galley": -60.5 - step})
    assert set(home.changes["locbin/sensors/galley"]) == {"online"}


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_device_keeps_its_room_for_an_hour_while_its_only_node_is_offline(comes_back):
    home = Household("car", "phone")
    all_online(home)
    home.hear("car", {"sleep": -66}, times=6)
    home.hear("phone", heard_in("Sleep"), every=30)
    home.hear("car", {"sleep": -66}, every=0)
    home.send("espresense/rooms/sleep/status", "offline")
    home.wait(3000)
    assert home.rooms_of("car") == ["Sleep"] and home.present() == ["car"]
    assert home.rooms_of("phone") == ["Sleep", "not_home"]
    assert home.retained["locbin/sensors/sleep"] == "offline"
    if comes_back:
        home.send("espresense/rooms/sleep/status", "online")
    home.wait(100)
    assert home.rooms_of("car") == ["Sleep"]
    home.wait(30 if comes_back else 510)
    assert home.rooms_of("car") == ["Sleep", "not_home"] and home.present() == []


@pytest.mark.parametrize("is_surveyed", [True, False])
@pytest.mark.parametrize("nodes_say_so", [True, False])
def test_a_car_in_the_drive_is_home_and_in_no_room(is_surveyed, nodes_say_so):
    home = Household(
        "car", model=flat() if is_surveyed else locbin.train(no_survey=True, plan=FIXTURES / "flat.yaml")
    )
    if nodes_say_so:
        all_online(home)
    for _ in range(2):
        for _ in range(40):
            home.hear("neighbour", {"galley": -90}, every=0)
            home.hear("car", {"galley": -90})
        assert home.rooms_of("car")[-1] == "home" and "not_home" not in home.rooms_of("car")
        assert home.retained["locbin/rooms/galley"] == home.retained["locbin/count"] == "0"
        home.start("car")
    assert not nodes_say_so or home.rooms_of("car") == ["home"]
    home.wait(125)
    assert home.rooms_of("car")[-1] == "not_home"


@pytest.mark.external
def test_the_last_will_of_a_run_before_a_power_cut_is_put_right(serve):
    with Mosquitto() as broker, serve(flat(), mqtt=broker.address):
        client = broker.client("locbin/status")
        client.sees("locbin/status", "online")
        client.latest.clear()
        client.publish("locbin/status", "offline", retain=True)
        client.sees("locbin/status", "online")


@pytest.mark.external
def test_a_certificate_that_fails_on_a_retry_is_named(serve):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("broker.pem")
    port = free_port()
    broker = Mosquitto(f"listener {port} 127.0.0.1", "certfile broker.pem", "keyfile broker.pem")
    trustme.CA().cert_pem.write_to_path("another.pem")
    session = serve(flat(), mqtt=f"mqtts://127.0.0.1:{port}", mqtt_ca="another.pem", wait_for_broker=True)
    assert "cannot be reached" in str(session.state()["input"]["alarms"])
    with broker:
        wait_until(lambda: "not trusted" in str(session.state()["input"]["alarms"]))


@pytest.mark.external
def test_a_subscription_that_is_refused_is_named_and_asked_for_again(serve, monkeypatch, caplog):
    """Only mosquitto's plugin for dynamic security refuses one; its file of rules stays silent."""
    plugins = list(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"))
    if not plugins:
        pytest.skip("mosquitto has no plugin for dynamic security here")
    caplog.set_level("INFO")
    monkeypatch.setattr("locbin.live.sources.broker.CHECK_S", 0.2)
    subprocess.run(
        [installed("mosquitto_ctrl"), "dynsec", "init", "rules.json", "admin", "secret"], check=True
    )
    rules = json.loads(Path("rules.json").read_text())
    denied = {"acltype": "subscribePattern", "topic": "espresense/devices/#"}
    rules |= {
        "defaultACLAccess": dict.fromkeys(
            ("publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"), True
        ),
        "roles": [*rules["roles"], {"rolename": "guest", "acls": [denied | {"allow": False}]}],
        "groups": [{"groupname": "guests", "roles": [{"rolename": "guest"}]}],
        "anonymousGroup": "guests",
    }
    Path("rules.json").write_text(json.dumps(rules))
    with Mosquitto(
        f"plugin {plugins[0]}", f"plugin_opt_config_file {Path('rules.json').resolve()}"
    ) as broker:
        session = serve(flat(), mqtt=broker.address)
        assert "espresense/devices/+/+" in session.state()["input"]["alarms"][0]
        assert "Listening" not in caplog.text
        broker._account = "admin", "secret"
        command = {"command": "removeRoleACL", "rolename": "guest", **denied}
        broker.client().publish("$CONTROL/dynamic-security/v1", {"commands": [command]})
        client = broker.client()
        wait_until(
            lambda: client.publish("locbin/levels/sleep", -60) or not session.state()["input"]["alarms"]
        )
        session.close()
