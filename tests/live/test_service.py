import os
import shlex
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest
from conftest import FIXTURES, LOCBIN, ROOT, installed
from network import free_port

UNIT = (ROOT / "docs" / "locbin.service").read_text()
PROGRAM = "/opt/locbin/bin/locbin"


@pytest.mark.external
def test_systemd_finds_no_fault_in_the_unit():
    Path("locbin.service").write_text(UNIT.replace(PROGRAM, sys.executable))
    command = [installed("systemd-analyze"), "verify", "--man=no", "./locbin.service"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0 and "locbin.service" not in run.stderr, run.stderr


@pytest.mark.external
def test_the_units_command_starts_before_its_broker_and_ends_cleanly_with_its_model_kept():
    broker = f"mqtt: {{host: 127.0.0.1, port: {free_port()}}}"
    Path("config.yaml").write_text((FIXTURES / "flat.yaml").read_text() + broker)
    line = Template(UNIT.partition(f"ExecStart={PROGRAM}")[2].splitlines()[0])
    command = [*LOCBIN, *shlex.split(line.substitute(CREDENTIALS_DIRECTORY=".")), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("Open http://127.0.0.1:")
        finally:
            process.terminate()
        process.communicate(timeout=60)
    assert process.returncode == 0 and Path("model.locbin").exists()


@pytest.mark.external
def test_with_nowhere_to_keep_compiled_code_the_message_says_what_to_set():
    Path("__pycache__").touch()  # A file where a folder is needed stops even root.
    Path("loop.py").write_text(
        "from locbin._common.compiled import compiled\n"
        "def one(): return 1\n"
        "one.__module__ = 'locbin.loop'\n"
        "__import__('sys').modules['locbin.loop'] = __import__('sys').modules[__name__]\n"
        "compiled(one)()\n"
    )
    nowhere = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(Path("__pycache__").resolve()))
    for folder, is_told in (("__pycache__/shut", True), ("cache", False)):
        environment = nowhere | {"NUMBA_CACHE_DIR": folder}
        run = subprocess.run([sys.executable, "loop.py"], env=environment, capture_output=True, text=True)
        assert run.returncode == 0 and ("Set NUMBA_CACHE_DIR" in run.stderr) == is_told, run.stderr
