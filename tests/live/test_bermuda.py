"""Levels from Home Assistant's Bermuda, whose real replies a server on loopback plays."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
from conftest import FIXTURES, files_here, wait_until
from household import LEVELS, Household
from network import Mosquitto, request

import locbin
from locbin.formats.wire.bermuda import parse_dump
from locbin.live.sources import bermuda as polling
from locbin.live.sources.bermuda import Bermuda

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
        self.path = ""
        self.requests = []


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.requests.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        status, body = server.trouble or (
            200,
            reply(server.version, len(server.requests)),
        )
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            status = 401
            body = b"401: Unauthorized"
        if self.path != server.path + "/api/services/bermuda/dump_devices?return_response":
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
    monkeypatch.setattr(polling, "POLL_S", 0.05)
    monkeypatch.setattr(polling, "POLLS_PER_WHOLE", 5)
    monkeypatch.setattr(polling, "POLLS_AFTER_REFUSAL", 2)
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
    assert home.requests[0] == {} and KEY not in str(home.requests)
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
    """What a series of replies makes of a household with no plan."""

    def __init__(self, *devices):
        self.home = Household(*devices, plan="")
        self.start(*devices)

    def start(self, *devices):
        self.home.start(*devices)
        self._bermuda = Bermuda(lambda _: self._next(), Path(".scanners.json"))

    def _next(self):
        if self._reply is None:
            raise locbin.LocbinError("it is away.")
        return self._reply

    def poll(self, reply):
        """Returns the tag's readings."""
        self._reply = reply if isinstance(reply, bytes | None) else json.dumps(reply).encode()
        heard = []
        service = self.home.service
        put = service.inbox.put
        service.inbox.put = lambda *reading: (heard.append(reading), put(*reading))
        self._bermuda.poll(service)
        self.home.wait(1)
        del service.inbox.put
        return [pair for tag, levels, *_ in heard if tag == TAG for pair in levels.items()]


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
    assert polled.home.service.sensors.faults() == {"Sleep Proxy": "is offline"}
    content = json.loads(reply(later_s=101))
    content["service_response"]["02:00:00:00:03:12"]["_is_scanner"] = False
    assert {sensor for sensor, _ in polled.poll(json.dumps(content).encode())} == {
        "Parlour Proxy",
        "Galley Proxy",
    }
    assert polled.home.service.sensors.faults() == {"Sleep Proxy": "is offline"}


def test_when_no_scanner_hears_anything_nobody_leaves():
    polled = Polled()
    for later_s in (0, 1, 2, *[2] * 200):
        polled.poll(reply(later_s=later_s))
    assert polled.home.rooms_of(TAG) == ["Parlour"]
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


def of_three_proxies(later_s, levels=(-55, -72, -85), den=None, advert=None):
    """A reply. `den` changes the first proxy, and `advert` what it heard."""
    entries = {
        f"02:00:00:00:00:0{number}": {
            "name": f"{room} Proxy",
            "area_name": room,
            "last_seen": 1000 + later_s,
            "_is_scanner": True,
            "create_sensor": False,
        }
        for number, room in enumerate(("Den", "Hall", "Loft")[: len(levels)])
    }
    adverts = {
        address: {"scanner_address": address, "stamp": 1000 + later_s, "rssi": level}
        for address, level in zip(entries, levels, strict=True)
    }
    entries["02:00:00:00:00:00"] |= den or {}
    adverts["02:00:00:00:00:00"] |= advert or {}
    entries[TAG] = {"name": "Tag", "_is_scanner": False, "create_sensor": True, "adverts": adverts}
    return {"service_response": entries}


def test_an_advert_of_none_is_no_reading_and_takes_nothing_offline():
    polled = Polled()
    polled.poll(of_three_proxies(0))
    nothing = {"stamp": "None", "rssi": "None", "hist_stamp": ["None"], "hist_rssi": ["None"]}
    news = polled.poll(of_three_proxies(1, den={"floor_name": "None"}, advert=nothing))
    assert news == [("Hall Proxy", -72), ("Loft Proxy", -85)]
    assert polled.home.service.sensors.faults() == {} and polled.home.retained["locbin/status"] == "online"


def test_the_users_offset_for_a_scanner_is_added():
    polled = Polled()
    polled.poll(of_three_proxies(0))
    assert ("Den Proxy", -65) in polled.poll(of_three_proxies(1, advert={"conf_rssi_offset": -10}))


@pytest.mark.parametrize("den", [{"name": "esp32-a1b2"}, {"name": "Hall Proxy"}, {"area_name": None}])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_proxy_that_is_renamed_or_loses_its_area_is_the_same_sensor_in_the_same_room(den, is_restarted):
    polled = Polled()
    for later_s in range(3):
        polled.poll(of_three_proxies(later_s))
    before = set(polled.home.retained)
    if is_restarted:
        polled.start()
    for later_s in range(3, 6):
        polled.poll(of_three_proxies(later_s, den=den))
    assert polled.home.engine.names == ("Den Proxy", "Hall Proxy", "Loft Proxy")
    assert set(polled.home.retained) == before and polled.home.rooms_of(TAG) == ["Den"]
    assert ("has no area" in str(polled.home.diagnostics.record())) == ("area_name" in den)


def test_a_proxy_that_is_moved_to_another_area_no_longer_speaks_for_the_lessons_of_the_old_one():
    polled = Polled()
    for later_s in range(70):
        polled.poll(of_three_proxies(later_s, (-55 - later_s % 3, -72 + later_s % 2, -85)))
        if later_s == 3:
            polled.home.service.collector.begin("Den", TAG)
    assert polled.home.service.state()["teaching"]["rooms"]["Den"]
    for later_s in range(70, 80):
        polled.poll(of_three_proxies(later_s, (-55, -74, -83), den={"area_name": "Study"}))
    assert polled.home.rooms_of(TAG) == ["Den", "Study"]
    assert "moved from Den to Study" in str(polled.home.diagnostics.record()["notes"])


def test_a_new_scanner_begins_the_log_again():
    polled = Polled()
    polled.home = Household(plan="", log="log.csv")
    for later_s in range(6):
        polled.poll(of_three_proxies(later_s, (-55, -72, -85)[: 2 + later_s // 3]))
    assert "Loft Proxy" in Path("log.csv").read_text() and "Loft" not in Path("log.1.csv").read_text()


def test_an_add_on_reaches_home_assistant_under_its_path(serve, home):
    home.path = "/core"
    session = serve(home_assistant=home.url + "/core")
    wait_until(lambda: rooms(session))
