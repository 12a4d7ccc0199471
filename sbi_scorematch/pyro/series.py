"""Read a sequential Pyro model as a simulator of whole series."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.families import MAX_PLAIN_LENGTH, families
from sbi_scorematch.pyro.program import Trace, agree
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.pyro.sources import Source, variants
from sbi_scorematch.pyro.structure import Structure

__all__ = ["free_of_data", "likely_structures", "series_layout", "shared_steps", "site_using"]

_NUM_SEEDS = 3


def likely_structures(trace: Trace, observed: list[str]) -> list[str | None]:
    """List the readings to try for a model whose structure is not given, the likeliest first."""
    steps = max(map(len, families(observed).values()), default=0)
    if not steps:
        return [None]
    if not trace[observed[0]].plates:
        is_series = steps > MAX_PLAIN_LENGTH or all(getattr(trace[name].data, "ndim", 1) == 0 for name in observed)
    else:  # numbered items that each have their own parameter are columns
        shared = families(name for name, site in trace.items() if not site.plates and not site.is_deterministic)
        is_series = steps > MAX_PLAIN_LENGTH and all(len(members) < steps for members in shared.values())
    return ["series", None] if is_series else [None, "series"]


def series_layout(structure: Structure) -> SiteLayout:
    """Lay out numbered sites as steps. A model without them has the steps on the first axis of a row."""
    shapes = structure.observed
    numbered = families(structure.observed)
    own = {name: (name, shape, structure.row_axes[name] or 0) for name, shape in shapes.items()}
    if not numbered or all(len(shape) and shape[0] > len(shapes) for shape in shapes.values()):
        if len(lengths := {shape[:1] for shape in shapes.values()}) > 1 or lengths & {(), (1,)}:
            raise ValueError(
                f"A series needs numbered sites such as 'y_0', 'y_1', or sites whose first axis after the rows "
                f"is time, but one row of the observed sites has the shapes {shapes}."
            )
        return SiteLayout(tuple(own.values()), (0,) * len(own))
    lengths_by_stem = {stem: len(members) for stem, members in numbered.items()}
    strays = [name for name in shapes if not any(name in members for members in numbered.values())]
    if strays or len(set(lengths_by_stem.values())) > 1:
        raise ValueError(
            f"Every step of a series must observe the same sites, but the numbers of steps are {lengths_by_stem}"
            + (f", beside {quoted(strays)}" if strays else "")
            + ". Number the sites of all steps alike, the first included."
        )
    for stem, members in numbered.items():
        if len({math.prod(shapes[name]) for name in members}) > 1:
            raise ValueError(f"The steps of {stem!r} differ in shape. Observe as many values at every step.")
    sites = tuple((stem, (len(members), *shapes[members[0]]), 0) for stem, members in numbered.items())
    steps = tuple(tuple(own[name] for name in members) for members in numbered.values())
    return SiteLayout(sites, (0,) * len(sites), steps)


def free_of_data(examiner: Examiner, structure: Structure, sources: Mapping[str, Source]) -> Examiner:
    """Return an examiner of a program whose draws do not depend on the observed data, or refuse the model."""
    trace = examiner.traces[0]
    from_arguments = frozenset(site for source in sources.values() for site in source.sites)
    for name in structure.observed if structure.num_rows == 1 else ():  # among several series, rows would differ
        if trace[name].data is not None and name not in from_arguments and not trace[name].is_conditioned:
            raise ValueError(
                f"The data of site {name!r} are not among the model's arguments, so it cannot be checked whether "
                "later steps read them. Pass the series in `model_args`, as a tensor."
            )
    data = {name: ~source.given for name, source in sources.items()}
    if site_using(examiner, structure, data) is None:
        return examiner
    program = examiner.with_tensors(list(sources)).program
    examiner = Examiner(replace(program, copied=tuple(sources), fed_back=from_arguments))
    if used := site_using(examiner, structure, data):
        raise ValueError(
            f"Site {used[0]!r} depends on the data `{used[1]}` other than through the `obs=` values of earlier steps. "
            "Use the values that `pyro.sample` returns. Transform the data outside the model, and pass a summary "
            "such as `y.var()` as an argument of its own."
        )
    for name, site in examiner.traces[0].items():
        if name in from_arguments and torch.is_tensor(site.data) and not agree(site.data, site.value):
            raise ValueError(
                f"Later steps read the data of site {name!r}, whose type {site.data.dtype} cannot hold its draws. "
                "Pass the data as floating-point numbers."
            )
    return examiner


def shared_steps(examiner: Examiner, structure: Structure, others: Collection[str], length: int | None) -> list[Tensor]:
    """The arguments, but for those `others`, with a row for each step that the model reads, each as `(1, T c)`."""
    found = []
    for name, array in examiner.program.arguments.arrays.items():
        by_step = name not in others and array.shape[:1] == (length,)
        if by_step and site_using(examiner, structure, {name: torch.ones_like(array, dtype=torch.bool)}):
            found.append(array.reshape(1, -1))
    return found


def site_using(examiner: Examiner, structure: Structure, masks: Mapping[str, Tensor]) -> tuple[str, str] | None:
    """Find a site, and an argument whose masked elements change what that site draws from the same seed."""
    for argument, mask in masks.items():
        array = examiner.program.arguments.arrays[argument]
        others = variants(array) if mask.any() else []
        for seed, before in enumerate(examiner.traces[:_NUM_SEEDS]):
            parameters = {name: before[name].value for name in structure.parameters}
            expected = _draws(examiner, parameters, seed, {}) if others else {}
            for other in others:
                try:
                    found = _draws(examiner, parameters, seed, {argument: torch.where(mask, other, array)})
                except (RuntimeError, IndexError):  # only a model that uses the values can fail on them
                    return next(iter(structure.observed)), argument
                for name in structure.row_axes:
                    if not agree(expected[name], found[name], 0.0):
                        return name, argument
    return None


def _draws(
    examiner: Examiner, parameters: Mapping[str, Tensor], seed: int, arguments: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return each site's draw and signature. A discrete draw hides small changes, and a signature misses a
    distribution that holds a view of data which are overwritten later."""
    program = examiner.program.with_arguments(arguments)
    with examiner.running(seed):
        return {n: torch.cat([s.value[..., None], s.signature()], -1) for n, s in program.run(parameters).items()}
