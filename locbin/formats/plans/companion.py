"""What ESPresense's config.yaml says besides the plan: the broker, the devices and the timeouts."""

from dataclasses import dataclass, field
from typing import Any

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_PLAN_BYTES
from locbin.formats.decoder import node_id
from locbin.formats.files import FilePath, blaming, read_small
from locbin.formats.plans.espresense import config_of, is_true
from locbin.formats.text import text_of
from locbin.formats.wire.topics import DISCOVERY

# The companion's own defaults.
TIMEOUT_S = 30.0
AWAY_TIMEOUT_S = 120.0


@dataclass(frozen=True)
class Patterns:
    """Devices by id, or by the name that they broadcast. `titles` are what the user calls some ids.

    Of the `wildcards`, `*` stands for anything, `?` for one character, and `[…]` for one of those.
    """

    ids: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    titles: tuple[tuple[str, str], ...] = ()
    wildcards: str = "*"


@dataclass(frozen=True)
class Companion:
    """`broker` is an address as `--mqtt` takes it. `carried` are the ids of the nodes that move about."""

    broker: str | None = None
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)
    discovery: str = DISCOVERY
    devices: Patterns = Patterns()
    excluded: Patterns = Patterns()
    hold_s: float = TIMEOUT_S
    away_s: float = AWAY_TIMEOUT_S
    carried: tuple[str, ...] = ()


def read_companion(path: FilePath) -> Companion:
    text = text_of(read_small(path, MAX_PLAN_BYTES), str(path), lambda note: None)
    with blaming(path):
        config = config_of(text)
        mqtt = config.get("mqtt") or {}
        if not isinstance(mqtt, dict):
            raise LocbinError('"mqtt" must hold keys such as host and port.')
        return Companion(
            _address(mqtt),
            _text(mqtt, "username"),
            _text(mqtt, "password"),
            _text(mqtt, "discovery_topic") or DISCOVERY,
            _patterns(config, "devices"),
            _patterns(config, "exclude_devices"),
            _seconds(config, "timeout", TIMEOUT_S),
            _seconds(config, "away_timeout", AWAY_TIMEOUT_S),
            _carried(config),
        )


def _text(section: dict[str, Any], key: str) -> str:
    """No message repeats a value, as a slip of indentation could make it the password."""
    value = section.get(key, "")
    if not isinstance(value, str):
        raise LocbinError(f'"{key}" must be one value. Put it in quotes.')
    return "" if value in ("~", "null") else value


def _address(mqtt: dict[str, Any]) -> str | None:
    host = _text(mqtt, "host")
    port = _text(mqtt, "port")
    if port and not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 2**16):
        raise LocbinError('mqtt: "port" must be a number such as 1883.')
    if not host:
        return None
    if set(host) & set("/@ ") or host.count(":") == 1:
        raise LocbinError('mqtt: "host" must be a name or an address alone, such as 192.168.1.5.')
    scheme = "mqtts" if is_true(_text(mqtt, "ssl")) else "mqtt"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}{f':{port}' if port else ''}"


def _patterns(config: dict[str, Any], key: str) -> Patterns:
    entries = config.get(key) or []
    if not isinstance(entries, list) or not all(
        isinstance(entry, dict) and (_text(entry, "id") or _text(entry, "name")) for entry in entries
    ):
        raise LocbinError(f'"{key}" must be a list in which each entry has an id or a name.')
    pairs = [(_text(entry, "id"), _text(entry, "name")) for entry in entries]
    ids = tuple(tag for tag, _ in pairs if tag)
    names = tuple(name for _, name in pairs if name)
    return Patterns(ids, names, tuple(pair for pair in pairs if all(pair)), "*?[") if pairs else Patterns()


def _carried(config: dict[str, Any]) -> tuple[str, ...]:
    nodes = config.get("nodes")
    nodes = [node for node in nodes if isinstance(node, dict)] if isinstance(nodes, list) else []
    return tuple(
        f"node:{_text(node, 'id') or node_id(_text(node, 'name'))}"
        for node in nodes
        if is_true(_text(node, "enabled") or "true") and not is_true(_text(node, "stationary") or "true")
    )


def _seconds(config: dict[str, Any], key: str, usual: float) -> float:
    try:
        seconds = float(_text(config, key) or usual)
        if 0.5 <= seconds <= 86_400:
            return seconds
    except ValueError:
        pass
    raise LocbinError(f'"{key}" must be a number of seconds, from 0.5 to a day.')
