"""The MQTT topics that locbin publishes, and their description for Home Assistant."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from zlib import crc32

from locbin._errors import LocbinError
from locbin.formats.output.results import Record

DISCOVERY = "homeassistant"
HOME_ASSISTANT_STATUS = f"{DISCOVERY}/status"
# What Home Assistant calls a device that is in no known place.
AWAY = "not_home"
_SAFE = re.compile(r"[a-z0-9_-]{1,64}")


def slug(name: str, marked: bool = False) -> str:
    """A name as one level of a topic, and as an id. If that loses more than case, a checksum is added."""
    plain = name.lower().replace(" ", "_")
    if _SAFE.fullmatch(plain) and not marked:
        return plain
    return "_".join([*_SAFE.findall(plain[:48]), f"{crc32(name.encode()):08x}"])


def check_topic(what: str, levels: str) -> None:
    if not re.fullmatch(r"[\w-]{1,64}(/[\w-]{1,64})*", levels, re.ASCII):
        raise LocbinError(f'{what} is letters, digits, "-" and "_", with "/" between levels, not "{levels}".')


class Topics:
    def __init__(self, prefix: str, rooms: Sequence[str], discovery: str = DISCOVERY) -> None:
        check_topic("discovery_topic", discovery)
        self._discovery = discovery
        self.prefix, self.status, self.count = prefix, f"{prefix}/status", f"{prefix}/count"
        uses = Counter(map(slug, rooms))
        self._room_ids = {room: slug(room, uses[slug(room)] > 1) for room in rooms}
        self.rooms = {room: f"{prefix}/rooms/{name}" for room, name in self._room_ids.items()}

    def fix(self, tag: str) -> str:
        return f"{self.prefix}/devices/{slug(tag)}" if tag else f"{self.prefix}/fix"

    def room_of(self, tag: str) -> str:
        return f"{self.fix(tag)}/room"

    def attributes_of(self, tag: str) -> str:
        return f"{self.fix(tag)}/attributes"

    @property
    def retained(self) -> list[str]:
        """Filters for all that locbin leaves on a broker, but its status."""
        own = ("count", "rooms/+", "devices/+/room", "devices/+/attributes")
        return [*(f"{self.prefix}/{end}" for end in own), f"{self._discovery}/+/{slug(self.prefix)}/+/config"]

    def discovery(self, site_name: str, devices: Mapping[str, str]) -> dict[str, str]:
        """By topic: a total, a count and an occupancy per room, and each device's room and tracker.

        `devices` gives each tag's title.
        """
        counter = {"state_class": "measurement", "icon": "mdi:account-multiple"}
        occupancy = {
            "device_class": "occupancy",
            "value_template": "{{ 'ON' if value | int > 0 else 'OFF' }}",
        }
        entities: list[tuple[str, str, str, str, Record]] = [
            ("sensor", "count", "Targets", self.count, counter)
        ]
        for room, name in self._room_ids.items():
            entities.append(("sensor", f"count_{name}", f"{room} targets", self.rooms[room], counter))
            entities.append(
                ("binary_sensor", f"occupancy_{name}", f"{room} occupancy", self.rooms[room], occupancy)
            )
        # Home Assistant takes a person in any named place for one who is out, so the room is an attribute.
        tracker = {
            "source_type": "bluetooth_le",
            "value_template": f"{{{{ '{AWAY}' if value == '{AWAY}' else 'home' }}}}",
        }
        for tag, title in devices.items():
            details, room = {"json_attributes_topic": self.attributes_of(tag)}, self.room_of(tag)
            entities += [
                ("sensor", f"room_{slug(tag)}", f"{title} room", room, {"icon": "mdi:map-marker"} | details),
                ("device_tracker", f"tracker_{slug(tag)}", title, room, tracker | details),
            ]
        node, release = slug(self.prefix), version("locbin")
        shared = {
            "availability_topic": self.status,
            "device": {
                "identifiers": [node],
                "name": site_name or self.prefix,
                "model": "locbin",
                "sw_version": release,
            },
            "origin": {"name": "locbin", "sw_version": release},
        }
        return {
            f"{self._discovery}/{component}/{node}/{key}/config": json.dumps(
                {"name": name, "unique_id": f"{node}_{key}", "state_topic": topic, **own, **shared}
            )
            for component, key, name, topic, own in entities
        }
