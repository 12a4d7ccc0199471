"""The law of one column of a row: a probability for each of its classes, and a mixture for all other values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import HOST, host, identity, inverse, tapered
from sbi_scorematch.features.derived import common_values
from sbi_scorematch.features.standardize import robust_scale

__all__ = ["Outcome", "Support"]

COMPONENTS = 5
MAX_CLASSES = 24  # Whole numbers with no more values than this are categories, if each is common.
RARE = 0.002
MAX_ATOMS = 4
LINEAR_RANGE = 8.0  # In deviations. Beyond it, a residual grows as its logarithm.
TAIL = 200.0  # In the same: the width of an interval that has only one end.
LOG_DEVIATIONS = (-5.0, 4.0)
NARROW = 0.05  # In deviations. The probability of a narrower interval follows from the density.
UNSEEN = -20.0  # The log-probability of a category that no simulation has shown.
FREEDOM = 4.0  # Of Student's t, under which the regressions for the location and the scale are fitted.
RIDGE = 1e-3  # Of the logistic regression. It keeps the logits of separated classes finite.
ITERATIONS = 25


@dataclass(frozen=True)
class Support:
    """The values that one column takes.

    Attributes:
        classes: Those `(a,)` that have a probability of their own. NaN is one if it is an outcome.
        closed: Whether no other value occurs.
        whole: Whether the others are whole numbers. Each then has the probability of its interval.
        limits: The least and the greatest value if they are classes, and otherwise infinite. Such a class also has all
            that the mixture puts beyond it, as a censored value does.
        unit: The smallest size of a value other than zero. Above it, `asinh(x / unit)` is a logarithm.
    """

    classes: Tensor
    closed: bool
    whole: bool
    limits: tuple[float, float]
    unit: float

    @classmethod
    def of(cls, x: Tensor, observed: Tensor, nan_is_outcome: bool) -> Support:
        """That of simulated values `x` `(N,)`, with room for the `observed` ones."""
        numbers = x[~x.isnan()]
        values, counts = numbers.unique(return_counts=True)
        whole = bool((values == values.round()).all())
        few = len(values) <= 2 or (len(values) <= MAX_CLASSES and counts.min() > RARE * len(x))
        closed = bool(few and (observed.isnan() | _matches(observed, values).any(-1)).all())
        if closed:
            classes = values
        elif whole:
            classes = values[[0, -1]][counts[[0, -1]] > RARE * len(x)].unique()
        else:
            classes = host(common_values(numbers.numpy(), MAX_ATOMS))
        ends = zip(values[[0, -1]], (-math.inf, math.inf), strict=True)
        low, high = (float(end) if end in classes else none for end, none in ends)
        if nan_is_outcome:
            classes = functional.pad(classes, (0, 1), value=math.nan)
        return cls(classes, closed, whole, (low, high), 1.0 if whole else float(values.abs()[values != 0].min()))

    @property
    def num_outputs(self) -> int:
        """Of a network: a logit for each class, and any for the rest, its shift, its stretch and its mixture."""
        return len(self.classes) + (0 if self.closed else 3 + 3 * COMPONENTS)

    def described(self, x: Tensor) -> Tensor:
        """For later columns and steps: `x` `(...)`, its logarithm, and flags of a gap and each class `(..., 3 + a)`."""
        numbers = torch.stack([x, (x / self.unit).asinh()], -1).nan_to_num(0.0)
        return torch.cat([numbers, x.isnan()[..., None], _matches(x, self.classes)], -1)


@dataclass(frozen=True)
class Outcome:
    """The law of one column, but for what a network adds.

    Linear regressions take out most of a value's location and scale, so that groups which lie a hundred deviations
    apart are no harder for the network than near ones. Categories get a logistic regression, whose tails are right in
    an exponential family even where no simulation reaches.

    Attributes:
        support: Of the column.
        logarithmic: Whether the regressions act on the logarithms of its values.
        location: The coefficients `(m,)` of their location.
        log_scale: Those of the logarithm of their scale.
        logits: Those `(m, a)` of the classes' logits, if no other value occurs.
    """

    support: Support
    logarithmic: bool
    location: Tensor
    log_scale: Tensor
    logits: Tensor

    @classmethod
    def fit(cls, support: Support, x: Tensor, inputs: Tensor, rng: np.random.Generator) -> Outcome:
        """For simulated values `x` `(N,)` with the regressors `inputs` `(N, m)`, on whichever scale fits better."""
        zeros = torch.zeros(inputs.shape[1], **HOST)
        matches = _matches(x, support.classes)
        is_class = matches.any(-1)
        if support.closed:
            return cls(support, False, zeros, zeros, _logistic(inputs[is_class], matches[is_class].double()))
        bare = cls(support, False, zeros, zeros, zeros.new_zeros(len(zeros), 0))
        others = ~x.isnan() & ~is_class
        if others.sum() <= 2 * inputs.shape[1]:
            return bare
        x = x[others]
        if support.whole:
            x = x + torch.from_numpy(rng.uniform(-0.5, 0.5, len(x)))
        fits = [replace(bare, logarithmic=choice)._regressed(x, inputs[others]) for choice in (False, True)]
        return max(fits, key=lambda pair: pair[1])[0]

    def view(self, x: Tensor) -> Tensor:
        """Values on the scale of the regressions."""
        return (x / self.support.unit).asinh() if self.logarithmic else x

    def log_probability(self, x: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
        """That `(N,)` of host values `x` `(N,)`, given their `inputs` and the network's `outputs`. A gap has zero."""
        matches = _matches(x, self.support.classes).to(outputs.device)
        is_class = matches.any(-1)
        is_nan = x.isnan().to(outputs.device)
        is_gap = is_nan & ~is_class
        if self.support.closed:
            shares = (outputs + (inputs @ self.logits).float().to(outputs.device)).log_softmax(-1)
            return shares.where(matches, 0.0).sum(-1).where(is_class | is_gap, UNSEEN)
        count = len(self.support.classes)
        shares = outputs[:, : count + 1].log_softmax(-1)
        own = shares[:, :count].where(matches, 0.0).sum(-1)
        x = x.nan_to_num(0.0)
        low, high = self.support.limits
        is_end = _matches(x, host([low, high]))
        other = shares[:, count] + self._mixture(x, is_end, inputs, outputs[:, count + 1 :])
        with_tail = own.logaddexp(other).where(is_end.any(1).to(own.device) & ~is_nan, own)
        return with_tail.where(is_class | is_gap, other)

    def draw(self, inputs: Tensor, outputs: Tensor, uniforms: Tensor, stretch: float = 1.0) -> Tensor:
        """S values `(N, S)` from `uniforms` `(S, 3)`, with the mixture's spread times `stretch`. All is on the host."""

        def chosen(logits: Tensor, uniform: Tensor) -> Tensor:
            return (uniform[:, None] > logits.softmax(-1).cumsum(-1)[:, None, :-1]).sum(2)

        classes = self.support.classes
        if self.support.closed:
            return classes[chosen(outputs + inputs @ self.logits, uniforms[:, 0])]
        logits, means, logs = _components(outputs[:, len(classes) + 1 :])
        component = chosen(logits, uniforms[:, 1])
        z = means.gather(1, component) + logs.exp().gather(1, component) * torch.special.ndtri(uniforms[:, 2])
        middle = (logits.softmax(-1) * means).sum(1, keepdim=True)
        residuals = LINEAR_RANGE * ((middle + stretch * (z - middle)) / LINEAR_RANGE).sinh()
        x = (inputs @ self.location)[:, None] + (inputs @ self.log_scale).clamp(-100, 100).exp()[:, None] * residuals
        x = self.support.unit * x.sinh() if self.logarithmic else x
        x = (x.round() if self.support.whole else x).clamp(*self.support.limits)
        kind = chosen(outputs[:, : len(classes) + 1], uniforms[:, 0])
        return x.where(kind == len(classes), functional.pad(classes, (0, 1))[kind])

    def _mixture(self, x: Tensor, is_end: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The log density or probability of `x`, or of the tail beyond it if it `is_end` `(N, 2)`: lower or upper."""
        logits, means, logs = _components(outputs)
        precisions = (-logs).exp()
        location = inputs @ self.location
        log_scale = (inputs @ self.log_scale).clamp(-100, 100)

        def residual(values: Tensor) -> Tensor:  # On the host, since float32 would lose a large value's last digits.
            return tapered((self.view(values) - location) / log_scale.exp(), LINEAR_RANGE)

        def sent(values: Tensor) -> Tensor:
            return values.float().to(outputs.device)[:, None]

        def log_intervals(half: float) -> Tensor:
            lower = residual(x - half)
            upper = residual(x + half)
            lower = (upper - TAIL).where(is_end[:, 0], lower)
            upper = (lower + TAIL).where(is_end[:, 1], upper)
            width = (upper - lower).clamp(min=1e-12)
            return _log_interval((sent(lower + width / 2) - means) * precisions, sent(width) * precisions)

        if self.support.whole:
            terms = log_intervals(0.5)
        else:
            z = residual(x)
            log_slope = self._log_slope(x) - log_scale - (z / LINEAR_RANGE).cosh().log()
            terms = sent(log_slope) - logs - (((sent(z) - means) * precisions).square() + math.log(2 * math.pi)) / 2
            if is_end.any():
                terms = log_intervals(0.0).where(is_end.any(1, keepdim=True).to(terms.device), terms)
        return (logits.log_softmax(-1) + terms).logsumexp(-1)

    def _log_slope(self, x: Tensor) -> Tensor:
        """Of the `view`."""
        return -(x.square() + self.support.unit**2).log() / 2 if self.logarithmic else torch.zeros_like(x)

    def _regressed(self, x: Tensor, inputs: Tensor) -> tuple[Outcome, float]:
        """Fit the location and the scale by Fisher scoring. Return the mean log-likelihood too."""
        y = self.view(x)
        median, spread = robust_scale(y[:, None])
        location = _least_squares(inputs, median.expand_as(y), torch.ones_like(y))
        log_scale = _least_squares(inputs, spread.log().expand_as(y), torch.ones_like(y))
        for _ in range(ITERATIONS):
            precisions = (-2 * inputs @ log_scale).exp()
            residuals = y - inputs @ location
            squares = residuals.square() * precisions
            weights = (FREEDOM + 1) / (FREEDOM + squares)
            location = location + _least_squares(inputs, residuals, weights * precisions)
            log_scale = log_scale + _least_squares(inputs, (weights * squares - 1) * 0.75, torch.ones_like(y))
        terms = self._log_slope(x) + precisions.log() / 2 + (FREEDOM + 1) / 2 * weights.log()
        return replace(self, location=location, log_scale=log_scale), float(terms.mean().nan_to_num(-math.inf))


def _components(outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The logits, means and log deviations `(N, K)` of a mixture, from a network's `outputs`."""
    shift, log_stretch, logits, means, logs = outputs.split([1, 1, *[COMPONENTS] * 3], -1)
    return logits, shift + means * log_stretch.clamp(*LOG_DEVIATIONS).exp(), (logs + log_stretch).clamp(*LOG_DEVIATIONS)


def _matches(x: Tensor, classes: Tensor) -> Tensor:
    """Which `(..., a)` of the `classes` each value is. Data and simulations may differ in precision."""
    return (x.float()[..., None] == classes.float()) | (x.isnan()[..., None] & classes.isnan())


def _least_squares(inputs: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    gram = inputs.T * weights @ inputs
    return inverse(gram + (1e-8 * gram.diagonal() + 1e-300).diag()) @ (inputs.T @ (weights * target))


def _logistic(inputs: Tensor, classes: Tensor) -> Tensor:
    """The coefficients `(m, a)` of the logits of `classes` `(N, a)`, which are ones and zeros, by Newton's method."""

    def loss(weights: Tensor) -> float:
        return float(RIDGE * weights.square().sum() / 2 - (classes * (inputs @ weights).log_softmax(1)).sum())

    weights = inputs.new_zeros(inputs.shape[1], classes.shape[1])
    for _ in range(ITERATIONS):
        chances = (inputs @ weights).softmax(1)
        gradient = inputs.T @ (classes - chances) - RIDGE * weights
        weighted = chances[:, :, None] * inputs[:, None]
        hessian = torch.block_diag(*(weighted.permute(1, 2, 0) @ inputs)) - weighted.flatten(1).T @ weighted.flatten(1)
        step = (
            torch.linalg.solve(hessian + RIDGE * identity(len(hessian)), gradient.T.flatten()).view(weights.T.shape).T
        )
        if (step * gradient).sum() < 0.01:
            break
        weights = min((weights + share * step for share in (1, 0.3, 0.05, 0)), key=loss)
    return weights


def _log_interval(middle: Tensor, width: Tensor) -> Tensor:
    """The log-probability that a standard normal number lies within `width` / 2 of `middle`."""
    near = (middle.abs() - width / 2) / 2**0.5
    probability = (near.erfc() - (near + width / 2**0.5).erfc()) / 2
    by_density = width.log() - (middle.square() + math.log(2 * math.pi)) / 2
    far_out = -near.square() - (near.clamp(min=1) * 2 * math.pi**0.5).log()
    return torch.where(width < NARROW, by_density, probability.clamp(min=1e-30).log().where(near < 6, far_out))
