"""Build the optional native back end. All other packaging is in pyproject.toml."""

import os
import re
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
INSTRUCTION_SETS = ["avx2", "baseline", "avx512"] if IS_X86 else ["baseline"]


class BuildKernel(build_ext):
    """Compiles the one source for each instruction set, with threads if OpenMP is there."""

    def build_extension(self, ext: Extension) -> None:
        try:
            self._build(ext, ["-fopenmp"])
        except (CompileError, LinkError):
            self._build(ext, [])

    def _build(self, ext: Extension, threads: list[str]) -> None:
        def compile_for(name: str) -> list[str]:
            return self.compiler.compile(
                ext.sources if name == "baseline" else ext.sources[:1],
                output_dir=str(Path(self.build_temp, name)),
                macros=[("ENTRY", f"unfold_{name}")],
                extra_postargs=[*FLAGS["FLAGS"], *FLAGS[f"FLAGS_{name}"], *threads, *LAST_FLAGS],
            )

        with ThreadPoolExecutor() as pool:
            objects = [path for paths in pool.map(compile_for, INSTRUCTION_SETS) for path in paths]
        target = self.get_ext_fullpath(ext.name)
        self.compiler.link_shared_object(objects, target, extra_postargs=threads, target_lang="c++")


kernel = Extension(
    "unfold.native._kernel",
    sources=[(NATIVE / name).as_posix() for name in ("entry.cpp", "python.cpp")],
    depends=[header.as_posix() for header in NATIVE.rglob("*.h")],
    optional=True,
)
setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
