"""Check that the rows of a Pyro model's data plate are independent and alike, and cut the plate to one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

from sbi_scorematch._common import warn
from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.probes import Probes, axes_of_size, one_row
from sbi_scorematch.pyro.program import Program, agree
from sbi_scorematch.pyro.structure import Structure

__all__ = ["cut_programs", "refuse_dependence", "single_row_examiner", "uneven_error"]


def single_row_examiner(probes: Probes, structure: Structure) -> Examiner:
    """Return an examiner of the cheapest program whose first row is one observation, or refuse the model."""
    examiner = probes.examiner
    # Noise drawn outside `pyro.sample` makes rows differ as a covariate does. A covariate also stops the
    # plate from being cut to one row, which tells the two apart.
    uneven = probes.uneven_site()
    if uneven is None and examiner.unnamed_noise:
        _refuse_shared_noise(probes)
    if uneven is None or examiner.unnamed_noise:
        for program in cut_programs(examiner.program, structure):
            with trial():  # the model's own shapes disagree with the shorter plate
                if _acts_as_any_row(short := Examiner(program), probes, structure, compare=uneven is None):
                    return short
    # Something in the model is as long as the data, and may be a threshold that no draw has reached.
    if uneven := uneven or probes.uneven_site(probes.far_out()):
        raise uneven_error(uneven, structure)
    warn(
        f"Plate {structure.plate!r} cannot be cut to one row, so each simulation costs {structure.num_rows}. "
        "Let the plate broadcast the distributions, rather than building tensors of the data's length."
    )
    return examiner


def _refuse_shared_noise(probes: Probes) -> None:
    for seed, probe in enumerate(probes.all, 1):
        again = probes.examiner.signatures(probe.values, seed=seed)
        if changed := [name for name in probes.axes if not agree(probe.signatures[name], again[name], 0.0)]:
            raise ValueError(
                f"Site {changed[0]!r} uses a random number from outside `pyro.sample` that all rows share. Draw it "
                "with `pyro.sample`: inside the plate if each row has its own, and outside to estimate it."
            )


def uneven_error(site: str, structure: Structure) -> ValueError:
    """The refusal of rows that differ by something that is no argument."""
    return ValueError(
        f"The distribution of site {site!r} differs between the rows of plate {structure.plate!r}: it uses the row's "
        "index, other rows' data, or a covariate that is not among the model's arguments. Pass each covariate in "
        f"`model_args`, as an array with {structure.num_rows} rows. Write a series as a loop over its steps, and "
        "declare the columns of one observation with `.to_event`."
    )


def cut_programs(program: Program, structure: Structure) -> Iterator[Program]:
    """Cut the plate and the covariates to one row; then also the other arguments that may size tensors."""
    size = structure.num_rows
    arguments = program.arguments
    program = replace(program, only_row=(str(structure.plate), 0))
    covariates = {c.name: arguments.arrays[c.name].narrow(c.axis, 0, 1).clone() for c in program.covariates}
    counts = {name: 1 for name, leaf in arguments.leaves.items() if isinstance(leaf, Integral) and leaf == size}
    yield program.with_arguments(covariates)
    arrays = {name: array for name, array in arguments.arrays.items() if size in array.shape}
    for pick in (min, max) if any(array.shape.count(size) > 1 for array in arrays.values()) else (min,):
        rows = {n: a.narrow(pick(axes_of_size(a, size)), 0, 1).clone() for n, a in arrays.items()} | covariates
        yield program.with_arguments(rows | counts)
        if counts:  # a count may equal the number of rows by chance
            yield program.with_arguments(rows)


def refuse_dependence(examiner: Examiner, structure: Structure) -> None:
    """Redraw every row but one, and see whether that one's distributions change."""
    size = structure.num_rows
    for index in range(len(examiner.traces)):
        values = examiner.values(index)
        row = (0, size - 1, size // 2, index % size)[index % 4]
        shared = {name: value for name, value in values.items() if name not in structure.row_axes}
        try:
            redrawn = examiner.draw(shared, seed=100 + index)
        except RuntimeError:  # a sampler may overflow far out in a wide prior
            continue
        mixed = {name: redrawn[name].value.clone() for name in values}
        kept = one_row(values, structure.row_axes, row)
        for name, view in one_row(mixed, structure.row_axes, row).items():
            view.copy_(kept[name])
        before, after = (
            one_row(s, structure.row_axes, row) for s in (examiner.own_signatures[index], examiner.signatures(mixed))
        )
        for name in structure.row_axes:
            if not agree(before[name], after[name], 1e-6):
                raise ValueError(
                    f"Each row of site {name!r} depends on other rows of plate {structure.plate!r}. "
                    "Observations must be independent: put a whole series in one row with `.to_event`."
                )


def _acts_as_any_row(short: Examiner, probes: Probes, structure: Structure, compare: bool) -> bool:
    """Compare a cut program with the full one or, where unnamed noise forbids that, with its cut at the last row."""
    last = Examiner(replace(short.program, only_row=(str(structure.plate), structure.num_rows - 1)))
    for probe in probes.all:
        values = one_row(probe.values, probes.axes, 0)
        expected = one_row(probe.signatures, probes.axes, 0)
        found = short.signatures(values)
        reference = expected if compare else last.signatures(values)
        if not all(found[n].shape == expected[n].shape and agree(reference[n], found[n]) for n in probes.axes):
            return False
    return bool(short.traces)
