"""A model with a known truth, on which estimators can be compared."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._checks import check_choice
from sbi_scorematch._common import host
from sbi_scorematch._seeding import seeded
from sbi_scorematch.inputs.data import STRUCTURES
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.tasks.likelihood import derivatives, maximise

__all__ = ["Published", "Task"]

# Gives Cramér-Rao widths to about 0.3%, in blocks small enough to stay in the processor's cache.
_INFORMATION_DRAWS = 200_000
_INFORMATION_BLOCK = 4_000
# A whole series or set says far more than a row, and its likelihood costs far more. These give a few per cent.
_STRUCTURED_DRAWS = 60
_STRUCTURED_BLOCK = 10


@dataclass(frozen=True)
class Published:
    """One method's figures in Jiang, Wang and Yang (arXiv:2603.29054): means over 100 data sets.

    Attributes:
        error: The absolute error of each reported parameter.
        coverage: The coverage of its 95% interval, where given.
        width: That interval's width, where given.
        simulations: Simulated observations for one estimate, where given.
        seconds: The time of one estimate, on an H100 (networks) or 96 cores (synthetic likelihood).
    """

    error: tuple[float, ...]
    coverage: tuple[float, ...] | None = None
    width: tuple[float, ...] | None = None
    simulations: int | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """A simulator, where to look for its parameters, and their true values.

    Attributes:
        name: Names the task in reports and files.
        prior: Where to look: a distribution over `(d,)` parameters.
        simulator: Maps parameters `(B, d)` to one observation each, `(B, p)`.
        truth: The parameters that generate the observed data; kept as a float64 CPU tensor `(d,)`.
        num_observations: The size n of an observed data set: 1, or more than there are parameters. With a
            `structure` it counts whole series or sets, and may be any number.
        parameter_names: One name for each parameter; `theta_1`, `theta_2` and so on by default.
        log_likelihood: If known, maps float64 theta `(d,)` and x `(n, p)` to log densities `(n,)`, twice
            differentiably in theta.
        report: Maps theta `(d,)` differentiably to the `(k,)` quantities that tables show, if not theta.
        report_names: The names of those quantities.
        summaries: Maps data sets `(m, n, p)` to statistics `(m, s)` for synthetic likelihood. If it has an
            argument named `observed`, that gets the observed data `(n, p)`.
        paper: The paper's figures for the reported quantities, by the name of the method there.
        structure: `"series"` or `"set"`, as for `StructuredScoreInference`. An observation then keeps the shape
            that the simulator gives it.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(2), 3.0)
        >>> task = Task("shift", prior, lambda theta: theta + torch.randn_like(theta), [1.0, -1.0], 200)
        >>> task.observe(seed=0).shape
        torch.Size([200, 2])
    """

    name: str
    prior: Any
    simulator: Callable[[Tensor], Tensor]
    truth: Tensor
    num_observations: int
    parameter_names: Sequence[str] = ()
    log_likelihood: Callable[[Tensor, Tensor], Tensor] | None = None
    report: Callable[[Tensor], Tensor] | None = None
    report_names: Sequence[str] = ()
    summaries: Callable[[Tensor], Tensor] | None = None
    paper: Mapping[str, Published] = field(default_factory=dict, repr=False)
    structure: str | None = None

    def __post_init__(self) -> None:
        assign = partial(object.__setattr__, self)
        if not callable(self.simulator):
            raise TypeError(f"simulator must be a function of theta, not {type(self.simulator).__name__}.")
        assign("truth", torch.atleast_1d(host(self.truth)))
        if self.truth.ndim != 1 or not self.truth.isfinite().all():
            raise ValueError(f"truth must be one vector of finite numbers, not {self.truth.tolist()}.")
        if self.structure is not None:
            check_choice("structure", self.structure, STRUCTURES)
        n = self.num_observations
        if not isinstance(n, int) or n < 1 or (self.structure is None and 1 < n <= self.dim):
            raise ValueError(f"num_observations must be 1 or an integer above the {self.dim} parameters, not {n!r}.")
        assign("parameter_names", tuple(self.parameter_names or (f"theta_{i + 1}" for i in range(self.dim))))
        assign("report_names", tuple(self.report_names or self.parameter_names))
        for label, size in ("parameter_names", self.dim), ("report_names", len(self.reported(self.truth))):
            names = getattr(self, label)
            if len(names) != size or len(set(names)) != size:
                raise ValueError(f"{label} must hold {size} different names, not {list(names)}.")

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return len(self.truth)

    @cached_property
    def resolved_prior(self) -> Prior:
        """The prior's bounds and sampler, and the device and precision in which the simulator gets theta."""
        prior = Prior(self.prior)
        if prior.dim != self.dim:
            raise ValueError(f"The prior of {self.name!r} has {prior.dim} parameters but the truth {self.dim}.")
        return prior

    def reported(self, theta: Tensor) -> Tensor:
        """Map theta `(d,)` to the quantities that tables show, `(k,)`."""
        return theta if self.report is None else self.report(theta)

    def reported_covariance(self, theta: Tensor, covariance: Tensor) -> Tensor:
        """Carry the covariance `(d, d)` of theta `(d,)` to the reported quantities, by the delta method."""
        jacobian = torch.autograd.functional.jacobian(self.reported, theta)
        return jacobian @ covariance @ jacobian.T

    def observe(self, seed: int, n: int | None = None) -> Tensor:
        """Simulate a data set `(n, p)` at the truth, leaving the global generators as they were."""
        n = self.num_observations if n is None else n
        if n < 1:
            raise ValueError(f"n must be at least 1, not {n}.")
        prior = self.resolved_prior
        with seeded(seed, prior.device):
            # Saved benchmark results name their data by this seed, so its meaning is fixed here.
            torch.default_generator.manual_seed(seed)
            x = torch.as_tensor(self.simulator(self.truth.to(prior.dtype).to(prior.device).repeat(n, 1)))
        if x.shape[:1] != (n,):
            raise ValueError(
                f"The simulator of {self.name!r} returned shape {tuple(x.shape)} for {n} parameter vectors. "
                "It must return one observation for each row of theta."
            )
        return self._rows(x.detach().cpu())

    def exact_mle(self, x: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Maximise the exact likelihood of x `(n, p)` or `(n,)`, from `start` or else from the truth.

        Returns:
            The estimate `(d,)` and the inverse of the observed information `(d, d)`, in float64.
        """
        return maximise(self._total(x), self.truth if start is None else host(start))

    def information(self, num_draws: int | None = None) -> Tensor:
        """Estimate the Fisher information `(d, d)` of one observation at the truth, from seeded draws."""
        if num_draws is None:
            num_draws = _STRUCTURED_DRAWS if self.structure else _INFORMATION_DRAWS
        blocks = self.observe(0, num_draws).split(_STRUCTURED_BLOCK if self.structure else _INFORMATION_BLOCK)
        return -torch.stack([derivatives(self._total(x), self.truth)[2] for x in blocks]).sum(0) / num_draws

    def _rows(self, x: Tensor) -> Tensor:
        """Put the observations along the first axis. A vector is n numbers, or with a structure one series or set."""
        return torch.atleast_2d(x) if self.structure else x.reshape(len(x), -1)

    def _total(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        log_likelihood = self.log_likelihood
        if log_likelihood is None:
            raise ValueError(f"The task {self.name!r} has no exact likelihood. Give it a log_likelihood.")
        x = self._rows(host(x))
        return lambda theta: log_likelihood(theta, x).sum()
