"""The site as SVG paths. Metres count from its top left corner, as browsers draw in single precision."""

from base64 import b64encode

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats
from locbin.formats.output.results import Record
from locbin.maps.extent import Extent, label_spot, wall_width
from locbin.site.geometry import polygons_of
from locbin.site.places import Places
from locbin.site.plan import Area, Picture


def site_record(site: Extent) -> Record:
    page = _PageCoordinates(site)
    cells = page.pins(site.cells.names, site.cells.places)
    return {
        "name": site.plan.name,
        "origin": page.origin.tolist(),
        "flip": page.flip.tolist(),
        "size": page.size.tolist(),
        "floors": [page.floor(name) for name in site.floors] if site.is_mapped else [],
        "cells": [
            cell | {"d": page.area(shape)} for cell, shape in zip(cells, site.cells.shapes, strict=True)
        ],
        "sensors": page.pins(site.sensors.names, site.sensors.places),
    }


class _PageCoordinates:
    def __init__(self, site: Extent) -> None:
        self._site = site
        plan = site.plan
        west, south, east, north = site.bounds() if site.is_mapped else (0, 0, 1, 1)
        self.flip = np.array([-1 if plan.x_leftwards else 1, 1 if plan.y_downwards else -1])
        self.origin = np.where(self.flip > 0, (west, south), (east, north))
        self.size = np.array([east - west, north - south])

    def floor(self, name: str) -> Record:
        plan = self._site.plan
        return {
            "name": name,
            "title": plan.title_of(name),
            "ground": self.area(self._site.ground(name)),
            "pictures": [self._picture(picture) for picture in plan.pictures if picture.floor == name],
            "rooms": [self._room(room) for room in plan.rooms if room.floor == name],
            "noGo": [self.area(zone.shape) for zone in plan.no_go if zone.floor == name],
            "walls": [
                {"d": "".join(map(self._line, shapely.get_parts(wall.shape))), "width": wall_width(wall)}
                for wall in plan.walls
                if wall.floor == name
            ],
        }

    def pins(self, names: tuple[str, ...], places: Places) -> list[Record]:
        spots = zip(names, places.floor.tolist(), self._at(places.xy_m).tolist(), places.known, strict=True)
        return [
            {"name": name, "floor": floor, "at": at if known else None} for name, floor, at, known in spots
        ]

    def area(self, shape: BaseGeometry) -> str:
        return "".join(self._line(ring) + "Z" for ring in shapely.get_rings(polygons_of(shape)))

    def _room(self, room: Area) -> Record:
        at, hangs, upright = label_spot(room.shape, self._site.plan)
        west, south, east, north = room.shape.bounds
        return {
            "name": room.name,
            "d": self.area(room.shape),
            "at": self._at(at).tolist(),
            "hangs": hangs,
            "upright": upright,
            "span": north - south if upright else east - west,
        }

    def _picture(self, picture: Picture) -> Record:
        width, height = picture.size_pixels
        placed = self.flip[:, None] * (picture.to_metres - np.outer(self.origin, [0, 0, 1]))
        return {
            "href": f"data:image/png;base64,{b64encode(picture.data).decode()}",
            # Anchors count from the middle of the first pixel.
            "x": -0.5,
            "y": -0.5,
            "width": width,
            "height": height,
            "transform": f"matrix({' '.join(map(str, placed.T.ravel().tolist()))})",
        }

    def _line(self, line: BaseGeometry) -> str:
        corners = self._at(shapely.get_coordinates(line)).tolist()
        return "M" + "L".join(f"{x:g} {y:g}" for x, y in corners) if corners else ""

    def _at(self, xy_m: ArrayLike) -> Floats:
        return np.asarray((self.flip * (np.asarray(xy_m) - self.origin)).round(3))
