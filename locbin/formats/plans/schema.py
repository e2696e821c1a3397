"""The keys of a plan or scenario, and messages about them. Other plan formats are turned into these."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError, model_validator

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.limits import MAX_DEVICES, MAX_NAME_CHARACTERS, MAX_SENSORS
from locbin.formats.values import parse_label, parse_name
from locbin.simulation.scenario import Metres, Placement, Propagation, Section, SurveyPlan, SweepGrid, Targets
from locbin.site.plan import MATERIAL_LOSS_DB


def _known_material(name: str) -> str:
    if name.lower() not in MATERIAL_LOSS_DB:
        raise ValueError(
            f'there is no material "{name}". {did_you_mean(name, MATERIAL_LOSS_DB)} Or give loss_db'
        )
    return name.lower()


def _as_a_list(names: object) -> object:
    if names is None:
        return []
    return names if isinstance(names, list) else [names]


Point = tuple[Metres, Metres]
Name = Annotated[str, AfterValidator(parse_name)]
FloorName = Annotated[str, AfterValidator(parse_label)]


class FloorEntry(Section):
    name: FloorName
    elevation: Metres | None = None
    title: Name = ""


class ObstacleEntry(Section):
    """Anything that may block a signal. `doors` are the middles of openings in it."""

    floor: FloorName | None = None
    material: Annotated[str, AfterValidator(_known_material)] | None = None
    loss_db: float | None = Field(None, ge=0, le=200)
    doors: list[Point] = []
    door_width: float = Field(1.0, gt=0, le=100)

    def loss(self) -> float | None:
        return self.loss_db if self.loss_db is not None else MATERIAL_LOSS_DB.get(self.material or "")


class AreaEntry(ObstacleEntry):
    name: Name = ""
    rectangle: tuple[Metres, Metres, Metres, Metres] | None = None
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    holes: list[Annotated[list[Point], Field(min_length=3)]] = []

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.rectangle is None) == (self.polygon is None):
            raise ValueError("give either rectangle = [x0, y0, x1, y1] or polygon = [[x, y], …]")
        return self


class WallEntry(ObstacleEntry):
    points: list[Point] = Field(min_length=2)


class Anchor(Section):
    pixel: Point
    at: Point


class PictureEntry(Section):
    file: str
    floor: FloorName | None = None
    anchors: list[Anchor] = Field(min_length=2)
    mirrored: bool = False


class SensorEntry(Section):
    name: Name = Field(min_length=1)
    x: Metres
    y: Metres
    z: Metres | None = None
    floor: FloorName | None = None
    alias: Annotated[list[Name], BeforeValidator(_as_a_list)] = []


class DeviceEntry(Section):
    """One that `live` follows. After `away` seconds of silence it has left."""

    id: Name = Field(min_length=1, max_length=MAX_NAME_CHARACTERS)
    name: Name = Field("", max_length=MAX_NAME_CHARACTERS)
    away: float | None = Field(None, ge=0.5, le=86_400)


class CellsEntry(Section):
    size: float | None = Field(None, ge=0.1, le=1000)
    rooms: bool = False

    @model_validator(mode="after")
    def _has_one_way(self) -> Self:
        if self.size and self.rooms:
            raise ValueError("give either size or rooms = true")
        return self


class MapEntry(Section):
    x_leftwards: bool = False
    y_downwards: bool = False


class Document(Section):
    name: Name = ""
    seed: int = Field(0, ge=0)
    floors: list[FloorEntry] = []
    rooms: list[AreaEntry] = []
    walls: list[WallEntry] = []
    no_go: list[AreaEntry] = []
    pictures: list[PictureEntry] = []
    sensors: list[SensorEntry] = Field([], max_length=MAX_SENSORS)
    devices: list[DeviceEntry] = Field([], max_length=MAX_DEVICES)
    cells: CellsEntry = CellsEntry()
    map: MapEntry = MapEntry()
    propagation: Propagation = Propagation()
    survey: SurveyPlan = SurveyPlan()
    targets: Targets = Targets()
    sweep: SweepGrid = SweepGrid()
    placement: Placement = Placement()


def validated(content: Mapping[str, Any], file: str) -> Document:
    try:
        return Document.model_validate(content)
    except ValidationError as invalid:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    *parents, key = error["loc"] or ("",)
    if error["type"] == "literal_error":
        choices = re.findall("'(.*?)'", error["ctx"]["expected"])
        parents = list(error["loc"])
        cause = f'it cannot be "{error["input"]}". {did_you_mean(str(error["input"]), choices)}'
    elif error["type"] == "extra_forbidden":
        cause = f'there is no key "{key}". {did_you_mean(str(key), _section_at(parents).model_fields)}'
    elif error["type"] == "missing" and isinstance(key, str):
        cause = f'"{key}" is missing.'
    else:
        parents = list(error["loc"])
        cause = error["msg"].removeprefix("Value error, ")
        given = "" if error["type"] == "value_error" else f" (it is {str(error['input'])[:40]})"
        cause = f"{cause[0].lower()}{cause[1:]}{given}."
    raise LocbinError(f"{file}{_place(content, parents)}: {cause}")


def _section_at(path: list[int | str]) -> type[BaseModel]:
    section: Any = Document
    for key in path:
        if isinstance(key, str):
            section = section.model_fields[key].annotation
            while get_args(section):
                section = get_args(section)[0]
    return section  # type: ignore[no-any-return]


def _place(content: Any, path: list[int | str]) -> str:
    """Such as: , rooms "Kitchen", polygon no. 3"""
    place = ""
    for key in path:
        try:
            content = content[key]
        except (LookupError, TypeError):
            content = None
        name = content.get("name") if isinstance(content, dict) else None
        place += f", {key}" if isinstance(key, str) else f' "{name}"' if name else f" no. {key + 1}"
    return place
