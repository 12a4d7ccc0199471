"""Turn a fit into its record, and into the numbers that users see."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sbi_scorematch.answers.adaptive import IntervalShape, adaptive_variance
from sbi_scorematch.answers.covariance import plug_in_covariances, term_covariance
from sbi_scorematch.answers.diagnostics import Diagnostics, diagnose
from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.model import Model
from sbi_scorematch.priors.constrained import Constrained, with_reported

__all__ = ["Report", "report"]

INSIDE = 1e-6  # A share's slope is taken so far from its bounds.
MAX_GROWTH = 0.4


@dataclass(frozen=True)
class Report:
    """An estimate's own numbers, and what a table must say beside them.

    Attributes:
        parameter_names: Of the r quantities.
        theta: `(r,)`.
        covariances: By method, `(r, r)`.
        shape: Of the adaptive intervals. A file of format 1 or 5 has none, and its sandwich stands in for them.
        num_observations: Of the data.
        num_simulations: Of the fit.
        diagnostics: Of the fit.
        fixed: The values of the parameters that were not estimated.
        variance: Where the variance comes from, unless from independent rows.
        invalid: Why a method's variance does not hold, for each method to which that applies.
    """

    parameter_names: list[str]
    theta: Tensor
    covariances: dict[str, Tensor]
    shape: IntervalShape | None
    num_observations: int
    num_simulations: int
    diagnostics: Diagnostics
    fixed: dict[str, float] = field(default_factory=dict)
    variance: str = ""
    invalid: dict[str, str] = field(default_factory=dict)

    @property
    def errors(self) -> Tensor:
        """The default standard errors, `(r,)`."""
        return self.covariances["adaptive"].diagonal().sqrt()

    def mapped(self, names: list[str], values: Tensor, slope: Tensor) -> Report:
        """For functions with these `names`, `values` `(m,)` and Jacobian `slope` `(m, r)`, by the delta method."""
        covariances = {method: slope @ matrix @ slope.T for method, matrix in self.covariances.items()}
        shape = self.shape and self.shape.mapped(slope, self.errors)
        return replace(self, parameter_names=names, theta=values, covariances=covariances, shape=shape)

    def with_spreads(self, coordinates: Coordinates) -> Report:
        """With spreads and correlations in place of variances and covariances."""
        assert self.shape is not None
        slope = coordinates.reported_slope(self.theta, self.covariances["adaptive"])
        shape = replace(
            self.shape,
            spreads=coordinates.spreads.tolist(),
            variance_errors=self.errors[coordinates.spreads].tolist(),
            correlations=coordinates.correlations.tolist(),
        )
        return replace(self.mapped(self.parameter_names, coordinates.reported(self.theta), slope), shape=shape)

    def with_constraints(self, blocks: tuple[Constrained, ...]) -> Report:
        """With parameters on a simplex, in order or among correlation matrices in place of the free ones."""
        if not blocks:
            return self
        free = self.parameter_names
        names = list(free)
        ranges = [(-torch.inf, torch.inf)] * len(free)
        point = self.theta.clone()
        for block in reversed(blocks):
            first = names.index(block.free_names[0])
            span = slice(first, first + len(block.free_names))
            names[span] = block.names
            ranges[span] = [block.range] * len(block.names)
            if block.range[1] < torch.inf:
                point[span] = point[span].clamp(INSIDE, 1 - INSIDE)
        with torch.inference_mode(False):
            slope = torch.autograd.functional.jacobian(lambda own: with_reported(own, free, blocks), point.clone())
        found = self.mapped(names, with_reported(self.theta, free, blocks), slope)

        # As for a binomial share, the standard error is about the root of the distance from a bound.
        assert found.shape is not None and self.shape is not None
        lower, upper = self.theta.new_tensor(ranges).T
        growth = found.errors * (1 / (found.theta - lower) - 1 / (upper - found.theta)) / 2
        growth = growth.nan_to_num(0.0).clamp(-MAX_GROWTH, MAX_GROWTH)
        shape = replace(found.shape, growth=growth, lower=lower, upper=upper)
        kept = {place: names.index(name) for place, name in enumerate(free) if name in names}
        return replace(found, shape=shape.keeping(self.shape, kept))


def report(fit: Fit, model: Model, num_simulations: int, num_bootstrap: int, seed: int) -> tuple[Report, Record]:
    """What users see of a `fit`, and the record behind their further questions."""
    solution = fit.solution
    evidence = fit.evidence
    data = solution.data
    terms = solution.terms()

    def plug_in(rows: Data) -> dict[str, Tensor]:
        variance = term_covariance(solution.equation, terms, rows)
        return plug_in_covariances(solution.equation, solution.theta, variance, solution.jacobian)

    covariances = plug_in(data)
    if data.dependent:  # The plain outer product would otherwise shrink as the dependence grows.
        covariances["outer_product"] = plug_in(replace(data, groups=None, lags=0))["outer_product"]
    covariances["adaptive"], shape = adaptive_variance(fit, terms)
    record = Record(
        solution=solution,
        covariance=covariances["adaptive"],
        freedom=shape.freedom,
        model=model,
        effects=fit.effects,
        other_roots=list(evidence.other_roots),
        histories=fit.histories,
        num_simulations=num_simulations,
        num_bootstrap=num_bootstrap,
        seed=seed,
    )
    found = Report(
        record.coordinates.names,
        solution.theta,
        covariances,
        shape,
        len(data),
        num_simulations,
        diagnose(record, evidence),
        {} if data.design is None else data.design.fixed,
        *_notes(solution),
    )
    return found.with_spreads(record.coordinates).with_constraints(model.constrained), record


def _notes(solution: Solution) -> tuple[str, dict[str, str]]:
    """`Report.variance` and `Report.invalid`."""
    data = solution.data
    parts = []
    invalid = {}
    if data.few(len(solution.theta)):
        invalid["outer_product"] = "the data hold too few independent units, so it repeats the model's own variance"
        if solution.equation.excess_variance.any():
            invalid["curvature"] = "the data vary more than the model allows"
        parts.append("widened beyond the model's variance" if "curvature" in invalid else "from the model's variance")
    if data.effects:
        levels = (f"{len(factor.levels):,} levels of {factor.name!r}" for factor in data.effects.factors)
        parts.append(f"for {' and '.join(levels)}")
    if data.dependent:
        counts = {"clusters": data.num_clusters if data.groups is not None else 0, "lags": data.lags}
        parts.append("allowing for " + " and ".join(f"{count:,} {name}" for name, count in counts.items() if count))
        invalid = dict.fromkeys(("curvature", "outer_product"), "it takes the rows to be independent")
    return ", ".join(parts), invalid
