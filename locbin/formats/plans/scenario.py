"""Reading a scenario or a plan, whatever its format."""

import os
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.limits import MAX_PLAN_BYTES
from locbin._common.options import option
from locbin.formats.files import FilePath, blaming, read_small
from locbin.formats.plans.building import build_site
from locbin.formats.plans.espresense import espresense_content
from locbin.formats.plans.geojson import geojson_content
from locbin.formats.plans.picture import is_picture, placement
from locbin.formats.plans.schema import Document, validated
from locbin.formats.text import text_of
from locbin.simulation.scenario import Scenario
from locbin.site.cells import DEFAULT_CELL_M
from locbin.site.projection import Projection

GEOJSON_SUFFIXES = (".geojson", ".json")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")


def built_in_scenario() -> Path:
    """A wheel carries it beside this file; a checkout has it in scenarios/."""
    packaged = Path(__file__).with_name("office.toml")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "scenarios" / "office.toml"


def is_scenario(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml"


def read_plan(path: FilePath, anchors: Sequence[Sequence[float]] = ()) -> Scenario:
    """`anchors` place a picture that is given as the plan: each is (column, row, x, y)."""
    content, projection = _content(Path(path), anchors)
    document = validated(content, str(path))
    with blaming(path):
        plan, sensors = build_site(document, Path(path).parent)
        if not (plan.rooms or plan.walls or plan.no_go or plan.pictures or len(sensors)):
            raise LocbinError("there is no room, wall, picture or sensor in it.")
    sections = ("propagation", "survey", "targets", "sweep", "placement")
    plan = replace(plan, projection=projection)
    return Scenario(plan, sensors, document.seed, **{name: getattr(document, name) for name in sections})


def read_document(path: FilePath) -> Document:
    return validated(_content(Path(path), ())[0], str(path))


def read_scenario(path: FilePath, seed: int | None = None) -> Scenario:
    """A plan that can be simulated: it has cells, by default a grid."""
    scenario = read_plan(path)
    if seed is not None and seed < 0:
        raise LocbinError(f"{option('seed')} must be 0 or more, not {seed}.")
    if not scenario.plan.defines_cells:
        scenario = replace(scenario, plan=scenario.plan.cut_into(DEFAULT_CELL_M))
    return scenario if seed is None else replace(scenario, seed=seed)


def _content(path: Path, anchors: Sequence[Sequence[float]]) -> tuple[dict[str, Any], Projection | None]:
    data = read_small(path, MAX_PLAN_BYTES)
    suffix = path.suffix.lower()
    readers = {".toml": toml_content, ".yaml": espresense_content, ".yml": espresense_content}
    is_text = suffix in (*readers, *GEOJSON_SUFFIXES)
    if suffix in PICTURE_SUFFIXES or (not is_text and is_picture(data)):
        if len(anchors) < 2:
            raise LocbinError(
                f"{path}: a picture needs two or three known points, given by {option('anchors')}: "
                "each is COLUMN,ROW,X,Y."
            )
        return _of_a_picture(path, anchors), None
    if not is_text:
        endings = ", ".join([*readers, *GEOJSON_SUFFIXES])
        raise LocbinError(f"{path}: a plan's name ends in {endings}, or it is a picture such as a .png.")
    if len(anchors):
        raise LocbinError(
            f"{option('anchors')} places a picture, and {path} is not one. List it under [[pictures]] in a "
            "TOML plan."
        )
    text = text_of(data, str(path), lambda note: log.warning("%s: %s", path, note.partition(";")[0]))
    with blaming(path):
        if suffix in readers:
            return readers[suffix](text), None
        levels = path.with_name("level.geojson")
        has_levels = '"level_id"' in text and levels.is_file()
        return geojson_content(
            text, text_of(read_small(levels, MAX_PLAN_BYTES), str(levels), log.warning) if has_levels else ""
        )


def pixels_to_metres(path: FilePath, anchors: Sequence[Sequence[float]]) -> Floats:
    """For a picture that `read_plan` has taken (2×3)."""
    return placement(validated(_of_a_picture(Path(path), anchors), str(path)).pictures[0])


def _of_a_picture(path: Path, anchors: Sequence[Sequence[float]]) -> dict[str, Any]:
    return {"pictures": [{"file": path.name, "anchors": [{"pixel": a[:2], "at": a[2:]} for a in anchors]}]}


def toml_content(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise LocbinError(f"not valid TOML: {error}.") from None
