"""Compare fitted models of the same data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import torch
from scipy import stats

from sbi_scorematch._common import warn
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.answers.origin import Provenance
from sbi_scorematch.answers.ratio import Candidate, LogRatio, log_ratio, num_copies
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.estimate import Estimate
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.mixed.origin import MixedOrigin, boundary_p_value

__all__ = ["compare"]

LEAST_ROWS = 10  # Fewer observations cannot show the variance that Vuong's test needs.
CURVATURE_ERROR = 0.01  # The share of a surface's penalties for random effects that is in doubt.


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
    rng, size = as_generator(origins[first].seed if seed is None else seed), len(origins[first].data)
    copies = num_copies(size, max(result.num_simulations for result in results.values()))
    candidates = {
        name: Candidate.simulate(origin.fitted, origin.simulator("compare"), copies, rng)
        for name, origin in origins.items()
    }
    counts, none = (
        pd.Series({name: origin.dim for name, origin in origins.items()}),
        torch.zeros(size, device="cpu").double(),
    )

    def against(base: str) -> dict[str, LogRatio]:
        others = {name: log_ratio(one, candidates[base], rng) for name, one in candidates.items() if name != base}
        others = {name: _marginal(ratio, origins[name], origins[base]) for name, ratio in others.items()}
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
    data = origins[best].data
    # As in statsmodels, each step of a series counts as an observation.
    for column, cost in (("aic", 2), ("bic", math.log(size * (data.x.shape[1] if data.structure == "series" else 1)))):
        table[column] = (values := cost * table["parameters"] - 2 * table["log_likelihood"]) - values.min()
    table["p_value"] = pd.Series(
        {
            name: _p_value(origins[name], origins[best], ratio, counts[name] - counts[best])
            for name, ratio in ratios.items()
            if name != best
        }
    )
    table = table.loc[[best, *table.drop(best).sort_values("aic").index]].rename_axis("model")
    table.attrs["bounds"] = [name for name, ratio in ratios.items() if ratio.bound]
    for name in table.attrs["bounds"]:
        warn(
            f"The data lie beyond the simulations that tell {name!r} from {best!r}, so their difference is only a "
            f"bound: it is {abs(table.loc[name, 'log_likelihood']):.3g} or more."
        )
    return table


def _origins(results: Mapping[str, Estimate]) -> dict[str, Provenance]:
    if not isinstance(results, Mapping) or not all(isinstance(result, Estimate) for result in results.values()):
        raise TypeError('compare takes a dict of results by name, such as {"gamma": first, "lognormal": second}.')
    if len(results) < 2:
        raise ValueError(f"compare needs two or more results; got {len(results)}.")
    origins: dict[str, Provenance] = {}
    for name, result in results.items():
        if (origin := result._origin) is None:
            raise ValueError(f"{name!r} is a transformed estimate. Pass the estimate that it came from.")
        if origin.model.simulator is None:
            raise ValueError(f"{name!r} has no simulator. Pass simulator= to StructuredScoreInference, or to load.")
        for other, earlier in list(origins.items())[:1]:
            if difference := _difference(origin.data, earlier.data):
                raise ValueError(f"{name!r} and {other!r} were fitted {difference}")
        for other, earlier in origins.items():
            if (
                isinstance(origin, MixedOrigin)
                and isinstance(earlier, MixedOrigin)
                and not origin.marginal.labels.equal(earlier.marginal.labels)
            ):
                raise ValueError(f"{name!r} and {other!r} have random effects of different groups. Give both the same.")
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


def _marginal(ratio: LogRatio, one: Provenance, base: Provenance) -> LogRatio:
    """Turn a `ratio` in which the groups have their estimated effects into one that integrates over those."""
    for sign, origin in ((1, one), (-1, base)):
        if isinstance(origin, MixedOrigin):
            labels, penalties = origin.marginal.labels, origin.penalties()
            error = math.hypot(ratio.error, CURVATURE_ERROR * float(penalties.sum()))
            ratio = ratio._replace(terms=ratio.terms + sign * (penalties / torch.bincount(labels))[labels], error=error)
    return ratio


def _p_value(one: Provenance, best: Provenance, ratio: LogRatio, extra: int) -> float:
    """`one` has so many `extra` estimates."""
    data, total, (small, large) = best.data, float(ratio.terms.sum()), (best, one) if extra > 0 else (one, best)
    groups = [origin.marginal.labels for origin in (one, best) if isinstance(origin, MixedOrigin)]
    variance = len(data) * float(
        Terms(ratio.terms[:, None], replace(data, groups=groups[0]) if groups else data).covariance()
    )
    if extra and _is_within(small, large):
        # Dependent rows inflate the statistic as they do the variance of its terms.
        inflation = variance / (len(data) * float(ratio.terms.var(correction=0))) if data.dependent else 1.0
        statistic = max(2 * (total if large is one else -total) / inflation, 0)
        return boundary_p_value(statistic, abs(extra), len(_effects(large)) > len(_effects(small)))
    if len(data) < LEAST_ROWS:
        variance = ratio.variance
    return float(2 * stats.norm.sf(abs(total) / (variance + ratio.error**2) ** 0.5))


def _is_within(small: Provenance, large: Provenance) -> bool:
    """Whether the `large` model has the `small` one's simulator and effects, and can give every row its parameters."""
    assert small.model.simulator is not None and large.model.simulator is not None
    if small.model.simulator.function != large.model.simulator.function or small.model.names != large.model.names:
        return False
    if not all(any(block <= other for other in _effects(large).values()) for block in _effects(small).values()):
        return False
    (patterns, theta), design = small.fitted._replace(data=small.data).parameters(), large.data.design
    theta = (theta if small.data.design is None else small.data.design.complete(theta))[patterns.rows]
    patterns = large.fitted._replace(data=large.data).parameters()[0]
    mapping = patterns.mapping.take(patterns.rows)
    reached = mapping.parameters(mapping.nearest(theta[:, design.free] if design else theta))
    reached = reached if design is None else design.complete(reached)
    return bool(((reached - theta).abs() <= 1e-6 * large.model.domain.scale).all())


def _effects(origin: Provenance) -> dict[tuple[str, ...], set[tuple[str, ...]]]:
    """Each random effect, as its parameter, link and term, and those that it is correlated with."""
    if (design := origin.data.design) is None or (effects := design.effects) is None:
        return {}
    keys = [
        (design.free_names[j], design.rows.links[j], term)
        for j, term in zip(effects.owners, effects.terms, strict=True)
    ]
    return {
        key: set(itertools.compress(keys, effects.blocks == block))
        for key, block in zip(keys, effects.blocks, strict=True)
    }
