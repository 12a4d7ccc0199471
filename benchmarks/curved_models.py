"""Textbook models whose information changes fast with their parameters, for the `curved` suite.

Student's t says far less about its degrees of freedom as they grow. In its usual parameters, the negative
binomial's likelihood is a thin, curved ridge.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, NegativeBinomial, StudentT, Uniform

from sbi_scorematch.tasks import Task


def _task(
    name: str, family: Callable[..., Distribution], ranges: dict[str, tuple[float, float, float]], size: int
) -> Task:
    """`ranges` gives each parameter's lower bound, true value and upper bound."""
    lower, truth, upper = torch.tensor(list(ranges.values())).T

    def model(theta: Tensor) -> Distribution:
        return family(*theta.unbind(-1), validate_args=False)

    return Task(
        name=name,
        prior=Independent(Uniform(lower, upper), 1),
        simulator=lambda theta: model(theta).sample()[:, None],
        truth=truth.double(),
        num_observations=size,
        parameter_names=tuple(ranges),
        log_likelihood=lambda theta, x: model(theta).log_prob(x[:, 0]),
    )


_PLACE = {"location": (-5, 1, 5), "scale": (0.1, 0.7, 5)}
student = _task("student", StudentT, {"freedom": (1, 3, 15), **_PLACE}, 3000)
student_500 = _task("student_500", StudentT, {"freedom": (1, 4, 30), **_PLACE}, 500)
ridge = _task("ridge", NegativeBinomial, {"r": (0.2, 4, 30), "p": (0.05, 0.6, 0.95)}, 2000)
ridge_300 = _task("ridge_300", NegativeBinomial, {"r": (0.2, 2, 30), "p": (0.05, 0.7, 0.95)}, 300)
