import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.utils.estimator_checks import check_estimator

import locbin


@pytest.fixture
def rows(survey):
    return survey[survey["x"] < 8].groupby("cell").head(4)


def levels_of(rows):
    return rows.drop(columns=["time", "cell", "x", "y"], errors="ignore")


@pytest.mark.external
def test_it_passes_scikit_learns_checks():
    outcomes = check_estimator(locbin.Localizer(), on_fail=None, on_skip=None)
    failed = {
        each["check_name"]: str(each["exception"])[:300] for each in outcomes if each["status"] == "failed"
    }
    assert len(outcomes) > 40 and not failed


def test_levels_that_have_lost_their_minus_signs_are_asked_about(rows):
    with pytest.raises(locbin.LocbinError, match=r'Localizer\(levels="negated"'):
        locbin.Localizer().fit(-levels_of(rows), rows["cell"])


def test_positions_are_cross_validated_on_points_that_were_held_out(rows):
    places = rows[["x", "y"]]
    found = cross_val_predict(
        locbin.Localizer(), levels_of(rows), places, groups=rows["cell"], cv=GroupKFold(3)
    )
    assert 0.3 < np.linalg.norm(found - places.to_numpy(), axis=1).mean() < 3


def test_named_cells_are_classes_with_probabilities(rows):
    rooms = rows["cell"].str.split().str[0]
    folds = KFold(2, shuffle=True, random_state=0)
    chances = cross_val_predict(locbin.Localizer(), levels_of(rows), rooms, cv=folds, method="predict_proba")
    assert np.allclose(chances.sum(axis=1), 1)
    assert np.mean(np.unique(rooms)[chances.argmax(axis=1)] == rooms) > 0.9


def test_a_grid_search_finds_that_the_transmitter_is_as_strong_as_the_surveys(rows):
    search = GridSearchCV(
        locbin.Localizer(), {"gain_db": [-20, 0]}, cv=KFold(2, shuffle=True, random_state=0)
    )
    search.fit(levels_of(rows).to_numpy(), rows[["x", "y"]].to_numpy())
    assert search.best_params_ == {"gain_db": 0} and -1.5 < search.best_score_ <= 0
    assert not hasattr(search.best_estimator_, "predict_proba")


def test_columns_come_back_in_the_order_given_and_degrees_are_refused(rows):
    levels = levels_of(rows)
    fitted = locbin.Localizer().fit(levels, rows[["y", "x"]])
    assert np.abs(fitted.predict(levels) - rows[["y", "x"]]).to_numpy().mean() < 0.3
    assert fitted.score(levels, rows[["y", "x"]]) > -0.5
    with pytest.raises(locbin.LocbinError, match="metres"):
        fitted.fit(levels, rows[["y", "x"]].set_axis(["lat", "lon"], axis=1))


def test_floors_come_back_as_they_were_given_and_a_silent_row_gets_an_answer(rows):
    places = rows[["x", "y"]].assign(floor=(rows["y"] > 7).astype(int))
    levels = levels_of(rows)
    found = locbin.Localizer().fit(levels, places).predict(pd.concat([levels, levels[:1] * np.nan]))
    assert (found[:-1, 2] == places["floor"]).all() and np.isfinite(found[-1].astype(float)).all()
