import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import DATASETS, ROOT


@pytest.mark.external
def test_a_wheel_works_away_from_the_checkout_and_says_why_it_first_waits():
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").resolve()]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "zipfile", "-e", next(Path("dist").iterdir()), "site"], check=True)

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
        return subprocess.run(
            [sys.executable, *words], env=environment, check=True, capture_output=True, text=True
        )

    assert Path(python("-c", "import locbin; print(locbin.__file__)").stdout).is_relative_to(
        Path("site").resolve()
    )
    assert "Compiling" in python("-m", "locbin", "demo").stderr
    python("-m", "locbin", "train")
    again = python("-m", "locbin", "locate", DATASETS / "readings.csv")
    assert "Corridor 10" in again.stdout and "Compiling" not in again.stderr
