import gzip
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import LOCBIN, run_process
from radios import BAND, HOPS, Radio

import locbin
from locbin.formats.spectrum import receiver


def row(bins, low=100, step=10, clock="14:00:00", width=4):
    return f"2026-05-31, {clock}, {low}, {low + width * step}, {step:.2f}, 16, {bins}\n"


def levels(text, band, **options):
    Path("door.csv").write_text(text)
    unit = "dBn" if options.get("over_noise") else "dBr"
    return locbin.spectrum({"door": "door.csv"}, band, **options)[f"door ({unit})"].tolist()


def bursts(seed, frames=300):
    """A power that jumps now and then, and jitters."""
    rng = np.random.default_rng(seed)
    level_db = rng.uniform(0, 25, frames)[np.cumsum(rng.random(frames) < 0.1)]
    return 10 ** ((level_db + rng.normal(0, 0.3, frames)) / 10)


@pytest.mark.parametrize("tool", HOPS)
def test_each_tools_bins_are_added_as_power_and_a_carrier_in_two_hops_counts_once(tool):
    Radio(tool, noise_mw=2).write("door.csv", [0, 2, 98])
    table = locbin.spectrum({"door": "door.csv"}, BAND)
    assert table["time"].tolist() == [f"2026-05-31T14:00:{second}0" for second in (1, 2, 3)]
    assert table["door (dBr)"].tolist() == pytest.approx([3, 6, 20], abs=0.3)


@pytest.mark.parametrize(
    ("text", "band", "level_db"),
    [
        (row("0, 0, 0, 10, 10"), "100:140", 11.14),
        (row("0, 0, 10, 10"), "100:140", 13.42),
        (row("0, 10, 20, 30"), "110:130", 20.41),
        (row("0, 10, 20, 30"), "121:123", 20),
        (row("50, 0, 0, 0, 0, 50, 50"), (100, 140), 6.02),
        (row("7, 7", step=10**6, low=10**6, width=1), "1M:0.002G", 7),
    ],
)
def test_a_bin_counts_once_if_its_middle_is_in_the_band(text, band, level_db):
    assert levels(text, band) == [level_db]


def test_soapy_powers_first_bin_is_centred_on_its_low_end_and_may_be_linear():
    head = "2026-05-31, 14:00:00, 100.0, 140.0, 10.0, 16, "
    for bins in ("-90.0, -60.0, -90.0, -90.0", "1e-09, 1e-06, 1e-09, 1e-09"):
        assert levels(f"{head}{bins}\n", "106:114") == [-60]


def test_one_time_far_ahead_costs_no_later_sweep():
    clocks = ["14:00:00", "14:00:10", "19:00:00", "14:00:20", "14:00:30"]
    assert len(levels("".join(row("0, 0, 0, 0", clock=clock) for clock in clocks), "100:140")) == 4


def test_a_dash_is_standard_output_and_dot_slash_dash_a_file(cli):
    words = ("spectrum", Radio().write("door.csv", [1, 10]), "--band", BAND, "--out")
    printed = cli(*words, "-").out
    assert printed.startswith("time,door (dBr)\n")
    assert not Path("-").exists()
    assert cli(*words, "./-").out == ""
    assert Path("-").read_text() == printed


def test_a_file_that_starts_within_a_sweep_mixes_no_two_sweeps(caplog):
    hops = [
        row(", ".join([str(10 * i)] * 4), low, clock=f"14:00:0{i}") for i in range(3) for low in (100, 140)
    ]
    assert levels("".join(hops[1:]), "120:160") == [16.02, 26.02]
    assert "1 sweep passed over: a part of the band is missing" in caplog.text


def test_a_sweep_whose_settings_change_is_followed(caplog):
    later = [row("0, 0, 0, 0, 0, 0, 0, 0", step=5, width=8, clock=f"14:00:0{i}") for i in (2, 3)]
    text = row("0, 0, 0, 0") + row("0, 0, 0, 0", clock="14:00:01") + "".join(later)
    assert levels(text, "100:140") == [6.02, 6.02, 9.03, 9.03] and "settings change" in caplog.text


def test_bins_with_no_number_are_passed_over_with_a_count(caplog):
    bins = ["nan, 0, 0, 0", "0, -inf, -1.#J, 0", "-nan, -nan, inf, 0", "0, 0, 0, 0"]
    text = "".join(row(text, clock=f"14:00:0{i}") for i, text in enumerate(bins))
    assert levels(text, "100:140") == [4.77, 3.01, 6.02]
    assert "door.csv: 6 bins passed over" in caplog.text and "1 sweep passed over" in caplog.text


@pytest.mark.parametrize("tool", HOPS)
def test_a_file_cut_anywhere_in_its_last_sweep_gives_no_wrong_level(tool, caplog):
    radio = Radio(tool, gain_db=-40, noise_mw=1)
    band = (HOPS[tool][-1][0], HOPS[tool][-1][0] + 1.6e6)
    text = radio.sweep(10, 1) + radio.sweep(20, 1)
    (whole,) = set(levels(text, band))
    for cut in (*range(1, 12), *range(12, 420, 17)):
        assert set(levels(text[:-cut], band)) == {whole}
    assert len(levels(text[:-1], band)) == 2 and "1 line passed over: cut short" in caplog.text


def test_a_sweep_that_has_lost_the_carriers_bin_gives_no_level():
    bins = ["0, 30, 0, 0", "0, nan, 0, 0", "nan, 30, 0, 0"]
    assert (
        levels("".join(row(text, clock=f"14:00:0{i}") for i, text in enumerate(bins)), "100:140")
        == [30.01] * 2
    )


@pytest.mark.parametrize(
    ("signal_mw", "over_noise", "told"), [(0, False, True), (9, False, False), (0, True, False)]
)
def test_a_band_that_often_holds_only_noise_gets_a_note(signal_mw, over_noise, told, caplog):
    locbin.spectrum({"a": Radio(noise_mw=1).write("a.csv", [9, signal_mw])}, BAND, over_noise=over_noise)
    assert ("pass `over_noise=True`" in caplog.text) == told


def test_a_last_number_that_lost_its_digits_is_not_believed():
    assert levels(row("-30, -30, -30, -30") + row("-30, -30, -30, -3", clock="14:00:01")[:-1], "100:140") == [
        -23.98
    ]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(", ", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: f"Found 1 device(s):\n\n{text}User cancel, exiting...\n".encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(saved):
    Radio().write("door.csv", [1, 10])
    Path("door.csv").write_bytes(saved(Path("door.csv").read_text()))
    assert locbin.spectrum({"door": "door.csv"}, BAND)["door (dBr)"].tolist() == [0, 10]


def test_receivers_with_sweeps_of_their_own_are_put_in_the_same_windows():
    signal = np.repeat([1.0, 100, 10], 6)
    radios = {"a": Radio(), "b": Radio("soapy_power", 7, 3), "c": Radio("hackrf_sweep", 0.25, 0.1)}
    table = locbin.spectrum(
        {name: radio.write(f"{name}.csv", signal) for name, radio in radios.items()}, BAND
    )
    steady = [0, 1, 2, 3, 4, 7, 8, 9, 10, 13, 14, 15, 16, 17]
    assert len(table) == 18 and table.notna().all(axis=None)
    assert np.abs(table.iloc[steady, 1:].to_numpy() - 10 * np.log10(signal[steady, None])).max() < 0.02


def test_a_longer_window_averages_power():
    Radio().write("door.csv", [5, 1, 19])
    assert locbin.spectrum({"door": "door.csv"}, BAND, window=20)["door (dBr)"].tolist() == [6.99, 10]


def test_a_receiver_that_stops_leaves_blanks_and_a_note(caplog):
    files = {name: Radio().write(f"{name}.csv", np.ones(n)) for name, n in (("a", 9), ("b", 6), ("c", 4))}
    assert locbin.spectrum(files, BAND).count().tolist() == [6, 6, 6, 4]
    assert "c in 2" in caplog.text and "3 windows passed over" in caplog.text


@pytest.mark.parametrize("ahead_s", [0, 47, -130, 7200, -5.5 * 3600, 3600 + 64])
def test_a_clock_that_is_off_is_found_from_the_levels(ahead_s, caplog):
    files = {
        "a": Radio().write("a.csv", bursts(1)),
        "b": Radio("soapy_power", 4, 1, ahead_s).write("b.csv", bursts(1)),
    }
    table = locbin.spectrum(files, BAND)
    assert len(table) == 300 and (table["a (dBr)"] - table["b (dBr)"]).abs().median() < 0.2
    assert ("is corrected" in caplog.text) == bool(ahead_s) and "are not corrected" not in caplog.text


@pytest.mark.parametrize(
    "signals", [*((bursts(n), bursts(n + 50)) for n in range(8)), [np.tile([1, 1, 1, 1, 99, 99], 50)] * 2]
)
def test_levels_that_are_unrelated_or_periodic_move_no_clock(signals, caplog):
    locbin.spectrum(
        {name: Radio().write(f"{name}.csv", signal) for name, signal in zip("ab", signals, strict=True)}, BAND
    )
    assert "clocks could not be checked" in caplog.text


def test_files_that_share_no_time_are_refused_until_a_clock_is_given(cli):
    Radio().write("a.csv", np.ones(6))
    Radio(ahead_s=7200).write("b.csv", np.ones(6))
    words = ("spectrum", "a=a.csv", "b.csv", "--band", BAND, "--out", "out.csv")
    cli(*words).failed_with(
        "share no time", "a runs from 2026-05-31T14:00:10", "b runs from 2026-05-31T16", "--clock b="
    )
    assert not Path("out.csv").exists()
    assert cli(*words, "--clock", "b=+2h").code == 0 and len(pd.read_csv("out.csv").dropna()) == 6


def test_a_clock_that_is_days_off_is_named_and_not_corrected_unasked():
    files = {"a": Radio().write("a.csv", bursts(1)), "b": Radio(ahead_s=-172_800).write("b.csv", bursts(1))}
    with pytest.raises(locbin.LocbinError, match='would line up with `clock={"b": -172800}`'):
        locbin.spectrum(files, BAND)


def test_the_hour_that_comes_twice_in_autumn_is_kept_and_a_stray_time_is_not(caplog):
    clocks = ["02:59:40", "02:59:50", "02:00:00", "02:00:10", "01:10:00", "02:00:20"]
    assert len(levels("".join(row("0, 0, 0, 0", clock=clock) for clock in clocks), "100:140")) == 5
    assert (
        "goes back an hour at line 3" in caplog.text and "earlier than one before it (line 5)" in caplog.text
    )


def test_over_noise_gives_one_level_whatever_the_gain_and_none_for_noise_alone():
    radios = [
        Radio(tool, gain_db=gain_db, noise_mw=1, ripple_db=0.2)
        for tool, gain_db in zip(HOPS, (30, -110, -60), strict=True)
    ]
    files = {radio.tool: radio.write(f"{radio.tool}.csv", [0, 2, 100]) for radio in radios}
    table = locbin.spectrum(files, BAND, over_noise=True).iloc[:, 1:].to_numpy()
    assert np.isnan(table[0]).all() and table[1:] == pytest.approx(np.repeat([[3], [20]], 3, 1), abs=0.4)


@pytest.mark.parametrize("day", ["", "2026-05-31 "])
def test_spots_make_a_survey_without_the_sweeps_in_which_the_transmitter_was_carried(day, caplog):
    signal = [1, 1, 1, 1, 1000, 10, 10, 10, 10]
    files = {"a": Radio().write("a.csv", signal), "b": Radio(phase_s=5).write("b.csv", signal)}
    times = [("14:00:00", "14:00:40", "desk"), ("14:00:50", "14:01:30", "=door"), ("15:00", "15:01", "late")]
    Path("spots.csv").write_text(
        "From,To,Cell\n" + "".join(f"{day}{a},{day}{b},{cell}\n" for a, b, cell in times)
    )
    locbin.spectrum(files, BAND, spots="spots.csv", out="survey.csv")
    assert (
        pd.read_csv("survey.csv").iloc[:, 1:].to_numpy().tolist()
        == [["desk", 0, 0]] * 4 + [["'=door", 10, 10]] * 4
    )
    assert "1 spot passed over" in caplog.text and "(line 4)" in caplog.text


@pytest.mark.parametrize(
    ("spots", "phrase"),
    [
        ("from,to\n1,2", 'spots need the columns "from"'),
        ("from,to,x,y\n14:00,14:01,1,", "line 2: a spot needs"),
        ("from,to,cell\n14:01,14:00,a", 'line 2: "to" must be later'),
        ("from,to,cell\n14:00,14:02,a\n14:01,14:03,b", "line 3: this spot begins before"),
        ("from,to,cell\n16:00,16:02,a", "The spots run from 2026-05-31T16:00:00"),
    ],
)
def test_spots_that_cannot_work_are_refused(cli, spots, phrase):
    Path("spots.csv").write_text(spots)
    cli("spectrum", Radio().write("a.csv", [1] * 9), "--band", BAND, "--spots", "spots.csv").failed_with(
        phrase
    )


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        (
            "a=a.csv --band 868M:869M",
            "a.csv, from line 1: --band 868M:869M is not within the sweep, which covers 431.9M:435.9M",
        ),
        ("a=a.csv --band 435M:437M", "not within the sweep"),
        ("a=a.csv --band 433.8:434", "--band 433.8:434 is not within"),
        ("a=a.csv --band 434M:433M", "--band must be LOW:HIGH"),
        ("a=a.csv --band 431.9M:435.9M --over-noise", "beside the band"),
        ("a=empty.csv", "It is empty"),
        ("a=table.csv", "there is no row of rtl_power"),
        ("a=none.csv", "no such file"),
        ("a=a.csv b=a.csv", "the same file"),
        ("a=a.csv A=table.csv", "the same name"),
        ("time=a.csv", "another name"),
        ("a=a.csv --out a.csv", "would be overwritten"),
        ("a=a.csv --clock b=1", 'no sensor "b"'),
        ("a=a.csv --clock a=soon", "such as hall=-40"),
        ("a=a.csv --window 0", "--window must be 0.01 seconds"),
        ("a=a.csv --mqtt 127.0.0.1", "live --replay"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(cli, words, phrase):
    Radio().write("a.csv", [1] * 9)
    Path("empty.csv").touch()
    Path("table.csv").write_text("time,door\n1,-60\n")
    cli("spectrum", "--band", BAND, *words.split()).failed_with(phrase)


@pytest.mark.external
def test_a_pipe_is_read_and_the_table_printed():
    run = run_process("spectrum", "door=-", "--band", BAND, input=Radio().sweep(10, 10))
    assert run.stdout == "time,door (dBr)\n2026-05-31T14:00:10,10.0\n"


@pytest.mark.external
def test_stopping_a_pipe_keeps_what_has_come():
    command = [*LOCBIN, "spectrum", "door=-", "--band", BAND, "--out", "out.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as process:
        # More than a pipe holds, so the write ends only once the reading has begun.
        process.stdin.write("".join(Radio().sweep(second, 10) for second in range(400)))
        process.stdin.flush()
        process.terminate()
        process.wait(60)
    assert process.returncode == 0 and set(pd.read_csv("out.csv")["door (dBr)"]) == {10}


def test_memory_does_not_grow_with_the_files(monkeypatch):
    def peak(sweeps):
        for name in "ab":
            clocks = (f"14:{second // 60:02}:{second % 60:02}" for second in range(sweeps))
            Path(name).write_text("".join(row("0, 0, 0, 0", clock=clock) for clock in clocks))
        tracemalloc.start()
        locbin.spectrum({"a": "a", "b": "b"}, "100:140", out="out.csv")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    monkeypatch.setattr(receiver, "HEAD_SWEEPS", 50)
    monkeypatch.setattr("locbin.formats.text.PIECE_BYTES", 2_000)
    peak(60)
    assert peak(3000) < 1.2 * peak(300)


@pytest.mark.parametrize(
    "ends", ["2026-05-31 14:00:0{} CEST", "2026-05-31T12:00:0{}Z", "2026-05-31 14:00:0{}"]
)
def test_spots_are_put_on_the_receivers_clock_by_their_zone(ends):
    Path("a").write_text("".join(row("0, 0, 0, 0", clock=f"14:00:0{second}") for second in range(9)))
    spots = pd.DataFrame({"from": [ends.format(2)], "to": [ends.format(5)], "cell": ["den"]})
    survey = locbin.spectrum(
        {"a": "a"}, "100:140", spots=spots, read=locbin.ReadOptions(zone="Europe/Berlin")
    )
    assert survey["time"].str[-8:].tolist() == ["14:00:03", "14:00:04", "14:00:05"]
