"""The MQTT topics that locbin publishes, and their description for Home Assistant."""

import json
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from zlib import crc32

from cachetools import FIFOCache

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES
from locbin.formats.output.results import Record

DISCOVERY = "homeassistant"
HOME_ASSISTANT_STATUS = f"{DISCOVERY}/status"
# What Home Assistant calls a device that is in no known place.
AWAY = "not_home"
HOME = "home"
# A site with more has access points, which do not report for themselves.
MOST_SENSOR_ENTITIES = 100
_SAFE = re.compile(r"[a-z0-9_-]{1,64}")


def slug(name: str, marked: bool = False) -> str:
    """A name as one level of a topic, and as an id. If that loses more than case, a checksum is added."""
    plain = name.lower().replace(" ", "_")
    if _SAFE.fullmatch(plain) and not marked:
        return plain
    return "_".join([*_SAFE.findall(plain[:48]), f"{crc32(name.encode()):08x}"])


def is_slug(text: str) -> bool:
    return _SAFE.fullmatch(text) is not None


class Slugs:
    """A slug of its own for each name, which it keeps whatever other names come later.

    `owners` gives each slug's name and floor. Those from an earlier run can be put there.
    """

    def __init__(self) -> None:
        self.owners: FIFOCache[str, tuple[str, str]] = FIFOCache(2 * MAX_DEVICES)

    def of(self, name: str) -> str:
        own = slug(name, marked=True)
        if own not in self.owners and self.owners.get(slug(name), (name, "")) == (name, ""):
            own = slug(name)
        self.owners[own] = name, ""
        return own

    def of_all(self, rooms: Mapping[str, tuple[str, str]]) -> dict[str, str]:
        """By label, given each one's name and floor. A label gains its floor once another has the name."""
        slugs = {owner: own for own, owner in self.owners.items()}
        # A plan's only floor is given a name when it gets a second.
        spare = {name: own for (name, floor), own in slugs.items() if (name, floor) not in rooms.values()}
        kept = {label: slugs.get(room) or spare.pop(room[0], "") for label, room in rooms.items()}
        for label in rooms:
            kept[label] = kept[label] or slug(label, marked=slug(label) in kept.values())
        self.owners.clear()
        self.owners.update({own: rooms[label] for label, own in kept.items()})
        return kept


def check_topic(what: str, levels: str) -> None:
    if not re.fullmatch(r"[\w-]{1,64}(/[\w-]{1,64})*", levels, re.ASCII):
        raise LocbinError(
            f'{what} may hold only letters, digits, "-" and "_", with "/" between levels, not "{levels}".'
        )


class Topics:
    """`rooms` and `sensors` give the topic of each. `slugs` are kept apart for rooms, sensors and devices."""

    def __init__(self, prefix: str, discovery: str = DISCOVERY) -> None:
        check_topic("discovery_topic", discovery)
        self._discovery = discovery
        self.prefix = prefix
        self.status = f"{prefix}/status"
        self.count = f"{prefix}/count"
        self.events = f"{prefix}/events"
        self.count_config = f"{discovery}/sensor/{slug(prefix)}/count/config"
        self.slugs = {kind: Slugs() for kind in ("rooms", "sensors", "devices")}
        self.use({}, ())

    def use(self, rooms: Mapping[str, tuple[str, str]], sensors: Sequence[str]) -> None:
        """`rooms` gives each label's name and floor."""
        shown = sensors if len(sensors) <= MOST_SENSOR_ENTITIES else ()
        self._room_ids = self.slugs["rooms"].of_all(rooms)
        self._sensor_ids = self.slugs["sensors"].of_all({name: (name, "") for name in shown})
        self.sensors = {sensor: f"{self.prefix}/sensors/{name}" for sensor, name in self._sensor_ids.items()}
        self.rooms = {room: f"{self.prefix}/rooms/{name}" for room, name in self._room_ids.items()}

    def is_own(self, topic: str) -> bool:
        starts = (
            self.count,
            self.events,
            *(f"{self.prefix}/{level}" for level in ("fix", "rooms/", "sensors/", "devices/", "sites/")),
        )
        is_discovery = topic.startswith(f"{self._discovery}/") and topic.endswith("/config")
        return is_discovery or topic.startswith(starts)

    def fix(self, tag: str) -> str:
        return f"{self.prefix}/devices/{self.slugs['devices'].of(tag)}" if tag else f"{self.prefix}/fix"

    def room_of(self, tag: str) -> str:
        return f"{self.fix(tag)}/room"

    def attributes_of(self, tag: str) -> str:
        return f"{self.fix(tag)}/attributes"

    def claim_of(self, site_id: str) -> str:
        return f"{self.prefix}/sites/{site_id}"

    @property
    def retained(self) -> list[str]:
        """Filters for all that locbin leaves on a broker, but its status."""
        own = ("count", "rooms/+", "sensors/+", "devices/+/room", "devices/+/attributes", "sites/+")
        return [*(f"{self.prefix}/{end}" for end in own), f"{self._discovery}/+/{slug(self.prefix)}/+/config"]

    def discovery(self, site_name: str, devices: Mapping[str, str]) -> dict[str, str]:
        """By topic: a total, each room's count and occupancy, each device's room and tracker, each sensor.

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
            "value_template": f"{{{{ '{AWAY}' if value == '{AWAY}' else '{HOME}' }}}}",
            # Recent releases put a person in the home zone only if the tracker says so, or has coordinates.
            "json_attributes_template": (
                "{{ dict(value_json, in_zones=['zone.home'] if value_json.room else []) | tojson }}"
            ),
        }
        for tag, title in devices.items():
            details = {"json_attributes_topic": self.attributes_of(tag)}
            room = self.room_of(tag)
            own_id = self.slugs["devices"].of(tag)
            entities += [
                ("sensor", f"room_{own_id}", f"{title} room", room, {"icon": "mdi:map-marker"} | details),
                ("device_tracker", f"tracker_{own_id}", title, room, tracker | details),
            ]
        for *_, own in entities:
            own["availability_topic"] = self.status
        # These stay available, since locbin is offline too when all of its sensors are.
        link = {
            "device_class": "connectivity",
            "entity_category": "diagnostic",
            "value_template": "{{ 'ON' if value == 'online' else 'OFF' }}",
        }
        for sensor, name in self._sensor_ids.items():
            entities.append(
                ("binary_sensor", f"sensor_{name}", f"{sensor} sensor", self.sensors[sensor], link)
            )
        node = slug(self.prefix)
        release = version("locbin")
        shared = {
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
                | _entity_id(component, f"{self.prefix} {name}")
            )
            for component, key, name, topic, own in entities
        }


def _entity_id(component: str, name: str) -> Record:
    """Without it, the id would follow the plan's name. Releases before 2025.10 read the second key."""
    object_id = re.sub(r"\W+", "_", name.lower()).strip("_")
    return {"default_entity_id": f"{component}.{object_id}", "object_id": object_id}
