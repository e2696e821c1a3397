"""What `train` says to expect, beside what later readings gave. docs/figures.md describes the folder.

python benchmarks/expectation.py FOLDER
"""

import logging
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import model_of

READINGS = [
    *("sphere/later", "works/later", "passive/later", "library/phone", "office/walks", "office/spots"),
    *(f"{site}/phone" for site in ("shelves", "dsi1", "tut5", "uji1", "tut3", "cetc331", "mall")),
    *("flat/robot", "town/rider"),
]
FACTOR = 1.5


def losses(folder: Path, name: str) -> tuple[float, float]:
    """Expected and real: the mean error in metres, or the percentage of cells wrong."""
    model = model_of((folder / name).parent)
    said = re.search(r"^expect: ([\d.]+)", model.describe(), re.MULTILINE)
    found = model.locate(folder / f"{name}.csv", targets=1)
    truth = pd.read_csv(folder / f"{name}.truth.csv")
    if "x" in truth:
        return float(said[1]), float(np.hypot(found["x"] - truth["x"], found["y"] - truth["y"]).mean())
    return 100 - float(said[1]), 100 * float((found["cell"] != truth["cell"]).mean())


if __name__ == "__main__":
    logging.disable()
    ratios = []
    for name in READINGS:
        expected, real = losses(Path(sys.argv[1]), name)
        ratios.append(real / expected)
        print(f"{name:14} expected {expected:6.1f}  real {real:6.1f}  ratio {ratios[-1]:.2f}", flush=True)
    within = sum(1 / FACTOR <= ratio <= FACTOR for ratio in ratios)
    print(f"{within} of {len(ratios)} are within a factor of {FACTOR}")
