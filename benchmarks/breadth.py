"""Every command and its function, on small and large inputs, beside release 0.3.0. Run it in a git clone.

    python benchmarks/breadth.py FOLDER [WORD ...]

With words, only the work whose name holds one of them is timed. A command's time includes its start.
A function is timed in a process that has done the same work once before.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import spectrum

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "79e6c69"
PREPARE = """
import logging, time, numpy, pandas, locbin
logging.disable()
small = locbin.load("small.locbin")
office = locbin.load("office.locbin")
survey = pandas.read_csv("data/office/survey.csv")
rng = numpy.random.default_rng(0)
A, xs = rng.normal(size=(30, 100)), rng.random((50, 100)) < 0.12
"""
TIMED = "{0}\nstart = time.perf_counter()\n{0}\nprint(time.perf_counter() - start)"
MODELS = {
    "small": "datasets/survey.csv --plan scenarios/office.toml",
    "office": "data/office/survey.csv --sensors data/office/sensors.csv",
    "plain": "--no-survey --sensors data/office/sensors.csv --plan data/office/plan.toml",
}
# By name: the command's words, if there is one, and the call that does the same.
WORK: dict[str, tuple[str | None, str]] = {
    "demo": ("demo", "locbin.demo()"),
    "train, small": (
        f"train {MODELS['small']} --out m.locbin",
        "locbin.train('datasets/survey.csv', plan='scenarios/office.toml')",
    ),
    "train, uji1": (
        "train data/uji1/survey.csv.gz --out m.locbin",
        "locbin.train('data/uji1/survey.csv.gz')",
    ),
    "train, ward": (
        "train data/ward/survey.csv --sensors data/ward/sensors.csv --out m.locbin",
        "locbin.train('data/ward/survey.csv', sensors='data/ward/sensors.csv')",
    ),
    "learn, office": (
        "learn data/office/unlabelled.csv --model plain.locbin --out m.locbin",
        "locbin.load('plain.locbin').learn('data/office/unlabelled.csv')",
    ),
    "locate, three frames": ("locate three.csv --model small.locbin", "small.locate('three.csv')"),
    "locate, sums": (
        "locate data/office/later.csv --model office.locbin --out f.csv",
        "office.locate('data/office/later.csv')",
    ),
    "locate, tracked sums": (
        "locate data/office/visits.csv --model office.locbin --track --out tracked.csv",
        "office.locate('data/office/visits.csv', track=True)",
    ),
    "locate, a map": (
        "locate three.csv --model small.locbin --map m.png",
        "small.locate('three.csv', map='m.png')",
    ),
    "locate, a gif": (
        "locate data/office/walks.csv --model office.locbin --targets 1 --track --map m.gif --out f.csv",
        "office.locate('data/office/walks.csv', targets=1, track=True, map='m.gif')",
    ),
    "locate, explained": (
        "locate three.csv --model small.locbin --explain m.png",
        "small.locate('three.csv', explain='m.png')",
    ),
    "locate, independent": (
        "locate data/office/later.csv --model office.locbin --independent --out f.csv",
        "office.locate('data/office/later.csv', independent=True)",
    ),
    "inspect": ("inspect office.locbin --map m.png", "office.draw_coverage('m.png')"),
    "evaluate": (
        "evaluate found.csv data/office/walks.truth.csv",
        "locbin.evaluate('found.csv', 'data/office/walks.truth.csv')",
    ),
    "live, until a target shows": ("live --demo --port 0", "locbin.serve(demo=True, port=0).close()"),
    "live, with a history": (
        "live --demo --port 0 --history site.db",
        "locbin.serve(demo=True, port=0, history='site.db').close()",
    ),
    "locate, to Parquet": (
        "locate data/office/surveyed.csv --model office.locbin --out f.parquet",
        "office.locate('data/office/surveyed.csv', out='f.parquet')",
    ),
    "Localizer, office": (
        None,
        "locbin.Localizer().fit(survey.filter(like='sensor'), survey[['x', 'y']])"
        ".predict(survey.filter(like='sensor')[::20])",
    ),
    "recover, 30 by 100": (None, "[locbin.recover(A, A @ x) for x in xs]"),
    "report": ("report found.csv", "locbin.report('found.csv')"),
    "simulate": (
        "simulate scenarios/office.toml --out site",
        "locbin.simulate('scenarios/office.toml', 'site')",
    ),
    "sweep": ("sweep scenarios/office.toml", "locbin.sweep('scenarios/office.toml')"),
    "place": ("place scenarios/office.toml --sensors 8", "locbin.place('scenarios/office.toml', sensors=8)"),
    "experiment": ("experiment --runs 2 --m 45 --k 10,30", "locbin.experiment(runs=2, m=[45], k=[10, 30])"),
    "spectrum, 9 MB": (
        "spectrum door.csv --band 433.8M:434M --out f.csv",
        "locbin.spectrum({'door': 'door.csv'}, '433.8M:434M')",
    ),
}


class Side:
    """One version of the package in a folder of its own, in which nothing is compiled yet."""

    def __init__(self, folder: Path, commit: str | None, data: Path) -> None:
        self.folder = folder
        if commit:
            folder.mkdir()
            archive = subprocess.check_output(["git", "archive", commit, "locbin"], cwd=ROOT)
            subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        else:
            shutil.copytree(ROOT / "locbin", folder / "locbin", ignore=shutil.ignore_patterns("__pycache__"))
        for name, target in {
            "data": data,
            "datasets": ROOT / "datasets",
            "scenarios": ROOT / "scenarios",
        }.items():
            (folder / name).symlink_to(target)
        (folder / "three.csv").write_text(
            "".join((ROOT / "datasets/readings.csv").read_text().splitlines(True)[:4])
        )
        spectrum.write(folder / "door.csv", 15_000, np.random.default_rng(0))

    def start(self, *words: str, **variables: str) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [sys.executable, *words],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(self.folder)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def run(self, *words: str) -> str | None:
        process = self.start(*words)
        printed, _ = process.communicate()
        return None if process.returncode else printed

    def command_s(self, words: str | None) -> float:
        """Return NaN if this version cannot do it."""
        if words is None:
            return np.nan
        if words.startswith("live"):
            return self.live_s(words)
        start = time.perf_counter()
        printed = self.run("-m", "locbin", *shlex.split(words))
        return np.nan if printed is None else time.perf_counter() - start

    def live_s(self, words: str, **variables: str) -> float:
        """Return the time until the page has a target to show."""
        start = time.perf_counter()
        with self.start("-m", "locbin", *shlex.split(words), **variables) as process:
            link = next((line.split()[1] for line in process.stdout or () if line.startswith("Open")), None)
            if link is None:
                return np.nan
            address, _, query = link.partition("?")
            while not json.load(urlopen(f"{address}api/state?{query}"))["targets"]:
                time.sleep(0.05)
            seconds = time.perf_counter() - start
            process.terminate()
        return seconds

    def function_s(self, call: str) -> float:
        return float(self.run("-c", PREPARE + TIMED.format(call)) or "nan")

    def first_s(self) -> dict[str, float]:
        """Return the times of the commands that compile."""
        seconds = {
            "the first train": self.command_s(f"train {MODELS['small']} --out small.locbin"),
            "the first locate": self.command_s("locate three.csv --model small.locbin"),
            "the first tracked sum": self.command_s("locate three.csv --model small.locbin --track"),
            "the first live": self.live_s("live --demo --port 0", NUMBA_CACHE_DIR=str(self.folder / "empty")),
        }
        for name in ("office", "plain"):
            self.command_s(f"train {MODELS[name]} --out {name}.locbin")
        self.command_s(
            "locate data/office/walks.csv --model office.locbin --targets 1 --track --out found.csv"
        )
        return seconds


def compared(then_s: float, now_s: float) -> str:
    if np.isnan(now_s):
        return ""
    return f"{now_s:6.2f} s" + (" (new)     " if np.isnan(then_s) else f" ({then_s / now_s:4.1f}× fast)")


if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        sides = Side(Path(scratch, "then"), RELEASE, data), Side(Path(scratch, "now"), None, data)
        print(f"{'':28}{'the command':23}the function")
        then_s, now_s = (side.first_s() for side in sides)
        for name in now_s:
            print(f"{name:28}{compared(then_s[name], now_s[name])}", flush=True)
        for name, (words, call) in WORK.items():
            if any(word in name for word in sys.argv[2:] or [""]):
                functions_s = [side.function_s(call) for side in sides]
                commands_s = [side.command_s(words) for side in sides]
                print(f"{name:28}{compared(*commands_s):23}{compared(*functions_s)}", flush=True)
