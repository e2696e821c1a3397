from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from drawn import draw_two_walkers
from PIL import Image

import locbin


def texts_in(svg):
    return [text.text for text in ElementTree.parse(svg).iterfind(".//{*}text")]


@pytest.mark.parametrize(("name", "start"), [("m.png", b"\x89PNG"), ("m.svg", b"<?xml"), ("m.pdf", b"%PDF")])
def test_the_suffix_chooses_the_format(model, readings, name, start):
    model.locate(readings[:1], map=name)
    assert Path(name).read_bytes().startswith(start)


def test_the_map_has_rooms_sensors_targets_axes_in_metres_and_a_legend(model, readings):
    model.locate(readings, map="m.svg", frame=1)
    expected = {
        "Office: frame 1, 1 target (ok)",
        "Kitchen",
        "hall-2",
        "100%",
        "x (m)",
        "y (m)",
        "sensor",
        "wall",
    }
    assert expected <= set(texts_in("m.svg"))


def test_without_a_plan_the_target_is_drawn_where_it_is(survey, readings):
    def found_at(frame):
        locbin.train(survey).locate(readings, map="m.png", frame=frame)
        pixels = np.asarray(Image.open("m.png").convert("RGB"))[:-100]
        return np.argwhere((pixels == (0xD5, 0x5E, 0)).all(axis=2)).mean(axis=0)

    (corridor_row, corridor_column) = found_at(1)
    (kitchen_row, kitchen_column) = found_at(9)
    # From (19, 7) to (23, 3) is as far right as down.
    assert kitchen_row - corridor_row == pytest.approx(kitchen_column - corridor_column, rel=0.1)
    assert kitchen_row > corridor_row + 100


def test_cells_without_positions_cannot_be_drawn(survey, readings):
    with pytest.raises(locbin.LocbinError, match="no positions"):
        locbin.train(survey.drop(columns=["x", "y"])).locate(readings, map="m.png")


@pytest.mark.parametrize(("name", "tracks"), [("m.png", False), ("m.png", True), ("m.gif", True)])
def test_a_radius_is_drawn_as_a_circle_to_scale(model, name, tracks):
    def pixels(radius_m):
        draw_two_walkers(name, model, (radius_m, np.nan), tracks)
        return np.asarray(Image.open(name).convert("RGB"), dtype=int)

    dot = pixels(0.01)
    small, large = (np.ptp(np.argwhere(np.abs(pixels(r) - dot).max(axis=2) > 60), axis=0) for r in (2, 4))
    assert large == pytest.approx(2 * small, rel=0.05) and large[0] == pytest.approx(large[1], rel=0.05)
