"""Windows and regressions on made-up rows, for the tests of the fit's parts."""

import numpy as np
import torch
from models import rng

from sbi_scorematch.fit.means import regress
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.window import Window
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.simulation.table import PatternTable


def unit_window(dim, upper=1e3):
    """A window whose coordinates are the parameters themselves."""
    ones = torch.ones(1, dim).double()
    patterns = Patterns.alike(Domain(-1e3 * ones[0], upper * ones[0], -ones[0], ones[0]), 1)
    return Window(patterns, 0 * ones[0], Transform(0 * ones, 1e9 * ones, 1e9 * ones), torch.eye(dim).double())


def rows_of(theta, x):
    return PatternTable(theta, x, torch.zeros(len(theta), dtype=torch.long))


class Columns:
    context, leading = torch.empty(1, 0), None

    def priorities(self, count):
        return np.ones(count)

    def __call__(self, x, patterns):
        return x.float().clone()


def means_of(theta, x, folds=1, window=None):
    """The regression of the columns of x themselves."""
    window = window or unit_window(theta.shape[1])
    return regress(Columns(), window, rows_of(theta, x), rng(), folds=folds)
