"""The manual agrees with the code: its links lead somewhere, and its commands run as written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from commands import ROOT, Started, read

from scripts import reference
from unfold.evaluation import results
from unfold.export import checkpoint, document
from unfold.export.reading import shipped
from unfold.runs import folder

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RUN = [
    pytest.param(ROOT / "README.md", marks=pytest.mark.plots),
    pytest.param(ROOT / "docs/quick-start.md", marks=[pytest.mark.slow, pytest.mark.plots]),
    *(pytest.param(x, marks=pytest.mark.slow) for x in sorted(ROOT.glob("docs/guides/*.md"))),
]
BLOCK = re.compile(r"([^\n]*)\n+```(\w+)\n(.*?)```", re.DOTALL)


def anchors(path):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub(r"\1", path.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_link_is_dead(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", BLOCK.sub(r"\1", page.read_text())):
        name, _, anchor = link.partition("#")
        if "://" not in name:
            target = page.parent / name if name else page
            assert target.exists(), link
            assert not anchor or anchor in anchors(target), link


def test_the_readme_leads_to_every_page_and_the_code_names_none_that_is_gone():
    assert all(f"({x.relative_to(ROOT)}" in PAGES[0].read_text() for x in PAGES[1:])
    for pattern in ("unfold/**/*.py", "unfold/**/*.h", "conf/**/*.yaml", "examples/*.*"):
        for path in ROOT.glob(pattern):
            for name in re.findall(r"docs/[\w/-]+\.md", path.read_text()):
                assert (ROOT / name).exists(), path


def test_the_generated_reference_is_that_of_the_code():
    for name, text in reference.pages().items():
        stored = (ROOT / "docs/reference" / name).read_text()
        assert stored == text, "run python scripts/reference.py"


def test_the_versions_and_the_shipped_schedules_are_those_of_the_code():
    files, table = ((ROOT / f"docs/reference/{x}.md").read_text() for x in ("files", "results"))
    versions = re.search(r"schedule (\d); run config and checkpoint (\d); results (\d)", files)
    for module, n in ((document, 1), (folder, 2), (checkpoint, 2), (results, 3)):
        assert int(versions[n]) == module.FORMAT_VERSION
    for name, path in shipped().items():
        stored = read(path)
        row = re.search(
            rf"^\| [^|]*`{name}`[^|]*\|[^|]*[a-z]{{3}}[^|]*\| ([\d,]+|as needed) \|", table, re.M
        )
        layers = stored["provenance"]["config"]["model"]["layers"]
        assert row[1] == ("as needed" if "max_layers" in stored else f"{layers:,}")
        for array in stored.keys() & {"loads", "guide", "readout"}:
            assert f"`{array}` ({len(stored[array]):,})" in files
        assert len(stored.get("calibration", range(178))) == 178


def run_line(line, cwd):
    """Python's scripts start from the server that has done the slow imports."""
    program, *arguments = shlex.split(line, comments=True)
    if program == "python":
        Started(*arguments, cwd=cwd).succeeded()
    elif program.startswith("unfold-"):
        Started(Path(sys.executable).with_name(program), *arguments, cwd=cwd).succeeded()
    else:
        more = " --inspect" * (program == "tensorboard")  # it reads the logs, and ends
        done = subprocess.run(line + more, shell=True, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert not more or "scalars\n   0_ser" in done.stdout


@pytest.mark.usefixtures("_without_plots")
@pytest.mark.parametrize("page", RUN, ids=lambda page: page.stem)
def test_a_page_runs_as_written(page, tmp_path, monkeypatch):
    """A block under an HTML comment needs more than a test has, and `make` would run this test."""
    for name in ("train.py", "evaluate.py", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for above, language, code in BLOCK.findall(page.read_text()):
        if saved := re.search(r"Save .* as `(.*)`:$", above):
            (tmp_path / saved[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / saved[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh" and not above.startswith("<!--") and not code.startswith("make"):
            for line in code.replace("\\\n", "").splitlines():
                run_line(line, tmp_path)
