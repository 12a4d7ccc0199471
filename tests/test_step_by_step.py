"""The path that mirrors sbi's NLE."""

import pytest
import torch
from models import (
    NORMAL,
    SEED_OFFSET,
    SHIFT,
    Task,
    assert_rests_on,
    box,
    inference_for,
    rng,
    simulate,
)
from sbi.inference import NLE, simulate_for_sbi
from sbi.neural_nets.embedding_nets import CNNEmbedding
from sbi.utils import BoxUniform, MultipleIndependent
from sbi.utils.user_input_checks import process_prior, process_simulator
from torch import nn
from torch.distributions import Normal, Uniform

from sbi_scorematch import NetworkConfig, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.score_network.config import AMORTISED_TRAINING
from sbi_scorematch.score_network.objective import Objective

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


class Recorder:
    log_dir = None

    def __init__(self):
        self.metrics = {}

    def log_metric(self, name, value, step=None):
        self.metrics.setdefault(name, []).append(value)

    def flush(self):
        pass


def test_two_rounds_with_sbis_own_tools(normal_data):
    parts = [Uniform(torch.tensor([-3.0]), torch.tensor([3.0])), Normal(torch.zeros(1), torch.ones(1))]
    prior, _, is_numpy = process_prior(MultipleIndependent(parts))
    simulator = process_simulator(NORMAL.simulator, prior, is_numpy)
    inference, proposal = StructuredScoreInference(prior, show_progress_bars=False), prior
    for count in (5000, 10_000):
        theta, x = simulate_for_sbi(
            simulator, proposal, count, simulation_batch_size=count, seed=count + SEED_OFFSET, show_progress_bar=False
        )
        inference.append_simulations(theta, x, proposal=proposal).train(effort=0.5)
        result = inference.build_estimator().estimate(normal_data[:200])
        proposal = result.proposal()
    assert result.num_simulations == 15_000
    theta, _, from_prior = inference.get_simulations()
    assert theta.dtype == torch.float32
    assert from_prior.sum() == 5000
    assert len(inference.get_simulations(1)[0]) == 10_000
    assert process_prior(proposal)[1] == 2


def test_one_script_runs_with_nle_and_with_us():
    prior, x_o = BoxUniform(-3 * torch.ones(1), 3 * torch.ones(1)), torch.linspace(0, 2, 5)[:, None]

    def script(trainer, theta, x):
        tracker = Recorder()
        inference = trainer(prior, tracker=tracker, show_progress_bars=False)
        inference.append_simulations(theta, x, exclude_invalid_x=False, data_device="cpu")
        estimator = inference.train(training_batch_size=200, learning_rate=5e-3, max_num_epochs=12, stop_after_epochs=5)
        assert tracker.metrics["validation_loss"] == inference.summary["validation_loss"]
        posterior = inference.build_posterior(estimator, sample_with="importance").set_default_x(x_o)
        return inference, posterior.sample((500,), show_progress_bars=False)

    nle, theirs = script(NLE, *simulate(SHIFT, 4000))
    inference, ours = script(StructuredScoreInference, *nle.get_simulations()[:2])
    for draws in (theirs, ours):
        assert draws.mean().item() == pytest.approx(1, abs=0.4)  # The prior's mean is 0, and its deviation 1.7.
        assert draws.std().item() == pytest.approx(5**-0.5, abs=0.2)
    assert inference.summary.keys() == nle.summary.keys()


def held_out(inference, seed):
    """The parameters of the rows that a training with this seed leaves out."""
    table = inference._store.latest_round()[1]
    objective = Objective(inference._training.trained.network, table, AMORTISED_TRAINING, rng(seed))
    return table.theta[objective.held_out]


@pytest.mark.parametrize("singles", [0, 5000])
def test_rows_that_share_a_parameter(singles):
    inference, x = (
        inference_for(SHIFT).append_simulations(*simulate(SHIFT, 500, repeats=20)),
        SHIFT.observe(0),
    )
    if singles:
        inference.append_simulations(*simulate(SHIFT, singles, seed=1))
    inference.train(seed=0, effort=0.5, curvature_penalty=0.1, debias_curvature_penalty=0.1)
    assert_rests_on(inference.build_estimator().estimate(x), 10_000 + singles)
    unseen = held_out(inference, seed=0)
    assert torch.isin(inference.get_simulations()[0].double(), unseen).sum() == len(unseen)


def test_an_estimator_is_not_changed_by_more_training():
    inference, x = inference_for(SHIFT).append_simulations(*simulate(SHIFT, 8000)), SHIFT.observe(0, 50)
    inference.train(seed=0, effort=0.5)
    estimator = inference.build_estimator()
    before, unseen = estimator.estimate(x).theta, held_out(inference, seed=0)
    inference.train(seed=1, effort=0.5)
    assert torch.equal(estimator.estimate(x).theta, before)
    assert torch.equal(held_out(inference, seed=1), unseen)


def test_parameters_from_an_undeclared_proposal():
    with pytest.warns(ScoreMatchWarning, match="mu do not look like draws from the prior"):
        inference_for(SHIFT).append_simulations(*simulate(SHIFT, 3000, proposal=Normal(torch.ones(1), 0.3)))


def test_a_users_module_is_trained_as_a_copy(normal_data):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(3, 48), nn.GELU(), nn.Linear(48, 48), nn.GELU(), nn.Linear(48, 2))

        def forward(self, theta, x):
            return self.layers(torch.cat([theta, x], 1))

    module = Network()
    before = module.layers[0].weight.clone()
    inference = inference_for(NORMAL, module)
    inference.fit(normal_data, seed=0, num_simulations=15_000)
    trained = inference.build_estimator().score
    assert any(own.shape == before.shape and not torch.equal(own, before) for own in trained.parameters())
    assert torch.equal(module.layers[0].weight, before)


def test_images_through_an_embedding_from_sbi():
    task = Task("image", box([-2], [2]), lambda theta: theta[:, :, None] + torch.randn(len(theta), 8, 8), [0.5], 50)
    embedding = CNNEmbedding((8, 8), out_channels_per_layer=[3], num_conv_layers=1, kernel_size=3, output_dim=4)
    x = task.observe(0).reshape(50, 8, 8)
    shapes = set()
    embedding.register_forward_pre_hook(lambda module, given: shapes.add(given[0].shape))
    inference_for(task, NetworkConfig(embedding_net=embedding)).fit(x, seed=0, num_simulations=4000)
    assert (50, 8, 8) in shapes


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda i: i.train(), ValueError, "append_simulations"),
        (lambda i: i.build_estimator(), ValueError, "no trained score"),
        (lambda i: i.train(batch=3), TypeError, "'batch' is not a training setting"),
        (lambda i: i.train(validation_fraction=1), ValueError, "validation_fraction"),
        (
            lambda i: i.append_simulations(*simulate(SHIFT, 99)).train(resume_training=True),
            ValueError,
            "earlier train",
        ),
        (
            lambda i: i.append_simulations(*simulate(SHIFT, 5, repeats=9)).train(),
            ValueError,
            "only 5 distinct",
        ),
        (
            lambda i: i.append_simulations(*simulate(SHIFT, 9), NORMAL.prior),
            ValueError,
            "proposal has 2 parameters",
        ),
        (
            lambda i: i.append_simulations(*simulate(SHIFT, 9), box([2], [3])),
            ValueError,
            "outside the proposal",
        ),
    ],
)
def test_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call(inference_for(SHIFT))
