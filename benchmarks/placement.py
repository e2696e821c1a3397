"""The planner's OSPA as a ratio to an even grid's and to the median random layout's.

    python benchmarks/placement.py [SENSORS] [WORLDS]

All layouts choose from the same mounting points, and meet the same worlds and targets.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from locbin._common.runner import Runner
from locbin.formats.plans.scenario import read_scenario
from locbin.simulation.end_to_end import run_end_to_end
from locbin.simulation.mounts import free_mounts, kept_sensors
from locbin.simulation.placement import Placer, trials_of, with_cautious_defaults
from locbin.simulation.scenario import Scenario
from locbin.site.sensors import Sensors

RANDOM_LAYOUTS = 7


def even_grid(scenario: Scenario, mounts: Sensors, size: int) -> Sensors:
    """Rows of evenly spaced points on each floor, each moved to the nearest free mount."""
    floors = scenario.plan.floor_names
    chosen = []
    for floor, share in zip(floors, np.array_split(np.arange(size), len(floors)), strict=True):
        west, south, east, north = scenario.plan.footprint(floor).bounds
        rows = np.array_split(share, max(round((len(share) * (north - south) / (east - west)) ** 0.5), 1))
        ideal = [
            (west + (i + 0.5) / len(row) * (east - west), south + (j + 0.5) / len(rows) * (north - south))
            for j, row in enumerate(rows)
            for i in range(len(row))
        ]
        here = np.flatnonzero(mounts.places.floor == floor)
        chosen += here[linear_sum_assignment(cdist(ideal, mounts.places.xy_m[here]))[1]].tolist()
    return mounts[np.array(chosen)]


def ospa_m(scenario: Scenario, sensors: Sensors) -> np.ndarray:
    return np.array(
        [scores.figures()["ospa_m"] for scores in Runner().map(run_end_to_end, trials_of(scenario, sensors))]
    )


def main(size: int = 8, worlds: int = 20) -> None:
    for path in sorted((Path(__file__).parents[1] / "scenarios").glob("*.toml")):
        scenario = with_cautious_defaults(read_scenario(path))
        scenario = replace(scenario, placement=scenario.placement.model_copy(update={"runs": worlds}))
        mounts = free_mounts(scenario, kept_sensors(scenario))
        rng = np.random.default_rng(0)
        planned = ospa_m(scenario, Placer(scenario, Runner()).sensors(size))
        grid = ospa_m(scenario, even_grid(scenario, mounts, size))
        draws = [mounts[rng.choice(len(mounts), size, replace=False)] for _ in range(RANDOM_LAYOUTS)]
        random = np.median([ospa_m(scenario, layout).mean() for layout in draws])
        error = (planned - grid).std(ddof=1) / worlds**0.5 / grid.mean()
        print(
            f"{path.stem:11} OSPA {planned.mean():.3f} m: {planned.mean() / grid.mean():.2f} "
            f"± {error:.2f} of the grid's, {planned.mean() / random:.2f} of the median random one's",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
