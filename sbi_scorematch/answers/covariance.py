"""The paper's three plug-in covariances, each with the simulations' error added."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, symmetric
from sbi_scorematch.fit.dependence import long_run_covariance
from sbi_scorematch.fit.equation import Equation, propagate
from sbi_scorematch.inputs.data import Data

__all__ = ["METHODS", "plug_in_covariances", "term_covariance"]

METHODS = ("sandwich", "curvature", "outer_product", "bootstrap")
MIN_CURVATURE = 1e-4  # Of the model's information. Where the data's is lower, or negative, intervals get huge.


def term_covariance(equation: Equation, terms: Tensor, data: Data) -> Tensor:
    """The covariance of one of the `terms` `(U, k)`: their own, or the model's where they are too few to show it."""
    return equation.information - equation.anchor if data.few(terms.shape[1]) else long_run_covariance(terms, data)


def plug_in_covariances(equation: Equation, theta: Tensor, covariance: Tensor, jacobian: Tensor) -> dict[str, Tensor]:
    """The covariances `(..., d, d)` of the roots `theta` `(..., d)`, by method.

    Args:
        equation: The equation that was solved.
        theta: Its roots.
        covariance: The `term_covariance` at each.
        jacobian: Their mean Jacobian. The sandwich does not symmetrise it, as a learned score is no gradient.
    """
    size = equation.num_units
    simulation = propagate(jacobian, equation.simulation_variance(theta))
    outer, curvature = (
        _floored_inverse(matrix, equation.information) for matrix in (covariance + equation.anchor, -jacobian)
    )
    return {
        "sandwich": propagate(jacobian, covariance / size + equation.added_variance(theta)),
        "curvature": curvature / size + simulation,
        "outer_product": outer / size + simulation,
    }


def _floored_inverse(matrix: Tensor, information: Tensor) -> Tensor:
    whiten = inverse(cholesky(information))
    values, vectors = torch.linalg.eigh(symmetric(whiten @ matrix @ whiten.T))
    return whiten.T @ (vectors / values.clamp(min=MIN_CURVATURE)[..., None, :]) @ vectors.mT @ whiten
