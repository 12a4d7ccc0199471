"""Tables from records small enough to work out by hand."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from sbi_scorematch.benchmark import metrics
from sbi_scorematch.benchmark.provenance import without_paths
from sbi_scorematch.benchmark.store import Results
from sbi_scorematch.benchmark.text import escape, to_csv


def record(estimate, seconds, status="ok"):
    common = {"status": status, "num_warnings": 0, "simulations": 10, "start_mb": 100, "peak_mb": 150}
    common |= {"seconds": seconds, "cpu_seconds": seconds}
    if estimate is None:
        return common
    return common | {
        "theta": estimate,
        "estimate": estimate,
        "exact_theta": [1.0, 0.0],
        "exact_errors": [2.0, 1.0],
        "intervals": {"sandwich": [[value - 2, value + 2] for value in estimate]},
        "interval_cpu_seconds": {"sandwich": 0.0},
    }


def results(method, *records):
    settings = {
        "task": {"name": "t", "names": ["a", "b"], "truth": [0.0, 0.0]},
        "entry": {"label": method, "method": method, "budget": 10, "trainings": None},
        "reference": {
            "cramer_rao_widths": None,
            "paper": {"sandwich": {"error": [0.1, 0.2]}, "nle": {"error": [0.3, 0.4]}},
        },
    }
    return Results(settings, [], dict(enumerate(records)))


OURS = results("scorematch", record([1.0, -1.0], 1), record([-3.0, 0.0], 2, "unconverged"), record(None, 6, "error"))
THEIRS = results("nle_maf", record([5.0, 2.0], 30))


def test_failures_are_counted_and_unconverged_runs_stay_in():
    row = metrics.method_table([OURS]).iloc[0]
    assert (row.replicates, row.failed, row.unconverged, row.distance_runs) == (3, 1, 1, 2)
    assert row.distance == pytest.approx(np.sqrt((0 + 1 + 4 + 0) / 4))
    assert row.worst_distance == pytest.approx(np.sqrt(2))
    assert row.error == pytest.approx(np.sqrt(2 * 0.5))
    assert (row.cpu_seconds, row.peak_mb, row.added_mb) == (3, 150, 50)


def test_a_failed_run_is_an_interval_that_missed():
    table = metrics.parameter_table([OURS])
    np.testing.assert_allclose(table[["error", "coverage", "width"]], [[2, 1 / 3, 4], [0.5, 2 / 3, 4]])
    np.testing.assert_allclose(table.coverage_se, np.sqrt(1 / 3 * 2 / 3 / 2))
    pooled = metrics.coverage_table([OURS]).iloc[0]
    assert (pooled.coverage, pooled.missing) == (0.5, 1)
    assert pooled.coverage_se == pytest.approx(0.5 / np.sqrt(3))


def test_each_method_is_shown_beside_its_own_published_figures():
    skilled = results("nle_skilled", record([0.0, 0.0], 1))
    shown = metrics.parameter_table([OURS, THEIRS, skilled]).paper_error
    np.testing.assert_allclose(shown, [0.1, 0.2, 0.3, 0.4, np.nan, np.nan])


def test_methods_are_compared_on_their_common_data_sets():
    row = metrics.comparison_table([OURS, THEIRS]).iloc[0]
    assert (row.label, row.other, row.common, row.failed) == ("scorematch", "nle_maf", 1, 0)
    assert (row.cpu_seconds, row.other_cpu_seconds) == (1, 30)
    assert (row.distance, row.other_distance) == pytest.approx((np.sqrt(0.5), 2))


def test_names_stay_text_in_csv_and_numbers_stay_numbers():
    names = ["=SUM(A1)", " +x", "-x", "@x", 'a,"b"\nc']
    rows = list(csv.reader(io.StringIO(to_csv(pd.DataFrame({"name": names, "value": -1.5})))))
    assert [row[0] for row in rows[1:]] == ["'=SUM(A1)", "' +x", "'-x", "'@x", 'a,"b" c']
    assert rows[1][1] == "-1.5"


def test_names_stay_text_in_markdown():
    assert escape("a|b\n<i>$x$ [0](u) _c_ log_B") == r"a\|b \<i\>\$x\$ \[0\](u) \_c\_ log_B"


def test_paths_are_cut_from_records():
    assert without_paths("--output /home/me/out a/b 1/2 '/x/y.py:t'") == "--output out a/b 1/2 'y.py:t'"
