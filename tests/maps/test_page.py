from pathlib import Path

import pandas as pd
import pytest
from conftest import FIXTURES, PHONE, SCENARIOS, scenario_with, wait_until
from drawn import draw_two_walkers
from network import request
from PIL import Image
from playwright.sync_api import expect

import locbin
from locbin._common.feedback import progress, working

ODD_ROOM = '<b>&"'
ODD_SENSOR = "</script><i>$data"


@pytest.fixture(scope="module")
def odd_office(tmp_path_factory):
    plan = tmp_path_factory.mktemp("odd") / "odd.toml"
    text = (SCENARIOS / "office.toml").read_text().replace('"Kitchen"', f"'{ODD_ROOM}'")
    plan.write_text(text.replace('"kitchen"', f"'{ODD_SENSOR}'").replace('"Corridor"', '"constructor"'))
    return locbin.train(plan)


def rows(page, name):
    return {
        row[0]: row[1]
        for row in page.locator(f"#{name}-list li").evaluate_all(
            "rows => rows.map(row => [...row.querySelectorAll('span')].map(span => span.textContent))"
        )
    }


def middle(page, selector):
    box = page.evaluate(
        "selector => document.querySelector(selector).getBoundingClientRect().toJSON()", selector
    )
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def cell(name):
    return f"#cells [data-cell='{name}']"


def test_a_file_stands_alone_shows_names_as_text_and_moves_through_time(odd_office, visit):
    levels = odd_office.dictionary().T.loc[
        [f"{ODD_ROOM} 2", f"{ODD_ROOM} 5", f"{ODD_ROOM} 7", "constructor 11"]
    ]
    odd_office.locate(levels.assign(time=range(4)).drop(columns="hall-1"), track=True, map="map.html")
    page = visit("map.html")
    assert rows(page, "room")[ODD_ROOM] == "1" and rows(page, "room")["constructor"] == "0"
    assert ODD_ROOM in page.locator("#labels text").all_text_contents()
    assert (
        rows(page, "sensor")[ODD_SENSOR].endswith("dBm") and rows(page, "sensor")["hall-1"] == "is not in use"
    )
    assert page.locator("b, li span i").count() == 0
    assert middle(page, "#targets circle") == pytest.approx(middle(page, cell(f"{ODD_ROOM} 2")), abs=1)
    page.click("#play")
    expect(page.locator("#summary")).to_contain_text("frame constructor 11")
    assert rows(page, "room")["constructor"] == "1"
    page.fill("#slider", "2")
    for layer in ("#detected path", "#shading path"):
        assert middle(page, layer) == pytest.approx(middle(page, cell(f"{ODD_ROOM} 7")), abs=1)
    assert page.get_attribute("#trails path", "d").count("L") == 2
    page.uncheck("#show-shading")
    assert page.locator("#shading path").count() == 0


def test_north_is_up_and_the_map_pans_zooms_and_fits_again(model, readings, visit):
    model.locate(readings, map="map.html")
    page = visit("map.html")
    expect(page.locator("#scale")).to_contain_text(" m")
    start = middle(page, cell("Open office 11"))
    boardroom = middle(page, cell("Boardroom 1"))
    assert boardroom[0] < start[0] and boardroom[1] < start[1]
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(start[0] + 60, start[1] - 40, steps=2)
    page.mouse.up()
    moved = middle(page, cell("Open office 11"))
    assert moved == pytest.approx((start[0] + 60, start[1] - 40), abs=1)
    page.mouse.wheel(0, -400)
    wait_until(lambda: moved[0] - middle(page, cell("Boardroom 1"))[0] > 1.5 * (start[0] - boardroom[0]))
    assert middle(page, cell("Open office 11")) == pytest.approx(moved, abs=2)
    page.click("#zoom-fit")
    assert middle(page, cell("Open office 11")) == pytest.approx(start, abs=1)


def test_on_a_phone_it_fits_switches_floors_and_pinches(visit):
    clinic = locbin.train(scenario_with("", "two-storey.toml"))
    clinic.locate(clinic.dictionary().T.loc[["Records 1"]], map="map.html")
    page = visit("map.html", **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.locator("#targets circle").count() == 1
    page.get_by_role("button", name="floor 0").tap()
    assert page.locator("#targets circle").count() == page.locator(cell("Records 1")).count() == 0
    page.get_by_role("button", name="floor 1 (1)").tap()
    assert middle(page, "#targets circle") == pytest.approx(middle(page, cell("Records 1")), abs=1)
    width = page.locator(cell("Records 1")).bounding_box()["width"]
    (x, y) = middle(page, "#map")
    fingers = page.context.new_cdp_session(page)
    for kind, reach in (("touchStart", 30), ("touchMove", 60)):
        points = [{"x": x + side * reach, "y": y, "id": side + 1} for side in (-1, 1)]
        fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    wait_until(
        lambda: page.locator(cell("Records 1")).bounding_box()["width"] == pytest.approx(2 * width, rel=0.15)
    )


def test_a_picture_lies_under_the_cells_even_millions_of_metres_from_the_origin(survey, readings, visit):
    east = 500_000
    north = 4_800_000
    Image.new("RGB", (261, 141), "wheat").save("plan.png")
    anchors = [(0, 140, east, north), (260, 140, east + 26, north)]
    far = locbin.train(survey.assign(x=survey.x + east, y=survey.y + north), plan="plan.png", anchors=anchors)
    target = far.locate(readings[1:2], map="map.html").iloc[0]
    page = visit("map.html")
    expect(page.locator("#scale")).to_contain_text(" m")
    box = page.locator("#ground image").bounding_box()
    expected = (
        box["x"] + box["width"] * (target.x - east) / 26,
        box["y"] + box["height"] * (1 - (target.y - north) / 14),
    )
    assert middle(page, "#targets circle") == pytest.approx(expected, abs=2)


def test_cells_without_positions_are_shown_as_a_list(survey, readings, visit):
    locbin.train(survey.drop(columns=["x", "y"])).locate(readings[1:2], map="map.html")
    page = visit("map.html")
    assert rows(page, "room")["Corridor 10"] == "1" and not page.is_visible("#map")


def test_the_live_page_follows_the_server_and_says_when_it_is_gone(serve, odd_office, visit, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "a-token-for-the-tests")
    session = serve(odd_office)
    query = "?token=a-token-for-the-tests"
    page = visit(session.url + query)
    expect(page.locator("#summary")).to_have_text("waiting for readings")
    page.get_by_text("Details").click()
    for number in (2, 5):
        row = odd_office.dictionary()[f"{ODD_ROOM} {number}"].to_dict() | {"target": "<img src=x>"}
        request(session.url, f"/api/readings{query}", row)
        expect(page.locator("#target-list")).to_contain_text(f"<img src=x>: {ODD_ROOM} {number}")
    assert rows(page, "room")[ODD_ROOM] == "1" and rows(page, "input")["messages"] == "2"
    assert page.get_attribute("#trails path", "d").count("L") == 1
    assert page.locator("b, img").count() == 0 and not page.is_visible("#slider")
    session.close()
    expect(page.locator("#alarm")).to_contain_text("No answer")


def test_a_survey_is_taken_by_tapping_cells(serve, visit):
    session = serve(demo=True, record="survey.csv", read=locbin.ReadOptions(window=0.3))
    page = visit(session.url, **PHONE)
    expect(page.locator("#device")).to_contain_text("beacon")
    page.touchscreen.tap(*middle(page, cell("Kitchen 5")))
    expect(page.locator("#instruction")).to_contain_text("Kitchen 5 is done")
    page.touchscreen.tap(*middle(page, cell("Workshop 5")))
    expect(page.locator("#room-list")).to_contain_text("Workshop 5")
    assert rows(page, "room")["Kitchen 5"] == "6"
    kitchen = pd.read_csv("survey.csv").query("sensor == 'kitchen'").groupby("cell")["rssi"].mean()
    assert kitchen["Kitchen 5"] > kitchen["Workshop 5"] + 5
    assert dots_under_labels(page) == 0 and page.locator("#labels text:visible").count() >= 6
    page.get_by_role("button", name="Undo Workshop 5").tap()
    expect(page.locator("#room-list")).not_to_contain_text("Workshop 5")


def dots_under_labels(page):
    return page.evaluate("""() => {
      const path = document.querySelector("#dots path"), toScreen = path.getScreenCTM();
      const dots = [...path.getAttribute("d").matchAll(/M(\\S+) (\\S+?)h/g)]
        .map(([, x, y]) => new DOMPoint(x, y).matrixTransform(toScreen));
      const boxes = [...document.querySelectorAll("#world text")]
        .filter((text) => getComputedStyle(text).visibility === "visible")
        .map((text) => text.getBoundingClientRect());
      const covers = (box, { x, y }) => box.left < x && x < box.right && box.top < y && y < box.bottom;
      return dots.length ? dots.filter((dot) => boxes.some((box) => covers(box, dot))).length : null;
    }""")


def test_a_tap_says_where_a_device_is_and_can_be_undone(serve, visit, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "a-token-for-the-tests")
    room = "{name: Sleep, points: [[0, 0], [4, 0], [4, 4]]}"
    upstairs = f"  - {{id: f2, name: Loft, bounds: [[0, 0, 3], [4, 4, 5]], rooms: [{room}]}}"
    Path("config.yaml").write_text(
        (FIXTURES / "flat.yaml").read_text().replace("nodes:", f"{upstairs}\nnodes:")
    )
    session = serve(config="config.yaml")
    page = visit(session.url + "a-token-for-the-tests", **PHONE)
    expect(page.locator("#lesson")).to_contain_text("Nothing learnt yet")
    expect(page.locator("#floors button")).to_have_text(["Main", "Loft"])
    assert "Sleep (Loft)" in rows(page, "room")
    row = {"target": "phone", "parlour": -55, "galley": -72, "sleep": -83}
    request(session.url, "/a-token-for-the-tests/api/readings", row)
    page.get_by_role("button", name="I am here").tap()
    assert dots_under_labels(page) == 0
    page.touchscreen.tap(*middle(page, cell("Parlour 2")))
    expect(page.locator("#hint")).to_have_text("Added a survey point in Parlour 2.")
    wait_until(lambda: rows(page, "learning")["samples with a position"] == "1")
    page.get_by_role("button", name="Undo").tap()
    wait_until(lambda: rows(page, "learning")["samples with a position"] == "0")


def test_a_radius_is_a_circle_in_metres_around_its_target(visit, model):
    draw_two_walkers("m.html", model, (3.0, float("nan")), tracks=True)
    page = visit("m.html")
    circle = page.locator("#radii circle")
    expect(circle).to_have_count(1)
    expect(circle).to_have_attribute("r", "3")
    assert middle(page, "#radii circle") == pytest.approx(middle(page, "#targets circle"), abs=1)
    page.uncheck("#show-radii")
    expect(circle).to_have_count(0)
    page.check("#show-radii")


@pytest.mark.parametrize(("of_count", "shown"), [(0.6, "count 60% sure"), (0.95, "ambiguous, 90%")])
def test_a_doubted_target_shows_whether_its_place_or_the_count_is_less_sure(visit, model, of_count, shown):
    draw_two_walkers("m.html", model, (3.0, 3.0), status="ambiguous", of_count=of_count)
    assert set(rows(visit("m.html"), "target").values()) == {shown}


def test_a_room_with_no_sensor_is_taught_on_a_phone_and_taken_back(serve, visit, monkeypatch):
    monkeypatch.setattr("locbin.live.sources.bermuda.POLL_S", 0.02)
    session = serve(home_assistant="demo")
    collector = session._service.collector
    collector.recipe = collector.recipe._replace(window_s=0.01, longest_s=3600)
    page = visit(session.url, **PHONE)
    expect(page.locator("#who-list")).to_contain_text("probably Lounge")
    expect(page.locator("#teach-hint")).to_contain_text("Next, go to Bedroom")
    expect(page.locator("#teacher option[data-target]")).to_have_count(2)
    page.select_option("#teacher", label="Demo keys")
    page.get_by_label("Another room").fill("Bathroom")
    page.get_by_role("button", name="Teach").tap()
    expect(page.locator("#teach-hint")).to_contain_text("Teaching Bathroom")
    wait_until(lambda: session.state()["teaching"]["taken"] > 8)
    collector.recipe = collector.recipe._replace(longest_s=0)
    expect(page.get_by_role("button", name="I am in Bathroom ✓")).to_be_visible()
    expect(page.locator("#teacher option:checked")).to_have_text("Demo keys")
    page.get_by_role("button", name="Undo Bathroom").tap()
    expect(page.locator("#teach-rooms button")).to_have_count(3)
    assert list(Path().iterdir()) == []


def overprinted(page):
    """Pairs of labels, sensors and dots of which one is a label that lies on the other."""
    return page.evaluate("""() => {
      const shown = (selector) => [...document.querySelectorAll(selector)]
        .filter((node) => node.checkVisibility({ visibilityProperty: true }))
        .map((node) => [node, node.getBoundingClientRect()]);
      const meet = (a, b) => [[a, b], [b, a]].every(([p, q]) => p.left < q.right - 1 && p.top < q.bottom - 1);
      return shown("#world text").flatMap(([text, box]) => shown("#world text, .sensor path, .target circle")
        .filter(([other, its]) => other !== text && meet(box, its))
        .map(([other]) => [text.textContent, other.textContent]));
    }""")


@pytest.mark.parametrize("screen", [{}, PHONE], ids=["desk", "phone"])
def test_the_page_opens_on_who_is_where_and_keeps_the_rest_behind_details(serve, visit, screen):
    heard = {
        "Ada's phone": (-55, -72, -83),
        "keys": (-55, -72, -83),
        "watch": (-56, -71, -83),
        "cat": (-84, -74, -56),
    }
    session = serve(plan=FIXTURES / "flat.yaml", devices=[*heard, "bicycle"])
    page = visit(session.url, **screen)
    for tag, levels in heard.items():
        row = dict(zip(("parlour", "galley", "sleep"), levels, strict=True))
        request(session.url, "/api/readings", row | {"target": tag})
    expect(page.locator("#targets text:visible")).to_have_count(4)
    who = rows(page, "who")
    assert "Parlour" in who["keys"] and "Sleep" in who["cat"] and "heard " in who["cat"]
    assert who["bicycle"] == "not heard yet"
    shown = page.locator("body").inner_text()
    assert "m off on average" in shown
    assert not [word for word in ("%", "dBm", "frame", "fix", "Parlour 1") if word in shown]
    assert page.locator("#shading *, #radii *, #trails *, #detected *").count() == 0
    assert overprinted(page) == []
    size = page.viewport_size
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [*size.values()]
    assert page.locator("#map").bounding_box()["height"] > size["height"] / 2
    page.get_by_text("Details").click()
    expect(page.locator("#radii circle")).to_have_count(4)
    assert "dBm" in page.locator("body").inner_text()
    assert overprinted(page) == []
    page.get_by_text("Details").click()
    expect(page.locator("#radii circle")).to_have_count(0)


def test_one_rooms_lessons_are_removed_later_and_ticks_go_with_the_file(serve, visit):
    rows = [
        f"{frame},{frame},{room},,,,{room} proxy,-55"
        for frame, room in enumerate(["Kitchen", "Lounge", "Bedroom"] * 6)
    ]
    session = serve(home_assistant="demo")
    file = session._service.collector.store._path
    file.write_text("\n".join(["frame,time,cell,x,y,floor,sensor,rssi", *rows, ""]))
    page = visit(session.url, **PHONE)
    expect(page.get_by_role("button", name="✓")).to_have_count(3)
    page.on("dialog", lambda dialog: dialog.accept())
    wait_until(lambda: session.state()["teaching"]["next"] is None)
    page.reload()
    page.get_by_label("Taught room").select_option("Lounge")
    page.get_by_role("button", name="Remove its lessons").tap()
    expect(page.get_by_role("button", name="✓")).to_have_count(2)
    assert set(pd.read_csv(file)["cell"]) == {"Kitchen", "Bedroom"}
    file.unlink()
    expect(page.get_by_role("button", name="✓")).to_have_count(0)


def test_one_cells_rows_are_removed_later_and_a_copy_is_kept(serve, visit):
    session = serve(record="survey.csv")
    for cell in ("porch", "attic", "porch"):
        request(session.url, "/data", {"d": "phone", "l": cell, "s": {"wifi": {"door": -60}}})
    page = visit(session.url)
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_label("Recorded cell").select_option("porch")
    page.get_by_role("button", name="Remove its rows").click()
    expect(page.locator("#room-list")).not_to_contain_text("porch")
    assert [len(pd.read_csv(name)) for name in ("survey.csv", "survey.previous.csv")] == [1, 3]


def test_a_refusal_passes(serve, visit):
    page = visit(serve(record="survey.csv").url)
    page.clock.install()
    page.get_by_label("Cell", exact=True).fill("porch")
    page.get_by_role("button", name="Record").click()
    expect(page.locator("#alarm")).to_contain_text("No transmitter")
    page.clock.fast_forward(10_000)
    expect(page.locator("#alarm")).to_be_hidden()


def test_a_token_with_a_plus_opens_the_page_and_one_that_is_refused_says_so(serve, visit, model, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", "a+token+for+the+tests")
    session = serve(model)
    page = visit(session.url + "?token=a+token+for+the+tests")
    expect(page.locator("#summary")).to_have_text("waiting for readings")
    status, refusal = request(session.url, "/api/state")
    page.route("**/api/state*", lambda route: route.fulfill(status=status, json=refusal))
    expect(page.locator("#alarm")).to_contain_text("needs the token")


def test_a_demo_that_learns_can_be_told_where_its_beacon_is_and_writes_nothing(serve, visit):
    page = visit(serve(demo=True, learn=True).url, **PHONE)
    page.get_by_role("button", name="I am here").tap()
    page.touchscreen.tap(*middle(page, cell("Kitchen 5")))
    expect(page.locator("#hint")).to_have_text("Added a survey point in Kitchen 5.")
    assert list(Path().iterdir()) == []


def test_on_a_phone_no_rooms_name_stands_in_another_room(serve, visit):
    rooms = [f'{{ name = "Row {y}", rectangle = [0, {y}, 8, {y + 1}] }}' for y in range(5)]
    rooms.append('{ name = "Hall", rectangle = [8, 0, 24, 5] }')
    sensors = [f'{{ name = "s{y}", x = 4, y = {y + 0.5} }}' for y in range(0, 5, 2)]
    Path("site.toml").write_text(f"rooms = [{', '.join(rooms)}]\nsensors = [{', '.join(sensors)}]")
    page = visit(serve(plan="site.toml").url, **PHONE)
    expect(page.locator("#summary")).to_have_text("waiting for readings")
    assert page.locator(".room text:visible").count() >= 2
    for number, label in enumerate(page.locator(".room text").all()):
        room = page.locator("#building path").nth(number).bounding_box()
        box = label.bounding_box()
        assert not label.is_visible() or 0 < box["y"] + box["height"] / 2 - room["y"] < room["height"]


def names_by_moment(page):
    names = []
    for moment in range(int(page.get_attribute("#slider", "max")) + 1):
        page.fill("#slider", str(moment))
        names.append(set(rows(page, "who")))
    return names


def test_in_a_result_with_no_times_a_device_that_has_left_is_gone(model, levels_in, visit):
    tags = ["keys", "cat"] * 3 + ["keys"] * 8
    model.locate(pd.DataFrame([levels_in("Kitchen 2") | {"target": tag} for tag in tags]), map="map.html")
    names = names_by_moment(visit("map.html"))
    assert names[1:6] == [{"keys", "cat"}] * 5 and names[-1] == {"keys"}


def test_in_a_result_devices_that_report_every_half_minute_do_not_blink(model, levels_in, visit):
    heard = [levels_in("Kitchen 2") | {"target": "abc"[i % 3], "time": 10 * i} for i in range(12)]
    model.locate(pd.DataFrame(heard), map="map.html")
    assert names_by_moment(visit("map.html"))[2:] == [set("abc")] * 10


@pytest.mark.parametrize(
    ("time", "shown"),
    [("09:00:00", "09:00:00"), ("2026-05-31 14:00:00", "2026-05-31 14:00:00 UTC"), (7.5, "7.5 s")],
)
def test_a_results_time_reads_as_it_was_written_in_any_zone(model, levels_in, visit, time, shown):
    model.locate(pd.DataFrame([levels_in("Kitchen 2") | {"time": time}]), map="map.html")
    assert visit("map.html", timezone_id="Asia/Tokyo").inner_text("#summary").endswith(f"· {shown}")


@pytest.mark.parametrize("path", ["", "setup"])
def test_slow_work_is_shown_with_its_progress_until_it_ends(serve, visit, path):
    Path("site.toml").write_text((SCENARIOS / "office.toml").read_text())
    page = visit(serve(plan="site.toml").url + path)
    with working("building the model") as building:
        building.began_s -= 60
        steps = progress(range(4), "holding out blocks")
        next(steps), next(steps)
        expect(page.locator("#working")).to_have_text("locbin is building the model: holding out blocks.")
        expect(page.locator("#working progress")).to_have_attribute("value", "0.25")
        steps.close()
    expect(page.locator("#working")).to_be_hidden()
