"""Events and the history of a running `live`."""

import json
import signal
import sqlite3
import subprocess
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS, LOCBIN, files_here, wait_until
from household import LEVELS, NODES, START_S, Household, flat, heard_in
from network import Postgres, Webhook, counts, request

import locbin
from locbin.history.database import History
from locbin.live import chronicle
from locbin.network import outbox


def told(events):
    return [(event["event"], event["room"]) for event in events]


def rows(*rooms, target="pump"):
    return [heard_in(room) | {"target": target} for room in rooms]


def test_entering_and_leaving_are_events_and_leaving_the_site_is_dated_by_the_last_sighting():
    home = Household("phone", history="site.db")
    home.hear("phone", heard_in("Parlour"), every=20, times=3)
    home.hear("phone", heard_in("Sleep"), every=20, times=3)
    home.wait(130)
    assert told(home.events) == [
        ("enter", "Parlour"),
        ("leave", "Parlour"),
        ("enter", "Sleep"),
        ("leave", "Sleep"),
    ]
    assert [datetime.fromisoformat(event["time"]).timestamp() - START_S for event in home.events] == [
        0,
        60,
        60,
        100,
    ]
    assert home.stays() == [("Parlour", 0, 60, 60), ("Sleep", 60, 100, 40)]


@pytest.mark.parametrize("seed", range(3))
def test_the_published_rooms_the_events_the_history_and_a_report_of_the_log_all_agree(seed):
    rng = np.random.default_rng(seed)
    home = Household("phone", history="site.db", log="log.csv")
    for room in rng.choice(list(LEVELS), 12):
        for _ in range(rng.integers(1, 9)):
            home.post(
                {node: level + rng.normal(0, 5) for node, level in heard_in(room).items()}
                | {"target": "phone"}
            )
            home.wait(3)
    home.service.finish()
    rooms = [room for room, *_ in home.stays()]
    assert len(rooms) > 3 and rooms == [event["room"] for event in home.events if event["event"] == "enter"]
    # The first answer is published before a second one bears it out.
    assert home.rooms_of("phone")[-len(rooms) :] == rooms and len(home.rooms_of("phone")) <= len(rooms) + 1
    of_the_log = locbin.report(flat().locate("log.csv", track=True))
    assert of_the_log["room"].tolist() == rooms
    assert of_the_log["seconds"].tolist() == [seconds for *_, seconds in home.stays()]


@pytest.mark.parametrize(
    ("down_s", "stays"),
    [(100, [("Sleep", 0, 165, 60)]), (900, [("Sleep", 0, 30, 30), ("Sleep", 935, 965, 30)])],
)
@pytest.mark.parametrize("has_broker", [True, False])
def test_a_stay_goes_on_across_a_restart_whose_time_is_not_counted(down_s, stays, has_broker):
    home = Household("phone", history="site.db")
    home.hear("phone", heard_in("Sleep"), times=7)
    home.service.finish()
    home.now += down_s
    home.retained = home.retained if has_broker else {}
    home.start("phone")
    home.hear("phone", heard_in("Sleep"), times=7)
    assert home.stays() == stays and told(home.events) == [("enter", "Sleep")]
    assert home.retained["locbin/count"] == "1"


def test_a_device_that_went_while_locbin_was_down_left_when_it_was_last_seen():
    home = Household("phone", "keys", history="site.db")
    for tag in ("phone", "keys"):
        home.hear(tag, heard_in("Sleep"), times=2)
    home.now += 500
    home.start("phone", "keys")
    home.hear("phone", heard_in("Parlour"), times=26)
    seconds = [datetime.fromisoformat(event["time"]).timestamp() - START_S for event in home.events[2:]]
    assert told(home.events[2:]) == [("leave", "Sleep"), ("enter", "Parlour"), ("leave", "Sleep")]
    assert seconds == [5, 520, 15]


@pytest.mark.parametrize("cause", ["broker", "sensors", "sleep"])
def test_time_in_which_nothing_could_be_heard_is_not_known(cause):
    home = Household("phone", history="site.db")
    home.hear("phone", heard_in("Sleep"), times=3)
    if cause == "broker":
        home.publisher.fall_silent()
    for node in NODES if cause == "sensors" else ():
        home.send(f"espresense/rooms/{node}/status", "offline")
    home.wait(100 * (cause != "sleep"))
    home.start_s += 100 * (cause == "sleep")
    home.connect()
    home.hear("phone", heard_in("Sleep"), times=3)
    assert home.stays() == [("Sleep", 0, 125, 20)] and told(home.events) == [("enter", "Sleep")]
    (gap,) = History("site.db").read([], (0, np.inf)).unknown
    assert np.subtract(gap, START_S) == pytest.approx([15, 115], abs=1)


def test_readings_by_http_make_events_while_the_broker_is_away_and_they_are_published_later():
    home = Household(history="site.db")
    home.publisher.fall_silent()
    for row in rows("Sleep", "Sleep"):
        home.post(row)
        home.wait(5)
    home.wait(125)
    assert home.stays() == [("Sleep", 0, 5, 5)] and not home.events
    home.connect()
    assert told(home.events) == [("enter", "Sleep"), ("leave", "Sleep")]


def test_an_anonymous_track_has_stays_and_is_not_mistaken_for_one_of_another_run():
    home = Household(history="site.db")
    for room in ("Sleep", "Parlour"):
        for _ in range(8):
            home.post(heard_in(room))
            home.wait(1)
        home.wait(2)
        home.start()
    home.wait(3)
    assert told(home.events) == [
        ("enter", "Sleep"),
        ("leave", "Sleep"),
        ("enter", "Parlour"),
        ("leave", "Parlour"),
    ]
    assert len({event["target"] for event in home.events}) == 2 and home.events[0]["name"] == "Track 1"


def test_a_device_at_rest_adds_one_row_an_hour():
    home = Household("phone", history="site.db")
    rng = np.random.default_rng(0)
    for _ in range(130):
        home.hear(
            "phone", {node: level + rng.normal(0, 1) for node, level in heard_in("Sleep").items()}, every=60
        )
    assert 3 <= len(History("site.db").read([], (0, np.inf)).spans) <= 5 and len(home.stays()) == 1


def test_on_a_full_disk_an_alarm_is_raised_locating_goes_on_and_nothing_is_lost(monkeypatch):
    home = Household("phone", history="site.db")
    home.hear("phone", heard_in("Sleep"), times=3)

    def fail(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as full:
        full.setattr("locbin.history.database._Session.put", fail)
        home.hear("phone", heard_in("Parlour"), every=20, times=3)
        assert "disk is full" in home.diagnostics.record()["alarms"][0]
        assert home.rooms_of("phone") == ["Sleep", "Parlour"] and len(home.stays()) == 1
    home.wait(5)
    assert not home.diagnostics.record()["alarms"] and [stay[0] for stay in home.stays()] == [
        "Sleep",
        "Parlour",
    ]


def test_there_is_no_history_unless_it_is_asked_for(serve):
    session = serve(flat())
    request(session.url, "/api/readings", rows("Sleep", "Sleep"))
    status, answer = request(session.url, "/api/history")
    session.close()
    assert status == 409 and "--history" in answer["message"] and files_here() == []


def test_the_history_is_asked_for_by_target_and_period_and_has_one_writer(serve, usual_umask):
    session = serve(flat(), history="site.db", read=locbin.ReadOptions(zone="Asia/Tokyo"))
    request(session.url, "/api/readings", rows("Sleep") + rows("Galley", target="Key Tag"))
    stays = wait_until(lambda: len(found := request(session.url, "/api/history")[1]["stays"]) == 2 and found)
    assert list(stays[0]) == ["target", "name", "room", "floor", "from", "to", "seconds"]
    assert stays[0]["from"].endswith("+09:00") and Path("site.db").stat().st_mode & 0o777 == 0o600
    assert (
        request(session.url, "/api/history?target=key_tag&from=2020-01-01T00:00+01:00")[1]["stays"]
        == stays[:1]
    )
    assert request(session.url, "/api/history?target=&from=&to=2020-01-01")[1] == {"stays": []}
    assert request(session.url, "/api/history?from=noon")[0] == 400
    with pytest.raises(locbin.LocbinError, match="another locbin is writing"):
        serve(flat(), history="site.db")


def test_a_replay_is_kept_at_its_own_times(serve):
    start_s = datetime.now().timestamp() // 1 - 7200
    times_s = start_s + np.array([0, 5, 10, 1000, 1005])
    session = serve(
        flat(), replay=pd.DataFrame(rows(*["Sleep"] * 5)).assign(time=times_s), speed=1e6, history="site.db"
    )
    wait_until(lambda: counts(session).get("located") == 5)
    session.close()
    assert locbin.report("site.db")["seconds"].tolist() == [10, 5]


@pytest.mark.external
def test_kill_9_loses_only_the_last_seconds_and_the_stay_goes_on(serve):
    flat().save("model.locbin")
    with subprocess.Popen(
        [*LOCBIN, "live", "--port", "0", "--history", "site.db"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            url = process.stdout.readline().split()[1]
            request(url, "/api/readings", rows("Sleep"))
            (before,) = wait_until(lambda: request(url, "/api/history")[1]["stays"])
        finally:
            process.send_signal(signal.SIGKILL)
    session = serve(flat(), history="site.db")
    request(session.url, "/api/readings", rows("Sleep"))
    session.close()
    (after,) = locbin.report("site.db").to_dict("records")
    assert after["from"] == before["from"] and after["to"] > before["to"] and after["seconds"] == 0


@pytest.mark.external
def test_postgresql_keeps_the_same_history_and_one_that_is_down_is_waited_for():
    with Postgres() as server:
        server.stop()
        home = Household("phone", history=server.url.replace("@", ":hunter2@"))
        home.hear("phone", heard_in("Sleep"), every=20, times=2)
        for room in ("Parlour", "Galley"):
            (alarm,) = home.diagnostics.record()["alarms"]
            assert "cannot be written" in alarm and "hunter2" not in alarm
            server.start()
            home.wait(5)
            assert not home.diagnostics.record()["alarms"]
            server.stop()
            home.hear("phone", heard_in(room), every=20, times=2)
        server.start()
        home.service.finish()
        home.start("phone")
        home.hear("phone", heard_in("Galley"), every=20, times=2)
        assert home.stays() == [("Sleep", 0, 45, 45), ("Parlour", 45, 90, 45), ("Galley", 90, 150, 40)]
        assert len(home.events) == 5 and len(locbin.report(server.url, targets=["phone"])) == 3
        with pytest.raises(locbin.LocbinError, match="another locbin is writing"):
            History(server.url).open_stays()
        home.service.finish()


def test_a_webhook_that_hangs_or_fails_delays_nothing_and_gets_each_event_once_and_in_order(
    serve, monkeypatch
):
    monkeypatch.setattr(outbox, "LONGEST_PAUSE_S", 0.05)
    monkeypatch.setenv("LOCBIN_WEBHOOK_TOKEN", "shared")
    with Webhook() as hook:
        hook.is_free.clear()
        hook.status = 503
        session = serve(flat(), webhook=hook.url)
        tags = [f"tag {number}" for number in range(20)]
        request(session.url, "/api/readings", [row for tag in tags for row in rows("Sleep", target=tag)])
        wait_until(lambda: counts(session).get("events_waiting") == 20)
        assert counts(session)["located"] == 20
        hook.is_free.set()
        (alarm,) = wait_until(lambda: session.state()["input"]["alarms"])
        assert "503" in alarm and "secret" not in alarm
        hook.status = 200
        wait_until(lambda: not session.state()["input"]["alarms"] and len(hook.events) == 20)
        assert [event["target"] for event in hook.events] == tags and hook.authorization == "Bearer shared"


def test_events_that_are_crowded_out_refused_or_left_at_the_stop_are_counted(serve, monkeypatch):
    monkeypatch.setattr(chronicle, "MOST_EVENTS", 3)
    with Webhook() as hook:
        hook.status = 422
        session = serve(flat(), webhook=hook.url)
        request(session.url, "/api/readings", rows("Sleep"))
        wait_until(lambda: counts(session).get("events_given_up") == 1)
        hook.status = 500
        request(session.url, "/api/readings", rows("Sleep", target="first"))
        wait_until(lambda: hook.tries > 1)
        request(session.url, "/api/readings", [rows("Sleep", target=f"tag {n}")[0] for n in range(10)])
        wait_until(lambda: counts(session).get("events_given_up") == 8)
        session.close()
    assert counts(session)["events_given_up"] == 12


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"history": DATASETS / "survey.csv"}, "not a history"),
        ({"history": "other.db"}, "holds no history"),
        ({"history": "mysql://me:hunter2@host/db"}, "postgresql://"),
        ({"history": "postgresql://me:hunter2%zz@127.0.0.1/db"}, "USER@HOST"),
        ({"history": "site.db", "history_days": 0}, "above 0"),
        ({"history_days": 5}, "and needs"),
        ({"webhook": "example.org/hunter2"}, "an address such as"),
        ({"allow_origins": ["*"]}, "a web site such as"),
        ({"gateway_topics": ["a/#"]}, "needs a broker"),
    ],
)
def test_a_mistake_in_these_options_is_named_and_touches_no_file(serve, options, cause):
    with closing(sqlite3.connect("other.db")) as other:
        other.execute("CREATE TABLE accounts (name)")
    if isinstance(options.get("history"), Path):
        options = {"history": Path("notes.csv")}
        Path("notes.csv").write_bytes((DATASETS / "survey.csv").read_bytes())
    before = {name: (Path(name).read_bytes(), Path(name).stat().st_mode) for name in files_here()}
    with pytest.raises(locbin.LocbinError, match=cause) as refusal:
        serve(flat(), **options)
    assert "hunter2" not in str(refusal.value)
    assert before == {name: (Path(name).read_bytes(), Path(name).stat().st_mode) for name in files_here()}


def test_an_allowed_origins_pages_may_call_with_the_token_and_no_others(serve):
    import httpx

    session = serve(flat(), allow_origins=["https://Dashboard.example/"])
    url = session.link.partition("?")[0] + "api/state"
    own = {"Origin": "https://dashboard.example", "Sec-Fetch-Site": "cross-site"}
    bearer = {"Authorization": f"Bearer {session.token}"}
    with httpx.Client(trust_env=False) as client:
        asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "authorization"}
        assert client.options(url, headers=own | asking).status_code == 200
        answer = client.get(url, headers=own | bearer)
        assert json.loads(answer.text)["targets"] == []
        assert answer.headers["access-control-allow-origin"] == own["Origin"]
        assert client.get(url, headers=own).status_code == 401
        assert client.get(url, headers=own | bearer | {"Origin": "https://other.example"}).status_code == 403
