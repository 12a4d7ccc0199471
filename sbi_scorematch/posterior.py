"""A Bayesian posterior from the same trained score."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_scorematch._checks import check_count
from sbi_scorematch._common import covariance_of, inverse, normal_draws, warn
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.answers.langevin import langevin
from sbi_scorematch.fit.fit import StoredFitter
from sbi_scorematch.fit.roots import find_roots
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.values import as_observations
from sbi_scorematch.model import Model
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.proposal import TruncatedNormal
from sbi_scorematch.score_network.network import Moments
from sbi_scorematch.score_network.trained import USEFUL_ROWS, TrainedScore
from sbi_scorematch.simulation.table import Table

__all__ = ["FEW_OBSERVATIONS", "ScorePosterior"]

FEW_OBSERVATIONS = 20  # Beyond this many more than d, the posterior is narrow enough for centring to matter.
MIN_CHAINS = 64
BATCH_VALUES = 4_000_000
STRAYED_SHARE = 0.05
MAP_NEIGHBOURS = 20
CHECK_ROWS = 4000
POOR_RATIO = 1.4  # Between the score's curvature and its variance, which are equal for the true score.


class ScorePosterior:
    """Langevin sampling from the learned score plus the prior's, as returned by `build_posterior`.

    It follows sbi's posteriors, and suits sbi's `pairplot` and `run_sbc`. Chains do not jump between modes:
    with few observations they start all over the proposal, and with many at the best root.
    """

    def __init__(
        self, trained: TrainedScore, table: Table, prior: Prior, model: Model, warmup_steps: int = 120, thin: int = 8
    ) -> None:
        check_count("warmup_steps", warmup_steps)
        check_count("thin", thin)
        self._trained, self._prior, self._model = trained, prior, model
        self._fit = StoredFitter(table, trained, prior.domain, trained.network.device)
        self._warmup_steps, self._thin = warmup_steps, thin
        self._event_shape = trained.network.standardizer.event_shape
        self._chains = max(MIN_CHAINS, 10 * prior.dim)
        self.default_x: Tensor | None = None

    def set_default_x(self, x: Any) -> ScorePosterior:
        """Use the observations `x` `(n, ...)` whenever none are given."""
        self.default_x = self._data(x)
        return self

    def sample(
        self,
        sample_shape: Sequence[int] = (),
        x: Any = None,
        show_progress_bars: bool = False,
        *,
        seed: int | None = None,
    ) -> Tensor:
        """Draw `(*sample_shape, d)` given the independent observations `x` `(n, ...)`."""
        return self._sample(sample_shape, self._data(x)[None], show_progress_bars, seed)[..., 0, :]

    def sample_batched(
        self,
        sample_shape: Sequence[int],
        x: Any,
        show_progress_bars: bool = False,
        *,
        seed: int | None = None,
    ) -> Tensor:
        """Draw `(*sample_shape, B, d)` for B single observations `(B, ...)` or B data sets `(B, n, ...)`."""
        values = torch.atleast_1d(as_real_tensor(x, "x"))
        data = torch.stack([self._rows(dataset) for dataset in values])
        return self._sample(sample_shape, data, show_progress_bars, seed)

    def map(self, x: Any = None, *, seed: int = 0) -> Tensor:
        """The posterior's mode `(d,)`: the root of its score beside the densest of 1,000 draws."""
        data, rng = self._data(x), as_generator(seed)
        gradient, start, _ = self._target(data[None], rng)
        draws = self._run(gradient, start, 1000, rng)[:, 0]
        scaled = draws / draws.std(0)
        crowding = torch.cdist(scaled, scaled).kthvalue(MAP_NEIGHBOURS).values
        precision = inverse(covariance_of(draws))
        roots = find_roots(
            lambda theta, rows, derivatives: Moments(gradient(theta[None])[0]),
            draws[crowding.argmin()][None],
            precision,
            self._prior.domain,
            1,
            solver="quasi_newton",
            jacobian=-precision,
        )
        if not roots.settled[0]:
            warn("The search for the posterior's mode did not converge. Summarise draws from sample() instead.")
        return self._export(roots.theta[0])

    def _sample(self, shape: Sequence[int], data: Tensor, progress: bool, seed: int | None) -> Tensor:
        shape, rng = (shape,) if isinstance(shape, int) else tuple(shape), as_generator(seed)
        batch = max(BATCH_VALUES // (self._chains * data[0].numel()), 1)
        parts = tqdm(data.split(batch), desc="Langevin sampling", disable=not progress)
        draws = torch.cat([self._sample_batch(part, math.prod(shape), rng) for part in parts], 1)
        strayed = float((~self._trained.covers(draws)).double().mean())
        if strayed > STRAYED_SHARE:
            warn(
                f"{strayed:.0%} of the posterior draws lie outside the region that was trained on, where the "
                "score is extrapolated. Train on a proposal that covers them."
            )
        return self._export(draws).reshape(*shape, len(data), self._prior.dim)

    def _sample_batch(self, data: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        gradient, start, errors = self._target(data, rng)
        return self._run(lambda theta: gradient(theta) + errors, start, count, rng)

    def _run(self, gradient: Callable[[Tensor], Tensor], start: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        each = max(math.ceil(count / self._chains), 1)
        draws = langevin(gradient, start, self._prior.domain, each, self._warmup_steps, self._thin, rng)
        return draws.transpose(1, 2).flatten(0, 1)[:count]

    def _target(self, data: Tensor, rng: np.random.Generator) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
        """Set up the chains for the data sets `data` `(B, n, ...)`.

        Returns:
            The log posteriors' gradients as a function of `(B, C, d)`, the chains' starts, and each chain's own
            draw of the centring's error in that gradient.
        """
        size, network = data.shape[1], self._trained.network
        if size <= FEW_OBSERVATIONS + self._prior.dim:
            means, start = [], self._scattered(len(data), rng)
            errors = torch.zeros_like(start)
            encoded = network.encode(data.flatten(0, 1)).unflatten(0, data.shape[:2])
            repeated = encoded if len(data) == 1 else encoded.repeat_interleave(self._chains, 0)
        else:
            means, starts, draws = map(list, zip(*(self._local(dataset, rng) for dataset in data), strict=True))
            start, errors = torch.stack(starts), size * torch.stack(draws)

        def gradient(theta: Tensor) -> Tensor:
            points = theta.flatten(0, 1)
            parts = [mean(chains) for mean, chains in zip(means, theta, strict=False)]
            mean = torch.cat(parts) if means else network.moments(points, repeated).mean
            return (size * mean + self._prior.log_prob_gradient(points)).reshape(theta.shape)

        return gradient, start, errors

    def _scattered(self, count: int, rng: np.random.Generator) -> Tensor:
        """Starts `(count, C, d)` all over the proposal, for the score as it was trained."""
        network, table = self._trained.network, self._trained.held_out.thinned(CHECK_ROWS)
        model = network.moments(table.theta[None], network.encode(table.x)[None], derivatives=True)
        ratios = -model.jacobian[0].diagonal() / model.covariance[0].diagonal()
        if self._trained.rows < USEFUL_ROWS:
            warn(
                f"The network was trained on only {self._trained.rows:,} simulations, too few for a posterior from few "
                "observations. Call append_simulations with 20,000 or more from the prior, and then train."
            )
        elif len(table) >= CHECK_ROWS // 4 and ((ratios > POOR_RATIO) | (ratios < 1 / POOR_RATIO)).any():
            warn("The score breaks the information identity, so the posterior's width is wrong. Train for longer.")
        rows = table.theta[rng.integers(len(table), size=count * self._chains)]
        jitter = normal_draws(rng, 1e-4 * covariance_of(table.theta), len(rows))
        return self._prior.domain.clamp(rows + jitter).reshape(count, self._chains, -1)

    def _local(self, x: Tensor, rng: np.random.Generator) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
        """Fit one data set, whose equation knows the score's level at the root better than the network does.

        Returns:
            The mean score as a function of `(C, d)`, starts around the root, and draws of the level's error.
        """
        domain = self._prior.domain
        solution, evidence, *_ = self._fit(Data(x), "newton", rng, {})
        equation, theta = solution.equation, solution.theta
        if evidence.other_roots and not equation.anchor.any():
            place = evidence.other_roots[0].tolist()
            warn(f"A second mode fits as well, near {place}. The draws come from one mode only.")
        spread = inverse(len(x) * equation.information + torch.diag(domain.reach(theta) ** -2))
        start = TruncatedNormal(theta, spread, domain).draw(self._chains, rng)
        errors = normal_draws(rng, equation.simulation_variance(theta), self._chains)
        return self._mean_score(solution), start, errors

    def _mean_score(self, solution: Solution) -> Callable[[Tensor], Tensor]:
        """The network's mean over the data, moved by a line to agree with the equation; or else the equation's own."""
        network, equation, theta = self._trained.network, solution.equation, solution.theta
        terms, encoded = solution.encoded()[None], network.encode(solution.data.x)[None]
        if self._trained.rows < USEFUL_ROWS:
            return lambda points: equation.moments(points, terms).mean
        raw = network.moments(theta[None], encoded, derivatives=True)
        level = equation.moments(theta[None], terms).mean - raw.mean
        # A sound network has learned its slope from all rows, and the equation only from those near the root.
        ratios = torch.linalg.eigvals(inverse(solution.jacobian) @ raw.jacobian[0]).real
        slope = (solution.jacobian - raw.jacobian[0]) * ((ratios > POOR_RATIO) | (ratios < 1 / POOR_RATIO)).any()
        return lambda points: network.moments(points, encoded).mean + level + (points - theta) @ slope.T

    def _data(self, x: Any) -> Tensor:
        if x is not None:
            return self._rows(self._model.as_numbers(x))
        if self.default_x is None:
            raise ValueError("There are no observations. Pass x=, or call set_default_x(x) first.")
        return self.default_x

    def _rows(self, x: Any) -> Tensor:
        """Unlike a data set to estimate from, this may be one observation without a batch axis."""
        values = as_real_tensor(x, "x")
        return as_observations(values[None] if values.shape == self._event_shape else values, self._event_shape)

    def _export(self, theta: Tensor) -> Tensor:
        return self._prior.representable(theta).to(self._prior.dtype).to(self._prior.device)
