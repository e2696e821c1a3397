from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES

import locbin
from locbin.formats.plans.scenario import read_plan
from locbin.training.layout import floors_named

BARE = (FIXTURES / "bare-floor.yaml").read_text()
SENSORS = pd.read_csv(FIXTURES / "basement.sensors.csv")
READINGS = pd.read_csv(FIXTURES / "basement.readings.csv")
UPSTAIRS = "[[0, 0, 2.7], [12, 4, 5.2]]"


def site_of(text, name="config.yaml"):
    Path(name).write_text(text)
    return read_plan(name)


def stacked(plan):
    return [floor.name for floor in sorted(plan.floors, key=lambda floor: floor.elevation_m)]


@pytest.mark.parametrize(
    "names",
    [
        "-10|-2|-1|0|1|1.5|2|10",
        "−2|−1|0",
        "B2|B1|LG|G|M|1F|2F|10F|Roof",
        "B2F|B1F|1F",
        "Basement 2|Basement 1|Lower Ground|Ground Floor|Upper Ground|First Floor|2nd floor|Attic",
        "cellar|downstairs|upstairs|loft",
        "basement|main|upper",
        "L-2|L-1|L0|L1",
        "level -1|level 0|level 1",
        "ground|floor-1|floor-2|floor-10",
        "A/-1|A/0|A/10|B/-1|B/2",
        "A|B|C|G",
        "-1|0|annex|roof",
    ],
)
def test_floors_are_stacked_as_their_names_say(names):
    names = names.split("|")
    for given in (names[::-1], sorted(names)):
        assert [floor.name for floor in floors_named(given)] == names


@pytest.mark.parametrize("names", [("-1", "0", "1"), ("B1", "G", "1F")])
def test_a_basement_is_located_as_well_as_floors_numbered_from_nought(names):
    def located(names):
        sensors = SENSORS.assign(floor=[names[floor + 1] for floor in SENSORS["floor"]])
        model = locbin.train(no_survey=True, sensors=sensors)
        assert stacked(model._trained.plan) == list(names)
        found = model.locate(READINGS.drop(columns=["x", "y", "floor"]), targets=1)
        return found.assign(floor=[names.index(str(floor)) - 1 for floor in found["floor"]])

    found = located(names)
    plain = located(("0", "1", "2"))
    assert found["floor"].tolist() == READINGS["floor"].tolist()
    assert found["status"].tolist() == plain["status"].tolist()
    np.testing.assert_allclose(found[["x", "y"]], plain[["x", "y"]], atol=0.01)


def test_a_surveyed_basement_is_below_the_other_floors():
    assert stacked(locbin.train(READINGS[::-1], sensors=SENSORS)._trained.plan) == ["-1", "0", "1"]


@pytest.mark.parametrize(
    ("mentioned", "upwards"),
    [(["G", "1", "B1"], ["B1", "G", "1"]), (["shop", "1", "flat"], ["shop", "1", "flat"])],
)
def test_a_plan_stacks_floors_by_name_if_all_names_tell_and_its_first_stays_the_default(mentioned, upwards):
    rooms = "".join(f'[[rooms]]\nfloor = "{floor}"\nrectangle = [0, 0, 4, 4]\n' for floor in mentioned)
    site = site_of(rooms + '[[sensors]]\nname = "a"\nx = 1\ny = 1', "plan.toml")
    assert stacked(site.plan) == upwards and site.sensors.places.floors == mentioned[:1]


@pytest.mark.parametrize("floors", [", floors: [up]", ", floors: [main, up]", ""])
def test_a_fob_beside_the_node_of_a_floor_without_rooms_is_upstairs(floors):
    Path("config.yaml").write_text(BARE.replace(", floors: [up]", floors))
    model = locbin.train(no_survey=True, plan="config.yaml")
    assert model.sensors().set_index("sensor").loc["loft", "floor"] == "up"
    assert model.locate(FIXTURES / "bare-floor.csv")["floor"].tolist() == ["up"] * 3


def test_a_floor_with_neither_rooms_nor_a_node_is_passed_over():
    assert site_of(BARE.partition("  - {name: Loft")[0]).plan.floor_names == ["main"]


def test_a_node_that_also_serves_a_yard_stays_on_the_floor_with_rooms():
    yard = "floors:\n  - {id: yard, bounds: [[0, 4, 0], [12, 9, 2.5]]}\n"
    config = BARE.replace("floors:\n", yard).replace("floors: [main]", "floors: [yard, main]")
    assert site_of(config).sensors.places.floors == ["main", "up"]


@pytest.mark.parametrize("bounds", ["[[-9, -9, -9], [20, 20, 20]]", "[]"])
def test_a_node_whose_floor_is_no_storey_is_left_out_with_a_warning(bounds, caplog):
    site = site_of(BARE.replace(UPSTAIRS, bounds))
    assert site.plan.floor_names == ["main"] and "loft" not in site.sensors.names
    assert '"loft" is left out, as its floor "up" has no rooms' in caplog.text
