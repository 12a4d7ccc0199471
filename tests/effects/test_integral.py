"""The marginal likelihood of exact rows, against closed forms and against scipy's quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact_results import BINARY_ROWS, COUNT_ROWS, NORMAL_ROWS
from models import rng
from scipy import special, stats

from sbi_scorematch.fit.effects.climb import climb
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.inputs.arguments import Arguments
from sbi_scorematch.priors.prior import Prior

RANDOM = rng()
TABLE = pd.DataFrame({"g": np.arange(60) // 6, "h": np.arange(60) % 4, "x": RANDOM.normal(size=60)})


def marginal(rows, y, formula, link="identity", nodes=16, table=TABLE):
    ranges = {"identity": [(-1000, 2000), (0.01, 100)], "logit": [(0, 1)], "log": [(0, 1e9)]}[link]
    prior = Prior([stats.uniform(*ends) for ends in ranges], ["m", "s"][: len(ranges)])
    unused = dict.fromkeys(("fixed", "weights", "clusters", "lags"))
    options = {"x_o": y, "covariates": table, "formulas": {"m": formula}, "links": {"m": link}, "missing": "raise"}
    data = Arguments(prior.names, prior.domain, False, **options, **unused).data(torch.tensor(y * 1.0)[:, None], None)
    return Marginal.near(data, rows, torch.ones(len(y), len(ranges)).double(), nodes)


def same(*columns):
    labels = TABLE[list(columns)].to_numpy()
    return torch.tensor((labels[:, None] == labels).all(2)).double()


X = torch.tensor(TABLE.x.to_numpy())
ONE = torch.ones_like(X)
# For each formula, what each variance and covariance adds to the rows' covariance, and plausible values for those.
LINEAR = {
    "x + (1 | g)": ([same("g")], [1]),
    "x + (1 + x || g)": ([same("g"), same("g") * X.outer(X)], [1, 0.5]),
    "x + (1 + x | g)": ([same("g"), same("g") * X.outer(X), same("g") * (X.outer(ONE) + ONE.outer(X))], [1, 0.5, 0.4]),
    "x + (1 | h) + (1 | g)": ([same("h"), same("g")], [1, 0.5]),
    "x + (1 | g/h)": ([same("g"), same("g", "h")], [1, 0.5]),
    "x + (1 | g) + (1 + x | h)": (
        [same("g"), same("h"), same("h") * X.outer(X), same("h") * (X.outer(ONE) + ONE.outer(X))],
        [1, 1, 0.5, -0.4],
    ),
}


def normal_law(theta, parts):
    covariance = sum(value * part for value, part in zip(theta[2:-1], parts, strict=True)) + theta[-1] ** 2 * torch.eye(
        60
    )
    return torch.distributions.MultivariateNormal(theta[0] + theta[1] * X, covariance)


@pytest.mark.parametrize("spread", [0, 1, 30])
@pytest.mark.parametrize("formula", LINEAR)
def test_normal_rows_give_the_closed_form_at_any_spread(formula, spread):
    parts, values = LINEAR[formula]
    theta = torch.tensor([1, 0.5, *(spread**2 * np.array(values)), 1.0]).double().requires_grad_()
    y = normal_law(theta, parts).sample()
    exact = normal_law(theta, parts).log_prob(y)
    likelihood = marginal(NORMAL_ROWS, y.numpy(), formula, nodes=32)
    terms = likelihood(theta.detach())
    assert terms.log_likelihoods.sum().item() == pytest.approx(exact.item(), abs=0.3)
    gap = terms.scores[0].sum(0) - torch.autograd.grad(exact, theta)[0]
    assert gap @ likelihood.information(theta.detach(), terms).inverse() @ gap < 0.1**2


@pytest.mark.parametrize("spread", [0.3, 3, 30])
@pytest.mark.parametrize("link", ["logit", "log"])
def test_binary_rows_and_counts_give_scipys_integral(link, spread):
    random = rng(1)
    spread = spread if link == "logit" else min(spread, 2.5)
    law = {"logit": lambda e: stats.bernoulli(special.expit(e)), "log": lambda e: stats.poisson(np.exp(e))}[link]
    y = law(1 + 0.5 * TABLE.x + spread * random.normal(size=10).clip(-2, 2)[TABLE.g]).rvs(random_state=random)
    grid = np.linspace(-8, 8, 4001) * spread

    def exact(theta):
        rows = law(theta[0] + theta[1] * TABLE.x.to_numpy() + grid[:, None]).logpmf(y).reshape(-1, 10, 6).sum(2)
        return special.logsumexp(
            rows + stats.norm.logpdf(grid, 0, theta[2] ** 0.5)[:, None], 0, grid[1] - grid[0]
        ).sum()

    theta = np.array([1, 0.5, spread**2])
    likelihood = marginal({"logit": BINARY_ROWS, "log": COUNT_ROWS}[link], y, "x + (1 | g)", link, nodes=256)
    terms = likelihood(torch.from_numpy(theta))
    assert terms.log_likelihoods.sum().item() == pytest.approx(exact(theta), abs=0.1)
    errors = likelihood.information(torch.from_numpy(theta), terms).diagonal().rsqrt().numpy()
    slopes = np.array([(exact(theta + step) - exact(theta - step)) / 2e-3 for step in 1e-3 * np.eye(3)]) * errors
    assert terms.scores[0].sum(0).numpy() * errors == pytest.approx(slopes, abs=0.15)


@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("spread", [0, 1, 30])
def test_the_climb_reaches_the_closed_form_of_a_balanced_design(spread, start):
    groups = rng(2).normal(size=(10, 6))
    groups += (spread * stats.zscore(np.arange(10)) - groups.mean(1))[:, None]
    within = groups.var(1, ddof=1).mean() if spread else groups.var()
    likelihood = marginal(NORMAL_ROWS, groups.ravel(), "(1 | g)")
    found = climb(likelihood, torch.tensor([3.0, start, 5.0]).double(), torch.ones(60, 2).double())
    exact = torch.tensor([0, max(spread**2 - within / 6, 0), within**0.5])
    gap = found.theta - exact
    assert gap @ likelihood.information(found.theta, found.terms) @ gap < 0.15**2
    assert (found.theta[1] == 0) == (spread == 0)


def test_a_step_ends_among_the_covariances_that_are_possible():
    coordinates = marginal(NORMAL_ROWS, np.zeros(60), "0 + (1 + x | g)").coordinates
    wanted = torch.tensor([1.0, 1.0, 3.0, 1.0]).double()  # A correlation of three.
    start = torch.tensor([1.0, 1.0, 0.0, 1.0]).double()
    information = torch.tensor([1.0, 1.0, 2.0, 1.0]).double().diag()  # The nearest in Frobenius' norm.
    found = coordinates.step(start, information @ (wanted - start), information)
    assert found.tolist() == pytest.approx([2, 2, 2, 1], abs=0.01)
