"""The time to locate the office's recordings, as a ratio to that of a release. Run it in a git clone.

python benchmarks/against_release.py FOLDER [NAME ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each recording's options, and the release that it is timed against.
WORK = {
    "later": ("", "8d82948"),
    "visits": ("track=True", "8d82948"),
    "surveyed": ("", "79e6c69"),
    "mixed": ("track=True", "79e6c69"),
    "other-device": ("track=True", "332cd67"),
}
# The first frames are located beforehand, which leaves out compiling.
TIMED = """import logging, time, pandas, locbin
logging.disable()
model = locbin.train("survey.csv", sensors="sensors.csv")
readings = pandas.read_csv("{name}.csv")
model.locate(readings[::10], {options})
start = time.process_time()
model.locate(readings, {options})
print(time.process_time() - start)"""


def seconds(source: Path | str, office: Path, name: str) -> float:
    script = TIMED.format(name=name, options=WORK[name][0])
    environment = os.environ | {"PYTHONPATH": str(source)}
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=office, env=environment))


if __name__ == "__main__":
    office = Path(sys.argv[1]) / "office"
    for name in sys.argv[2:] or WORK:
        options, commit = WORK[name]
        with tempfile.TemporaryDirectory() as release:
            archive = subprocess.check_output(["git", "archive", commit, "locbin"], cwd=ROOT)
            subprocess.run(["tar", "-xC", release], input=archive, check=True)
            then, now = (seconds(source, office, name) for source in (release, ROOT.resolve()))
        print(f"office/{name} {options}: {then / now:.1f}× as fast as {commit} ({now:.2f} s, {then:.2f} s)")
