"""Damaged input gives a result or a locbin error, and a failed run leaves old files whole."""

import gzip
import json
import re
import signal
import subprocess
import zipfile
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import pandas as pd
import pytest
from conftest import DATASETS, FIXTURES, LOCBIN, run_process, wait_until
from hypothesis import given
from hypothesis import strategies as st
from test_plans import ESPRESENSE, feature, square

import locbin
from locbin.formats.plans.scenario import read_plan

MODEL = FIXTURES / "format-1.locbin"
WIDE = "time,cell,x,y,a,b\n" + "".join(
    f"{t},c{t % 4},{t % 4 * 2},{t % 2},-{50 + t},-{80 - t}\n" for t in range(8)
)
LONG = "time,x,y,sensor,rssi\n" + "".join(f"{t / 2},{t // 4},0,{'ab'[t % 2]},-{50 + t}\n" for t in range(16))
SCANS = "".join(
    json.dumps({"t": t, "d": "p", "l": f"r{t % 2}", "s": {"wifi": {"a": -50 - t}}}) + "\n" for t in range(4)
)
PLANS = {
    "plan.toml": (FIXTURES / "two-rooms.toml").read_text(),
    "plan.yaml": ESPRESENSE,
    "plan.geojson": json.dumps(
        {"features": [feature("Polygon", [square(0, 0, 6)], name="a"), feature("Point", [1, 1], name="s")]}
    ),
}
ODD = [
    "",
    '"',
    ",",
    "\n",
    "1e308",
    "-1e30",
    "nan",
    "inf",
    "0",
    "-1",
    "[]",
    "{}",
    "null",
    "true",
    "é",
    "\0",
    "x",
    "9" * 30,
]


@st.composite
def damaged(draw, data):
    """Tokens replaced by odd ones or by each other, and perhaps a changed byte or a lost end."""
    tokens = re.findall(rb"[\w.-]+|.", data, re.DOTALL)
    words = [i for i, token in enumerate(tokens) if token[-1:].isalnum()]
    for _ in range(draw(st.integers(1, 3))):
        tokens[draw(st.sampled_from(words))] = draw(
            st.sampled_from([odd.encode() for odd in ODD]) | st.sampled_from(tokens)
        )
    broken = bytearray(b"".join(tokens))
    if draw(st.integers(0, 3)) == 0:
        broken[draw(st.integers(0, len(broken) - 1))] = draw(st.integers(0, 255))
    return bytes(broken[: draw(st.integers(0, len(broken))) if draw(st.integers(0, 5)) == 0 else None])


def workbook():
    data = BytesIO()
    pd.read_csv(BytesIO(WIDE.encode())).to_excel(data, index=False)
    return data.getvalue()


@pytest.mark.parametrize(
    "original",
    [WIDE.encode(), LONG.encode(), SCANS.encode(), gzip.compress(WIDE.encode(), mtime=0), workbook()],
    ids=["wide", "long", "find3", "gzip", "xlsx"],
)
@given(data=st.data())
def test_a_damaged_table_gives_a_result_or_a_locbin_error(original, data):
    Path("table").write_bytes(data.draw(damaged(original)))
    with suppress(locbin.LocbinError):
        assert "cells" in locbin.train("table").describe()
    with suppress(locbin.LocbinError):
        assert set(locbin.load(MODEL).locate("table")["status"]) <= {
            "ok",
            "ambiguous",
            "empty",
            "unexplained",
        }


@given(
    damaged(b"sensor,x,y,z\na,0,0,2\nb,3,1,2\n"),
    damaged(b"frame,x,y,probability\n0,1,1,0.5\n1,2,2,1\n"),
    damaged(b"sensor,p,q\na,-50,-60\nb,-70,-55\n"),
)
def test_other_damaged_tables_do_too(sensors, result, dictionary):
    for name, content in {
        "survey": WIDE.encode(),
        "sensors": sensors,
        "result": result,
        "A": dictionary,
    }.items():
        Path(name).write_bytes(content)
    with suppress(locbin.LocbinError):
        assert len(locbin.train("survey", sensors="sensors").sensors()) == 2
    with suppress(locbin.LocbinError):
        assert locbin.evaluate("result", "result")["count_accuracy"] == 1
    with suppress(locbin.LocbinError):
        assert locbin.train(dictionary="A").dictionary().size > 0


@pytest.mark.parametrize("name", PLANS)
@given(data=st.data())
def test_a_damaged_plan_gives_a_plan_or_a_locbin_error(name, data):
    Path(name).write_bytes(data.draw(damaged(PLANS[name].encode())))
    with suppress(locbin.LocbinError):
        assert read_plan(name).plan.floors
        if name.endswith(".toml"):
            assert len(locbin.train(name).cells())


@given(st.data())
def test_a_damaged_model_gives_a_result_or_a_locbin_error(data):
    with zipfile.ZipFile(MODEL) as old, zipfile.ZipFile("inside.locbin", "w") as new:
        victim = data.draw(st.just("model.json") | st.sampled_from(old.namelist()))
        for name in old.namelist():
            new.writestr(name, data.draw(damaged(old.read(name))) if name == victim else old.read(name))
    Path("outside.locbin").write_bytes(data.draw(damaged(MODEL.read_bytes())))
    for path in ("inside.locbin", "outside.locbin"):
        with suppress(locbin.LocbinError):
            model = locbin.load(path)
            assert model.describe() and len(model.locate(FIXTURES / "two-rooms.csv"))


def places_in(value):
    """Each container in a document with each of its keys; of a long list, the first two."""
    keys = (
        list(value) if isinstance(value, dict) else range(len(value))[:2] if isinstance(value, list) else ()
    )
    return [place for key in keys for place in [(value, key), *places_in(value[key])]]


@pytest.mark.parametrize("odd", [None, "x", -1, 10**400, [], {}], ids=lambda odd: str(odd)[:4])
def test_a_model_with_any_one_value_replaced_gives_a_model_or_a_locbin_error(odd):
    with zipfile.ZipFile(FIXTURES / "two-floors-1.locbin") as old:
        members = {name: old.read(name) for name in old.namelist()}
    document = json.loads(members.pop("model.json"))
    for holder, key in places_in(document):
        sound = holder[key]
        holder[key] = odd
        with zipfile.ZipFile("odd.locbin", "w") as new:
            for name, content in {**members, "model.json": json.dumps(document)}.items():
                new.writestr(name, content)
        holder[key] = sound
        with suppress(locbin.LocbinError):
            assert locbin.load("odd.locbin").dictionary().shape[0] == 5


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.external
def test_being_stopped_leaves_the_old_result(model_file, how):
    Path("found.csv").write_text("old")
    words = [*LOCBIN, "locate", "-", "--model", model_file, "--out", "found.csv"]
    as_in_a_terminal = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        words, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=as_in_a_terminal
    ) as process:
        process.stdin.write((DATASETS / "readings.csv").read_bytes())
        process.stdin.flush()
        wait_until(lambda: len(list(Path().iterdir())) == 2)
        process.send_signal(how)
        assert process.wait(60) != 0 and b"Traceback" not in process.stderr.read()
    assert [path.name for path in Path().iterdir()] == ["found.csv"] and Path(
        "found.csv"
    ).read_text() == "old"


@pytest.mark.external
def test_a_closed_pipe_ends_quietly(model_file):
    with subprocess.Popen(
        [*LOCBIN, "locate", DATASETS / "readings.csv", "--model", model_file],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.close()
        errors = process.stderr.read()
    assert process.returncode == 1 and b"Traceback" not in errors and b"Exception" not in errors


@pytest.mark.external
def test_running_out_of_room_leaves_the_old_model():
    resource = pytest.importorskip("resource")
    Path("model.locbin").write_text("old")
    run = run_process("train", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)))
    assert (
        run.returncode == 1
        and "model.locbin: cannot be written" in run.stderr
        and "Traceback" not in run.stderr
    )
    assert [path.name for path in Path().iterdir()] == ["model.locbin"] and Path(
        "model.locbin"
    ).read_text() == "old"
