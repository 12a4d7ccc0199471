"""The distribution of a Pyro model's parameter sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from sbi_scorematch._common import warn
from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.priors.support import SupportError, support_box
from sbi_scorematch.model.pyro.batching import choose_batcher
from sbi_scorematch.model.pyro.examiner import Examiner, quoted
from sbi_scorematch.model.pyro.program import Trace
from sbi_scorematch.model.pyro.structure import Structure

__all__ = ["find_prior"]


def find_prior(examiner: Examiner, structure: Structure, override: Any) -> Prior:
    """Build the prior of theta.

    Args:
        examiner: The model's examiner.
        structure: The roles of its sites.
        override: None for the model's own prior, a prior for all of theta, or priors by site name.
    """
    names, trace = structure.parameter_names, examiner.traces[0]
    boxes = {name: _site_boxes(examiner, name) for name in structure.parameters}
    varying = [name for name, box in boxes.items() if not (box == box[0]).all()]
    if override is not None and not isinstance(override, Mapping):
        return _within_sites(Prior(override, names), boxes, varying)
    replaced = dict(override or {})
    if unknown := [name for name in replaced if name not in boxes]:
        raise ValueError(f"`prior` names {quoted(unknown)}, but the parameter sites are {quoted(boxes)}.")
    own = [name for name in boxes if name not in replaced]
    if moving := [name for name in varying if name in own]:
        raise ValueError(
            f"The support of {quoted(moving)} depends on another site, so the parameters do not range over a "
            "box. Reparameterise it, for instance as a fraction of its bound, or pass `prior=`."
        )
    shared = [name for name in examiner.values(0) if name not in structure.row_axes and trace[name].data is None]
    parents = [name for name in shared if examiner.children(name).intersection(own)]
    if not parents:
        _check_sizes(replaced, structure)
        factors = [replaced.get(name, trace[name].distribution) for name in boxes]
        return _within_sites(Prior(factors, names), boxes, varying)
    if replaced or any(name not in boxes for name in parents):
        raise ValueError(
            f"The prior of the parameters depends on {quoted(parents)}, so it has no density of its own. "
            f"Pass `prior=` for all of {quoted(boxes)}."
        )
    lower, upper = torch.cat([box[0] for box in boxes.values()], 1)
    return Prior(_HierarchicalPrior(examiner, structure, lower, upper), names)


def _site_boxes(examiner: Examiner, name: str) -> Tensor:
    """Return the bounds `(runs, 2, k)` of a site in each of the examiner's runs."""
    try:
        with examiner.program.context():
            boxes = [support_box(run[name].distribution, run[name].value.shape) for run in examiner.traces]
    except SupportError as error:
        raise ValueError(f"The prior of {name!r} {error}.") from None
    return torch.stack([torch.stack(box).reshape(2, -1) for box in boxes])


def _check_sizes(replaced: Mapping[str, Any], structure: Structure) -> None:
    for name, prior in replaced.items():
        dim, shape = Prior(prior).dim, structure.parameters[name]
        if dim != torch.Size(shape).numel():
            raise ValueError(f"`prior[{name!r}]` has {dim} parameters, but the site has shape {shape}.")


def _within_sites(prior: Prior, boxes: Mapping[str, Tensor], varying: list[str]) -> Prior:
    """Refuse a prior that leaves a site's support, where Pyro would simulate without complaint."""
    lower, upper = torch.cat([box[0] * (torch.nan if name in varying else 1) for name, box in boxes.items()], 1)
    slack, domain = torch.finfo(torch.float32).eps, prior.domain
    outside = (domain.lower < lower - slack * lower.abs()) | (domain.upper > upper + slack * upper.abs())
    if outside.any():
        j = int(outside.nonzero()[0])
        raise ValueError(
            f"`prior` lets {prior.names[j]} range over [{domain.lower[j]:.6g}, {domain.upper[j]:.6g}], "
            f"outside its site's support [{lower[j]:.6g}, {upper[j]:.6g}]. Narrow `prior` to fit."
        )
    return prior


class _HierarchicalPrior:
    """Parameter sites that depend on each other, sampled and scored by running the model up to the last."""

    def __init__(self, examiner: Examiner, structure: Structure, lower: Tensor, upper: Tensor) -> None:
        self.structure, self.support = structure, constraints.interval(lower, upper)
        names = [name for name in examiner.traces[0] if name in structure.parameters]
        self.dtypes = {name: examiner.traces[0][name].value.dtype for name in names}
        self.batcher = choose_batcher(examiner, names, [], until=names[-1])
        if self.batcher.method == "loop":
            warn(f"The prior of {quoted(names)} cannot be vectorised, so it is run row by row, which is slow.")

    def sample(self, sample_shape: torch.Size) -> Tensor:
        with torch.no_grad():
            return torch.cat(list(self.batcher.map(self._values, {}, sample_shape.numel()).values()), 1)

    def log_prob(self, theta: Tensor) -> Tensor:
        values = {name: value.to(self.dtypes[name]) for name, value in self.structure.split(theta).items()}
        return torch.cat(list(self.batcher.map(self._log_probs, values, len(theta)).values()), 1).sum(1)

    def _values(self, trace: Trace) -> dict[str, Tensor]:
        return {name: trace[name].value for name in self.structure.parameters}

    def _log_probs(self, trace: Trace) -> dict[str, Tensor]:
        return {name: trace[name].distribution.log_prob(trace[name].value) for name in self.dtypes}
