"""What `--map` does with the fixes of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, isfinite, nan
from pathlib import Path

from cachetools import FIFOCache

from locbin._common.errors import counted
from locbin._common.feedback import log
from locbin._common.limits import MAX_DEVICES
from locbin.formats.frame_choice import FrameChoice
from locbin.formats.output.results import Record, ResultLayout
from locbin.formats.outputs import Output
from locbin.formats.site_state import SiteState
from locbin.maps.extent import Extent
from locbin.maps.found import draw_moment
from locbin.maps.page import page_of
from locbin.maps.site import SiteMap
from locbin.maps.style import PICTURE_SUFFIXES, check_picture_path
from locbin.maps.tracks import animate, draw_tracks
from locbin.runtime.frame import Fix
from locbin.runtime.tracking.clock import GAP_S

# More would make a file too large to open or to send.
MOST_MOMENTS = 4_000
MOST_IN_A_GIF = 400


@contextmanager
def map_writer(
    output: Output, layout: ResultLayout, choice: FrameChoice
) -> Iterator[Callable[[Fix], object]]:
    """A function that takes each fix. The map is drawn when the block ends.

    A still picture without tracks shows the chosen frame, or the first. All others show the run up to it.
    """
    check_picture_path(output, (*PICTURE_SUFFIXES, ".gif", ".html"))
    suffix = Path(output).suffix.lower()
    trained = layout.trained
    site = (Extent if suffix == ".html" else SiteMap).of(trained)
    is_one_frame = suffix in PICTURE_SUFFIXES and not layout.has_tracks
    film = Film(layout, 2 if is_one_frame else MOST_IN_A_GIF if suffix == ".gif" else MOST_MOMENTS)

    def take(fix: Fix) -> None:
        # Several tagged devices may share a frame.
        if choice.offer(fix) or not (is_one_frame or choice.is_past):
            film.add(fix)

    yield take
    label = choice.chosen().frame.label
    snapshots = film.snapshots()
    if not isinstance(site, SiteMap):
        output.write(page_of(site, film.rooms.names, snapshots))
    elif is_one_frame:
        draw_moment(site, snapshots[-1], output)
    else:
        (animate if suffix == ".gif" else draw_tracks)(site, snapshots, output)
    if is_one_frame:
        log.info("Drew frame %s in %s%s", label, output, choice.hint)
    else:
        thinned = f" (one in {film.stride})" * (film.stride > 1)
        log.info("Drew %s%s in %s", counted(len(snapshots), "moment"), thinned, output)


# The moments of a run, for an animation or a page.

OUT_OF_ORDER_S = 2.0
# A file does not say when a device leaves. It has, once it has missed this many of its turns.
MISSED_TURNS = 2.5
# One that has not been heard twice yet is given the time that `live` would give it.
FIRST_TURN_S = 48.0


class Film:
    """Snapshots of a run, one per moment. A long run is thinned evenly to at most `most` of them."""

    def __init__(self, layout: ResultLayout, most: int) -> None:
        self._site_state = SiteState(layout)
        self._most = most
        self.rooms = self._site_state.rooms
        self._kept: list[Record] = []
        self._time_s = nan
        self._label: str | None = None
        self.moments = 0
        self.stride = 1
        # By tag: when it was last heard, and its usual wait. With no times, both count moments.
        self._turns: FIFOCache[str, tuple[float, float | None]] = FIFOCache(MAX_DEVICES)

    def add(self, fix: Fix) -> None:
        time_s = fix.frame.time_s
        # A device that was heard just before the others, or with them, belongs to their moment.
        is_same_frame = not isfinite(time_s) and fix.frame.label == self._label
        if not (fix.frame.tag and (is_same_frame or 0 <= self._time_s - time_s <= OUT_OF_ORDER_S)):
            if self.moments and (self.moments - 1) % self.stride == 0:
                self._keep()
            self.moments = self.moments + 1
            self._time_s = time_s
            self._label = fix.frame.label
            self._drop_those_who_left()
        self._note_turn(fix.frame.tag)
        self._site_state.add(fix)

    @property
    def _now(self) -> float:
        return self._time_s if isfinite(self._time_s) else self.moments

    def _note_turn(self, tag: str) -> None:
        """A long wait is forgotten slowly, since several rows may come at once. An absence is no turn."""
        heard, turn = self._turns.get(tag, (nan, None))
        waited = abs(self._now - heard)
        if 0 < waited <= 2 * MISSED_TURNS * FIRST_TURN_S:
            turn = max(waited, 0.8 * (turn or 0))
        self._turns[tag] = self._now, turn

    def _drop_those_who_left(self) -> None:
        has_times = isfinite(self._time_s)
        tags = [entry.fix.frame.tag for entry in self._site_state.entries()]
        for tag in tags:
            heard, turn = self._turns.get(tag, (-inf, None))
            # Devices that take a row each come round once in as many rows as there are devices.
            turn = turn or (FIRST_TURN_S if has_times else len(tags))
            if abs(self._now - heard) > max(MISSED_TURNS * turn, GAP_S * has_times):
                self._site_state.drop(tag)

    def snapshots(self) -> list[Record]:
        """The last is always that of the latest fix."""
        return [*self._kept, self._snapshot()]

    def _keep(self) -> None:
        self._kept.append(self._snapshot())
        if len(self._kept) >= self._most:
            self._kept = self._kept[::2]
            self.stride = 2 * self.stride

    def _snapshot(self) -> Record:
        return self._site_state.snapshot() | {"time": self._time_s if isfinite(self._time_s) else None}
