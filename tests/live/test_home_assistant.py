import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from threading import Thread

import pytest
from conftest import ROOT, installed, wait_until
from household import NODES, flat, heard_in
from network import Mosquitto

# Set the variable to the Python of another installation, to try another release.
PYTHON = os.environ.get("LOCBIN_TESTS_HOME_ASSISTANT", ROOT / ".venv-home-assistant" / "bin" / "python")
ROOM = "sensor.locbin_phone_ann_room"
TRACKER = "device_tracker.locbin_phone_ann"
NODE = "binary_sensor.locbin_galley_sensor"


@contextmanager
def home_assistant(broker):
    """A function that gives its entities as they are now."""
    command = [
        installed(PYTHON),
        "-I",
        Path(__file__).with_name("home_assistant.py"),
        Path.cwd(),
        str(broker.port),
    ]
    lines = ["{}"]
    Path("configuration.yaml").write_text("{}")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        reader = Thread(target=lambda: [lines.append(line) for line in process.stdout])
        reader.start()

        def entities():
            assert process.poll() is None, "Home Assistant has ended"
            return json.loads(lines[-1])

        try:
            yield entities
        finally:
            process.kill()
            reader.join()


@pytest.mark.external
def test_entities_appear_update_go_unavailable_and_are_removed(serve):
    with Mosquitto() as broker, home_assistant(broker) as entities:
        client = broker.client()

        def shows(wanted, room=None):
            def is_so():
                for node, level in heard_in(room).items() if room else ():
                    client.publish(f"espresense/devices/phone:ann/{node}", {"rssi": level})
                now = entities()
                return all(now.get(entity, {}).get("state") == state for entity, state in wanted.items())

            wait_until(is_so)

        with serve(flat(), mqtt=broker.address, devices=["phone:*", "keys"]):
            shows(
                {ROOM: "Parlour", TRACKER: "home", "binary_sensor.locbin_parlour_occupancy": "on"}, "Parlour"
            )
            shows({ROOM: "Sleep", "binary_sensor.locbin_parlour_occupancy": "off"}, "Sleep")
            wait_until(lambda: entities()[TRACKER].get("room") == "Sleep")
            tracker = entities()[TRACKER]
            assert tracker["floor"] == "Main" and 8 <= tracker["x"] <= 12 and 0 <= tracker["y"] <= 4
            assert tracker["radius"] > 0 and tracker["status"] in ("ok", "ambiguous")
            assert "device_tracker.locbin_keys" in entities()
            shows({"person.ann": "home", "zone.home": "1", NODE: "on"})
            for status, state in (("offline", "unavailable"), ("online", "Sleep")):
                for node in NODES:
                    client.publish(f"espresense/rooms/{node}/status", status)
                shows({ROOM: state, NODE: "on" if status == "online" else "off"})
        shows({ROOM: "unavailable", TRACKER: "unavailable", "sensor.locbin_targets": "unavailable"})

        with serve(flat(), mqtt=broker.address, devices=["phone:*"]):
            shows({ROOM: "Sleep", "sensor.locbin_keys_room": None, "device_tracker.locbin_keys": None})
        with serve(flat(), mqtt=broker.address, devices=["phone:*"], away=1):
            shows({ROOM: "not_home", TRACKER: "not_home", "sensor.locbin_targets": "0", "zone.home": "0"})
