import inspect
import re
import runpy

import pytest
import typer.main
from conftest import ROOT

from locbin.cli import app

API = runpy.run_path(ROOT / "docs" / "make_api.py")
MEMBERS = dict(API["members"]())


@pytest.mark.parametrize("name", MEMBERS)
def test_help_explains_every_argument_and_no_other(name):
    text = inspect.getdoc(MEMBERS[name])
    explained = {argument for argument, words in API["ARGUMENT"].findall(text) if len(words.split()) >= 3}
    wanted = {parameter.name for parameter in API["parameters"](MEMBERS[name])}
    assert explained == ({"url", "link", "token", "scanner_token"} if name == "Session" else wanted)


def test_the_reference_page_is_that_of_the_docstrings():
    assert API["PAGE"].read_text(encoding="utf-8") == API["page"](), "run python docs/make_api.py"


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
def test_a_commands_help_needs_no_knowledge_of_the_paper(cli, command):
    text = " ".join(cli(command, "--help").out.split())
    assert not re.findall(r"\btube\b|the paper|η|POP|(?<!\()OSPA|(?<!--)dictionary", text)
    assert not re.search(r"\bframes?\b", text) or "one moment's" in text
