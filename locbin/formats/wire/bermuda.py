"""The reply of the Bermuda integration's `dump_devices`, in the forms of its releases 0.7 and 0.8.

A phone is known there by its secret key, which no name or tag made here holds.
"""

import json
import re
from collections import Counter
from math import isfinite
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_NAME_CHARACTERS
from locbin.formats.phone_ids import phone_id, shortened
from locbin.formats.values import parse_name

_SECRET_KEY = re.compile(r"[0-9a-f]{32}", re.IGNORECASE)
# Home Assistant names a phone after this much of its key.
KEY_IN_A_NAME = 6


class Scanner(NamedTuple):
    """`last_seen` is 0 in releases that do not keep it. An area keeps its `area_id` when it is renamed."""

    name: str
    area: str
    area_id: str
    floor: str
    last_seen: float


class Advert(NamedTuple):
    """`stamp` is in the seconds of Home Assistant's machine, from no set moment."""

    scanner: str
    stamp: float
    level_dbm: float


class TrackedDevice(NamedTuple):
    tag: str
    name: str
    adverts: set[Advert]


class Dump(NamedTuple):
    """Both are by Bermuda's own address."""

    scanners: dict[str, Scanner]
    devices: dict[str, TrackedDevice]

    @property
    def newest_stamp(self) -> float:
        stamps = [advert.stamp for device in self.devices.values() for advert in device.adverts]
        return max([0.0, *stamps, *(scanner.last_seen for scanner in self.scanners.values())])


def parse_dump(body: bytes) -> Dump:
    """No message quotes the reply, which holds secrets."""
    try:
        entries = json.loads(body, object_hook=_without_nones)["service_response"]
        scanners = {
            address.lower(): _scanner(address, entry)
            for address, entry in entries.items()
            if _is_scanner(entry)
        }
        devices = {
            address: _tracked_device(address, entry)
            for address, entry in entries.items()
            if entry["create_sensor"]
        }
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise LocbinError(
            "its reply is in a format that this locbin does not know. It reads that of Bermuda 0.7 and 0.8. "
            "Check that the address is Home Assistant's, or upgrade locbin."
        ) from None
    uses = Counter(scanner.name.casefold() for scanner in scanners.values())
    for address, scanner in scanners.items():
        if uses[scanner.name.casefold()] > 1:
            scanners[address] = scanner._replace(name=f"{scanner.name} {address}")
    return Dump(scanners, devices)


def _without_nones(entry: dict[str, Any]) -> dict[str, Any]:
    """Bermuda writes a missing value as the text "None"."""
    return {key: None if value == "None" else value for key, value in entry.items()}


def _is_scanner(entry: dict[str, Any]) -> bool:
    return bool(entry["_is_scanner"] if "_is_scanner" in entry else entry["is_scanner"])


def _scanner(address: str, entry: dict[str, Any]) -> Scanner:
    name = re.sub(rf"\s*\({re.escape(address)}\)$", "", _name_of(entry), flags=re.IGNORECASE)
    last_seen = _number(entry.get("last_seen") or 0)
    area = _text(entry.get("area_name"))
    area_id = _text(entry.get("area_id")) or area
    return Scanner(name or _text(address), area, area_id, _text(entry.get("floor_name")), last_seen)


def _tracked_device(address: str, entry: dict[str, Any]) -> TrackedDevice:
    tag = _text(address)
    name = _name_of(entry)
    if _SECRET_KEY.fullmatch(address) or "private_ble" in str(entry.get("address_type")):
        tag = phone_id(address)
        if not name or address[:KEY_IN_A_NAME].lower() in name.lower():
            name = shortened(tag)
    adverts = set()
    for advert in (entry["adverts"] if "adverts" in entry else entry["scanners"]).values():
        scanner = (advert.get("scanner_address") or advert["address"]).lower()
        offset_db = _number(advert.get("conf_rssi_offset") or 0)
        history = zip(advert.get("hist_stamp") or (), advert.get("hist_rssi") or (), strict=False)
        for stamp, level in (*history, (advert["stamp"], advert["rssi"])):
            if {stamp, level}.isdisjoint((None, "None")):
                adverts.add(Advert(scanner, _number(stamp), _number(level) + offset_db))
    return TrackedDevice(tag, name or tag, adverts)


def _name_of(entry: dict[str, Any]) -> str:
    """A name that Bermuda has made up from the address says nothing."""
    names = (_text(entry.get(key)) for key in ("name_by_user", "prefname", "name"))
    return next((name for name in names if name and not name.startswith("bermuda_")), "")


def _text(value: str | None) -> str:
    return parse_name((value or "")[:MAX_NAME_CHARACTERS].encode(errors="replace").decode())


def _number(value: float) -> float:
    if not isfinite(value):
        raise ValueError
    return float(value)
