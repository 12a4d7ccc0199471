"""The frontier's figures, on a record whose answers are known."""

import importlib
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

FOLDER = Path(__file__).parents[2] / "benchmarks" / "frontier"
NAMES = ("plan", "record", "points", "tables")


@pytest.fixture
def frontier(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    yield SimpleNamespace(**{name: importlib.import_module(name) for name in NAMES})
    for name in NAMES:
        del sys.modules[name]


@pytest.fixture
def rows(frontier, tmp_path):
    fits = [("exact", 0, 0, 0), ("ours", 1000, 0.5, 0.1), ("ours", 10_000, 0.1, 0.2), ("nle_light", 10_000, 0.4, 6.0)]
    for data_set in range(2):
        for method, budget, gap, seconds in fits:
            row = {"model": "toy", "method": method, "budget": budget, "data_set": data_set, "n": 400, "checksum": 1}
            numbers = {"theta": [1 + 2 * gap, -3 * gap], "errors": [2, 3], "seconds": seconds, "interior": True}
            frontier.record.append(tmp_path, row | numbers)
    return frontier.record.read(tmp_path)


def test_the_tables_follow_from_the_distances(frontier, rows):
    small, matches = frontier.tables.small_budget(rows), frontier.tables.matches(rows)
    assert "| `toy` | 0.20 | 0.10 | 0.40 |" in small and "an NLE is closer: none" in small
    assert "| 10,000 | 0.40 | 10,000 | 1.0 | 30 |" in matches


def test_a_failure_counts_against_us_but_not_against_a_baseline(frontier, rows):
    for method in "ours", "nle_light":
        rows["toy", method, 10_000, 0]["failed"] = "no luck"
    found = frontier.points.points(rows)
    assert found["toy", "ours", 10_000].distance == math.inf
    assert found["toy", "nle_light", 10_000].distance == pytest.approx(0.4)


def test_forgetting_keeps_the_other_fits_and_changed_data_are_refused(frontier, rows, tmp_path):
    gone = frontier.plan.Job("toy", "ours", 1000, 1)
    frontier.record.forget(tmp_path, [gone])
    assert set(frontier.record.read(tmp_path)) == set(rows) - {gone}
    rows[gone]["checksum"] = 2
    with pytest.raises(ValueError, match="have changed"):
        frontier.points.check_same_data(rows)
