"""sbi's posteriors, on a likelihood that is learned from the stored simulations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sbi.inference import posteriors
from sbi.inference.posteriors import posterior_parameters as sbi_parameters
from sbi.inference.potentials.base_potential import BasePotential
from sbi.utils import mcmc_transform
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor

from sbi_scorematch._checks import check_choice
from sbi_scorematch._common import cholesky, host, inverse, quadratic_form, relative_eigh, symmetric, thinned
from sbi_scorematch.fit.fit import StoredFitter
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.priors.flat_prior import FlatPrior
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.table import Table

__all__ = ["sbi_posterior"]

SAMPLERS = {
    "mcmc": posteriors.MCMCPosterior,
    "vi": posteriors.VIPosterior,
    "rejection": posteriors.RejectionPosterior,
    "importance": posteriors.ImportanceSamplingPosterior,
}
SAMPLER_NAMES = {
    sbi_parameters.MCMCPosteriorParameters: "mcmc",
    sbi_parameters.VIPosteriorParameters: "vi",
    sbi_parameters.RejectionPosteriorParameters: "rejection",
    sbi_parameters.ImportanceSamplingPosteriorParameters: "importance",
}
TRAINING_ROWS = 100_000
MAX_TRAININGS = 8
BATCH_VALUES = 1_000_000

FEW_OBSERVATIONS = 20  # Beyond this many more than d, the posterior is narrow enough for centring to matter.
REACH = 12.0  # In standard errors. Further from the estimate, the likelihood is left as it is.
NEWTON_STEPS = 3

TREE_ROWS = 20_000  # Of the simulations' parameters, and as many draws from the prior.
LEAF = 100  # The fewest of those in a region.
PLACES = 2000  # Of those, at which the data's likelihood is evaluated.
SPARSE = 0.8  # The prior's share of a region that has a quarter of the simulations that the prior would give it.
MAX_SPARSE_MASS = 0.1
LEAST_DENSITY = 1e-7  # Of a standardised value. A normal density falls to it at 5.5 deviations.
MAX_STRAY_SHARE = 0.05
CHECKED_ROWS = 100
ADVICE = (
    "Train a new StructuredScoreInference on simulations from a prior that can produce these data, and whose "
    "simulations are valid: inference.append_simulations(theta, x).train()."
)


def sbi_posterior(
    fitter: StoredFitter,
    prior: Prior,
    structure: str | None,
    sample_with: str,
    posterior_parameters: Any,
    options: dict[str, Any],
) -> Any:
    """The posterior that `posterior_parameters` are for, or else `sample_with`. The `options` go to its constructor."""
    if posterior_parameters is not None:
        if type(posterior_parameters) not in SAMPLER_NAMES:
            kinds = ", ".join(kind.__name__ for kind in SAMPLER_NAMES)
            raise TypeError(f"posterior_parameters must be one of sbi's {kinds}; got {posterior_parameters!r}.")
        sample_with = SAMPLER_NAMES[type(posterior_parameters)]
        options = {name: value for name, value in vars(posterior_parameters).items() if value is not None} | options
    check_choice("sample_with", sample_with, tuple(SAMPLERS))
    potential = _Potential(fitter, prior, structure)
    options = {"theta_transform": mcmc_transform(potential.prior, device=potential.device)} | options
    proposal = options.pop("proposal", potential.prior)
    return SAMPLERS[sample_with](potential, proposal, device=potential.device, **options)


class _Potential(BasePotential):
    """The log prior plus the learned log-likelihood of the data that sbi has bound."""

    def __init__(self, fitter: StoredFitter, prior: Prior, structure: str | None) -> None:
        super().__init__(FlatPrior(prior), device=str(prior.device))
        rng = np.random.default_rng(0)
        self._fitter = fitter
        self._coverage = _Coverage(fitter.table, prior, rng)
        with torch.inference_mode(False):
            self._likelihood = _learn(fitter, structure, self._coverage.places, rng)
        # sbi binds the same data many times, each time to a shallow copy of this object.
        self._checked: dict[bytes, _DataLikelihood] = {}

    @property
    def x_event_shape(self) -> torch.Size:
        return self._fitter.table.x.shape[1:]

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        x = host(self.x_o)
        theta = torch.atleast_2d(theta)
        with torch.set_grad_enabled(torch.is_grad_enabled() if track_gradients is None else track_gradients):
            points = theta.reshape(-1, theta.shape[-1]).cpu().double()
            if self.x_is_iid:
                values = self._given(x)(points)
            else:
                values = _log_likelihoods(self._likelihood, points, _tiled(x, len(points) // len(x)))
            return values.to(theta).reshape(theta.shape[:-1]) + self.prior.log_prob(theta)

    def bind(self, x_o: Tensor | None, x_is_iid: bool = True) -> BasePotential:
        """With `x_is_iid=False`, each row has a posterior of its own, and is checked as a data set."""
        bound = super().bind(x_o, x_is_iid)
        if x_o is not None and not x_is_iid:
            for row in host(bound.x_o).unique(dim=0):
                self._given(row[None])
        return bound

    def _given(self, x: Tensor) -> _DataLikelihood:
        """The log-likelihood of the data set `x` `(n, ...)`, or a refusal if it was not trained for them."""
        key = x.numpy().tobytes()
        if key not in self._checked:
            given = _DataLikelihood(self._likelihood, x)
            self._coverage.require_values(given)
            if len(x) > FEW_OBSERVATIONS + self._likelihood.domain.dim:
                structure = self._likelihood.layout.structure
                data = Data(x, structure=structure, nan_is_outcome=self._likelihood.outcomes.nan_is_outcome)
                given = given.centred(*_estimate(self._fitter, data))
            self._coverage.require_parameters(given)
            self._checked.clear()
            self._checked[key] = given
        return self._checked[key]


def _estimate(fitter: StoredFitter, data: Data) -> tuple[Tensor, Tensor]:
    """The estimate's place `(d,)`, which may lie beyond a bound, and its precision `(d, d)`.

    The precision counts the simulations' error, and is at least that of the prior's scale.
    """
    solution = fitter(data, "newton", np.random.default_rng(0), {}).solution
    score, information, variance = solution.equation.parabola(solution.theta, solution.encoded())
    floor = fitter.domain.reach(solution.theta).pow(-2).diag()
    place = solution.theta + inverse(information + floor) @ score
    return place, information @ inverse(variance) @ information + floor


def _learn(fitter: StoredFitter, structure: str | None, places: Tensor, rng: np.random.Generator) -> LearnedLikelihood:
    """Train for parameters like `places` `(N, d)` again and again, while held-out simulations gain.

    An estimate needs only a rough likelihood, whose errors the centring removes. A posterior shows them all.
    """
    table = fitter.table.sample(TRAINING_ROWS, rng)
    layout = Layout(tuple(table.x.shape[1:]), structure)
    outcomes = OutcomeTransform.fit(table.x, table.x, layout.channels, bool(table.x.isnan().any()))
    no_conditions = table.theta[:, :0]
    likelihood = LearnedLikelihood.untrained(layout, outcomes, fitter.domain, no_conditions, fitter.device, rng)
    likelihood = likelihood.focused(places)
    for _ in range(MAX_TRAININGS):
        before = likelihood
        likelihood = train_likelihood(before, table, no_conditions, rng)[0]
        if likelihood is before:
            break
    return likelihood


@dataclass(frozen=True)
class _Centring:
    """A linear map of the parameters, which fades out at `REACH` standard errors from the estimate.

    Attributes:
        place: The estimate, `(d,)`.
        precision: Its precision, `(d, d)`.
        shift: From there to the learned likelihood's maximum, `(d,)`.
        stretch: The map's slope less the identity, `(d, d)`.
    """

    place: Tensor
    precision: Tensor
    shift: Tensor
    stretch: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        offsets = theta - self.place
        nearness = 1 / (1 + (quadratic_form(offsets, self.precision) / REACH**2).square())
        return theta + nearness[:, None] * (self.shift + offsets @ self.stretch.T)


@dataclass(frozen=True)
class _DataLikelihood:
    """The log-likelihood of the independent observations `x` `(n, ...)`."""

    likelihood: LearnedLikelihood
    x: Tensor
    centring: _Centring | None = None

    def __call__(self, theta: Tensor) -> Tensor:
        """Its values `(N,)` at `theta` `(N, d)`."""
        if self.centring is not None:
            theta = self.centring(theta)
        size = len(self.x)
        parts = [
            _log_likelihoods(self.likelihood, part.repeat_interleave(size, 0), _tiled(self.x, len(part)))
            for part in theta.split(max(BATCH_VALUES // self.x.numel(), 1))
        ]
        return torch.cat(parts).view(-1, size).sum(1)

    def centred(self, place: Tensor, precision: Tensor) -> _DataLikelihood:
        """The same shape, with its maximum at `place` `(d,)` and the curvature `precision` `(d, d)` there.

        A network's error is the same in each observation, so in standard errors it would grow as sqrt(n).
        """
        floor = self.likelihood.domain.reach(place).pow(-2).diag()
        steps = cholesky(inverse(precision))
        maximum = place
        for _ in range(NEWTON_STEPS):
            changes = [self._gradient(maximum - step) - self._gradient(maximum + step) for step in steps.T]
            curvature = symmetric(torch.stack(changes, 1) / 2 @ inverse(steps)) + floor
            factor, ratios, axes = relative_eigh(curvature, precision)
            frame = factor @ axes
            ratios = ratios.clamp(0.25, 4)
            maximum = maximum + inverse(frame * ratios @ frame.T) @ self._gradient(maximum)
        stretch = inverse(frame).T * (ratios.rsqrt() - 1) @ frame.T
        return replace(self, centring=_Centring(place, precision, maximum - place, stretch))

    def _gradient(self, theta: Tensor) -> Tensor:
        points = theta.expand(len(self.x), -1)
        return self.likelihood.slopes(points, self.x, points[:, :0])[1].sum(0)


class _Coverage:
    """Where the simulations lie, and so for which data the likelihood has been trained.

    A regression tree tells their parameters from draws of the prior. After a `fit` or a second round, they are sparse
    everywhere but near one estimate.

    Attributes:
        places: Parameters `(N, d)`, half from the prior and half from the simulations.
    """

    def __init__(self, table: Table, prior: Prior, rng: np.random.Generator) -> None:
        simulated = table.sample(TREE_ROWS, rng).theta
        places = torch.cat([prior.sample(len(simulated), rng), simulated])
        from_prior = np.arange(len(places)) < len(simulated)
        # Where simulations share their parameters, chance leaves wider gaps between them.
        repeats = len(simulated) / len(simulated.unique(dim=0))
        self._domain = prior.domain
        self._tree = DecisionTreeRegressor(min_samples_leaf=int(LEAF * repeats), random_state=0)
        self._tree.fit(self._standardised(places), from_prior)
        self.places = thinned(places, PLACES)

    def require_values(self, given: _DataLikelihood) -> None:
        """Refuse data with values that no parameters make plausible. The network would only extrapolate to them."""
        rows = thinned(torch.arange(len(given.x), device="cpu"), CHECKED_ROWS).tolist()
        stray = [row for row in rows if self._is_stray(given.likelihood, given.x[row])]
        if len(stray) > MAX_STRAY_SHARE * len(rows):
            raise ValueError(
                f"The likelihood was not trained for these data: the observation {_excerpt(given.x[stray[0]])} is "
                f"unlike any simulation. Check its units and the order of its columns. {ADVICE}"
            )

    def require_parameters(self, given: _DataLikelihood) -> None:
        """Refuse data whose posterior lies where the simulations are sparse."""
        places = self.places
        if given.centring is not None:  # So narrow a posterior may fall between all the other places.
            places = torch.cat([places, self._domain.clamp(given.centring.place)[None]])
        shares = host(self._tree.predict(self._standardised(places)))
        sparse = shares > SPARSE
        if not sparse.any():
            return
        # The places come from the prior and the simulations alike, so the prior's share is their importance weight.
        weights = (given(places) + shares.clamp(min=1 / PLACES).log()).softmax(0)
        if weights[sparse].sum() > MAX_SPARSE_MASS:
            raise ValueError(
                "The likelihood was not trained for these data: their posterior reaches to "
                f"{_excerpt(places[sparse][weights[sparse].argmax()])}, where there are few simulations. fit() and "
                f"later rounds simulate near one estimate. {ADVICE}"
            )

    def _is_stray(self, likelihood: LearnedLikelihood, observation: Tensor) -> bool:
        highest = [
            likelihood.log_densities(part, _tiled(observation[None], len(part)), part[:, :0]).amax(0)
            for part in self.places.split(max(BATCH_VALUES // observation.numel(), 1))
        ]
        return bool(torch.stack(highest).amax(0).min() < math.log(LEAST_DENSITY))

    def _standardised(self, theta: Tensor) -> np.ndarray:
        """The tree computes in single precision."""
        return ((theta - self._domain.centre) / self._domain.scale).numpy()


def _log_likelihoods(likelihood: LearnedLikelihood, theta: Tensor, x: Tensor) -> Tensor:
    """Those `(N,)` of `x` `(N, ...)` at `theta` `(N, d)`, with their first derivative."""
    fixed = theta.detach()
    if not (theta.requires_grad and torch.is_grad_enabled()):
        return likelihood.log_likelihoods(fixed, x, fixed[:, :0])
    values, gradients = likelihood.slopes(fixed, x, fixed[:, :0])
    return values + (gradients * (theta - fixed)).sum(1)


def _tiled(x: Tensor, copies: int) -> Tensor:
    return x.repeat(copies, *[1] * (x.ndim - 1))


def _excerpt(values: Tensor) -> str:
    return np.array2string(values.flatten().numpy(), precision=3, threshold=8, separator=", ")
