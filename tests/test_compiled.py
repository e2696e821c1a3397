"""Each run is a new process on a small package of its own, which has locbin's way of compiling."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

SOURCES = {
    "__init__": "",
    "constants": """
import numpy as np
NUMBER = 1
TABLE = np.array([1] * 2_000)
OF_A_HELPER = 1
OF_A_MODULE = 1
""",
    "helpers": """
from locbin._common.compiled import compiled, inlined
from locbin.runtime.constants import OF_A_HELPER
@inlined
def inner(): return OF_A_HELPER
@compiled
def outer(): return inner()
@compiled
def literal(): return 1
""",
    "loops": """
import numpy as np
from locbin.runtime import constants
from locbin._common.compiled import compiled
from locbin.runtime.constants import NUMBER, TABLE
from locbin.runtime.helpers import literal, outer
@compiled
def by_number(): return np.abs(NUMBER)
@compiled
def by_table(): return TABLE[1_000]
@compiled
def by_helpers_constant(): return [outer() for _ in range(1)][0]
@compiled
def by_helper(): return literal()
@compiled
def by_module(): return constants.OF_A_MODULE
""",
}
RUN = """
import json
from locbin.runtime import loops
loops = {name: loop for name, loop in vars(loops).items() if name.startswith("by_")}
results = [int(loop()) for loop in loops.values()]
print(json.dumps([results, [name for name, loop in loops.items() if loop.stats.cache_misses]]))
"""


@pytest.fixture(autouse=True)
def package(in_a_scratch_folder, monkeypatch):
    # Python's own cache misses an edit that keeps a file's size and comes within a second.
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    Path("locbin/_common").mkdir(parents=True)
    Path("locbin/runtime").mkdir()
    Path("locbin/__init__.py").touch()
    for name in ("compiled.py", "errors.py", "feedback.py"):
        shutil.copy(ROOT / "locbin" / "_common" / name, "locbin/_common")
    for name, source in SOURCES.items():
        Path(f"locbin/runtime/{name}.py").write_text(source)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def results_and_compiled():
    return json.loads(python(RUN).stdout)


def edit(name):
    Path(f"locbin/runtime/{name}.py").write_text(SOURCES[name].replace("1", "2"))


@pytest.mark.external
def test_a_loop_is_compiled_anew_after_an_edit_to_what_it_uses_from_another_file():
    assert results_and_compiled()[0] == [1, 1, 1, 1, 1]
    assert results_and_compiled() == [[1, 1, 1, 1, 1], []]
    edit("constants")
    assert results_and_compiled()[0] == [2, 2, 2, 1, 2]
    edit("helpers")
    assert results_and_compiled()[0] == [2, 2, 2, 2, 2]


@pytest.mark.external
def test_with_nowhere_to_keep_the_loops_they_run_and_the_user_is_told_of_a_way_out(monkeypatch):
    Path("locbin/__pycache__").touch()
    Path("locbin/runtime/__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(Path("locbin/__pycache__").resolve()))
    once = "from locbin.runtime.loops import by_number; print(by_number())"
    run = python(once)
    assert run.stdout == "1\n" and "NUMBA_CACHE_DIR" in run.stderr
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("kept").resolve()))
    assert "NUMBA_CACHE_DIR" not in python(once).stderr and list(Path("kept").rglob("*.nbc"))


@pytest.mark.external
def test_a_loop_gives_the_same_digits_freshly_compiled_as_from_the_cache():
    Path("locbin/sums.py").write_text("""
import numpy as np
from locbin._common.compiled import compiled
@compiled
def helper(v, w):
    sums = np.zeros(len(v))
    for k in range(len(v)):
        for i in range(k):
            sums[k] += v[i] / w[k] + v[k] * w[i] * v[i]
        total = 0.0
        for i in range(k):
            total += v[i] * w[i]
        sums[k] += total
    return sums
@compiled
def loop(v, w): return helper(v, w)
print(loop(*np.random.default_rng(0).random((2, 999))).tolist())
""")
    fresh, cached = (python("import locbin.sums").stdout.split() for _ in range(2))
    assert fresh == cached
