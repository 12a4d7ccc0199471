"""Each of the fit's mechanisms, switched off. A variant patches the package and returns arguments for `fit`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sbi_scorematch import FitConfig
from sbi_scorematch.features import selection
from sbi_scorematch.fit import basis, centre, choice, local_score, means, plan, problem, search, step
from sbi_scorematch.fit.carrying import centre as carrying
from sbi_scorematch.priors.transform import Transform

_AROUND = Transform.around


def _setting(target: Any, **values: Any) -> Callable[[], dict[str, Any]]:
    def apply() -> dict[str, Any]:
        for name, value in values.items():
            setattr(target, name, value)
        return {}

    return apply


VARIANTS: dict[str, Callable[[], dict[str, Any]]] = {
    "learned_features": _setting(search.Search, learned=lambda self, problem, window: basis.Learned()),
    "search_rounds": _setting(plan, ROUND_VALUES=1e15),
    "narrow_draws": _setting(search, SCALES=(1.0,)),
    "letting_go": _setting(choice, USEFUL_GAIN=0.0),
    "logits": _setting(Transform, around=lambda point, domain, padding: _AROUND(point, domain, 100 * domain.scale)),
    "selection": _setting(selection, ENTRY=0.0, SHRINKAGE=0.0),
    "batches": _setting(centre, BATCHES=(0.001, 0.001)),
    "drift": _setting(step, DRIFT=0.0),
    "slopes_amid_the_rows": _setting(means.Polynomial, sloped_at=lambda polynomial, point: polynomial),
    "cubic_terms": _setting(means, CUBIC_RIDGE=1e15),
    "tilts": _setting(means, TILT_RIDGE=1e12),
    "cross_fitting": _setting(
        local_score.LocalScore, slope=property(lambda score: score.weights.T @ score.means.cubic.slopes)
    ),
    "misfit_threshold": _setting(problem, MISFIT=1e9),
    "carrying": _setting(carrying, MAX_ROWS=0),
    "sobol_noise": lambda: {"config": FitConfig(quasi_random=False)},
}
