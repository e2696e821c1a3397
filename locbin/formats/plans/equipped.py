"""A scenario's file again, with the sensors that were chosen for it."""

import os
from math import isfinite
from pathlib import Path
from typing import Any

from locbin.formats.files import FilePath
from locbin.formats.plans.scenario import read_document
from locbin.formats.plans.toml_edit import toml_text
from locbin.simulation.scenario import Scenario
from locbin.site.sensors import Sensors

HEADING = "# The site, with the sensors that `locbin place` chose.\n"


def equipped_scenario(source: FilePath, scenario: Scenario, kept: int, folder: FilePath) -> bytes:
    """Return TOML for a file in this folder. The first `kept` sensors are the source's own."""
    content = read_document(source).model_dump(mode="json", exclude_unset=True, exclude_none=True)
    before = {entry["name"]: entry for entry in content.get("sensors", ())}
    sensors = scenario.sensors
    content["seed"] = scenario.seed
    content["sensors"] = [
        before[name] if row < kept else _entry(sensors, row) for row, name in enumerate(sensors.names)
    ]
    for picture in content.get("pictures", ()):
        picture["file"] = Path(os.path.relpath(Path(source).parent / picture["file"], folder)).as_posix()
    content.get("placement", {}).pop("keep", None)
    content.setdefault("targets", {})["mode"] = scenario.targets.mode
    content.setdefault("propagation", {})["multipath_db"] = scenario.propagation.multipath_db
    sweep = content.setdefault("sweep", {})
    sweep.pop("sensors", None)  # A sweep is to try this layout, and not parts of it.
    if not {"targets", "noise_db", "method"} & set(sweep):
        sweep["targets"] = [1, 2, 3]
    return (HEADING + toml_text(content)).encode()


def _entry(sensors: Sensors, row: int) -> dict[str, Any]:
    x, y = sensors.places.xy_m[row].tolist()
    entry = {"name": sensors.names[row], "x": x, "y": y}
    if isfinite(sensors.height_m[row]):
        entry["z"] = float(sensors.height_m[row])
    if sensors.places.floor[row]:
        entry["floor"] = str(sensors.places.floor[row])
    return entry
