"""Wood's Ricker model (Nature 466, 2010): a chaotic population, seen through Poisson counts.

From N_0 = 1, log N_t = log r + log N_{t-1} - N_{t-1} + sigma e_t with standard normal e_t, and the count at each of
100 steps has mean phi N_t.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from sbi_scorematch._common import HOST, host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import autocovariances
from sbi_scorematch.tasks.task import Task

__all__ = ["build", "wood_summaries"]

_STEPS = 100
# Nodes half a sigma apart give eight digits. The cap resolves a count's own peak; the floor bounds the cost.
_FINEST = 0.01
_COARSEST = 0.15
_REACH = 8.0  # Standard deviations, beyond which a density is taken as zero.
_NEGLIGIBLE = _REACH**2 / 2
_WOOD_LAGS = range(6)
_WOOD_POWER = 0.3
_RIDGE = 1e-9  # Keeps the regressions finite for a population that died out.


def simulate(theta: Tensor) -> Tensor:
    """Draw one series of counts `(B, 100)` for each row (log r, sigma, phi) of theta `(B, 3)`."""
    log_r, sigma, phi = theta.T
    log_size = theta.new_empty(_STEPS, len(theta)).normal_() * sigma + log_r
    previous = torch.zeros_like(log_r)
    for row in log_size:
        previous = row.add_(previous - previous.exp())
    return torch.poisson(host(phi * log_size.exp())).to(theta).T.contiguous()  # MPS has no Poisson sampler.


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log probability of each series of x `(n, T)` by a grid filter."""
    if not (theta[1:] > 0).all():
        return x.new_full((len(x),), -math.inf)
    return torch.stack([_filter(theta, counts) for counts in x])


def _grid(theta: Tensor, largest_count: float) -> tuple[Tensor, Tensor]:
    """Return nodes in log N and their log weights.

    The nodes are even in w, where N = softplus(w): in log N for a small population and in N for a large one,
    which is how the next step's mean moves.
    """
    log_r, sigma, phi = theta.tolist()
    spacing = min(max(sigma / 2, _FINEST), _COARSEST)
    top = max((largest_count + _REACH * math.sqrt(largest_count) + _NEGLIGIBLE) / phi, 1.0)
    bottom = min(log_r, 0) - top - _REACH * (1 + sigma)
    w = torch.arange(max(bottom, -700), top, spacing, **HOST)  # exp underflows below that
    log_size = softplus(w).log()
    return log_size, logsigmoid(w) - log_size + math.log(spacing)


def _filter(theta: Tensor, counts: Tensor) -> Tensor:
    log_r, sigma, phi = theta
    nodes, log_weights = _grid(theta, float(counts.max()))
    with torch.no_grad():
        plausible = _log_poisson(counts[:, None], nodes + phi.log()) > -_NEGLIGIBLE
    state = nodes.new_zeros(1)  # log N
    joint = nodes.new_zeros(1)  # its log probability, with the counts so far
    for count, possible in zip(counts, plausible, strict=True):
        mean = log_r + state - state.exp()
        near = possible & (nodes > mean.min() - _REACH * sigma) & (nodes < mean.max() + _REACH * sigma)
        if not near.any():
            return counts.new_tensor(-math.inf)
        state = nodes[near]
        predicted = (joint - (state[:, None] / sigma - mean / sigma).square() / 2).logsumexp(1)
        joint = predicted + log_weights[near] + _log_poisson(count, state + phi.log())
        kept = joint > joint.max() - _NEGLIGIBLE
        state = state[kept]
        joint = joint[kept]
    return joint.logsumexp(0) - len(counts) * (sigma * math.sqrt(2 * math.pi)).log()


def _log_poisson(count: Tensor, log_mean: Tensor) -> Tensor:
    return count * log_mean - log_mean.exp() - (count + 1).lgamma()


def wood_summaries(x: Tensor, observed: Tensor | None = None) -> Tensor:
    """Summarise data sets `(m, n, T)` by Wood's 13 statistics, averaged over each one's series: `(m, 13)`.

    They are the mean, the number of zeros, the autocovariances to lag 5, the two coefficients of y_{t+1}^0.3 on
    y_t^0.3 and y_t^0.6, and the three of a cubic regression of the ordered differences on the observed ones.

    Args:
        x: The data sets.
        observed: The observed series `(n, T)`; by default, the first data set.
    """
    x = host(x)
    power = x**_WOOD_POWER
    past = torch.stack([power[..., :-1], power[..., :-1].square()], -1)
    gram = past.mT @ past + _RIDGE * torch.eye(2, **HOST)
    dynamics = torch.linalg.solve(gram, past.mT @ power[..., 1:, None])[..., 0]

    reference = _ordered_differences(x[0] if observed is None else observed.double()).mean(0)
    scale = reference.abs().max().clamp(min=1)
    cubic = torch.stack([(reference / scale) ** degree for degree in (1, 2, 3)], 1)
    shape = _ordered_differences(x) @ torch.linalg.pinv(cubic).T / scale

    level = torch.stack([x.mean(-1), (x == 0).sum(-1)], -1)
    return torch.cat([level, autocovariances(x, _WOOD_LAGS), dynamics, shape], -1).mean(1)


def _ordered_differences(x: Tensor) -> Tensor:
    differences = x.diff()
    differences.numpy().sort()  # in place, and many times faster than torch's sort
    return differences


def build() -> Task:
    """Return the model at Wood's truth, with one observed series."""
    return Task(
        name="ricker",
        prior=box([2, 0.05, 1], [5, 1, 30]),
        simulator=simulate,
        truth=host([3.8, 0.3, 10.0]),
        num_observations=1,
        parameter_names=("log_r", "sigma", "phi"),
        log_likelihood=log_likelihood,
        summaries=wood_summaries,
        structure="series",
    )
