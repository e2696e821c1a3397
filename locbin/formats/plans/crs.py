"""A GeoJSON plan's coordinates in metres, by its coordinate reference system (`crs`)."""

import re
from typing import Any

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.units import FOOT_M, US_FOOT_M
from locbin.site.projection import Projection, could_be_degrees, from_web_mercator

# No building is this small in metres, and nearly all are in degrees.
SMALLEST_PLAN_M = 0.1

# EPSG's codes. The datums in degrees agree with WGS 84 to a metre or two, which a site shifts by as a whole.
DEGREES = {4326, 4979, 4258, 4269, 4283, 4490, 4612, 6668, 7844}
WEB_MERCATOR = {3857, 3785, 900913, 102100}
_UTM = [(32601, 32660), (32701, 32760), (25828, 25837), (26901, 26923), (7846, 7859), (28348, 28358)]
_NATIONAL = [2056, 2154, 2157, 2180, 2193, 3006, 3067, 3414, 3763, 21781, 27700, 28992, 31370]
_STATES_IN_FEET = [
    (2222, 2224),
    (2251, 2253),
    (2256, 2256),
    (2265, 2266),
    (2269, 2270),
    (2273, 2273),
    (2280, 2282),
]
_STATES_IN_US_FEET = [(2225, 2289), (3433, 3438), (6539, 6539)]
UNIT_M = {
    code: unit_m
    for spans, unit_m in (
        ([*_UTM, (31466, 31469), (6669, 6687), *((code, code) for code in _NATIONAL)], 1.0),
        (_STATES_IN_US_FEET, US_FOOT_M),
        (_STATES_IN_FEET, FOOT_M),
    )
    for first, last in spans
    for code in range(first, last + 1)
}


def to_metres(points: Floats, crs: Any) -> tuple[Floats, Projection | None]:
    """With no `crs`, the points are degrees if they are too close together to be metres."""
    name, code = _named(crs)
    if not np.isfinite(points).all() or not len(points):
        return points, None
    if code in UNIT_M:
        if UNIT_M[code] != 1:
            unit = "ft" if UNIT_M[code] == FOOT_M else "ftUS"
            log.warning(
                'The plan\'s crs "%s" is in feet. A table in feet needs headings such as "x (%s)".',
                name,
                unit,
            )
        return points * UNIT_M[code], None
    if code in WEB_MERCATOR:
        points = from_web_mercator(points)
    elif name and code not in DEGREES:
        raise LocbinError(
            f'its crs "{name}" is not one that locbin knows. Export the plan in WGS 84 (EPSG:4326) or UTM.'
        )
    elif not name and not (could_be_degrees(points, SMALLEST_PLAN_M) and np.ptp(points, axis=0).any()):
        return points, None
    if not could_be_degrees(points) or np.abs(points[:, 1]).max() > 90:
        way_out = f'If they are metres, remove its crs "{name}".' if name else "Longitude comes first."
        raise LocbinError(f"the coordinates are not those of one site on the globe. {way_out}")
    projection = Projection.around(points)
    return projection.to_metres(points).round(3) + 0.0, projection


def _named(crs: Any) -> tuple[str, int | None]:
    """Its name, and its EPSG code if it has one."""
    given = crs.get("properties") if isinstance(crs, dict) else None
    name = str(next(iter(given.values())) if isinstance(given, dict) and given else crs or "")[:200]
    if name.upper().endswith("CRS84"):
        return name, 4326
    found = re.fullmatch(r"(?:.*(?:EPSG|ESRI).*\D)?(\d+)", name, re.IGNORECASE)
    return name, int(found[1]) if found else None
