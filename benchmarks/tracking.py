"""OSPA with tracking, as a ratio to that of locating frame by frame, on simulated walkers.

python benchmarks/tracking.py [WORLDS] [SCENARIO]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import locbin

# The tracker was tuned on lower seeds.
FIRST_SEED = 1_000
SCENARIOS = Path(__file__).parents[1] / "scenarios"


def ospas_m(scenario: Path, walkers: int, seed: int, folder: Path) -> list[float]:
    """Frame by frame, tracked and smoothed, each with the count unknown."""
    survey, _, readings, truth = locbin.simulate(scenario, folder, seed=seed, walk=walkers)
    model = locbin.train(survey, plan=scenario)
    return [
        locbin.evaluate(model.locate(readings, **way), truth)["ospa_m"]
        for way in ({}, {"track": True}, {"smooth": True})
    ]


def main(worlds: str = "10", name: str = "office") -> None:
    scenario = SCENARIOS / f"{name}.toml"
    seeds = range(FIRST_SEED, FIRST_SEED + int(worlds))
    for walkers in (2, 3):
        with tempfile.TemporaryDirectory() as folder:
            alone, tracked, smoothed = np.mean(
                [ospas_m(scenario, walkers, seed, Path(folder)) for seed in seeds], axis=0
            )
        print(
            f"{walkers} walkers: OSPA {alone:.2f} m; "
            f"tracked {tracked / alone:.2f} of it, smoothed {smoothed / alone:.2f}"
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
