"""`make lib`, with programs in C. One test does all, since the build is slow."""

import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import torch
from commands import ROOT
from problems import problem

import unfold
from unfold.export.reading import read_schedule
from unfold.export.writing import write_schedule

FLAGS = os.environ.get("LIBRARY_FLAGS", "-O1 -fno-unroll-loops")  # `make sanitize` sets its own


@pytest.mark.skipif(sys.platform != "linux", reason="it counts allocations with GNU ld")
def test_the_library_keeps_its_promises_and_gives_pythons_results(tmp_path):
    make = [
        "make",
        "-s",
        "-j2",
        "-C",
        ROOT,
        "lib",
        f"LIB={tmp_path}",
        f"CXXFLAGS={FLAGS}",
        "PYTHON=false",
    ]
    subprocess.run(make, check=True)

    def program(source, *more):
        flags = ["-std=c11", "-Wall", "-Wextra", "-Werror", *shlex.split(FLAGS), f"-I{tmp_path}"]
        files = [ROOT / source, tmp_path / "libunfold.a", "-lm", *more, "-o", tmp_path / "program"]
        subprocess.run(["cc", *flags, *files], check=True)
        return tmp_path / "program"

    y, h, noise_var, s = problem(b=3, v=300, n=6, k=5, snr_db=18, double=False)
    prior = torch.randn(3, 300, 5, 4, generator=torch.Generator().manual_seed(0))
    (tmp_path / "problem").write_bytes(
        b"".join(x.numpy().tobytes() for x in (y, h, noise_var, prior))
    )
    for name in ("uma-16qam-fast", "uma8x4-16qam", "uma-16qam-stop", "soft", "search"):
        write_schedule(read_schedule(name), tmp_path / "schedule.h")
        checks = program("tests/native/c_checks.c", "-pthread", "-Wl,--wrap=malloc")
        out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
        x, llr = torch.tensor(out[:9000].view(np.complex64)), torch.tensor(out[9000:])
        detector = unfold.load(name)
        expected = detector.llr(y, h, noise_var, prior=prior if detector.takes_prior else None)
        # The layers are chaotic, and this build rounds in its own way.
        assert (
            detector.constellation.wrong(x, detector(y, h, noise_var).flatten()).float().mean()
            < 0.02
        )
        assert (llr - expected.flatten()).abs().median() < (1e-3 if detector.takes_prior else 0.3)

    # A program that was built with the headers of the first C interface runs on today's library.
    released = ROOT / "tests/fixtures/v2"
    checks = program(
        "tests/native/c_checks.c", "-pthread", "-Wl,--wrap=malloc", "-iquote", released
    )
    out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
    expected = unfold.load(released / "schedule.json").llr(y, h, noise_var, prior=prior)
    assert (torch.tensor(out[9000:]) - expected.flatten()).abs().median() < 1e-3

    # One user is 70 dB stronger, which needs double precision, and no allocation for it.
    strong = h * torch.tensor([3162.0, 1, 1, 1, 1])
    inputs = y + s @ (strong - h).mT, strong, noise_var
    (tmp_path / "problem").write_bytes(b"".join(x.numpy().tobytes() for x in (*inputs, prior)))
    out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
    x = torch.tensor(out[:9000].view(np.complex64))
    assert detector.constellation.wrong(x, s.flatten()).float().mean() < 0.05

    printed = subprocess.check_output([program("examples/receiver.c"), "1"], text=True)
    assert 5e-4 < float(re.search(r"bit error rate: (\S+)", printed)[1]) < 1.5e-3
    assert "99th percentile" in printed
