"""A build for one processor, moved to another."""

import platform
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

import unfold
from unfold.native import library


@pytest.fixture
def built(monkeypatch):
    """Stand in for a library with the sets `names`, on a processor that runs the first `count`."""

    def stand_in(count, *names):
        entries = {f"unfold_{name}": None for name in names}
        kernel = SimpleNamespace(unfold_instruction_sets=lambda: count, **entries)
        monkeypatch.setattr(library, "_library", lambda: kernel)
        for name in ("instruction_sets", "_announce_fallback"):
            monkeypatch.setattr(library, name, getattr(library, name).__wrapped__)

    monkeypatch.delenv("UNFOLD_ISA", raising=False)
    return stand_in


def test_the_fastest_set_that_is_built_and_runs_is_taken(built):
    built(2, "avx2", "avx512")
    assert library.instruction_set() == "avx2"


def test_a_set_that_was_not_built_is_refused_with_the_remedy(built, monkeypatch):
    built(2, "avx2")
    monkeypatch.setenv("UNFOLD_ISA", "baseline")
    with pytest.raises(unfold.UnfoldError, match="make setup UNFOLD_SETS=all"):
        library.instruction_set()


def test_with_no_set_that_runs_torch_serves(built, caplog):
    built(1, "avx2")
    assert library.resolve("auto") == "torch"
    assert "built for another processor: run `make setup UNFOLD_SETS=all`" in caplog.text
    with pytest.raises(unfold.UnfoldError, match="built for another processor"):
        library.resolve("native")


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="it needs QEMU"
)
def test_the_kernel_loads_on_a_processor_without_avx():
    code = "import ctypes, sys; print(ctypes.CDLL(sys.argv[1]).unfold_instruction_sets())"
    python = [sys.executable, "-S", "-c", code, library._library()._name]
    assert subprocess.check_output(["qemu-x86_64", "-cpu", "Nehalem", *python]).strip() == b"1"
