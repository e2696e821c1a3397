"""From a survey to the paper's problem, a solver of your own, a cross-validated score and a figure.

    python datasets/prepare.py public office
    python examples/own_solver.py public/office/survey.csv

With no argument it takes the simulated survey in datasets/. It needs the extra `sklearn`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, cross_val_predict

import locbin

ROWS_PER_POINT = 8


def nearest_column(A, y, eta):
    """Solve for one transmitter: take the column that is nearest to the reading, in decibels."""
    # Each row's bounds are y ± eta. They lie as many decibels above the reading as below it.
    rows = (eta > 0) & (y > eta)
    reading = np.sqrt(y[rows] ** 2 - eta[rows] ** 2)
    misfit = (np.log10(A[rows] / reading[:, None]) ** 2).sum(axis=0)
    return np.arange(A.shape[1]) == misfit.argmin()


path = sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "datasets/survey.csv"
survey = pd.read_csv(path).groupby(["x", "y"]).head(ROWS_PER_POINT)
model = locbin.train(survey)
levels = survey[model.sensors()["sensor"]]
places = survey[["x", "y"]]

problem = model.problem(levels.iloc[0])
x = nearest_column(problem.A, problem.y, problem.eta)
print("A is {} sensors by {} places.".format(*problem.A.shape))
print(f"The first row was recorded at {places.iloc[0].tolist()}, and is placed at", end=" ")
print(problem.columns.loc[x, ["x", "y"]].iloc[0].tolist())

# Whole points are held out. Another row from the same point would give the answer away.
point = places.groupby(["x", "y"]).ngroup()
truth = places.assign(frame=survey.index)
results = {}
for name, method in {"locbin": "pop", "nearest column": nearest_column}.items():
    found = cross_val_predict(locbin.Localizer(method), levels, places, groups=point, cv=GroupKFold(4))
    results[name] = pd.DataFrame(found, columns=["x", "y"]).assign(frame=survey.index)
    print(f"{name}: mean error {locbin.evaluate(results[name], truth)['error_mean_m']:.2f} m")

locbin.plot_errors(results, truth).savefig("own-solver.png")
print("Wrote own-solver.png")
