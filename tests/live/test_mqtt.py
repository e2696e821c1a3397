import json
import logging
import re
import signal
import subprocess

import pytest
import trustme
from conftest import LOCBIN, wait_until
from network import Mosquitto, cells_shown, counts, free_port

import locbin
from locbin.formats.wire.topics import Topics

ODD_DEVICE = 'irk:<b>&" 1'


@pytest.fixture
def broker():
    with Mosquitto() as running:
        yield running


def espresense(client, device, levels):
    for node, level in levels.items():
        reading = {
            "mac": "aabbccddeeff",
            "id": device,
            "rxAdj": 0,
            "int": 300,
            "rssi": level,
            "distance": 2.5,
        }
        client.publish(f"espresense/devices/{device}/{node}", reading)


@pytest.mark.external
def test_espresense_devices_are_each_located_and_published(serve, model, broker, levels_in):
    session = serve(model, mqtt=broker.address, devices="*")
    client = broker.client("locbin/#")
    espresense(client, "keys", levels_in("Kitchen 2"))
    espresense(client, "watch", levels_in("Boardroom 7"))
    wait_until(lambda: cells_shown(session) == ["Boardroom 7", "Kitchen 2"])
    wait_until(lambda: "Kitchen 2" in client.latest.get("locbin/devices/keys", ""))
    fix = json.loads(client.latest["locbin/devices/keys"])
    assert (fix["target"], fix["targets"][0]["room"]) == ("keys", "Kitchen")
    for topic, number in {"rooms/kitchen": "1", "rooms/open_office": "0", "count": "2"}.items():
        client.sees(f"locbin/{topic}", number)


@pytest.mark.external
def test_summed_levels_are_pulled_apart_and_the_rooms_empty_when_they_end(serve, model, broker, levels_in):
    session = serve(model, mqtt=broker.address, topic="site/a", hold=2)
    client = broker.client("site/#")
    client.publish("site/a/levels", levels_in("Kitchen 2", "Office A 3"))
    client.sees("site/a/rooms/office_a", "1")
    assert {t["cell"] for t in json.loads(client.latest["site/a/fix"])["targets"]} == {
        "Kitchen 2",
        "Office A 3",
    }
    client.sees("site/a/count", "0")
    for sensor, level in levels_in("Reception 5", "Workshop 1").items():
        client.publish(f"site/a/levels/{sensor}", level)
    wait_until(lambda: cells_shown(session) == ["Reception 5", "Workshop 1"])


@pytest.mark.external
def test_malformed_messages_are_counted_and_others_topics_and_stale_readings_passed_over(
    serve, model, broker, levels_in
):
    client = broker.client()
    client.publish("espresense/devices/gone/kitchen", {"rssi": -50}, retain=True)
    session = serve(model, mqtt=broker.address, devices="*")
    bad = [b"\xff\xfe", "{", "[]", '{"rssi": "loud"}', '{"rssi": true}', "[" * 100_000, " " * 300_000]
    for payload in bad:
        client.publish("espresense/devices/keys/kitchen", payload)
    client.publish("locbin/levels/kitchen", "-7O")
    client.publish("espresense/devices/keys", "another tool's")
    client.publish("espresense/devices/keys/kitchen/rssi", "another tool's")
    client.publish("espresense/devices/keys/kitchen", {"mac": "aa", "id": "keys", "rxAdj": 0, "int": 1})
    client.publish("espresense/devices/keys/kitchen", {"rssi": 62})
    client.publish("espresense/devices/keys/garage", {"rssi": -62})
    espresense(client, "keys", levels_in("Kitchen 2"))
    wait_until(lambda: cells_shown(session) == ["Kitchen 2"])
    expected = {"malformed": len(bad) + 1, "impossible_levels": 1, "of_unknown_sensors": 1}
    assert expected.items() <= counts(session).items()


@pytest.mark.external
def test_a_node_that_is_offline_is_shown_so_until_it_returns(serve, model, broker):
    client = broker.client()
    client.publish("espresense/rooms/office_a/status", "offline", retain=True)
    session = serve(model, mqtt=broker.address)
    wait_until(lambda: session.state()["faults"] == {"office-a": "is offline"})
    client.publish("espresense/rooms/office_a/status", "online", retain=True)
    wait_until(lambda: session.state()["faults"] == {})


@pytest.mark.external
def test_after_a_restart_of_the_broker_it_subscribes_and_announces_again(serve, model, levels_in):
    broker = Mosquitto()
    with broker:
        session = serve(model, mqtt=broker.address)
    wait_until(lambda: "Lost the broker" in str(session.state()["input"]["alarms"]))
    with broker:
        client = broker.client("#")
        client.sees("locbin/status", "online")
        client.publish("locbin/levels", levels_in("Kitchen 2"))
        client.sees("locbin/rooms/kitchen", "1")
        assert "homeassistant/sensor/locbin/count/config" in client.latest
        assert session.state()["input"]["alarms"] == []


@pytest.mark.external
def test_home_assistant_is_told_of_rooms_and_named_devices_and_again_when_it_starts(
    serve, model, broker, levels_in
):
    serve(model, mqtt=broker.address, devices=[ODD_DEVICE], hold=2)
    client = broker.client("homeassistant/+/+/+/config", "locbin/#")
    client.sees("locbin/status", "online")

    def configs():
        return {t: json.loads(p) for t, p in list(client.latest.items()) if t.startswith("homeassistant/")}

    wait_until(lambda: len(configs()) == 1 + 2 * 8 + 2 + len(model.sensors()))
    by_name = {config["name"]: config for config in configs().values()}
    assert all(
        re.fullmatch(r"homeassistant/(sensor|binary_sensor|device_tracker)/[\w-]+/[\w-]+/config", t, re.ASCII)
        for t in configs()
    )
    assert len({config["unique_id"] for config in by_name.values()}) == len(configs())
    for config in by_name.values():
        assert config["device"]["identifiers"]
        assert (
            config.get("entity_category") == "diagnostic" or config["availability_topic"] == "locbin/status"
        )
    assert by_name["Kitchen occupancy"]["device_class"] == "occupancy"

    espresense(client, "a-neighbours-phone", levels_in("Boardroom 7"))
    espresense(client, ODD_DEVICE, levels_in("Kitchen 2"))
    client.sees(by_name[f"{ODD_DEVICE} room"]["state_topic"], "Kitchen")
    assert client.latest[by_name["Kitchen occupancy"]["state_topic"]] == client.latest["locbin/count"] == "1"
    client.sees(by_name[f"{ODD_DEVICE} room"]["state_topic"], "not_home")

    client.latest.clear()
    client.publish("homeassistant/status", "online")
    wait_until(lambda: len(configs()) == len(by_name))


def test_any_names_make_distinct_topics_of_one_level():
    rooms = ["Hall A", "hall_a", "a/b", "a+b", "#", "$SYS", "Küche", "Köche", "会議室", '<b>&"', "x" * 500]
    site = Topics("locbin")
    site.use({room: (room, "") for room in rooms}, ())
    topics = site.rooms.values()
    assert len(set(topics)) == len(rooms)
    assert all(re.fullmatch(r"locbin/rooms/[a-z0-9_-]{1,64}", topic) for topic in topics)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.external
def test_however_the_command_ends_it_is_known_to_be_offline(model_file, broker, ending):
    client = broker.client("locbin/status")
    command = [*LOCBIN, "live", "--model", model_file, "--mqtt", broker.address, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("Open http://127.0.0.1:")
            client.sees("locbin/status", "online")
        finally:
            process.send_signal(ending)
        client.sees("locbin/status", "offline")
        process.communicate(timeout=60)  # Its last line must not meet a closed pipe.
    assert process.returncode == (0 if ending == signal.SIGTERM else -ending)


@pytest.mark.external
def test_credentials_come_from_the_environment_and_are_never_shown(
    cli, serve, model, model_file, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    with Mosquitto.for_user("user-s3cret", "pass-s3cret") as broker:
        command = ["live", "--model", model_file, "--port", 0, "--mqtt"]
        in_the_address = cli(*command, f"mqtt://user-s3cret:pass-s3cret@{broker.address}")
        in_the_address.failed_with("LOCBIN_MQTT_PASSWORD")
        monkeypatch.setenv("LOCBIN_MQTT_USERNAME", "user-s3cret")
        monkeypatch.setenv("LOCBIN_MQTT_PASSWORD", "wrong-s3cret")
        wrong = cli(*command, broker.address)
        wrong.failed_with("refused", "LOCBIN_MQTT_PASSWORD")
        monkeypatch.setenv("LOCBIN_MQTT_PASSWORD", "pass-s3cret")
        state = serve(model, mqtt=broker.address).state()
    assert "Listening" in caplog.text
    assert "s3cret" not in f"{in_the_address} {wrong} {state} {caplog.text}"


@pytest.mark.external
def test_tls_is_used_and_the_brokers_certificate_checked(serve, model, levels_in):
    authority = trustme.CA()
    secure_port = free_port()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("broker.pem")
    with Mosquitto(
        f"listener {secure_port} 127.0.0.1", "certfile broker.pem", "keyfile broker.pem"
    ) as broker:
        with pytest.raises(locbin.LocbinError, match="not trusted.*`mqtt_ca`"):
            serve(model, mqtt=f"mqtts://127.0.0.1:{secure_port}")
        with pytest.raises(locbin.LocbinError, match="mqtts://"):
            serve(model, mqtt=f"127.0.0.1:{secure_port}")
        session = serve(model, mqtt=f"mqtts://127.0.0.1:{secure_port}", mqtt_ca="ca.pem")
        broker.client().publish("locbin/levels", levels_in("Kitchen 2"))
        wait_until(lambda: cells_shown(session) == ["Kitchen 2"])


@pytest.mark.external
def test_a_broker_that_has_stopped_is_named_at_once(cli, model_file):
    with Mosquitto() as broker:
        pass
    cli("live", "--model", model_file, "--port", 0, "--mqtt", broker.address).failed_with(
        broker.address, "cannot be reached"
    )


@pytest.mark.external
def test_a_broker_that_is_down_at_the_start_can_be_waited_for(serve, model, levels_in):
    broker = Mosquitto()
    session = serve(model, mqtt=broker.address, wait_for_broker=True)
    assert "cannot be reached" in str(session.state()["input"]["alarms"])
    with broker:
        client = broker.client("locbin/#")
        client.sees("locbin/status", "online")
        client.publish("locbin/levels", levels_in("Kitchen 2"))
        client.sees("locbin/rooms/kitchen", "1")
        assert session.state()["input"]["alarms"] == []
