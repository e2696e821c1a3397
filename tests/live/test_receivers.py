"""Receivers, brokers and proxies as they really are."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, wait_until
from household import LEVELS, NODES, START_S, Household, flat, heard_in
from network import Mosquitto, request

import locbin
from locbin.formats.plans.companion import read_companion
from locbin.formats.wire.messages import LevelsTopic
from locbin.live.devices import DeviceChoice

FLAT = FIXTURES / "flat.yaml"
UUID = "11112222333344445555666677778888"


def rooms(home):
    return {target["target"]: target["room"] for target in home.service.state()["targets"]}


def alarms(session):
    return " ".join(session.state()["input"]["alarms"])


@pytest.mark.parametrize("plan", ["", FLAT], ids=["no plan", "a plan"])
def test_with_no_survey_a_board_that_hears_20_db_more_wins_no_other_room(plan):
    home = Household("phone", plan=plan)
    for _ in range(4):
        for node, level in heard_in("Parlour").items():
            home.send(f"espresense/devices/phone/{node}", {"rssi": level, "rxAdj": 20 * (node == "galley")})
        home.wait(5)
    assert [room.title() for room in home.rooms_of("phone")] == ["Parlour"]


def test_a_model_that_learns_knows_each_nodes_first_rx_adj_after_a_restart():
    home = Household("phone", plan=FLAT, learns=True)
    for rx_adj_db in (20, 26):
        home.hear(
            "phone",
            {node: level + 20 - rx_adj_db for node, level in heard_in("Sleep").items()},
            rxAdj=rx_adj_db,
        )
        assert tuple(home.frames[-1].level_dbm) == LEVELS["Sleep"]
        home.start("phone")


def test_a_bridged_node_gives_the_same_levels_as_a_direct_one():
    home = Household("*")
    bridge = LevelsTopic("site/espresense/devices/{target}/{sensor}")
    payload = b'{"rssi": -71.5, "rxAdj": 20}'
    parse = lambda: bridge.parse("site/espresense/devices/bridged/parlour", payload, False)  # noqa: E731
    home.service.intake.take("", parse, home.now)
    home.send("espresense/devices/direct/parlour", payload.decode())
    home.wait(7)
    assert [frame.level_dbm[0] for frame in home.frames] == [-51.5, -51.5]


@pytest.mark.parametrize("loudest", [-12, -1, 0, 3])
@pytest.mark.parametrize("tag", ["thermometer", None])
def test_with_levels_near_0_db_the_loudest_room_wins(loudest, tag):
    home = Household(plan="")
    for _ in range(20):
        for sensor, under in (("den", 0), ("hall", 8), ("loft", 17)):
            home.send(f"locbin/levels/{sensor}", {"rssi": loudest - under, "target": tag})
        home.wait(1)
    assert rooms(home) == {tag: "den"}


@pytest.mark.parametrize("order", [NODES, NODES[::-1]])
def test_gateways_that_each_report_once_a_minute_put_a_tag_in_one_room_from_the_first(order):
    home = Household("aabbcc001122")
    rng = np.random.default_rng(0)
    for minute in range(8):
        for node in order:
            level = heard_in("Galley")[node] + rng.integers(-1, 2).item()
            if (minute, node) != (4, "galley"):
                home.send(f"home/{node}/BTtoMQTT/AABBCC001122", {"id": "AA:BB:CC:00:11:22", "rssi": level})
            home.wait(19)
    assert home.rooms_of("aabbcc001122") == ["Galley"]


@pytest.mark.parametrize("order", [NODES, NODES[::-1]])
def test_with_no_plan_such_gateways_have_all_turned_up_before_a_room_is_published(order):
    home = Household("aabbcc001122", plan="")
    for node in order * 3:
        reading = {"id": "AA:BB:CC:00:11:22", "rssi": heard_in("Galley")[node]}
        home.send(f"home/{node}/BTtoMQTT/AABBCC001122", reading)
        home.wait(19)
    assert home.rooms_of("aabbcc001122") == ["galley"]


def test_the_turn_of_a_sensor_of_any_kind_is_measured_and_follows_a_change():
    home = Household()
    for every_s, is_held in ((15, True), (1, False)):
        for _ in range(60 // every_s):
            for node, level in heard_in("Galley").items():
                home.post({"target": "keys", "sensor": node, "rssi": level})
                home.wait(every_s)
        for _ in range(30):
            home.post({"target": "keys", "sensor": "parlour", "rssi": -75})
            home.wait(1)
        assert np.isfinite(home.frames[-1].level_dbm).all() == is_held


@pytest.mark.parametrize(
    "extra", [{"mac": "aa:01"}, {"transmitterId": "c20000000011"}, {"minor": 7}, {"who": "ann"}], ids=str
)
def test_a_key_that_may_name_the_device_is_refused_by_name_unless_there_is_a_target(extra):
    home = Household()
    with pytest.raises(locbin.LocbinError, match=f'"{min(extra)}" is not'):
        home.post(heard_in("Galley") | extra)
    row = {"sensor": "galley", "rssi": -60} | extra
    with pytest.raises(locbin.LocbinError, match=f'"{min(extra)}" is not understood'):
        home.post([{"sensor": "sleep", "rssi": -60}, row])
    assert "readings" not in home.counts()
    assert home.post(row | {"target": "keys"}) == [f'These keys are not used: "{min(extra)}".']


@pytest.mark.parametrize("time", [START_S - 86_400, 1000 * (START_S + 3600), "2026-03-05T09:00:00Z", "noon"])
def test_a_time_that_is_not_now_is_refused_by_name(time):
    with pytest.raises(locbin.LocbinError, match='"timestamp"'):
        Household().post(heard_in("Sleep") | {"timestamp": time})


def test_a_date_counts_as_a_rows_time_only_if_it_has_a_time_of_day():
    row = heard_in("Sleep") | {"target": "keys"}
    with pytest.raises(locbin.LocbinError, match='"date" is over a day behind'):
        Household().post(row | {"date": "2020-01-01T00:00:00Z"})
    assert Household().post(row | {"date": "2027-01-15"}) == ['These keys are not used: "date".']


def test_a_rows_own_time_is_used_and_one_that_is_no_date_is_remarked_on():
    home = Household(log="log.csv")
    assert home.post(heard_in("Sleep") | {"target": "keys", "time": START_S - 20.5}) == []
    assert "time" in home.post(heard_in("Sleep") | {"target": "cat", "time": 12.5})[0]
    home.wait(1)
    assert pd.read_csv("log.csv")["time"].tolist() == [START_S - 20.5, START_S]


def test_a_scans_magnetometer_is_no_sensor():
    home = Household()
    assert (
        home.post({"d": "phone", "s": {"bluetooth": heard_in("Sleep"), "magnetometer": {"x": -40.2}}}) == []
    )


@pytest.mark.parametrize("chosen", [("c2:00:00:00:00:21", "c2:00:00:00:00:22"), ("*",)])
def test_beacons_of_one_batch_are_told_apart(chosen):
    home = Household(*chosen)
    for _ in range(3):
        for minor, room in ((1, "Parlour"), (2, "Sleep")):
            for node, level in heard_in(room).items():
                reading = {"id": f"C2:00:00:00:00:2{minor}", "rssi": level, "major": 1, "minor": minor}
                home.send(f"home/{node}/BTtoMQTT/{UUID}", reading)
        home.wait(5)
    assert [room for _, room in sorted(rooms(home).items())] == ["Parlour", "Sleep"]


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        (("c20000000001", "c20000000002"), {"c20000000001": "Parlour", "c20000000002": "Sleep"}),
        (("*",), {"tile:x": "Parlour", "c20000000002": "Sleep"}),
        (("tile:x",), {"tile:x": "Parlour"}),
    ],
)
def test_tags_that_share_an_id_are_told_apart_by_their_addresses(chosen, expected):
    home = Household(*chosen)
    for _ in range(12):
        home.hear("tile:x", heard_in("Parlour"), every=1, mac="c20000000001")
        home.hear("tile:x", heard_in("Sleep"), every=1, mac="c20000000002")
    assert rooms(home) == expected


def test_a_phone_that_sends_from_two_changing_addresses_is_one_device():
    home = Household("*")
    for address in ["4a0000000001", "7b0000000002"] * 8:
        home.hear("phone:ann", heard_in("Parlour"), every=1, mac=address)
    assert rooms(home) == {"phone:ann": "Parlour"}


def test_a_node_that_was_renamed_or_removed_is_no_room_and_no_fault():
    home = Household("phone", plan="")
    for node, status in (("old", "offline"), ("den", "online"), ("hall", "online"), ("loft", "online")):
        home.send(f"espresense/rooms/{node}/status", status, retained=True)
    home.wait(3)
    assert home.engine.names == ("den", "hall", "loft") and home.service.state()["faults"] == {}
    home.send("espresense/rooms/loft/status", "")
    home.wait(3)
    assert home.engine.names == ("den", "hall") and "locbin/rooms/loft" not in home.retained


def test_the_companions_names_match_ids_and_a_node_that_moves_is_a_device():
    more = "  - {name: Robot, stationary: false}\ndevices: [{name: Ann Watch}]\n"
    Path("config.yaml").write_text(FLAT.read_text() + more)
    companion = read_companion("config.yaml")
    home = Household()
    home.start(chosen=DeviceChoice(companion.devices, carried=companion.carried))
    for tag in ("ann_watch", "node:robot", "node:sleep", "bob_watch"):
        home.hear(tag, heard_in("Galley"))
    assert rooms(home) == {"ann_watch": "Galley", "node:robot": "Galley"}


def test_names_that_would_share_a_topic_each_get_their_own_and_keep_it():
    home = Household("Key Tag")
    for chosen in (("key_tag", "Key Tag"), ("Key Tag", "key_tag")):
        home.start(*chosen)
        home.hear("Key Tag", heard_in("Parlour"))
        home.hear("key_tag", heard_in("Sleep"))
        assert home.changes["locbin/devices/key_tag/room"] == ["Parlour"] and home.rooms_of("key_tag") == [
            "Sleep"
        ]
        assert sum("/device_tracker/" in topic for topic in home.retained) == 2


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_second_bath_leaves_the_first_its_topic(is_restarted):
    sensors = 'sensors = [{ name = "a", x = 1, y = 1 }, { name = "b", x = 3, y = 3 }]\n'
    bath = '{ name = "Bath", rectangle = [0, 0, 4, 4] }'
    Path("site.toml").write_text(f"{sensors}rooms = [{bath}]")
    home = Household(plan="site.toml")
    upper = bath.replace("{", '{ floor = "1",')
    floors = 'floors = [{ name = "0" }, { name = "1" }]'
    Path("site.toml").write_text(f"{sensors}rooms = [{bath}, {upper}]\n{floors}")
    for _ in range(2):
        home.start() if is_restarted else home.service.rebuild()
        assert home.topics.rooms["Bath (0)"] == "locbin/rooms/bath" != home.topics.rooms["Bath (1)"]
    assert home.changes["locbin/rooms/bath"] == ["0"]


def test_an_entitys_id_does_not_follow_the_plans_name():
    shutil.copy(FIXTURES / "two-rooms.toml", "site.toml")
    config = json.loads(
        Household("Ann", plan="site.toml").retained["homeassistant/sensor/locbin/room_ann/config"]
    )
    assert config["default_entity_id"] == "sensor.locbin_ann_room" == f"sensor.{config['object_id']}"


@pytest.mark.external
@pytest.mark.parametrize(
    ("allowed", "words"),
    [
        (["locbin/#", "homeassistant/#"], "let this user read espresense/devices"),
        (["espresense/#", "homeassistant/#"], "publish and read locbin/status"),
        (["espresense/#", "locbin/#"], "publish and read homeassistant/"),
    ],
)
def test_what_the_brokers_rules_forbid_in_silence_raises_an_alarm_until_they_are_mended(
    serve, monkeypatch, allowed, words
):
    monkeypatch.setattr("locbin.live.sources.broker.CHECK_S", 0.2)
    rules = Path("rules").resolve()
    rules.write_text("".join(f"topic readwrite {topic}\n" for topic in allowed))
    with Mosquitto(f"acl_file {rules}") as broker:
        session = serve(flat(), mqtt=broker.address)
        wait_until(lambda: words in alarms(session))
        rules.write_text("topic readwrite #\n")
        broker.reload()
        client = broker.client()
        wait_until(lambda: client.publish("locbin/levels/sleep", -60) or not alarms(session))
        session.close()


@pytest.mark.external
def test_a_broker_that_retains_nothing_is_used_all_the_same(serve):
    with Mosquitto("retain_available false") as broker:
        client = broker.client("locbin/#")
        session = serve(flat(), mqtt=broker.address)
        client.publish("locbin/levels", heard_in("Sleep") | {"target": "keys"})
        client.sees("locbin/rooms/sleep", "1")
        assert "retains nothing" in str(session.state()["input"]["notes"])
        session.close()


def test_a_proxy_may_drop_the_hosts_port_and_a_sender_may_add_a_slash(serve):
    url = serve(flat()).url
    proxied = {"Host": "pi.example", "Origin": "https://pi.example:8443"}
    assert request(url, "/api/readings/", heard_in("Sleep"), proxied)[0] == 200
    assert request(url, "/api/readings", heard_in("Sleep"), proxied | {"Host": "pi.example:443"})[0] == 403
