import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from conftest import LOCBIN, SCENARIOS, wait_until
from network import Mosquitto, request
from PIL import Image

import locbin
from locbin.formats.output.live_files import SurveyLog
from locbin.live.clock import Clock
from locbin.live.collector import SURVEY, Collector
from locbin.live.diagnostics import Diagnostics

WINDOWS_PER_STAY = SURVEY.windows
OFFICE = SCENARIOS / "office.toml"
QUICK = locbin.ReadOptions(window=0.05)


def survey_of(url):
    return request(url, "/api/state")[1]["survey"]


def stay(url, cell, row, until=lambda survey: survey["finished"], **order):
    """To another process, a slow machine can seem a silent transmitter. The cell is then tapped again."""

    def is_done():
        request(url, "/api/readings", row)
        survey = survey_of(url)
        if not (survey["cell"] or survey["finished"]):
            request(url, "/api/record", {"cell": cell, **order})
        return until(survey) and survey

    request(url, "/api/readings", row)
    assert request(url, "/api/record", {"cell": cell, **order})[0] == 200
    return wait_until(is_done)


class Surveyor:
    """A recorder with windows of 10 s, on a clock that the test winds."""

    def __init__(self):
        self.now = 0.0
        self.diagnostics = Diagnostics()
        file = SurveyLog(Path("survey.csv"), None, True)
        self.recorder = Collector(SURVEY, file, self.diagnostics, Clock(lambda: self.now))

    def send(self, level, every_s, times):
        for _ in range(times):
            self.recorder.hear("beacon", {"door": level})
            self.wait(every_s)

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.recorder.tick()


@pytest.mark.parametrize(("every_s", "silence_s"), [(1, 12), (20, 65)])
def test_recording_stops_when_the_transmitter_falls_silent_and_says_so(every_s, silence_s):
    surveyor = Surveyor()
    surveyor.send(-50, every_s, 1)
    surveyor.recorder.begin("Kitchen", None)
    surveyor.send(-50, every_s, 3)
    surveyor.wait(silence_s)
    surveyor.send(-80, every_s, 30)
    assert set(pd.read_csv("survey.csv")["rssi"]) == {-50}
    assert "Kitchen has stopped" in str(surveyor.diagnostics.record()["alarms"])
    assert surveyor.recorder.state()["finished"] is None


@pytest.mark.parametrize("every_s", [1, 25, 55])
def test_a_transmitter_that_sends_seldom_is_not_taken_to_be_silent(every_s):
    surveyor = Surveyor()
    surveyor.send(-50, every_s, 1)
    surveyor.recorder.begin("Kitchen", None)
    surveyor.send(-50, every_s, 70)
    assert surveyor.recorder.state()["finished"] == "Kitchen"


def test_a_survey_has_one_writer_under_any_name(serve, model, readings, monkeypatch):
    monkeypatch.setattr("locbin.formats.files.LOCK_WAIT_S", 0, raising=False)
    Path("link.csv").symlink_to("survey.csv")
    with serve(record="survey.csv"):
        with pytest.raises(locbin.LocbinError, match="another locbin"):
            serve(record="link.csv")
        with pytest.raises(locbin.LocbinError, match="another locbin"):
            model.locate(readings.head(1), out="survey.csv")
    serve(record="link.csv")


def test_a_recorded_survey_trains_a_model_that_finds_its_cells(serve, levels_in):
    cells = ["Kitchen 2", "Office A 3", "Reception 5", "Boardroom 7"]
    with serve(record="survey.csv", plan=OFFICE, read=QUICK) as session:
        for cell in cells:
            stay(session.url, cell, levels_in(cell))
        assert survey_of(session.url)["windows"] == dict.fromkeys(cells, WINDOWS_PER_STAY)
    found = locbin.train("survey.csv", plan=OFFICE).locate(pd.DataFrame([levels_in(*cells[:2])]))
    assert sorted(found["cell"]) == cells[:2]


def test_only_the_chosen_transmitter_is_recorded_and_only_during_a_stay(serve):
    url = serve(record="survey.csv", plan=OFFICE, read=QUICK).url
    assert "No transmitter" in request(url, "/api/record", {"cell": "Kitchen 2"})[1]["message"]
    rows = [{"target": "beacon", "kitchen": -50, "new sensor": -70}, {"target": "phone", "kitchen": -90}]
    request(url, "/api/readings", rows)
    assert "Choose the transmitter" in request(url, "/api/record", {"cell": "Kitchen 2"})[1]["message"]
    assert (
        "Did you mean" in request(url, "/api/record", {"cell": "Kitchn 2", "target": "beacon"})[1]["message"]
    )
    stay(url, "kitchen 2", rows, target="beacon")
    request(url, "/api/readings", {"target": "beacon", "kitchen": -30})
    request(url, "/api/record", {"cell": None})
    written = pd.read_csv("survey.csv")[["cell", "x", "y", "sensor", "rssi"]].drop_duplicates()
    assert written.to_numpy().tolist() == [
        ["Kitchen 2", 23, 1, "kitchen", -50],
        ["Kitchen 2", 23, 1, "new sensor", -70],
    ]


@pytest.mark.external
def test_a_crash_loses_no_finished_window_and_the_survey_goes_on_from_there(serve, levels_in):
    command = [*LOCBIN, "live", "--record", "--plan", OFFICE, "--port", "0", "--window", "0.2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[1]
            shown = stay(
                url,
                "Kitchen 2",
                levels_in("Kitchen 2"),
                until=lambda s: s["windows"].get("Kitchen 2", 0) >= 2,
            )
        finally:
            process.kill()
    with Path("survey.csv").open("a") as file:
        file.write("99,1790000000,Kitchen 2,23.0,1.0,,kitchen,-5")
    url = serve(record="survey.csv", plan=OFFICE, read=QUICK).url
    assert (kept := survey_of(url)["windows"]["Kitchen 2"]) >= shown["windows"]["Kitchen 2"]
    stay(url, "Office A 3", levels_in("Office A 3"))
    assert Path("survey.unfinished.txt").read_text().endswith("kitchen,-5\n")
    sizes = pd.read_csv("survey.csv").groupby("frame").size()
    assert sizes.tolist() == [13] * (kept + WINDOWS_PER_STAY)


def test_with_no_plan_cells_are_names_and_find3s_learning_scans_record_themselves(serve):
    url = serve(record="survey.csv", read=QUICK).url
    stay(url, "=attic", {"target": "phone", "aa:01": -80, "aa:02": -40})
    for level, name in ((-40, "porch"), (-41, "Porch"), (-42, "porch ")):
        request(url, "/data", {"d": "phone", "l": name, "s": {"wifi": {"aa:01": level, "aa:02": -80}}})
    assert ",'=attic," in Path("survey.csv").read_text()
    cells = locbin.train("survey.csv").cells()
    assert dict(zip(cells["cell"], cells["samples"], strict=True)) == {"=attic": WINDOWS_PER_STAY, "porch": 3}


def test_the_last_tap_can_be_undone_once_and_leaves_earlier_ones_in_that_cell(serve):
    url = serve(record="survey.csv", plan=OFFICE, read=QUICK).url
    assert request(url, "/api/undo", {})[0] == 400
    stay(url, "Kitchen 2", {"kitchen": -50})
    before = Path("survey.csv").read_bytes()
    assert stay(url, "Kitchen 2", {"kitchen": -80})["undoable"] == "Kitchen 2"
    assert [request(url, "/api/undo", {})[0] for _ in range(2)] == [200, 400]
    assert Path("survey.csv").read_bytes() == before
    assert stay(url, "Office A 3", {"kitchen": -80})["windows"] == {"Kitchen 2": 6, "Office A 3": 6}
    assert len(pd.read_csv("survey.csv")) == 12


@pytest.mark.parametrize(("is_old", "level"), [(False, -60), (True, -70)])
@pytest.mark.external
def test_rx_adj_is_added_to_a_new_survey_and_not_to_one_that_was_begun_without(serve, is_old, level):
    if is_old:
        Path("survey.csv").write_text("frame,time,cell,x,y,floor,sensor,rssi\n")
    with Mosquitto() as broker:
        url = serve(record="survey.csv", plan=OFFICE, read=QUICK, mqtt=broker.address).url
        client = broker.client()
        for cell in ("Kitchen 2", "Office A 3"):
            request(url, "/api/record", {"cell": cell, "target": "keys"})
            while not survey_of(url)["finished"]:
                client.publish("espresense/devices/keys/kitchen", {"rssi": -70, "rxAdj": 10})
    assert set(pd.read_csv("survey.csv")["rssi"]) == {level}
    assert locbin.train("survey.csv", plan=OFFICE)._trained.settings.rx_adj_added != is_old


def test_a_bare_picture_is_covered_with_cells(serve):
    Image.new("RGB", (100, 60), "white").save("plan.png")
    url = serve(
        record="survey.csv", plan="plan.png", anchors=[(0, 60, 0, 0), (100, 60, 10, 0)], read=QUICK
    ).url
    stay(url, "spot 15", {"door": -60})
    assert pd.read_csv("survey.csv").loc[0, ["x", "y"]].tolist() == pytest.approx([9, 5])


def test_mistakes_that_would_waste_a_survey_are_pointed_out(serve):
    session = serve(record="survey.csv", plan=OFFICE, read=QUICK)
    assert (
        "does not list them: kitchn" in request(session.url, "/api/readings", {"kitchn": -60})[1]["message"]
    )
    scan = {"d": "phone", "l": "garden", "s": {"wifi": {"kitchen": -70}}}
    assert 'no cell "garden"' in request(session.url, "/data", scan)[1]["message"]
    request(session.url, "/api/record", {"cell": "Kitchen 2", "target": "nobody"})
    wait_until(lambda: "Nothing is heard of nobody" in str(session.state()["input"]["alarms"]))


@pytest.mark.external
def test_the_command_that_it_suggests_next_keeps_the_cells_that_were_tapped(cli):
    Path("my plan.toml").write_text('rooms = [{ name = "Hall", rectangle = [0, 0, 8, 4] }]')
    command = [*LOCBIN, "live", "--record", "--plan", "my plan.toml", "--port", "0", "--window", "0.05"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[1]
            for cell, level in (("Hall 1", -50), ("Hall 3", -60), ("Hall 8", -70)):
                stay(url, cell, {"a": level, "b": -120 - level})
        finally:
            process.terminate()
        suggested = shlex.split(process.stdout.read().partition("Next: locbin ")[2])
    assert cli(*suggested).code == 0 and len(locbin.load("model.locbin").cells()) == 8
