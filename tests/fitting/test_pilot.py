"""When a branch of the pilot may stop."""

import pytest
import torch
from models import NORMAL, rng

from sbi_scorematch._common import standard_normal
from sbi_scorematch.estimation import pilot
from sbi_scorematch.model.priors.prior import Prior


@pytest.mark.parametrize(("distance_before", "settles"), [(1.0, True), (10.0, False)])
def test_only_a_generation_of_full_samples_can_settle_a_branch(distance_before, settles):
    # The features say nothing about the parameters, so the generation neither moves nor narrows.
    random, prior = rng(), Prior(NORMAL.prior)
    theta, features = 0.1 * standard_normal(random, 400, 2), standard_normal(random, 400, 5)
    generation = pilot._Generation(theta, features, features, torch.ones_like(theta[:, 0]))
    before = pilot._Branch((prior,), distance=distance_before)
    (after,) = pilot._successors(before, generation, prior.domain, random, may_split=False)
    assert (after.change < 1) == settles
