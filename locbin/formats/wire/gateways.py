"""The messages of gateways that are sold for asset tracking. A message's shape tells whose it is."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_DEVICES, MAX_GATEWAY_BYTES
from locbin.formats.decoder import Decoder
from locbin.formats.times import parse_time
from locbin.formats.wire.json_values import json_in, level_in, name_in, text_in
from locbin.formats.wire.messages import Message, Presence, Report

UNKNOWN = (
    "the message is not in a format that locbin knows. The known formats are Minew's \"JSON long\", Ruuvi's "
    "JSON, Ingics's lines such as $GPRP,…, and reelyActive's raddec."
)
_ADDRESS = re.compile(r"[0-9a-f]{2}([:-]?[0-9a-f]{2}){5}", re.IGNORECASE)
_INGICS = re.compile(r"\$(\w+),([^,]+),([^,]+),(-?\d+),([^,]*)(?:,([\d.]+))?,?")
# Ingics's heartbeat and its own position have the form of a reading.
_OF_THE_GATEWAY = ("$HBRP", "$GPSR")


class _Heard(NamedTuple):
    """As the message has them. `sent` is the gateway's clock as it sent the message."""

    tag: Any
    gateway: Any
    level: Any
    time: Any = None
    sent: Any = None


def parse_gateway(payload: bytes, decoder: Decoder, topic: str = "", retained: bool = False) -> list[Message]:
    """Return the readings, the oldest first. Retained ones are not news, and say nothing."""
    text = text_in(payload, MAX_GATEWAY_BYTES).strip()
    if topic and not text:
        return []
    *_, gateway, last = f"/{topic}".split("/")
    body = json_in(payload, MAX_GATEWAY_BYTES) if text.startswith(("{", "[")) else text
    if last == "gw_status" and isinstance(body, dict) and body.get("state") in ("online", "offline"):
        is_named = _ADDRESS.fullmatch(gateway) or decoder.knows(gateway)
        return [Presence(_id_in(gateway), body["state"] == "online")] if is_named else []
    try:
        heard = [each for each in _heard_in(body, last) if each.level is not None]
    except (KeyError, TypeError, AttributeError):
        raise LocbinError(UNKNOWN) from None
    return [] if retained else list(_reports(heard))


def _heard_in(body: Any, end_of_topic: str) -> list[_Heard]:
    match body:
        case str():
            return _ingics(body.splitlines() or [""])
        case {"data": [*lines]}:
            return _ingics(lines)
        case {"data": {"gw_mac": gateway, "tags": tags} as data}:
            sent = data.get("timestamp")
            return [
                _Heard(tag, gateway, its.get("rssi"), its.get("timestamp"), sent) for tag, its in tags.items()
            ]
        case {"gw_mac": gateway, "rssi": level} if tag := body.get("id") or end_of_topic:
            return [_Heard(tag, gateway, level, body.get("ts"), body.get("gwts"))]
        case {"transmitterId": tag}:
            levels = body.get("rssiSignature") or [body] * ("receiverId" in body)
            return [_Heard(tag, each["receiverId"], each["rssi"], body.get("timestamp")) for each in levels]
        case [*raddecs] if all("transmitterId" in each for each in raddecs):
            return [heard for each in raddecs for heard in _heard_in(dict(each), "")]
        case [*entries] if own := [each for each in entries if each.get("type") == "Gateway"]:
            gateway, sent = own[0]["mac"], own[0].get("timestamp")
            tags = [each for each in entries if each.get("type") != "Gateway" and "mac" in each]
            return [
                _Heard(each["mac"], gateway, each.get("rssi"), each.get("timestamp"), sent) for each in tags
            ]
    raise LocbinError(UNKNOWN)


def _ingics(lines: list[str]) -> list[_Heard]:
    """A line that was cut short costs no other."""
    lines = [line.strip() for line in lines]
    whole = [found for found in map(_INGICS.fullmatch, lines) if found]
    if lines and not whole and not any(line.startswith(_OF_THE_GATEWAY) for line in lines):
        raise LocbinError(UNKNOWN)
    return [_Heard(*found.group(2, 3, 4, 6)) for found in whole if not found[0].startswith(_OF_THE_GATEWAY)]


def _reports(heard: list[_Heard]) -> Iterator[Report]:
    """A gateway that does not say when it sent the message did so just after its latest reading."""
    sent_s: dict[str, float] = {}
    timed = []
    for each in heard:
        gateway = _id_in(each.gateway)
        time_s = _time_s(each.time or each.sent)
        sent_s[gateway] = max(sent_s.get(gateway, 0.0), time_s, _time_s(each.sent))
        timed.append((time_s, _id_in(each.tag), gateway, level_in(each.level)))
    for time_s, tag, gateway, level_dbm in sorted(timed):
        report = Report(tag, {gateway: level_dbm}, whole=False, is_overheard=True)
        yield report._replace(time=("time", time_s), sent_s=sent_s[gateway]) if time_s else report


def _id_in(value: Any) -> str:
    """An address has one spelling, whichever gateway reports it."""
    name = name_in(value)
    return re.sub("[:-]", "", name).lower() if _ADDRESS.fullmatch(name) else name


def _time_s(value: Any) -> float:
    """Return 0 if there is none."""
    return _seconds_of(str(value)[:100]) if value else 0.0


@lru_cache(MAX_DEVICES)
def _seconds_of(text: str) -> float:
    try:
        return parse_time(text)
    except (ValueError, OverflowError):
        raise LocbinError("a timestamp is neither a date nor a count from 1970.") from None
