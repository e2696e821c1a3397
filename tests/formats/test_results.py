import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from locbin.cli.printing import print_result
from locbin.formats.output.results import ResultLayout, result_writer
from locbin.formats.outputs import Output
from locbin.formats.site_state import SiteState
from locbin.runtime.belief import NOBODY
from locbin.runtime.frame import Fix, Frame, Target


@pytest.fixture
def layout(model):
    return ResultLayout(model._trained)


@pytest.fixture
def fixes():
    """Two targets, of which one has no radius, and then nobody."""
    targets = (
        Target(0, 1, 1, "", 0.9, "a", radius_m=np.float32(1.234), room_probability=0.95),
        Target(1, 3, 1, "", 0.8, "b"),
    )
    levels = np.full(13, -70.0)
    two = Fix(Frame("0", levels), "ok", targets, NOBODY, levels, levels < 0, count_probability=0.87654)
    return [two, replace(two, frame=Frame("1", levels), status="empty", targets=(), count_probability=0.5)]


def written(name, layout, fixes):
    with result_writer(Output(name, "result"), layout) as write:
        for fix in fixes:
            write(fix)
    return Path(name).read_text().splitlines()


def test_tables_end_in_the_radius_and_the_probabilities_of_the_count_and_the_room(layout, fixes, capsys):
    ends = [line.split(",")[-3:] for line in written("found.csv", layout, fixes)]
    assert ends == [
        ["radius", "count_probability", "room_probability"],
        ["1.23", "0.877", "0.95"],
        ["", "0.877", ""],
        ["", "0.5", ""],
    ]
    rows = [row for fix in fixes for row in layout.as_rows(fix)]
    pd.testing.assert_frame_equal(
        layout.as_data_frame(rows).iloc[:, -3:], pd.read_csv("found.csv").iloc[:, -3:]
    )
    print_result(rows, layout.columns)
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].split()[-3:] == ends[0] and printed[2].split()[-3:] == ["1.23", "0.88", "0.95"]


def test_json_and_the_state_of_the_site_carry_them_too(layout, fixes):
    site = SiteState(layout)
    site.add(fixes[0])
    for record in json.loads(written("found.jsonl", layout, fixes)[0]), site.snapshot():
        assert [target["radius"] for target in record["targets"]] == [1.23, None]
        assert record["count_probability"] == 0.877
