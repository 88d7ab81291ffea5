"""Imports point down the table of docs/architecture.md."""

import re

from commands import ROOT


def test_no_folder_imports_one_above_it():
    table = (ROOT / "docs/architecture.md").read_text()
    order = re.findall(r"^\| `unfold/(\w+)", table, re.MULTILINE)
    folders = {path.parent.name for path in ROOT.glob("unfold/*/__init__.py")}
    assert folders <= set(order)
    for path in ROOT.glob("unfold/*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        used = set(re.findall(r"(?:from|import) unfold\.(\w+)", path.read_text())) & folders
        assert all(order.index(name) >= order.index(own) for name in used), path
