import json
import zipfile
from dataclasses import dataclass, fields, is_dataclass
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATASETS, FIXTURES, SCENARIOS
from pydantic import TypeAdapter

import locbin
from locbin.formats import model_schema as schema
from locbin.formats.model_archive import NUMBER, TEXT, Archive, Field, part
from locbin.formats.model_file import load_model, save_model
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


def parts_in(value, stored):
    """Each object of a model, with what the file has for it."""
    if isinstance(value, tuple) and isinstance(stored, list):
        return [each for pair in zip(value, stored, strict=True) for each in parts_in(*pair)]
    if not is_dataclass(value):
        return []
    pairs = [(getattr(value, key), stored[key]) for key in stored if hasattr(value, key)]
    return [(value, stored), *(each for pair in pairs for each in parts_in(*pair))]


def document_of(path):
    with zipfile.ZipFile(path) as members:
        return json.loads(members.read("model.json"))["model"]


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


def test_a_model_from_the_first_writer_of_format_3_keeps_what_its_check_found():
    path = FIXTURES / "checked-3.locbin"
    stored = document_of(path)
    model = locbin.load(path)
    assert model._trained.validation.mean_error_m == stored["validation"]["mean_error_m"]
    assert model._trained.tuning.false_gain_db == pytest.approx(stored["tuning"]["gain_error_db"] / 1.645)
    assert model.locate(model.dictionary().iloc[:, 0], targets=1)["cell"].tolist() == [
        model.cells()["cell"][0]
    ]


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
        locbin.load(
            rewritten(model_file, document_of(model_file)["columns"][0]["power_mw"], lambda _: npy(array))
        )


def test_an_interrupted_save_leaves_the_old_model(model, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    Path("model.locbin").write_text("old")
    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save("model.locbin")
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("model.locbin", "old")]


@pytest.mark.parametrize("name", ["format-8", "learnt-2", "two-floors-1"])
def test_the_schema_stores_every_attribute_of_every_class(name):
    trained = load_model(FIXTURES / f"{name}.locbin")
    save_model(trained, "new.locbin")
    for value, stored in parts_in(trained, document_of("new.locbin")):
        assert len(stored) == len(fields(value)), type(value)


def test_an_old_part_opens_after_a_renaming_and_an_addition():
    @dataclass
    class Storey:
        name: str
        height_m: float
        loss_db: float = 10.0

    kinds = {
        "name": TEXT,
        "elevation_m": Field(NUMBER, attribute="height_m"),
        "loss_db": Field(NUMBER, since=2),
    }
    storey = TypeAdapter(part(Storey, **kinds))
    old = {"name": "upper", "elevation_m": 2.8}
    assert storey.validate_python(old, context=Archive(None, 1)) == Storey("upper", 2.8, 10.0)
    assert storey.dump_python(Storey("upper", 2.8, 7)) == old | {"loss_db": 7}


def test_an_old_file_is_migrated(monkeypatch):
    def in_feet(model):
        model["plan"]["floors"][1]["elevation_m"] /= 0.3048
        return model

    monkeypatch.setitem(schema.MIGRATIONS, FORMAT_VERSION + 1, in_feet)
    monkeypatch.setattr(schema, "FORMAT_VERSION", FORMAT_VERSION + 1)
    save_model(load_model(FIXTURES / "two-floors-1.locbin"), "new.locbin")
    for path in (FIXTURES / "two-floors-1.locbin", "new.locbin"):
        assert load_model(path).plan.floors[1].elevation_m == 2.8 / 0.3048


def test_an_unknown_field_asks_for_an_upgrade_and_a_missing_one_is_damage(cli, model_file):
    newer = edited(model_file, lambda model: model["plan"].update(lifts=[]))
    cli("inspect", newer).failed_with(newer, "model/plan/lifts", "Upgrade")
    cli("inspect", edited(model_file, lambda model: model["plan"].pop("walls"))).failed_with(
        "damaged", "walls"
    )


def test_a_bug_in_loading_is_not_blamed_on_the_file(model_file, monkeypatch):
    monkeypatch.setattr(schema.Survey, "__init__", lambda self, **parts: int("bug"))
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
