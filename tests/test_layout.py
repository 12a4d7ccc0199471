"""Imports go one way, and the public names are the documented ones."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import sbi_scorematch

PACKAGE = Path(sbi_scorematch.__file__).parent
LAYERS = [
    {"_common", "_checks", "_limits", "_seeding", "_signatures"},
    {"priors"},
    {"inputs"},
    {"simulation"},
    {"pyro"},
    {"model"},
    {"features"},
    {"score_network"},
    {"likelihood"},
    {"fit"},
    {"answers"},
    {"storage"},
    {"estimate", "estimator", "posterior", "checkpoint", "monitor", "preparation", "comparison"},
    {"inference"},
    {"tasks"},
    {"baselines"},
    {"benchmark", "demo"},
    {"cli", "__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_go_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sbi_scorematch"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, target) for target in targets if HEIGHT[target] > HEIGHT[home]]
    assert upward == []


@pytest.mark.parametrize("module", ["sbi_scorematch", "sbi_scorematch.tasks", "sbi_scorematch.benchmark"])
def test_exports_are_documented(module):
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    documented = re.findall(rf"^::: {module}\.(\w+)$", reference, re.MULTILINE)
    assert sorted(importlib.import_module(module).__all__) == sorted(documented)
