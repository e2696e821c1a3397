"""Gateways' messages in their makers' formats. All values are invented."""

import json
import shutil
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from conftest import installed, wait_until
from household import LEVELS, NODES, START_S, Household, Worker, heard_in
from network import Mosquitto, counts, request
from test_loop import PLAN, adds_up

import locbin
from locbin.formats.decoder import Decoder
from locbin.formats.levels import cleaner_for
from locbin.formats.wire.gateways import parse_gateway
from locbin.history.database import History
from locbin.site.sensors import Sensors

TAG = "C20000000011"
ADDRESSES = dict(zip(NODES, ("02000000000A", "02000000000B", "02000000000C"), strict=True))
SPELLINGS = {"parlour": "02:00:00:00:00:0a", "galley": "02-00-00-00-00-0B", "sleep": "0200.0000.000c"}
READERS = Path(__file__).with_name("readers")
NOBODY = Decoder(Sensors.unplaced(()), cleaner_for(locbin.ReadOptions()))


def stamp(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def with_colons(address):
    return ":".join(address[i : i + 2] for i in range(0, 12, 2))


def minew(gateway, heard, sent_s):
    entries = [
        {"mac": TAG, "rssi": level, "timestamp": stamp(time_s), "rawData": "0201"} for time_s, level in heard
    ]
    return [{"type": "Gateway", "mac": gateway, "timestamp": stamp(sent_s)}, *entries]


def ruuvi(gateway, heard, sent_s):
    tags = {
        with_colons(TAG): {"rssi": level, "timestamp": str(int(time_s)), "data": "0201"}
        for time_s, level in heard
    }
    return {"data": {"gw_mac": with_colons(gateway), "timestamp": int(sent_s), "tags": tags}}


def ingics(gateway, heard, _):
    return "".join(f"$GPRP,{TAG},{gateway},{level},0201,{time_s:.3f}\r\n" for time_s, level in heard)


def raddec(gateway, heard, _):
    signature = [[{"receiverId": gateway.lower(), "rssi": level}] for _, level in heard]
    return [
        {"transmitterId": TAG.lower(), "rssiSignature": levels, "timestamp": int(1000 * time_s)}
        for levels, (time_s, _) in zip(signature, heard, strict=True)
    ]


def write_plan():
    text = f'devices = [{{ id = "{with_colons(TAG)}", name = "Pump 7" }}]{PLAN}'
    for node, alias in SPELLINGS.items():
        text = text.replace(f'name = "{node}",', f'name = "{node}", alias = "{alias}",')
    Path("site.toml").write_text(text)


@pytest.fixture
def home():
    write_plan()
    return Household(plan="site.toml", history="site.db")


def listen(home, room, seconds, form=minew, nodes=NODES, ahead_s=None):
    """Each gateway uploads every other second."""
    for _ in range(seconds // 2):
        for node in nodes:
            now_s = START_S + home.now + (ahead_s or {}).get(node, 0)
            home.upload(form(ADDRESSES[node], [(now_s, heard_in(room)[node])], now_s))
        home.wait(2)


def kept(node, *stays):
    """What a gateway has buffered of these stays, each a room with its beginning and end."""
    return [(START_S + at, heard_in(room)[node]) for room, start, end in stays for at in range(start, end, 2)]


def read(message, topic=""):
    body = message.encode() if isinstance(message, str) else json.dumps(message).encode()
    reports = parse_gateway(body, NOBODY, topic)
    return [(each.tag, *next(iter(each.levels.items())), each.time and each.time[1]) for each in reports]


@pytest.mark.parametrize("form", [minew, ruuvi, ingics, raddec])
def test_each_makers_gateways_are_known_by_their_aliases_and_locate_a_tag(home, form):
    listen(home, "Galley", 10, form)
    assert [(event["name"], event["room"]) for event in home.events] == [("Pump 7", "Galley")]
    assert home.counts()["located"] == 15 and not home.diagnostics.record()["alarms"]


@pytest.mark.parametrize(
    ("message", "topic", "time_s"),
    [
        (
            [{"type": "Unknown", "mac": TAG, "rssi": -60}, {"type": "Gateway", "mac": "020000000001"}],
            "",
            None,
        ),
        (
            [
                {"type": "Gateway", "mac": "020000000001", "timestamp": 1772701200000},
                {"mac": TAG, "rssi": "-60"},
                {"mac": "0"},
            ],
            "",
            1772701200,
        ),
        ({"data": {"gw_mac": "02:00:00:00:00:01", "tags": {with_colons(TAG): {"rssi": -60}}}}, "", None),
        (
            {"gw_mac": "02:00:00:00:00:01", "rssi": -60, "gwts": "1772701201", "ts": "1772701200"},
            f"ruuvi/a/{with_colons(TAG)}",
            1772701200,
        ),
        (f"$HBRP,020000000001,020000000001,-127,00\n$RSPR,{TAG},020000000001,-60,\n", "", None),
        ({"data": [f"$LRAD,{TAG},020000000001,-60,0201,1772701200.5"]}, "", 1772701200.5),
        (
            {"transmitterId": TAG, "receiverId": "020000000001", "rssi": -60, "timestamp": 1772701200000},
            "",
            1772701200,
        ),
    ],
)
def test_a_formats_variants_give_the_same_reading(message, topic, time_s):
    assert read(message, topic) == [("c20000000011", "020000000001", -60, time_s)]


@pytest.mark.parametrize(
    "message", ["", "hello", {"mac": TAG, "rssi": -60}, [{"mac": TAG}], [3], {"data": [3]}, "$GPRP,1"]
)
def test_a_message_in_no_known_format_is_told_the_known_ones(message):
    with pytest.raises(locbin.LocbinError, match="Minew.*Ruuvi.*Ingics.*raddec"):
        read(message)


def test_a_damaged_message_is_refused_or_read_and_never_crashes():
    rng = np.random.default_rng(0)
    odd = ["null", "[]", "{}", "1e999", '"\\ud800"', "true", "-1", '"x"', "[[]]", "NaN"]
    texts = [json.dumps(form("020000000001", [(START_S, -60)], START_S)) for form in (minew, ruuvi, raddec)]
    outcomes = set()
    for _ in range(1500):
        parts = (
            texts[rng.integers(3)].replace(": ", ":\0").replace(", ", "\0, ").replace("}", "\0}").split("\0")
        )
        parts[rng.integers(len(parts))] = odd[rng.integers(len(odd))]
        try:
            outcomes.add(len(read("".join(parts))))
        except locbin.LocbinError:
            outcomes.add("refused")
    assert outcomes == {0, 1, "refused"}


def other_reader(*words, given=None):
    installed(str(READERS / "node_modules" / "barnowl-minew" / "bin" / "barnowl-minew"))
    command = [shutil.which("node"), READERS / "read.js", *words]
    return json.loads(
        subprocess.run(command, input=json.dumps(given), text=True, capture_output=True, check=True).stdout
    )


def as_they_read(flat):
    return flat["transmitterId"], flat["receiverId"].lower(), flat["rssi"]


@pytest.mark.external
def test_minews_messages_and_the_raddecs_made_of_them_are_read_as_reelyactive_reads_them():
    rng = np.random.default_rng(0)
    messages = []
    for _ in range(30):
        heard = [
            (START_S + number + rng.integers(999) / 1000, int(rng.integers(-99, -30))) for number in range(5)
        ]
        messages.append(minew(rng.bytes(6).hex().upper(), heard, START_S + 9))
    for message, raddecs in zip(messages, other_reader(given=messages), strict=True):
        theirs = [(*as_they_read(each["flat"]), each["whole"]["timestamp"] / 1000) for each in raddecs]
        assert len(theirs) == 5 and read(message) == theirs
        for form in ("whole", "flat", "trimmed"):
            assert read([each[form] for each in raddecs]) == theirs


@pytest.mark.external
def test_reelyactives_simulated_traffic_is_read():
    for each in other_reader("simulate"):
        assert read(each["whole"])[0][:3] == read(each["flat"])[0][:3] == as_they_read(each["flat"])


def test_a_tag_that_nobody_chose_is_not_located_or_kept():
    Path("site.toml").write_text(PLAN)
    home = Household(plan="site.toml", history="site.db")
    for node, level in heard_in("Sleep").items():
        home.upload(minew(node, [(START_S - 600, level), (START_S, level)], START_S))
    home.wait(10)
    assert home.counts()["of_other_devices"] == 6 and home.stays() == []


@pytest.mark.parametrize("form", [minew, ingics, raddec])
@pytest.mark.parametrize("at_once", [1000, 5])
def test_what_gateways_buffered_while_locbin_was_down_lands_at_its_own_time(home, form, at_once):
    listen(home, "Parlour", 20)
    home.service.finish()
    home.now = 620
    home.start()
    for node in NODES:
        heard = kept(node, ("Parlour", 20, 200), ("Sleep", 200, 400), ("Galley", 400, 620))
        for first in range(0, len(heard), at_once):
            part = heard[first : first + at_once]
            home.upload(form(ADDRESSES[node], part, part[-1][0]))
        home.wait(3)
    listen(home, "Galley", 20)
    rooms, starts, ends, _ = zip(*home.stays(), strict=True)
    assert rooms == ("Parlour", "Sleep", "Galley")
    assert starts == pytest.approx((0, 200, 400), abs=9) and ends == pytest.approx((200, 400, 646), abs=9)
    assert home.rooms_of(with_colons(TAG))[-1] == "Galley" and "Sleep" not in home.rooms_of(with_colons(TAG))
    assert not home.diagnostics.record()["alarms"] and adds_up(home.counts())


def test_one_gateways_late_upload_corrects_the_time_for_which_it_was_missing(home, monkeypatch):
    monkeypatch.setitem(LEVELS, "Sleep", (-78, -66, -52))
    listen(home, "Galley", 40)
    listen(home, "Sleep", 100, nodes=("parlour", "galley"))
    assert [room for room, *_ in home.stays()] == ["Galley"]
    home.upload(minew(ADDRESSES["sleep"], kept("sleep", ("Sleep", 40, 140)), START_S + home.now))
    listen(home, "Sleep", 20)
    first, second, *_ = home.stays()
    assert (first[0], second[0]) == ("Galley", "Sleep")
    assert second[1] == pytest.approx(40, abs=10) and second[3] > 75


def test_a_late_upload_never_overrules_what_was_located_from_readings_that_are_gone(home):
    listen(home, "Parlour", 100)
    home.service.finish()
    home.now = 400
    home.start()
    home.upload(minew(ADDRESSES["sleep"], kept("sleep", ("Sleep", 0, 100)), START_S + home.now))
    home.wait(10)
    assert home.stays()[0][:3] == ("Parlour", 0, 98)


def test_an_upload_of_the_last_minute_shows_where_the_tag_is_at_its_end(home):
    home.now = 50
    for node in NODES:
        home.upload(minew(ADDRESSES[node], kept(node, ("Sleep", 0, 40), ("Parlour", 40, 50)), START_S + 50))
    home.wait(6)
    assert home.rooms_of(with_colons(TAG)) == ["Parlour"]
    assert [room for room, *_ in home.stays()] == ["Sleep", "Parlour"]


def heard_by_all(*stays):
    """Each gateway's readings. One that is two rooms away hears nothing."""
    return {node: [(at, level) for at, level in kept(node, *stays) if level > -80] for node in NODES}


def upload_all(home, heard, nodes=NODES):
    for node in nodes:
        due = [each for each in heard[node] if each[0] < START_S + home.now]
        heard[node] = heard[node][len(due) :]
        home.upload(minew(ADDRESSES[node], due, START_S + home.now))


@pytest.mark.parametrize("stagger_s", [0, 20])
def test_gateways_that_upload_once_a_minute_give_the_true_stays(home, stagger_s):
    heard = heard_by_all(("Parlour", 0, 130), ("Sleep", 130, 400))
    for _ in range(6):
        home.wait(60 - 3 * stagger_s)
        for node in NODES:
            home.wait(stagger_s)
            upload_all(home, heard, [node])
    home.wait(5)
    (first, _, moved, _), (second, entered, *_) = home.stays()
    assert (first, second) == ("Parlour", "Sleep") and moved == entered == pytest.approx(130, abs=8)
    assert home.rooms_of(with_colons(TAG))[-1] == "Sleep"


def test_a_short_visit_during_a_cut_keeps_its_length_and_invents_no_other(home):
    heard = heard_by_all(("Parlour", 0, 110), ("Sleep", 110, 136), ("Parlour", 136, 260))
    while home.now < 260:
        home.wait(2)
        if not 40 < home.now < 140:
            upload_all(home, heard)
    rooms, starts, *_ = zip(*home.stays(), strict=True)
    assert rooms == ("Parlour", "Sleep", "Parlour") and starts == pytest.approx((0, 110, 136), abs=8)


def test_a_gateway_that_no_longer_hears_a_tag_does_not_hold_it_back(home):
    heard = heard_by_all(("Parlour", 0, 40), ("Sleep", 40, 80))
    while home.now < 80:
        home.wait(2)
        upload_all(home, heard)
    assert [stay[0] for stay in home.stays()] == ["Parlour", "Sleep"] and home.stays()[1][1] < 51


def test_an_upload_that_was_not_yet_located_outlasts_a_crash(home):
    home.service.mailbox.worker = Worker()
    home.now = 1000
    upload_all(home, heard_by_all(("Galley", 0, 300), ("Sleep", 300, 600)))
    home.wait(4)
    assert home.stays() == []
    home.start()
    home.wait(4)
    assert [stay[0] for stay in home.stays()] == ["Galley", "Sleep"]
    assert History("site.db").undone() == []


def test_a_line_that_is_cut_short_costs_no_other():
    assert len(read(f"$GPRP,{TAG},020000000001,-60,0201\n$GPRP,C2000")) == 1


def test_with_no_history_an_old_upload_is_counted_and_moves_nobody():
    write_plan()
    home = Household(plan="site.toml")
    remarks = home.upload(minew(ADDRESSES["sleep"], kept("sleep", ("Sleep", -600, -590)), START_S))
    home.wait(10)
    assert home.counts()["too_late"] == 5 and not home.events and "history" in remarks[0]


@pytest.mark.parametrize(
    ("ahead_s", "words"),
    [
        (-3600, "60 minutes behind"),
        (7200, "120 minutes ahead"),
        (-40, "40 s behind"),
        (9 - START_S, "over a day behind"),
    ],
)
@pytest.mark.parametrize("form", [minew, ingics])
def test_a_wrong_clock_is_named_and_allowed_for_and_leaves_nothing_in_the_past(home, form, ahead_s, words):
    worker = home.service.mailbox.worker = Worker()
    for _ in range(10):
        listen(home, "Sleep", 4, form, ahead_s={"sleep": ahead_s})
        worker.shutdown()
    listen(home, "Sleep", 6, form, ahead_s={"sleep": ahead_s})
    assert f'"sleep" is {words}' in home.diagnostics.record()["alarms"][0]
    assert home.stays()[-1][0] == "Sleep" and home.stays()[0][1] >= 0
    listen(home, "Sleep", 4, form)
    assert not home.diagnostics.record()["alarms"]


def test_by_http_gateways_need_the_scanners_token_which_shows_no_history(serve, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "a-token-of-the-owners")
    write_plan()
    session = serve(plan="site.toml", history="site.db")
    bearer = {"Authorization": f"Bearer {session.scanner_token}"}
    line = f"$GPRP,{TAG},{ADDRESSES['sleep']},-58,0201".encode()
    assert request(session.url, "/api/gateway", line)[0] == 401
    assert request(session.url, "/api/gateway", line, bearer) == (
        200,
        {"success": True, "message": "accepted"},
    )
    status, answer = request(session.url, "/api/gateway", {"hello": 1}, bearer)
    assert status == 400 and "Minew" in answer["message"]
    assert {
        request(session.url, path, None, bearer)[0] for path in ("/api/history", "/page/day", "/page/moment")
    } == {403}


@pytest.mark.external
def test_by_mqtt_gateways_are_heard_with_their_status_and_events_are_published(serve):
    write_plan()
    with Mosquitto() as broker:
        client = broker.client("locbin/#")
        client.publish("gw/old", f"$GPRP,{TAG},{ADDRESSES['galley']},-40,0201", retain=True)
        session = serve(plan="site.toml", mqtt=broker.address, gateway_topics=["gw/+", "ruuvi/#"])
        levels = heard_in("Sleep")

        def is_told():
            client.publish("gw/1", f"$GPRP,{TAG},{ADDRESSES['parlour']},{levels['parlour']},0201")
            client.publish(
                "gw/2", {"transmitterId": TAG, "receiverId": ADDRESSES["galley"], "rssi": levels["galley"]}
            )
            client.publish(
                f"ruuvi/any/{with_colons(TAG)}", {"gw_mac": ADDRESSES["sleep"], "rssi": levels["sleep"]}
            )
            return client.latest.get("locbin/events")

        event = json.loads(wait_until(is_told))
        assert list(event) == ["event", "target", "name", "room", "floor", "time"]
        assert (event["event"], event["name"], event["room"]) == ("enter", "Pump 7", "Sleep")
        client.publish(f"ruuvi/{with_colons(ADDRESSES['sleep'])}/gw_status", {"state": "offline"})
        client.sees("locbin/sensors/sleep", "offline")
        assert counts(session)["malformed"] == 0
