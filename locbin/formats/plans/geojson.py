"""A GeoJSON plan, IMDF's too, turned into the keys of a scenario."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain
from statistics import median
from typing import Any

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.values import FOOT_M
from locbin.site.projection import Projection, could_be_degrees

NO_GO = ("no_go", "no-go", "nogo", "obstacle")
# IMDF's rooms are its units. Its other features outline, label or furnish them.
IMDF_TYPES = (
    *("address", "amenity", "anchor", "building", "detail", "fixture", "footprint", "geofence"),
    *("kiosk", "level", "occupant", "opening", "relationship", "section", "venue"),
)
HIGHEST_MOUNT_M = 20.0
# Nobody stands in these units.
IMDF_NO_ROOMS = ("opentobelow", "structure", "column")


# A GeoJSON plan's coordinates in metres, by its coordinate reference system (`crs`).

# No building is this small in metres, and nearly all are in degrees.
SMALLEST_PLAN_M = 0.1


def to_metres(points: Floats, crs: Any) -> tuple[Floats, Projection | None]:
    """With no `crs`, the points are degrees if they are too close together to be metres."""
    name = _name_of(crs)
    if not np.isfinite(points).all() or not len(points):
        return points, None
    if name:
        lon_lat, unit_m = _on_the_globe(points, name)
        if unit_m not in (None, 1):
            unit = "ft" if unit_m == FOOT_M else "ftUS"
            log.warning(
                'The plan\'s crs "%s" is in feet. A table in feet needs headings such as "x (%s)".',
                name,
                unit,
            )
        if unit_m:
            return points * unit_m, None
        points = lon_lat
    elif not (could_be_degrees(points, SMALLEST_PLAN_M) and np.ptp(points, axis=0).any()):
        return points, None
    if not could_be_degrees(points) or np.abs(points[:, 1]).max() > 90:
        way_out = f'If they are metres, remove its crs "{name}".' if name else "Longitude comes first."
        raise LocbinError(f"the coordinates are not those of one site on the globe. {way_out}")
    projection = Projection.around(points)
    return projection.to_metres(points).round(3) + 0.0, projection


def _on_the_globe(points: Floats, name: str) -> tuple[Floats, float | None]:
    """Return the points in degrees; and their grid's unit, unless that is far from true, as Mercator's is."""
    import pyproj

    try:
        # Only a code is looked up, since a definition of the user's own could name files.
        code = re.fullmatch(r"(?:.*(?:EPSG|ESRI).*\D)?(\d+)|.*CRS84", name.upper())
        number = int(code[1] or 4326) if code else 0
        crs = pyproj.CRS.from_authority("ESRI" if number // 100_000 == 1 else "EPSG", number)
        to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise LocbinError(
            f'its crs "{name}" is not one that locbin knows. Export the plan in WGS 84 (EPSG:4326) or UTM.'
        ) from None
    lon_lat = np.column_stack(to_degrees.transform(*points.T))
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    if not crs.is_projected or method.startswith(("Mercator", "Popular Visualisation")):
        return lon_lat, None
    return lon_lat, float(crs.axis_info[0].unit_conversion_factor)


def _name_of(crs: Any) -> str:
    given = crs.get("properties") if isinstance(crs, dict) else None
    return str(next(iter(given.values())) if isinstance(given, dict) and given else crs or "")[:200]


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
    altitudes_m: dict[str, list[float]] = defaultdict(list)
    units = Counter[tuple[str, str]]()
    for number, feature in enumerate(features, 1):
        try:
            if feature.get("feature_type") not in IMDF_TYPES:
                given = _properties(feature, floors)
                # Elsewhere, rooms of one name are the parts of one room.
                if feature.get("feature_type") == "unit" and "name" in given:
                    units[(key := (str(given["floor"]), str(given["name"])))] += 1
                    given["name"] = f"{key[1]} ({units[key]})" if units[key] > 1 else key[1]
                for shape, part in _parts(feature["geometry"]):
                    _add(shape, part, given, content, points)
                    if shape == "Polygon":
                        altitudes_m[str(given["floor"])] += [float(at[2]) for at in part[0] if len(at) > 2]
        except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError, RecursionError):
            raise LocbinError(f"feature {number} is not a point, line or polygon with coordinates.") from None
    xy_m, projection = to_metres(np.array(points).reshape(-1, 2), document.get("crs"))
    for point, metres in zip(points, xy_m.tolist(), strict=True):
        point[:] = metres
    for sensor in content["sensors"]:
        sensor["x"], sensor["y"] = sensor.pop("at")
        altitude_m = sensor.pop("altitude")
        if sensor["z"] is None and altitude_m is not None:
            sensor["z"] = _height_m(
                altitude_m, altitudes_m[str(sensor["floor"])], is_on_the_globe=bool(projection)
            )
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


def _properties(feature: Any, floors: dict[str, Any]) -> dict[str, Any]:
    """Return those that have a value, with the feature's "floor" and its "kind"."""
    given = {
        key.lower(): value
        for key, value in (feature.get("properties") or {}).items()
        if value not in (None, "")
    }
    names = given.get("name")
    if isinstance(names, dict):  # By language.
        given["name"] = names.get("en") or next(iter(names.values()), "")
    level = given.get("level_id")
    is_no_go = given.get("no_go") or (feature.get("feature_type") and given.get("category") in IMDF_NO_ROOMS)
    return given | {
        "floor": given.get("floor", given.get("level", floors.get(str(level), level))),
        "kind": NO_GO[0] if is_no_go else str(given.get("kind", given.get("type", ""))).lower(),
    }


def _parts(geometry: Any) -> Iterator[tuple[str, Any]]:
    """Yield the type and the coordinates of each single shape that is not empty."""
    if geometry is None:
        return
    if geometry["type"] == "GeometryCollection":
        yield from chain.from_iterable(map(_parts, geometry["geometries"]))
        return
    shape = geometry["type"].removeprefix("Multi")
    parts = geometry["coordinates"] if shape != geometry["type"] else [geometry["coordinates"]]
    yield from ((shape, part) for part in parts if part not in ([], [[]]))


def _add(
    shape: str, part: Any, given: dict[str, Any], content: dict[str, Any], points: list[list[float]]
) -> None:
    """Each corner is also listed in `points`, so that all can be turned into metres together."""

    def flat(line: Any) -> list[list[float]]:
        corners = [[float(point[0]), float(point[1])] for point in line]
        points.extend(corners)
        return corners

    kind = given["kind"]
    built: dict[str, Any] = {
        key: given[key] for key in ("floor", "material", "loss_db", "door_width") if key in given
    }
    built |= {"doors": flat(given["doors"])} if "doors" in given else {}
    if shape == "Polygon" and kind != "wall":
        outline, *holes = map(flat, part)
        area = built | {"name": given.get("name", ""), "polygon": outline, "holes": holes}
        content["no_go" if kind in NO_GO else "rooms"].append(area)
    elif shape in ("Polygon", "LineString"):
        content["walls"] += [
            built | {"points": flat(line)} for line in (part if shape == "Polygon" else [part])
        ]
    elif shape != "Point":
        raise ValueError
    elif kind in ("", "sensor") and "name" in given:
        sensor = {"name": given["name"], "floor": given["floor"], "at": flat([part])[0], "z": given.get("z")}
        content["sensors"].append(sensor | {"altitude": float(part[2]) if len(part) > 2 else None})


def _height_m(altitude_m: float, of_the_floor_m: list[float], is_on_the_globe: bool) -> float | None:
    """Return a sensor's height above its floor. On the globe, a third coordinate is one above the ellipsoid.

    If the rooms have none to take off it, it tells nothing, unless it is too low to be such a height.
    """
    height_m = round(altitude_m - median(of_the_floor_m or [0]), 3)
    return None if is_on_the_globe and not 0 <= height_m <= HIGHEST_MOUNT_M else height_m
