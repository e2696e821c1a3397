"""What a layout of sensors can do, in each way that it might be used."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from locbin._common.arrays import Floats
from locbin._common.feedback import progress
from locbin._common.runner import Runner
from locbin.evaluation.scores import Scores
from locbin.model.settings import Settings
from locbin.simulation.end_to_end import SimulatedRun, in_another_world, scores_with, surveyed_model
from locbin.simulation.scenario import Scenario, Targets
from locbin.site.cells import cells_of_plan
from locbin.site.places import Places
from locbin.training.geometry import from_geometry

ANYWHERE = "anywhere"
ON_SPOTS = "on surveyed spots"
SURVEYED = "tagged, with a survey"
UNSURVEYED = "tagged, with no survey"
COUNTS = (1, 2, 3, 4)
# A tagged device's frames cost little, and a map of its errors needs many.
TAGGED_FRAMES = 6
# A cell's error is the mean of this many frames nearest to it. Each is as uncertain as it is large.
NEAREST_FRAMES = 50


@dataclass(frozen=True)
class Abilities:
    """`table` has a row for each use and count. `errors` are those of a tagged device, with a survey."""

    table: pd.DataFrame
    errors: pd.DataFrame

    def error_m_at(self, places: Places) -> Floats:
        errors = self.errors.dropna(subset="error_m")
        if errors.empty:
            return np.full(len(places), np.nan)
        tried = Places(errors[["x", "y"]].to_numpy(float), errors["floor"].to_numpy(str))
        spots = Places.joined([tried, places]).apart()
        ranks = range(1, min(NEAREST_FRAMES, len(tried)) + 1)
        nearest = KDTree(spots[: len(tried)]).query(spots[len(tried) :], ranks)[1]
        return np.asarray(errors["error_m"].to_numpy()[nearest].mean(axis=1))


def abilities_of(scenario: Scenario, runner: Runner) -> Abilities:
    worlds = [in_another_world(scenario, run) for run in range(scenario.placement.runs)]
    tried = list(progress(runner.map(_uses_in, worlds), "trying the layout", len(worlds)))
    frames = pd.concat([_frames(scores).assign(use=use) for world in tried for use, scores in world.items()])
    table = frames.groupby(["use", "targets"], sort=False).mean().reset_index()
    table.insert(2, "within_m", [_targets_of(scenario, use).tolerance_m for use in table["use"]])
    table["count_right"] = table["count_right"].where(table["use"].isin([ANYWHERE, ON_SPOTS]))
    if len(scenario.plan.rooms) < 2:
        table["rooms_right"] = np.nan
    return Abilities(table, pd.concat([world[SURVEYED].truths for world in tried]))


def _uses_in(world: Scenario) -> dict[str, Scores]:
    surveyed = surveyed_model(SimulatedRun(world))
    unsurveyed = from_geometry(world.plan, world.sensors, None, Settings())
    models = {ANYWHERE: surveyed, ON_SPOTS: surveyed, SURVEYED: surveyed, UNSURVEYED: unsurveyed}
    return {
        use: scores_with(
            model,
            SimulatedRun(
                replace(world, targets=_targets_of(world, use)), is_tagged=use in (SURVEYED, UNSURVEYED)
            ),
        )
        for use, model in models.items()
    }


def _targets_of(scenario: Scenario, use: str) -> Targets:
    """The counts take turns, so that none is known beforehand. Each frame is a fresh draw."""
    own = scenario.targets
    mode = "cells" if use == ON_SPOTS else "anywhere"
    tolerance = own.tolerance if (mode == "cells") == (own.mode == "cells") else None
    frames = scenario.placement.frames
    counts = sorted({*COUNTS, max(*own.count, 1)})
    if use == ON_SPOTS:
        counts = [count for count in counts if count <= len(cells_of_plan(scenario.plan))]
    if use in (SURVEYED, UNSURVEYED):
        return Targets(
            count=[1],
            mode="anywhere",
            frames=TAGGED_FRAMES * frames,
            tolerance=tolerance,
            gain_db=own.gain_db,
        )
    return Targets(
        count=counts,
        mode=mode,
        frames=max(frames // 2, 1) * len(counts),
        tolerance=tolerance,
        gain_db=own.gain_db,
    )


def _frames(scores: Scores) -> pd.DataFrame:
    """A frame's error is the mean over those of its targets that were found."""
    frames = scores.frames
    return pd.DataFrame(
        {
            "targets": frames["true"],
            "count_right": frames["true"] == frames["found"],
            "all_found": frames["exact"],
            "rooms_right": frames["right_rooms"],
            "error_m": scores.truths["error_m"].groupby(frames.index.repeat(frames["true"])).mean(),
        }
    )
