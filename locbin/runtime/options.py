"""The user's choices for locating. `locate` and `live`, as commands and in Python, take theirs from here."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, Self

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.limits import MAX_PER_CELL, MAX_TARGETS
from locbin._common.options import option, stated
from locbin.model.settings import check_tube_settings

Offsets = Mapping[str, float] | Literal["auto"] | None
# A name, or the user's own function from A, y and η to x.
Method = str | Callable[..., Any]

METHODS = ("pop", "sdp", "bp", "rwr", "promp", "knn")


@dataclass(frozen=True)
class Options:
    targets: int | None = stated(
        None, "how many targets are on the air, if you know. By default they are counted.", "K"
    )
    method: Method = stated(
        "pop",
        'the default, "pop", searches for the likeliest sets of cells. For comparison, "sdp", "bp", "rwr" '
        'and "promp" are methods of compressed sensing, and "knn" matches one target to the most similar '
        "survey rows. In Python it may be a function of your own, from A, y and eta to x.",
        "NAME",
        is_live=False,
    )
    track: bool = stated(False, "follow targets over time, using only the past.", is_live=False)
    smooth: bool = stated(False, "follow targets over time, using later frames too.", is_live=False)
    independent: bool = stated(
        False,
        "locate each frame on its own, so that nothing is learnt from the frames before it.",
        is_live=False,
    )
    per_cell: int = stated(1, "how many targets may share one surveyed spot.", "N", is_live=False)
    eta: float | None = stated(
        None,
        "how many dB a level may differ from the prediction and still fit. By default, training measures it.",
        "DB",
    )
    coverage: float | None = stated(
        None,
        "set eta so that the true cells fit in this share of frames. The default is the model's own.",
        "SHARE",
        is_live=False,
    )
    exclude: Iterable[str] = stated((), "the names of sensors to leave out.", "SENSOR,…")
    offset: Offsets = stated(
        None,
        'how many dB too high each named sensor reads. With "auto", locbin estimates the offsets.',
        "SENSOR=DB|auto",
    )
    gain: bool = stated(
        False, "also estimate each transmitter's strength, for those that differ from the survey's."
    )
    gain_db: float | None = stated(
        None,
        "how many dB stronger than the survey's transmitter all of them are. By default locbin estimates "
        "their strength from the readings.",
        "DB",
    )
    pace: float | None = stated(
        None,
        "how fast tracked targets move, in metres a second. By default locbin measures each target's pace "
        "from its track, up to a brisk walk for those in a sum.",
        "M/S",
    )

    @classmethod
    def for_live(cls, chosen: Mapping[str, Any]) -> Self:
        for name in chosen.keys() - {each.name for each in OF_LIVE}:
            raise TypeError(f"serve() got an unexpected keyword argument {name!r}")
        return cls(**chosen, track=True)

    def __post_init__(self) -> None:
        names = (self.exclude,) if isinstance(self.exclude, str) else tuple(self.exclude)
        object.__setattr__(self, "exclude", names)
        if self.method == "lattice":
            raise LocbinError(
                'method "lattice" needs data without noise, which radio levels never are. Use "pop".'
            )
        if self.independent and (self.follows or self.offset == "auto"):
            raise LocbinError(
                f"{option('independent', True)} uses no other frame, so it cannot track or estimate offsets."
            )
        if not callable(self.method) and self.method not in METHODS:
            raise LocbinError(
                f'there is no method "{self.method}". {did_you_mean(str(self.method), METHODS)}'
            )
        for name, number in (("targets", self.targets), ("per_cell", self.per_cell)):
            if number is not None and not (isinstance(number, Integral) and 1 <= int(number) <= MAX_TARGETS):
                raise LocbinError(
                    f"{option(name)} must be a whole number from 1 to {MAX_TARGETS}, not {number}."
                )
        if self.per_cell > MAX_PER_CELL:
            raise LocbinError(f"{option('per_cell')} can be at most {MAX_PER_CELL}, not {self.per_cell}.")
        if self.method == "knn" and (self.targets or 1) > 1:
            raise LocbinError('method "knn" finds one target. Use "pop" for several.')
        if isinstance(self.offset, str) and self.offset != "auto":
            raise LocbinError(f'offset is "auto", or a mapping from sensor to dB, not "{self.offset}".')
        if not all(abs(size_db) <= 100 for size_db in (self.gain_db or 0, *self.offsets_db.values())):
            raise LocbinError(f"{option('gain_db')} and {option('offset')} are in dB, from -100 to 100.")
        if self.pace is not None and not 0 < self.pace <= 100:
            raise LocbinError(
                f"{option('pace')} is in metres a second, above 0 and up to 100, not {self.pace:g}."
            )
        check_tube_settings(self.coverage, self.eta)

    @property
    def follows(self) -> bool:
        return self.track or self.smooth

    @property
    def offsets_db(self) -> Mapping[str, float]:
        """Those that are known."""
        return self.offset if isinstance(self.offset, Mapping) else {}


OF_LOCATE = fields(Options)
OF_LIVE = tuple(each for each in OF_LOCATE if each.metadata["is_live"])
