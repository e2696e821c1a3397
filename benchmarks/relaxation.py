"""The forms of the relaxation on sums of the office's recordings, beside HiGHS on the same tubes.

python benchmarks/relaxation.py FOLDER [EVERY_NTH_FRAME]
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree

import locbin
from locbin._common.arrays import Floats
from locbin.runtime.problem import FrameProblem

FORMS = {
    "reduced, Clarabel": {"form": "reduced"},
    "least-squares, Clarabel": {"form": "least-squares"},
    "least-squares, SCS": {"form": "least-squares", "solver": "scs"},
}
PEER = "HiGHS, fewest targets"


def solved(name: str, problem: FrameProblem) -> tuple[Floats, bool]:
    """x, and whether it was proved the best fit. Each form gets its tube as `locate` would give it."""
    problem = problem.centred() if "least-squares" in name else problem
    if name == PEER:
        ones = np.ones(problem.A.shape[1])
        fits = LinearConstraint(problem.A, problem.y - problem.eta, problem.y + problem.eta)
        found = milp(ones, integrality=ones, bounds=Bounds(0, 1), constraints=fits).x
        return 0 * ones if found is None else found.round(), False
    result = locbin.recover(problem.A, problem.y, problem.eta, "sdp", **FORMS[name])
    return result.x, bool(result.proved)


def main(folder: str, every: str = "1") -> None:
    office = Path(folder) / "office"
    model = locbin.train(office / "survey.csv", sensors=office / "sensors.csv")
    power_mw = model.dictionary(milliwatts=True)
    eta_db = model.sensors()["eta_surveyed_db"].to_numpy()
    columns = KDTree(model._trained.columns[0].places.xy_m)
    truth = pd.read_csv(office / "surveyed.truth.csv").groupby("frame")
    rows = []
    for frame, levels in pd.read_csv(office / "surveyed.csv", index_col="frame")[:: int(every)].iterrows():
        problem = FrameProblem.of(
            power_mw.to_numpy().T, levels[power_mw.index].to_numpy(float), eta_db, 0 * eta_db
        )
        true = set(columns.query(truth.get_group(frame)[["x", "y"]])[1])
        for name in (PEER, *FORMS):
            start = process_time()
            x, is_proved = solved(name, problem)
            rows.append((name, len(true), set(np.flatnonzero(x)) == true, is_proved, process_time() - start))
    # The first frame pays for imports.
    table = pd.DataFrame(rows[len(FORMS) + 1 :], columns=["form", "targets", "exact", "proved", "seconds"])
    means = table.groupby("form", sort=False)[["proved", "seconds"]].mean()
    means["ratio to HiGHS"] = means["seconds"] / means.loc[PEER, "seconds"]
    print(
        means.join(table.pivot_table("exact", "form", "targets").add_prefix("exact with "))
        .round(3)
        .to_string()
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
