import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import CASES, DATASETS, FIXTURES, SCENARIOS, needs_cases
from PIL import Image
from scipy import ndimage
from scipy.spatial.distance import cdist

import locbin
from locbin.formats.plans.scenario import read_plan
from locbin.site.cells import cells_of_plan
from locbin.site.places import Places
from locbin.site.propagation import wall_loss_db

ESPRESENSE = """
mqtt: {host: , password: hunter2}
map: {flip_x: true, flip_y: false}
floors:
  - id: first
    bounds: [[0, 0, 0], [8, 4, 2.5]]
    rooms:
      - {name: Den, points: [[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]}
      - {name: No, points: [[4, 0], [8, 0], [8, 4], [4, 4]]}
  - name: Top Floor
    bounds: [[0, 0, 3.1], [8, 4, 5.5]]
    rooms:
      - {name: Attic, points: [[0, 0], [8, 0], [8, 4], [0, 4]]}
  - {id: outside, bounds: [[-9, -9, -9], [20, 20, 20]]}
nodes:
  - {name: Living Room, point: [-1.5, 1, 0.8], floors: [first, outside]}
  - {name: Loft, id: 0101, point: [5, 2, 4.1], floors: [first, top_floor]}
"""


def written(name, text):
    Path(name).write_text(text)
    return name


def feature(shape, coordinates, **properties):
    return {
        "type": "Feature",
        "geometry": {"type": shape, "coordinates": coordinates},
        "properties": properties,
    }


def geojson(*features):
    return written("plan.geojson", json.dumps({"type": "FeatureCollection", "features": features}))


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def test_geojson_gives_rooms_walls_no_go_areas_sensors_and_floors():
    site = read_plan(
        geojson(
            feature("Polygon", [square(0, 0, 6), square(2, 2, 1)], name="Hall", level=0),
            feature("MultiPolygon", [[square(0, 0, 2)], [square(4, 0, 2)]], name="Lofts", level=1),
            feature("Polygon", [square(4, 4, 2)], kind="no_go", level=0),
            feature("LineString", [[1, 0], [1, 6]], material="Brick", level=0),
            feature("Point", [0.5, 5, 2.5], name="door", level=0),
        )
    )
    assert [(room.name, room.floor, room.shape.area) for room in site.plan.rooms] == [
        ("Hall", "0", 35),
        ("Lofts", "1", 8),
    ]
    assert site.plan.open_area("0").area == 31 and site.sensors.height_m.tolist() == [2.5]
    assert wall_loss_db(site.plan, site.sensors, Places.on("0", [[3, 5], [0.5, 1]])).tolist() == [[8, 0]]


def test_an_espresense_config_gives_floors_rooms_nodes_and_the_way_up():
    site = read_plan(written("config.yaml", ESPRESENSE))
    assert [(room.name, room.floor) for room in site.plan.rooms] == [
        ("Den", "first"),
        ("No", "first"),
        ("Attic", "top_floor"),
    ]
    assert site.sensors.names == ("living_room", "0101") and site.sensors.row_of("Living Room") == 0
    assert site.sensors.places.floor.tolist() == [
        "first",
        "top_floor",
    ] and site.sensors.height_m.tolist() == [0.8, 1]
    assert site.plan.x_leftwards and site.plan.y_downwards
    assert not read_plan(written("config.yaml", ESPRESENSE.replace("map:", "old:"))).plan.y_downwards


def test_nodes_that_move_are_passed_over_and_floors_match_in_any_case_and_have_titles(caplog):
    nodes = """
  - {name: Car, stationary: false, point: [1, 1, 1], floors: [first]}
  - {name: Küche, point: [2, 1, 1], floors: [FIRST]}
  - {name: Shed, point: [40, 1, 1], floors: [first]}
  - {name: Lost, point: [2, 1, 1], floors: [frist]}
"""
    site = read_plan(written("config.yaml", ESPRESENSE + nodes))
    assert site.sensors.names[2:] == ("k_che", "shed") and site.sensors.row_of("Küche") == 2
    assert [site.plan.title_of(floor) for floor in site.plan.floor_names] == ["floor first", "Top Floor"]
    assert 'unknown floor "frist"' in caplog.text and '"shed" at (40, 1) is 32 m outside' in caplog.text


def test_nodes_of_which_most_miss_the_plan_are_refused():
    in_centimetres = ESPRESENSE.replace("[-1.5, 1,", "[-150, 100,").replace("[5, 2,", "[500, 200,")
    with pytest.raises(locbin.LocbinError, match="outside the plan.*metres"):
        read_plan(written("config.yaml", in_centimetres))


def test_a_shared_wall_counts_once_and_a_door_opens_it():
    site = read_plan(FIXTURES / "two-rooms.toml")
    through_wall = [7, 0.2]
    through_door = [7.8, 3.9]
    assert wall_loss_db(site.plan, site.sensors, Places.on("", [through_wall, through_door]))[0].tolist() == [
        8,
        0,
    ]


@pytest.mark.parametrize("name", ["office", "warehouse", "two-storey"])
def test_grid_cells_tile_the_open_area_and_none_straddles_two_rooms(name):
    plan = read_plan(SCENARIOS / f"{name}.toml").plan
    cells = cells_of_plan(plan)
    assert len(set(cells.names)) == len(cells)
    assert shapely.area(cells.shapes).sum() == pytest.approx(
        sum(plan.open_area(f).area for f in plan.floor_names)
    )
    for shape, floor in zip(cells.shapes, cells.places.floor, strict=True):
        assert any(room.shape.buffer(1e-6).covers(shape) for room in plan.rooms if room.floor == floor)


def test_rooms_can_be_the_cells(readings):
    rooms = locbin.train(DATASETS / "survey.csv", plan=SCENARIOS / "office.toml", cells="rooms")
    assert len(rooms.cells()) == 8
    assert sorted(rooms.locate(readings[:1])["cell"]) == ["Corridor", "Office A", "Open office"]


@pytest.mark.parametrize(
    ("name", "text", "phrases"),
    [
        (
            "p.toml",
            'rooms = [{name = "Bow", polygon = [[0,0],[4,4],[4,0],[0,4]]}]',
            ['room "Bow"', "Self-intersection"],
        ),
        (
            "p.toml",
            'rooms = [{rectangle = [0,0,9,9]}]\nsensors = [{name = "far", x = 900, y = 1}]',
            ['"far"', "891 m outside"],
        ),
        ("p.toml", "[propagation]\nshadowin_db = 3", ["propagation", 'Did you mean "shadowing_db"']),
        ("p.toml", "[[walls]]\npionts = [[0,0],[1,1]]", ["walls no. 1", 'Did you mean "points"']),
        ("p.toml", '[[walls]]\npoints = [[0,0],[1,1]]\nmaterial = "brik"', ['Did you mean "brick"']),
        ("p.toml", '[targets]\nmode = "wlak"', ["targets, mode", 'Did you mean "walk"']),
        ("p.toml", "[propagation]\npacket_loss = 5", ["packet_loss", "less than 1"]),
        ("p.toml", "rooms = [", ["not valid TOML"]),
        ("p.yaml", "floors:\n  - {id: a, rooms: [{name: b}]}", ['floor "a"']),
        ("p.geojson", json.dumps(feature("Polygon", [square(9.1, 45.4, 0.0003)])), ["is in degrees"]),
        ("p.png", "", ["--anchor"]),
    ],
)
def test_a_bad_plan_is_explained(cli, name, text, phrases):
    cli("train", DATASETS / "survey.csv", "--plan", written(name, text)).failed_with(name, *phrases)


def test_a_broken_config_does_not_have_its_password_printed(cli):
    run = cli("train", "--plan", written("config.yaml", "mqtt:\n  password: hunter2: x\n"))
    run.failed_with("line 2")
    assert "hunter2" not in run.err


@pytest.mark.parametrize(
    "matrix", [[[0.1, 0], [0, -0.1]], [[0, 0.1], [0.1, 0]], [[0.06, 0.08], [-0.08, 0.06]]]
)
def test_anchors_give_scale_rotation_and_mirroring(matrix):
    Image.new("RGB", (90, 60)).save("plan.png")
    pixels = np.array([[5, 5], [80, 10], [20, 50], [44, 33]])
    points = np.hstack([pixels, pixels @ np.transpose(matrix) + [3, 7]])
    mirrored = np.linalg.det(matrix) > 0
    for anchors in [points[:3]] if mirrored else [points[:2], points[:3]]:
        (picture,) = read_plan("plan.png", anchors.tolist()).plan.pictures
        assert np.allclose(picture.to_metres @ [44, 33, 1], points[3, 2:])


@needs_cases
def test_the_real_offices_sensors_are_drawn_on_its_pictures_red_dots(cli, monkeypatch):
    office = CASES / "office"
    anchors = ["--anchor", "22,9,0,0", "--anchor", f"622,709,{700 * 0.029599},{600 * 0.029599}"]
    cli(
        "train",
        office / "survey.csv",
        "--sensors",
        office / "sensors.csv",
        "--plan",
        office / "plan.png",
        *anchors,
    )
    silence = pd.DataFrame(np.nan, index=[0], columns=locbin.load("model.locbin").dictionary().index)

    def blobs(is_ours, least):
        locbin.load("model.locbin").locate(silence, map="map.png")
        labels, count = ndimage.label(
            is_ours(*np.asarray(Image.open("map.png").convert("RGB"), int).transpose(2, 0, 1))
        )
        return np.array(
            [
                np.argwhere(labels == i).mean(axis=0)
                for i in np.flatnonzero(np.bincount(labels.ravel()) >= least)[1:]
            ]
        )

    triangles = blobs(lambda r, g, b: (r == 0x22) & (g == 0x26) & (b == 0x2B), 40)
    monkeypatch.setattr("locbin.maps.site.SENSOR", {"visible": False})
    dots = blobs(lambda r, g, b: (r > 200) & (g < 120) & (abs(g - b) < 12), 20)
    assert len(dots) == 12 and cdist(dots, triangles).min(axis=1).max() < 8


def respelt_plan(name, old="", new=""):
    text = (FIXTURES / "plans" / name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))
    return read_plan(name)


def test_a_third_coordinate_counts_from_the_rooms_and_on_the_globe_tells_nothing_without_them():
    assert respelt_plan("altitude.geojson").sensors.height_m.tolist() == [2, 2, 2]
    assert np.isnan(respelt_plan("altitude.geojson", ",310]", "]").sensors.height_m).all()


def test_a_node_under_its_floor_is_named(caplog):
    respelt_plan("relative-z.yaml")
    assert 'Node "b" lies 1.8 m under its floor "up"' in caplog.text and 'Node "a"' not in caplog.text


def test_a_collection_of_geometries_and_an_empty_one_are_read():
    assert [room.name for room in respelt_plan("collection.geojson").plan.rooms] == ["Den", "Loft", "Nook"]
    emptied = respelt_plan("collection.geojson", "[[[12, 0], [15, 0], [15, 4], [12, 4], [12, 0]]]", "[]")
    assert len(emptied.plan.rooms) == 2


def test_a_slight_loop_in_an_outline_is_cut_off_and_a_room_with_no_points_left_out(caplog):
    assert respelt_plan("crossed-room.yaml").plan.rooms[0].shape.area == pytest.approx(16, abs=0.1)
    plan = respelt_plan("crossed-room.yaml", ", points: [[8, 0], [12, 0], [12, 4], [8, 4]]").plan
    assert len(plan.rooms) == 2 and 'Room "Sleep" is left out' in caplog.text


def test_imdfs_voids_and_columns_are_no_rooms_and_units_of_one_name_stay_two():
    plan = respelt_plan("imdf.geojson").plan
    assert [room.name for room in plan.rooms] == ["Office", "Office (2)"] and len(plan.no_go) == 2
