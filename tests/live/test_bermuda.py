"""Levels from Home Assistant's Bermuda, whose real replies a server on loopback plays."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
from conftest import FIXTURES, files_here, wait_until
from household import LEVELS, Household, heard_in
from network import Mosquitto, request

import locbin
from locbin.formats.wire.bermuda import parse_dump
from locbin.live.run import Run
from locbin.live.sources import home_assistant
from locbin.live.sources.home_assistant import Bermuda

TOKEN = "the.token-of-the-tests"
KEY = "00112233445566778899aabbccddeeff"
BEACON = "feedface0000400080000000c0ffee01_1_7"
TAG = "c2:00:00:00:aa:01"


def reply(version="0.8.7", later_s=0.0, **changes):
    """Every stamp is moved on. `changes` are made to the phone's entry."""

    def moved(key, value):
        if key in ("stamp", "last_seen") and value:
            return value + later_s
        return [stamp + later_s for stamp in value] if key == "hist_stamp" else value

    text = (FIXTURES / f"bermuda-{version}.json").read_text()
    content = json.loads(
        text, object_pairs_hook=lambda pairs: {key: moved(key, value) for key, value in pairs}
    )
    content["service_response"][KEY] |= changes
    return json.dumps(content).encode()


class HomeAssistant(ThreadingHTTPServer):
    """Each reply is a second later than the last, unless there is `trouble`: a status and a body."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.version = "0.8.7"
        self.trouble = None
        self.renamed = b"", b""
        self.requests = []


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.requests.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        status, body = server.trouble or (
            200,
            reply(server.version, len(server.requests)).replace(*server.renamed),
        )
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            status = 401
            body = b"401: Unauthorized"
        if self.path != "/api/services/bermuda/dump_devices?return_response":
            status = 404
            body = b""
        if status:
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def home(monkeypatch):
    monkeypatch.setenv("LOCBIN_HOME_ASSISTANT_TOKEN", TOKEN)
    monkeypatch.setattr(home_assistant, "POLL_S", 0.05)
    monkeypatch.setattr(home_assistant, "POLLS_PER_WHOLE", 5)
    monkeypatch.setattr(home_assistant, "POLLS_AFTER_REFUSAL", 2)
    with HomeAssistant() as server:
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def rooms(session):
    state = session.state()
    names = {device["target"]: device["name"] for device in state.get("devices", ())}
    return {names[target["target"]]: target["room"] for target in state["targets"]}


@pytest.mark.parametrize("version", ["0.8.7", "0.7.4"])
def test_with_no_plan_model_or_broker_each_device_is_in_its_area(serve, home, version):
    home.version = version
    session = serve(home_assistant=home.url + "/lovelace/0")
    wait_until(
        lambda: rooms(session) == {"InventedTag": "Parlour", BEACON: "Galley", "Invented Phone": "Sleep"}
    )
    state = session.state()
    assert set(state["levels"]) == {"Parlour Proxy", "Galley Proxy", "Sleep Proxy"}
    assert [device["target"] for device in state["devices"] if device["silent_s"] is None] == [
        "c2:00:00:00:cc:03"
    ]
    assert {target["status"] for target in state["targets"]} == {"ambiguous"}
    assert "mqtt" in state["advice"] and "no figure" in state["expect"]
    assert home.requests[0] == {} and KEY in home.requests[1]["addresses"].split()
    assert files_here() == []


@pytest.mark.external
def test_entities_go_out_by_mqtt_and_no_secret_goes_anywhere(serve, home, caplog):
    caplog.set_level("DEBUG")
    with Mosquitto() as broker:
        client = broker.client("#")
        session = serve(
            home_assistant=home.url, mqtt=broker.address, log="log.csv", devices=["invented phone"]
        )
        wait_until(
            lambda: any(
                '"floor": "Upstairs"' in text.replace('":"', '": "') for text in [*client.latest.values()]
            )
        )
        configs = [
            json.loads(text) for topic, text in [*client.latest.items()] if topic.endswith("/config") and text
        ]
        (room,) = (config for config in configs if config["name"].endswith(" room"))
        assert room["name"] == "Invented Phone room"
        client.sees(room["state_topic"], "Sleep")
        pages = [request(session.url, path) for path in ("/", "/api/state", "/page/heard", "/page/plan")]
        session.close()
        seen = f"{client.latest} {pages} {caplog.text} {Path('log.csv').read_text()}"
    assert "Invented Phone" in seen and TOKEN not in seen and KEY[:6] not in seen


@pytest.mark.parametrize("name", [f"bermuda_{KEY}", KEY.upper(), "Private BLE Device 001122", None])
def test_a_phone_that_is_named_after_its_key_gets_another_name(name):
    phone = parse_dump(reply(name=name, name_by_user=None)).devices[KEY]
    assert phone.name == f"Phone {phone.tag[6:10]}"


@pytest.mark.external
def test_each_trouble_has_its_own_words_and_none_is_a_departure(serve, home):
    troubles = {
        "refuses the token": (401, b""),
        "has no Bermuda": (400, b""),
        "format": (200, json.dumps({"service_response": {KEY: {"kind": "new"}}}).encode()),
        "not ready": (502, b""),
        "cannot be reached": (0, b""),
        "no scanner": (200, b'{"service_response": {}}'),
        "answers 302": (302, b""),
    }
    with Mosquitto() as broker:
        client = broker.client("locbin/#")
        session = serve(home_assistant=home.url, mqtt=broker.address, away=30)
        wait_until(lambda: len(rooms(session)) == 3)
        for words, home.trouble in troubles.items():
            wait_until(lambda words=words: words in str(session.state()["input"]["alarms"]))
            assert KEY not in str(session.state())
            client.sees("locbin/status", "offline")
        home.trouble = None
        client.sees("locbin/status", "online")
        assert session.state()["input"]["alarms"] == [] and len(rooms(session)) == 3
        session.close()


def test_mistakes_at_the_start_are_named(cli, home, monkeypatch):
    live = ["live", "--port", 0, "--home-assistant"]
    for address in ("homeassistant.local", f"http://me:secret@127.0.0.1:{home.server_port}"):
        run = cli(*live, address)
        run.failed_with("http://homeassistant.local:8123")
        assert "secret" not in run.err
    for token, words in (
        ("wrong", "refuses the token"),
        ("", "needs a token"),
        ("two\nlines", "needs a token"),
    ):
        monkeypatch.setenv("LOCBIN_HOME_ASSISTANT_TOKEN", token)
        cli(*live, home.url).failed_with(words, "LOCBIN_HOME_ASSISTANT_TOKEN")


class Polled:
    """What a series of replies makes of a household's intake."""

    def __init__(self):
        self.home = Household()
        self.reports = []
        self.home.intake._deliver = self.reports.append
        self._bermuda = Bermuda(lambda _: self._next())
        self.attach()

    def attach(self):
        self._run = Run(self.home.intake, b"")

    def _next(self):
        if self._reply is None:
            raise locbin.LocbinError("it is away.")
        return self._reply

    def poll(self, reply):
        self._reply = reply
        self.reports.clear()
        self._bermuda.poll(self._run)
        return [
            (sensor, level)
            for each in self.reports
            if each.tag == TAG
            for sensor, level in each.levels.items()
        ]


def test_only_a_new_stamp_is_a_reading():
    polled = Polled()
    assert polled.poll(reply()) == polled.poll(reply()) == []
    news = polled.poll(reply("0.8.7-later"))
    assert [level for sensor, level in news if sensor == "Parlour Proxy"][-3:] == [-59, -60, -56]
    assert [level for sensor, level in news if sensor == "Sleep Proxy"] == [-86]
    assert polled.poll(reply("0.8.7-later")) == []


def test_after_a_gap_or_a_reboot_old_stamps_are_no_readings_and_new_ones_are():
    polled = Polled()
    polled.poll(reply())
    assert polled.poll(None) == polled.poll(reply(later_s=600)) == []
    assert len(polled.poll(reply(later_s=601))) == 3
    assert polled.poll(reply(later_s=-2900)) == []
    assert len(polled.poll(reply(later_s=-2899))) == 3


def test_a_scanner_that_falls_silent_is_offline_and_one_that_is_removed_too():
    polled = Polled()
    content = json.loads(reply(later_s=100))
    sleep = content["service_response"]["02:00:00:00:03:12"]
    sleep["last_seen"] -= 100
    polled.poll(json.dumps(content).encode())
    assert polled.home.intake.sensors.faults() == {"Sleep Proxy": "is offline"}
    content = json.loads(reply(later_s=101))
    content["service_response"]["02:00:00:00:03:12"]["_is_scanner"] = False
    assert {sensor for sensor, _ in polled.poll(json.dumps(content).encode())} == {
        "Parlour Proxy",
        "Galley Proxy",
    }
    assert polled.home.intake.sensors.faults() == {"Sleep Proxy": "is offline"}


def test_when_no_scanner_hears_anything_nobody_leaves():
    polled = Polled()
    polled.home.start("phone")
    polled.attach()
    polled.home.hear("phone", heard_in("Sleep"))
    for _ in range(200):
        polled.poll(reply())
        polled.home.wait(1)
    assert polled.home.rooms_of("phone") == ["Sleep"]
    assert "no scanner has heard" in polled.home.diagnostics.record()["alarms"][0]


@pytest.mark.external
def test_a_start_with_a_plan_removes_no_entity(serve, home):
    sensors = [f'{{ name = "{room} Proxy", x = {4 * i}, y = 1 }}' for i, room in enumerate(LEVELS)]
    Path("site.toml").write_text(f"sensors = [{', '.join(sensors)}]")
    with Mosquitto() as broker:
        client = broker.client("#")
        for _ in range(2):
            with serve(home_assistant=home.url, mqtt=broker.address, plan="site.toml") as session:
                wait_until(lambda session=session: len(rooms(session)) == 3)
                wait_until(lambda: sum(topic.endswith("/room") for topic in [*client.latest]) == 3)
        assert "" not in client.payloads


def test_a_new_scanner_begins_the_log_again(serve, home):
    session = serve(home_assistant=home.url, log="log.csv")
    wait_until(lambda: rooms(session))
    home.renamed = b"Sleep Proxy", b"Bed Proxy"
    wait_until(lambda: Path("log.1.csv").exists() and "Bed Proxy" in session.state()["levels"])
    assert "Bed Proxy" in Path("log.csv").read_text() and "Bed Proxy" not in Path("log.1.csv").read_text()
