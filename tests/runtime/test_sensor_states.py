"""A sensor's state has one owner, so no two features may disagree about it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import run_process

import locbin
from locbin._api.kept_model import on_the_plan
from locbin.runtime.frame import Frame
from locbin.runtime.health.findings import Findings
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline

POINTS_M = np.mgrid[1:14:2, 1:10:2].reshape(2, -1).T.astype(float)
MOUNTS_M = [(0, 0), (7, 0), (14, 0), (14, 5), (14, 10), (7, 10), (0, 10), (0, 5), (4, 4), (10, 6)]
NAMES = list("abcdefghij")


class Site:
    """The truth: where each sensor hangs, how much too high it reads, and which are dead or stuck."""

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.mounts_m = np.array(MOUNTS_M, float)
        self.offset_db = np.zeros(len(NAMES))
        self.multipath_db = self.rng.normal(0, 1.5, (len(POINTS_M), len(NAMES)))
        self.broken = {}
        self.room = "Hall"
        self.width_m = 14

    @property
    def level_dbm(self):
        apart_m = np.linalg.norm(POINTS_M[:, None] - self.mounts_m, axis=2)
        return -50 - 22 * np.log10(np.hypot(apart_m, 1)) + self.multipath_db + self.offset_db

    def heard(self, points):
        level_dbm = self.rng.normal(self.level_dbm[points], 0.3).round(1)
        return pd.DataFrame(level_dbm, columns=NAMES).assign(**self.broken)

    def survey(self, points=None):
        rows = np.repeat(np.arange(len(POINTS_M)) if points is None else points, 6)
        return self.heard(rows).assign(x=POINTS_M[rows, 0], y=POINTS_M[rows, 1])

    def log(self, frames=140):
        self.points = self.rng.integers(len(POINTS_M), size=frames)
        return self.heard(self.points).assign(target="tag")

    def sensors(self):
        return pd.DataFrame(self.mounts_m, columns=["x", "y"]).assign(sensor=NAMES)

    def plan(self):
        Path("plan.toml").write_text(
            f'rooms = [{{ name = "{self.room}", rectangle = [0, 0, {self.width_m}, 10] }}]'
        )
        return "plan.toml"

    def error_db(self, model):
        """Per sensor and point, in the order of the survey's points."""
        return model.dictionary().to_numpy().T - self.level_dbm


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    site = Site()
    plan = tmp_path_factory.mktemp("site") / "plan.toml"
    plan.write_text('rooms = [{ name = "Hall", rectangle = [0, 0, 14, 10] }]')
    return locbin.train(site.survey(), sensors=site.sensors(), plan=plan)


def play(pipeline, log):
    return [pipeline.locate(Frame("", levels, tag="tag")) for levels in log[NAMES].to_numpy(float)]


def faults(fix):
    return {NAMES[fault.sensor]: fault.kind for fault in fix.faults}


def share_on_the_spot(fixes, points):
    return np.mean([np.allclose(fix.places.xy_m, POINTS_M[p]) for fix, p in zip(fixes, points, strict=True)])


def test_a_stuck_sensor_does_not_spoil_a_devices_gain(surveyed):
    site = Site()
    fixes = play(Pipeline(surveyed._trained, Options()), site.log(60).assign(c=-99))
    assert faults(fixes[-1]) == {"c": "stuck"} and share_on_the_spot(fixes[20:], site.points[20:]) == 1


def test_one_loud_sensor_is_corrected_and_no_other(surveyed):
    site = Site()
    site.offset_db[3] = 12
    fixes = play(Pipeline(surveyed._trained, Options(offset="auto")), site.log(60))
    assert {name for fix in fixes for name in faults(fix)} == {"d"}
    assert fixes[-1].faults[0].level_db == pytest.approx(12, abs=0.5)


def test_a_fault_outlives_a_new_model_and_another_sensors_going_offline(surveyed):
    site = Site()
    pipeline = Pipeline(surveyed._trained, Options())
    site.offset_db[3] = 12
    play(pipeline, site.log(20))
    pipeline.use(replace(surveyed._trained))
    pipeline.listen_to(np.arange(len(NAMES)) != 0)
    (fix,) = play(pipeline, site.log(1))
    assert faults(fix) == {"d": "offset"} and not fix.listening[[0, 3]].any()


def test_an_offset_that_a_new_model_has_learnt_is_not_corrected_again(surveyed):
    site = Site()
    pipeline = Pipeline(surveyed._trained, Options(offset="auto"))
    site.offset_db[3] = 8
    play(pipeline, site.log(30))
    pipeline.use(surveyed.learn(site.log())._trained)
    fixes = play(pipeline, site.log(5))
    assert not fixes[0].faults and share_on_the_spot(fixes, site.points) == 1


def test_a_drift_is_counted_once_and_a_new_survey_is_believed(surveyed):
    site = Site()
    before = surveyed.learn(site.log())
    site.offset_db[0] = 6
    assert np.abs(site.error_db(surveyed.learn(site.log()).update(site.survey()))).max() < 0.6
    assert np.abs(site.error_db(before.update(site.survey()).learn(site.log(30)))).max() < 0.6


def test_a_moved_sensor_rests_on_the_survey_again_once_most_of_it_is_new(surveyed):
    site = Site()
    site.mounts_m[0] = 5, 8
    moved = surveyed.learn(site.log(), sensors=site.sensors())
    assert "survey most points again" in moved.update(site.survey(range(5))).describe()
    assert np.abs(site.error_db(moved.update(site.survey()))).max() < 0.6


@pytest.mark.parametrize("level", [-45, np.nan])
def test_a_sensor_that_fails_during_a_log_teaches_nothing_from_then_on(level):
    site = Site()
    cold = locbin.train(no_survey=True, sensors=site.sensors(), plan=site.plan())
    log = site.log(200)
    sound, failed = (
        cold.learn(rows).dictionary()
        for rows in (log, log.assign(e=log["e"][:40].reindex(log.index, fill_value=level)))
    )
    assert (failed - sound).loc["e"].abs().mean() < 1.5


@pytest.mark.parametrize(("level", "points"), [(-45, 2), (np.nan, 8)])
def test_a_sensor_that_fails_during_an_update_keeps_its_levels_and_is_named(surveyed, caplog, level, points):
    updated = surveyed.update(Site().survey(range(points)).assign(e=level))
    assert np.allclose(updated.dictionary().loc["e"], surveyed.dictionary().loc["e"], atol=1e-3)
    assert 'Sensor "e" is' in caplog.text


def test_each_failure_is_named_however_many_there_were_before(surveyed):
    log = Site().log(200)
    log.loc[5:, ["a", "b", "c"]] = np.nan
    log.loc[[*range(40, 80), *range(140, 200)], "j"] = -50
    findings = Findings(tuple(NAMES))
    said = [line for fix in play(Pipeline(surveyed._trained, Options()), log) for line in findings.add(fix)]
    assert [line.split('"')[1] for line in said] == [*"abcjj"]


@pytest.mark.parametrize("mended", range(24, 34, 3))
def test_a_sensor_that_sticks_from_the_start_is_named_once_and_not_blamed_after_it_is_mended(
    surveyed, mended
):
    log = Site().log(60)
    findings = Findings(tuple(NAMES))
    log[NAMES] += np.random.default_rng(0).normal(0, 1.5, (60, len(NAMES)))  # A step off the surveyed spots.
    log.loc[:mended, "j"] = -40
    said = [line for fix in play(Pipeline(surveyed._trained, Options()), log) for line in findings.add(fix)]
    assert [line for line in said if "Sensor" in line] == ['Sensor "j" is stuck at -40 dBm, and is left out.']


def test_with_only_three_sensors_a_stuck_one_is_named_and_one_that_clips_is_not(caplog):
    site = Site()
    survey, log = (table.drop(columns=NAMES[3:]) for table in (site.survey(), site.log()))
    clipped = {"a": lambda table: table["a"].clip(lower=-66)}
    model = locbin.train(survey.assign(**clipped))
    model.locate(log.assign(**clipped).sort_values("a"))
    assert "Sensor" not in caplog.text
    model.locate(log.assign(b=-70))
    assert 'Sensor "b" is stuck' in caplog.text


def test_a_sensor_that_says_it_is_online_is_not_taken_for_dead(surveyed):
    pipeline = Pipeline(surveyed._trained, Options())
    everyone = np.ones(len(NAMES), bool)
    pipeline.listen_to(everyone, online=everyone)
    assert not play(pipeline, Site().log(40).assign(a=np.nan))[-1].faults


def test_a_gain_is_estimated_unless_one_is_given(surveyed):
    site = Site()
    site.offset_db[:] = -8
    log = site.log(30)
    assert "ok" not in set(surveyed.locate(log, gain_db=0)["status"])
    found = surveyed.locate(log)
    assert np.allclose(found[["x", "y"]][10:], POINTS_M[site.points[10:]])


class History:
    """What happens to a site and its model. `owed` holds the sensors whose rows may be out of date."""

    def __init__(self, model, seed):
        self.site = Site()
        self.model = model
        self.rng = np.random.default_rng(seed)
        self.pipeline = Pipeline(model._trained, Options())
        self.drifted = set()
        self.moved = set()

    def sound(self):
        troubled = {*self.site.broken, *self.drifted, *self.moved}
        return [name for name in NAMES if name not in troubled]

    def fail(self):
        if len(self.sound()) > 8:
            self.site.broken[str(self.rng.choice(self.sound()))] = self.rng.choice([np.nan, -47.0])

    def mend(self):
        self.site.broken = {}

    def drift(self):
        if len(self.sound()) > 8:
            name = str(self.rng.choice(self.sound()))
            self.site.offset_db[NAMES.index(name)] += self.rng.choice([-7, 7])
            self.drifted.add(name)

    def move(self):
        if len(self.sound()) > 8:
            name = str(self.rng.choice(self.sound()))
            row = NAMES.index(name)
            self.site.mounts_m[row] = (self.site.mounts_m[row] + [6, 4]) % [14, 10]
            self.moved.add(name)
            self.learn()

    def learn(self):
        self.model = self.model.learn(self.site.log(), sensors=self.site.sensors())
        self.drifted &= set(self.site.broken)

    def survey_again(self):
        self.model = self.model.update(self.site.survey())
        self.drifted &= set(self.site.broken)
        self.moved &= set(self.site.broken)

    def survey_a_part(self):
        if not self.drifted:  # A part cannot tell a sensor's drift from a change in the building.
            self.model = self.model.update(
                self.site.survey(self.rng.choice(len(POINTS_M), 12, replace=False))
            )

    def edit_the_plan(self):
        self.site.room += "s"
        self.site.width_m += self.rng.choice([0, 0.5])
        given = self.model._trained.sensors_as_given
        sensors = pd.DataFrame(given.places.xy_m, columns=["x", "y"]).assign(sensor=NAMES)
        fresh = locbin.train(no_survey=True, plan=self.site.plan(), sensors=sensors)
        self.model = locbin.Model(on_the_plan(self.model._trained, fresh._trained))

    def save_and_open(self):
        self.model.save("model.locbin")
        self.model = locbin.load("model.locbin")

    EVENTS = (fail, mend, drift, move, learn, survey_again, survey_a_part, edit_the_plan, save_and_open)

    def check(self, events):
        """The model is the truth wherever it can know it, and one pipeline that has seen it all agrees."""
        error_db = pd.DataFrame(np.abs(self.site.error_db(self.model)), columns=NAMES).mean()
        assert error_db.drop([*self.drifted, *self.moved]).max() < 1, events
        assert error_db[list(self.moved)].le(3.5).all(), events
        self.pipeline.use(self.model._trained)
        fixes = play(self.pipeline, self.site.log(50))
        assert set(faults(fixes[-1])) - self.moved <= {*self.site.broken, *self.drifted}, events
        assert set(faults(fixes[-1])) >= set(self.site.broken), events
        assert share_on_the_spot(fixes[30:], self.site.points[30:]) >= 0.9, events


@pytest.mark.parametrize("seed", range(5))
def test_whatever_happens_to_the_sensors_and_the_model_each_fault_is_counted_once(surveyed, seed):
    history = History(surveyed, seed)
    events = []
    for event in history.rng.permutation(History.EVENTS):
        event(history)
        events.append(event.__name__)
        history.check(events)


@pytest.mark.external
def test_a_file_and_a_stream_agree_through_faults_of_a_tagged_device(surveyed):
    log = Site().log(120)
    log.loc[10:60, "a"] = np.nan
    log.loc[30:, "b"] = -48
    log.loc[70:, "c"] += 10
    surveyed.save("model.locbin")
    surveyed.locate(log, offset="auto", out="found.jsonl")
    stream = run_process("locate", "-", "--offset", "auto", input=log.to_csv(index=False))
    assert stream.stdout == Path("found.jsonl").read_text() and stream.stderr.count("Sensor") >= 3


def test_a_level_that_is_held_for_a_resting_device_is_not_stuck_while_another_device_moves(surveyed):
    site = Site()
    pipeline = Pipeline(surveyed._trained, Options())
    resting_dbm = site.heard([0]).to_numpy(float)[0]
    for walker_dbm in site.log(12).assign(a=np.nan)[NAMES].to_numpy(float):
        pipeline.locate(Frame("", walker_dbm, tag="walker"))
        assert not pipeline.locate(Frame("", resting_dbm, tag="keys")).faults


def test_a_move_and_a_drift_outlast_a_new_outline_of_the_plan(surveyed):
    history = History(surveyed, seed=0)
    history.drift()
    history.move()
    history.site.width_m += 1
    history.edit_the_plan()
    history.check("the plan was edited")
    assert np.allclose(history.model.sensors()[["x", "y"]], history.site.mounts_m)
