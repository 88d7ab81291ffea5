"""The commands let idle OpenMP threads sleep soon. benchmarks/waits.py has the times."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from commands import line

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads what GCC's OpenMP prints")


def spin_counts(command):
    """Return what each OpenMP library says of itself when it is loaded."""
    own = {k: v for k, v in os.environ.items() if not re.match("(G?OMP|KMP)_", k)}
    environment = own | {"OMP_DISPLAY_ENV": "VERBOSE"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return set(re.findall(r"GOMP_SPINCOUNT = '(\d+)'", done.stderr))


def test_a_command_spins_briefly():
    assert spin_counts(line("evaluate", "--help")) == {"2000"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unfold-train", "unfold-evaluate"])
def test_so_do_the_installed_commands(name):
    script = Path(sys.executable).with_name(name)
    assert spin_counts([script, "--help"]) == {"2000"}


@pytest.mark.slow
def test_an_import_changes_nothing():
    code = "import os, torch; before = dict(os.environ); import unfold; assert os.environ == before"
    assert spin_counts([sys.executable, "-c", code]) == {"300000"}
    assert spin_counts([sys.executable, "-c", "import unfold.cli.train"]) == {"300000"}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "2000"}),
        ({"OMP_WAIT_POLICY": "ACTIVE"}, {"OMP_WAIT_POLICY": "ACTIVE"}),
        ({"GOMP_SPINCOUNT": "7"}, {"GOMP_SPINCOUNT": "7"}),
        ({"KMP_BLOCKTIME": "50"}, {"KMP_BLOCKTIME": "50"}),
    ],
)
def test_a_users_own_settings_win_and_workers_inherit_them(given, expected, monkeypatch):
    import unfold_commands

    def worker():
        seen.update(x.split("=") for x in subprocess.check_output("env", text=True).splitlines())

    seen = {}
    monkeypatch.setattr("unfold.cli.train.main", worker)
    for name in list(os.environ):
        monkeypatch.delenv(name)
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):  # so that they are taken back afterwards
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    unfold_commands.train()
    assert seen == expected
