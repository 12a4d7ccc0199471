"""Compare fitted models of the same data."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pandas as pd
import torch
from scipy import stats

from sbi_scorematch._common import warn
from sbi_scorematch.estimate import Estimate
from sbi_scorematch.fitting.patterns import Patterns
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.inputs import as_generator
from sbi_scorematch.results.origin import Origin
from sbi_scorematch.uncertainty.ratio import Candidate, LogRatio, log_ratio, num_copies
from sbi_scorematch.uncertainty.terms import Terms

__all__ = ["compare"]

LEAST_ROWS = 10  # Fewer observations cannot show the variance that Vuong's test needs.


def compare(results: Mapping[str, Estimate], *, seed: int | None = None) -> pd.DataFrame:
    """Rank models of the same data by their maximised likelihoods. They may come from different simulators.

    Each simulator makes half as many simulations again as the largest fit did, and at most 500,000 unless n is large.

    Args:
        results: Two or more, by name. Each needs its simulator.
        seed: Makes the table repeatable. Without it, the first result's seed serves.

    Returns:
        A row for each model, with the least `aic` first. `log_likelihood` is less that model's, and has the standard
        error `simulation_error`. `parameters` counts the estimates. `aic` and `bic` are each less the least. `p_value`
        is for the hypothesis that the model is as good as the first: by the likelihood ratio if one is the other with
        fewer terms or fixed parameters, and otherwise by Vuong's test. `attrs["bounds"]` names the models whose
        difference is only a bound, since the data lie beyond what either model simulates.

    Example:
        ```python
        from sbi_scorematch import compare

        flat = inference.fit(y, num_simulations=20_000, seed=0)
        compare({"line": result, "flat": flat})
        ```
    """
    origins = _origins(results)
    first = next(iter(origins))
    rng, size = as_generator(origins[first].seed if seed is None else seed), len(origins[first].solution.data)
    copies = num_copies(origins[first].solution, max(result.num_simulations for result in results.values()))
    candidates = {
        name: Candidate.simulate(origin.solution, origin.solution.theta, origin.simulator("compare"), copies, rng)
        for name, origin in origins.items()
    }
    counts, none = (
        pd.Series({name: len(result.theta) for name, result in results.items()}),
        torch.zeros(size, device="cpu").double(),
    )

    def against(base: str) -> dict[str, LogRatio]:
        others = {name: log_ratio(one, candidates[base], rng) for name, one in candidates.items() if name != base}
        return {name: others.get(name, LogRatio(none, 0.0, 0.0, False)) for name in candidates}

    ratios = against(first)
    best = max(ratios, key=lambda name: float(ratios[name].terms.sum()) - counts[name])
    if best != first and len(ratios) == 2:
        ratios = {first: ratios[best]._replace(terms=-ratios[best].terms), best: ratios[first]}
    elif best != first:
        ratios = against(best)

    table = pd.DataFrame({"log_likelihood": {name: float(ratio.terms.sum()) for name, ratio in ratios.items()}})
    table["simulation_error"], table["parameters"] = (
        pd.Series({name: ratio.error for name, ratio in ratios.items()}),
        counts,
    )
    data = origins[best].solution.data
    # As in statsmodels, each step of a series counts as an observation.
    for column, cost in (("aic", 2), ("bic", math.log(size * (data.x.shape[1] if data.structure == "series" else 1)))):
        table[column] = (values := cost * table["parameters"] - 2 * table["log_likelihood"]) - values.min()
    table["p_value"] = pd.Series(
        {name: _p_value(origins[name], origins[best], ratio) for name, ratio in ratios.items() if name != best}
    )
    table = table.loc[[best, *table.drop(best).sort_values("aic").index]].rename_axis("model")
    table.attrs["bounds"] = [name for name, ratio in ratios.items() if ratio.bound]
    for name in table.attrs["bounds"]:
        warn(
            f"The data lie beyond the simulations that tell {name!r} from {best!r}, so their difference is only a "
            f"bound: it is {abs(table.loc[name, 'log_likelihood']):.3g} or more."
        )
    return table


def _origins(results: Mapping[str, Estimate]) -> dict[str, Origin]:
    if not isinstance(results, Mapping) or not all(isinstance(result, Estimate) for result in results.values()):
        raise TypeError('compare takes a dict of results by name, such as {"gamma": first, "lognormal": second}.')
    if len(results) < 2:
        raise ValueError(f"compare needs two or more results; got {len(results)}.")
    origins: dict[str, Origin] = {}
    for name, result in results.items():
        if (origin := result._origin) is None:
            raise ValueError(f"{name!r} is a transformed estimate. Pass the estimate that it came from.")
        if origin.model.simulator is None:
            raise ValueError(f"{name!r} has no simulator. Pass simulator= to StructuredScoreInference, or to load.")
        for other, earlier in list(origins.items())[:1]:
            if difference := _difference(origin.solution.data, earlier.solution.data):
                raise ValueError(f"{name!r} and {other!r} were fitted {difference}")
        origins[name] = origin
    return origins


def _difference(one: Data, other: Data) -> str | None:
    """Why two data sets' likelihoods cannot be compared, if they cannot."""
    if one.x.shape != other.x.shape or not one.x.double().allclose(other.x.double(), 1e-6, 0, equal_nan=True):
        return (
            "to different data. Both need the same rows and weights, in the same order and units, and simulators that "
            "return the same columns."
        )
    groups = [data.x.new_empty(0).long() if data.groups is None else data.groups for data in (one, other)]
    if not torch.equal(*groups) or (one.lags == 0) != (other.lags == 0):
        return "with different clusters= or lags=. Give both the same."
    if (one.structure, one.nan_is_outcome) != (other.structure, other.nan_is_outcome):
        return "with different structure= or missing=. Give both the same."
    return None


def _p_value(one: Origin, best: Origin, ratio: LogRatio) -> float:
    data, total = best.solution.data, float(ratio.terms.sum())
    variance = len(data) * float(Terms(ratio.terms[:, None], data).covariance())
    small, large = sorted((one, best), key=lambda origin: len(origin.solution.theta))
    if (freedom := len(large.solution.theta) - len(small.solution.theta)) and _is_within(small, large):
        # Dependent rows inflate the statistic as they do the variance of its terms.
        inflation = variance / (len(data) * float(ratio.terms.var(correction=0))) if data.dependent else 1.0
        return float(stats.chi2.sf(2 * (total if large is one else -total) / inflation, freedom))
    if len(data) < LEAST_ROWS:
        variance = ratio.variance
    return float(2 * stats.norm.sf(abs(total) / (variance + ratio.error**2) ** 0.5))


def _is_within(small: Origin, large: Origin) -> bool:
    """Whether the `large` model has the `small` one's simulator, and can give every row the same parameters."""
    assert small.model.simulator is not None and large.model.simulator is not None
    if small.model.simulator.function != large.model.simulator.function or small.model.names != large.model.names:
        return False
    data = large.solution.data
    theta, patterns = _row_parameters(small), Patterns.of(data, large.model.domain)
    free = list(range(theta.shape[1])) if data.design is None else data.design.free
    mapping = patterns.mapping.take(patterns.rows)
    reached = mapping.parameters(mapping.nearest(theta[:, free]))
    reached = reached if data.design is None else data.design.complete(reached)
    return bool(((reached - theta).abs() <= 1e-6 * large.model.domain.scale).all())


def _row_parameters(origin: Origin) -> torch.Tensor:
    data = origin.solution.data
    patterns = Patterns.of(data, origin.model.domain)
    theta = patterns.mapping.parameters(origin.solution.theta)[patterns.rows]
    return theta if data.design is None else data.design.complete(theta)
