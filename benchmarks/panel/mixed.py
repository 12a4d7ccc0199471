"""Models with random effects. Their exact marginal likelihoods come from adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from exact import Exact
from numpy import random
from regressions import Regression
from scipy import linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

STEP = 1e-3  # Of the differences that give a group's mode, in standard effects.


@dataclass(frozen=True)
class Mixed(Regression):
    """A regression whose `formulas` are only the fixed parts, and whose `truth` is in the order of a fit's estimates.

    Attributes:
        random: For some parameters, the formula of one or two correlated effects, which vary by the column `g`.
        nodes: Of the quadrature, for each effect.
    """

    random: Mapping[str, str] = field(default_factory=dict)
    nodes: int = 11

    def _keywords(self, table: pd.DataFrame) -> dict[str, Any]:
        terms = {name: f"{self.formulas.get(name, '1')} + ({text} | g)" for name, text in self.random.items()}
        return super()._keywords(table) | {"covariates": table, "formulas": {**self.formulas, **terms}}

    def _observe(self, seed: int, size: int | None) -> tuple[np.ndarray, pd.DataFrame]:
        random.seed(seed)
        if self.real:
            return self.real()
        table = self.table(size or self.size)
        eta, loadings = self._layout(table)(np.array(self.truth, float))
        effects = random.randn(table.g.max() + 1, loadings.shape[2])[table.g]
        return np.asarray(self.draw(*self._arguments(eta + (loadings * effects).sum(2), table)), float), table

    def _layout(self, table: pd.DataFrame) -> Any:
        """Maps estimates to the rows' predictors `(d, n)`, and their derivatives `(d, n, q)` in standard effects."""
        designs, texts = self._designs(table), [self.random.get(name) for name in self._free]
        columns = [formulaic.model_matrix(t, table).to_numpy(float) if t else designs[0][:, :0] for t in texts]

        def layout(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            eta, parts = [], []
            for fixed, z in zip(designs, columns, strict=True):
                beta, spreads, corr, theta = np.split(theta, np.cumsum([fixed.shape[1], z.shape[1], z.shape[1] // 2]))
                root = (
                    np.array([[1, 0], [corr[0], max(1 - corr[0] ** 2, 0) ** 0.5]])
                    if len(corr)
                    else np.eye(len(spreads))
                )
                eta, parts = [*eta, fixed @ beta], [*parts, z * spreads @ root]
            return np.stack(eta), linalg.block_diag(*parts).reshape(len(eta), len(table), -1)

        return layout

    def likelihood(self, x: np.ndarray, table: pd.DataFrame) -> Any:
        """The exact marginal log-likelihood, as a function of the estimates."""
        layout, groups = self._layout(table), pd.factorize(table.g)[0]

        def total(theta: np.ndarray) -> float:
            eta, loadings = layout(theta)
            modes, axes = np.zeros((groups.max() + 1, loadings.shape[2])), STEP * np.eye(loadings.shape[2])

            def joint(u: np.ndarray) -> np.ndarray:
                rows = self.log_density(x, *self._arguments(eta + (loadings * u[groups]).sum(2), table))
                return np.bincount(groups, rows) - np.square(u).sum(1) / 2

            def slopes(u: np.ndarray) -> np.ndarray:
                return np.stack([joint(u + h) - joint(u - h) for h in axes], 1) / (2 * STEP)

            for _ in range(50):
                curvature = np.stack([slopes(modes - h) - slopes(modes + h) for h in axes], 1) / (2 * STEP)
                values, turn = np.linalg.eigh(curvature)
                factor = turn / np.sqrt(np.maximum(values, 0.5))[:, None]
                step = (factor @ factor.swapaxes(1, 2) @ slopes(modes)[..., None])[..., 0]
                modes += step.clip(-0.7, 0.7)
                if np.abs(step).max() < 1e-5:
                    break
            points, weights = special.roots_hermitenorm(self.nodes)
            logs = np.log(weights / (2 * np.pi) ** 0.5) + points**2 / 2
            grid = map(list, itertools.product(range(self.nodes), repeat=len(axes)))
            terms = [joint(modes + factor @ points[index]) + logs[index].sum() for index in grid]
            return float((special.logsumexp(terms, 0) + np.linalg.slogdet(factor)[1]).sum())

        return total

    def case(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any], Exact]:
        """A data set, the keywords of its fit, and the exact answer, whose errors are from the curvature."""
        x, table = self._observe(seed, size)
        total, start, kinds = self.likelihood(x, table), np.array(self.truth, float), []
        for name, z in zip(self._free, self._designs(table), strict=True):
            count = formulaic.model_matrix(self.random[name], table).shape[1] if name in self.random else 0
            kinds += [(-np.inf, np.inf)] * z.shape[1] + [(0, np.inf)] * count + [(-1, 1)] * (count // 2)
        (lower, upper), units = np.transpose(kinds), 0.02 * np.abs(start) + 0.002
        units = 1 / np.sqrt(np.abs(np.diag(approx_hess3(start, total, units))))
        bounds = optimize.Bounds((lower - start) / units, (upper - start) / units)
        found = optimize.minimize(
            lambda z: -total(start + units * z), 0 * start, bounds=bounds, tol=1e-8, options={"eps": 1e-4}
        )
        theta = start + units * found.x
        errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(-approx_hess3(theta, total, 0.03 * units)))))
        return (
            x,
            self._keywords(table),
            Exact(theta, errors, bool((np.minimum(theta - lower, upper - theta) > errors).all())),
        )


def _public(name: str, outcome: str, group: str) -> Any:
    def load() -> tuple[np.ndarray, pd.DataFrame]:
        table = pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv").rename(columns={group: "g"})
        return table.pop(outcome).to_numpy(float), table

    return load


def _groups(rows: int) -> Any:
    """Tables of so many `rows` in each group."""
    return lambda size: pd.DataFrame({"g": np.arange(size) // rows, "x": random.randn(size)})


def _uneven(size: int) -> pd.DataFrame:
    groups = np.arange(30).repeat(np.geomspace(1, size / 4.2, 30).astype(int))
    return pd.DataFrame({"g": groups, "x": random.randn(len(groups))})


NORMAL = random.normal, stats.norm.logpdf, {"mean": (-10, 10), "sd": (0.1, 5)}
BINARY = lambda p: random.binomial(1, p), stats.bernoulli.logpmf, {"chance": (0.0005, 0.9995)}
# fmt: off
MIXED = [
    Mixed("sleepstudy", *NORMAL[:2], {"mean": (50, 650), "sd": (5, 100)}, [251, 10, 24, 6, 0.1, 26], {"mean": "Days"},
          size=180, real=_public("sleepstudy", "Reaction", "Subject"), random={"mean": "1 + Days"}, nodes=3),
    Mixed("cbpp", lambda p, covariates: random.binomial(covariates["size"], p),
          lambda x, p, covariates: stats.binom.logpmf(x, covariates["size"], p), BINARY[2],
          [-1.4, -2.4, -2.5, -3, 0.6], {"chance": "0 + C(period)"}, {"chance": "logit"}, size=56,
          real=_public("cbpp", "incidence", "herd"), passed=True, random={"chance": "1"}),
    Mixed("normal_intercepts", *NORMAL, [1, 0.5, 0.7, 1], {"mean": "x"}, size=180, table=_groups(15),
          random={"mean": "1"}, nodes=3),
    Mixed("normal_slopes", *NORMAL, [1, 0.5, 0.8, 0.5, 0.4, 1], {"mean": "x"}, size=500, table=_groups(10),
          random={"mean": "1 + x"}, nodes=3),
    Mixed("binary_intercepts", *BINARY, [-0.5, 0.8, 1], {"chance": "x"}, {"chance": "logit"}, size=1000,
          table=_groups(20), random={"chance": "1"}),
    Mixed("binary_triples", *BINARY, [-0.5, 0.8, 1.2], {"chance": "x"}, {"chance": "logit"}, size=6000,
          table=_groups(3), random={"chance": "1"}),
    Mixed("count_slopes", random.poisson, stats.poisson.logpmf, {"rate": (0.01, 300)}, [1, 0.3, 0.6, 0.3, -0.3],
          {"rate": "x"}, {"rate": "log"}, size=400, table=_groups(10), random={"rate": "1 + x"}, nodes=5),
    Mixed("skewed_uneven", lambda mean, shape: random.gamma(shape, mean / shape),
          lambda x, mean, shape: stats.gamma.logpdf(x, shape, scale=mean / shape),
          {"mean": (0.05, 100), "shape": (0.3, 20)}, [1, 0.3, 0.5, 2], {"mean": "x"}, {"mean": "log"}, size=4200,
          table=_uneven, random={"mean": "1"}),
    Mixed("varying_noise", *NORMAL, [1, 0.5, 0.7, 0, 0.3], {"mean": "x"}, {"sd": "log"}, size=900, table=_groups(30),
          random={"mean": "1", "sd": "1"}, nodes=5),
]
# fmt: on
