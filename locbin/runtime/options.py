"""The user's choices for locating, checked once."""

from dataclasses import dataclass
from numbers import Integral

from locbin._errors import LocbinError, did_you_mean
from locbin._limits import MAX_PER_CELL, MAX_TARGETS
from locbin.training.dictionary import check_tube_settings

METHODS = ("pop", "sdp", "bp", "rwr", "promp")


@dataclass(frozen=True)
class Options:
    """`targets` is their number if known. `eta_db` and `coverage` override the model's own."""

    targets: int | None = None
    method: str = "pop"
    eta_db: float | None = None
    coverage: float | None = None
    per_cell: int = 1

    def __post_init__(self) -> None:
        if self.method == "lattice":
            raise LocbinError(
                'method "lattice" needs data without noise, which radio levels never are. Use "pop".'
            )
        if self.method not in METHODS:
            raise LocbinError(f'there is no method "{self.method}". {did_you_mean(self.method, METHODS)}')
        for name, number in (("--targets", self.targets), ("--per-cell", self.per_cell)):
            if number is not None and not (isinstance(number, Integral) and 1 <= int(number) <= MAX_TARGETS):
                raise LocbinError(f"{name} must be a whole number from 1 to {MAX_TARGETS}, not {number}.")
        if self.per_cell > MAX_PER_CELL:
            raise LocbinError(f"--per-cell can be at most {MAX_PER_CELL}, not {self.per_cell}.")
        check_tube_settings(self.coverage, self.eta_db)
