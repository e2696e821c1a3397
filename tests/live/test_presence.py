import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES
from household import LEVELS, NODES, Household, flat, heard_in

import locbin
from locbin.formats.plans.companion import Patterns
from locbin.live.devices import DeviceChoice
from locbin.live.publisher import MOST_BY_WILDCARD


def test_an_idle_phone_stays_at_home_changes_room_at_its_next_word_and_leaves_after_two_minutes():
    home = Household("phone")
    home.hear("phone", heard_in("Parlour"), every=22, times=10)
    home.hear("phone", heard_in("Sleep"), every=2)
    assert home.rooms_of("phone") == ["Parlour", "Sleep"] and home.changes["locbin/count"] == ["0", "1"]
    home.wait(115)
    assert home.rooms_of("phone")[-1] == "Sleep" and len(home.engine.site_state.entries()) == 1
    home.wait(5)
    assert home.rooms_of("phone")[-1] == "not_home" and not home.engine.site_state.entries()


@pytest.mark.parametrize("is_surveyed", [True, False])
def test_a_move_is_published_once_the_old_rooms_level_is_no_longer_held(is_surveyed):
    model = flat() if is_surveyed else locbin.train(no_survey=True, plan=FIXTURES / "flat.yaml")
    home = Household("fob", model=model)
    for row in pd.read_csv(FIXTURES / "moved-room.csv")[list(NODES)][:11].to_dict("records"):
        home.hear("fob", {node: level for node, level in row.items() if pd.notna(level)}, every=4)
    assert home.rooms_of("fob") == ["Parlour", "Sleep"]


def test_an_idle_phone_that_lies_between_two_rooms_is_not_tossed_between_them():
    home = Household("phone")
    rng = np.random.default_rng(0)
    between = np.mean([LEVELS["Parlour"], LEVELS["Galley"]], axis=0) - [2, 2, 0]
    heard = pd.DataFrame(rng.normal(between, 1.5, (60, 3)), columns=list(NODES))
    for levels in heard.to_dict("records"):
        home.hear("phone", levels, every=30)
    fixes = locbin.Model(home.engine.site_state.layout.trained).locate(heard, targets=1)["room"]
    assert sum(before != after for before, after in pairwise(fixes)) > 10
    assert len(home.rooms_of("phone")) <= 2


@pytest.mark.parametrize("is_surveyed", [True, False])
@pytest.mark.parametrize("room", LEVELS)
def test_a_device_that_one_node_hears_is_in_that_nodes_room(room, is_surveyed):
    model = flat() if is_surveyed else locbin.train(no_survey=True, plan=FIXTURES / "flat.yaml")
    home = Household("phone", "keys", model=model)
    for node in NODES:
        home.send(f"espresense/rooms/{node}/status", "online")
    home.hear("phone", {room.lower(): -70}, times=30)
    assert home.rooms_of("phone") == [room] and not home.engine.site_state.snapshot()["faults"]
    home.hear("keys", heard_in("Parlour") | {"galley": -71}, times=40)
    home.hear("keys", {room.lower(): -70}, times=7)
    assert home.rooms_of("keys")[-1] == room


def test_one_packet_that_only_a_far_node_caught_moves_nobody():
    home = Household("phone")
    for levels in [heard_in("Parlour"), heard_in("Parlour"), {"sleep": -84}, {"galley": -74}] * 5:
        home.hear("phone", levels, every=22)
    assert home.rooms_of("phone") == ["Parlour"]


@pytest.mark.parametrize("level", range(-92, -68, 4))
def test_a_faint_device_at_the_edge_settles_on_one_answer(level):
    home = Household("phone")
    rng = np.random.default_rng(-level)
    for node in NODES:
        home.send(f"espresense/rooms/{node}/status", "online")
    for _ in range(200):
        home.hear("phone", {"sleep": round(rng.normal(level, 2))})
    assert 1 <= len(home.rooms_of("phone")) <= 2


def test_through_a_restart_rooms_and_counts_stand_until_there_is_news_or_the_time_is_up():
    home = Household("phone", "keys:*", "watch")
    for tag, room in (("phone", "Parlour"), ("keys:a", "Sleep"), ("watch", "Sleep")):
        home.hear(tag, heard_in(room))
    before = dict(home.retained)
    home.start("phone", "keys:*", "watch")
    home.wait(60)
    assert home.retained == before
    home.hear("phone", heard_in("Galley"))
    home.hear("watch", heard_in("Sleep"), every=60)
    assert home.rooms_of("phone") == ["Parlour", "Galley"] and home.rooms_of("watch") == ["Sleep"]
    assert home.rooms_of("keys:a") == ["Sleep", "not_home"]
    assert home.changes["locbin/count"] == ["0", "1", "2", "3", "2"]


def test_just_after_a_restart_a_doubtful_fix_does_not_overrule_the_room_that_was_recalled():
    home = Household("phone")
    home.hear("phone", heard_in("Parlour"))
    home.start("phone")
    home.hear("phone", {"galley": -70}, times=10)
    assert home.rooms_of("phone") == ["Parlour"]
    home.hear("phone", {"galley": -70}, times=20)
    assert home.rooms_of("phone") == ["Parlour", "Galley"]


def test_through_a_restart_a_room_stays_occupied_by_a_device_without_an_entity():
    home = Household()
    home.send("locbin/levels", heard_in("Parlour") | {"target": "phone"})
    home.wait(5)
    home.start()
    home.wait(30)
    home.send("locbin/levels", heard_in("Galley") | {"target": "phone"})
    home.wait(5)
    assert home.changes["locbin/count"] == ["0", "1"] and home.retained["locbin/rooms/parlour"] == "0"


def test_with_every_node_offline_it_is_unavailable_and_nobody_leaves():
    home = Household("phone")
    home.hear("phone", heard_in("Galley"))
    for node in NODES:
        assert home.retained["locbin/status"] == "online"
        home.send(f"espresense/rooms/{node}/status", "offline")
        home.wait(1)
    home.wait(600)
    assert home.retained["locbin/status"] == "offline"
    home.send("espresense/rooms/sleep/status", "online")
    home.wait(110)
    assert home.retained["locbin/status"] == "online" and home.rooms_of("phone") == ["Galley"]
    home.wait(15)
    assert home.rooms_of("phone") == ["Galley", "not_home"]


def test_nobody_leaves_because_the_broker_was_down():
    home = Household("phone")
    home.hear("phone", heard_in("Galley"))
    home.publisher.fall_silent()
    home.wait(900)
    home.connect()
    home.wait(60)
    assert home.rooms_of("phone") == ["Galley"]


@pytest.mark.parametrize("devices", [(), ("*",)])
def test_nodes_that_hear_each_other_are_links_and_never_counted(devices):
    home = Household(*devices)
    links = []
    home.service.intake.on_link = links.append
    for tag in ("node:Parlour", "node:shed", "iBeacon:e5ca1ade-f007-ba11-0000-000000000000-7-9", "sleep"):
        home.hear(tag, {"galley": -60}, times=3)
    assert home.changes["locbin/count"] == ["0"] and not home.engine.site_state.entries()
    assert {"parlour", "sleep"} <= {link.tag for link in links}


def levels_taken(home, rx_adj_db):
    home.hear(
        "phone", {node: level - rx_adj_db for node, level in heard_in("Sleep").items()}, rxAdj=rx_adj_db
    )
    return tuple(home.frames[-1].level_dbm)


def test_retuning_rx_adj_changes_nothing():
    home = Household("phone")
    assert [levels_taken(home, rx_adj_db) for rx_adj_db in (12, -5, 0)] == [LEVELS["Sleep"]] * 3


def test_a_survey_with_levels_as_they_were_sent_is_not_shifted_by_rx_adj_nor_by_its_retuning():
    long = (
        pd.read_csv(FIXTURES / "flat.csv")
        .reset_index(names="frame")
        .melt(["frame", "x", "y"], None, "sensor", "rssi")
    )
    long = long.assign(time=long.frame, cell="", floor="main").sort_values("frame")
    long[["frame", "time", "cell", "x", "y", "floor", "sensor", "rssi"]].to_csv("old.csv", index=False)
    locbin.train("old.csv", plan=FIXTURES / "flat.yaml", cells=2).save("old.locbin")
    home = Household("phone", model=locbin.load("old.locbin"))
    assert levels_taken(home, 12) == levels_taken(home, 20) == tuple(np.array(LEVELS["Sleep"]) - 12)
    assert not locbin.load(FIXTURES / "format-1.locbin")._trained.settings.rx_adj_added
    assert flat()._trained.settings.rx_adj_added


def entities(home):
    return {json.loads(p)["name"] for topic, p in home.retained.items() if topic.endswith("/config")}


def test_a_wildcard_gives_each_device_that_it_matches_its_entities_up_to_a_limit():
    home = Household("phone:*", "[x]")
    for tag in ("Phone:ann", "watch:ann", "x"):
        home.hear(tag, heard_in("Galley"))
    assert {name for name in entities(home) if name.endswith(" room")} == {"Phone:ann room", "[x] room"}
    for number in range(MOST_BY_WILDCARD + 5):
        home.hear(f"phone:{number}", heard_in("Galley"), every=0)
    home.wait(1)
    assert sum(name.endswith(" room") for name in entities(home)) == MOST_BY_WILDCARD + 1


def test_devices_are_chosen_and_excluded_by_id_or_by_name_also_after_a_restart():
    home = Household()
    for _ in range(2):
        home.start(chosen=DeviceChoice(Patterns(("tile:*",), ("*",)), Patterns(("tile:bin",), ("TV*",))))
    for tag, name in (("tile:a", ""), ("tile:bin", ""), ("irk:1", "Ann"), ("irk:2", ""), ("irk:3", "tv 2")):
        home.hear(tag, heard_in("Galley"), name=name)
    home.start(chosen=DeviceChoice(Patterns(("tile:*",), ("*",))))
    assert {name for name in entities(home) if name.endswith(" room")} == {"tile:a room", "irk:1 room"}


def test_what_is_no_longer_configured_is_removed_and_no_longer_counted():
    home = Household("phone", "keys:*")
    for tag in ("phone", "keys:a"):
        home.hear(tag, heard_in("Galley"))
    Path("flat.yaml").write_text(
        (FIXTURES / "flat.yaml").read_text().replace("name: Sleep, points", "name: Den, points")
    )
    home.model = locbin.train(FIXTURES / "flat.csv", plan="flat.yaml", cells=2)
    home.start("phone")
    of_the_node = {"locbin/sensors/sleep", "homeassistant/binary_sensor/locbin/sensor_sleep/config"}
    assert {topic for topic in home.retained if "keys" in topic or "sleep" in topic} == of_the_node
    assert home.retained["locbin/count"] == "1" and {"phone room", "Den occupancy"} <= entities(home)


def test_a_guess_that_nothing_explains_does_not_move_a_device():
    home = Household("phone")
    home.hear("phone", heard_in("Parlour"), every=25)
    home.hear("phone", {"parlour": -95, "galley": -40, "sleep": -40}, times=40)
    (entry,) = home.engine.site_state.entries()
    assert entry.fix.status == "unexplained" and entry.rooms != ["Parlour"]
    assert home.rooms_of("phone") == ["Parlour"]
    attributes = json.loads(home.retained[home.topics.attributes_of("phone")])
    assert attributes["status"] == "unexplained" and attributes["x"] < 4 and attributes["floor"] == "Main"


def test_gateways_are_read_as_nodes_are():
    home = Household("aa:bb:cc:00:11:22")
    for node, level in heard_in("Sleep").items():
        home.send(f"home/{node.title()}/BTtoMQTT/AABBCC001122", {"id": "AA:BB:CC:00:11:22", "rssi": level})
    home.wait(1)
    home.hear("aabbcc001122", heard_in("Parlour"), times=4)
    assert home.rooms_of("aa:bb:cc:00:11:22")[0 :: len(home.rooms_of("aa:bb:cc:00:11:22")) - 1] == [
        "Sleep",
        "Parlour",
    ]
    for name in (*NODES, "a-lamp"):
        home.send(f"home/{name}/LWT", "offline")
    home.wait(1)
    assert home.retained["locbin/status"] == "offline" and "a-lamp" not in home.service.sensors.presence
