"""A Pyro model is simulated in batches on the accelerator that holds its tensors."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from sbi_scorematch import StructuredScoreInference

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:The Pyro model cannot be shown")]


@pytest.fixture(params=["cuda", "mps"])
def y(request):
    if not getattr(torch, request.param).is_available():
        pytest.skip(f"no {request.param} device")
    return (1 + torch.randn(300)).to(request.param)


def assert_finds_the_mean(y, model, *args):
    inference = StructuredScoreInference.from_pyro(model, args, show_progress_bars=False)
    assert inference.simulator(torch.zeros(5, 1)).device == y.device
    assert inference.fit(seed=0, num_simulations=20_000).theta.item() == pytest.approx(y.mean().item(), abs=0.1)


def test_tensors_in_a_closure(y):
    scale = torch.ones((), device=y.device)

    def model():
        mu = pyro.sample("mu", dist.Normal(0 * scale, 3 * scale))
        with pyro.plate("n", 300):
            pyro.sample("y", dist.Normal(mu, scale), obs=y)

    assert_finds_the_mean(y, model)


def test_noise_from_the_devices_generator(y):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Delta(mu + torch.randn(len(y), device=y.device)), obs=y)

    assert_finds_the_mean(y, model, y)
