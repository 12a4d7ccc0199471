"""The demo and the README's example, as a newcomer runs them."""

import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest

from sbi_scorematch import Estimate
from sbi_scorematch.cli import main

README = Path(__file__).parents[1] / "README.md"


def test_demo_prints_its_estimates_beside_the_exact_mle(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "qq.png")]) == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    # The exact MLE and its sandwich standard errors, plain and with 30 lags, computed outside this package.
    for name, exact, error, lagged in (
        ("A", -8.5e-5, 4.7e-5, 5.2e-5),
        ("B", 1.665e-3, 5.9e-5, 1.1e-4),
        ("g", 0.020, 0.038, 0.034),
        ("k", 0.344, 0.030, 0.039),
    ):
        assert float(rows[name][0]) == pytest.approx(exact, abs=2.5 * lagged)
        assert 0.6 < float(rows[name][1]) / lagged < 3  # The model is wrong, which can add much simulation error.
        assert float(rows[name][4]) == pytest.approx(exact, abs=error / 25)
    assert (tmp_path / "qq.png").read_bytes().startswith(b"\x89PNG")


def test_bad_flags_give_a_message_not_a_traceback(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["demo", "--output", str(tmp_path / "missing" / "qq.png")])
    assert stop.value.code == 2
    assert "does not exist" in capsys.readouterr().err


def test_readme_example_prints_what_the_readme_shows():
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", README.read_text(), re.DOTALL).groups()
    code = code.partition("result.profile")[0]  # The picture would double the time.
    scope = {}
    exec(code, scope)
    rows = {line.split()[0]: line.split()[1:] for line in shown.splitlines()}
    for name, found in scope["result"].summary().iterrows():
        estimate, error = map(float, rows[name][:2])
        assert found["estimate"] == pytest.approx(estimate, abs=2.5 * error)
        assert 0.5 < found["std_error"] / error < 2


def test_the_examples_of_an_estimate_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    documented = [Estimate, *(member for _, member in inspect.getmembers(Estimate, inspect.isfunction))]
    examples = [code for item in documented for code in re.findall(r"```python\n(.*?)```", item.__doc__ or "", re.S)]
    scope = {}
    for code in examples:
        exec(textwrap.dedent(code), scope)
    assert len(examples) > 20
    assert scope["lower"][1] < np.polyfit(scope["dose"], scope["y"], 1)[0] < scope["upper"][1]
