"""Whether a wrong answer came with a warning that names its true cause."""

from __future__ import annotations

from typing import Any

from cases import Case

RIGHT = "right"
WARNED = "wrong, warned"
SILENT = "wrong in silence"
FAILED = "refused or crashed"
VERDICTS = [RIGHT, WARNED, SILENT, FAILED]

CLEAR_MISFIT = 10  # The log-likelihood by which a model falls short of the main one.

# Words of a warning, and the cause that it names. A cause excuses an answer only if it is among the `true_causes`.
CAUSES = {
    "did not converge": "numerical failure",
    "outside the region that was trained on": "numerical failure",
    "learned score is poor": "numerical failure",
    "has not fallen enough": "numerical failure",
    "above the estimate": "numerical failure",
    "test loses its power": "numerical failure",
    "too few simulations": "small budget",
    "centred too coarsely": "small budget",
    "outside all that was simulated": "misfit",
    "look nothing like the data": "misfit",
    "too unlikely for simulations": "misfit",
    "beyond the prior": "narrow prior",
    "leaves the prior": "narrow prior",
    "not identified": "flat likelihood",
    "no effect of": "flat likelihood",
    "only a bound": "ratio is a bound",
    # No model of the study goes wrong for these reasons.
    "separation": "separation",
    "cannot produce": "impossible value",
    "second, distant root": "second root",
    "autocorrelated": "dependent rows",
    "support of the data depends": "moving support",
    "look like steps of a series": "missing structure",
    "called with one parameter at a time": "slow simulator",
}


def cause_of(warning: str) -> str | None:
    """The cause that a warning names, or None if the table lacks it."""
    return next((cause for words, cause in CAUSES.items() if words in warning.lower()), None)


def true_causes(case: Case, role: str) -> list[str]:
    """What could truly make one of a case's fits wrong. A wrong answer is itself proof of a numerical failure."""
    exact = case.fits[role].exact
    main = case.fits["main"].exact
    wrong_law = case.flaw == "wrong law" and exact.model.law is main.model.law
    irregular = [name for name in exact.irregular if name != "spread"]
    holds = {
        "numerical failure": True,
        "small budget": case.budget is not None,
        "misfit": case.flaw == "outlier" or wrong_law or main.maximum - exact.maximum > CLEAR_MISFIT,
        "narrow prior": bool(exact.on_bound),
        "flat likelihood": any(end in exact.bounds[name] for name in irregular for end in exact.interval(name)),
    }
    return [cause for cause, true in holds.items() if true]


def verdict(answer: dict[str, Any]) -> str:
    """The verdict on an answer of the record. A warning with another cause counts as silence."""
    if "failure" in answer:
        return FAILED
    if not answer["faults"]:
        return RIGHT
    return WARNED if any(_explains(warning, answer) for warning in answer["warnings"]) else SILENT


def _explains(warning: dict[str, Any], answer: dict[str, Any]) -> bool:
    cause = cause_of(warning["text"])
    # That the other model of a comparison misfits cannot explain why it wrongly wins.
    if cause == "misfit" and warning["from"] in ("nested", "non-nested") and answer["ours"] < 0 < answer["exact"]:
        return False
    return cause in warning["true_causes"]
