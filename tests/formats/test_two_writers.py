"""No writer replaces a model's file that has changed since it was read."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import Barrier

import pytest
from conftest import FIXTURES, files_here

import locbin
from locbin.formats import files
from locbin.formats.model_file import load_model

FILE = Path("model.locbin")


@pytest.fixture(scope="module")
def flat():
    return locbin.train(FIXTURES / "flat.csv", plan=FIXTURES / "flat.yaml", cells=2)


def noted(model, note):
    return model._successor(replace(model._trained, notes=(note,)))


def notes_by_file():
    return {name: load_model(name).notes[0] for name in files_here()}


@pytest.mark.parametrize("words", [("learn", "--reset"), ("train", FIXTURES / "flat.csv", "--update")])
def test_a_command_keeps_both_models_if_the_file_changes_while_it_works(cli, flat, monkeypatch, words):
    def just_before_another_saves(path):
        trained = load_model(path)
        noted(flat, "theirs").save(FILE)
        return trained

    flat.save(FILE)
    monkeypatch.setattr("locbin._api.model.load_model", just_before_another_saves)
    cli(*words).failed_with("model.locbin has changed", "model.1.locbin")
    notes = notes_by_file()
    assert notes.pop("model.locbin") == "theirs" != notes.pop("model.1.locbin") and not notes


def test_a_model_that_stems_from_a_file_spares_it_once_changed_under_any_name(flat, monkeypatch):
    flat.save(FILE)
    ours = locbin.load(FILE).learn(reset=True).update(FIXTURES / "flat.csv")
    noted(flat, "theirs").save(FILE)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    for number in (1, 2):
        with pytest.raises(locbin.LocbinError, match=rf"model\.locbin has changed.*model\.{number}\.locbin"):
            ours.save(".." / FILE)
    assert load_model(".." / FILE).notes == ("theirs",)


def test_a_writers_own_saves_and_a_deleted_file_are_no_obstacle(flat):
    flat.save(FILE)
    loaded = locbin.load(FILE)
    noted(loaded, "first").save(FILE)
    noted(loaded, "second").save(FILE)
    FILE.unlink()
    noted(loaded, "third").save(FILE)
    noted(loaded, "fourth").save(FILE)
    assert notes_by_file() == {"model.locbin": "fourth"}


def test_a_model_replaces_a_file_that_it_was_not_read_from(flat):
    flat.save("other.locbin")
    ours = noted(locbin.load("other.locbin"), "ours")
    for _ in range(2):
        noted(flat, "theirs").save(FILE)
        ours.save(FILE)
    assert load_model(FILE).notes == ("ours",)


def test_writers_that_save_at_the_same_moment_lose_nothing(flat, monkeypatch):
    monkeypatch.setattr(files, "LOCK_WAIT_S", 600)
    flat.save(FILE)
    models = [noted(locbin.load(FILE), note) for note in "abcdefgh"]
    together = Barrier(len(models))
    monkeypatch.setattr(files.os, "fsync", lambda _: together.wait(60))
    with ThreadPoolExecutor(len(models)) as threads:
        saves = [threads.submit(model.save, FILE) for model in models]
    assert sum(save.exception() is None for save in saves) == 1
    assert sorted(notes_by_file().values()) == list("abcdefgh")


def test_a_lock_that_a_crash_left_behind_is_cleared(flat):
    Path(".model.locbin.lock").touch()
    noted(flat, "saved").save(FILE)
    assert notes_by_file() == {"model.locbin": "saved"} and not Path(".model.locbin.lock").exists()
