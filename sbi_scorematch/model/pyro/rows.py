"""Check that the rows of a Pyro model's data plate are independent and alike, and cut the plate to one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.model.pyro.program import Program, agree
from sbi_scorematch.model.pyro.structure import Examiner, Structure

__all__ = ["single_row_examiner"]


def single_row_examiner(examiner: Examiner, structure: Structure) -> Examiner:
    """Return an examiner of the cheapest program whose first row is one observation, or refuse the model."""
    if structure.plate is None or structure.num_rows == 1:
        return examiner
    _refuse_dependence(examiner, structure)
    # Noise drawn outside `pyro.sample` makes rows differ as a covariate does. A covariate also stops the
    # plate from being cut to one row, which tells the two apart.
    has_unnamed_noise = bool(examiner.unnamed_noise())
    uneven = _uneven_site(examiner, structure)
    if uneven is None or has_unnamed_noise:
        if has_unnamed_noise and uneven is None:
            warn(
                "The model draws a random number outside `pyro.sample` that all rows share. It is taken to "
                "be fresh for each observation; draw it with `pyro.sample` inside the plate to say so."
            )
        for program in (examiner.program, _with_short_arguments(examiner, structure)):
            short = _cut(program, examiner, structure, compare=uneven is None)
            if short is not None:
                return short
    if uneven is not None:
        raise ValueError(
            f"The distribution of site {uneven!r} differs between the rows of plate {structure.plate!r}: it "
            "uses a per-row covariate, the row's index or the data. Observations must be identically "
            "distributed. Draw a covariate as an observed site, and use the value that `pyro.sample` returns."
        )
    warn(
        f"Plate {structure.plate!r} cannot be cut to one row, so each simulation costs {structure.num_rows}. "
        "Let the plate broadcast the distributions, rather than building tensors of the data's length."
    )
    return examiner


def _rows(tensors: Mapping[str, Tensor], structure: Structure, row: int) -> dict[str, Tensor]:
    """Keep one row of the sites in the plate, with its axis."""
    axes = structure.row_axes
    return {n: t if (axis := axes.get(n)) is None else t.narrow(axis, row, 1) for n, t in tensors.items()}


def _refuse_dependence(examiner: Examiner, structure: Structure) -> None:
    """Redraw every row but one, and see whether that one's distributions change."""
    for index, row in enumerate((0, structure.num_rows - 1, structure.num_rows // 2)):
        values = examiner.values(index)
        shared = {name: value for name, value in values.items() if name not in structure.row_axes}
        redrawn = examiner.draw(shared, seed=100 + index)
        mixed = {name: redrawn[name].value.clone() for name in values}
        kept = _rows(values, structure, row)
        for name, view in _rows(mixed, structure, row).items():
            view.copy_(kept[name])
        before, after = (_rows(s, structure, row) for s in (examiner.own_signatures[index], examiner.signatures(mixed)))
        for name in structure.row_axes:
            if not agree(before[name], after[name], 1e-6):
                raise ValueError(
                    f"Each row of site {name!r} depends on other rows of plate {structure.plate!r}. "
                    "Observations must be independent: put a whole series in one row with `.to_event`."
                )


def _uneven_site(examiner: Examiner, structure: Structure) -> str | None:
    """Give every row the same values, and find a site whose distribution still differs between rows."""
    for index in range(len(examiner.traces)):
        values = examiner.values(index)
        alike = {n: row.expand_as(values[n]).clone() for n, row in _rows(values, structure, 0).items()}
        signatures = examiner.signatures(alike)
        first = _rows(signatures, structure, 0)
        for name in structure.row_axes:
            if not agree(signatures[name], first[name].expand_as(signatures[name])):
                return name
    return None


def _cut(program: Program, full: Examiner, structure: Structure, compare: bool) -> Examiner | None:
    """Cut the plate to one row, and keep the result if it behaves as any row of the full model does."""
    plate = str(structure.plate)
    try:
        short = Examiner(replace(program, only_row=(plate, 0)))
        last = short if compare else Examiner(replace(program, only_row=(plate, structure.num_rows - 1)))
        for index in range(len(full.traces)):
            values = _rows(full.values(index), structure, 0)
            expected, found = _rows(full.own_signatures[index], structure, 0), short.signatures(values)
            reference = expected if compare else last.signatures(values)
            for name in structure.row_axes:
                if found[name].shape != expected[name].shape or not agree(reference[name], found[name]):
                    return None
    except Exception:  # the model's own shapes disagree with the shorter plate
        return None
    return short


def _with_short_arguments(examiner: Examiner, structure: Structure) -> Program:
    """Cut the arguments that are the data or their number, for models that size tensors by them."""
    sites = [(examiner.traces[0][name].data, axis) for name, axis in structure.row_axes.items()]

    def shorten(value: Any) -> Any:
        if type(value) is int and value == structure.num_rows:
            return 1
        if type(value) is dict:
            return {key: shorten(item) for key, item in value.items()}
        for data, axis in sites:
            if isinstance(value, torch.Tensor) and value is data and axis is not None:
                return value.narrow(axis, 0, 1)
        return value

    program = examiner.program
    return replace(program, args=tuple(map(shorten, program.args)), kwargs=shorten(program.kwargs))
