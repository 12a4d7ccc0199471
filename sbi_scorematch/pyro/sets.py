"""Read the inner of two nested plates as a set of exchangeable trials."""

from __future__ import annotations

from sbi_scorematch.pyro.examiner import Examiner
from sbi_scorematch.pyro.families import MAX_PLAIN_LENGTH
from sbi_scorematch.pyro.plates import is_in, plate_axis, shared_plates
from sbi_scorematch.pyro.probes import Probes
from sbi_scorematch.pyro.structure import Structure

__all__ = ["trial_axes"]


def trial_axes(examiner: Examiner, structure: Structure, required: bool) -> tuple[int, ...]:
    """Return the axis over trials in one row of each observed site, or nothing if the rows are plain.

    Args:
        examiner: The examiner of the full program.
        structure: The roles of its sites.
        required: Whether the user asked for sets. Short ones then count, and a model without any is refused.
    """
    trace = examiner.traces[0]
    inner = [f for f in shared_plates(trace, list(structure.observed)) if f.name != structure.plate and f.size > 1]
    reason = "the observed sites are not in a plate over trials inside a plate over sets. Nest two plates"
    for plate in sorted(inner, key=lambda frame: -frame.size):
        if plate.size <= MAX_PLAIN_LENGTH and not required:
            continue
        sites = [name for name in structure.row_axes if name in structure.observed or is_in(trace[name], plate)]
        axes = {name: plate_axis(name, trace[name], plate) for name in sites}
        if any(axes[name] == structure.row_axes[name] for name in sites):  # equal sizes hide which axis is which
            continue
        probes = Probes(examiner, axes, plate.size)
        if (site := probes.uneven_site() or probes.ordered_site()) is None:
            return tuple(axes[name] - (axes[name] > (structure.row_axes[name] or 0)) for name in structure.observed)
        reason = (
            f"the distribution of site {site!r} changes with the order of the trials in plate {plate.name!r}. Omit "
            "`structure`, or remove what tells the trials apart: a covariate, a parameter each, or unnamed noise"
        )
    if required:
        raise ValueError(f"`structure='set'` does not fit the model: {reason}.")
    return ()
