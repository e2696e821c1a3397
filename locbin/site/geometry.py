"""Plane geometry that cells, training and simulation share."""

from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Bools, Floats, Ints
from locbin.site.places import Places

# A survey that leaves a gap narrower than this is taken to cover it.
SMALLEST_GAP_M = 6.0


def polygons_of(shapes: BaseGeometry | Sequence[BaseGeometry]) -> list[shapely.Polygon]:
    """Return the polygons in one shape or many, without the stray lines and points that clipping leaves."""
    return list(_polygons_by_shape(shapes)[0])


def multipolygons_of(shapes: Sequence[BaseGeometry]) -> list[shapely.MultiPolygon]:
    """Return each shape with its polygons alone."""
    polygons, shape = _polygons_by_shape(shapes)
    whole = np.full(len(shapes), shapely.MultiPolygon())
    if len(polygons):
        shapely.multipolygons(polygons, indices=shape, out=whole)
    return list(whole)


def _polygons_by_shape(shapes: BaseGeometry | Sequence[BaseGeometry]) -> tuple[NDArray[np.object_], Ints]:
    """Return all the polygons, and for each the index of the shape that holds it."""
    members, shape = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    has_area = shapely.area(parts) > 1e-9
    return parts[has_area], shape[member][has_area]


def survey_outline(xy_m: Floats) -> BaseGeometry:
    """Return the area that survey points cover: half a spacing around each, with the gaps closed."""
    spacing = max(Places.on("", xy_m).spacing_m, 0.5)
    reach = max(1.5 * spacing, SMALLEST_GAP_M / 2)
    squares = shapely.union_all(shapely.box(*(xy_m - reach).T, *(xy_m + reach).T))
    return squares.buffer(spacing / 2 - reach, join_style="mitre").simplify(spacing / 20)


def grid_within(area: BaseGeometry, step_m: float) -> Floats:
    """The centres of a grid of about that step, as far as they lie in the area."""
    found = [np.empty((0, 2))]
    for polygon in polygons_of(area):
        low, high = np.reshape(polygon.bounds, (2, 2))
        counts = np.maximum(np.round((high - low) / step_m), 1).astype(int)
        axes = [a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(low, high, counts, strict=True)]
        xy = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        inside = xy[shapely.contains_xy(polygon, *xy.T)]
        found.append(inside if len(inside) else shapely.get_coordinates(polygon.representative_point()))
    return np.concatenate(found)


def crossings(starts: Floats, ends: Floats, segments: Floats) -> Bools:
    """Which of s segments each of n straight paths crosses (n×s). A shared corner counts once."""

    def left_of(a: Floats, b: Floats, point: Floats) -> Bools:
        along = b - a
        return np.asarray(along[0] * (point[1] - a[1]) > along[1] * (point[0] - a[0]))

    # With x and y on the first axis, NumPy's inner loops are long.
    start = starts.T[:, :, None]
    end = ends.T[:, :, None]
    first, second = segments.transpose(1, 2, 0)[:, :, None].copy()
    path_straddles = left_of(first, second, start) != left_of(first, second, end)
    return np.asarray(path_straddles & (left_of(start, end, first) != left_of(start, end, second)))
