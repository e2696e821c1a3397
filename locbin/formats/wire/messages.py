"""Readings as they come over a network. A parser raises LocbinError for a malformed message."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_NAME_CHARACTERS
from locbin._common.options import option
from locbin.formats.decoder import Decoder
from locbin.formats.find3 import find3_scan
from locbin.formats.phone_ids import without_keys
from locbin.formats.tables.headings import (
    is_long,
    is_never_a_sensor,
    role_of,
    roles_of,
    without_unit,
    words_of,
)
from locbin.formats.times import FIRST_DATE_S, parse_time
from locbin.formats.values import parse_label
from locbin.formats.wire.json_values import json_in, level_in, name_in, object_in, text_in

RECEIVERS_TOPICS = (
    "espresense/devices/+/+",
    "espresense/rooms/+/status",
    "espresense/settings/+/config",
    "home/+/BTtoMQTT/+",
    "home/+/LWT",
)
LARGEST_RX_ADJ_DB = 100
# How often an ESPresense node reports a device that it hears, and how often OpenMQTTGateway scans.
NODE_TURN_S = 5.0
GATEWAY_TURN_S = 60.0
# The last words of keys that may well name a device.
_OF_AN_IDENTITY = frozenset({"id", "mac", "address", "addr", "uuid", "major", "minor", "name", "serial"})
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
# What Home Assistant and ESPHome publish for a sensor that has no value.
_NO_VALUE = (b"", b"unknown", b"unavailable")


class Report(NamedTuple):
    """Levels by sensor, NaN for "heard nothing". A `whole` one also speaks for the sensors it omits.

    `tag` names the device, or is "" for the sum of all. `cell` is where the sender says that it is.
    `name` is what the device calls itself, and `rx_adj_db` what an ESPresense node took off its level.
    A report `is_overheard` if it comes from a scanner that hears every device, the neighbours' too.
    `other_id` is a second id by which the user may have chosen the device, such as its address.
    `turn_s` is how often such a sensor usually reports, or 0. `time` is the sender's own, with its key.
    `unused` are the message's keys that say nothing to locbin. `sent_s` is the clock of a gateway, which may
    have kept the reading for some time, as it sent the message.
    """

    tag: str
    levels: dict[str, float]
    whole: bool
    cell: str = ""
    name: str = ""
    rx_adj_db: float | None = None
    is_overheard: bool = False
    other_id: str = ""
    turn_s: float = 0.0
    time: tuple[str, float] | None = None
    unused: tuple[str, ...] = ()
    sent_s: float | None = None


@dataclass(frozen=True)
class Presence:
    """`online` is None for a sensor that has been removed."""

    sensor: str
    online: bool | None


class Alias(NamedTuple):
    """The device that some receivers call `tag` is `alias` to others, or with "" no longer is."""

    tag: str
    alias: str
    name: str = ""


Message = Report | Presence | Alias


def parse_topic(topic: str, payload: bytes, retained: bool, prefix: str, decoder: Decoder) -> list[Message]:
    """What an MQTT message says. A retained reading is of unknown age, and says nothing."""
    match topic.split("/"):
        case ["espresense", "rooms", node, "status"]:
            if payload not in (b"online", b"offline", b""):
                raise LocbinError('expected "online" or "offline".')
            return [Presence(name_in(node), payload == b"online" if payload else None)]
        case ["espresense", "devices", device, node] if payload and not retained:
            reading = object_in(json_in(payload))
            return _sighting(device, node, reading, reading.get("mac"), NODE_TURN_S)
        case ["espresense", "settings", device, "config"]:
            settings = object_in(json_in(payload)) if payload else {}
            alias, name = (name_in(settings[key]) if settings.get(key) else "" for key in ("id", "name"))
            return [Alias(name_in(device), alias, name)]
        # OpenMQTTGateway and Theengs Gateway. Many other things have a last will under home/ too.
        case ["home", gateway, "LWT"] if payload in (b"online", b"offline") and decoder.knows(gateway):
            return [Presence(name_in(gateway), payload == b"online")]
        case ["home", gateway, "BTtoMQTT", address] if payload and not retained:
            reading = object_in(json_in(payload))
            device = reading.get("id") or address
            if not _UUID.fullmatch(address):
                return _sighting(device, gateway, reading, "", GATEWAY_TURN_S)
            # A beacon keeps these while its own address changes. Those of one batch share the UUID.
            numbers = [name_in(reading[key]) for key in ("major", "minor") if reading.get(key) is not None]
            beacon = "_".join([address, *numbers])
            sighting = _sighting(beacon, gateway, reading, address, GATEWAY_TURN_S)
            return [Alias(name_in(device), name_in(beacon)), *sighting]
    if retained or not f"{topic}/".startswith(f"{prefix}/levels/"):
        return []
    sensor = topic.removeprefix(f"{prefix}/levels")[1:]
    if not sensor:
        return parse_rows(payload, decoder)
    return parse_level_of(sensor, None, payload)


def parse_level_of(sensor: str, tag: str | None, payload: bytes) -> list[Message]:
    """A bare number, or JSON with `rssi`. Without a `tag`, that may name its target."""
    row: dict[str, Any] = {"sensor": sensor} if tag is None else {"sensor": sensor, "target": tag}
    if payload.lstrip().startswith(b"{"):
        row |= object_in(json_in(payload)) | row
    else:
        row["rssi"] = None if payload.strip().lower() in _NO_VALUE else text_in(payload)
    roles = roles_of(list(row))
    if "rssi" not in roles:
        raise LocbinError('expected a number, or an object such as {"rssi": -71}.')
    report = _single(row, roles)
    # That a sensor has lost a device is no sighting of it.
    return [] if tag is not None and not any(map(isfinite, report.levels.values())) else [report]


def parse_rows(payload: bytes, decoder: Decoder) -> list[Message]:
    """A row of a readings table as a JSON object, a FIND3 scan, or a list of those."""
    rows = json_in(payload)
    return [_row(object_in(row), decoder) for row in (rows if isinstance(rows, list) else [rows])]


def parse_scan(payload: bytes) -> list[Message]:
    return [_scan(json_in(payload))]


def parse_order(payload: bytes) -> tuple[str | None, str | None]:
    """The cell to record in, or None to stop; and the transmitter's tag, if one is named."""
    order = object_in(json_in(payload))
    cell = order.get("cell", 0)
    tag = order.get("target")
    if not (isinstance(cell, str | None) and isinstance(tag, str | None)):
        raise LocbinError('expected {"cell": NAME} to record there, or {"cell": null} to stop.')
    return None if cell is None else name_in(cell), tag and without_keys(name_in(tag))


def parse_tap(payload: bytes) -> tuple[str, str]:
    """The cell that a device is in, and the device's tag."""
    tap = object_in(json_in(payload))
    if not isinstance(tap.get("cell"), str):
        raise LocbinError('expected {"cell": NAME, "target": DEVICE}.')
    if not isinstance(tap.get("target"), str):
        raise LocbinError("Choose the device that you carry first.")
    return name_in(tap["cell"]), without_keys(name_in(tap["target"]))


def parse_undo(payload: bytes) -> str | None:
    """The id of the step to take back, if one is named."""
    undo_id = object_in(json_in(payload)).get("undo_id") if payload.strip() else None
    if not isinstance(undo_id, str | None):
        raise LocbinError('expected {"undo_id": ID}, with the id that /api/state gives.')
    return undo_id


def parse_cell(payload: bytes) -> str:
    cell = object_in(json_in(payload)).get("cell")
    if not isinstance(cell, str):
        raise LocbinError('expected {"cell": NAME}.')
    return name_in(cell)


def _sighting(
    device: Any, receiver: str, reading: dict[str, Any], other_id: Any, turn_s: float
) -> list[Message]:
    if reading.get("rssi") is None:
        return []
    name = reading.get("name")
    name = name[:MAX_NAME_CHARACTERS].encode(errors="replace").decode() if isinstance(name, str) else ""
    report = Report(
        name_in(device),
        {name_in(receiver): level_in(reading["rssi"])},
        whole=False,
        name=name,
        rx_adj_db=_rx_adj_db(reading),
        is_overheard=True,
        other_id=other_id[:MAX_NAME_CHARACTERS] if isinstance(other_id, str) and other_id.isascii() else "",
        turn_s=turn_s,
    )
    return [report]


def _rx_adj_db(reading: dict[str, Any]) -> float | None:
    rx_adj_db = reading.get("rxAdj")
    if rx_adj_db is not None and not (
        isinstance(rx_adj_db, (int, float)) and abs(rx_adj_db) <= LARGEST_RX_ADJ_DB
    ):
        raise LocbinError('"rxAdj" is not a number of dB.')
    return rx_adj_db


def _row(row: dict[str, Any], decoder: Decoder) -> Report:
    if isinstance(row.get("s"), dict):
        return _scan(row)
    roles = decoder.roles(list(row))
    if is_long(roles):
        return _single(row, roles)
    if "rssi" in roles or ("sensor" in row and not decoder.knows("sensor")):
        raise LocbinError('"sensor" and "rssi" go together, and one of them is missing.')
    names = {
        key: key if decoder.knows(key) else without_unit(key)
        for key in row
        if decoder.knows(key) or (decoder.holds_levels(key) and not _may_name_a_device(key))
    }
    if not names:
        raise LocbinError('there is no level in it. Expected a row such as {"door": -61, "desk": -74}.')
    levels = {name_in(name): level_in(row[key], key) for key, name in names.items()}
    return _in_context(Report("", levels, whole=True), row, roles, names)


def _single(row: dict[str, Any], roles: dict[str, int]) -> Report:
    keys = list(row)
    sensor, level = keys[roles["sensor"]], keys[roles["rssi"]]
    report = Report("", {name_in(row[sensor]): level_in(row[level])}, whole=False, rx_adj_db=_rx_adj_db(row))
    return _in_context(report, row, roles, (sensor, level, "rxAdj"))


def _in_context(report: Report, row: dict[str, Any], roles: dict[str, int], used: Collection[str]) -> Report:
    """Return the report with what the row's other keys say: whose levels these are, and of when."""
    headings = list(row)
    keys = {role: headings[column] for role, column in roles.items()}
    rest = {key: value for key, value in row.items() if key not in used and value not in (None, "")}
    tag = name_in(rest.pop(keys["target"])) if keys.get("target") in rest else ""
    of_time = [keys[role] for role in ("time", "date") if keys.get(role) in rest]
    for key in of_time:
        # A date with no time of day says nothing of how old a reading is.
        is_a_moment = key == keys.get("time") or ":" in str(rest[key])
        if is_a_moment and (time_s := _time_s(key, rest[key])) > FIRST_DATE_S:
            del rest[key]
            report = report._replace(time=(_quoted(key), time_s))
            break
    for key, value in () if tag else rest.items():
        is_text = isinstance(value, str) and not is_never_a_sensor(key)
        if not role_of(key) and (is_text or _may_name_a_device(key)):
            raise LocbinError(
                f"the key {_quoted(key)} is not understood, and without a target these levels would be "
                'taken for the sum of all. If it names the device, call it "target". If not, leave it out.'
            )
    return report._replace(tag=tag, unused=tuple(map(_quoted, rest)))


def _may_name_a_device(key: str) -> bool:
    return not _OF_AN_IDENTITY.isdisjoint(words_of(key)[-1:])


def _time_s(key: str, value: Any) -> float:
    try:
        return parse_time(str(value))
    except (ValueError, OverflowError):
        raise LocbinError(f"{_quoted(key)} is not a time. Use epoch seconds, or leave it out.") from None


def _quoted(key: str) -> str:
    return json.dumps(without_keys(key)[:40].encode(errors="replace").decode(), ensure_ascii=False)


def _scan(scan: Any) -> Report:
    try:
        (_, device, location), heard, _ = find3_scan(scan)
    except ValueError as error:
        raise LocbinError(str(error)) from None
    levels = {name_in(sensor): level_in(level, sensor) for sensor, level in heard}
    return Report(
        name_in(device or "scanner"), levels, True, location.strip() and parse_label(name_in(location))
    )


# Levels on MQTT topics of the user's own, such as "ble/{sensor}/{target}/rssi".

_PLACEHOLDER = re.compile(r"\{(sensor|target)\}")
_WILDCARDS = {"+": "[^/]*", "#": ".*"}


class LevelsTopic:
    """A placeholder is a level of the topic or a part of one. With no {target}, a level is the sum of all."""

    def __init__(self, pattern: str) -> None:
        levels = pattern.split("/")
        placeholders = sorted(_PLACEHOLDER.findall(pattern))
        plain = [_PLACEHOLDER.sub("", level) for level in levels if level not in _WILDCARDS]
        is_sound = "#" not in levels[:-1] and pattern.isprintable() and not set("".join(plain)) & set("{}+#")
        if not is_sound or placeholders not in (["sensor"], ["sensor", "target"]):
            raise LocbinError(
                f'{option("levels_topics")} must be a topic such as "ble/{{sensor}}/{{target}}/rssi", with '
                f'{{sensor}} once and {{target}} at most once, not "{pattern}".'
            )
        self.filter = "/".join("+" if "{" in level else level for level in levels)
        self._topic = re.compile("/".join(_WILDCARDS.get(level) or _expression(level) for level in levels))

    def matches(self, topic: str) -> bool:
        return self._topic.fullmatch(topic) is not None

    def parse(self, topic: str, payload: bytes, retained: bool) -> list[Message]:
        """A retained level is of unknown age, and says nothing."""
        found = None if retained else self._topic.fullmatch(topic)
        return parse_level_of(found["sensor"], found.groupdict().get("target"), payload) if found else []


def _expression(level: str) -> str:
    parts = _PLACEHOLDER.split(level)
    return "".join(f"(?P<{part}>[^/]+)" if i % 2 else re.escape(part) for i, part in enumerate(parts))
