"""Build the optional native back end. All other packaging is in pyproject.toml."""

import os
import re
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

NATIVE = Path("unfold/native")
FLAGS = {
    name: flags.split()
    for name, flags in re.findall(
        r"^(\w+) := (.*)", (NATIVE / "flags.mk").read_text(), re.MULTILINE
    )
}
LAST_FLAGS = os.environ.get("UNFOLD_FLAGS", "").split()  # `make sanitize` lowers the optimisation
IS_X86 = any(name in sysconfig.get_platform() for name in ("x86_64", "amd64"))
ALL_SETS = ["baseline", "avx2", "avx512"] if IS_X86 else ["baseline"]
PARTS = (2, 3, 0, 1)  # of entry.cpp, the slowest to compile first


def chosen_sets() -> list[str]:
    """Return the instruction sets that `$UNFOLD_SETS` lists; without it, all of them."""
    names = set(os.environ.get("UNFOLD_SETS", "all").replace(",", " ").split())
    if unknown := names - {*ALL_SETS, "all", "none"}:
        sys.exit(f"UNFOLD_SETS has {min(unknown)}; use all, or some of {', '.join(ALL_SETS)}.")
    names |= {"avx2"} if "avx512" in names else set()  # which does its work in double precision
    return [name for name in ALL_SETS if names & {name, "all"}]


class BuildKernel(build_ext):
    """Compiles entry.cpp in parts for each instruction set, with threads if OpenMP is there."""

    def build_extension(self, ext: Extension) -> None:
        try:
            self._build(ext, ["-fopenmp"])
        except (CompileError, LinkError):
            self._build(ext, [])

    def _build(self, ext: Extension, threads: list[str]) -> None:
        def compile_one(unit: tuple[str, str, int]) -> list[str]:
            source, name, part = unit
            own = FLAGS.get(f"FLAGS_{name}", [])
            return self.compiler.compile(
                [source],
                output_dir=str(Path(self.build_temp, f"{name}-{part}")),
                macros=[("ENTRY", f"unfold_{name}"), ("PART", str(part))],
                extra_postargs=[*FLAGS["FLAGS"], *own, *threads, *LAST_FLAGS],
            )

        # AVX-512 has no parts in double precision, which are the odd ones.
        entry, python = ext.sources
        units = [(entry, x, part) for part in PARTS for x in SETS if x != "avx512" or part % 2 == 0]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            compiled = pool.map(compile_one, [(python, "baseline", 0), *units])
            objects = [path for paths in compiled for path in paths]
        target = self.get_ext_fullpath(ext.name)
        self.compiler.link_shared_object(objects, target, extra_postargs=threads, target_lang="c++")


SETS = chosen_sets()
kernel = Extension(
    "unfold.native._kernel",
    sources=[(NATIVE / name).as_posix() for name in ("entry.cpp", "python.cpp")],
    depends=[header.as_posix() for header in NATIVE.rglob("*.h")],
    optional=True,
)
setup(ext_modules=[kernel] if SETS else [], cmdclass={"build_ext": BuildKernel})
