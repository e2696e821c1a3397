"""A GeoJSON plan's coordinates in metres, by its coordinate reference system (`crs`)."""

import re
from typing import Any

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.units import FOOT_M
from locbin.site.projection import Projection, could_be_degrees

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
