"""Which method fits which data sets, on what budget."""

from __future__ import annotations

from typing import NamedTuple

CURVES = ("toy", "g_and_k")
# The first ten of the panel, in its own order.
PANEL = (
    "normal",
    "gamma",
    "student",
    "negative_binomial",
    "zero_inflated_poisson",
    "censored_weibull",
    "normal_mixture",
    "rasch",
    "categories",
    "beta",
)
# Three of the panel's hard models, each with the peer that a user would pick, a budget and a number of data sets.
HARD = {
    "narrow_peak": ("nle_skilled", 300_000, 3),
    "each_subject": ("nle_skilled", 300_000, 3),
    "star": ("npe_cnn", 20_000, 1),
}
CATEGORICAL_COLUMNS = {"censored_weibull": 1, "rasch": 8, "categories": 1}
SIZES = {  # The settings of `SkilledNLE` that differ from its defaults.
    "light": {"num_transforms": 1, "hidden_features": (32, 32), "epochs": 3, "learning_rate": 0.01},
    "medium": {"num_transforms": 1, "hidden_features": (64, 64), "epochs": 6, "learning_rate": 0.01},
    "skilled": {},
}
NLE = tuple(f"nle_{size}" for size in SIZES)
MNLE = tuple(f"mnle_{size}" for size in SIZES)
LABELS = {
    "exact": "exact MLE",
    "ours": "ours",
    **{f"{kind.lower()}_{size}": f"{size} {kind}" for kind in ("NLE", "MNLE") for size in SIZES},
    "npe_cnn": "NPE with a CNN",
    "synthetic_likelihood": "synthetic likelihood",
}
METHODS = tuple(LABELS)

DATA_SETS = 3
SMALL_BUDGET, SMALL_DATA_SETS = 10_000, 6
OUR_BUDGETS = (1000, 2000, 3000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000, 1_000_000)
RICKER_BUDGET = 200_000  # The default fit's. Synthetic likelihood gets ten times as many.


class Job(NamedTuple):
    """One fit. A budget of 0 is our default, or none for the exact MLE."""

    model: str
    method: str
    budget: int
    data_set: int


def _jobs(models: tuple[str, ...], methods: tuple[str, ...], budgets: tuple[int, ...], count: int) -> list[Job]:
    return [Job(m, method, b, index) for index in range(count) for m in models for b in budgets for method in methods]


PARTS = {
    "small": [
        *_jobs(CURVES + PANEL, ("exact",), (0,), SMALL_DATA_SETS),
        *_jobs(CURVES + PANEL, ("ours", *NLE), (SMALL_BUDGET,), SMALL_DATA_SETS),
        *_jobs(tuple(CATEGORICAL_COLUMNS), MNLE, (SMALL_BUDGET,), SMALL_DATA_SETS),
    ],
    "curves": [
        *_jobs(CURVES, ("exact",), (0,), SMALL_DATA_SETS),
        *_jobs(CURVES, ("ours",), OUR_BUDGETS, SMALL_DATA_SETS),
        *_jobs(CURVES, NLE, (1000,), DATA_SETS),
        *_jobs(CURVES, NLE, (10_000, 100_000), SMALL_DATA_SETS),
        *_jobs(CURVES, ("nle_light",), (1_000_000,), DATA_SETS),
        *_jobs(CURVES, ("nle_medium",), (1_000_000,), 1),
    ],
    "ricker": [
        *_jobs(("ricker",), ("exact", "ours"), (0,), 8),
        *_jobs(("ricker",), ("synthetic_likelihood",), (10 * RICKER_BUDGET,), 8),
    ],
    "regression": [
        *_jobs(("regression",), ("exact",), (0,), DATA_SETS),
        *_jobs(("regression",), ("ours", *NLE), (100_000,), DATA_SETS),
    ],
    "hard": [
        job
        for name, (peer, size, count) in HARD.items()
        for job in _jobs((name,), ("exact",), (0,), count) + _jobs((name,), ("ours", peer), (size,), count)
    ],
    "queue": _jobs(("queue",), ("ours", "nle_light", "nle_skilled"), (100_000,), 10),
}
