"""Who may see and change what."""

import os
import stat
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from conftest import FIXTURES, ROOT, files_here, wait_until
from household import flat, heard_in
from network import request

import locbin

OWNERS_ROUTES = {
    "/": None,
    "/setup": None,
    "/api/state": None,
    "/page/plan": None,
    "/page/heard": None,
    **dict.fromkeys(["/api/record", "/api/here", "/api/teach", "/api/undo"], b"{}"),
    **dict.fromkeys(["/page/check", "/page/save", "/page/picture"], b"{}"),
}
ROW = heard_in("Galley") | {"target": "phone"}
on_posix = pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")


def bare(session):
    """The address as another user of the machine knows it."""
    return f"http://{urlsplit(session.url).netloc}/"


def bearing(token):
    return {"Authorization": f"Bearer {token}"}


def mode_of(name):
    return stat.S_IMODE(Path(name).stat().st_mode)


def test_another_user_of_the_machine_can_post_readings_and_nothing_else(serve):
    session = serve(flat(), devices=["phone"])
    for path, body in OWNERS_ROUTES.items():
        assert request(bare(session), path, body)[0] == 401, path
    assert request(bare(session), "/api/readings", ROW)[0] == 200
    status, reply = request(bare(session), "/api/readings", ROW | {"target": "other"})
    assert status == 200 and "phone" not in reply["message"]
    assert wait_until(lambda: request(session.url, "/api/state")[1]["rooms"]) == {"Galley": 1}


@pytest.mark.parametrize("given", ["", "a-token-for-the-tests"])
def test_the_scanners_token_can_only_post_readings(serve, monkeypatch, given):
    monkeypatch.setenv("LOCBIN_TOKEN", given)
    session = serve(flat())
    elsewhere = {"Host": "pi.example"}
    for path, body in OWNERS_ROUTES.items():
        assert request(bare(session), path, body, bearing(session.scanner_token))[0] == 403, path
        assert request(bare(session), f"/{session.scanner_token}{path}", body)[0] == 403, path
    assert request(bare(session), "/api/readings", ROW, bearing(session.scanner_token) | elsewhere)[0] == 200
    scan = {"d": "phone", "s": {"wifi": heard_in("Galley")}}
    assert request(bare(session), f"/{session.scanner_token}/data", scan, elsewhere)[0] == 200
    assert request(bare(session), "/api/state", None, bearing(given or session.token))[0] == 200


@on_posix
def test_the_printed_link_holds_a_token_that_is_kept_for_its_owner_alone(cli, monkeypatch, usual_umask):
    monkeypatch.setattr(locbin.Session, "wait", lambda session: None)
    runs = [cli("live", "--plan", FIXTURES / "flat.yaml", "--port", 0) for _ in range(2)]
    token = Path(".locbin-token").read_text().strip()
    assert all(run.out.split()[1].endswith(f"/?token={token}") for run in runs)
    assert mode_of(".locbin-token") == 0o600 and len(token) == 32
    monkeypatch.setenv("LOCBIN_TOKEN", "a-token-for-the-tests")
    assert "a-token" not in str(cli("live", "--plan", FIXTURES / "flat.yaml", "--port", 0))


@on_posix
def test_a_token_that_others_could_read_is_replaced(serve):
    Path(".locbin-token").write_text("knowntoeverybody")
    Path(".locbin-token").chmod(0o644)
    session = serve(flat())
    assert request(bare(session), "/api/state", None, bearing("knowntoeverybody"))[0] == 401
    assert mode_of(".locbin-token") == 0o600


def test_where_no_token_can_be_kept_one_is_made_for_the_run(serve, caplog):
    Path(".locbin-token").mkdir()
    session = serve(flat())
    assert [request(url, "/api/state")[0] for url in (bare(session), session.link)] == [401, 200]
    assert "will change at the next start" in caplog.text


@pytest.mark.parametrize("is_demo", [False, True])
def test_other_machines_always_need_a_token(is_demo):
    from locbin.network.access import access_for

    access = access_for(is_on_loopback=False, is_demo=is_demo)
    assert access.token and not access.posts_freely


def test_a_demo_needs_no_token_unless_it_shows_a_users_plan(serve):
    assert request(bare(serve(home_assistant="demo")), "/api/state")[0] == 200
    assert list(Path().iterdir()) == []
    assert request(bare(serve(home_assistant="demo", plan="site.toml")), "/page/plan")[0] == 401


@on_posix
def test_logs_surveys_and_lists_of_devices_are_their_owners_alone(serve, usual_umask):
    session = serve(plan="site.toml")
    version = request(session.url, "/page/plan")[1]["version"]
    draft = {"base": version, "seen": version, "lists": {"devices": [{"id": "phone"}]}}
    assert request(session.url, "/page/save", draft)[0] == 200
    flat().save("model.locbin")
    assert request(serve("model.locbin", log="heard.csv").url, "/page/save", draft)[0] == 200
    serve(record="survey.csv")
    private = ["heard.csv", "model.devices.toml", "site.toml", "survey.csv"]
    assert [name for name in files_here() if mode_of(name) == 0o600] == private


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no clone")
def test_git_ignores_what_the_manual_has_users_create():
    names = """.locbin-token .locbin-outputs locbin-rooms.csv model.devices.toml office.locbin model.1.locbin
        site.toml site.previous.toml site-0a1b2c3d.png config.yaml heard.csv heard.1.csv heard.unfinished.txt
        door.csv spots.csv more.csv survey.1.csv""".split()
    run = subprocess.run(["git", "check-ignore", *names], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.split() == names
