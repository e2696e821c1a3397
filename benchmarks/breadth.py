"""Every command and its function, on small and large inputs, beside release 0.3.0. Run it in a git clone.

    python benchmarks/breadth.py FOLDER [WORD ...]

With words, only the work whose name holds one of them is timed. A command's time includes its start.
A function is timed in a process that has done the same work once before.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import spectrum

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "79e6c69"
PREPARE = """
import logging, time, pandas, locbin
logging.disable()
small = locbin.load("small.locbin")
office = locbin.load("office.locbin")
"""
TIMED = "{0}\nstart = time.perf_counter()\n{0}\nprint(time.perf_counter() - start)"
MODELS = {
    "small": "datasets/survey.csv --plan scenarios/office.toml",
    "office": "data/office/survey.csv --sensors data/office/sensors.csv",
    "plain": "--no-survey --sensors data/office/sensors.csv --plan data/office/plan.toml",
}
# By name: the command's words, and the call that does the same.
WORK = {
    "demo": ("demo", "locbin.demo()"),
    "train, small": (
        f"train {MODELS['small']} --out m.locbin",
        "locbin.train('datasets/survey.csv', plan='scenarios/office.toml')",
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

    def run(self, *words: str) -> str | None:
        environment = os.environ | {"PYTHONPATH": str(self.folder)}
        done = subprocess.run(
            [sys.executable, *words], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        return None if done.returncode else done.stdout

    def command_s(self, words: str) -> float:
        """Return NaN if this version cannot do it."""
        start = time.perf_counter()
        return (
            np.nan if self.run("-m", "locbin", *shlex.split(words)) is None else time.perf_counter() - start
        )

    def function_s(self, call: str) -> float:
        return float(self.run("-c", PREPARE + TIMED.format(call)) or "nan")

    def first_s(self) -> tuple[float, float]:
        """Return the times of the first `train` and the first `locate`, which compile."""
        seconds = (
            self.command_s(f"train {MODELS['small']} --out small.locbin"),
            self.command_s(WORK["locate, three frames"][0]),
        )
        for name in ("office", "plain"):
            self.command_s(f"train {MODELS[name]} --out {name}.locbin")
        self.command_s(
            "locate data/office/walks.csv --model office.locbin --targets 1 --track --out found.csv"
        )
        return seconds


def compared(then_s: float, now_s: float) -> str:
    return f"{now_s:6.2f} s" + (" (new)     " if np.isnan(then_s) else f" ({then_s / now_s:4.1f}× fast)")


if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        sides = Side(Path(scratch, "then"), RELEASE, data), Side(Path(scratch, "now"), None, data)
        print(f"{'':24}{'the command':23}the function")
        for name, *seconds in zip(
            ("the first train", "the first locate"), *(side.first_s() for side in sides), strict=True
        ):
            print(f"{name:24}{compared(*seconds)}", flush=True)
        for name, (words, call) in WORK.items():
            if any(word in name for word in sys.argv[2:] or [""]):
                functions_s = [side.function_s(call) for side in sides]
                commands_s = [side.command_s(words) for side in sides]
                print(f"{name:24}{compared(*commands_s):23}{compared(*functions_s)}", flush=True)
