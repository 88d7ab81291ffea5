"""The C library from another compiler, or for another processor: `make test-clang test-aarch64`."""

import os
import shlex
import subprocess

import numpy as np
import pytest
import torch
from commands import ROOT, run
from problems import problem

import unfold
from unfold.export import c_bytes

EMULATOR = shlex.split(os.environ.get("EMULATOR", ""))
pytestmark = pytest.mark.skipif(not EMULATOR, reason="the Makefile names the compilers")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("portable")
    make = ["make", "-s", "-j2", "-C", ROOT, f"LIB={folder}", folder / "libunfold.a"]
    subprocess.run(make, check=True, env=os.environ | {"MAKEFLAGS": ""})
    run("unfold-export", "guided", folder / "schedule.h")
    flags = ["-std=c11", "-O2", "-Wall", "-Wextra", "-Werror", f"-I{folder}"]
    for source in ("tests/native/slot_from_files", "examples/ports"):
        files = [ROOT / f"{source}.c", folder / "libunfold.a", "-lm"]
        program = folder / source.rpartition("/")[2]
        subprocess.run([os.environ["CC"], *flags, *files, "-o", program], check=True)
    return folder


@pytest.mark.parametrize(
    ("users", "modulation", "snr_db"),
    [
        (1, "qpsk", 3),
        (2, "256qam", 25),
        (4, "16qam", 14),
        (4, "64qam", 45),
        (7, "64qam", 20),
        (16, "16qam", 14),
    ],
)
@pytest.mark.parametrize("name", ["lmmse", "soft", "guided", "kbest", "ep", "sic"])
def test_slots_give_the_llrs_of_torch(built, name, users, modulation, snr_db):
    sizes = {"b": 37, "v": 3, "n": users + 1, "k": users}
    inputs = problem(modulation, **sizes, snr_db=snr_db, double=False)[:3]
    detector = unfold.load(name, modulation=modulation, backend="torch")
    (built / "schedule").write_bytes(c_bytes.write(unfold.load(name, modulation=modulation)))
    (built / "samples").write_bytes(b"".join(x.numpy().tobytes() for x in inputs))
    numbers = map(str, (users + 1, users, detector.constellation.bits))
    files = (built / x for x in ("slot_from_files", "schedule", "samples"))
    out = subprocess.check_output([*EMULATOR, *files, *numbers])
    llr, expected = torch.tensor(np.frombuffer(out, np.float32)), detector.llr(*inputs).flatten()
    for each in llr.chunk(2):
        assert ((each - expected).abs() / (1 + expected.abs())).quantile(0.9) < 0.01


def test_the_example_runs(built):
    printed = subprocess.check_output([*EMULATOR, built / "ports"], text=True)
    assert 0.035 < float(printed.split()[3]) < 0.05
