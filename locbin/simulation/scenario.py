"""A scenario: a building, its sensors, how radio behaves in it, and who is there."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from locbin._common.limits import MAX_COORDINATE_M, MAX_TARGETS
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors

# Unless a number is given. Visits need more frames than other modes to fill and empty a site.
VISIT_FRAMES = 400
VISIT_KEYS = ("stay_s", "at_start", "walkers", "moves", "pairs", "returns", "background")
WHERE = {
    "cells": "exactly on surveyed spots",
    "anywhere": "anywhere",
    "walk": "walking anywhere",
    "visits": "coming, resting anywhere and going",
}


class Section(BaseModel):
    """A table of a scenario file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


Metres = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Spread = Annotated[float, Field(ge=0, le=50)]
Level = Annotated[float, Field(ge=-200, le=100)]
Count = Annotated[int, Field(ge=0, le=MAX_TARGETS)]
Share = Annotated[float, Field(ge=0, le=1)]
OneOrMany = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class Propagation(Section):
    """Spreads are standard deviations. The defaults are those of a BLE beacon in an office."""

    model: Literal["log-distance", "two-slope"] = "log-distance"
    transmit_dbm: Level = -8.0
    loss_at_1m_db: float = Field(40.0, ge=0, le=150)
    exponent: float = Field(2.0, ge=0.5, le=8)
    floor_loss_db: Spread = 15.0
    shadowing_db: Spread = 3.0
    shadowing_length_m: float = Field(3.0, ge=0.01, le=1000)
    multipath_db: Spread = 2.0
    fading_db: Spread = 0.4
    drift_db: Spread = 0.2
    transmit_spread_db: Spread = 0.2
    noise_floor_dbm: Level = -105.0
    sensitivity_dbm: Level = -200.0
    packet_loss: float = Field(0.01, ge=0, lt=1)
    quantisation_db: Spread = 1.0


class SurveyPlan(Section):
    windows: int = Field(12, ge=1, le=10_000)


class Background(Section):
    """A transmitter that came after the survey, and is always on. `gain_db` is its power over a target's."""

    x: Metres
    y: Metres
    floor: str | None = None
    gain_db: float = Field(0.0, ge=-100, le=100)


class Targets(Section):
    """`count` is a number, or a list whose numbers take turns."""

    count: Annotated[list[Count], OneOrMany, Field(min_length=1)] = [1, 2, 3]
    mode: Literal["cells", "anywhere", "walk", "visits"] = "cells"
    frames: int = Field(60, ge=1, le=1_000_000)
    speed_m_s: float = Field(1.0, gt=0, le=20)
    frame_s: float = Field(1.0, ge=0.01, le=3600)
    tolerance: float | None = Field(None, gt=0)
    gain_db: float = Field(0.0, ge=-100, le=100)
    on_air: float = Field(1.0, gt=0, le=1)
    stay_s: float | None = Field(None, gt=0, le=1e9)
    at_start: Count = 0
    walkers: Share = 0.0
    moves: Share = 0.0
    pairs: Share = 0.0
    returns: Share = 0.0
    background: Annotated[list[Background], OneOrMany, Field(max_length=MAX_TARGETS)] = []

    @model_validator(mode="before")
    @classmethod
    def _with_time_for_visits(cls, given: Any) -> Any:
        visits = isinstance(given, dict) and given.get("mode") == "visits"
        return {"frames": VISIT_FRAMES} | given if visits else given

    @model_validator(mode="after")
    def _without_idle_keys(self) -> Self:
        idle = [key for key in VISIT_KEYS if getattr(self, key)]
        if self.mode != "visits" and idle:
            raise ValueError(f'{idle[0]} needs mode = "visits"')
        return self

    @property
    def tolerance_m(self) -> float:
        """How close is right: the very spot for targets in cells, and about a room's reach otherwise."""
        return self.tolerance or (0.5 if self.mode == "cells" else 3.0)

    @property
    def given_speed_m_s(self) -> float | None:
        """The speed if the scenario states one. A user who knew it would tell `locate` too."""
        return self.speed_m_s if "speed_m_s" in self.model_fields_set else None

    @property
    def conditions(self) -> str:
        """What a share of right frames rests on, such as "1 to 3 targets anywhere, each within 3 m"."""
        counts = sorted(set(self.count))
        if self.mode == "visits":
            number = f"up to {counts[-1]}"
        elif len(counts) > 2 and counts[-1] - counts[0] < len(counts):
            number = f"{counts[0]} to {counts[-1]}"
        else:
            number = " or ".join(map(str, counts))
        noun = "target" if counts[-1] == 1 else "targets"
        return f"{number} {noun} {WHERE[self.mode]}, counted as found within {self.tolerance_m:g} m"


class SweepGrid(Section):
    """A setting that is not listed keeps the scenario's own value."""

    sensors: Annotated[list[Annotated[int, Field(ge=1)]], OneOrMany] = []
    targets: Annotated[list[Count], OneOrMany] = []
    noise_db: Annotated[list[Spread], OneOrMany] = []
    method: Annotated[list[str], OneOrMany] = []
    track: bool = False
    runs: int = Field(5, ge=2, le=10_000)
    frames: int = Field(30, ge=1, le=100_000)


class Mount(Section):
    x: Metres
    y: Metres
    z: Metres | None = None
    floor: str | None = None


def _as_mount(value: object) -> object:
    return dict(zip("xyz", value, strict=False)) if isinstance(value, list) and len(value) <= 3 else value


class Placement(Section):
    mounts: list[Annotated[Mount, BeforeValidator(_as_mount)]] = Field([], max_length=2_000)
    spacing: float | None = Field(None, gt=0)
    height: float = Field(2.5, ge=-100, le=100)
    keep: bool | list[str] = True
    most: int = Field(40, ge=1, le=500)
    runs: int = Field(6, ge=2, le=10_000)
    frames: int = Field(30, ge=1, le=100_000)


@dataclass(frozen=True)
class Scenario:
    plan: Plan
    sensors: Sensors
    seed: int = 0
    propagation: Propagation = field(default_factory=Propagation)
    survey: SurveyPlan = field(default_factory=SurveyPlan)
    targets: Targets = field(default_factory=Targets)
    sweep: SweepGrid = field(default_factory=SweepGrid)
    placement: Placement = field(default_factory=Placement)

    def with_targets(self, **settings: object) -> Self:
        return replace(self, targets=self.targets.model_copy(update=settings))

    def frames_for(self, trial: SweepGrid | Placement) -> int:
        unsaid = "frames" not in trial.model_fields_set
        return self.targets.frames if unsaid and self.targets.mode == "visits" else trial.frames
