import gc
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import locbin
from locbin._common.options import as_flags
from locbin.cli import main
from locbin.site.places import Places

ROOT = Path(__file__).parents[1]
DATASETS = ROOT / "datasets"
FIXTURES = ROOT / "tests" / "fixtures"
SCENARIOS = ROOT / "scenarios"
CASES = ROOT.parent / "shared" / "cases"
PHONE = {"viewport": {"width": 375, "height": 720}, "has_touch": True, "is_mobile": True}
LOCBIN = [sys.executable, "-m", "locbin"]

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

needs_cases = pytest.mark.skipif(
    not CASES.is_dir(), reason="the public recordings are not beside the project"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        reads_cases = needs_cases.mark in item.iter_markers()
        if reads_cases or {"browser", "office"} & set(item.fixturenames):
            item.add_marker("external")


def pytest_collection_finish():
    """The libraries' objects last the whole run, so the garbage collector need not walk them again."""
    gc.freeze()


@dataclass
class Run:
    code: int
    out: str
    err: str

    def failed_with(self, *phrases):
        """One line that holds every phrase, and a non-zero exit."""
        lines = [line for line in self.err.splitlines() if line.startswith("locbin: ")]
        assert self.code == 1 and len(lines) == 1, self
        for phrase in phrases:
            assert phrase in lines[0], lines[0]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("LOCBIN_TOKEN", "LOCBIN_MQTT_USERNAME", "LOCBIN_MQTT_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def as_a_command():
    """Messages name flags."""
    as_flags.set()
    yield
    as_flags.clear()


@pytest.fixture
def cli(capsys):
    def run(*words):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Run(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def model():
    return locbin.train(DATASETS / "survey.csv", plan=SCENARIOS / "office.toml")


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "office.locbin"
    model.save(path)
    return path


@pytest.fixture(scope="session")
def office():
    """The real office."""
    if not CASES.is_dir():
        pytest.skip(needs_cases.kwargs["reason"])
    return locbin.train(CASES / "office/survey.csv", sensors=CASES / "office/sensors.csv")


@pytest.fixture
def survey():
    return pd.read_csv(DATASETS / "survey.csv")


@pytest.fixture
def readings():
    return pd.read_csv(DATASETS / "readings.csv")


@pytest.fixture
def serve(monkeypatch):
    """`locbin.serve` on a free port, closed after the test.

    It runs on the real clock, where a slow machine must not pass for a transmitter that has fallen silent.
    """
    monkeypatch.setattr("locbin.live.collector.MISSED_TURNS", np.inf, raising=False)
    with ExitStack() as sessions:
        yield lambda *model, **options: sessions.enter_context(locbin.serve(*model, port=0, **options))


@pytest.fixture(scope="session")
def levels_in(model):
    """What the sensors hear of one target in each of these cells."""
    power_mw = model.dictionary(milliwatts=True)
    return lambda *cells: (10 * np.log10(power_mw[list(cells)].sum(axis=1) + 10**-10.5)).round(2).to_dict()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    chromium = installed("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser, request):
    """Opens a page, and holds that it raises no error and asks nothing of any other address.

    If LOCBIN_TESTS_SCREENSHOTS names a folder, a picture of each test's page is left there.
    """
    pages = []
    problems = []

    def open_page(address, **options):
        url = address if "://" in address else Path(address).resolve().as_uri()
        own = url.partition("?")[0].removesuffix("setup")
        page = browser.new_page(offline="://" not in address, **options)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: "Content Security" in line.text and problems.append(line.text))
        page.on("request", lambda asked: asked.url.startswith((own, "data:")) or problems.append(asked.url))
        pages.append(page)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        if folder := os.environ.get("LOCBIN_TESTS_SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{request.node.name[5:45]}.png")
        page.close()
    assert problems == []


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def files_here(folder="."):
    """The names that a user sees, so without the hidden ones."""
    return sorted(path.name for path in Path(folder).iterdir() if not path.name.startswith("."))


def room_at(plan, x_m, y_m):
    (number,) = plan.rooms_holding(Places.on("", [(x_m, y_m)]))
    return plan.rooms[number].name if number >= 0 else ""


def cells_by_frame(table):
    return {frame: sorted(rows["cell"].dropna()) for frame, rows in table.groupby("frame")}


def scenario_with(tail, name="office.toml", cut="[propagation]"):
    """A shipped building, with other settings after its cells."""
    path = Path("scenario.toml")
    path.write_text((SCENARIOS / name).read_text().partition(cut)[0] + tail)
    return path


def installed(program):
    """The path of a system program. Without it a test skips, except where CI has promised it."""
    if path := shutil.which(program) or shutil.which(program, path="/usr/sbin"):
        return path
    (pytest.fail if os.environ.get("LOCBIN_TESTS_NEED_ALL") else pytest.skip)(f"{program} is not installed")


def run_process(*words, **options):
    return subprocess.run([*LOCBIN, *map(str, words)], capture_output=True, text=True, timeout=120, **options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value
