"""Readings as they come over a network. A parser raises LocbinError for a malformed message."""

import json
import re
from dataclasses import dataclass
from functools import lru_cache
from math import isfinite, nan
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES, MAX_MESSAGE_BYTES, MAX_NAME_CHARACTERS
from locbin.formats.decoder import Decoder
from locbin.formats.find3 import find3_scan
from locbin.formats.phone_ids import without_keys
from locbin.formats.tables.headings import is_long, roles_of, without_unit
from locbin.formats.values import parse_label, parse_level, parse_name

RECEIVERS_TOPICS = (
    "espresense/devices/+/+",
    "espresense/rooms/+/status",
    "espresense/settings/+/config",
    "home/+/BTtoMQTT/+",
    "home/+/LWT",
)
LARGEST_RX_ADJ_DB = 100
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
# What Home Assistant and ESPHome publish for a sensor that has no value.
_NO_VALUE = (b"", b"unknown", b"unavailable")


class Report(NamedTuple):
    """Levels by sensor, NaN for "heard nothing". A `whole` one also speaks for the sensors it omits.

    `tag` names the device, or is "" for the sum of all. `cell` is where the sender says that it is.
    `name` is what the device calls itself, and `rx_adj_db` what an ESPresense node took off its level.
    A report `is_overheard` if it comes from a scanner that hears every device, the neighbours' too.
    `unit` is the relative unit of the levels, once the intake has checked it.
    """

    tag: str
    levels: dict[str, float]
    whole: bool
    cell: str = ""
    name: str = ""
    rx_adj_db: float = 0.0
    is_overheard: bool = False
    unit: str = ""


@dataclass(frozen=True)
class Presence:
    sensor: str
    online: bool


class Alias(NamedTuple):
    """The device that some receivers call `tag` is `alias` to others, or with "" no longer is."""

    tag: str
    alias: str
    name: str = ""


Message = Report | Presence | Alias


def parse_topic(topic: str, payload: bytes, retained: bool, prefix: str, decoder: Decoder) -> list[Message]:
    """What an MQTT message says. A retained reading is of unknown age, and says nothing."""
    match topic.split("/"):
        case ["espresense", "rooms", node, "status"] if payload:
            if payload not in (b"online", b"offline"):
                raise LocbinError('expected "online" or "offline".')
            return [Presence(_name(node), payload == b"online")]
        case ["espresense", "devices", device, node] if payload and not retained:
            return _sighting(device, node, _object(_json(payload)))
        case ["espresense", "settings", device, "config"]:
            settings = _object(_json(payload)) if payload else {}
            alias, name = (_name(settings[key]) if settings.get(key) else "" for key in ("id", "name"))
            return [Alias(_name(device), alias, name)]
        # OpenMQTTGateway and Theengs Gateway. Many other things have a last will under home/ too.
        case ["home", gateway, "LWT"] if payload in (b"online", b"offline") and decoder.knows(gateway):
            return [Presence(_name(gateway), payload == b"online")]
        case ["home", gateway, "BTtoMQTT", address] if payload and not retained:
            reading = _object(_json(payload))
            device = reading.get("id") or address
            if _UUID.fullmatch(address):  # A beacon keeps it while its own address changes.
                return [Alias(_name(device), address), *_sighting(address, gateway, reading)]
            return _sighting(device, gateway, reading)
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
        row |= _object(_json(payload)) | row
    else:
        row["rssi"] = None if payload.strip().lower() in _NO_VALUE else _text(payload)
    roles = roles_of(list(row))
    if "rssi" not in roles:
        raise LocbinError('expected a number, or an object such as {"rssi": -71}.')
    report = _single(list(row.values()), roles)
    # That a sensor has lost a device is no sighting of it.
    return [] if tag is not None and not any(map(isfinite, report.levels.values())) else [report]


def parse_rows(payload: bytes, decoder: Decoder) -> list[Message]:
    """A row of a readings table as a JSON object, a FIND3 scan, or a list of those."""
    rows = _json(payload)
    return [_row(_object(row), decoder) for row in (rows if isinstance(rows, list) else [rows])]


def parse_scan(payload: bytes) -> list[Message]:
    return [_scan(_json(payload))]


def parse_order(payload: bytes) -> tuple[str | None, str | None]:
    """The cell to record in, or None to stop; and the transmitter's tag, if one is named."""
    order = _object(_json(payload))
    cell = order.get("cell", 0)
    tag = order.get("target")
    if not (isinstance(cell, str | None) and isinstance(tag, str | None)):
        raise LocbinError('expected {"cell": NAME} to record there, or {"cell": null} to stop.')
    return None if cell is None else _name(cell), tag and without_keys(_name(tag))


def parse_tap(payload: bytes) -> tuple[str, str]:
    """The cell that a device is in, and the device's tag."""
    tap = _object(_json(payload))
    if not isinstance(tap.get("cell"), str):
        raise LocbinError('expected {"cell": NAME, "target": DEVICE}.')
    if not isinstance(tap.get("target"), str):
        raise LocbinError("Choose the device that you carry first.")
    return _name(tap["cell"]), without_keys(_name(tap["target"]))


def parse_undo(payload: bytes) -> str | None:
    """The id of the step to take back, if one is named."""
    undo_id = _object(_json(payload)).get("undo_id") if payload.strip() else None
    if not isinstance(undo_id, str | None):
        raise LocbinError('expected {"undo_id": ID}, with the id that /api/state gives.')
    return undo_id


def _sighting(device: Any, receiver: str, reading: dict[str, Any]) -> list[Message]:
    if reading.get("rssi") is None:
        return []
    rx_adj_db = reading.get("rxAdj") or 0
    name = reading.get("name")
    if not (isinstance(rx_adj_db, (int, float)) and abs(rx_adj_db) <= LARGEST_RX_ADJ_DB):
        raise LocbinError('"rxAdj" is not a number of dB.')
    name = name[:MAX_NAME_CHARACTERS].encode(errors="replace").decode() if isinstance(name, str) else ""
    levels = {_name(receiver): _level(reading["rssi"])}
    return [Report(_name(device), levels, whole=False, name=name, rx_adj_db=rx_adj_db, is_overheard=True)]


def _row(row: dict[str, Any], decoder: Decoder) -> Report:
    if isinstance(row.get("s"), dict):
        return _scan(row)
    roles = decoder.roles(list(row))
    values = list(row.values())
    if is_long(roles):
        return _single(values, roles)
    if "rssi" in roles or ("sensor" in row and not decoder.knows("sensor")):
        raise LocbinError('"sensor" and "rssi" go together, and one of them is missing.')
    names = {
        key: key if decoder.knows(key) else without_unit(key) for key in row if decoder.holds_levels(key)
    }
    if not names:
        raise LocbinError('there is no level in it. Expected a row such as {"door": -61, "desk": -74}.')
    levels = {_name(name): _level(row[key], key) for key, name in names.items()}
    return Report(_tag(values, roles), levels, whole=True)


def _single(values: list[Any], roles: dict[str, int]) -> Report:
    return Report(
        _tag(values, roles), {_name(values[roles["sensor"]]): _level(values[roles["rssi"]])}, whole=False
    )


def _tag(values: list[Any], roles: dict[str, int]) -> str:
    tag = values[roles["target"]] if "target" in roles else None
    return "" if tag in (None, "") else _name(tag)


def _scan(scan: Any) -> Report:
    try:
        (_, device, location), heard = find3_scan(scan)
    except ValueError as error:
        raise LocbinError(str(error)) from None
    levels = {_name(sensor): _level(level, sensor) for sensor, level in heard}
    return Report(_name(device or "scanner"), levels, True, location.strip() and parse_label(_name(location)))


def _text(payload: bytes) -> str:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise LocbinError(f"larger than the limit of {MAX_MESSAGE_BYTES // 2**10} KiB.")
    try:
        return payload.decode().removeprefix("\ufeff")
    except UnicodeError:
        raise LocbinError("not UTF-8 text.") from None


def _json(payload: bytes) -> Any:
    text = _text(payload)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LocbinError(f"not JSON ({str(error)[:80]}).") from None


def _object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise LocbinError("expected a JSON object.")
    return value


def _name(value: Any) -> str:
    text = str(value) if isinstance(value, (str, int)) else ""
    name = _tidied(text) if len(text) <= MAX_NAME_CHARACTERS else ""
    if not name:
        raise LocbinError(f"a name must be text of 1 to {MAX_NAME_CHARACTERS} characters.")
    return name


@lru_cache(MAX_DEVICES)
def _tidied(name: str) -> str:
    """JSON can spell half of a surrogate pair, which could never be written out again."""
    return parse_name(name.encode(errors="replace").decode())


def _level(value: Any, sensor: str = "") -> float:
    if value is None:
        return nan
    if type(value) is float and isfinite(value):
        return value
    try:
        return parse_level(str(value) if isinstance(value, str | int | float) else type(value).__name__)
    except ValueError:
        named = f" of {json.dumps(sensor[:40])}" * bool(sensor)
        raise LocbinError(f"the level{named} is not a number. Send null if nothing was heard.") from None
