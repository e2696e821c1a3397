"""The config.yaml of ESPresense's companion app, turned into the keys of a scenario."""

import re
from typing import Any

import numpy as np
import yaml

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.feedback import log
from locbin.formats.decoder import node_id, snake_case
from locbin.site.sensors import name_key


def config_of(text: str) -> dict[str, Any]:
    try:
        config = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        # The parser quotes the line, and what it found there, and this file holds the broker's password.
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = (error.problem or "").replace(r"character '\t'", "a tab")
        problem = re.sub("""['"].*['"]""", "…", problem)
        raise LocbinError(f"not valid YAML{line}: {problem}. Check its indentation and quotes.") from None
    except (yaml.YAMLError, RecursionError):
        raise LocbinError("not valid YAML.") from None
    if not isinstance(config, dict) or not isinstance(config.get("floors"), list) or not config["floors"]:
        raise LocbinError('expected an ESPresense config.yaml, which has a list of "floors".')
    return config


def espresense_content(text: str) -> dict[str, Any]:
    config = config_of(text)
    content: dict[str, Any] = {"floors": [], "rooms": [], "sensors": []}
    place = "floors"
    try:
        drawn = [floor for floor in config["floors"] if _drawn_rooms(floor)] or config["floors"]
        bare = []
        for floor in config["floors"]:
            place = f'floor "{_id(floor)}"'
            if floor in drawn:
                _add_floor(floor, content)
            elif _is_a_storey(floor, drawn):
                _add_floor(floor, content)
                bare.append(_id(floor))
        for number, node in enumerate(config.get("nodes") or [], 1):
            place = f"node {number}"
            _add_node(node, content, [_id(floor) for floor in config["floors"]], bare)
        unused = set(bare) - {sensor["floor"] for sensor in content["sensors"]}
        content["floors"] = [floor for floor in content["floors"] if floor["name"] not in unused]
        content["rooms"] = [room for room in content["rooms"] if room["floor"] not in unused]
        place = "map"
        flips = config.get("map") or {}
        # The companion draws on a screen whose y runs down, so its default flip gives the usual y up.
        content["map"] = {
            "x_leftwards": is_true(flips.get("flip_x")),
            "y_downwards": not is_true(flips.get("flip_y") or "true"),
        }
    except (KeyError, TypeError, AttributeError, IndexError, ValueError):
        raise LocbinError(
            f"{place} is not in ESPresense's form: a floor has an id and rooms with points; "
            "a node has a name and a point [x, y, z]."
        ) from None
    return content


class _Loader(yaml.BaseLoader):
    """Every value stays text, so that a room called "No" or a node 0101 keeps its name."""


def is_true(value: str | None) -> bool:
    return (value or "").lower() in ("true", "yes", "on")


def _id(entry: Any) -> str:
    return str(entry.get("id") or snake_case(entry["name"]))


def _drawn_rooms(floor: Any) -> list[Any]:
    return [room for room in floor.get("rooms") or [] if room.get("points")]


def _is_a_storey(bare: Any, drawn: list[Any]) -> bool:
    """Whether a floor without rooms has bounds of its own. Those of "outside" take in the house."""
    if not bare.get("bounds"):
        return False
    low, high = np.sort(np.array(bare["bounds"][:2], float), axis=0)
    for floor in drawn:
        corners = [point[:2] for room in _drawn_rooms(floor) for point in room["points"]]
        middle = np.array(floor.get("bounds") or corners, float).mean(axis=0)
        if all(a < at < b for a, at, b in zip(low, middle, high, strict=False)):
            return False
    return True


def _add_floor(floor: Any, content: dict[str, Any]) -> None:
    name = _id(floor)
    bounds = floor.get("bounds")
    elevation = float(bounds[0][2]) if bounds and len(bounds[0]) > 2 else None
    content["floors"].append({"name": name, "elevation": elevation, "title": floor.get("name") or ""})
    for room in floor.get("rooms") or []:
        title = room.get("name") or _id(room)
        if room in _drawn_rooms(floor):
            content["rooms"].append(
                {"name": title, "floor": name, "polygon": [at[:2] for at in room["points"]]}
            )
        else:
            log.warning('Room "%s" is left out, as it has no outline.', title)
    if not _drawn_rooms(floor):
        content["rooms"].append({"name": name, "floor": name, "rectangle": [*bounds[0][:2], *bounds[1][:2]]})


def _add_node(node: Any, content: dict[str, Any], all_floors: list[str], bare: list[str]) -> None:
    if not (node.get("point") and all(is_true(node.get(key) or "true") for key in ("enabled", "stationary"))):
        return
    name = node.get("id") or node_id(node["name"]) or _id(node)
    listed = node.get("floors") or []
    listed = {name_key(floor): floor for floor in ([listed] if isinstance(listed, str) else listed)}
    serves = [floor for floor in content["floors"] if name_key(floor["name"]) in listed]
    for unknown in (listed[key] for key in listed if key not in map(name_key, all_floors)):
        outcome = "" if serves else ", so it has no position"
        hint = did_you_mean(unknown, all_floors)
        log.warning('Node "%s" is on the unknown floor "%s"%s. %s', name, unknown, outcome, hint)
    if listed and not serves:
        if known := [listed[key] for key in listed if key in map(name_key, all_floors)]:
            log.warning(
                'Node "%s" is left out, as its floor "%s" has no rooms. Draw one there.', name, known[0]
            )
        return
    x, y, z = (*map(float, node["point"]), 0.0)[:3]
    # A node lists every floor that it serves, and z is absolute. It hangs on the highest below it.
    floors = serves or content["floors"]
    below = [floor for floor in floors if (floor["elevation"] or 0) <= z] or floors[:1]
    floor = max(below, key=lambda floor: (floor["elevation"] or 0, floor["name"] not in bare))
    if z < (floor["elevation"] or 0) and len(node["point"]) > 2:
        log.warning(
            'Node "%s" lies %g m under its floor "%s". Its z counts from the ground, not from that floor.',
            *(name, floor["elevation"] - z if floor["elevation"] else -z, floor["name"]),
        )
    position = {"x": x, "y": y, "z": round(z - (floor["elevation"] or 0), 3), "floor": floor["name"]}
    content["sensors"].append({"name": name, "alias": node.get("name"), **position})
