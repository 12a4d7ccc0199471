"""Find the per-row covariates among a model's arguments, and a verified way to run one row at any of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch.pyro.batching import Batcher, at_full_speed, batchers
from sbi_scorematch.pyro.covariates import Covariate, insert_covariates, own_table
from sbi_scorematch.pyro.examiner import trial
from sbi_scorematch.pyro.probes import Probe, Probes, axes_of_size, shuffling, telling_rows
from sbi_scorematch.pyro.program import COVARIATES
from sbi_scorematch.pyro.rows import cut_programs, uneven_error
from sbi_scorematch.pyro.sources import Source
from sbi_scorematch.pyro.statements import CENSORING
from sbi_scorematch.pyro.structure import Structure

__all__ = ["find_covariates", "regression_batcher"]

# The rows on which a cut program is compared with the full one. All rows are compared within the full one.
_BATCHED_ROWS = 5000
_LOOPED_ROWS = 12


def find_covariates(probes: Probes, sources: Mapping[str, Source]) -> tuple[Covariate, ...]:
    """Find the arguments whose rows change the rows' distributions, and refuse those that are the data."""
    found = {}
    doubling = {}
    is_uneven = probes.uneven_site() is not None
    for name, array in probes.examiner.program.arguments.arrays.items():
        if probes.size not in array.shape:
            continue
        axis = _row_axis(probes, name, array)
        given = sources[name].given if name in sources else torch.ones_like(array, dtype=torch.bool)
        columns = given.cpu().movedim(axis, 0).reshape(probes.size, -1).all(0)
        if _affected_site(probes, covariate := Covariate(name, axis, columns)):
            found[name] = covariate
        if is_uneven and (site := _affected_site(probes, Covariate(name, axis, ~columns))):
            found[name] = Covariate(name, axis, torch.ones_like(columns))
            doubling[name] = site
    for name, site in doubling.items():
        # An exposure may enter both the distribution and `obs=count / exposure`, where the count is the data.
        explained = {s for other, source in sources.items() if other not in doubling for s in source.sites}
        if not sources[name].sites <= explained:
            raise ValueError(
                f"The distribution of site {site!r} differs between the rows because it uses the data `{name}`, which "
                "a simulation replaces. Use the value that `pyro.sample` returns. A column that was fixed before the "
                f"outcome may be an argument of its own, but a copy of the outcome may not. {CENSORING}"
            )
    return tuple(found.values())


def _row_axis(probes: Probes, name: str, array: Tensor) -> int:
    """Of several axes of the plate's size, take the one whose first slice reaches the fewest rows."""
    axes = axes_of_size(array, probes.size)
    probe = probes.all[0]

    def reach(axis: int) -> int:
        changed = array.clone()
        changed.select(axis, 0).copy_(array.select(axis, -1))
        with trial():
            return int(_changed_rows(probes, probe, {name: changed}).sum())
        return probes.size

    return axes[0] if len(axes) == 1 else min(axes, key=reach)


def _changed_rows(probes: Probes, probe: Probe, arguments: Mapping[str, Tensor]) -> Tensor:
    before = probes.by_row(probe.signatures)
    after = probes.by_row(probes.examiner.signatures(probe.values, arguments))
    same = [torch.isclose(before[name], after[name], 0.0, 0.0, equal_nan=True).all(1) for name in before]
    return ~torch.stack(same).all(0).cpu()


def _affected_site(probes: Probes, covariate: Covariate) -> str | None:
    """Find a site whose rows depend on these columns' rows. A summary such as `y.std()` does not count."""
    examiner = probes.examiner
    name = covariate.name
    array = examiner.program.arguments.arrays[name]
    conditions = covariate.take(array)
    if (conditions == conditions[:1]).all():
        return None
    shuffled = {name: covariate.insert(array, conditions[shuffling(probes.size)])}
    with trial():  # if the model cannot take this, the comparison of rows still refuses a covariate
        if site := probes.differing_site(lambda probe: probes.by_row(examiner.signatures(probe.values, shuffled))):
            return site
    # A limit that no draw has reached shows when half of the rows get a far lower or higher one.
    odd = torch.arange(probes.size, device="cpu") % 2 == 1
    for value in (-torch.inf, torch.inf) if array.is_floating_point() else ():
        with trial():
            extreme = covariate.insert(array, conditions.masked_fill(odd[:, None], value))
            changed = _changed_rows(probes, probes.all[0], {name: extreme})
            if changed.any() and not changed[~odd].any():
                return list(probes.axes)[-1]
    return None


def regression_batcher(probes: Probes, structure: Structure, covariates: tuple[Covariate, ...]) -> Batcher:
    """Return a batcher of the program cut to one row, which gives each row of the full one, or refuse the model."""
    names = [covariate.name for covariate in covariates]
    listed = ", ".join(f"`{name}`" for name in names)
    arrays = probes.examiner.program.arguments.arrays
    table = own_table(covariates, arrays)
    if probes.examiner.unnamed_noise:
        raise ValueError(
            f"The model has the covariates {listed} and draws random numbers outside `pyro.sample`, or from a "
            "distribution with no `log_prob`, so its rows cannot be checked. Draw the noise with `pyro.sample`, and "
            "observe a `Delta` of the result."
        )
    program = replace(probes.examiner.with_tensors(names).program, covariates=covariates)
    if site := probes.ordered_site(insert_covariates(covariates, arrays, table[shuffling(probes.size)])):
        raise uneven_error(site, structure)
    ways = [way for cut in cut_programs(program, structure) for way in batchers(probes.examiner, cut)]
    for batcher in sorted(ways, key=lambda way: way.method == "loop"):
        with trial():
            if _gives_each_row(batcher, probes, structure, table):
                return batcher
    raise ValueError(
        f"The model gives other distributions, or fails, when its covariates {listed} are cut to one row. Compute "
        "whatever takes all rows, such as `X - X.mean(0)` or `group.max() + 1`, outside the model and pass it in. "
        "Take the number of rows from an argument, and give `squeeze` an axis."
    )


def _gives_each_row(batcher: Batcher, probes: Probes, structure: Structure, table: Tensor) -> bool:
    """Compare signatures on the rows with extreme covariates and on others at random, and then try drawing."""
    rows = telling_rows(table, _LOOPED_ROWS if batcher.method == "loop" else _BATCHED_ROWS)

    def batch(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        axes = probes.axes
        plated = {n: v.movedim(axes[n], 0)[rows].unsqueeze(axes[n] + 1) for n, v in values.items() if n in axes}
        shared = {n: v.expand(len(rows), *v.shape).clone() for n, v in values.items() if n not in axes}
        return plated | shared | {COVARIATES: table[rows, None]}

    def signatures(probe: Probe) -> dict[str, Tensor]:
        return batcher.map(lambda run: {n: run[n].signature() for n in probes.axes}, batch(probe.values), len(rows))

    with probes.examiner.running():
        if probes.differing_site(signatures, rows):
            return False
        parameters = batch({name: probes.all[0].values[name] for name in structure.parameters})
        with at_full_speed():
            drawn = batcher.map(lambda run: {n: run[n].value for n in structure.observed}, parameters, len(rows))
            return all(drawn[n].shape[1] == torch.Size(shape).numel() for n, shape in structure.observed.items())
    return False
