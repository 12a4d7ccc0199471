import gc

import matplotlib
import pytest
import torch
from hypothesis import settings
from models import NORMAL, SEED_OFFSET, fit, reseed

from sbi_scorematch import inference

matplotlib.use("agg")
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

as_generator = inference.as_generator


def moved_generator(seed):
    """The generator of `fit` or `train`, with its seed moved by TEST_SEED. A bad seed is still refused."""
    return as_generator(seed + SEED_OFFSET if type(seed) is int and seed >= 0 else seed)


inference.as_generator = moved_generator


@pytest.fixture(autouse=True)
def seeded_globals():
    """No test depends on those that ran before it."""
    reseed()


@pytest.fixture(scope="session")
def normal_data():
    return NORMAL.observe(1)


@pytest.fixture(scope="session")
def normal_result(normal_data):
    """One sound fit, shared by the tests that only read it."""
    return fit(NORMAL, normal_data, num_simulations=250_000)


def pytest_xdist_setupnodes():
    """ArviZ's first import of a day writes a file, and two workers that did so at once would collide."""
    import arviz  # noqa: F401


def pytest_collection_finish():
    """The libraries' million objects live to the end, so the collector need not scan them again and again."""
    gc.freeze()
