"""Whatever happens meanwhile, each reading that was accepted is located, logged or counted as dropped."""

import errno
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd
import pytest
from conftest import LOCBIN, wait_until
from household import LEVELS, NODES, Household, Worker, flat, heard_in
from network import Mosquitto, counts, request

import locbin
from locbin._common.limits import MAX_DEVICES
from locbin.live import mailbox
from locbin.live.engine import Engine
from locbin.live.intake import FATES

PLAN = """
rooms = [
    { name = "Parlour", rectangle = [0, 0, 4, 4] },
    { name = "Galley", rectangle = [4, 0, 8, 4] },
    { name = "Sleep", rectangle = [8, 0, 12, 4] },
]
sensors = [
    { name = "parlour", x = 0.2, y = 2 },
    { name = "galley", x = 6, y = 3.8 },
    { name = "sleep", x = 11.8, y = 2 },
]
"""
WITH_A_DOOR = PLAN.replace("sensors = [", 'sensors = [\n    { name = "door", x = 4, y = 0 },')
EDITS = [PLAN, WITH_A_DOOR, PLAN.replace("Sleep", "Den"), PLAN.replace("12, 4", "14, 4"), "rooms = 3", ""]


def planned(*devices, **options):
    Path("site.toml").write_text(PLAN)
    return Household(*devices, plan="site.toml", **options)


def save(home, text):
    Path("site.toml").write_text(text)
    home.service.rebuild(is_saved=True)


def logged():
    return sum(len(pd.read_csv(path).dropna(thresh=3)) for path in Path().glob("log*.csv"))


def adds_up(counts):
    return sum(counts.get(fate, 0) for fate in FATES) == counts.get("readings", 0)


@pytest.fixture
def disk(monkeypatch):
    """While it `is_full`, no file can be opened for writing."""

    class Disk:
        is_full = False

        @contextmanager
        def full(self):
            self.is_full = True
            yield
            self.is_full = False

    state = Disk()
    opened = os.open

    def open_unless_full(path, flags, *more, **options):
        if state.is_full and flags & (os.O_WRONLY | os.O_RDWR):
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, flags, *more, **options)

    monkeypatch.setattr(os, "open", open_unless_full)
    return state


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_plan", [True, False], ids=["with a plan that learns", "with no plan"])
def test_the_counts_add_up_through_any_series_of_readings_saves_lessons_faults_and_a_stop(
    seed, has_plan, disk
):
    rng = np.random.default_rng(seed)
    options = {"log": "log.csv"}
    home = (
        planned("a", "b", "c", learns=True, **options)
        if has_plan
        else Household("a", "b", "c", plan="", **options)
    )
    service = home.service
    worker = service.mailbox.worker = Worker()
    sent = {"readings": 0, "rows": 0}

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def levels():
        return {node: level + rng.normal(0, 2) for node, level in heard_in(pick([*LEVELS])).items()}

    def offer(task, readings):
        assert service.mailbox.offer(task)
        sent["readings"] += readings

    def rows():
        batch = [levels() | {"target": "c"} for _ in range(pick([1, 1, 30]))]
        offer(lambda: home.post(batch), len(batch))
        sent["rows"] += len(batch)

    def single():
        topic = f"espresense/devices/{pick(['a', 'b', 'stranger', 'node:sleep'])}/{pick([*NODES, 'door'])}"
        level = pick([-60, -75, -70.5, 99])
        offer(lambda: home.send(topic, {"rssi": level}), 1)

    def collect():
        with suppress(locbin.LocbinError):
            pick([lambda: service.collector.begin(pick(["Sleep", "Sleep 1"]), "c"), service.collector.undo])()

    def fault():
        topic = f"espresense/rooms/{pick(NODES)}/status"
        home.send(topic, pick(["online", "online", "offline"]))
        pick([home.publisher.fall_silent, home.connect, home.connect])()
        home.start_s -= pick([0, 3600])
        disk.is_full = rng.random() < 0.3

    def wait():
        home.wait(pick([0.5, 1, 3, 70]))

    steps = [rows, rows, single, single, single, collect, fault, wait, wait, service.step, worker.shutdown]
    for _ in range(90):
        pick([*steps, lambda: has_plan and save(home, pick(EDITS))])()
        assert adds_up(home.counts())
    disk.is_full = False
    service.finish()
    last = home.counts()
    assert adds_up(last) and last["readings"] == sent["readings"] and "waiting" not in last
    assert last["located"] > 0
    of_c = sum((pd.read_csv(path)["target"] == "c").sum() for path in Path().glob("log*.csv"))
    not_logged = sum(
        last.get(fate, 0) for fate in ("before_set_up", "of_unknown_sensors", "of_offline_sensors")
    )
    assert of_c >= sent["rows"] - not_logged
    assert not service.mailbox.offer(rows)


@pytest.mark.parametrize("edit", EDITS[:4])
def test_a_save_interrupts_no_reading_track_or_entity(edit):
    home = planned("phone", log="log.csv")
    worker = home.service.mailbox.worker = Worker()
    home.hear("phone", heard_in("Parlour"), every=1, times=3)
    (before,) = home.service.state()["targets"]
    save(home, edit)
    home.hear("phone", heard_in("Parlour"), every=1, times=3)
    worker.shutdown()
    home.wait(1)
    assert [target["track"] for target in home.service.state()["targets"]] == [before["track"]]
    home.hear("phone", heard_in("Parlour"), every=1, times=3)
    assert home.service.state()["targets"][0]["track"] == before["track"]
    assert home.counts()["located"] == home.counts()["readings"] == 27 and logged() == 9
    assert home.changes["locbin/status"] == ["online"] and home.rooms_of("phone") == ["Parlour"]


def test_a_track_keeps_its_number_on_a_plan_with_other_cells():
    home = planned("keys", "phone")
    for tag in ("keys", "phone"):
        home.hear(tag, heard_in("Parlour"), every=1, times=3)
    home.hear("phone", heard_in("Parlour"), every=5, times=60)
    (before,) = home.service.state()["targets"]
    save(home, PLAN.replace("Galley", "Den"))
    home.hear("phone", heard_in("Parlour"), every=1, times=3)
    assert home.service.state()["targets"][0]["track"] == before["track"] == 2


def test_a_device_whose_room_is_renamed_is_in_the_new_one_at_once_and_one_that_is_unticked_goes():
    Path("site.toml").write_text('devices = [{ id = "phone" }, { id = "keys" }]' + PLAN)
    home = Household(plan="site.toml")
    for tag in ("phone", "keys"):
        home.hear(tag, heard_in("Sleep"))
    save(home, 'devices = [{ id = "phone" }]' + PLAN.replace("Sleep", "Den"))
    home.wait(1)
    assert home.rooms_of("phone") == ["Sleep", "Den"] and home.present() == ["phone"]
    assert home.retained["locbin/rooms/den"] == "1"
    assert not [topic for topic in home.retained if "keys" in topic or "rooms/sleep" in topic]


def test_with_no_plan_a_new_sensors_first_readings_and_a_lesson_lose_nothing():
    home = Household("phone", plan="")
    worker = home.service.mailbox.worker = Worker()
    for second in range(80):
        home.hear("phone", {"den": -55, "hall": -75} | ({"loft": -80} if second > 8 else {}), every=1)
        if second % 4 == 0:
            worker.shutdown()
        if second == 15:
            home.service.collector.begin("Nook", "phone")
    home.service.finish()
    assert home.counts()["located"] == home.counts()["readings"]
    assert home.changes["locbin/status"] == ["online"] and "not_home" not in home.rooms_of("phone")
    assert home.service.state()["teaching"]["rooms"]["Nook"]


def test_on_a_full_disk_locating_goes_on_and_the_log_a_tap_and_a_new_plan_are_written_later(disk):
    home = planned("phone", learns=True, log="log.csv")
    with disk.full():
        home.hear("phone", heard_in("Sleep"), every=1, times=3)
        home.service.collector.begin("Sleep 1", "phone")
        save(home, PLAN.replace("Galley", "Den"))
        home.hear("phone", heard_in("Parlour"), every=2, times=5)
        assert home.rooms_of("phone")[-1] == "Parlour" and logged() == 0
        assert str(home.diagnostics.record()["alarms"]).count("No space left") == 3
    home.wait(25)
    assert logged() == 8 and home.diagnostics.record()["alarms"] == []
    cells = locbin.load("model.locbin").cells()
    assert cells["samples"].sum() == 1 and "Den 1" in cells["cell"].tolist()


def test_a_lesson_that_cannot_be_written_is_kept_until_it_can(disk):
    home = Household("phone", plan="")
    home.hear("phone", heard_in("Sleep"))
    home.service.collector.begin("Bath", "phone")
    with disk.full():
        home.hear("phone", heard_in("Sleep"), every=1, times=65)
        assert home.service.state()["teaching"]["outcome"] == "It is not saved yet."
    home.wait(1)
    teaching = home.service.state()["teaching"]
    assert teaching["rooms"]["Bath"] and teaching["undoable"] == "Bath"
    assert pd.read_csv("locbin-rooms.csv")["frame"].nunique() >= 55


@pytest.mark.parametrize(
    ("options", "name"), [({"learns": True}, "model.locbin"), ({"log": "log.csv"}, "log.csv")]
)
def test_a_stop_with_something_still_unwritten_is_an_error_that_names_the_file(disk, options, name):
    home = planned("phone", **options)
    stop = Event()
    stop.set()
    with disk.full():
        home.hear("phone", heard_in("Sleep"), every=1, times=3)
        if home.service.collector:
            home.service.collector.begin("Sleep 1", "phone")
        with pytest.raises(locbin.LocbinError, match=f"is lost.*{name}.*No space"):
            home.service.run(stop)


def test_a_model_that_holds_nothing_yet_is_not_kept_beside_the_next():
    home = planned("phone", learns=True)
    save(home, PLAN.replace("Galley", "Den"))
    assert [path.name for path in Path().glob("*.locbin")] == ["model.locbin"]


def test_a_clock_that_is_set_back_spoils_neither_a_lesson_nor_the_log():
    home = Household("phone", plan="", log="log.csv")
    home.hear("phone", heard_in("Sleep"))
    home.service.collector.begin("Bath", "phone")
    for second in range(65):
        home.start_s -= 3600 * (second == 2)
        home.hear("phone", heard_in("Sleep"), every=1)
    assert home.service.collector.store.windows["Bath"] >= 55
    assert (pd.read_csv("log.csv")["time"].diff().dropna() > 0.5).all()


def test_a_clock_that_is_set_forward_is_followed_at_once():
    home = Household("phone", log="log.csv")
    home.start_s += 86_400
    home.hear("phone", heard_in("Sleep"))
    assert pd.read_csv("log.csv")["time"].tolist() == [home.start_s]


def test_frames_that_are_skipped_to_keep_up_are_counted_and_still_logged():
    home = Household(log="log.csv")
    home.post([heard_in("Sleep") | {"target": "phone"}] * 50)
    home.now += 1
    home.wait(1)
    assert (home.counts()["skipped_to_keep_up"], home.counts()["located"], logged()) == (49, 1, 50)


def test_passing_devices_are_turned_away_and_counted_but_never_one_that_was_chosen_by_name():
    home = Household("keys", "passing:*")
    for number in range(MAX_DEVICES + 50):
        home.send(f"espresense/devices/passing:{number}/sleep", {"rssi": -60})
    home.hear("keys", heard_in("Galley"), every=1)
    assert home.rooms_of("keys") == ["Galley"] and home.counts()["turned_away"] == 51


def test_a_log_begins_again_after_a_sensor_is_added_to_the_plan_by_hand():
    home = planned("phone", log="log.csv")
    home.hear("phone", heard_in("Sleep"))
    Path("site.toml").write_text(WITH_A_DOOR)
    home.start("phone")
    assert "door" in pd.read_csv("log.csv") and len(pd.read_csv("log.1.csv")) == 1


def test_a_reading_that_finds_no_room_gets_503_and_is_not_taken(serve, monkeypatch):
    session = serve(flat())
    monkeypatch.setattr(mailbox, "MOST_TASKS", 0)
    status, answer = request(session.url, "/api/readings", heard_in("Sleep"))
    assert status == 503 and not answer["success"]
    monkeypatch.setattr(mailbox, "MOST_TASKS", 10)
    session.close()
    assert "readings" not in counts(session) and counts(session)["messages_with_no_room"] == 1


def test_a_request_that_has_waited_too_long_is_refused_and_never_carried_out():
    box = mailbox.Mailbox()
    done = []
    with pytest.raises(mailbox.BusyError):
        box.ask(lambda: done.append(1), patience_s=0)
    box.close()
    assert done == []


@pytest.mark.external
def test_sigterm_locates_and_logs_all_that_was_accepted():
    flat().save("model.locbin")
    command = [*LOCBIN, "live", "--port", "0", "--log", "log.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[1]
            rows = [heard_in("Sleep") | {"target": f"tag {number % 7}"} for number in range(600)]
            assert request(url, "/api/readings", rows)[0] == 200
        finally:
            process.send_signal(signal.SIGTERM)
        assert "readings: 600" in process.communicate(timeout=120)[0]
    assert logged() == 600


@pytest.mark.external
def test_saves_lose_no_reading_while_the_broker_hangs_and_nothing_goes_offline(serve):
    Path("site.toml").write_text(PLAN)
    is_done = Event()

    def keep_posting(url):
        statuses = []
        while not (is_done.wait(0.01) and statuses):
            statuses.append(request(url, "/api/readings", heard_in("Sleep") | {"target": "phone"})[0])
        return statuses

    with Mosquitto() as broker, ThreadPoolExecutor(1) as pool:
        client = broker.client("locbin/status")
        session = serve(plan="site.toml", mqtt=broker.address, log="log.csv")
        posting = pool.submit(keep_posting, session.url)
        try:
            with broker.hanging():
                for name in ("Den", "Nook", "Study"):
                    draft = request(session.url, "/page/plan")[1]
                    draft["lists"]["rooms"][0]["name"] = name
                    body = {"base": draft["version"], "seen": draft["version"], "lists": draft["lists"]}
                    assert request(session.url, "/page/save", json.dumps(body).encode())[0] == 200
        finally:
            is_done.set()
        statuses = posting.result()
        wait_until(lambda: client.payloads)
        assert set(statuses) == {200} and client.payloads == {"online"}
        session.close()
    assert logged() == len(statuses) and adds_up(counts(session))


def compiling_slowly(home):
    home.service.compile_beside_the_loop()
    home.service.mailbox.worker = Worker()
    return home.service.mailbox.worker


def test_the_first_sum_waits_for_the_compiler_while_devices_are_still_located():
    home = Household("phone")
    worker = compiling_slowly(home)
    home.hear("phone", heard_in("Galley"))
    worker.shutdown()
    home.post(heard_in("Sleep"))
    home.hear("phone", heard_in("Parlour"), times=4)
    assert home.rooms_of("phone")[-1] == "Parlour" and home.counts()["waiting"] == 1
    worker.shutdown()
    home.wait(1)
    assert home.present() == ["", "phone"] and home.counts()["located"] == home.counts()["readings"]


def test_after_a_restart_a_device_does_not_leave_while_its_readings_wait_for_the_compiler():
    home = Household("phone")
    home.hear("phone", heard_in("Galley"), times=3)
    home.start("phone")
    worker = compiling_slowly(home)
    home.hear("phone", heard_in("Galley"), times=30)
    worker.shutdown()
    home.hear("phone", heard_in("Galley"), times=2)
    assert home.rooms_of("phone") == ["Galley"] and home.present() == ["phone"]


def test_a_new_site_is_compiled_beside_the_loop_for_the_kinds_of_frames_that_have_come(monkeypatch):
    warmed = []
    monkeypatch.setattr(Engine, "warm_up", lambda engine, is_tagged: warmed.append((engine, is_tagged)))
    home = planned("phone")
    first = home.engine
    worker = compiling_slowly(home)
    home.hear("phone", heard_in("Galley"))
    save(home, WITH_A_DOOR)
    worker.shutdown()
    home.wait(1)
    assert warmed == [(first, True), (home.engine, True)] and home.engine is not first


def test_a_request_that_waits_at_a_stop_is_refused_at_once_and_never_carried_out():
    box = mailbox.Mailbox()
    done = []
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(box.ask, lambda: done.append(True))
        box.stop_waiting()
        with pytest.raises(mailbox.BusyError, match="stopping"):
            asked.result()
    box.close()
    assert not done
