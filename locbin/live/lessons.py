"""The file of lessons: a survey of named rooms, for a site that has no plan."""

from collections.abc import Mapping, Sequence
from math import inf, nan
from pathlib import Path

import numpy as np

from locbin._common.errors import LocbinError
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.wire.topics import AWAY, HOME
from locbin.model.survey import Survey
from locbin.site.places import Places
from locbin.site.sensors import name_key
from locbin.training.areas import Taught

MOST_ROOMS = 100


class Lessons(SurveyLog):
    """`rooms` are those that the site has now, whose spelling is kept."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, None, rx_adj_added=False)
        self.rooms: Sequence[str] = ()

    def cell_called(self, name: str) -> str:
        spellings = {name_key(room): room for room in self.rooms}
        if not spellings:
            raise LocbinError("No sensor has been heard yet, so there is nothing to teach.")
        if name_key(name) in (HOME, AWAY):
            raise LocbinError(
                f'Home Assistant has its own meaning for "{name}". Call the room something else.'
            )
        if name_key(name) not in spellings and len(spellings) >= MOST_ROOMS:
            raise LocbinError(f"There are {MOST_ROOMS} rooms already.")
        self.claim()
        return spellings.get(name_key(name), name)

    def taught(self, decoder: Decoder, moved_s: Mapping[str, float]) -> Taught:
        """For the decoder's sensors. What one heard before it was moved is left out, as is an empty frame."""
        windows = self.read()
        level_dbm = np.full((len(windows), len(decoder.names)), nan, np.float32)
        listening = np.zeros(level_dbm.shape, bool)
        for row, (_, time_s, levels) in enumerate(windows):
            for sensor, level in levels.items():
                column = decoder.row_of(sensor)
                if column != UNKNOWN and not time_s < moved_s.get(decoder.names[column], -inf):
                    level_dbm[row, column] = level
                    listening[row, column] = True
        rooms = np.array([room for room, _, _ in windows], str)
        times_s = np.array([time_s for _, time_s, _ in windows], float)
        nowhere = Places.on("", np.full((len(windows), 2), nan))
        is_heard = np.isfinite(level_dbm).any(axis=1)
        return Taught(
            Survey(decoder.names, level_dbm, nowhere, rooms, times_s)[is_heard], listening[is_heard]
        )
