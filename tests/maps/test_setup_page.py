"""Setting a site up in a real browser, by mouse and by touch."""

import os
import time
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import shapely
from conftest import FIXTURES, PHONE, files_here, wait_until
from network import request
from PIL import Image, ImageDraw
from playwright.sync_api import expect

import locbin
from locbin.formats.plans.scenario import read_plan

TOKEN = "a-token-for-the-tests"
# A flat of 10 m by 6, drawn at 80 pixels a metre with a margin of half a metre.
NODES = {"living_room": (0.5, 0.5), "kitchen": (9.5, 5.5), "bedroom": (9.5, 0.5), "<b>hall": (0.5, 5.5)}


def draw_flat(path):
    picture = Image.new("RGB", (880, 560), "white")
    pen = ImageDraw.Draw(picture)
    for box in ((40, 40, 520, 520), (520, 40, 840, 280), (520, 280, 840, 520)):
        pen.rectangle(box, outline="black", width=6)
    picture.save(path)


def report(session, tag, at, times=1):
    levels = {
        name: round(-50 - 25 * np.log10(1 + np.hypot(*np.subtract(at, xy)))) for name, xy in NODES.items()
    }
    request(session.url, f"/{TOKEN}/api/readings", [levels | {"target": tag}] * times)


class Hand:
    """Points at the plan's metres, with a finger on a phone and with the mouse elsewhere."""

    def __init__(self, page, is_touch):
        self.page = page
        self._fingers = page.context.new_cdp_session(page) if is_touch else None
        self.to_screen = self._by_the_sheet

    def _by_the_sheet(self, x, y):
        return self.page.evaluate(
            """([x, y]) => {
              const at = new DOMPoint(x, -y).matrixTransform(document.getElementById("world").getScreenCTM());
              return [at.x, at.y];
            }""",
            [x, y],
        )

    def trace_the_picture(self):
        def on_the_picture(x, y):
            box = self.page.locator("#pictures image").bounding_box()
            return box["x"] + box["width"] * (x + 0.5) / 11, box["y"] + box["height"] * (6.5 - y) / 7

        self.to_screen = on_the_picture

    def press(self, name):
        button = self.page.get_by_role("button", name=name, exact=True)
        button.tap() if self._fingers else button.click()

    def tap(self, *points):
        for point in points:
            (self.page.touchscreen.tap if self._fingers else self.page.mouse.click)(*self.to_screen(*point))

    def drag(self, start, end):
        if isinstance(start, str):
            box = self.page.get_by_role("button", name=start, exact=True).bounding_box()
            begin = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        else:
            begin = self.to_screen(*start)
        path = np.linspace(begin, self.to_screen(*end), 4).tolist()
        if self._fingers:
            for kind, (x, y) in zip(["touchStart", *["touchMove"] * 3], path, strict=True):
                self._fingers.send(
                    "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]}
                )
            self._fingers.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        else:
            self.page.mouse.move(*path[0])
            self.page.mouse.down()
            self.page.mouse.move(*path[-1], steps=3)
            self.page.mouse.up()

    def name_the_room(self, name):
        expect(self.page.get_by_label("Name", exact=True)).to_be_focused()
        self.page.keyboard.type(name)
        self.page.keyboard.press("Enter")

    def save(self):
        self.press("Save")
        expect(self.page.locator("#summary")).to_contain_text("Saved", timeout=120_000)

    def look(self, name):
        assert self.page.evaluate("document.body.scrollWidth") == self.page.viewport_size["width"]
        if folder := os.environ.get("LOCBIN_TESTS_SCREENSHOTS"):
            self.page.screenshot(path=Path(folder) / f"{'phone' if self._fingers else 'desk'}-{name}.png")


def saved():
    return tomllib.loads(Path("site.toml").read_text())


@pytest.mark.parametrize("screen", [{}, PHONE], ids=["desk", "phone"])
def test_from_no_file_to_a_target_in_a_room_that_was_just_drawn(serve, visit, screen, monkeypatch):
    monkeypatch.setenv("LOCBIN_TOKEN", TOKEN)
    draw_flat("my floor.jpg")
    session = serve(plan="site.toml")
    report(session, "neighbour", (40, 3))
    report(session, "irk:0123", (8, 5))
    page = visit(session.url + TOKEN, **screen)
    hand = Hand(page, bool(screen))
    expect(page.locator("#instruction")).to_contain_text("Choose a picture")
    hand.look("1-empty")
    page.set_input_files("#picture-file", "my floor.jpg")
    expect(page.locator("#instruction")).to_contain_text("Tap both ends")
    hand.trace_the_picture()
    hand.tap((0, 0), (10, 0))
    page.get_by_label("Length").fill("10,0")
    hand.look("2-length")
    hand.press("Set")

    hand.press("2 Rooms")
    hand.tap((0, 0), (6, 6))
    hand.press("Finish")
    hand.name_the_room("Living room")
    hand.press("Draw a room")
    hand.tap((6.06, 5.95), (10, 6.04), (10.05, 3), (5.95, 3.05))
    hand.look("3-drawing")
    hand.tap((6, 6))
    hand.name_the_room("Kitchen <i>")
    hand.press("Draw a room")
    hand.tap((6.05, 3.05), (10, 0.05))
    hand.press("Finish")
    hand.name_the_room("Bedroom")
    hand.look("4-named")
    hand.press("Mark doors")
    hand.tap((6.1, 4.5), (5.9, 1.5))

    hand.press("3 Sensors")
    hand.look("5-sensors")
    for name in list(NODES)[:3]:
        hand.drag(name, NODES[name])
    hand.press("<b>hall")
    hand.tap(NODES["<b>hall"])
    expect(page.locator("#instruction")).to_contain_text("All that were heard are placed")
    hand.look("6-placed")

    hand.press("4 Devices")
    expect(page.locator("#device-list .device > span > span")).to_have_text(["irk:0123", "neighbour"])
    page.get_by_role("checkbox").first.check()
    page.locator("#device-list").get_by_label("Name").first.fill("My phone")
    page.get_by_label("away after").first.fill("5")
    hand.look("7-devices")
    hand.save()
    assert page.locator("b, text i").count() == 0

    plan = saved()
    living, kitchen, bedroom = plan["rooms"]
    x0, y0, x1, y1 = living["rectangle"]
    assert (x1 - x0, y1 - y0) == pytest.approx((6, 6), abs=0.15)
    assert kitchen["polygon"][0] == [x1, y1]
    assert kitchen["polygon"][3] == bedroom["rectangle"][:2]
    assert [door[0] for room in plan["rooms"] for door in room.get("doors", [])] == [x1, x1]
    placed = {sensor["name"]: (sensor["x"] - x0, sensor["y"] - y0) for sensor in plan["sensors"]}
    assert np.array([placed[name] for name in NODES]) == pytest.approx(np.array([*NODES.values()]), abs=0.15)
    assert plan["devices"] == [{"id": "irk:0123", "name": "My phone", "away": 300}]
    assert set(files_here()) == {
        "my floor.jpg",
        "site.toml",
        plan["pictures"][0]["file"],
    }

    page.get_by_role("link", name="Map").click()
    expect(page.locator("#who-list")).to_contain_text("My phone")
    report(session, "neighbour", (40, 3))
    report(session, "irk:0123", (8.5, 5), times=3)
    expect(page.locator("#who-list")).to_contain_text("Kitchen <i>")
    expect(page.locator("#who-list li")).to_have_count(1)
    assert page.locator("#ground image").count() == 1
    hand.look("8-map")

    page.get_by_role("link", name="Set up").click()
    hand.press("1 Floor")
    page.set_input_files("#picture-file", "my floor.jpg")
    expect(page.locator("#instruction")).to_contain_text("Tap both ends")
    hand.tap((0, 0), (10, 0))
    page.get_by_label("Length").fill("10 m")
    hand.press("Set")
    hand.save()
    anchors = ([anchor["at"] for anchor in each["pictures"][0]["anchors"]] for each in (plan, saved()))
    assert np.subtract(*anchors) == pytest.approx(0, abs=0.2)


def test_a_mistake_is_named_at_once_and_each_step_can_be_undone_even_after_saving(serve, visit):
    session = serve(plan="site.toml")
    page = visit(session.url)
    hand = Hand(page, False)
    hand.press("2 Rooms")
    hand.tap((1, 1), (9, 9))
    hand.press("Undo")
    hand.tap((5, 5))
    hand.press("Finish")
    hand.name_the_room("Den")
    hand.press("Draw a room")
    hand.tap((4, 2), (8, 4))
    hand.press("Finish")
    expect(page.locator("#alarm")).to_contain_text('"Den" and "Room 2" overlap')
    hand.press("Save")
    hand.press("Undo")
    expect(page.locator("#alarm")).to_be_hidden()
    assert not Path("site.toml").exists()
    hand.tap((3, 3))
    hand.drag((5, 1), (2, 8))
    expect(page.locator("#alarm")).to_contain_text('"Den" crosses itself')
    hand.press("Undo")
    hand.press("1 Floor")
    hand.press("Give a length")
    hand.tap((1, 1), (5, 1))
    page.get_by_label("Length").fill("6")
    hand.press("Set")
    hand.save()
    expect(page.locator("#summary")).to_contain_text("Locating needs sensors")
    assert saved()["rooms"][0]["rectangle"] == pytest.approx([1.5, 1.5, 7.5, 7.5])
    hand.press("Undo")
    hand.save()
    assert saved()["rooms"][0]["rectangle"] == pytest.approx([1, 1, 5, 5])


def test_a_plan_written_by_hand_is_changed_while_locating_goes_on(serve, visit):
    written = (FIXTURES / "two-rooms.toml").read_text()
    Path("site.toml").write_text(written)
    session = serve(plan="site.toml")
    page = visit(session.url)
    page.get_by_role("link", name="Set up").click()
    hand = Hand(page, False)
    expect(page.locator("#rooms path")).to_have_count(2)
    # The sheet counts from the plan's first corner, which here is the origin.
    hand.tap((6, 2))
    hand.drag((4, 4), (5, 4))
    hand.press("3 Sensors")
    hand.drag((7.8, 3.8), (6, 3))
    hand.press("1 Floor")
    hand.press("Add a floor above")
    hand.press("2 Rooms")
    hand.tap((0, 0), (3, 3))
    hand.press("Finish")
    hand.name_the_room("Loft")
    hand.look("9-floors")
    hand.save()
    west, east, loft = saved()["rooms"]
    assert [5, 4] in west["polygon"] and [5, 4] in east["polygon"]
    assert west["doors"][0] == pytest.approx([4.47, 1.88], abs=0.01)
    assert loft["floor"] == "1"
    untouched = [line for line in written.splitlines() if not any(w in line for w in ("West", "East", '"d"'))]
    assert set(untouched) <= set(Path("site.toml").read_text().splitlines())
    page.get_by_role("link", name="Map").click()
    expect(page.locator("#floors button")).to_have_count(2)
    sensors = locbin.train("site.toml").sensors().set_index("sensor")
    assert sensors.loc["d", ["x", "y"]].tolist() == pytest.approx([6, 3], abs=0.03)


def test_with_the_companions_file_the_page_offers_the_devices_alone(serve, visit):
    Path("config.yaml").write_text((FIXTURES / "flat.yaml").read_text())
    session = serve(config="config.yaml", devices=["keys"], learn=False)
    request(session.url, "/api/readings", {"target": "cat", "parlour": -60})
    page = visit(session.url + "setup", **PHONE)
    expect(page.get_by_role("checkbox", name="keys")).to_be_disabled()
    assert not page.is_visible("#steps") and not page.is_visible("#map")
    page.get_by_role("checkbox", name="cat").tap()
    Hand(page, True).save()
    wait_until(lambda: {device["target"] for device in session.state()["devices"]} == {"keys", "cat"})
    assert Path("config.yaml").read_text() == (FIXTURES / "flat.yaml").read_text()


THREE_ROOMS = """
rooms = [
    { name = "Hall", rectangle = [0, 0, 4, 6], doors = [[4, 1], [0, 3]] },
    { name = "Den", rectangle = [4, 0, 8, 3] },
    { name = "Bath", rectangle = [4, 3, 8, 6] },  # It floods.
]
sensors = [{ name = "a", x = 1, y = 1 }, { name = "b", x = 7, y = 1 }, { name = "c", x = 7, y = 5 }]
"""


@pytest.fixture
def editing(serve, visit):
    def open_on(text=THREE_ROOMS, **options):
        Path("site.toml").write_text(text)
        session = serve(plan="site.toml", **options)
        page = visit(session.url + "setup")
        expect(page.locator("#rooms path")).not_to_have_count(0)
        # The view is fitted again in the frame after the first drawing.
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        return session, page, Hand(page, False)

    return open_on


def rename_the_room_at(hand, at, name):
    hand.tap(at)
    hand.page.get_by_label("Name", exact=True).fill(name)
    hand.page.keyboard.press("Enter")


def test_an_open_page_saves_again_after_a_restart(editing):
    session, page, hand = editing()
    rename_the_room_at(hand, (6, 2), "Study")
    hand.save()
    session.close()
    rename_the_room_at(hand, (2, 4), "Lobby")
    expect(page.locator("#alarm")).to_contain_text("No answer")
    with locbin.serve(plan="site.toml", port=urlsplit(session.url).port):
        expect(page.locator("#alarm")).to_be_hidden()
        hand.save()
    assert Path("site.toml").read_text() == THREE_ROOMS.replace("Den", "Study").replace("Hall", "Lobby")


@pytest.mark.parametrize("form", ["url", "link"])
def test_a_token_that_no_longer_holds_is_named_as_the_cause(serve, visit, form):
    Path("site.toml").write_text(THREE_ROOMS)
    session = serve(plan="site.toml")
    page = visit(getattr(session, form))
    expect(page.locator("#summary")).to_have_text("waiting for readings")
    session.close()
    Path(".locbin-token").unlink()
    with locbin.serve(plan="site.toml", port=urlsplit(session.url).port):
        expect(page.locator("#alarm")).to_contain_text("needs the token", timeout=15_000)


def test_a_save_whose_reply_is_lost_does_not_conflict_with_itself(editing):
    _, page, hand = editing()
    page.route("**/page/save*", lambda route: (route.fetch(), route.abort()), times=1)
    rename_the_room_at(hand, (6, 2), "Study")
    hand.press("Save")
    wait_until(lambda: "Study" in Path("site.toml").read_text())
    rename_the_room_at(hand, (2, 4), "Lobby")
    hand.save()
    assert [room["name"] for room in saved()["rooms"]] == ["Lobby", "Study", "Bath"]
    assert not Path("site.1.toml").exists()


@pytest.mark.parametrize(
    ("floors", "heights_m"),
    [('{ name = "0", elevation = 10 }', [10, 7, 13]), ('{ name = "Shop" }', [0, -3, 3])],
)
def test_a_floor_that_is_added_below_lies_below(editing, floors, heights_m):
    _, _, hand = editing(f"floors = [{floors}]{THREE_ROOMS}")
    for button in ("1 Floor", "Add one below", "Add a floor above"):
        hand.press(button)
    hand.save()
    assert [floor.elevation_m for floor in read_plan("site.toml", ()).plan.floors] == heights_m


@pytest.mark.parametrize("alias", ["", ' alias = "aa:01",'])
def test_a_sensor_is_renamed_and_keeps_its_readings_and_its_survey(editing, alias):
    text = THREE_ROOMS.replace('name = "a",', f'name = "a",{alias}')
    Path("site.toml").write_text(text)
    locbin.train("site.toml").save("model.locbin")
    session, page, hand = editing(text, learn=True)
    hand.press("3 Sensors")
    for name in ("b", "Shelf", "Hall shelf"):
        hand.tap((1, 1))
        page.get_by_label("Call it").fill(name)
        page.keyboard.press("Enter")
        expect(page.locator("#alarm")).to_have_text('Another sensor is called "b".' * (name == "b"))
        if name != "b":
            hand.save()
    for old in ("a", "aa:01") if alias else ("a",):
        reply = request(session.url, "/api/readings", {"target": "keys", old: -50, "b": -75, "c": -78})[1]
        assert reply["message"] == "accepted"
    assert wait_until(lambda: session.state()["levels"])["Hall shelf"] == -50
    trained = locbin.load("model.locbin")._trained
    assert trained.sensors.names[0] == "Hall shelf" and not trained.unsurveyed.any()


@pytest.mark.parametrize("is_meant", [False, True])
def test_a_name_that_is_taken_merges_two_rooms_only_if_that_is_meant(editing, is_meant):
    _, page, hand = editing()
    page.on("dialog", lambda dialog: dialog.accept() if is_meant else dialog.dismiss())
    rename_the_room_at(hand, (6, 2), "bath")
    expect(page.locator("#rooms text")).to_have_text(["Hall", "Bath" if is_meant else "Den", "Bath"])
    expect(page.locator("#alarm")).to_be_visible(visible=not is_meant)


@pytest.mark.parametrize(
    ("corner", "to"), [((4, 3), (5, 3)), ((4, 3), (3, 3.5)), ((4, 3), (4, 4)), ((4, 0), (5, 0))]
)
def test_a_corner_on_a_neighbours_wall_takes_that_wall_along(editing, corner, to):
    _, _, hand = editing()
    hand.tap((6, 2))
    hand.drag(corner, to)
    hand.save()
    shapes = [room.shape for room in read_plan("site.toml", ()).plan.rooms]
    assert shapes[1].area != 12
    assert sum(shape.area for shape in shapes) == pytest.approx(48) == shapely.union_all(shapes).area


def test_removing_a_room_leaves_its_neighbours_their_doors(editing):
    _, _, hand = editing()
    hand.tap((2, 4))
    hand.press("Remove room")
    hand.save()
    assert [room.get("doors") for room in saved()["rooms"]] == [[[4, 1]], None]


def test_an_upper_floor_moves_with_its_rooms_and_sensors(editing):
    upstairs = THREE_ROOMS.replace('"Bath",', '"Bath", floor = "1",').replace('"c",', '"c", floor = "1",')
    _, _, hand = editing(f'floors = [{{ name = "0" }}, {{ name = "1" }}]{upstairs}')
    for button in ("1 Floor", "floor 1", "Move floor"):
        hand.press(button)
    hand.drag((6, 4), (3, 2))
    hand.save()
    assert saved()["rooms"][2]["rectangle"] == pytest.approx([1, 1, 5, 4], abs=0.05)
    assert [sensor["x"] for sensor in saved()["sensors"]] == pytest.approx([1, 7, 4], abs=0.05)


def test_a_room_that_is_not_finished_is_saved_too(editing):
    _, page, hand = editing(THREE_ROOMS.replace('{ name = "Den", rectangle = [4, 0, 8, 3] },', ""))
    hand.press("Draw a room")
    hand.tap((4, 0), (8, 3))
    expect(page.locator("#summary")).to_have_text("Not saved yet")
    hand.save()
    assert saved()["rooms"][-1]["rectangle"] == [4, 0, 8, 3]


def test_the_time_since_a_device_was_heard_runs_on_after_the_server_has_forgotten_it(editing):
    session, page, hand = editing()
    request(session.url, "/api/readings", {"target": "cat", "a": -60})
    hand.press("4 Devices")
    expect(page.locator("#device-list")).to_contain_text("heard")
    heard = request(session.url, "/page/heard")[1] | {"devices": []}
    with page.expect_response(lambda reply: "page/heard" in reply.url and not reply.json()["devices"]):
        page.route("**/page/heard*", lambda route: route.fulfill(json=heard))
    page.clock.set_fixed_time(time.time() + 3 * 3600)
    expect(page.locator("#device-list")).to_contain_text("3 h ago")
