"""Ask the package each question of a case, and record how its answer stands to the exact one."""

from __future__ import annotations

import functools
import signal
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import criteria
import numpy as np
from cases import Case
from fitting import fit, label
from model import Theta
from scipy import stats
from verdicts import true_causes

from sbi_scorematch import Estimate, ScoreMatchWarning, compare

Record = dict[str, Any]


class OutOfTime(BaseException):
    """Not an `Exception`, so that no handler within the package can swallow it."""


@dataclass(frozen=True)
class Call:
    """What came of one call to the package: its `value` or its `failure`, and its `warnings`."""

    value: Any
    failure: str | None
    warnings: list[str]
    seconds: float


def attempt(function: Callable[[], Any], limit: float) -> Call:
    """Call `function`, for at most `limit` seconds of CPU time."""

    def interrupt(*_: object) -> None:
        raise OutOfTime(f"over {limit:g} seconds")

    value = None
    failure = None
    started = time.process_time()
    handler = signal.signal(signal.SIGVTALRM, interrupt)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, limit)
            value = function()
        except (Exception, OutOfTime) as error:
            failure = f"{type(error).__name__}: {error}"
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.signal(signal.SIGVTALRM, handler)
    texts = [str(warning.message) for warning in caught if issubclass(warning.category, ScoreMatchWarning)]
    return Call(value, failure, list(dict.fromkeys(texts)), time.process_time() - started)


class Examination:
    """The package's fits of one case. Each question gives a record, whose `faults` are empty if the answer is right."""

    def __init__(self, case: Case, limit: float) -> None:
        self.case = case
        self.limit = limit
        self.exact = case.fits["main"].exact
        self.fits = {"main": attempt(lambda: fit(case), limit)}
        self.result: Estimate = self.fits["main"].value

    def record(self) -> Record:
        """All the answers. One that fails does not lose the others."""
        questions = {"estimate": self.estimate, "errors": self.errors, "profile": self.profile, "test": self.test}
        questions |= {role: functools.partial(self.comparison, role) for role in self.case.fits if role != "main"}
        answers = {name: self._answer(question) for name, question in questions.items()}
        return {
            "seed": self.case.seed,
            "design": self.case.design,
            "description": self.case.description,
            "units": len(self.case.data.y),
            "budget": self.case.budget,
            "flaw": self.case.flaw,
            "fit_seconds": {role: call.seconds for role, call in self.fits.items()},
            "answers": answers,
        }

    def estimate(self) -> Record:
        """The estimates."""
        theta = self._by_name(self.result.theta)
        checks = criteria.check_estimate(self.case, theta, self._shares())
        return self._judged(checks) | {"ours": theta, "exact": self.exact.theta, "shares": self._shares()}

    def errors(self) -> Record:
        """The standard errors and the default intervals, with whether those and the exact ones cover the truth."""
        call = attempt(lambda: (self.result.standard_errors(), self.result.confidence_intervals()), self.limit)
        if call.failure:
            return {"failure": call.failure}
        errors, intervals = map(self._by_name, call.value)
        record = self._judged(criteria.check_errors(self.case, errors, intervals, self._shares()), call)
        record |= {"ours": errors, "exact": self.exact.errors, "intervals": intervals}
        if truth := self.case.truth:
            record["covered"] = {name: low <= truth[name] <= high for name, (low, high) in intervals.items()}
            record["exact_covered"] = {name: abs(self.exact.root(name, truth[name])) <= criteria.Z_95 for name in truth}
        return record

    def profile(self) -> Record:
        """The 95% profile interval of one parameter."""
        name = self.case.profiled
        quantity = label(self.exact.model, name)
        call = attempt(lambda: self.result.profile(quantity, show_progress_bars=False).interval().tolist(), self.limit)
        if call.failure:
            return {"failure": call.failure}
        checks = criteria.check_profile(self.case, call.value, self._shares())
        return self._judged(checks, call) | {"of": name, "ours": call.value, "exact": self.exact.interval(name)}

    def test(self) -> Record:
        """The p-value of one parameter's null value."""
        name, value = self.case.null
        call = attempt(lambda: float(self.result.test({label(self.exact.model, name): value}).p_value), self.limit)
        if call.failure:
            return {"failure": call.failure}
        sides = 1 if name == "spread" else 2
        exact = [sides * float(stats.norm.sf(abs(self.exact.root(name, value))))]
        if not self.exact.model.grouped:
            exact.append(self.exact.score_test(name, value, np.random.default_rng(self.case.seed)))
        checks = criteria.check_test(self.case, call.value, exact, self._shares())
        return self._judged(checks, call) | {"of": {name: value}, "ours": call.value, "exact": exact}

    def comparison(self, role: str) -> Record:
        """The log-likelihood ratio of the main model to another, and its p-value."""
        other = attempt(lambda: fit(self.case, role), self.limit)
        self.fits[role] = other
        if other.failure:
            return {"failure": other.failure}
        call = attempt(lambda: compare({"main": self.result, role: other.value}), self.limit)
        if call.failure:
            return {"failure": call.failure}
        table = call.value
        ratio = float(table.log_likelihood["main"] - table.log_likelihood[role])
        error = float(table.simulation_error.max())
        p_value = float(table.p_value.iloc[1])
        exact = self.exact.maximum - self.case.fits[role].exact.maximum
        bound_holds = ratio * exact > 0 and abs(ratio) <= abs(exact)
        checks = criteria.check_comparison(self.case, role, ratio, error, p_value)
        record = self._judged(checks, call, role, ["ratio is a bound"] if bound_holds else [])
        return record | {"ours": ratio, "exact": exact, "error": error, "p_value": p_value}

    def _answer(self, question: Callable[[], Record]) -> Record:
        if failure := self.fits["main"].failure:
            return {"failure": failure}
        try:
            return question()
        except Exception as error:
            return {"failure": f"In the study itself: {type(error).__name__}: {error}"}

    def _by_name(self, values: Any) -> dict[str, Any]:
        labelled = dict(zip(self.result.parameter_names, values.tolist(), strict=True))
        return {name: labelled[label(self.exact.model, name)] for name in self.exact.names}

    def _shares(self) -> Theta:
        return self._by_name(self.result.diagnostics.simulation_share)

    def _estimate_is_right(self) -> bool:
        return not self.estimate()["faults"]

    def _judged(
        self, checks: list[criteria.Check], call: Call | None = None, role: str = "main", causes: Iterable[str] = ()
    ) -> Record:
        """The faults, and the warnings of the `call` and of the fits behind it. `causes` are true of the call alone.

        If the main estimate is wrong, then that is the cause, and no trouble of another fit is.
        """
        found = []
        of_any_fit = set(causes)
        for source in dict.fromkeys(["main", role]):
            true = true_causes(self.case, source) if source == "main" or self._estimate_is_right() else []
            of_any_fit.update(true)
            found += [{"from": source, "text": text, "true_causes": true} for text in self.fits[source].warnings]
        record: Record = {"faults": [str(check) for check in checks if not check.passed], "warnings": found}
        if call:
            found += [{"from": "call", "text": text, "true_causes": sorted(of_any_fit)} for text in call.warnings]
            record["seconds"] = call.seconds
        return record
