"""For readers of the paper: the search and the semidefinite relaxation, side by side on the shipped data.

The files in datasets/ are simulated.
"""

from pathlib import Path

import pandas as pd

import locbin

datasets = Path(__file__).parents[1] / "datasets"
model = locbin.train(datasets / "survey.csv", sensors=datasets / "sensors.csv")
readings = pd.read_csv(datasets / "readings.csv")
for method in ("pop", "sdp"):
    found = model.locate(readings, method=method, jobs=1)
    scores = locbin.evaluate(found, datasets / "readings.truth.csv")
    print(f"{method}: exact in {scores['exact']:.0%} of frames")

# One reading as the paper states it, in milliwatts, with each level allowed to be off by half.
A = model.dictionary(milliwatts=True)
y = 10 ** (readings.loc[0, A.index].astype(float).dropna() / 10)
result = locbin.recover(A.loc[y.index], y, y / 2, "sdp", form="least-squares", solver="scs")
print(f"Frame 0 is {A.columns[result.x == 1].tolist()}. Proved the best fit: {result.proved}")
