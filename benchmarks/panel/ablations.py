"""Each of the fit's mechanisms, switched off. A variant patches the package and returns arguments for `fit`.

As a script, it takes a variant's name and then the arguments of `sbi-scorematch`, for one worker.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import torch

from sbi_scorematch import FitConfig, cli
from sbi_scorematch.fitting import bend, centre, local_score, locate, plan, problem, regression, step, window
from sbi_scorematch.fitting.carrying import centre as carrying
from sbi_scorematch.fitting.carrying import remainder, transport
from sbi_scorematch.fitting.rowwise import finish, scoring
from sbi_scorematch.model.priors.chart import Chart
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.score import closed_form, derived, features, frozen

_AROUND, _BASIS = Chart.around, frozen.Basis.__call__
_LEVEL, _TILT = remainder.Remainder.level, remainder.Remainder.tilt


def _setting(target: Any, **values: Any) -> Callable[[], dict[str, Any]]:
    def apply() -> dict[str, Any]:
        for name, value in values.items():
            setattr(target, name, value)
        return {}

    return apply


def _without(part: str) -> Callable[[], dict[str, Any]]:
    """Zero the fixed features or the network's outputs, wherever a basis has both."""

    def evaluate(basis: frozen.Basis, x: Any) -> Any:
        values, count = _BASIS(basis, x), len(basis.features)
        if basis.network is not None:
            values[:, slice(count) if part == "features" else slice(count, None)] = 0
        return values

    return _setting(frozen.Basis, __call__=evaluate)


VARIANTS: dict[str, Callable[[], dict[str, Any]]] = {
    "features": _without("features"),
    "network": _without("network"),
    "chart": _setting(Chart, around=lambda point, domain, room: _AROUND(point, domain, 100 * domain.scale)),
    "selection": _setting(closed_form, ENTRY=0.0, SHRINKAGE=0.0),
    "cross_fitting": _setting(
        local_score.LocalScore, slope=property(lambda score: score.weights.T @ score.regression.cubic.slopes)
    ),
    "pooling": _setting(closed_form, FAINT=-math.inf),
    "cubic_terms": _setting(regression, CUBIC_RIDGE=1e15),
    "exponential_bend": _setting(bend, MILD=1e15),
    "measured_bend": _setting(bend.Bend, metric=property(lambda self: 0 * self.flattening())),
    "unseen_bend": _setting(bend, UNSEEN_T=1e-6),
    "fine_features": _setting(centre, FINE_FEATURES=centre.USUAL_FEATURES),
    "damping": _setting(scoring, _overshoot=lambda step, last, information: 1.0),
    "row_drift": _setting(scoring, DRIFT=0.0),
    "faintest_width": _setting(scoring, LEAST_WIDTH=0.85),
    "deflation": _setting(finish, MAX_SWELLING=1e15),
    "dense_steps": _setting(step, MAX_DENSE=0),
    "central_variance": _setting(regression.Regression, swelling=lambda self, weights: 1.0),
    "drift": _setting(step, DRIFT=0.0),
    "geometric_middle": _setting(Domain, middle=property(lambda self: self.centre)),
    "denoising": _setting(local_score, _denoised=lambda slope, covariance, leverage: slope),
    "slopes_off_bounds": _setting(window.Window, middle=property(lambda self: 0 * self.centre)),
    "all_products": _setting(features, FEW_PAIRS=0),
    "fixed_features_first": _setting(local_score, NETWORK_PRIORITY=1.0),
    "prediction_errors": _setting(derived, INFLATION=(math.inf, math.inf)),
    "approach": _setting(locate, APPROACH_STEPS=0),
    "batches": _setting(plan, BATCHES=(1,)),
    "misfit_threshold": _setting(problem, MISFIT=1e9),
    "carrying": _setting(carrying, MAX_ROWS=0),
    "remainder": _setting(carrying, TOLERANCE=1e6, FAILURE=1e6),
    "retreat": _setting(carrying, FAILURE=1e6),
    "bins": _setting(remainder, BIN_RATE=0.0),
    "near_level": _setting(remainder.Remainder, level=lambda self, rows: _LEVEL(self, torch.arange(len(self.theta)))),
    "near_slope": _setting(remainder.Remainder, tilt=lambda self, *where: 0 * _TILT(self, *where)),
    "related_columns": _setting(transport, CLEAR_T=math.inf),
    "sobol_noise": lambda: {"config": FitConfig(quasi_random=False)},
}

if __name__ == "__main__":
    if VARIANTS[sys.argv[1]]():
        sys.exit("That variant is an argument of fit, which only run.py passes.")
    sys.exit(cli.main(sys.argv[2:]))
