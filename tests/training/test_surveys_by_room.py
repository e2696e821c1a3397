"""A survey that names rooms, and may leave some out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import locbin

ROOMS = {"Hall": (0, 0, 3, 4), "Den": (3, 0, 10, 4), "Bed": (0, 4, 10, 8)}
MOUNTS_M = np.array([(0, 0), (10, 0), (10, 8), (0, 8)], float)
SENSORS = pd.DataFrame(MOUNTS_M, columns=["x", "y"]).assign(sensor=list("abcd"))


def heard_in(rooms, rows=30, seed=0, noise_db=1.5):
    rng = np.random.default_rng(seed)
    xy_m = np.vstack([rng.uniform(ROOMS[room][:2], ROOMS[room][2:], (rows, 2)) for room in rooms])
    apart_m = np.linalg.norm(xy_m[:, None] - MOUNTS_M, axis=2)
    level_dbm = rng.normal(-55 - 25 * np.log10(np.hypot(apart_m, 1)), noise_db)
    return pd.DataFrame(level_dbm, columns=list("abcd")).assign(cell=np.repeat(rooms, rows))


def located(model, **options):
    return model.locate(heard_in(list(ROOMS), seed=1).drop(columns="cell"), targets=1, **options)


@pytest.fixture
def plan():
    rooms = (f'{{ name = "{name}", rectangle = {list(corners)} }}' for name, corners in ROOMS.items())
    Path("plan.toml").write_text(f"rooms = [{', '.join(rooms)}]")
    return "plan.toml"


@pytest.mark.parametrize("has_plan", [False, True])
def test_a_survey_of_one_cell_warns_and_claims_nothing(plan, has_plan, caplog):
    model = locbin.train(heard_in(["Hall"]), plan=plan if has_plan else None)
    assert "only one place" in caplog.text
    assert "only one place" in model.describe()
    found = located(model)
    assert found["room_probability"].isna().all()
    assert "ok" not in set(found["status"])


@pytest.mark.parametrize("surveyed", [["Hall"], ["Hall", "Den"], list(ROOMS)], ids=len)
def test_the_cell_of_a_survey_by_room_is_the_room(plan, surveyed, caplog):
    found = located(locbin.train(heard_in(surveyed), plan=plan, sensors=SENSORS))
    assert found["cell"].tolist() == found["room"].tolist()
    assert set(found["room"]) == set(ROOMS)
    assert "The survey has" not in caplog.text


def test_with_the_sensors_positions_a_room_that_was_left_out_is_still_found(plan):
    truth = np.repeat(list(ROOMS), 30)
    shares_found = []
    for lacking in ROOMS:
        survey = heard_in([room for room in ROOMS if room != lacking], rows=60)
        found = located(locbin.train(survey, plan=plan, sensors=SENSORS))
        is_right = found["room"] == truth
        shares_found.append(is_right[truth == lacking].mean())
        assert is_right[found["status"] == "ok"].mean() > 0.9
    assert np.mean(shares_found) > 0.5


def test_cells_keep_the_surveys_spelling_of_a_room(plan):
    survey = heard_in(["Den", "Hall"])
    model = locbin.train(survey.assign(cell=survey["cell"].str.lower()), plan=plan)
    assert set(model.cells()["cell"]) == {"den", "hall", "Bed"}


def test_a_room_that_can_never_be_the_answer_is_named_until_it_is_surveyed(plan, caplog):
    model = locbin.train(heard_in(["Hall", "Den"]), plan=plan)
    assert "no rows from Bed" in caplog.text
    assert "no rows from" not in model.update(heard_in(["Bed"])).describe()


@pytest.mark.parametrize(("noise_db", "least", "most"), [(0.5, 0.93, 0.995), (12, 0.5, 0.86)])
def test_neighbours_that_agree_are_believed_as_far_as_held_out_rows_were_found(noise_db, least, most):
    model = locbin.train(heard_in(list(ROOMS), rows=80, noise_db=noise_db))
    assert least < located(model, method="knn")["room_probability"].max() < most
