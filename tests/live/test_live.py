import gc
import json
import ssl
import time
from base64 import b64encode
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import trustme
from conftest import DATASETS, ROOT, SCENARIOS, wait_until
from hypothesis import given
from hypothesis import strategies as st
from network import cells_shown, counts, request

import locbin
from locbin._common.limits import MAX_MESSAGE_BYTES
from locbin.formats.decoder import Decoder
from locbin.formats.wire.messages import parse_order, parse_rows, parse_scan, parse_tap, parse_topic
from locbin.live.inbox import GATHER_S, MOST_WAITING, Inbox, Timers
from locbin.live.sensor_status import SensorStatus
from locbin.live.sources.replay import play
from locbin.runtime.frame import Frame

TOKEN = "a-token-for-the-tests"


def test_a_posted_row_is_located(serve, model, levels_in):
    session = serve(model)
    assert urlsplit(session.url).hostname == "127.0.0.1"
    assert (
        request(session.url, "/api/readings", levels_in("Kitchen 2", "Office A 3") | {"battery": 80})[0]
        == 200
    )
    wait_until(lambda: cells_shown(session) == ["Kitchen 2", "Office A 3"])
    state = request(session.url, "/api/state")[1]
    assert state["rooms"] == {"Kitchen": 1, "Office A": 1}
    assert state["probability"]["Kitchen 2"] > 0.9 and len(state["levels"]) == 13


def test_single_levels_and_find3_scans_are_devices_of_their_own(serve, model, levels_in):
    session = serve(model)
    rows = [{"target": "keys", "sensor": s.upper(), "rssi": v} for s, v in levels_in("Kitchen 2").items()]
    request(session.url, "/api/readings", rows)
    scan = {
        "t": 1520424248897,
        "f": "home",
        "d": "phone",
        "s": {"bluetooth": levels_in("Office B 1"), "wifi": None},
    }
    assert request(session.url, "/data", scan) == (200, {"success": True, "message": "accepted"})
    wait_until(
        lambda: (
            {t["target"]: t["cell"] for t in session.state()["targets"]}
            == {"keys": "Kitchen 2", "phone": "Office B 1"}
        )
    )
    assert request(session.url, "/ping") == (200, "pong")


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/api/readings", b"kitchen,-60", "not JSON"),
        ("/api/readings", {"kitchen": "-6O"}, 'level of "kitchen" is not a number'),
        ("/api/readings", [{"kitchen": -60}, 7], "JSON object"),
        ("/api/readings", {"time": 1}, "no level"),
        ("/data", {"d": "phone"}, "not a FIND3 scan"),
    ],
)
def test_a_malformed_post_is_told_why_and_none_of_it_is_taken(serve, model, path, body, cause):
    session = serve(model)
    status, answer = request(session.url, path, body)
    assert status == 400 and not answer["success"] and cause in answer["message"]
    session.close()
    assert counts(session) == {"messages": 1, "malformed": 1}


def test_a_sender_is_told_what_was_of_no_use_and_that_is_no_empty_room(serve, model, levels_in):
    session = serve(model)
    request(session.url, "/api/readings", levels_in("Kitchen 2"))
    assert "are ignored: kitchn" in request(session.url, "/api/readings", {"kitchn": -61})[1]["message"]
    assert "+61 dBm" in request(session.url, "/api/readings", {"kitchen": 61})[1]["message"]
    request(session.url, "/api/readings", levels_in("Office B 1") | {"target": "last"})
    wait_until(lambda: "Office B 1" in cells_shown(session))
    assert cells_shown(session) == ["Kitchen 2", "Office B 1"]


def test_devices_that_most_working_sensors_do_not_hear_are_outside(serve, model, levels_in):
    session = serve(model)
    faint = {"kitchen": -85, "hall-3": -85}
    keys = levels_in("Boardroom 6") | {"target": "keys"}
    request(session.url, "/api/readings", [keys, *(faint | {"target": f"phone {i}"} for i in range(40))])
    wait_until(lambda: counts(session).get("fixes") == 41)
    assert cells_shown(session) == ["Boardroom 6"] and counts(session)["taken_to_be_outside"] == 40
    assert session.state()["faults"] == {}


def test_a_silent_sensor_is_named_and_is_sound_again_with_its_first_level(serve, model, levels_in):
    session = serve(model)
    levels = levels_in("Kitchen 2")
    request(session.url, "/api/readings", [levels | {"hall-2": None, "target": str(i)} for i in range(25)])
    wait_until(lambda: session.state()["faults"] == {"hall-2": "is silent, and is left out"})
    request(session.url, "/api/readings", levels)
    wait_until(lambda: session.state()["faults"] == {})


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters(), max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                [
                    "s",
                    "d",
                    "l",
                    "rssi",
                    "sensor",
                    "target",
                    "cell",
                    "door",
                    "id",
                    "name",
                    "rxAdj",
                    "",
                    "\ud800",
                ]
            ),
            inner,
        )
    ),
    max_leaves=8,
)


@given(
    st.lists(
        JSON.map(lambda value: json.dumps(value).encode()) | st.binary(max_size=20), min_size=10, max_size=10
    )
)
def test_any_payload_gives_messages_that_can_be_written_out_or_a_locbin_error(model, payloads):
    decoder = Decoder.of(model._trained, locbin.ReadOptions())
    topics = (
        "espresense/devices/a/b",
        "espresense/rooms/a/status",
        "locbin/levels",
        "locbin/levels/a",
        "home/a/BTtoMQTT/b",
    )
    parsers = [
        lambda p: parse_rows(p, decoder),
        parse_scan,
        parse_order,
        parse_tap,
        *(lambda p, t=t: parse_topic(t, p, False, "locbin", decoder) for t in topics),
    ]
    for payload in payloads:
        for parse in parsers:
            try:
                outcome = str(parse(payload))
            except locbin.LocbinError as error:
                outcome = str(error)
            assert "\\ud800" not in outcome.encode().decode() or "not a number" in outcome


def test_other_web_origins_and_borrowed_host_names_are_refused(serve, model):
    session = serve(model)
    row = {"kitchen": -60}
    own = f"http://{urlsplit(session.url).netloc}"
    for headers in (
        {"Origin": "https://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"},
        {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
    ):
        assert request(own, "/api/readings", row, headers)[0] == 403
        assert request(own, "/api/state", None, headers)[0] in (401, 403)
    assert request(session.url, "/api/state", None, {"Origin": "https://elsewhere.example"})[0] == 403
    assert counts(session)["messages"] == 0
    assert request(own, "/api/readings", row, {"Origin": own, "Sec-Fetch-Site": "same-origin"})[0] == 200


def test_an_oversized_body_is_refused_whether_or_not_its_size_is_declared(serve, model):
    url = serve(model).url
    assert request(url, "/data", b"", {"Content-Length": str(10**10)})[0] == 413
    assert request(url, "/api/readings", iter([b" " * MAX_MESSAGE_BYTES, b"[]"]))[0] == 413
    assert request(url, "/api/readings", iter([b" " * (MAX_MESSAGE_BYTES - 2), b"[]"]))[0] == 200


def test_a_short_token_is_refused(cli, model_file, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "1234")
    cli("live", "--model", model_file, "--port", 0).failed_with("at least 12")


def test_with_a_token_every_path_demands_it(serve, model, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", TOKEN)
    url = serve(model).url
    for path, body in {
        "/": None,
        "/api/state": None,
        "/ping": None,
        "/data": {},
        "/api/readings": {},
        "/api/record": {},
        "/api/here": {},
        "/api/undo": {},
    }.items():
        assert (
            request(url, path, body)[0]
            == request(url, path, body, {"Authorization": "Bearer wröng"})[0]
            == 401
        )
    basic = b64encode(f"anyone:{TOKEN}".encode()).decode()
    for authorization in (f"Bearer {TOKEN}", f"Basic {basic}"):
        assert (
            request(url, "/api/state", None, {"Authorization": authorization, "Host": "pi.example"})[0] == 200
        )
    assert request(url, f"/?token={TOKEN}")[0] == 200


def test_a_scanner_that_sends_no_credentials_puts_the_token_before_the_path(
    serve, model, monkeypatch, caplog
):
    caplog.set_level("DEBUG")
    monkeypatch.setenv("LOCBIN_TOKEN", token := "A-Token-For-The-Tests")
    session = serve(model)
    scan = {"d": "phone", "s": {"wifi": {"kitchen": -50}}}
    for path in (f"/{token}/data", f"/{token.lower()}/data", f"/{token}//data"):
        assert request(session.url, path, scan, {"Host": "pi.example"})[0] == 200
    assert request(session.url, f"/{token}/data", {})[0] == 400
    assert request(session.url, f"/{token}/ping") == (200, "pong")
    for wrong in (token[:-1], f"{token}s"):
        assert request(session.url, f"/{wrong}/data", scan)[0] in (401, 404)
    assert counts(session)["messages"] == 4
    assert token.lower() not in f"{caplog.text} {session.state()}".lower()


@pytest.mark.parametrize("rotate", [lambda log: log.rename("log.1"), lambda log: log.write_text("")])
def test_a_log_that_is_moved_away_or_emptied_begins_again_with_its_headings(serve, model, levels_in, rotate):
    session = serve(model, log="log.csv")
    for number, cell in enumerate(("Kitchen 2", "Office B 1"), 1):
        rotate(Path("log.csv"))
        request(session.url, "/api/readings", levels_in(cell))
        wait_until(lambda number=number: counts(session).get("fixes") == number)
        assert model.locate("log.csv")["cell"].tolist() == [cell]


def test_the_page_can_be_served_over_tls(serve, model):
    authority = trustme.CA()
    trust = ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    authority.configure_trust(trust)
    url = serve(model, cert="server.pem").url
    assert url.startswith("https://") and request(url, "/ping", tls=trust) == (200, "pong")


def test_mistakes_in_the_flags_are_named(cli, serve, model, model_file):
    live = ["live", "--model", model_file, "--port"]
    cli("live").failed_with("model.locbin", "--demo")
    cli(*live, urlsplit(serve(model).url).port).failed_with("in use", "--port")
    cli(*live, 0, "--replay", "nothing.csv").failed_with("nothing.csv", "no such file")
    cli(*live, 0, "readings.csv").failed_with("--replay readings.csv")
    cli(*live, 0, "--mqtt", "http://127.0.0.1").failed_with("mqtt://HOST:PORT")
    cli(*live, 0, "--topic", "a/#").failed_with("--topic")
    cli(*live, 0, "--cert", model_file).failed_with("PEM")


def test_the_log_gives_the_same_fixes_again_and_is_added_to(serve, model, levels_in):
    shown = []
    for tag, cell in (("=keys", "Kitchen 2"), ("", "Office B 1")):
        with serve(model, log="log.csv", offset={"kitchen": 9}) as session:
            levels = levels_in(cell)
            request(session.url, "/api/readings", levels | {"target": tag, "kitchen": levels["kitchen"] + 9})
            shown += wait_until(lambda: session.state()["targets"])
    assert ",'=keys," in Path("log.csv").read_text()
    again = model.locate("log.csv", track=True, offset={"kitchen": 9}).fillna({"target": ""})
    assert [t["cell"] for t in shown] == ["Kitchen 2", "Office B 1"]
    assert again[["cell", "x", "y", "target"]].to_numpy().tolist() == [
        [t["cell"], t["x"], t["y"], t["target"] or ""] for t in shown
    ]


def test_a_file_with_other_columns_is_never_added_to(serve, model):
    for text in ("x,y,door\n1,2,-60\n", "one line with no end"):
        Path("mine.csv").write_text(text)
        for options in ({"log": "mine.csv"}, {"record": "mine.csv"}):
            with pytest.raises(locbin.LocbinError, match="other columns"):
                serve(model, **options)
        assert Path("mine.csv").read_text() == text


def test_a_log_and_a_recorded_survey_of_the_first_release_are_read():
    fixtures = ROOT / "tests" / "fixtures"
    model = locbin.train(fixtures / "recorded-1.csv", plan=fixtures / "two-rooms.toml", cells="rooms")
    found = model.locate(fixtures / "log-1.csv")
    assert found["room"].fillna("").tolist() == [*model.cells()["cell"], ""]


def test_a_replay_is_located_frame_by_frame(serve, model, readings):
    session = serve(model, replay=readings[:3], speed=3, log="log.csv")
    wait_until(lambda: counts(session).get("fixes") == 3)
    assert cells_shown(session) == sorted(model.locate(readings[2:3])["cell"])
    assert pd.read_csv("log.csv")["time"].tolist() == readings["time"][:3].tolist()


def test_a_replay_keeps_the_files_pace_but_not_its_long_pauses(monkeypatch):
    waits = []
    stop = type("Stop", (), {"wait": staticmethod(waits.append)})
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    frames = [Frame("", np.zeros(1), time_s) for time_s in (100, 101, 100.5, 105, 105, 9000, np.nan)]
    play(frames, 2.0, lambda *_: None, stop)
    assert waits == [0, 0.5, 0.5, 2.5, 2.5, 3.5, 4]


def test_a_bad_row_in_a_replay_ends_the_command_with_its_place(cli, model_file):
    Path("bad.csv").write_text((DATASETS / "readings.csv").read_text() + "12,12,-6O\n")
    cli("live", "--model", model_file, "--port", 0, "--replay", "bad.csv").failed_with("bad.csv, line 14")


def test_the_demo_needs_nothing_and_its_walkers_move(serve):
    session = serve(demo=True, speed=10)
    first = wait_until(lambda: cells_shown(session))
    wait_until(lambda: len(cells := cells_shown(session)) == 2 and not set(cells) & set(first))
    with pytest.raises(locbin.LocbinError, match="its own site"):
        serve(demo=True, plan=SCENARIOS / "office.toml")


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def inbox():
    clock = Clock()
    sensors = SensorStatus(clock)
    sensors.names = "a", "b", "c"
    box = Inbox(sensors, Timers(15.0, 15.0), clock)
    box.clock = clock
    return box


def drained(inbox, after_s):
    inbox.clock.now += after_s
    return [*inbox.departures(), *iter(inbox.take, None)]


def test_levels_are_averaged_as_power_held_for_a_while_and_then_the_device_leaves(inbox):
    for sensor, level in (("a", -60.0), ("a", -70.0), ("b", -50.0)):
        inbox.put("keys", {sensor: level}, False, 0.0)
    assert drained(inbox, 0) == []
    (taken,) = drained(inbox, GATHER_S)
    held = {"a": -62.6, "b": -50}
    assert taken.levels == pytest.approx(held, abs=0.01) and taken.readings == 3
    for expected in (held, held, {}):
        inbox.clock.now += 5
        inbox.put("keys", {"c": -80.0}, False, inbox.clock.now)
        assert drained(inbox, GATHER_S)[0].levels == pytest.approx(expected | {"c": -80}, abs=0.01)
    (taken,) = drained(inbox, 16)
    assert (taken.tag, taken.levels, taken.readings) == ("keys", {}, 0)


def test_a_newcomers_first_frame_waits_for_a_round_of_the_sensors(inbox):
    for sensor in "ab":
        for tag in ("all", "twice", "few"):
            inbox.put(tag, {sensor: -60.0}, False, 0.0)
        assert drained(inbox, 2) == []
    inbox.put("all", {"c": -60.0}, False, 0.0)
    inbox.put("twice", {"a": -60.0}, False, 0.0)
    assert [taken.tag for taken in drained(inbox, 0)] == ["all", "twice"]
    assert [taken.tag for taken in drained(inbox, 2)] == ["few"]


def test_input_that_outruns_the_solver_is_merged_or_skipped(inbox):
    for i in range(3 * MOST_WAITING):
        inbox.put("keys", {"abc"[i % 3]: -60.0}, False, i)
        inbox.put("", {"a": -60.0}, True, i)
    last = 3 * MOST_WAITING - 1
    taken = drained(inbox, 1)
    assert sum(each.is_skipped for each in taken) == last and inbox.waiting == 0
    located = [(each.tag, each.time_s, each.readings) for each in taken if not each.is_skipped]
    assert located == [("", last, 1), ("keys", last, last + 1)]


def test_nothing_of_a_device_but_its_gain_stays_in_memory_once_it_has_left(serve, model, levels_in):
    session = serve(model, hold=0.5)
    levels = levels_in("Kitchen 2")

    def objects_after_a_wave(wave):
        request(session.url, "/api/readings", [levels | {"target": f"{wave}-{i}"} for i in range(150)])
        wait_until(lambda: counts(session).get("fixes") == 300 * wave)
        wait_until(lambda: not session._service.presence.present)
        gc.collect()
        return sum(
            type(thing).__module__.startswith("locbin.") and type(thing).__name__ != "GainHistogram"
            for thing in gc.get_objects()
            if isinstance(type(thing).__module__, str)
        )

    first, _, third = map(objects_after_a_wave, (1, 2, 3))
    assert third - first < 50
