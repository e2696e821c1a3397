"""A GeoJSON plan, IMDF's too, turned into the keys of a scenario."""

import json
from typing import Any

import numpy as np

from locbin._common.errors import LocbinError
from locbin.formats.plans.crs import to_metres
from locbin.site.projection import Projection

NO_GO = ("no_go", "no-go", "nogo", "obstacle")
# IMDF's rooms are its units. Its other features outline, label or furnish them.
IMDF_TYPES = (
    *("address", "amenity", "anchor", "building", "detail", "fixture", "footprint", "geofence"),
    *("kiosk", "level", "occupant", "opening", "relationship", "section", "venue"),
)


def geojson_content(text: str, levels_text: str = "") -> tuple[dict[str, Any], Projection | None]:
    """`levels_text` is IMDF's level.geojson, which names the floors of the units beside it."""
    document, features = _features(text)
    content: dict[str, Any] = {"rooms": [], "no_go": [], "walls": [], "sensors": []}
    floors = {
        str(feature.get("id")): feature["properties"].get("ordinal")
        for feature in features + (_features(levels_text)[1] if levels_text else [])
        if isinstance(feature, dict) and feature.get("feature_type") == "level"
        if isinstance(feature.get("properties"), dict)
    }
    points: list[list[float]] = []
    for number, feature in enumerate(features, 1):
        try:
            if feature.get("feature_type") not in IMDF_TYPES:
                _add(feature, content, floors, points)
        except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError):
            raise LocbinError(f"feature {number} is not a point, line or polygon with coordinates.") from None
    xy_m, projection = to_metres(np.array(points).reshape(-1, 2), document.get("crs"))
    for point, metres in zip(points, xy_m.tolist(), strict=True):
        point[:] = metres
    for sensor in content["sensors"]:
        sensor["x"], sensor["y"] = sensor.pop("at")
    return content | ({"name": document["name"]} if isinstance(document.get("name"), str) else {}), projection


def _features(text: str) -> tuple[dict[str, Any], list[Any]]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LocbinError(f"not valid JSON: {error}.") from None
    features = document.get("features", [document]) if isinstance(document, dict) else None
    if not isinstance(features, list):
        raise LocbinError("expected a GeoJSON FeatureCollection.")
    return document, features


def _add(feature: Any, content: dict[str, Any], floors: dict[str, Any], points: list[list[float]]) -> None:
    """Each corner is also listed in `points`, so that all can be turned into metres together."""

    def flat(line: Any) -> list[list[float]]:
        corners = [[float(point[0]), float(point[1])] for point in line]
        points.extend(corners)
        return corners

    geometry = feature["geometry"]
    if geometry is None:
        return
    given = {
        key.lower(): value
        for key, value in (feature.get("properties") or {}).items()
        if value not in (None, "")
    }
    kind = str(given.get("kind", given.get("type", ""))).lower()
    level = given.get("level_id")
    floor = {"floor": given.get("floor", given.get("level", floors.get(str(level), level)))}
    names = given.get("name")
    if isinstance(names, dict):  # By language.
        given["name"] = names.get("en") or next(iter(names.values()), "")
    if "doors" in given:
        given["doors"] = flat(given["doors"])
    built = floor | {
        key: given[key] for key in ("material", "loss_db", "doors", "door_width") if key in given
    }
    shape = geometry["type"].removeprefix("Multi")
    for part in geometry["coordinates"] if shape != geometry["type"] else [geometry["coordinates"]]:
        if shape == "Polygon" and kind != "wall":
            outline, *holes = map(flat, part)
            area = built | {"name": given.get("name", ""), "polygon": outline, "holes": holes}
            content["no_go" if kind in NO_GO or given.get("no_go") else "rooms"].append(area)
        elif shape in ("Polygon", "LineString"):
            content["walls"] += [
                built | {"points": flat(line)} for line in (part if shape == "Polygon" else [part])
            ]
        elif shape != "Point":
            raise ValueError
        elif kind in ("", "sensor") and "name" in given:
            height = given.get("z", part[2] if len(part) > 2 else None)
            content["sensors"].append(floor | {"name": given["name"], "at": flat([part])[0], "z": height})
