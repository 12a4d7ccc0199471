"""Regressions with written likelihoods: formulas, covariates that the simulator reads, clusters and gaps."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import torch
from exact import Exact
from numpy import random
from scipy import special, stats

INVERSES = {"identity": np.positive, "log": np.exp, "logit": special.expit}


@dataclass(frozen=True)
class Regression:
    """A model whose rows have their own parameters.

    Attributes:
        name: Its row in the reports.
        draw: Maps d columns of parameters, `(B,)` each, and with `passed` the covariates, to B observations.
        log_density: Maps n observations and the same to log densities `(n,)`.
        box: Each parameter's bounds, by name.
        truth: The coefficients that generate the data. With real data, a start.
        formulas: As for `fit`.
        links: As for `fit`.
        size: The number of observations.
        table: Draws so many rows of covariates.
        real: Loads real outcomes and covariates instead.
        fixed: As for `fit`.
        passed: Whether the simulator takes the covariates.
        disturb: Makes data of the simulated `x`, the rows' parameters and the covariates.
        keywords: Further arguments of `fit`.
    """

    name: str
    draw: Callable[..., Any]
    log_density: Callable[..., np.ndarray]
    box: Mapping[str, tuple[float, float]]
    truth: Any
    formulas: Mapping[str, str] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    size: int = 500
    table: Callable[[int], pd.DataFrame] | None = None
    real: Callable[[], tuple[np.ndarray, pd.DataFrame]] | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    passed: bool = False
    disturb: Callable[..., np.ndarray] | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def prior(self) -> torch.distributions.Distribution:
        """Uniform on the box."""
        low, high = torch.tensor(list(self.box.values()), dtype=torch.float32).T
        return torch.distributions.Independent(torch.distributions.Uniform(low, high), 1)

    @cached_property
    def simulator(self) -> Callable[..., Any]:
        """As a user would write it."""
        if self.passed:
            return lambda theta, covariates: self.draw(*np.asarray(theta, float).T, covariates)
        return lambda theta: self.draw(*np.asarray(theta, float).T)

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keywords."""
        return {"parameter_names": list(self.box)}

    def data(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """A data set and the keywords of its fit."""
        x, table = self._observe(seed, size)
        return x, self._keywords(table)

    def _observe(self, seed: int, size: int | None) -> tuple[np.ndarray, pd.DataFrame]:
        random.seed(seed)
        if self.real:
            return self.real()
        table = self.table(size or self.size)
        given = self.row_arguments(np.array(self.truth, float), table)
        x = np.asarray(self.draw(*given), float)
        return self.disturb(x, given, table) if self.disturb else x, table

    def row_arguments(self, beta: np.ndarray, table: pd.DataFrame) -> list[Any]:
        """Those of `draw`, from the coefficients."""
        designs = self._designs(table)
        parts = np.split(beta, np.cumsum([z.shape[1] for z in designs])[:-1])
        return self._arguments(np.stack([z @ part for z, part in zip(designs, parts, strict=True)]), table)

    @property
    def _free(self) -> list[str]:
        return [name for name in self.box if name not in self.fixed]

    def _designs(self, table: pd.DataFrame) -> list[np.ndarray]:
        return [formulaic.model_matrix(self.formulas.get(name, "1"), table).to_numpy(float) for name in self._free]

    def _arguments(self, eta: np.ndarray, table: pd.DataFrame) -> list[Any]:
        """Those of `draw`, from the rows' predictors `(d, n)`."""
        own = {name: INVERSES[self.links.get(name, "identity")](row) for name, row in zip(self._free, eta, strict=True)}
        columns = [own.get(name, np.full(len(table), self.fixed.get(name, 0.0))) for name in self.box]
        return [*columns, *[table] * self.passed]

    def _keywords(self, table: pd.DataFrame) -> dict[str, Any]:
        keywords = {"formulas": self.formulas, "links": self.links, "fixed": self.fixed, **self.keywords}
        return {"covariates": table if self.formulas or self.passed else None, **keywords}

    def case(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any], Exact]:
        """A data set, the keywords of its fit, and the exact answer."""
        (x, table), free = self._observe(seed, size), self._free
        designs = self._designs(table)
        matrix, owners = np.hstack(designs), np.repeat(np.arange(len(free)), [z.shape[1] for z in designs])

        def predictors(beta: np.ndarray) -> np.ndarray:
            return np.stack([z @ beta[owners == j] for j, z in enumerate(designs)])

        def arguments(eta: np.ndarray) -> list[Any]:
            return self._arguments(eta, table)

        def slopes(function: Callable[[np.ndarray], np.ndarray], eta: np.ndarray, step: float) -> np.ndarray:
            steps = step * np.eye(len(eta))[:, :, None]
            return np.stack([function(eta + h) - function(eta - h) for h in steps], -1) / (2 * step)

        def row_scores(eta: np.ndarray) -> np.ndarray:
            return slopes(lambda at: self.log_density(x, *arguments(at)), eta, 1e-5)

        beta = np.array(self.truth, float)
        for _ in range(100):
            scores, second = (
                matrix * row_scores(predictors(beta))[:, owners],
                slopes(row_scores, predictors(beta), 1e-4),
            )
            hessian = np.vstack([z.T @ (matrix * second[:, j, owners]) for j, z in enumerate(designs)])
            concave = np.linalg.eigvalsh(hessian + hessian.T).max() < 0
            step = np.linalg.solve(-hessian if concave else scores.T @ scores, scores.sum(0))
            if step @ scores.sum(0) < 1e-7:
                break

            def loss(share: float, beta: np.ndarray = beta, step: np.ndarray = step) -> float:
                return np.nan_to_num(-self.log_density(x, *arguments(predictors(beta + share * step))).sum(), nan=1e30)

            beta = beta + step * min(0.5 ** np.arange(8), key=loss)
        if "clusters" in self.keywords:
            scores = pd.DataFrame(scores).groupby(table[self.keywords["clusters"]].to_numpy()).sum().to_numpy()
        errors = np.square(scores @ np.linalg.inv(hessian)).sum(0) ** 0.5
        inside = all(
            self.box[free[j]][0] < b < self.box[free[j]][1]
            for j, b in zip(owners, beta, strict=True)
            if free[j] not in self.formulas
        )
        return x, self._keywords(table), Exact(beta, errors, inside)


def _patients(size):
    columns = {
        "age": random.normal(55, 12, size),
        "dose": random.exponential(1, size),
        "arm": random.choice(list("abc"), size),
    }
    return pd.DataFrame({**columns, "follow_up": random.uniform(2, 15, size), "site": np.arange(size) // 10})


def _wide(columns):
    return lambda size: pd.DataFrame(random.randn(size, columns), columns=[f"x{j}" for j in range(columns)])


def _count(mean, size):
    return random.negative_binomial(size, size / (size + mean))


def _count_density(x, mean, size):
    return stats.nbinom.logpmf(x, size, size / (size + mean))


def _binary(chance):
    return random.rand(len(chance)) < chance


def _binary_density(x, chance):
    return np.log(np.where(x > 0, chance, 1 - chance))


def _inflated_density(x, mean, zeros):
    return np.log(zeros * (x == 0) + (1 - zeros) * stats.poisson.pmf(x, mean))


def _tobit_density(x, mean, sd):
    return np.where(x > 0, stats.norm.logpdf(x, mean, sd), stats.norm.logcdf(0, mean, sd))


def _survival(scale, shape, covariates):
    time, end = scale * random.weibull(shape), covariates["follow_up"].to_numpy()
    return np.column_stack([np.minimum(time, end), time < end])


def _survival_density(x, scale, shape, covariates):
    law = stats.weibull_min(shape, scale=scale)
    return np.where(x[:, 1] > 0, law.logpdf(x[:, 0]), law.logsf(x[:, 0]))


def _pair(first, second, first_sd, second_sd, correlation):
    z, w = random.randn(2, len(first))
    return np.column_stack(
        [first + first_sd * z, second + second_sd * (correlation * z + np.sqrt(1 - correlation**2) * w)]
    )


def _pair_density(x, first, second, first_sd, second_sd, correlation):
    mean, sd = second + correlation * second_sd * (x[:, 0] - first) / first_sd, second_sd * np.sqrt(1 - correlation**2)
    given = np.where(
        np.isnan(x[:, 0]), stats.norm.logpdf(x[:, 1], second, second_sd), stats.norm.logpdf(x[:, 1], mean, sd)
    )
    return np.nan_to_num(stats.norm.logpdf(x[:, 0], first, first_sd)) + np.nan_to_num(given)


def _gaps(x, parameters, table):
    """The second value goes missing more often where the first is high, and the first by chance alone."""
    lost = random.rand(len(x)) < 0.15
    x[~lost & (random.rand(len(x)) < special.expit((x[:, 0] - 175) / 8 - 1)), 1] = np.nan
    x[lost, 0] = np.nan
    return x


def _shared(x, parameters, table):
    """Half of the variance is shared within a site."""
    mean, sd = parameters
    return mean + (x - mean + sd * random.randn(len(x))[table["site"]]) / 2**0.5


def diffusion(*columns):
    from ssms.basic_simulators.simulator import simulator

    # The simulator's steps overshoot the bound. Bringing it in by Siegmund's 0.5826 sqrt(dt) undoes that.
    drift, bound, start, delay = columns
    inner = bound - 0.5826 * 0.001**0.5
    theta = np.column_stack([drift, inner, 0.5 + (start - 0.5) * bound / inner, delay])
    run = simulator(theta, model="ddm", n_samples=1, random_state=int(random.randint(2**31)))
    return np.column_stack([run["rts"].ravel(), run["choices"].ravel()])


def diffusion_density(x, drift, bound, start, delay):
    """Wiener's first passage at plus or minus `bound`, by the two series of Navarro and Fuss (2009)."""
    upper, width = x[:, 1] > 0, 2 * bound
    drift, start = np.where(upper, -drift, drift), np.where(upper, 1 - start, start)
    time = np.maximum(x[:, 0] - delay, 1e-6)
    u, k = time / width**2, np.arange(-6, 7)[:, None]
    early = ((start + 2 * k) * np.exp(-((start + 2 * k) ** 2 - start**2) / (2 * u))).sum(0)
    early = np.log(np.abs(early)) - start**2 / (2 * u) - 0.5 * np.log(2 * np.pi * u**3)
    k = np.arange(1, 12)[:, None]
    late = np.pi * (k * np.exp(-((k * np.pi) ** 2) * u / 2) * np.sin(k * np.pi * start)).sum(0)
    return (
        np.where(u < 0.5, early, np.log(np.abs(late) + 1e-300))
        - drift * width * start
        - drift**2 * time / 2
        - 2 * np.log(width)
    )


def _logits(*columns):
    *beta, covariates = columns
    return beta[0] + (np.array(beta[1:]).T * covariates.to_numpy()).sum(1)


def _public(name, outcome, rows=None):
    def load():
        from statsmodels import datasets

        table = getattr(datasets, name).load_pandas().data
        table = (table.sample(rows, random_state=0) if rows else table).reset_index(drop=True)
        return np.asarray(outcome(table), float), table

    return load


_TRIAL = "age + dose + C(arm)"
_COUNTS = {"mean": (0.01, 200), "size": (0.1, 20)}
_CHANCE = {"chance": (1e-4, 1 - 1e-4)}
DIFFUSION = {"v": (-3, 3), "a": (0.3, 2.5), "z": (0.1, 0.9), "t": (0, 2)}
_NORMAL = (random.normal, stats.norm.logpdf)

# fmt: off
REGRESSIONS = [
    Regression("logistic", _binary, _binary_density, _CHANCE, [-2.5, 0.04, 0.5, -0.6, 0.5],
               {"chance": _TRIAL}, {"chance": "logit"}, table=_patients),
    Regression("rare_outcome", lambda odds: _binary(special.expit(odds)),
               lambda x, odds: _binary_density(x, special.expit(odds)), {"odds": (-12, 12)}, [-3.2, 0.5, -0.3],
               {"odds": "x0 + x1"}, size=600, table=_wide(2)),
    Regression("rare_counts", random.poisson, stats.poisson.logpmf, {"rate": (1e-5, 50)}, [-2.5, 0.5, -0.3],
               {"rate": "x0 + x1"}, {"rate": "log"}, 600, _wide(2)),
    Regression("negative_binomial_regression", _count, _count_density, _COUNTS, [-0.5, 0.03, 0.25, 0.4, -0.5, 2],
               {"mean": _TRIAL}, {"mean": "log"}, table=_patients),
    Regression("zero_inflated_regression", lambda mean, zeros: random.poisson(mean) * ~_binary(zeros),
               _inflated_density,
               {"mean": (0.01, 100), "zeros": (0.001, 0.999)}, [0, 0.02, 0.2, -1.2, 0.8, 0.3],
               {"mean": "age + dose", "zeros": "C(arm)"}, {"mean": "log", "zeros": "logit"}, table=_patients),
    Regression("tobit", lambda mean, sd: np.maximum(random.normal(mean, sd), 0), _tobit_density,
               {"mean": (-50, 50), "sd": (0.1, 30)}, [-9, 0.15, 1.5, 2, -1, 3], {"mean": _TRIAL}, table=_patients),
    Regression("censored_weibull_regression", _survival, _survival_density, {"scale": (0.1, 200), "shape": (0.3, 6)},
               [3.2, -0.025, 0.2, 0.4, -0.3, 1.5], {"scale": _TRIAL}, {"scale": "log"}, table=_patients, passed=True),
    Regression("varying_spread", *_NORMAL, {"mean": (-500, 500), "sd": (0.05, 200)}, [20, 2, 5, -1, 0.03],
               {"mean": "age + dose", "sd": "age"}, {"sd": "log"}, table=_patients),
    Regression("skewed_errors", lambda place, scale, skew: stats.skewnorm.rvs(skew, place, scale),
               lambda x, place, scale, skew: stats.skewnorm.logpdf(x, skew, place, scale),
               {"place": (-50, 50), "scale": (0.1, 10), "skew": (-10, 10)}, [3, 2, -0.5, 2, 3], {"place": "x0 + x1"},
               table=_wide(2)),
    Regression("student_errors", lambda place, scale, freedom: place + scale * random.standard_t(freedom),
               lambda x, place, scale, freedom: stats.t.logpdf(x, freedom, place, scale),
               {"place": (-50, 50), "scale": (0.1, 10), "freedom": (1, 30)}, [3, 2, -0.5, 1, 3], {"place": "x0 + x1"},
               table=_wide(2)),
    Regression("clustered", *_NORMAL, {"mean": (-100, 100), "sd": (0.1, 50)}, [5, 0.1, 1, 4], {"mean": "age + dose"},
               size=1000, table=_patients, disturb=_shared, keywords={"clusters": "site"}),
    Regression("pair_with_gaps", _pair, _pair_density,
               {"height": (100, 250), "weight": (20, 150), "height_sd": (1, 40), "weight_sd": (1, 40),
                "r": (-0.99, 0.99)},
               [172, 74, 9, 13, 0.6], table=_patients, disturb=_gaps, keywords={"missing": "ignore"}),
    Regression("logistic_in_simulator", lambda *columns: _binary(special.expit(_logits(*columns))),
               lambda x, *columns: _binary_density(x, special.expit(_logits(*columns))),
               {f"b{j}": (-5, 5) for j in range(11)}, np.linspace(-0.8, 1, 11), size=1000, table=_wide(10),
               passed=True),
    Regression("hundred_coefficients", _count, _count_density, _COUNTS, [1, *0.08 * np.cos(np.arange(98)), 3],
               {"mean": " + ".join(f"x{j}" for j in range(98))}, {"mean": "log"}, 5000, _wide(98)),
    Regression("diffusion", diffusion, diffusion_density, DIFFUSION, [0.7, 1.2, 0.45, 0.3], table=_patients),
    Regression("diffusion_by_condition", diffusion, diffusion_density, DIFFUSION, [0.3, 0.6, 1.2, 1.1, 0.3],
               {"v": "C(arm)"}, table=_patients, fixed={"z": 0.5}),
    # Public data that ship with statsmodels: the 1996 American National Election Studies; the RAND Health Insurance
    # Experiment, after Cameron and Trivedi (2005); and Fair's (1978) survey.
    Regression("votes", _binary, _binary_density, _CHANCE, [-6, 1, 0, 0, 0], {"chance": "selfLR + age + educ + income"},
               {"chance": "logit"}, 944, real=_public("anes96", lambda table: table.vote)),
    Regression("any_visit", _binary, _binary_density, _CHANCE, [0.5, 0, 0, 0, 0],
               {"chance": "lncoins + idp + physlm + disea"}, {"chance": "logit"}, 2000,
               real=_public("randhie", lambda table: table.mdvis > 0, 2000)),
    Regression("doctor_visits", _count, _count_density, _COUNTS, [1, 0, 0, 0, 0, 1],
               {"mean": "lncoins + idp + physlm + disea"}, {"mean": "log"}, 2000,
               real=_public("randhie", lambda table: table.mdvis, 2000)),
    Regression("any_affair", _binary, _binary_density, _CHANCE, [3, -0.7, 0, 0, 0],
               {"chance": "rate_marriage + age + yrs_married + religious"}, {"chance": "logit"}, 2000,
               real=_public("fair", lambda table: table.affairs > 0, 2000)),
    Regression("affairs", lambda mean, sd: np.maximum(random.normal(mean, sd), 0), _tobit_density,
               {"mean": (-50, 50), "sd": (0.1, 30)}, [5, -1, 0, 0, 0, 4],
               {"mean": "rate_marriage + age + yrs_married + religious"}, size=2000,
               real=_public("fair", lambda table: table.affairs, 2000)),
]
# fmt: on
