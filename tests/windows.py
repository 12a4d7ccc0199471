"""Windows and regressions on made-up rows, for the tests of the fit's parts."""

from dataclasses import replace

import numpy as np
import torch
from models import SHIFT, rng

from sbi_scorematch.fit.means import regress
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import Plan
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.sources import Simulated
from sbi_scorematch.fit.window import Window
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.simulator import Simulator
from sbi_scorematch.simulation.store import Store
from sbi_scorematch.simulation.table import PatternTable


def unit_window(dim, upper=1e3, count=1):
    """A window on `count` patterns, whose coordinates are the parameters themselves."""
    ones = torch.ones(count, dim).double()
    patterns = Patterns.alike(Domain(-1e3 * ones[0], upper * ones[0], -ones[0], ones[0]), count)
    mapping = patterns.mapping.take(torch.zeros(count, dtype=torch.long))
    patterns = replace(patterns, mapping=mapping, rows=torch.arange(count), conditions=ones[:, :0])
    return Window(patterns, 0 * ones[0], Transform(0 * ones, 1e9 * ones, 1e9 * ones), torch.eye(dim).double())


def problem_of(x, domain=None, budget=0):
    """A fit to plain rows `x`, with a `budget` of the simulator of `SHIFT`. The `domain` defaults to that model's."""
    simulator = Simulator(SHIFT.simulator, Prior(SHIFT.prior))
    simulator.probe(rng())
    simulate = BudgetedSimulator(simulator, budget, Store(), rng())
    patterns = Patterns.alike(domain or simulate.prior.domain, len(x))
    return Problem(Data(x), patterns, Plan(simulate.remaining, 0), rng(2), Simulated(simulate), torch.device("cpu"))


def rows_of(theta, x):
    return PatternTable(theta, x, torch.zeros(len(theta), dtype=torch.long))


class Columns:
    """A basis whose features are the columns themselves, for `count` patterns."""

    def __init__(self, count=1):
        self.context = torch.empty(count, 0)

    def priorities(self, count):
        return np.ones(count)

    def __call__(self, x, patterns):
        return x.float().clone()


def means_of(theta, x, folds=1, window=None):
    """The regression of the columns of x themselves."""
    window = window or unit_window(theta.shape[1])
    return regress(Columns(), window, rows_of(theta, x), rng(), folds=folds)
