"""The prior over places: uniform, or 1 / (1 + (distance to the nearest sensor / their spacing)²)."""

import numpy as np

from locbin._common.arrays import Floats
from locbin.model.trained import Trained
from locbin.site.places import Places


def log_prior(trained: Trained, spots: Places) -> Floats:
    """Anywhere on a floor that was drawn or surveyed. Otherwise its outline is only a box around the sensors.

    They hang where people go, so a spot is then as likely as it is near one, in units of their spacing.
    """
    plan = trained.plan
    sensors = trained.sensors.places
    logs = np.zeros(len(spots))
    drawn = {room.floor for room in plan.rooms} | {picture.floor for picture in plan.pictures}
    drawn |= {wall.floor for wall in plan.walls if not wall.shape.is_empty}
    for floor in set(spots.floors) - drawn - set(trained.survey.places.floors):
        mounts = sensors[sensors.known & (sensors.floor == floor)]
        here = spots.floor == floor
        if len(np.unique(mounts.xy_m, axis=0)) > 2:
            apart_m = np.linalg.norm(spots.xy_m[here] - mounts.xy_m[mounts.nearest_to(spots[here])], axis=1)
            logs[here] = -np.log1p((apart_m / mounts.spacing_m) ** 2)
    return logs
