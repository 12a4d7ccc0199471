"""Results whose record holds the exact score and likelihood in place of learned ones, so that nothing is noisy."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize, stats
from torch import distributions

from sbi_scorematch import Estimate
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.report import report
from sbi_scorematch.fit.copies import ModelScores
from sbi_scorematch.fit.equation import Line, Parabola, Solution, calibrate
from sbi_scorematch.fit.evidence import Evidence
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.fit.frozen import ConstantScore
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.model import Model
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.simulator import Simulator

LEVELS = (np.arange(10_000) + 0.5) / 10_000


@dataclass(frozen=True)
class Law:
    """A family as torch has it, for its scores, and as scipy has it, for its quantiles and draws."""

    density: object
    frozen: object
    ranges: dict

    def log_likelihoods(self, theta, x):
        return self.density(*theta.unbind(-1)).log_prob(x.double().flatten())

    def scores(self, theta, x):
        rows = theta.repeat(len(x), 1).requires_grad_()
        return torch.autograd.grad(self.log_likelihoods(rows, x).sum(), rows)[0]

    def model_scores(self, theta):
        return self.scores(theta, torch.from_numpy(self.frozen(*theta.numpy()).ppf(LEVELS)))

    def information(self, theta):
        return self.model_scores(theta).T.cov(correction=0).reshape(len(theta), -1)

    def simulator(self, theta, rng):
        return self.frozen(*np.asarray(theta, float).T).rvs(len(theta), random_state=rng)

    def maximum(self, x):
        def loss(theta):
            theta = torch.from_numpy(theta)
            return -float(self.log_likelihoods(theta, x).sum()), -self.scores(theta, x).sum(0).numpy()

        bounds = list(self.ranges.values())
        start = np.clip(np.ones(len(bounds)), *np.transpose(bounds))
        return torch.from_numpy(optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-15).x)


NORMAL = Law(distributions.Normal, stats.norm, {"mean": (-30, 30), "sd": (0.01, 30)})
POISSON = Law(distributions.Poisson, stats.poisson, {"rate": (1e-6, 50)})
GAMMA = Law(
    lambda shape, scale: distributions.Gamma(shape, 1 / scale),
    lambda shape, scale: stats.gamma(shape, scale=scale),
    {"shape": (0.1, 200), "scale": (0.005, 20)},
)


def evenly(law, size):
    """A sample with no chance in it."""
    return law.ppf((np.arange(size) + 0.5) / size)


@dataclass(frozen=True)
class ExactScore(ConstantScore):
    law: Law
    theta: torch.Tensor
    bias: float

    def encode(self, x):
        return self.law.scores(self.theta, x) + self.bias


class ExactLikelihood:
    faint = ()

    def __init__(self, law, x, root):
        self.law = law
        self.x = x
        self.at_root = self.at(root)

    def at(self, theta):
        information = len(self.x) * self.law.information(theta)
        return Parabola(self.law.scores(theta, self.x).sum(0), information, information)


def with_likelihood(result, likelihood):
    """The `result`, whose profiles and comparisons now use this `likelihood`."""

    class ExactRecord(Record):
        def likelihood(self, budget, places, purpose, rng):
            return likelihood

    result._record = ExactRecord(**{name: getattr(result._record, name) for name in Record.__dataclass_fields__})
    return result


def no_doubts(solution, **but):
    """The evidence on a sound fit, but for some of its fields."""
    none = torch.zeros(len(solution.theta), dtype=torch.bool)
    rows = torch.zeros(len(solution.data))
    return replace(Evidence(none, none, none, 0 * solution.theta, 0.0, 0.0, 0.5, rows, rows[:0].long(), 10**9), **but)


def exact_result(law, x, *, simulator=True, noise=0.0, excess=0.0, bias=0.0, doubts=None, **dependence):
    """The score's mean has the `noise` and the `excess` of so many observations' variances, and each score a `bias`.

    The `doubts` are fields of the fit's `Evidence`.
    """
    data = Data(torch.as_tensor(x).double()[:, None], **dependence)
    size = len(data)
    prior = Prior([stats.uniform(low, high - low) for low, high in law.ranges.values()], list(law.ranges))
    theta = law.maximum(data.x)
    information = law.information(theta)
    mean = Line(theta, information, noise * information, 0 * information)
    equation = calibrate(
        ExactScore(law, theta, bias), mean, information, -information, information[:, :0], prior.domain, size
    )
    equation = replace(equation, excess_variance=excess * information)
    solution = Solution.find(equation, data, equation.score.encode(data.x), "newton")

    terms = law.model_scores(theta)
    alike = torch.zeros(len(terms), dtype=torch.long)
    shares = torch.full((len(terms),), 1 / len(terms)).double()
    model_scores = ModelScores(terms, alike, shares, torch.zeros(size).long(), torch.tensor([1 / size]).double(), 1)
    fit = Fit(solution, solution.jacobian, model_scores, no_doubts(solution, **doubts or {}), [])
    adapter = Simulator(law.simulator, prior) if simulator else None
    model = Model(prior.names, prior.domain, prior.dtype, prior.device, adapter, show_progress_bars=False)
    return with_likelihood(Estimate(*report(fit, model, 10**6, 1000, 0)), ExactLikelihood(law, data.x, solution.theta))


def within(law, **ranges):
    return replace(law, ranges=law.ranges | ranges)


@dataclass(frozen=True)
class ExactRows:
    """A row's likelihood in its predictors, for the integral over random effects."""

    density: object
    fisher: object

    def log_likelihoods(self, predictors, x, conditions):
        return self.density(*predictors.unbind(1)).log_prob(x.double().flatten())

    def scores(self, predictors, x, conditions):
        predictors = predictors.clone().requires_grad_()
        values = self.log_likelihoods(predictors, x, conditions)
        return values.detach(), torch.autograd.grad(values.sum(), predictors)[0]

    def information(self, predictors, conditions):
        return torch.stack(self.fisher(*predictors.unbind(1)), 1).diag_embed()


NORMAL_ROWS = ExactRows(
    lambda mean, sd: distributions.Normal(mean, sd.clamp(min=1e-3)), lambda mean, sd: (1 / sd**2, 2 / sd**2)
)
BINARY_ROWS = ExactRows(
    lambda odds: distributions.Bernoulli(logits=odds), lambda odds: (odds.sigmoid() * (-odds).sigmoid(),)
)
COUNT_ROWS = ExactRows(
    lambda log: distributions.Poisson(log.clamp(max=30).exp()), lambda log: (log.clamp(max=30).exp(),)
)
