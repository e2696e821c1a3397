import os
import sys

from conftest import DATASETS

from locbin._common.feedback import show_progress, waiting


def test_a_narrow_terminal_gets_fewer_columns_and_whole_words(cli, model_file, monkeypatch):
    wide = cli("locate", DATASETS / "readings.csv", "--model", model_file).out
    monkeypatch.setattr("locbin.cli.printing.WIDTH_OFF_A_TERMINAL", 80)
    narrow = cli("locate", DATASETS / "readings.csv", "--model", model_file).out
    assert "room_probability" in wide and "room_probability" not in narrow
    assert len(narrow.splitlines()) == len(wide.splitlines())
    assert narrow.count("Open office 12") == wide.count("Open office 12") > 0


def test_work_with_no_steps_is_named_in_a_terminal(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with os.fdopen(terminal, "w", encoding="utf-8") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        showing = show_progress.set(True)
        with waiting("compiling"):
            pass
        show_progress.reset(showing)
        assert b"compiling" in os.read(screen, 10_000)
    os.close(screen)
