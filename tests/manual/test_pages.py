"""The examples and the manual's code run. A block marked `sh` or `python` is run; one marked `console` needs
hardware, a broker, an install or a long time, and only has its flags checked."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import typer.main
from conftest import CASES, ROOT, needs_cases

import locbin
from locbin.cli import app

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
REACHES_OUT = re.compile(r"\b(pip|curl|pytest)\b|--(mqtt|host|scheduler|config)\b")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(kind, textwrap.dedent(code).replace("\\\n", "")) for _, kind, code in found]


def unknown_words(code):
    for command, rest in re.findall(r"(?:^|[|&$] +|bin/)locbin ([a-z]+)([^|&;#\n]*)", code, re.MULTILINE):
        if command not in COMMANDS:
            yield command
            continue
        known = {flag for p in COMMANDS[command].params for flag in (*p.opts, *p.secondary_opts)}
        yield from set(re.findall(r"(?<!\S)--[\w-]+", rest)) - known - {"--help"}


def test_a_wrong_flag_or_command_is_noticed():
    assert [*unknown_words("x | locbin live --demo --dmeo && locbin trian")] == ["--dmeo", "trian"]


@each_page
def test_every_command_shown_has_only_flags_that_exist(page):
    inline = re.findall(r"`(locbin [^`]+)`", page.read_text(encoding="utf-8"))
    shown = [code for kind, code in blocks(page) if kind in ("sh", "console")]
    assert not [*unknown_words("\n".join([*inline, *shown]))]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_every_link_within_the_project_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), (file, anchor)


@each_page
@pytest.mark.external
def test_a_pages_code_runs_from_top_to_bottom(page, cli, monkeypatch):
    for folder in ("datasets", "scenarios", "examples"):
        shutil.copytree(ROOT / folder, folder)
    # `live` starts, on any free port, and stops as if by Ctrl-C.
    monkeypatch.setattr(locbin.Session, "wait", locbin.Session.close)
    names = {}
    for kind, code in blocks(page):
        assert kind not in ("bash", "shell", "py"), "mark it sh, console or python"
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if kind == "sh" else ():
            assert not REACHES_OUT.search(line), f"mark this block as console: {line}"
            words = shlex.split(line, comments=True)
            if words[:1] == ["locbin"] and not re.search("[|&;<>$]", line):
                run = cli(*words[1:], *(["--port", 0] if words[1] == "live" else []))
                assert run.code == 0, (line, run.err)
            else:
                path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
                shell = ["bash", "-eo", "pipefail", "-c", line]
                subprocess.run(shell, env=os.environ | {"PATH": path}, check=True, timeout=120)


def test_each_figure_of_the_readme_is_that_of_the_page_of_figures():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("## What to expect")[1].split("\n\n")[1]
    figures = (ROOT / "docs" / "figures.md").read_text(encoding="utf-8")
    assert len(table.splitlines()) > 10
    assert [row for row in table.splitlines() if row not in figures] == []


PRINTS = {
    "gateways.py": r"^site.db has what 7 gateways heard",
    "home.py": r"phone: Kitchen .*\nphone: Lounge .*\nphone: Bedroom ",
    "own_solver.py": r"locbin: mean error [01]\.\d+ m\nnearest column: mean error [1-3]\.",
    "radios.py": r"^Wrote survey/ and later/",
    "recover.py": r"^ok \[2, 3, 7, 11, 19\]\npop: ok, 0 entries wrong\nbp: ",
    "relaxation.py": r"pop: exact in (9\d|100)%.*\nsdp: exact in (9\d|100)%.*\n.*best fit: True",
    "survey.py": r"Every target right in (9\d|100)% of 12 frames",
}


@pytest.mark.parametrize("name", sorted({*PRINTS, *(path.name for path in (ROOT / "examples").glob("*.py"))}))
def test_each_example_finds_the_right_answer(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(ROOT / "examples" / name)
    assert re.search(PRINTS[name], capsys.readouterr().out)


@needs_cases
def test_the_example_of_a_solver_runs_on_a_public_survey(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["own_solver.py", CASES / "office/survey.csv"])
    runpy.run_path(ROOT / "examples/own_solver.py")
    assert (
        re.search(r"locbin: mean error [12]\.", capsys.readouterr().out) and Path("own-solver.png").exists()
    )
