import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT, wait_until
from matplotlib.figure import Figure
from PIL import Image

import locbin
from locbin.simulation.sweep import with_intervals

TWO_ROOMS = (ROOT / "tests/fixtures/two-rooms.toml").read_text()
SWEEP = "sweep = { sensors = [2, 6], targets = [1, 2], noise_db = [0.4, 3], runs = 3, frames = 10 }"
QUICK = "targets = { count = [1, 2] }\n[placement]\nruns = 3\nframes = 12\n"
ON_SPOTS = QUICK.replace("[1, 2]", '[1, 2], mode = "cells"')


def scenario(tail):
    Path("scenario.toml").write_text(TWO_ROOMS + tail)
    return "scenario.toml"


def test_a_sweep_writes_tidy_tables_and_plots_and_shows_what_helps(cli):
    assert cli("sweep", scenario(SWEEP), "--jobs", 1).code == 0
    runs = pd.read_csv("sweep/runs.csv")
    summary = pd.read_csv("sweep/summary.csv")
    assert len(runs) == 24 and {path.name for path in Path("sweep").glob("*.png")} == {
        "exact.png",
        "ospa.png",
    }
    assert ((summary["low"] <= summary["mean"]) & (summary["mean"] <= summary["high"])).all()
    assert (summary["low"] < summary["high"]).any()
    for setting, helps in (("sensors", True), ("targets", False), ("noise_db", False)):
        low, high = runs.groupby(setting)["exact"].mean()
        assert (high > low) == helps


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", "--scheduler-file", "at.json", *local])]
    try:
        wait_until(lambda: Path("at.json").exists() and Path("at.json").read_text().strip().endswith("}"))
        address = json.loads(Path("at.json").read_text())["address"]
        for name in "ab":
            processes.append(
                subprocess.Popen(
                    [*dask, "worker", address, "--name", name, "--nthreads", "1", "--no-nanny", *local]
                )
            )
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.external
def test_a_cluster_gives_identical_results_though_a_worker_is_killed_midway(cluster):
    from distributed import WorkerPlugin

    class Crash(WorkerPlugin):
        """Kills the first worker that has finished a task and begins another, however slow the machine."""

        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **_):
            if finish == "executing" and self.worker.state.executed_count:
                with suppress(FileExistsError):
                    Path("killed while busy").touch(exist_ok=False)
                    os._exit(1)

    address, client = cluster
    file = scenario(SWEEP.replace("runs = 3", "runs = 8"))
    client.register_plugin(Crash())
    locbin.sweep(file, "cluster", scheduler=address)
    assert Path("killed while busy").exists() and len(client.nthreads()) == 1
    locbin.sweep(file, "local", jobs=1)
    assert Path("cluster/runs.csv").read_bytes() == Path("local/runs.csv").read_bytes()


def test_placing_keeps_the_sensors_that_exist_and_uses_only_allowed_mounts(cli):
    mounts = [[2, 0.5], [6, 3.5], [4.5, 0.5], [3.5, 3.5]]
    assert cli("place", scenario(QUICK + f"mounts = {mounts}"), "--sensors", 6, "--jobs", 1).code == 0
    sensors = pd.read_csv("placement/sensors.csv")
    assert sensors["sensor"].tolist() == ["a", "b", "c", "d", "s1", "s2"]
    assert all(spot in mounts for spot in sensors[["x", "y"]][4:].values.tolist())
    assert set(pd.read_csv("placement/curve.csv")["sensors"]) == {4, 5, 6}
    assert Path("placement/layout.png").exists() and Path("placement/curve.png").exists()
    assert len(locbin.train("scenario.toml", sensors="placement/sensors.csv").sensors()) == 6


def test_the_planner_spreads_sensors_where_a_cluster_of_mounts_tempts_it():
    mounts = [[0.3 + i / 100, 0.3] for i in range(20)] + [[7.5, 3.5]]
    sensors, _ = locbin.place(scenario(QUICK + f"keep = false\nmounts = {mounts}"), sensors=2, jobs=1)
    assert sensors["x"].max() == 7.5


def test_an_accuracy_is_met_by_the_fewest_sensors():
    sensors, curve = locbin.place(scenario(ON_SPOTS + "keep = false"), accuracy=0.9, jobs=1)
    accuracy = curve[curve["figure"] == "accuracy"].set_index("sensors")["mean"]
    assert accuracy[len(sensors)] >= 0.9 > accuracy[len(sensors) - 1]


@pytest.mark.parametrize(
    ("tail", "flags", "phrase"),
    [
        ("", [], "either --sensors"),
        ("", ["--sensors", 3], "fewer than the 4"),
        ("", ["--accuracy", 95], "locbin: --accuracy must be a share"),
        ('keep = ["aa"]', ["--sensors", 3], 'Did you mean "a"'),
        ("keep = false\nmost = 1", ["--accuracy", 1], "up to 1 sensor"),
    ],
)
def test_what_cannot_be_placed_is_explained(cli, tail, flags, phrase):
    cli("place", scenario(QUICK + tail), "--jobs", 1, *flags).failed_with(phrase)


def test_a_layout_comes_with_what_it_can_do_in_each_use(cli):
    run = cli("place", scenario(QUICK), "--sensors", 6, "--jobs", 1)
    table = pd.read_csv("placement/abilities.csv").set_index(["use", "targets"])
    assert all(use in run.out for use, _ in table.index) and len(table) == 10
    found = table["all_found"]
    assert found["anywhere", 1] > found["anywhere", 4] and found["on surveyed spots", 2] > 0.8
    assert table["error_m"]["tagged, with a survey", 1] < table["error_m"]["tagged, with no survey", 1] < 3


@pytest.mark.parametrize("plan", ["scenario.toml", ROOT / "tests/fixtures/flat.yaml"])
def test_the_scenario_that_is_written_serves_simulate_sweep_and_live_as_it_is(plan, serve):
    Image.new("RGB", (80, 40), "white").save("floor.png")
    anchors = "[{ pixel = [0, 40], at = [0, 0] }, { pixel = [80, 0], at = [8, 4] }]"
    scenario(f'pictures = [{{ file = "floor.png", anchors = {anchors} }}]\n{QUICK}')
    sensors, _ = locbin.place(plan, "new/layout", sensors=5, jobs=1)
    written = "new/layout/scenario.toml"
    survey, *_ = locbin.simulate(written, "site")
    assert locbin.train(survey, plan=written).sensors()[["sensor", "x"]].equals(sensors[["sensor", "x"]])
    assert set(locbin.sweep(written, jobs=1)["sensors"]) == {5}
    assert serve(plan=written)._service.sensors.names == tuple(sensors["sensor"])


def test_the_goal_can_be_the_right_room_of_a_tagged_device(cli):
    words = "place", scenario(QUICK + "keep = false"), "--accuracy", 0.8, "--jobs", 1
    run = cli(*words, "--goal", "room", "--tagged")
    assert "one tagged device anywhere, counted as found in the right room" in run.out
    table = pd.read_csv("placement/abilities.csv").set_index("use")
    assert (
        len(pd.read_csv("placement/sensors.csv")) <= 3
        and table["rooms_right"]["tagged, with a survey"] > 0.75
    )
    cli(*words, "--goal", "desk").failed_with("--goal", "room")


def test_runs_that_all_agree_still_leave_an_interval():
    runs = pd.DataFrame({"sensors": 8, "exact": [1.0] * 4, "ospa_m": [1.0, 2.0, 3.0, 4.0]})
    table = with_intervals(runs, ["sensors"], ["exact", "ospa_m"], frames=5)
    assert table[["low", "high"]].to_numpy().round(2).tolist() == [[0.84, 1], [0.45, 4.55]]
    assert with_intervals(runs[1::2], ["sensors"], ["ospa_m"], frames=5)["high"].tolist() == [5]


def test_targets_stand_anywhere_unless_the_scenario_asks_for_surveyed_spots(cli):
    accuracy = {}
    for mode, conditions in (
        ("", "1 or 2 targets anywhere, counted as found within 3 m"),
        (', mode = "anywhere"', "1 or 2 targets anywhere, counted as found within 3 m"),
        (', mode = "cells"', "1 or 2 targets exactly on surveyed spots, counted as found within 0.5 m"),
    ):
        run = cli("place", scenario(QUICK.replace("[1, 2]", "[1, 2]" + mode)), "--sensors", 4, "--jobs", 1)
        assert conditions in run.out
        accuracy[mode] = pd.read_csv("placement/curve.csv").set_index("figure")["mean"]["accuracy"]
    unsaid, anywhere, on_spots = accuracy.values()
    assert unsaid == anywhere < on_spots


def test_an_accuracy_out_of_reach_is_said_to_be_and_the_best_layout_is_shown(cli):
    run = cli("place", scenario(QUICK + "keep = false\nmost = 5"), "--accuracy", 1, "--jobs", 1)
    run.failed_with("no layout of up to 5 sensors gets 100%", "targets anywhere")
    curve = pd.read_csv("placement/curve.csv").query("figure == 'accuracy'").set_index("sensors")
    assert len(pd.read_csv("placement/sensors.csv")) == curve["mean"].idxmax() and "s1" in run.out


def test_every_picture_of_a_plan_states_its_conditions(monkeypatch):
    titles = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: titles.append(figure.get_suptitle()))
    locbin.place(scenario(QUICK), sensors=4, jobs=1)
    locbin.sweep(scenario("sweep = { targets = [1, 2, 3], runs = 2, frames = 2 }"), jobs=1)
    assert [title.splitlines()[-1] for title in titles] == [
        *["1 or 2 targets anywhere, counted as found within 3 m"] * 2,
        "one tagged device, after a survey (simulated)",
        *["1 to 3 targets exactly on surveyed spots, counted as found within 0.5 m"] * 2,
    ]
