"""The choices that a model was trained with."""

from dataclasses import dataclass

from locbin._common.errors import LocbinError
from locbin._common.options import option

DEFAULT_COVERAGE = 0.99


@dataclass(frozen=True)
class Settings:
    """The user's choices. They stay with the model, for locating and for updates.

    Without `rx_adj_added`, any levels of ESPresense's in the survey are as its nodes sent them.
    `unit` is "dBr" or "dBn" if the levels that the model rests on said so, and otherwise "".
    """

    coverage: float = DEFAULT_COVERAGE
    eta_db: float | None = None
    not_heard: tuple[float, ...] = ()
    levels: str = "dbm"
    imported: bool = False
    rx_adj_added: bool = True
    unit: str = ""

    def __post_init__(self) -> None:
        check_tube_settings(self.coverage, self.eta_db)


def check_tube_settings(coverage: float | None, eta_db: float | None) -> None:
    if coverage is not None and not 0 < coverage < 1:
        raise LocbinError(
            f"{option('coverage')} must be a share between 0 and 1, such as 0.99, not {coverage:g}."
        )
    if eta_db is not None and not 1e-6 <= eta_db <= 100:
        raise LocbinError(f"{option('eta')} must be above 0 and at most 100 dB, not {eta_db:g}.")
