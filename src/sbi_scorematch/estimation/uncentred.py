"""Equations of a round's debiased score, before any centring on fresh simulations."""

from __future__ import annotations

from torch import Tensor

from sbi_scorematch.estimation.equation import Equation, Sample, calibrate, local_metric
from sbi_scorematch.estimation.quadratic import Quadratic
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.sensitivity import flat_directions

__all__ = ["held_out_equation", "ideal_equation", "refined_root"]

NEAR_ROWS = 5000


def refined_root(reference: Reference, encoded: Tensor, root: Tensor) -> Tensor:
    """The root near `root` `(d,)` for all the data `encoded`, held in the middle of any flat direction."""
    information, size = reference.information(root), len(encoded)
    flat = _flat(reference, root, information, size)
    root = reference.recentred(root, flat)
    equation = _equation(reference, root, Sample.ideal(root, information), flat, size)
    return equation.rough_root(encoded, root, lambda theta: reference.excess(theta) <= 0)


def ideal_equation(reference: Reference, root: Tensor, information: Tensor, size: int) -> Equation:
    """Where centring starts for `size` observations: all is identified, and the information identity holds."""
    return _equation(reference, root, Sample.ideal(root, information), root.new_empty(len(root), 0), size)


def held_out_equation(reference: Reference, root: Tensor, information: Tensor, size: int) -> Equation:
    """The final equation of a fit without centring, calibrated on the held-out simulations near `root`."""
    near = reference.near(root, local_metric(information, reference.domain, root), NEAR_ROWS)
    flat = _flat(reference, root, information, size)
    return _equation(reference, root, Sample.of(reference.network, near), flat, size)


def _flat(reference: Reference, root: Tensor, information: Tensor, size: int) -> Tensor:
    network, domain = reference.network, reference.domain
    vouched = root if reference.excess(root) <= 0 else domain.clamp(network.whitener.centre)
    return flat_directions(
        network, vouched, [reference.held_out], local_metric(information, domain, root), domain, size
    )


def _equation(reference: Reference, root: Tensor, sample: Sample, flat: Tensor, size: int) -> Equation:
    return calibrate(reference.network, Quadratic.zero(root), root, sample, flat, reference.domain, size)
