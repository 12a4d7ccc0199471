"""A group's integral over its effect, against the closed form."""

import math

import pytest
import torch

from sbi_scorematch.mixed.integral import Groups


@pytest.mark.parametrize("steepness", [0, 1000])
def test_a_normal_likelihood_is_integrated_exactly_even_beside_an_untrained_cliff(steepness):
    def rows(numbers, effects):
        slopes = 0.5 - effects + steepness * (effects > 0.9)
        return (-((effects - 0.5) ** 2) / 2 + steepness * (effects - 0.9).relu())[:, 0], slopes, slopes

    one = torch.ones(1, 1, 1, dtype=torch.float64)
    found = Groups(rows, torch.tensor([0]), one, one).integrate()
    assert float(found.heights) == pytest.approx(-(0.5**2) / 4 - math.log(2) / 2)
    assert (float(found.means), float(found.row_scores)) == pytest.approx((0.25, 0.25))
