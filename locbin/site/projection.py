"""Longitude and latitude as metres on the plane that touches the WGS 84 ellipsoid at the site."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from locbin._common.arrays import Floats

EQUATOR_RADIUS_M = 6_378_137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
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
        origin, axes = self._plane
        return np.asarray((_from_earths_centre_m(lon_lat) - origin) @ axes[:2].T)

    def to_degrees(self, xy_m: Floats) -> Floats:
        origin, axes = self._plane
        drop_m = (xy_m**2).sum(axis=-1, keepdims=True) / (2 * EQUATOR_RADIUS_M)
        x, y, z = (origin + xy_m @ axes[:2] - drop_m * axes[2]).T
        latitude = np.arctan2(z, (1 - ECCENTRICITY_SQUARED) * np.hypot(x, y))
        return np.asarray(np.degrees([np.arctan2(y, x), latitude]).T)

    @cached_property
    def _plane(self) -> tuple[Floats, Floats]:
        """The origin, and the directions east, north and up."""
        lon, lat = np.radians([self.lon_deg, self.lat_deg])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        origin = _from_earths_centre_m(np.array([self.lon_deg, self.lat_deg]))
        return origin, np.array([east, np.cross(up, east), up])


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


def from_web_mercator(xy: Floats) -> Floats:
    x, y = (xy / EQUATOR_RADIUS_M).T
    return np.asarray(np.degrees([x, 2 * np.arctan(np.tanh(y / 2))]).T)


def _from_earths_centre_m(lon_lat: Floats) -> Floats:
    lon, lat = np.radians(lon_lat).T
    radius_m = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    along = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - ECCENTRICITY_SQUARED) * np.sin(lat)]
    return np.asarray((radius_m * np.array(along)).T)
