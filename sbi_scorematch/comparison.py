"""Compare fitted models of the same data."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import counted, host, warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.answers.classifier import Candidate, LogRatio, log_ratio, num_copies
from sbi_scorematch.answers.nesting import embedded
from sbi_scorematch.answers.ratios import boundary_p_value
from sbi_scorematch.answers.record import Record, following_the_likelihood
from sbi_scorematch.estimate import Estimate
from sbi_scorematch.fit.dependence import long_run_covariance
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.values import positive_integer
from sbi_scorematch.simulation.table import group_sums

__all__ = ["compare"]

LEAST_ROWS = 10  # Fewer observations cannot show the variance that Vuong's test needs.
PENALTY_ERROR = 0.01  # The share of a learned likelihood's penalties for random effects that is in doubt.
ROUNDING = 1e-4  # Of the data's spread. The same values in single and in double precision differ by less.


def compare(
    results: Mapping[str, Estimate], *, num_simulations: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """Rank models of the same data by their maximised likelihoods. They may come from different simulators.

    Args:
        results: Two or more, by name. Each needs its simulator.
        num_simulations: For each model. By default as many as the largest fit had.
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
    records = _records(results)
    best = next(iter(records))
    budget = max(record.num_simulations for record in records.values())
    if num_simulations is not None:
        budget = positive_integer("num_simulations", num_simulations)
        check_limit("simulations", budget, "num_simulations")
    ratios = _Ratios(records, budget, as_generator(records[best].seed if seed is None else seed))
    counts = pd.Series({name: len(record.theta) for name, record in records.items()})
    for _ in records:
        against = {name: ratios(name, best) for name in records}
        least = max(records, key=lambda name: float(against[name].terms.sum()) - counts[name])
        if least == best:
            break
        best = least

    table = pd.DataFrame({"log_likelihood": {name: float(ratio.terms.sum()) for name, ratio in against.items()}})
    table["log_likelihood"] -= table.loc[best, "log_likelihood"]
    table["simulation_error"] = pd.Series({name: ratio.error for name, ratio in against.items()})
    table["parameters"] = counts
    size = _sample_size(records[best].data)
    for column, cost in (("aic", 2), ("bic", math.log(size))):
        values = cost * table["parameters"] - 2 * table["log_likelihood"]
        table[column] = values - values.min()
    others = table.drop(best).sort_values("aic").index
    table["p_value"] = pd.Series({name: _p_value(records[name], records[best], ratios(name, best)) for name in others})
    table = table.loc[[best, *others]].rename_axis("model")
    table.attrs["bounds"] = [name for name in others if ratios(name, best).bound]
    for name in table.attrs["bounds"]:
        warn(ratios.describe_bound(name, best))
    return table


class _Ratios:
    """The log ratio of any two models, each computed once."""

    def __init__(self, records: dict[str, Record], budget: int, rng: np.random.Generator) -> None:
        self._records = records
        self._budget = budget
        self._rng = rng
        self._known: dict[tuple[str, str], LogRatio] = {}
        self._candidate = functools.cache(self._simulate)

    def __call__(self, name: str, base: str) -> LogRatio:
        one = self._records[name]
        other = self._records[base]
        if name == base:
            return LogRatio(one.theta.new_zeros(len(one.data)), 0.0)
        if (base, name) in self._known or len(one.theta) > len(other.theta):
            ratio = self._known.get((base, name)) or self(base, name)
            return ratio._replace(terms=-ratio.terms)
        if (name, base) not in self._known:
            theta = embedded(one, other)
            self._known[name, base] = self._classified(name, base) if theta is None else self._nested(name, base, theta)
        return self._known[name, base]

    def describe_bound(self, name: str, base: str) -> str:
        """Why the difference of two models is only a bound."""
        for own in (name, base):
            if len(rows := self._candidate(own).beyond()):
                first = self._records[own].data.users_row(rows[0])
                return (
                    f"The data lie beyond all simulations of {own!r} in {counted(len(rows), 'observation')}, the first "
                    f"in row {first}. So the difference of {name!r} "
                    f"from {base!r} is only a bound: {own!r} may be far worse than it shows."
                )
        return (
            f"The data lie beyond the simulations that tell {name!r} from {base!r}, so their difference is only a "
            f"bound: it is {abs(float(self(name, base).terms.sum())):.3g} or more."
        )

    def _simulate(self, name: str) -> Candidate:
        record = self._records[name]
        return Candidate.simulate(record, num_copies(len(record.data), self._budget), self._rng)

    @following_the_likelihood()
    def _nested(self, name: str, base: str, theta: Tensor) -> LogRatio:
        large = self._records[base]
        terms, variance = large.likelihood(self._budget, 1, "compare", self._rng).log_ratio(theta)
        if terms.sum() > 0:  # The larger model holds the smaller, so only the simulations' noise can put it lower.
            return LogRatio(terms - terms.mean(), math.hypot(variance**0.5, float(terms.sum())))
        # A score is matched anew at each place, but a learned likelihood knows nothing beyond the simulations.
        return LogRatio(terms, variance**0.5, bound=bool(large.effects and len(self._candidate(name).beyond())))

    def _classified(self, name: str, base: str) -> LogRatio:
        pair = self._candidate(name), self._candidate(base)
        for column, (own, other) in enumerate(zip(pair[0].kinds(), pair[1].kinds(), strict=True)):
            if own != other:
                raise ValueError(
                    f"In column {column}, {name!r} makes {own} and {base!r} makes {other}, so their likelihoods "
                    "measure different things. Let both simulators round or censor their output as the data were."
                )
        ratio = log_ratio(*pair, self._rng)
        ratio = ratio._replace(bound=ratio.bound or any(len(one.beyond()) for one in pair))
        for sign, record in zip((1, -1), (self._records[name], self._records[base]), strict=True):
            penalties = _penalties(record)
            error = math.hypot(ratio.error, PENALTY_ERROR * float(penalties.sum()))
            ratio = ratio._replace(terms=ratio.terms + sign * penalties, error=error)
        return ratio


def _records(results: Mapping[str, Estimate]) -> dict[str, Record]:
    if not isinstance(results, Mapping) or not all(isinstance(result, Estimate) for result in results.values()):
        raise TypeError('compare takes a dict of results by name, such as {"gamma": first, "lognormal": second}.')
    if len(results) < 2:
        raise ValueError(f"compare needs two or more results; got {len(results)}.")
    records: dict[str, Record] = {}
    first = next(iter(results))
    for name, result in results.items():
        if (record := result._record) is None:
            raise ValueError(f"{name!r} is a transformed estimate. Pass the estimate that it came from.")
        if record.model.simulator is None:
            raise ValueError(f"{name!r} has no simulator. Pass simulator= to StructuredScoreInference, or to load.")
        records[name] = record
        if difference := _difference(record, records[first]):
            raise ValueError(f"{name!r} and {first!r} were fitted {difference}")
    return records


def _sample_size(data: Data) -> int:
    """That of BIC. As in statsmodels, each observed step of a series counts."""
    if data.structure != "series":
        return len(data)
    size, length = data.x.shape[:2]
    if data.design is None or data.design.gaps is None:
        return size * length
    unobserved = data.design.gaps[data.design.patterns].reshape(size, length, -1).all(2)
    return int((~unobserved).sum())


def _difference(first: Record, second: Record) -> str | None:
    """Why two fits' likelihoods cannot be compared, if they cannot."""
    one = first.data
    other = second.data
    if one.x.shape != other.x.shape or not _same_values(host(one.x), host(other.x)):
        columns = [record.model.known_columns for record in (first, second)]
        if one.x.shape == other.x.shape and None not in columns and columns[0] != columns[1]:
            return (
                "with simulators that order their columns differently, or have different text labels. Let both return "
                "the same columns in one order, with numbers in place of those labels, and fit both to the same data."
            )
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


def _same_values(one: Tensor, other: Tensor) -> bool:
    """Whether they are equal, or one is the other in single precision."""
    pairs = (one, other), (one.float().double(), other), (one, other.float().double())
    close = one.allclose(other, 1e-6, 0, equal_nan=True)
    gap = (one - other).nan_to_num(0.0).abs().max()
    spread = (one - one.nanmean()).abs().nanmean()
    return any(a.allclose(b, 0, 0, equal_nan=True) for a, b in pairs) or bool(close and gap <= ROUNDING * spread)


def _penalties(record: Record) -> Tensor:
    """What integrating over any effects adds `(n,)` to the rows' log-likelihoods, given their estimated effects."""
    data = record.data
    if record.marginal is None:
        return record.theta.new_zeros(len(data))
    rows = record.learned_log_likelihoods(data.x, torch.arange(len(data), device="cpu"))
    assert rows is not None
    penalties = record.marginal.terms.log_likelihoods[0] - group_sums(rows, data.units, data.num_units)
    return (penalties / torch.bincount(data.units))[data.units]


def _p_value(one: Record, best: Record, ratio: LogRatio) -> float:
    total = float(ratio.terms.sum())
    data = best.data
    variance = max(len(data) * float(long_run_covariance(ratio.terms[:, None], own)) for own in _groupings(one, best))
    small, large = sorted((one, best), key=lambda record: len(record.theta))
    if embedded(small, large) is not None:
        # Dependent rows inflate the statistic as they do the variance of its terms.
        inflation = (
            variance / (len(data) * float(ratio.terms.var(correction=0))) if data.dependent and variance else 1.0
        )
        vanishing = len(large.coordinates.spreads) - len(small.coordinates.spreads)
        return boundary_p_value(2 * abs(total) / inflation, len(large.theta) - len(small.theta), vanishing)
    if len(data) < LEAST_ROWS or not variance:  # Terms that were all cut off at one bound do not vary.
        variance = ratio.variance
    return float(2 * stats.norm.sf(abs(total) / (variance + ratio.error**2) ** 0.5))


def _groupings(*records: Record) -> list[Data]:
    """The data, with the groups of each of the models' factors as their clusters."""
    mixed = [record.data for record in records if record.data.effects]
    found = [Data(data.x, groups) for data in mixed for groups in data.effect_groups.T]
    return found or [records[0].data]
