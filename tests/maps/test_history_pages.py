"""The history in the live page, and a report, in a browser."""

import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from conftest import PHONE, ROOT
from playwright.sync_api import expect

import locbin
from locbin.history.database import Changes, History, Target
from locbin.history.stays import Span

PLAN = ROOT / "examples" / "care-home.toml"
SPOTS = {"Room 1": (3, 3), "Room 2": (9, 3), "Room 3": (15, 3), "Lounge": (4, 11), "Store": (15, 11)}
ODD = "<b>Pump</b> </script>$data"
HOUR_S = 3600


@pytest.fixture
def midnight_s():
    """Two days of 50 tags, from this time on. locbin is down from 04:00 to 06:00 UTC on the first."""
    start_s = (time.time() // 86_400 - 3) * 86_400
    rng = np.random.default_rng(0)
    changes = Changes(
        time.time(), listening={start_s: start_s + 4 * HOUR_S, start_s + 6 * HOUR_S: time.time()}
    )
    for number in range(50):
        changes.targets.append(Target(f"t{number}", f"Pump {number}" if number else ODD, time.time(), 1))
        for hour in (*range(4), *range(6, 48)):
            if hour % 3 == 0:
                room = "Store" if (number, hour) == (7, 12) else str(rng.choice(list(SPOTS)[:4]))
                since_s = start_s + hour * HOUR_S
                x, y = rng.normal(SPOTS[room], 1).tolist()
            from_s = start_s + hour * HOUR_S
            changes.spans[f"t{number}", from_s] = Span(
                f"t{number}", 0, from_s, from_s + HOUR_S, since_s, room, "", x, y
            )
    with closing(History("site.db")) as history:
        history.write(changes)
    return start_s


@pytest.mark.parametrize("options", [{}, PHONE], ids=["desk", "phone"])
def test_the_page_shows_a_devices_day_and_the_map_at_a_chosen_time(midnight_s, serve, visit, options):
    page = visit(serve(plan=PLAN, history="site.db").link, timezone_id="Etc/GMT-2", **options)
    page.click("#show-past")
    page.select_option("#past-target", "Pump 7")
    page.fill("#past-day", f"{pd.Timestamp(midnight_s, unit='s'):%Y-%m-%d}")
    page.fill("#past-time", "15:30")
    expect(page.locator("#past-stays")).to_contain_text("14:00 to 17:00: Store")
    expect(page.locator("#past-line [title='Store, 14:00 to 17:00']")).to_be_visible()
    expect(page.locator("#who-list li", has_text="Pump 7")).to_contain_text("Store")
    expect(page.locator("#targets circle")).to_have_count(50)
    assert ODD in page.locator("#past-target option").all_text_contents() and page.locator("b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.fill("#past-time", "07:00")
    expect(page.locator("#summary")).to_contain_text("not known")
    page.click("#show-past")
    expect(page.locator("#summary")).to_have_text("waiting for readings")
    page.click("#show-past")
    page.fill("#past-day", f"{pd.Timestamp(midnight_s, unit='s'):%Y-%m-%d}")
    page.fill("#past-time", "15:30")
    expect(page.locator("#targets circle")).to_have_count(50)


@pytest.mark.parametrize("options", [{}, PHONE], ids=["desk", "phone"])
def test_a_report_names_each_of_50_targets_and_shows_one_targets_day(midnight_s, visit, options):
    model = locbin.train(no_survey=True, plan=PLAN)
    locbin.report("site.db", model=model, read=locbin.ReadOptions(zone="UTC"))
    page = visit("report/report.html", **options)
    names = [ODD, *(f"Pump {number}" for number in range(1, 50))]
    assert page.locator("#timelines button").all_text_contents() == names and page.locator("b").count() == 0
    assert page.locator("#totals > :nth-child(3n)").all_text_contents() == ["46 h"] * 50
    assert page.locator("#timelines .unknown").count() == 50
    assert page.locator("#occupancy > :nth-child(3n)").all_text_contents()[-1] == "up to 1"
    assert (
        "Store" in page.locator("#maps text").all_text_contents() and page.locator(".heat rect").count() > 50
    )
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.select_option("#day", index=1)
    page.click("#timelines button:text-is('Pump 7')")
    assert "12:00\t15:00\tStore\t3 h" in page.locator("#stays tr").all_inner_texts()
    assert 1 <= page.locator(".heat rect").count() <= 8
