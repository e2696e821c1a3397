"""Longitude and latitude as metres on the plane that touches the WGS 84 ellipsoid at the site."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from locbin._common.arrays import Floats

# A site is far narrower than this many degrees, and wider than this many metres.
WIDEST_SITE_DEG = 1.0


@dataclass(frozen=True)
class Projection:
    """x runs east and y north from this origin. Within 10 km, lengths are right to two in a million."""

    lon_deg: float
    lat_deg: float

    @classmethod
    def around(cls, lon_lat: Floats) -> Self:
        """With its origin at the south-west corner of these points."""
        return cls(*np.nanmin(_unwrapped(lon_lat), axis=0).tolist())

    def to_metres(self, lon_lat: Floats) -> Floats:
        return np.stack(_plane(self)(*lon_lat.T), axis=-1)

    def to_degrees(self, xy_m: Floats) -> Floats:
        return np.stack(_plane(self)(*xy_m.T, inverse=True), axis=-1)


@lru_cache(8)
def _plane(origin: Projection) -> Any:
    from pyproj import Proj

    return Proj(proj="ortho", ellps="WGS84", lon_0=origin.lon_deg, lat_0=origin.lat_deg)


def could_be_degrees(points: Floats, widest_deg: float = WIDEST_SITE_DEG) -> bool:
    """Whether these points, all known, are in range and close enough together to be one site."""
    return bool(
        len(points) and np.abs(points).max() <= 360 and np.ptp(_unwrapped(points), axis=0).max() < widest_deg
    )


def _unwrapped(lon_lat: Floats) -> Floats:
    """A site astride the 180th meridian goes on past 180, and not back to −180."""
    lon = lon_lat[:, 0]
    is_astride = np.nanmax(lon) > 179 and np.nanmin(lon) < -179 and np.nanmax(np.abs(lon)) <= 180
    return np.column_stack([lon % 360, lon_lat[:, 1]]) if is_astride else lon_lat
