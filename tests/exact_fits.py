"""`fit` with the exact likelihood in place of its search, steps and matching, so that the estimate holds no chance.

All else is the product's: reading the data and the formulas, calling the simulator, and every answer.
"""

from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pytest
import torch
from exact_results import no_doubts, with_likelihood
from models import against
from scipy import optimize
from torch import distributions

from sbi_scorematch.fit.copies import Copies, ModelScores
from sbi_scorematch.fit.equation import Line, Parabola, Solution, calibrate
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.fit.frozen import ConstantScore
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.model import Model
from sbi_scorematch.priors.constrained import with_reported
from sbi_scorematch.simulation.table import group_means

COPIES = 4000
CLAIMED_SIMULATIONS = 10**6  # So that no later question is short of them.
CLEAR_Z = 7  # Chance gives a mean this many errors from zero less than once in a billion times.


def normal_density(x, mean, sd=1.0):
    """The log density of rows of independent normal values, of which NaN are left out."""
    values = distributions.Normal(mean, sd, validate_args=False).log_prob(x.nan_to_num())
    return values.where(~x.isnan(), 0.0).flatten(1).sum(1)


def log_sd_density(x, mean, log_sd):
    return normal_density(x, mean, log_sd.exp())


def poisson_density(x, mean):
    return (x * mean.log() - mean - (x + 1).lgamma()).sum(1)


def bernoulli_density(x, p):
    return (x * p.log() + (1 - x) * (-p).log1p()).sum(1)


@dataclass(frozen=True)
class ExactScore(ConstantScore):
    """The score of the `data` at the estimates `theta`, and their likelihood at any others."""

    density: object
    model: Model
    data: Data
    patterns: Patterns
    theta: torch.Tensor
    faint = ()

    def log_densities(self, predictors, x, own):
        """Of rows `x` that have these `predictors`, and the patterns `own`."""
        design = self.data.design
        theta = self.patterns.mapping.unlinked(predictors)
        theta = with_reported(design.complete(theta) if design else theta, self.model.names, self.model.constrained)
        given = {"covariates": design.conditions(own)} if design and design.passed else {}
        given = {key: torch.tensor(value) if isinstance(value, np.ndarray) else value for key, value in given.items()}
        return self.density(x.double(), *theta.split(1, 1), **given)

    def predictors(self, theta):
        return self.patterns.mapping.predictors(theta) + self.patterns.mapping.offsets

    def log_likelihoods(self, theta):
        own = self.patterns.rows
        return self.log_densities(self.predictors(theta)[own], self.data.x, own)

    def row_scores(self, x, own):
        """For the rows' predictors."""
        predictors = self.predictors(self.theta)[own].requires_grad_()
        return torch.autograd.grad(self.log_densities(predictors, x, own).sum(), predictors)[0]

    def encode(self, x):
        own = self.patterns.rows[torch.arange(len(x)) % len(self.data)]
        return self.patterns.mapping.take(own).pull_back(self.row_scores(x, own))

    def at(self, theta):
        def total(point):
            return self.log_likelihoods(point).sum()

        information = -torch.autograd.functional.hessian(total, theta)
        return Parabola(torch.autograd.functional.jacobian(total, theta), information, information)

    @property
    def at_root(self):
        return self.at(self.theta)

    def log_ratio(self, theta):
        return self.log_likelihoods(theta) - self.log_likelihoods(self.theta), 0.0

    def at_its_maximum(self):
        box = self.patterns.coefficient_domain

        def loss(scaled):
            scaled = torch.tensor(scaled, requires_grad=True)
            value = -self.log_likelihoods(scaled * box.scale).mean().asinh()
            return value.item(), torch.autograd.grad(value, scaled)[0].numpy()

        bounds = optimize.Bounds(box.lower / box.scale + 1e-6, box.upper / box.scale - 1e-6)
        found = optimize.minimize(loss, box.centre / box.scale, jac=True, bounds=bounds, method="TNC", tol=1e-14)
        return replace(self, theta=torch.from_numpy(found.x) * box.scale)


def simulated_copies(score, simulate):
    """Simulate at the estimate as a fit does, and check that the simulator draws from the exact law."""
    patterns = score.patterns
    each = max(min(COPIES, simulate.remaining) // len(patterns), 2)
    own = torch.arange(len(patterns)).repeat_interleave(each)
    theta = patterns.mapping.parameters(score.theta)
    table = simulate.patterns(patterns.domain.clamp(theta)[own], own)
    scores = score.row_scores(table.x, table.patterns)
    mapping = patterns.mapping.take(table.patterns)
    terms = mapping.pull_back(scores)
    is_inside = (theta == patterns.domain.clamp(theta)).all(1)[table.patterns]
    assert (terms[is_inside].sum(0).abs() < CLEAR_Z * terms[is_inside].norm(dim=0)).all()

    means, counts = group_means(scores, table.patterns)
    errors = (scores - means[table.patterns]) * (each / (each - 1)) ** 0.5
    shares = (patterns.shares / counts)[table.patterns]
    return Copies(table, shares, errors, errors, mapping.pull_back(errors))


def fit_exactly(inference, density, x=None, *, doubts=None, **arguments):
    """As `inference.fit(x, **arguments)`, for a simulator whose rows have this log `density`.

    That takes rows `(N, ...)`, a column `(N, 1)` for each parameter, and any `covariates` that the simulator gets.
    The `doubts` are fields of the fit's `Evidence`.
    """

    def stages(data, simulate, *_):
        patterns = Patterns.of(data, simulate.prior.domain)
        score = ExactScore(density, inference._model, data, patterns, None).at_its_maximum()
        information = score.at_root.information / len(data)
        mean = Line(score.theta, information, 0 * information, 0 * information)
        box = patterns.coefficient_domain
        equation = calibrate(score, mean, information, -information, information[:, :0], box, len(data))
        solution = Solution.find(equation, data, score.encode(data.x), "newton")
        model_scores = ModelScores.of_rows(simulated_copies(score, simulate), patterns)
        return Fit(solution, solution.jacobian, model_scores, no_doubts(solution, **doubts or {}), [])

    with mock.patch.object(inference, "_run", stages):
        result = inference.fit(x, **{"seed": 0, **arguments})
    result.num_simulations = CLAIMED_SIMULATIONS
    return with_likelihood(result, result._record.solution.equation.score)


def assert_exact(result, exact, errors, method="sandwich"):
    """The leading estimates are the `exact` ones, to a hundredth of their `errors`, and those are right to 0.5%."""
    gaps, ratios = against(result, exact, errors, method)
    assert np.abs(gaps).max() < 0.01, gaps
    assert ratios == pytest.approx(1, rel=0.005)
