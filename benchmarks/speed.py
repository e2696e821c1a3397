"""locbin beside its peers, in one run. Needs the `bench` extra, and a Unix for the memory figures.

    python benchmarks/speed.py [FOLDER]

FOLDER is that of public recordings. Rows that need it are skipped without it.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp
from sklearn.neighbors import KNeighborsRegressor

import locbin
from locbin.runtime.problem import FrameProblem

ROOT = Path(__file__).parents[1]
# Start-up varies by as much as 400 frames take, so commands are run this often.
RUNS = 25
# Linux carries a parent's peak memory into its child, so commands start from a small go-between.
MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of a few, which leaves out compiling and cold caches."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times)


def command(*words: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a whole `locbin` command."""
    start = perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", MEASURE, sys.executable, "-m", "locbin", *map(str, words)]
    )
    return perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def against_highs(cases: Path) -> None:
    model = locbin.train(cases / "office/survey.csv", sensors=cases / "office/sensors.csv")
    readings = pd.read_csv(cases / "office/surveyed.csv")
    power_mw = model.dictionary(milliwatts=True)
    eta_db = model.sensors()["eta_surveyed_db"].to_numpy()
    ones = np.ones(power_mw.shape[1])

    def fewest_targets() -> None:
        for level_dbm in readings[power_mw.index].to_numpy():
            problem = FrameProblem.of(power_mw.to_numpy().T, level_dbm, eta_db, 0 * eta_db)
            fits = LinearConstraint(problem.A, problem.y - problem.eta, problem.y + problem.eta)
            milp(ones, integrality=ones, bounds=Bounds(0, 1), constraints=fits)

    own = seconds(lambda: model.locate(readings))
    peer = seconds(fewest_targets, 2)
    print(f"office, count unknown: {peer / own:.1f}× HiGHS ({own / len(readings) * 1e3:.2f} ms a frame)")
    model.save("office.locbin")
    readings[:1].to_csv("one.csv", index=False)
    files = (cases / "office/surveyed.csv", "one.csv")
    # In turns, so that a slow spell of the machine falls on both alike.
    runs = [
        [command("locate", file, "--model", "office.locbin", "--out", "found.csv")[0] for file in files]
        for _ in range(RUNS)
    ]
    whole, start_up = np.min(runs, axis=0)
    print(
        f"the same from a file to a file: {peer / (whole - start_up):.1f}× HiGHS, "
        f"less {start_up:.2f} s of start-up"
    )


def against_pandas(frames: int = 300_000) -> None:
    """Nothing is heard, so this times all of `locate` but the search."""
    model = locbin.train()
    model.save("quiet.locbin")
    silence = pd.DataFrame(np.nan, range(frames), model.sensors()["sensor"])
    silence.assign(time=1_800_000_000 + np.arange(frames) / 2).to_csv("many.csv", index=False)
    silence[:1].assign(time=0).to_csv("one.csv", index=False)
    start_up, whole = (
        min(command("locate", file, "--model", "quiet.locbin", "--out", "found.csv")[0] for _ in range(3))
        for file in ("one.csv", "many.csv")
    )
    own = whole - start_up
    result = pd.read_csv("found.csv")
    peer = seconds(lambda: (pd.read_csv("many.csv"), result.to_csv("peer.csv", index=False)))
    print(f"{frames:,} silent frames, less start-up: {own / peer:.1f}× pandas's time ({own:.1f} s)")


def against_nearest_neighbours(cases: Path) -> None:
    time_s, megabytes = command("train", cases / "uji1/survey.csv.gz", "--out", "uji.locbin")
    print(f"uji1, training: {time_s:.1f} s, {megabytes:.0f} MB")
    model = locbin.load("uji.locbin")
    survey = pd.read_csv(cases / "uji1/survey.csv.gz")
    readings = pd.read_csv(cases / "uji1/phone.csv")
    known, asked = (
        table.filter(like="WAP").replace(100, -105).to_numpy(float) for table in (survey, readings)
    )
    knn = KNeighborsRegressor(5, algorithm="brute", metric="manhattan").fit(known, survey[["x", "y"]])
    own = seconds(lambda: model.locate(cases / "uji1/phone.csv", targets=1))
    peer = seconds(lambda: knn.predict(asked))
    print(f"uji1, all frames: {peer / own:.1f}× as fast as scikit-learn's 5-NN ({own:.2f} s)")


def on_a_big_site() -> None:
    sensors = ",".join(
        f'{{name = "s{x}-{y}", x = {x}.3, y = {y}.4, z = 3}}'
        for x in range(4, 100, 10)
        for y in range(3, 80, 8)
    )
    for mode in ("cells", "anywhere"):
        site = f"rooms = [{{rectangle = [0, 0, 100, 80]}}]\nsensors = [{sensors}]\n"
        site += '[propagation]\nmodel = "two-slope"\n'
        Path("big.toml").write_text(
            f'{site}transmit_dbm = 0\n[targets]\ncount = 10\nframes = 20\nmode = "{mode}"'
        )
        *_, readings, truth = locbin.simulate("big.toml", "big")
        model = locbin.train("big.toml")
        start = perf_counter()
        found = model.locate(readings)
        each = (perf_counter() - start) / 20
        figures = locbin.evaluate(found, truth)
        print(f"2,000 cells, 10 targets ({mode}): {each:.2f} s a frame; OSPA {figures['ospa_m']:.2f} m")


def with_ten_times_the_frames() -> None:
    locbin.train().save("office.locbin")
    readings = pd.read_csv(ROOT / "datasets/readings.csv").drop(columns="frame")
    runs = []
    for copies in (500, 5_000):
        pd.concat([readings] * copies).to_csv("many.csv", index=False)
        runs.append(command("locate", "many.csv", "--model", "office.locbin", "--out", "found.csv"))
    time, memory = np.divide(runs[1], runs[0])
    print(
        f"60,000 frames against 6,000: {time:.1f}× the time, {memory:.2f}× the memory ({runs[1][1]:.0f} MB)"
    )


def with_a_long_track() -> None:
    """Targets come, stay and go. The model is the one that the last step saved."""
    office = (ROOT / "scenarios/office.toml").read_text().partition("[targets]")[0]
    megabytes = []
    for frames in (400, 4_000):
        Path("visits.toml").write_text(f'{office}[targets]\nmode = "visits"\ncount = 3\nframes = {frames}')
        *_, readings, _ = locbin.simulate("visits.toml", "visits")
        megabytes.append(
            command("locate", readings, "--model", "office.locbin", "--track", "--out", "t.csv")[1]
        )
    short, long = megabytes
    print(f"4,000 tracked sums against 400: {long / short:.2f}× the memory ({long:.0f} MB)")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    recordings = Path(sys.argv[1] if len(sys.argv) > 1 else ROOT.parent / "shared/cases").resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        if recordings.is_dir():
            against_highs(recordings)
            against_nearest_neighbours(recordings)
        against_pandas()
        on_a_big_site()
        with_ten_times_the_frames()
        with_a_long_track()
