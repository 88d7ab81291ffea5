"""The versions that pyproject.toml allows are ones that work."""

import tomllib
from importlib.metadata import version

import pytest
from commands import ROOT
from packaging.requirements import Requirement

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.mark.parametrize(
    ("extra", "name", "broken"),
    [
        ("slurm", "submitit", "1.3.3"),
        ("slurm", "submitit", "1.5.3"),
        ("optuna", "sqlalchemy", "2.0"),
    ],
)
def test_an_extra_allows_the_tested_version_and_not_a_broken_one(extra, name, broken):
    (allowed,) = (x.specifier for x in map(Requirement, EXTRAS[extra]) if x.name == name)
    assert version(name) in allowed
    assert broken not in allowed
