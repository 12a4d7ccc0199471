"""Parameters on a simplex, in order and among correlation matrices, against their closed forms."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact_fits import assert_exact, fit_exactly
from models import assert_rests_on, rng

from sbi_scorematch import Estimate, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

COUNTS = torch.tensor([60, 150, 90])
CHOICES, SHARES = torch.arange(3.0).repeat_interleave(COUNTS), COUNTS / 300
ERRORS = (SHARES * (1 - SHARES) / 300).sqrt()


def choose(theta):
    return torch.multinomial(theta, 1).float()


def on_a_simplex():
    prior = dist.Dirichlet(torch.ones(3))
    return StructuredScoreInference(prior, simulator=choose, parameter_names=list("abc"), show_progress_bars=False)


def from_pyro(model, y):
    return StructuredScoreInference.from_pyro(model, (y,), show_progress_bars=False)


def choice_density(x, *shares):
    return torch.cat(shares, 1).gather(1, x.long())[:, 0].log()


def test_shares_are_reported_whole():
    inference = on_a_simplex()
    result = fit_exactly(inference, choice_density, CHOICES)
    assert result.parameter_names == inference.parameter_names == ["a", "b", "c"]
    assert_exact(result, SHARES, ERRORS)
    assert result.profile("c").interval().tolist() == pytest.approx([0.250, 0.353], abs=0.002)


def test_shares_survive_saving(tmp_path):
    inference = on_a_simplex()
    result = inference.fit(CHOICES, seed=0, num_simulations=5000)
    assert result.theta.sum() == pytest.approx(1)
    result.save(tmp_path / "result")
    inference.save(tmp_path / "inference")
    assert str(Estimate.load(tmp_path / "result")) == str(result)
    loaded = StructuredScoreInference.load(tmp_path / "inference", simulator=choose, show_progress_bars=False)
    assert torch.equal(loaded.get_simulations()[0], inference.get_simulations()[0])
    assert_rests_on(loaded.fit(CHOICES, seed=1, num_simulations=8000, resume=True), 8000)


def test_only_fit_takes_a_constrained_block():
    with pytest.raises(ValueError, match="only by fit"):
        on_a_simplex().append_simulations(SHARES.expand(300, 3), CHOICES)


def test_cut_points_stay_in_order():
    def model(y):
        prior = dist.TransformedDistribution(
            dist.Normal(torch.zeros(2), 1.0).to_event(1), dist.transforms.OrderedTransform()
        )
        cut = pyro.sample("cut", prior)
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.OrderedLogistic(torch.tensor(0.0), cut), obs=y)

    def density(x, *cuts):
        first, second = (cut.sigmoid() for cut in cuts)
        return choice_density(x, first, second - first, 1 - second)

    below = SHARES.cumsum(0)[:2]
    result = fit_exactly(from_pyro(model, CHOICES.long()), density)
    assert_exact(result, below.logit(), (300 * below * (1 - below)) ** -0.5)


def test_a_cholesky_factor_is_reported_as_correlations():
    def model(y):
        factor = pyro.sample("R", dist.LKJCholesky(3, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factor), obs=y)

    y = rng().multivariate_normal(np.zeros(3), [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]], 300)
    y = torch.tensor(y / np.sqrt(np.square(y).mean(0))).float()  # The MLE is then the matrix of second moments.

    def density(x, *correlations):
        matrices = torch.eye(3).double().repeat(len(x), 1, 1)
        matrices[:, [1, 2, 2], [0, 0, 1]] = matrices[:, [0, 0, 1], [1, 2, 2]] = torch.cat(correlations, 1)
        return -(matrices.logdet() + (x * torch.linalg.solve(matrices, x)).sum(1)) / 2

    result = fit_exactly(from_pyro(model, y), density)
    assert result.parameter_names == ["R_corr[1,0]", "R_corr[2,0]", "R_corr[2,1]"]
    exact = (y.T @ y / 300)[[1, 2, 2], [0, 0, 1]]
    assert result.theta.numpy() == pytest.approx(exact.numpy(), abs=1e-4)


def test_a_hidden_markov_model_with_dirichlet_transitions():
    means = torch.tensor([-1.5, 1.5])

    def model(y):
        transitions, state = pyro.sample("P", dist.Dirichlet(torch.ones(2, 2)).to_event(1)), 0
        for t in pyro.markov(range(len(y))):
            state = pyro.sample(f"z_{t}", dist.Categorical(transitions[state]))
            pyro.sample(f"y_{t}", dist.Normal(means[state], 0.1), obs=y[t])

    states = np.tile([0] * 8 + [1] * 2, 6)  # The chain stays in its first state, and leaves its second half the time.
    y = torch.tensor(rng().normal(means.numpy()[states], 0.1)).float()

    def density(x, *transitions):
        """The values lie so far apart that they show the states."""
        now = (x > 0).long()
        before = torch.nn.functional.pad(now[:, :-1], (1, 0))
        return torch.cat(transitions, 1).gather(1, 2 * before + now).log().sum(1)

    result = fit_exactly(from_pyro(model, y), density)
    assert result.parameter_names == ["P[0,0]", "P[0,1]", "P[1,0]", "P[1,1]"]
    shares = np.array([43 / 49, 6 / 49, 5 / 11, 6 / 11])
    assert_exact(result, shares, (shares * (1 - shares) / [49, 49, 11, 11]) ** 0.5, "curvature")
