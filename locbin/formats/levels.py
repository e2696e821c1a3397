"""Telling levels from "not heard" markers and from glitches."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from locbin._common.arrays import Bools, Floats, Ints, to_dbm
from locbin._common.errors import LocbinError, counted
from locbin._common.options import option, read_option
from locbin.formats.read_options import ReadOptions

if TYPE_CHECKING:
    from locbin.model.trained import Trained

# No receiver reports these as a level in dBm.
MARKERS = (100.0, 0.0, 127.0, 255.0, 999.0, -200.0, -255.0, -999.0, -9999.0)
NEGATED_MARKERS = (0.0, 255.0, 999.0, -200.0)
DB_MARKERS = (-200.0, -999.0, -9999.0)
# These could be levels. In readings they are markers if they lie under all that the survey foresees.
DOUBTFUL_MARKERS = (-100.0, -105.0, -110.0, -120.0, -127.0, -128.0, -150.0)
# In a survey, a marker is a pile at either end: this share of all, and this many times the values near it.
MARKER_SHARE = 0.01
MARKER_PROMINENCE = 10
NEAR_DB = 2.0
# The less a pile is like a customary marker, the further it must lie from the rest: (up to dBm, gap in dB).
GAPS_DB = ((-100.0, NEAR_DB), (-90.0, 5.0), (-10.0, 20.0), (np.inf, 10.0))
PILES_TRIED = 3
MOST_SUSPECTS = 1_000
# Radio levels lie below this. A column that never does is more likely a temperature or a count.
WEAK_DBM = -20.0
# A sensor that the survey seldom saw may read this far under its weakest level there.
DEEPEST_FADE_DB = 10.0
# With this many levels surveyed, a sensor's range is known to within NEAR_DB.
WELL_SURVEYED = 100
# Among negated levels, -1 is a customary "none", and no level in dBm.
NEGATED_NONE = -1.0
WEAKEST_DB = -200.0
STRONGEST_DBM = 0.0
STRONGEST_DB = 200.0


@dataclass
class LevelCleaner:
    """Blanks out markers and glitches, and counts them. `scale` is `ReadOptions.levels`.

    Under its `lowest_dbm`, a doubtful marker is a marker for that sensor of a model.
    A pile of any other value under `weakest_dbm` is only pointed out.
    `unit` is the relative unit of the model, or else the first that has come.
    """

    scale: str
    not_heard: tuple[float, ...]
    lowest_dbm: Floats | None = None
    weakest_dbm: float = -np.inf
    unit: str = ""
    markers: Counter[float] = field(default_factory=Counter)
    suspects: Counter[float] = field(default_factory=Counter)
    glitches: int = 0
    worst_glitch: float = 0.0

    def heed(self, units: Collection[str]) -> None:
        """Take a table's relative units. Its levels may then be positive, whatever the survey's were."""
        self.check_units(units)
        self.scale = "db" if units else self.scale

    def check_units(self, units: Collection[str]) -> None:
        """Refuse a mixture of the two relative units, which differ by each receiver's unknown noise."""
        if len({*units, self.unit} - {""}) > 1:
            are = "some levels are in dBr and others in dBn"
            if len(units) == 1:
                are = f"these levels are in {min(units)}, and the survey or earlier ones in {self.unit}"
            raise LocbinError(
                f"{are}. `locbin spectrum` gives dBn with {option('over_noise', True)}, and dBr without. "
                "Make the survey and all readings in the same way. Before 0.4 both kinds were headed dBr."
            )
        self.unit = min(units, default=self.unit)

    def is_marker(self, raw: Floats) -> Bools:
        usual = {"dbm": MARKERS, "negated": NEGATED_MARKERS, "db": DB_MARKERS}[self.scale]
        return _is_among(raw, (*usual, *self.not_heard))

    def is_plain(self, raw: float) -> bool:
        """A quick test that most levels pass, and that no marker or glitch does."""
        return self.scale == "dbm" and DOUBTFUL_MARKERS[0] < raw < STRONGEST_DBM and raw not in self.not_heard

    def in_dbm(self, raw: Floats) -> Floats:
        """Among negated levels, one that has its sign is in dBm already, as in the files of `live`."""
        return np.where(raw < NEGATED_NONE, raw, -raw) if self.scale == "negated" else raw

    def is_glitch(self, raw: Floats) -> Bools:
        level = self.in_dbm(raw)
        strongest = STRONGEST_DB if self.scale == "db" else STRONGEST_DBM
        return ((level > strongest) | (level < WEAKEST_DB)) & ~self.is_marker(raw)

    def learn_markers(self, raw: Floats) -> None:
        """For a survey, which is seen whole and has no model to go by."""
        values, counts = np.unique(raw[np.isfinite(raw) & ~self.is_marker(raw)], return_counts=True)
        for _ in range(PILES_TRIED):
            piles = np.argsort(-counts, kind="stable")[:PILES_TRIED].tolist()
            pile = next((i for i in piles if self._stands_apart(i, values, counts)), None)
            if pile is None:
                return
            # Through text, so that a survey's single precision gives the number that was written.
            self.not_heard = (*self.not_heard, float(str(values[pile])))
            values = np.delete(values, pile)
            counts = np.delete(counts, pile)

    def _stands_apart(self, pile: int, values: Floats, counts: Ints) -> bool:
        levels = self.in_dbm(values)
        level = levels[pile]
        others = np.where(self.is_glitch(values), 0, counts)
        others[pile] = 0
        gap_db = next(gap_db for up_to, gap_db in GAPS_DB if level <= up_to)
        is_customary = level <= GAPS_DB[0][0] or bool(self.is_glitch(values[pile : pile + 1])[0])
        around = others[levels <= level + gap_db].sum()
        if level > GAPS_DB[-2][0]:
            gap_db = GAPS_DB[-2][1] if self.scale == "db" else gap_db
            around = min(others[levels <= level + gap_db].sum(), others[levels >= level - gap_db].sum())
        fewest = max(MARKER_SHARE * counts.sum(), MARKER_PROMINENCE * around, 2)
        if is_customary:
            return bool(others.any() and counts[pile] > fewest)
        # A survey without noise repeats every level, so any other pile must stand out among them too.
        is_apart = np.count_nonzero(others) > 2 and others.sum() > MARKER_PROMINENCE * around
        return bool(is_apart and counts[pile] > max(fewest, 2 * others.max()))

    def clean(self, raw: Floats, sensor: Ints | None = None) -> Floats:
        """`sensor` gives each value's row in the model, or -1, and is broadcast against `raw`."""
        level_dbm = self.in_dbm(raw)
        marker = self.is_marker(raw)
        glitch = self.is_glitch(raw)
        if self.lowest_dbm is not None and sensor is not None:
            too_low = (sensor >= 0) & (level_dbm < self.lowest_dbm[sensor])
            marker |= too_low & _is_among(level_dbm, DOUBTFUL_MARKERS)
            if len(self.suspects) < MOST_SUSPECTS:
                self.suspects.update(raw[(level_dbm < self.weakest_dbm) & ~marker & ~glitch].tolist())
        values, counts = np.unique(raw[marker], return_counts=True)
        self.markers.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        self.glitches += int(np.count_nonzero(glitch))
        self.worst_glitch = max([self.worst_glitch, *np.unique(raw[glitch]).tolist()], key=abs)
        return np.where(marker | glitch, np.nan, level_dbm)

    def notes(self) -> list[str]:
        notes = [
            f'{counted(n, "value")} of {marker:g} read as "not heard"' for marker, n in self.markers.items()
        ]
        for value, n in self.suspects.most_common(1):
            if n > max(2, MARKER_PROMINENCE * (self.suspects.total() - n)):
                notes.append(
                    f"{counted(n, 'value')} of {value:g} lie under all that was surveyed. If that means "
                    f'"not heard", pass {read_option("not_heard", (value,))}'
                )
        if self.glitches:
            notes.append(
                f"{counted(self.glitches, 'impossible level')} dropped, such as {self.worst_glitch:+g} dBm"
            )
        return notes


def cleaner_for(options: ReadOptions, trained: "Trained | None" = None) -> LevelCleaner:
    """With a model, levels are read as its survey's were."""
    if trained is None:
        return LevelCleaner(options.levels or "dbm", tuple(options.not_heard))
    settings = trained.settings
    # With nobody there a sensor reads its noise floor, which the survey need not have seen.
    noise_dbm = np.where(trained.limits.noise_mw > 0, to_dbm(trained.limits.noise_mw), np.nan)
    weakest_dbm = np.fmin(trained.weakest_dbm, noise_dbm)
    lowest_dbm = np.where(
        np.isfinite(trained.survey.level_dbm).sum(axis=0) >= WELL_SURVEYED,
        weakest_dbm - NEAR_DB,
        weakest_dbm.min() - DEEPEST_FADE_DB,
    )
    return LevelCleaner(
        options.levels or settings.levels,
        (*options.not_heard, *settings.not_heard),
        lowest_dbm,
        weakest_dbm.min() - NEAR_DB,
        settings.unit,
    )


def _is_among(values: Floats, markers: tuple[float, ...]) -> Bools:
    found = np.zeros(values.shape, dtype=bool)
    for marker in markers:
        found |= values == marker
    return found


def positive_levels() -> str:
    return (
        f"the levels are above 0, and in dBm they would be negative. Pass {read_option('levels', 'negated')} "
        f"if 71 means -71 dBm, or {read_option('levels', 'db')} for a scale of the receivers' own. "
        f'If one value means "not heard", pass it as {read_option("not_heard")}.'
    )
