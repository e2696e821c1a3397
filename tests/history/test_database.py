import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from conftest import FIXTURES

import locbin
from locbin.history.database import VERSION, Changes, History, Target
from locbin.history.stays import Span

DAY_S = 86_400
NOW_S = 1_800_000_000


def seen(history, target, at_s, now_s=NOW_S):
    span = Span(target, 0, at_s, at_s + 60, at_s, f"room of {target}", "", 1.0, 2.0)
    history.write(
        Changes(now_s, {(target, at_s): span}, [Target(target, target, at_s, 1)], {at_s: at_s + 60})
    )


def targets_in(history):
    return sorted({span.target for span in history.read([], (0, np.inf)).spans})


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_history_of_each_version_opens_whole_and_goes_on(version):
    shutil.copy(FIXTURES / f"history-{version}.db", "site.db")
    stays = locbin.report("site.db", read=locbin.ReadOptions(zone="UTC"))
    assert stays[["name", "room", "from", "seconds"]].to_numpy().tolist() == [
        ["Pump 7", "Sleep", "2027-01-15T07:50:01+00:00", 297],
        ["Pump 7", "Parlour", "2027-01-15T08:00:00+00:00", 60],
        ["Pump 7", "Galley", "2027-01-15T08:01:00+00:00", 58],
    ]
    with closing(History("site.db")) as history:
        assert [span.room for span in history.open_stays()] == ["Galley"]
        assert [room["name"] for room in history.site()["floors"][0]["rooms"]] == [
            "Parlour",
            "Galley",
            "Sleep",
        ]
        seen(history, "new", NOW_S + 900)
        assert len(targets_in(history)) == 2


def test_a_later_releases_history_is_refused_and_left_alone():
    shutil.copy(FIXTURES / "history-1.db", "site.db")
    with closing(sqlite3.connect("site.db")) as database, database:
        database.execute("UPDATE locbin_facts SET value = '99' WHERE name = 'version'")
    before = Path("site.db").read_bytes()
    for use in (History("site.db").open_stays, lambda: locbin.report("site.db")):
        with pytest.raises(locbin.LocbinError, match="Upgrade"):
            use()
    assert Path("site.db").read_bytes() == before


def test_old_rows_are_deleted_and_leave_no_trace_in_the_file():
    with closing(History("site.db")) as history:
        seen(history, "forgotten", NOW_S - 89 * DAY_S)
        seen(history, "kept", NOW_S)
        assert targets_in(history) == ["forgotten", "kept"]
        history.write(Changes(NOW_S + 2 * DAY_S))
        assert targets_in(history) == ["kept"] and b"forgotten" not in Path("site.db").read_bytes()


def test_a_start_without_the_number_of_days_keeps_the_last_that_was_given():
    with closing(History("site.db", days=365)) as history:
        seen(history, "old", NOW_S - 200 * DAY_S)
    with closing(History("site.db")) as history:
        history.write(Changes(NOW_S))
        assert targets_in(history) == ["old"]
    with closing(History("site.db", days=7)) as history:
        history.write(Changes(NOW_S))
        assert targets_in(history) == []


def test_a_history_and_its_report_are_their_owners_alone(usual_umask):
    shutil.copyfile(FIXTURES / "history-1.db", "site.db")
    with closing(History("site.db")) as history:
        history.open_stays()
    locbin.report("site.db")
    assert {path.stat().st_mode & 0o777 for path in (Path("site.db"), *Path("report").glob("[a-z]*"))} == {
        0o600
    }


def test_a_history_that_is_moved_away_begins_again():
    with closing(History("site.db")) as history:
        history.write(Changes(NOW_S, site={"name": "Flat"}))
        Path("site.db").rename("old.db")
        with pytest.raises(locbin.LocbinError, match="cannot be written"):
            seen(history, "new", NOW_S)
        seen(history, "new", NOW_S)
        assert targets_in(history) == ["new"] and history.site() == {"name": "Flat"}
