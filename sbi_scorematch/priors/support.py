"""Read the box on which a torch distribution lives."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
    transforms,
)

from sbi_scorematch._common import host

__all__ = ["SupportError", "support_box"]

Box = tuple[Tensor, Tensor]


class SupportError(ValueError):
    """A support that is not a box. The message completes "The prior of theta ..."."""


def support_box(distribution: Any, shape: tuple[int, ...]) -> Box:
    """Return the lower and upper bounds of draws of the given `shape`, as host tensors of that shape.

    Raises:
        SupportError: If the support is discrete or not a box.
    """
    if isinstance(distribution, Independent):
        return support_box(distribution.base_dist, shape)
    if isinstance(distribution, MixtureSameFamily):
        return _mixture_box(distribution)
    if getattr(type(distribution), "support", None) is TransformedDistribution.support:
        # torch reports the last transform's codomain: all positive numbers for a log-uniform, for instance.
        base = distribution.base_dist
        box = support_box(base, base.batch_shape + base.event_shape)
        for transform in distribution.transforms:
            box = _image(transform, box)
        return box[0].expand(shape), box[1].expand(shape)
    try:
        support = getattr(distribution, "support", None)
    except NotImplementedError:
        support = None
    return _constraint_box(constraints.real if support is None else support, shape)


def _constraint_box(constraint: Any, shape: tuple[int, ...]) -> Box:
    if isinstance(constraint, constraints.independent):
        return _constraint_box(constraint.base_constraint, shape)
    if isinstance(constraint, constraints.cat) and len(shape) == 1:
        boxes = [_constraint_box(c, (n,)) for c, n in zip(constraint.cseq, constraint.lengths, strict=True)]
        return torch.cat([box[0] for box in boxes]), torch.cat([box[1] for box in boxes])
    if not constraints.is_dependent(constraint) and constraint.is_discrete:
        raise SupportError("is discrete, and a score needs continuous parameters. Fit each value separately")
    bounded = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    if not bounded and not isinstance(constraint, type(constraints.real)):
        raise SupportError(
            f"has the support {constraint}, which is not a box. Use unconstrained parameters, and transform "
            "them in the simulator"
        )
    lower = getattr(constraint, "lower_bound", -math.inf)
    upper = getattr(constraint, "upper_bound", math.inf)
    return host(lower).expand(shape), host(upper).expand(shape)


def _image(transform: Any, box: Box) -> Box:
    if isinstance(transform, transforms.ComposeTransform):
        for part in transform.parts:
            box = _image(part, box)
        return box
    if isinstance(transform, transforms.IndependentTransform):
        return _image(transform.base_transform, box)
    lower, upper = _constraint_box(transform.codomain, transform.forward_shape(box[0].shape))
    if isinstance(transform, transforms.ReshapeTransform):
        return transform(box[0]), transform(box[1])
    if box[0].isinf().all() and box[1].isinf().all():
        return lower, upper
    elementwise = transform.domain.event_dim == 0 or isinstance(transform, transforms.AffineTransform)
    if not (elementwise and transform.bijective):
        raise SupportError(
            f"passes a bounded distribution through {type(transform).__name__}, so its support need not be a "
            "box. Use the untransformed parameters, and transform them in the simulator"
        )
    like = next((value for value in vars(transform).values() if isinstance(value, Tensor)), box[0])
    ends = [host(transform(end.to(like))) for end in box]
    return torch.fmax(torch.minimum(*ends), lower), torch.fmin(torch.maximum(*ends), upper)


def _mixture_box(mixture: MixtureSameFamily) -> Box:
    components = mixture.component_distribution
    lower, upper = support_box(components, components.batch_shape + components.event_shape)
    axis = len(components.batch_shape) - 1
    hull = lower.amin(axis, keepdim=True), upper.amax(axis, keepdim=True)
    if mixture.event_shape.numel() == 1:
        starts, order = lower.sort(axis)
        reach = upper.gather(axis, order).cummax(axis).values
        is_box = (starts.movedim(axis, 0)[1:] <= reach.movedim(axis, 0)[:-1]).all()
    else:
        is_box = ((lower == hull[0]) & (upper == hull[1])).flatten(axis + 1).all(-1).any(-1).all()
    if not is_box:
        raise SupportError("is a mixture whose components do not fill a box. Use one that covers them all")
    return hull[0].squeeze(axis), hull[1].squeeze(axis)
