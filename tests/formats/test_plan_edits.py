"""Saving a plan changes only the lines that were edited."""

import re
import tomllib
from pathlib import Path

import pytest
from conftest import FIXTURES, SCENARIOS, files_here
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from locbin.formats.plans.drafts import Draft, PlanFile
from locbin.formats.plans.toml_edit import with_entries

INTERLEAVED = (FIXTURES / "comments.toml").read_text()
COMMENTED = (FIXTURES / "commented.toml").read_text()
ODD = '''name = """a [[rooms]] "#1
[[rooms]]"""
walls = [ # opening
  {points=[[0,0],[1,1]],material='brick'} , {"points" = [ [2, 2], # inner
     [3, 3] ]},
  # above
  { points = [[4, 4], [5, 5]], loss_db = 1_0 } # last
] # closing
no_go = []
  [[ "rooms" ]] # header
  name = "a # b = [c"
  doors = [
     # none yet
  ]
[[pictures]]
file = 'a.png'
[cells]
size = 2
[[pictures.anchors]]
pixel = [0, 0]
at = [0, 0]
[[pictures.anchors]]
pixel = [1, 1]
at = [2, 2]'''


def saved(text, edit):
    Path("site.toml").write_text(text)
    file = PlanFile(Path("site.toml"))
    draft = file.draft()
    edit(draft["lists"])
    file.save(Draft(base=draft["version"], seen=draft["version"], lists=draft["lists"]))
    return Path("site.toml").read_text()


def test_renaming_a_room_changes_one_line_and_keeps_the_version_before():
    text = INTERLEAVED
    for name in ("Lobby", "Porch"):
        before = text
        text = saved(text, lambda lists, name=name: lists["rooms"][1].update(name=name))
        assert text == INTERLEAVED.replace('"Hall"', f'"{name}"')
        assert Path("site.previous.toml").read_text() == before
    assert files_here() == ["site.previous.toml", "site.toml"]


def test_every_comment_stays_when_corners_doors_and_rooms_change():
    def edit(lists):
        kitchen, living, _, bath = lists["rooms"]
        kitchen["doors"].append([0, 6])
        del living["rectangle"], living["material"], living["doors"]
        living["polygon"] = [[4, 4], [10, 4], [11, 8], [4, 8]]
        bath["polygon"][1:2] = [[10, 0], [11, 2]]
        bath["doors"] = [[5, 2]]
        del lists["rooms"][2]

    expected = (
        COMMENTED.replace("[2, 4]]", "[2, 4], [0, 6]]")
        .replace("rectangle = [4, 4, 10, 8]", "polygon = [[4, 4], [10, 4], [11, 8], [4, 8]]")
        .replace('material = "drywall"  # ask the landlord\ndoors = [[7, 4]]', "# ask the landlord")
        .replace("outer corner\n", "outer corner\n  [11, 2],\n")
        .replace('"drywall"\n\n# ---------- Sensors', '"drywall"\ndoors = [[5, 2]]\n\n# ---------- Sensors')
    )
    assert saved(COMMENTED, edit) == re.sub(r'\[\[rooms]]\nname = "Bedroom"\n(.+\n)+', "", expected)


def test_an_entry_of_an_inline_list_has_its_own_line():
    text = (SCENARIOS / "office.toml").read_text()

    def edit(lists):
        lists["sensors"][:1] = []
        lists["sensors"].append({"name": "new", "x": 1, "y": 2})

    before = text.splitlines()
    after = saved(text, edit).splitlines()
    assert [line for line in after if line not in before] == ['    { name = "new", x = 1, y = 2 },']
    assert len(after) == len(before)


LEAVES = st.integers(0, 3) | st.sampled_from([0.5, 'a "#b', "é\n", [], [1, 2], [[0, 0], [1, 2]]])


def changed(draw, value):
    """The value with some of its parts dropped, added or replaced."""
    if isinstance(value, dict):
        kept = {key: changed(draw, each) for key, each in value.items() if draw(st.integers(0, 5))}
        return draw(st.dictionaries(st.sampled_from(["polygon", "new key"]), LEAVES, max_size=2)) | kept
    if isinstance(value, list):
        kept = [changed(draw, each) for each in value if draw(st.integers(0, 3))]
        if value and draw(st.booleans()):
            kept.insert(draw(st.integers(0, len(kept))), value[0])
        return kept or (value if value and isinstance(value[0], dict) else [])
    return value if draw(st.integers(0, 3)) else draw(LEAVES)


@pytest.mark.parametrize("text", [INTERLEAVED, COMMENTED, ODD], ids=["interleaved", "commented", "odd"])
@settings(max_examples=150, phases=[Phase.generate])
@given(data=st.data())
def test_any_edit_reads_back_and_loses_no_comment_but_a_removed_entrys(text, data):
    content = tomllib.loads(text)
    removes = data.draw(st.booleans())
    lists = {}
    for key in ("rooms", "walls", "no_go", "pictures", "sensors"):
        old = [each for each in enumerate(content.get(key, [])) if not removes or data.draw(st.booleans())]
        lists[key] = [(number, changed(data.draw, entry)) for number, entry in old]
        lists[key] += [(None, {"name": "new"})] * data.draw(st.integers(0, 2))
    edited = with_entries(text, lists)
    expected = content | {key: [entry for _, entry in entries] for key, entries in lists.items()}
    assert dict.fromkeys(lists, []) | tomllib.loads(edited) == expected
    if not removes:
        assert all(comment in edited for comment in re.findall(r"# [^\n=]*$", text, re.MULTILINE))
