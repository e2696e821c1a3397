"""The moments of a run, for an animation or a page."""

from math import isfinite, nan

from locbin.formats.output.results import Record, ResultLayout
from locbin.formats.site_state import SiteState
from locbin.runtime.frame import Fix

OUT_OF_ORDER_S = 2.0


class Film:
    """Snapshots of a run, one per moment. A long run is thinned evenly to at most `most` of them."""

    def __init__(self, layout: ResultLayout, most: int) -> None:
        self._site_state = SiteState(layout)
        self._most = most
        self.rooms = self._site_state.rooms
        self._kept: list[Record] = []
        self._time_s = nan
        self.moments = 0
        self.stride = 1

    def add(self, fix: Fix) -> None:
        time_s = fix.frame.time_s
        # A device that was heard just before the others, or with them, belongs to their moment.
        if not (fix.frame.tag and 0 <= self._time_s - time_s <= OUT_OF_ORDER_S):
            if self.moments and (self.moments - 1) % self.stride == 0:
                self._keep()
            self._site_state.drop_stale(time_s)
            self.moments = self.moments + 1
            self._time_s = time_s
        self._site_state.add(fix)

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
