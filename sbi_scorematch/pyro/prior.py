"""The distribution of a Pyro model's parameter sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from sbi_scorematch._common import warn
from sbi_scorematch.priors.constrained import Constrained, freed, kind_of
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.prior_blocks import split_into_blocks
from sbi_scorematch.priors.support import SupportError, support_box
from sbi_scorematch.pyro.batching import choose_batcher
from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.program import Trace
from sbi_scorematch.pyro.structure import Structure

__all__ = ["find_prior", "site_boxes"]


def find_prior(examiner: Examiner, structure: Structure, override: Any) -> tuple[Prior, tuple[Constrained, ...]]:
    """Build the prior of theta, in which free parameters stand for any constrained sites. Return those too.

    Args:
        examiner: The model's examiner.
        structure: The roles of its sites.
        override: None for the model's own prior, a prior for all of theta, or priors by site name.
    """
    names = structure.parameter_names
    trace = examiner.traces[0]
    constrained = [name for name in structure.parameters if kind_of(trace[name].distribution)]
    boxes = {name: site_boxes(examiner, name, name in constrained) for name in structure.parameters}
    varying = [name for name, box in boxes.items() if not (box == box[0]).all()]
    if override is not None and not isinstance(override, Mapping):
        if constrained:
            raise ValueError(f"{quoted(constrained)} is constrained, so `prior` must be a dict by site name.")
        return _within_sites(Prior(override, names), boxes, varying), ()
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
        _check_replacements(replaced, structure, trace)
        factors = [replaced.get(name, trace[name].distribution) for name in boxes]
        prior, blocks = freed(factors, names)
        return _within_sites(prior, boxes, varying), blocks
    if replaced or constrained or any(name not in boxes for name in parents):
        raise ValueError(
            f"The prior of the parameters depends on {quoted(parents)}, so it has no density of its own. "
            f"Pass `prior=` for all of {quoted(boxes)}."
        )
    lower, upper = torch.cat([box[0] for box in boxes.values()], 1)
    return Prior(_HierarchicalPrior(examiner, structure, lower, upper), names), ()


def site_boxes(examiner: Examiner, name: str, constrained: bool) -> Tensor:
    """Return the bounds `(runs, 2, k)` of a site in each of the examiner's runs, or those of its free parameters."""
    if constrained:
        box = freed(examiner.traces[0][name].distribution, None)[0].domain
        return torch.stack([box.lower, box.upper])[None]
    try:
        with examiner.program.context():
            boxes = [support_box(run[name].distribution, run[name].value.shape) for run in examiner.traces]
    except SupportError as error:
        raise ValueError(f"The prior of {name!r} {error}.") from None
    return torch.stack([torch.stack(box).reshape(2, -1) for box in boxes])


def _check_replacements(replaced: Mapping[str, Any], structure: Structure, trace: Trace) -> None:
    for name, prior in replaced.items():
        if kind_of(prior) != kind_of(trace[name].distribution):
            raise ValueError(
                f"`prior[{name!r}]` must have the site's kind of support, {trace[name].distribution.support}."
            )
        dim = sum(block.dim for block in split_into_blocks(prior))
        shape = structure.parameters[name]
        if dim != torch.Size(shape).numel():
            raise ValueError(f"`prior[{name!r}]` has {dim} parameters, but the site has shape {shape}.")


def _within_sites(prior: Prior, boxes: Mapping[str, Tensor], varying: list[str]) -> Prior:
    """Refuse a prior that leaves a site's support, where Pyro would simulate without complaint."""
    lower, upper = torch.cat([box[0] * (torch.nan if name in varying else 1) for name, box in boxes.items()], 1)
    slack = torch.finfo(torch.float32).eps
    domain = prior.domain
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
        self.structure = structure
        self.support = constraints.interval(lower, upper)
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
