"""The features of related columns, and what a fit makes of series that explode and of a support that ends."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng
from windows import rows_of, unit_window

from sbi_scorematch._common import standard_normal
from sbi_scorematch.features.derived import predictions
from sbi_scorematch.features.rows import Features
from sbi_scorematch.fit.evidence import _moving_edges
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.table import Table


def test_a_dozen_columns_all_get_their_products_on_few_rows():
    x = standard_normal(rng(), 1000, 12)
    values, wanted = Features.fit(x, 20)(x).double(), x[:, :1] * x[:, -1:]
    design = torch.cat([torch.ones_like(wanted), values], 1)
    torch.testing.assert_close(design @ torch.linalg.pinv(design, rtol=1e-6) @ wanted, wanted, atol=1e-3, rtol=0)


@given(st.integers(0, 3), st.integers(0, 1000))
def test_a_predictable_column_gets_its_error_wherever_it_stands(place, seed):
    random = rng(seed)
    others, error = standard_normal(random, 2000, 3), 0.2 * standard_normal(random, 2000, 1)
    x = torch.cat([others[:, :place], others.sum(1, keepdim=True) + error, others[:, place:]], 1)
    predicted, recipes = predictions(x)
    assert predicted == [place]
    torch.testing.assert_close(x @ recipes, error, atol=0.1, rtol=0)


def test_unrelated_discrete_and_exactly_determined_columns_get_no_error():
    x = standard_normal(rng(), 2000, 2)
    assert predictions(x)[0] == []
    assert predictions(torch.cat([x, x.sum(1, keepdim=True)], 1))[0] == []
    assert predictions(torch.cat([x[:, :1].round(), (x[:, :1] + 0.1 * x[:, 1:]).round()], 1))[0] == []


def test_only_exploding_series_are_left_out():
    x = standard_normal(rng(), 100, 50)
    x[[3, 70]] *= 1.5 ** torch.arange(50)
    table, patterns = rows_of(torch.arange(100.0)[:, None], x), unit_window(1).patterns
    series, rows = (Problem(Data(x[:1], structure=s), patterns, None, rng(), None, None) for s in ("series", None))
    assert set(range(100)) - set(series.without_explosions(table).theta.flatten().tolist()) == {3, 70}
    assert len(rows.without_explosions(table)) == 100


@pytest.mark.parametrize(("shape", "found"), [(1, range(48, 61)), (4, range(8))])
def test_a_fading_tail_is_no_edge_of_the_support(shape, found):
    random, place = rng(), np.r_[np.linspace(-1, 1, 2000), np.zeros(2000)]
    samples = (place + random.gamma(shape, size=len(place)) for _ in range(60))
    tables = (Table(torch.from_numpy(place)[:, None], torch.from_numpy(x)[:, None]) for x in samples)
    assert sum(bool(_moving_edges(table)) for table in tables) in found


def test_a_column_that_others_predict_weakly_gets_its_error():
    z = standard_normal(rng(), 5000, 5)
    z[:, 4] += 0.35 * z[:, :4].sum(1)  # A third of its variance.
    predicted, recipes = predictions(z)
    assert predicted == [4]
    assert recipes[:, 0].tolist() == pytest.approx([-0.35] * 4 + [1], abs=0.08)
