"""Find the sites of a Pyro model whose values the simulator of one row gets right, so that `predict` may offer them."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from torch import Tensor

from sbi_scorematch.pyro.covariates import insert_covariates, own_table
from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.probes import axes_of_size, one_row
from sbi_scorematch.pyro.program import Program, Trace, agree
from sbi_scorematch.pyro.structure import Structure

__all__ = ["predictable_sites"]

RUNS = 4


class _Runs(NamedTuple):
    """One of the `whole` model; one with `equal` rows, all like its first; and the simulator's, of that row `alone`."""

    whole: Trace
    equal: Trace
    alone: Trace

    def agree_in(self, name: str, axis: int | None) -> bool:
        """Whether a site, with this `axis` over rows, depends on nothing but its own row's draws and covariates."""
        whole, equal, alone = (run[name].value for run in self)
        if axis is None:
            return agree(whole, equal) and agree(whole, alone)
        first = whole.narrow(axis, 0, 1)
        return (
            alone.ndim == whole.ndim and agree(first, alone.narrow(axis, 0, 1)) and agree(first.expand_as(equal), equal)
        )


def predictable_sites(
    examiner: Examiner, roles: Structure, simulated: Program, distorted: Collection[str]
) -> dict[str, int | None]:
    """The axis over rows, if any, of each latent site of a row, and of each deterministic one that is not `distorted`
    and has its true value in the `simulated` program."""
    trace = examiner.traces[0]
    names = [name for name in trace if name not in {*roles.parameters, *roles.observed, *distorted}]
    derived = [name for name in names if trace[name].is_deterministic and name not in roles.row_axes]
    runs: list[_Runs] = []
    if derived and roles.num_rows > 1:
        runs = _runs(examiner, roles, Examiner(simulated))
        derived = derived if runs else []
    sites: dict[str, int | None] = {}
    for name in names:
        if name in roles.row_axes:
            sites[name] = roles.row_axes[name]
        elif name in derived:
            axes = [*axes_of_size(trace[name].value, roles.num_rows), None] if roles.plate else [None]
            if right := [axis for axis in axes if all(run.agree_in(name, axis) for run in runs)]:
                sites[name] = right[0]
    return sites


def _runs(examiner: Examiner, roles: Structure, simulator: Examiner) -> list[_Runs]:
    arguments: dict[str, Tensor] = {}
    if covariates := simulator.program.covariates:
        arrays = examiner.program.arguments.arrays
        table = own_table(covariates, arrays)
        arguments = insert_covariates(covariates, arrays, table[:1].expand_as(table))
    runs = []
    for index in range(RUNS):
        with trial():  # A draw of a wide prior may be impossible under other covariates.
            values = examiner.values(index)
            cut = simulator.draw({}, index)
            first = one_row(values, roles.row_axes, 0)
            equal = {name: row.expand_as(values[name]).clone() for name, row in first.items()}
            alone = {name: row.expand_as(cut[name].value).clone() for name, row in first.items()}
            runs.append(_Runs(examiner.draw(values), examiner.draw(equal, 0, arguments), simulator.draw(alone)))
    return runs
