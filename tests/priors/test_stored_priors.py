"""A prior comes back from a file as it was given, and sbi cannot move ours from under a fit."""

from pathlib import Path

import pyro.distributions as dist
import pytest
import torch
from models import box
from sbi.utils.user_input_checks_utils import move_distribution_to_device
from scipy import stats

from sbi_scorematch import StructuredScoreInference

ORDERED = dist.TransformedDistribution(dist.Normal(torch.arange(3.0), 1.0), [dist.transforms.OrderedTransform()])


def saved_and_loaded(prior, folder):
    StructuredScoreInference(prior).save(folder / "first")
    StructuredScoreInference.load(folder / "first").save(folder / "second")
    return StructuredScoreInference.load(folder / "second")


@pytest.mark.parametrize(
    "prior", [dist.Dirichlet(torch.tensor([1.0, 2, 3])), dist.LKJCholesky(3, 2.0), dist.LKJ(3, 2.0), ORDERED]
)
def test_a_constrained_prior_is_loaded_as_it_was_given(prior, tmp_path):
    loaded = saved_and_loaded(prior, tmp_path).prior
    draws = loaded.sample((5,))
    assert prior.support.check(draws).all()
    torch.testing.assert_close(loaded.log_prob(draws), prior.log_prob(draws))


def test_a_list_with_a_constrained_part_is_loaded_as_a_list(tmp_path):
    rate, shares = saved_and_loaded([stats.expon(scale=2), dist.Dirichlet(torch.ones(3))], tmp_path).prior
    assert rate.mean() == 2 and shares.concentration.tolist() == [1, 1, 1]


def test_an_old_file_does_not_pass_off_its_free_parameters_as_the_prior():
    path = Path(__file__).parents[1] / "data" / "format_6_constrained_inference.safetensors"
    with pytest.raises(ValueError, match="Pass load the same prior="):
        StructuredScoreInference.load(path).prior.sample()
    assert StructuredScoreInference.load(path, prior=dist.Dirichlet(torch.ones(3))).prior.sample().shape == (3,)


def test_sbi_moves_a_copy_of_the_prior(tmp_path):
    prior = saved_and_loaded(box([0, 2], [1, 3]), tmp_path).prior
    assert move_distribution_to_device(prior, "meta").sample((4,)).device.type == "meta"
    assert prior.log_prob(prior.sample((4,))).tolist() == [0] * 4
