"""The manual's commands, with the real rtl_power and a stand-in for the radio."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, ROOT, installed

import locbin

MANUAL = re.sub(r"\\\n", "", (ROOT / "docs" / "radios.md").read_text(encoding="utf-8"))
RECORD = shlex.split(re.search(r"^ *(rtl_power .*) door\.csv$", MANUAL, re.MULTILINE)[1])
SURVEY, TRAIN, CONVERT, LOCATE = (
    shlex.split(line) for line in re.findall(r"^ +locbin (.*)", MANUAL, re.MULTILINE)
)
BAND = SURVEY[SURVEY.index("--band") + 1]
CORNERS_M = {"door": (0, 0), "hall": (8, 0), "desk": (0, 6), "store": (8, 6)}
SPOTS_M = np.array([(x, y) for x in (1, 3, 5, 7) for y in (1, 3, 5)])
READS_PER_SECOND = 10
CARRIER_HZ = 433.92e6


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Amplitudes are in steps of the dongle's converter, for each read and carrier."""
    library = tmp_path_factory.mktemp("dongle") / "dongle.so"
    source = Path(__file__).with_name("dongle.c")
    subprocess.run(
        [installed("cc"), "-O2", "-ffast-math", "-fPIC", "-c", source, "-o", f"{library}.o"], check=True
    )
    subprocess.run([installed("cc"), "-shared", f"{library}.o", "-o", library, "-lm"], check=True)

    def run(name, amplitude, hz=(CARRIER_HZ, CARRIER_HZ + 6e3), gain_db=0.0, words=RECORD):
        gain = np.broadcast_to(10 ** (gain_db / 20), len(amplitude))
        air = np.broadcast_arrays(1.5 * gain, hz[0], amplitude[:, 0] * gain, hz[1], amplitude[:, 1] * gain)
        np.column_stack(air).tofile(f"{name}.air")
        environment = os.environ | {"LD_PRELOAD": str(library), "AIR": f"{name}.air", "TZ": "UTC"}
        command = [installed(words[0]), *words[1:], f"{name}.csv"]
        subprocess.run(command, env=environment, check=True, capture_output=True, timeout=120)

    return run


def steps_db(record, hz, words=RECORD):
    """A second each, of five amplitudes 10 dB apart."""
    amplitude = np.outer(10 ** (np.arange(5) / 2), [1, 0]).repeat(READS_PER_SECOND, axis=0)
    record("door", amplitude, (hz, hz), words=words)
    return np.diff(locbin.spectrum({"door": "door.csv"}, BAND, over_noise=True)["door (dBn)"][:5])


@pytest.mark.parametrize("hz", [433.8e6, 433.8039e6, 433.85e6, 433.914e6, 433.92e6, 433.97e6, 433.9999e6])
@pytest.mark.external
def test_steps_of_10_db_read_so_wherever_the_carrier_lies_in_the_band(record, hz, caplog):
    assert steps_db(record, hz) == pytest.approx([10] * 4, abs=1)
    assert "Record with" not in caplog.text


@pytest.mark.external
def test_the_default_window_leaks_and_is_named(record, caplog):
    window = RECORD.index("-w")
    assert steps_db(record, 433.9141e6, RECORD[:window] + RECORD[window + 2 :])[-1] < 5
    assert "-w blackman-harris" in caplog.text


@pytest.mark.external
def test_a_carrier_is_found_at_its_own_frequency(record):
    record("door", np.tile([30.0, 0], (20, 1)))
    low, high = (
        locbin.spectrum({"door": "door.csv"}, (CARRIER_HZ + start, CARRIER_HZ + start + 5e4))["door (dBr)"][0]
        for start in (-5e4 + 1.2e3, 1.2e3)
    )
    assert abs(low - high) < 6


def record_site(record, folder, xy_m, is_on=1.0, drift_db=0.0):
    """`xy_m` is reads × transmitters × 2. Only the door's dongle drifts."""
    Path(folder).mkdir()
    for name, corner_m in CORNERS_M.items():
        amplitude = 60 * np.hypot(np.linalg.norm(xy_m - corner_m, axis=2), 1) ** -1.1 * is_on
        record(f"{folder}/{name}", amplitude, gain_db=drift_db * (name == "door"))


@pytest.fixture
def locate(record, cli):
    """With a model from the manual's survey."""
    seconds = 8
    record_site(
        record, "survey", SPOTS_M.repeat(seconds * READS_PER_SECOND, axis=0)[:, None], is_on=np.array([1, 0])
    )
    edges = pd.date_range("2026-05-31 14:00", periods=len(SPOTS_M) + 1, freq=f"{seconds}s").time
    spots = pd.DataFrame({"from": edges[:-1], "to": edges[1:], "x": SPOTS_M[:, 0], "y": SPOTS_M[:, 1]})
    spots.to_csv("survey/spots.csv", index=False)
    pd.DataFrame(CORNERS_M, ["x", "y"]).T.to_csv("survey/sensors.csv", index_label="sensor")
    assert [cli(*words).code for words in (SURVEY, TRAIN)] == [0, 0]

    def run(*site, **how):
        record_site(record, "later", *site, **how)
        assert [cli(*words).code for words in (CONVERT, LOCATE)] == [0, 0]
        assert Path("found.png").stat().st_size
        return pd.read_csv("found.csv").dropna(subset="x")

    return run


@pytest.mark.external
def test_a_steady_carrier_beside_the_surveys_is_placed_though_a_dongle_warms_up(locate):
    reads = 30 * READS_PER_SECOND
    found = locate(np.tile([5, 3], (reads, 1, 1)), is_on=np.array([0, 1]), drift_db=np.linspace(0, 3, reads))
    assert len(found) >= 29
    assert set(found["status"]) == {"ok"}
    assert np.hypot(found["x"] - 5, found["y"] - 3).max() < 0.3


@pytest.mark.external
def test_two_transmitters_that_send_in_bursts_are_each_placed(locate):
    xy_m = np.array([(1, 5), (7, 3)])
    is_on = np.zeros((60 * READS_PER_SECOND, 2))
    is_on[13::47, 0] = 1
    is_on[35::61, 1] = 1
    found = locate(np.tile(xy_m, (len(is_on), 1, 1)), is_on=is_on)
    last = found.groupby("track").last()[["x", "y"]].to_numpy()
    assert last == pytest.approx(xy_m, abs=1)
    assert len(found) == is_on.sum()


def recorded(name):
    table = locbin.spectrum({"a": FIXTURES / f"{name}.csv"}, "433.8M:434M", over_noise=True)
    return table["a (dBn)"]


@pytest.mark.parametrize(
    ("name", "setting"), [("leakage", "-w blackman-harris"), ("centre-on-carrier", "(-f)")]
)
def test_a_file_that_was_recorded_with_a_bad_setting_names_it(name, setting, caplog):
    recorded(name)
    assert setting in caplog.text


@pytest.mark.parametrize("name", ["keenerd-linear", "keenerd-epoch"])
def test_the_forks_linear_power_and_epoch_times_are_read(name):
    assert recorded(name).tolist() == pytest.approx([24] * 3, abs=1)


def test_no_sweep_is_lost_when_the_clock_is_set_back():
    assert len(recorded("clock-back")) == 60
