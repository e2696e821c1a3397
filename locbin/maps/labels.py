"""Labels that overprint nothing. Each takes the first free one of its places, or is left out."""

from collections.abc import Iterable
from copy import copy
from typing import Any, Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from locbin.maps.style import PAPER

BACKING = {"boxstyle": "round,pad=0.12", "facecolor": PAPER, "edgecolor": "none", "alpha": 0.85}
# A letter is about this share of the font's size wide.
LETTER = 0.62
MARK_POINTS = 4.5
SIDES = ((1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1))

# Left, bottom, right and top, in typographic points from the panel's lower left corner.
Box = tuple[float, float, float, float]


class Labels:
    """Sizes are estimated, from the `points_per_m` that the panel is expected to have."""

    def __init__(self, axes: Axes, points_per_m: float) -> None:
        self.axes = axes
        self.points_per_m = points_per_m
        limits = np.array([axes.get_xlim(), axes.get_ylim()])
        self._corner_m = limits[:, 0]
        self._scale = points_per_m * np.sign(limits[:, 1] - limits[:, 0])
        self._size = (limits[:, 1] - limits[:, 0]) * self._scale
        self._taken: list[Box] = []

    def for_a_moment(self) -> Self:
        """Return a copy with nothing taken, for labels that lie above the building's."""
        labels = copy(self)
        labels._taken = []
        return labels

    def keep_clear(self, spots_m: Iterable[Any]) -> None:
        self._taken += [self._box(at_m, (0, 0), MARK_POINTS, MARK_POINTS) for at_m in spots_m]

    def beside(
        self, text: str, at_m: Any, sides: Iterable[tuple[int, int]] = SIDES, **style: Any
    ) -> list[Artist]:
        across, up = _half_size(text, style)
        gap = MARK_POINTS + 2
        return self.write(
            text, at_m, [(right * (across + gap), over * (up + gap)) for right, over in sides], **style
        )

    def write(
        self, text: str, at_m: Any, offsets: Iterable[tuple[float, float]], **style: Any
    ) -> list[Artist]:
        """`offsets` are the places for the label's middle, in points from the position."""
        for offset in offsets:
            box = self._box(at_m, offset, *_half_size(text, style))
            is_inside = min(box[:2]) >= 0 and (box[2:] <= self._size).all()
            if is_inside and not any(_overlap(box, other) for other in self._taken):
                self._taken.append(box)
                style = {"ha": "center", "va": "center", "bbox": BACKING} | style
                label = self.axes.annotate(text, tuple(at_m), offset, textcoords="offset points", **style)
                label.set_in_layout(False)
                return [label]
        return []

    def _box(self, at_m: Any, offset: tuple[float, float], across: float, up: float) -> Box:
        x, y = ((np.asarray(at_m) - self._corner_m) * self._scale + offset).tolist()
        return x - across, y - up, x + across, y + up


def _half_size(text: str, style: dict[str, Any]) -> tuple[float, float]:
    size = style.get("fontsize", 9)
    half = LETTER * size * len(text) / 2 + 1, 0.65 * size
    return half[::-1] if style.get("rotation") else half


def _overlap(one: Box, other: Box) -> bool:
    return one[0] < other[2] and other[0] < one[2] and one[1] < other[3] and other[1] < one[3]
