import re
import shutil
import tomllib
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

import cqivformula

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def test_the_version_is_the_same_everywhere():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    latest = re.search(r"^## (\d\S*)", changelog, re.MULTILINE)[1]
    assert cqivformula.__version__ == PROJECT["version"] == latest


@pytest.mark.parametrize("builder", [SdistBuilder, WheelBuilder])
def test_stray_files_are_not_published(builder, tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(
        ROOT / "cqivformula", tmp_path / "cqivformula", ignore=ignore
    )
    sources = {path for path in package.rglob("*") if path.is_file()}
    for name in "pyproject.toml", "README.md", "CHANGELOG.md":
        shutil.copy(ROOT / name, tmp_path)
    for stray in "stray.py", "stray.csv", "cqivformula/stray.csv", "tests/stray.py":
        (tmp_path / stray).parent.mkdir(exist_ok=True)
        (tmp_path / stray).write_text("private")
    shipped = {Path(f.path) for f in builder(str(tmp_path)).recurse_included_files()}
    assert sources <= shipped
    assert not [path for path in shipped if path.stem == "stray"]


@pytest.mark.parametrize(
    ("system", "machine", "is_capped"),
    [
        ("darwin", "x86_64", True),
        ("darwin", "arm64", False),
        ("linux", "x86_64", False),
    ],
)
def test_numba_is_capped_only_on_intel_macs(system, machine, is_capped):
    there = {"sys_platform": system, "platform_machine": machine}
    rules = [
        rule.specifier
        for rule in map(Requirement, PROJECT["dependencies"])
        if rule.name == "numba" and (not rule.marker or rule.marker.evaluate(there))
    ]
    assert all("0.62.1" in rule for rule in rules)
    assert any("0.63" not in rule for rule in rules) == is_capped


def test_the_commands_for_windows_are_the_same_commands():
    readme = (ROOT / "README.md").read_text("utf-8")
    commands = re.findall(r"^python3 -m venv .*", readme, re.MULTILINE)
    assert len(commands) == 2
    for command in commands:
        spelt = command.replace("python3", "py").replace("/bin/", "/Scripts/")
        assert spelt.replace("/", "\\") in readme
