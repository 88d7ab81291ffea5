"""`make lib`, with programs in C. One test does all, since the build is slow."""

import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import torch
from commands import ROOT, run
from problems import problem

import unfold
from unfold.evaluation.monte_carlo import lost_information
from unfold.export.reading import adapted, build, read_schedule
from unfold.export.writing import write_schedule

FLAGS = os.environ.get("LIBRARY_FLAGS", "-O1 -fno-unroll-loops")  # `make sanitize` sets its own
PRELOAD = {"LD_PRELOAD": x, "ASAN_OPTIONS": "detect_leaks=0"} if (x := os.getenv("PRELOAD")) else {}


def share_that_differs(llr, expected):
    """A tie that rounding decides changes the list of a few vectors."""
    return (~torch.isclose(llr, expected.flatten(), atol=0.02, rtol=0.01)).float().mean()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts allocations with GNU ld")
def test_the_library_keeps_its_promises_and_gives_pythons_results(tmp_path):
    prefix = tmp_path / "installed"
    keys = [f"LIB={tmp_path}", f"PREFIX={prefix}", f"CXXFLAGS={FLAGS}", "PYTHON=false"]
    subprocess.run(["make", "-s", "-j2", "-C", ROOT, "install", *keys], check=True)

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

    def lost_bits(llr):
        bits = unfold.load("lmmse").constellation.to_bits(s)
        return lost_information(llr.view(bits.shape), bits) / bits.numel()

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
        assert lost_bits(llr) == pytest.approx(lost_bits(expected), abs=0.01)
        if not detector.takes_prior:  # Over a few layers, every LLR must agree.
            short = read_schedule(name)
            short = adapted(short, max_layers=4) if "stop" in name else short.at_depth(4)
            write_schedule(short, tmp_path / "schedule.h")
            checks = program("tests/native/c_checks.c", "-pthread", "-Wl,--wrap=malloc")
            out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
            llr, expected = torch.tensor(out[9000:]), build(short).llr(y, h, noise_var)
        assert share_that_differs(llr, expected) < 0.01

    # A program that was built with a release's headers runs on today's library.
    for version, source in (("v3", "soft"), ("v2", ROOT / "tests/fixtures/v2/schedule.json")):
        headers = ("-iquote", ROOT / "tests/fixtures" / version)
        checks = program("tests/native/c_checks.c", "-pthread", "-Wl,--wrap=malloc", *headers)
        out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
        expected = unfold.load(source).llr(y, h, noise_var, prior=prior)
        assert share_that_differs(torch.tensor(out[9000:]), expected) < 0.01

    # One user is 70 dB stronger, which needs double precision, and no allocation for it.
    strong = h * torch.tensor([3162.0, 1, 1, 1, 1])
    inputs = y + s @ (strong - h).mT, strong, noise_var
    (tmp_path / "problem").write_bytes(b"".join(x.numpy().tobytes() for x in (*inputs, prior)))
    out = np.frombuffer(subprocess.check_output([checks, tmp_path / "problem"]), np.float32)
    x = torch.tensor(out[:9000].view(np.complex64))
    assert detector.constellation.wrong(x, s.flatten()).float().mean() < 0.05

    # Slots, from C and from Python.
    write_schedule(read_schedule("soft"), tmp_path / "second.h")
    run("unfold-export", "ep", tmp_path / "ep.h")
    run("unfold-export", "guided", tmp_path / "guided.h")
    for headers in ((), ("-iquote", ROOT / "tests/fixtures/v5")):
        memory = program("tests/native/slot_memory.c", "-Wl,--wrap=malloc", *headers)
        subprocess.run([memory], check=True)
    checks = [sys.executable, ROOT / "tests/native/slot_checks.py", prefix / "lib/libunfold.so"]
    paths = {
        "PYTHONPATH": f"{ROOT}:{ROOT}/benchmarks:{ROOT}/tests",
        "LD_LIBRARY_PATH": str(prefix / "lib"),
    }
    subprocess.run(checks, check=True, env=os.environ | paths | PRELOAD)

    # The examples, from the installed library, in both languages.
    package = ["pkg-config", "--cflags", "--libs", prefix / "lib/pkgconfig/unfold.pc"]
    flags = ["-Wall", "-Wextra", "-Werror", *shlex.split(FLAGS), "-iquote", tmp_path]
    found = shlex.split(subprocess.check_output(package, text=True))
    for compiler in (["cc", "-std=c11"], ["c++", "-std=c++20", "-xc++"]):
        files = [ROOT / "examples/receiver.c", *found, "-o", tmp_path / "receiver"]
        subprocess.run([*compiler, *flags, *files], check=True)
        example = [tmp_path / "receiver", "1"]
        printed = subprocess.check_output(example, text=True, env=os.environ | paths)
        assert 5e-4 < float(re.search(r"bit error rate: (\S+)", printed)[1]) < 1.5e-3
    write_schedule(read_schedule("guided"), tmp_path / "schedule.h")
    for compiler in (["cc", "-std=c11"], ["c++", "-std=c++20", "-xc++"]):
        files = [ROOT / "examples/ports.c", *found, "-o", tmp_path / "ports"]
        subprocess.run([*compiler, *flags, *files], check=True)
        printed = subprocess.check_output(tmp_path / "ports", text=True, env=os.environ | paths)
        assert 0.035 < float(re.search(r"bit error rate: (\S+)", printed)[1]) < 0.05

    # What hosts need, and that example's glue.
    files = [ROOT / "examples/ports.c", *found, "-o", tmp_path / "ports.so"]
    subprocess.run(["cc", "-shared", "-fPIC", *flags, *files], check=True)
    checks[1] = ROOT / "tests/native/host_checks.py"
    subprocess.run([*checks, tmp_path / "ports.so"], check=True, env=os.environ | paths | PRELOAD)
