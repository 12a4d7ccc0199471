"""The declared lower bounds are the tested ones, and the metadata names every licence."""

import ast
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = {requirement.name: requirement.specifier for requirement in map(Requirement, PROJECT["dependencies"])}


def pins(name):
    return dict(line.split("==") for line in (ROOT / name).read_text().splitlines() if not line.startswith("#"))


def test_the_lowest_pins_are_the_declared_bounds():
    bounds = {name: next(s.version for s in specifier if s.operator == ">=") for name, specifier in DECLARED.items()}
    assert pins("constraints-lowest.txt") == bounds
    assert all(pins("constraints.txt")[name] in specifier for name, specifier in DECLARED.items())


def test_sbi_allows_our_lowest_torch():
    torch = next(r for r in map(Requirement, metadata.requires("sbi")) if r.name == "torch")
    assert pins("constraints-lowest.txt")["torch"] in torch.specifier


def test_the_licence_of_the_data_is_named():
    assert PROJECT["license"] == "Apache-2.0 AND GPL-3.0-only"
    assert {"GPL-3.txt", "CREDIT.md"} < {Path(name).name for name in PROJECT["license-files"] if (ROOT / name).exists()}


def test_every_import_is_declared():
    imported = set()
    for path in (ROOT / "sbi_scorematch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                imported |= {name.partition(".")[0] for name in names}
    modules = {"pyro-ppl": "pyro", "scikit-learn": "sklearn"}
    assert imported - sys.stdlib_module_names - {"sbi_scorematch"} == {modules.get(name, name) for name in DECLARED}
