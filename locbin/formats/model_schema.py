"""The fields of a model's document. The keys here are the file's, whatever the classes call them.

To add a field, raise FORMAT_VERSION and list it as `Field(kind, since=that version)`: older files
get the class's default. To rename an attribute, keep its key and add `Field(kind, attribute=…)`.
Any other change needs a migration as well. Types come from here and never from the file, so a file can run
nothing.
"""

from collections.abc import Callable
from typing import Any

from pydantic import StrictStr

from locbin.formats.model_archive import (
    ARRAY,
    BYTES,
    FLAG,
    NUMBER,
    SHAPE,
    TEXT,
    WHOLE,
    Field,
    many,
    maybe,
    part,
)
from locbin.model.columns import Calibration, Columns
from locbin.model.learnt import Learnt, PathLoss, SufficientStatistics
from locbin.model.sensor_limits import SensorLimits
from locbin.model.settings import Settings
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.model.validation import Confusion, Kernel, Tuning, Validation
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Area, Floor, Picture, Plan, Wall
from locbin.site.projection import Projection
from locbin.site.sensors import Sensors

FORMAT_VERSION = 8


def _with_levels_as_sent(model: dict[str, Any]) -> dict[str, Any]:
    settings = model.get("settings")
    return model | {"settings": settings | {"rx_adj_added": False}} if isinstance(settings, dict) else model


def _with_false_gain(model: dict[str, Any]) -> dict[str, Any]:
    """Some files of format 3 have the 90% quantile of the false gains, which is 1.645 spreads."""
    tuning = model.get("tuning")
    if isinstance(tuning, dict) and isinstance(tuning.get("gain_error_db"), float):
        tuning["false_gain_db"] = tuning.pop("gain_error_db") / 1.645
    return model


# Under n, what rewrites the "model" object of format n - 1 as format n, where defaults are not enough.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    2: _with_levels_as_sent,
    4: _with_false_gain,
}

PLACES = part(Places, xy_m=ARRAY, floor=ARRAY)
SENSORS = part(Sensors, names=many(TEXT), places=PLACES, height_m=ARRAY, aliases=dict[StrictStr, StrictStr])
AREA = part(Area, name=TEXT, floor=TEXT, shape=SHAPE, loss_db=NUMBER)
PLAN = part(
    Plan,
    name=TEXT,
    floors=many(part(Floor, name=TEXT, elevation_m=NUMBER, title=Field(TEXT, since=2))),
    rooms=many(AREA),
    walls=many(part(Wall, floor=TEXT, shape=SHAPE, loss_db=NUMBER, course=SHAPE)),
    no_go=many(AREA),
    pictures=many(part(Picture, floor=TEXT, data=BYTES, to_metres=ARRAY)),
    cell_size_m=maybe(NUMBER),
    cells_are_rooms=FLAG,
    x_leftwards=FLAG,
    y_downwards=FLAG,
    projection=Field(maybe(part(Projection, lon_deg=NUMBER, lat_deg=NUMBER)), since=2),
)
CELLS = part(Cells, names=many(TEXT), shapes=many(SHAPE), places=PLACES)
SURVEY = part(Survey, sensors=many(TEXT), level_dbm=ARRAY, places=PLACES, cell=ARRAY, time_s=ARRAY)
SENSOR_LIMITS = part(SensorLimits, noise_mw=ARRAY, limit_dbm=ARRAY)
CALIBRATION = part(Calibration, spread_db=ARRAY, scores=ARRAY, unseen_db=NUMBER)
COLUMNS = part(
    Columns, kind=TEXT, power_mw=ARRAY, spread_db=ARRAY, places=PLACES, cell=ARRAY, calibration=CALIBRATION
)
SETTINGS = part(
    Settings,
    coverage=NUMBER,
    eta_db=maybe(NUMBER),
    not_heard=many(NUMBER),
    levels=TEXT,
    imported=Field(FLAG, since=2),  # Some files of format 1 lack it.
    rx_adj_added=Field(FLAG, since=2),
    unit=Field(TEXT, since=6),
)
PATH_LOSS = part(
    PathLoss,
    level_dbm=NUMBER,
    exponent=NUMBER,
    wall_share=NUMBER,
    floor_db=NUMBER,
    offset_db=ARRAY,
    scatter_db=NUMBER,
    applies=ARRAY,
    measured=Field(many(TEXT), since=8),
)
STATISTICS = part(SufficientStatistics, weight=ARRAY, total_db=ARRAY, squares_db2=ARRAY)
LEARNT = part(
    Learnt,
    nodes=Field(PLACES, attribute="knots"),
    heard=STATISTICS,
    links=STATISTICS,
    drift_db=ARRAY,
    moved_from=PLACES,
    noise_mw=ARRAY,
    frames=WHOLE,
    places=WHOLE,
    devices=WHOLE,
    weakest_dbm=maybe(NUMBER),
    unseen_scatter_db=Field(NUMBER, since=3),
)
TUNING = part(
    Tuning,
    map_power=NUMBER,
    fingerprint_power=NUMBER,
    gain_spread_db=NUMBER,
    kernel=maybe(part(Kernel, width_db=NUMBER, flip=NUMBER)),
    shadowing_m=Field(NUMBER, since=4),
    count_power=Field(NUMBER, since=7),
    false_gain_db=Field(NUMBER, since=8),
    nearest_share=Field(NUMBER, since=8),
)
VALIDATION = part(
    Validation,
    frames=WHOLE,
    blocks=WHOLE,
    right=maybe(NUMBER),
    right_floor=maybe(NUMBER),
    mean_error_m=maybe(NUMBER),
    median_error_m=maybe(NUMBER),
    stretches=Field(ARRAY, attribute="conformal_scores"),
    confusions=many(part(Confusion, place=TEXT, other=TEXT, share=NUMBER)),
    misfit=Field(NUMBER, since=4),  # Some files of format 3 lack it.
    counts_right=Field(many(NUMBER), since=7),
)
MODEL = part(
    Trained,
    sensors=SENSORS,
    plan=PLAN,
    cells=CELLS,
    survey=SURVEY,
    hearing=Field(SENSOR_LIMITS, attribute="limits"),
    columns=many(COLUMNS),
    settings=SETTINGS,
    notes=many(TEXT),
    redundancy=Field(NUMBER, since=2),
    path_loss=Field(maybe(PATH_LOSS), since=2),
    learnt=Field(maybe(LEARNT), since=2),
    tuning=Field(TUNING, since=3),
    validation=Field(maybe(VALIDATION), since=3),
    assumed_cells=Field(many(TEXT), since=5),
)
