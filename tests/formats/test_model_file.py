import json
import zipfile
from dataclasses import dataclass, fields
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS, FIXTURES, SCENARIOS

import locbin
from locbin.formats import model_schema as schema
from locbin.formats.model_file import load_model, save_model
from locbin.formats.model_parts import NUMBER, Field, Part
from locbin.formats.model_schema import FORMAT_VERSION


def rewritten(source, member, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile("changed.locbin", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return "changed.locbin"


def edited(source, change):
    def edit(text):
        document = json.loads(text)
        change(document["model"])
        return json.dumps(document)

    return rewritten(source, "model.json", edit)


def parts_under(kind):
    if not isinstance(kind, Part):
        return parts_under(kind.kind) if hasattr(kind, "kind") else []
    return [kind, *(part for field in kind.fields.values() for part in parts_under(field))]


def npy(array):
    data = BytesIO()
    np.save(data, array)
    return data.getvalue()


def test_a_saved_model_locates_as_the_original_and_saves_to_the_same_bytes(model, model_file, readings):
    loaded = locbin.load(model_file)
    pd.testing.assert_frame_equal(loaded.locate(readings), model.locate(readings))
    loaded.save("again.locbin")
    assert Path("again.locbin").read_bytes() == model_file.read_bytes()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_model_of_every_format_version_opens_whole(version):
    stored = locbin.load(FIXTURES / f"format-{version}.locbin")
    assert stored.dictionary().shape == (4, 8)
    found = stored.locate(FIXTURES / "two-rooms.csv", map="found.svg")
    assert found[["cell", "room"]].values.tolist() == [["West 1", "West"], ["East 2", "East"]]


def test_a_stored_check_of_sums_is_read():
    trained = locbin.load(FIXTURES / "format-7.locbin")._trained
    assert (trained.validation.counts_right, trained.tuning.count_power) == ((1, 0.75, 0.5), 1.25)


def test_a_stored_false_gain_and_share_of_neighbours_are_read():
    tuning = locbin.load(FIXTURES / "format-8.locbin")._trained.tuning
    assert (tuning.false_gain_db, tuning.nearest_share) == (2.5, 0.15)


def test_a_truncated_model_is_named(cli, model_file):
    Path("cut.locbin").write_bytes(model_file.read_bytes()[:5000])
    cli("inspect", "cut.locbin").failed_with("cut.locbin", "cut short")


def test_a_model_from_a_newer_version_asks_for_an_upgrade(cli, model_file):
    newer = rewritten(model_file, "model.json", lambda _: json.dumps({"version": FORMAT_VERSION + 1}))
    cli("inspect", newer).failed_with(newer, "newer locbin", "Upgrade")


def test_another_kind_of_file_is_not_taken_for_a_model(cli):
    Path("survey.csv").write_text("x,y\n")
    cli("inspect", "survey.csv").failed_with("not a locbin model")


@pytest.mark.parametrize("array", [np.array([{}], dtype=object), np.ones((13, 3))])
def test_a_pickle_or_an_array_of_the_wrong_shape_is_refused(model_file, array):
    with pytest.raises(locbin.LocbinError, match="damaged"):
        locbin.load(rewritten(model_file, "model/columns/0/power_mw.npy", lambda _: npy(array)))


def test_an_interrupted_save_leaves_the_old_model(model, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    Path("model.locbin").write_text("old")
    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save("model.locbin")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("model.locbin", "old")]


def test_the_schema_stores_every_attribute_of_every_class():
    for part in parts_under(schema.MODEL):
        stored = {field.attribute or key for key, field in part.fields.items()}
        assert stored == {field.name for field in fields(part.build)}, part.build


def test_an_old_file_opens_after_a_renaming_an_addition_and_a_migration(monkeypatch):
    @dataclass
    class Storey:
        name: str
        height_m: float
        loss_db: float = 10.0
        title: str = ""

    def in_feet(model):
        model["plan"]["floors"][1]["elevation_m"] /= 0.3048
        return model

    (floor,) = parts_under(schema.PLAN.fields["floors"])
    monkeypatch.setattr(floor, "build", Storey)
    monkeypatch.setitem(floor.fields, "elevation_m", Field(NUMBER, attribute="height_m"))
    monkeypatch.setitem(floor.fields, "loss_db", Field(NUMBER, since=FORMAT_VERSION + 1))
    monkeypatch.setitem(schema.MIGRATIONS, FORMAT_VERSION + 1, in_feet)
    monkeypatch.setattr(schema, "FORMAT_VERSION", FORMAT_VERSION + 1)
    save_model(load_model(FIXTURES / "two-floors-1.locbin"), "new.locbin")
    for path in (FIXTURES / "two-floors-1.locbin", "new.locbin"):
        assert load_model(path).plan.floors[1] == Storey("upper", 2.8 / 0.3048, 10.0)


def test_an_unknown_field_asks_for_an_upgrade_and_a_missing_one_is_damage(cli, model_file):
    newer = edited(model_file, lambda model: model["plan"].update(lifts=[]))
    cli("inspect", newer).failed_with(newer, "model/plan/lifts", "Upgrade")
    cli("inspect", edited(model_file, lambda model: model["plan"].pop("walls"))).failed_with(
        "damaged", "walls"
    )


def test_a_bug_in_loading_is_not_blamed_on_the_file(model_file, monkeypatch):
    monkeypatch.setattr(schema.SURVEY, "build", lambda **parts: int("bug"))
    with pytest.raises(ValueError, match="bug") as raised:
        locbin.load(model_file)
    assert not isinstance(raised.value, locbin.LocbinError)


def test_numpy_numbers_among_the_settings_are_saved():
    locbin.train(
        DATASETS / "survey.csv",
        plan=SCENARIOS / "office.toml",
        cells=np.int64(4),
        eta=np.float32(2.5),
        coverage=np.float32(0.75),
        read=locbin.ReadOptions(not_heard=(np.int16(-99),)),
    ).save("model.locbin")
    trained = locbin.load("model.locbin")._trained
    assert (trained.settings.eta_db, trained.settings.coverage) == (2.5, 0.75)
    assert trained.settings.not_heard == (-99,) and trained.plan.cell_size_m == 4


@pytest.mark.parametrize("marker", ["nan", "inf", "-inf"])
def test_a_marker_that_is_no_number_is_refused(cli, marker):
    cli("train", DATASETS / "survey.csv", f"--not-heard={marker}").failed_with("--not-heard", marker)
