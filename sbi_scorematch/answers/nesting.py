"""Whether one fitted model is another with fewer terms, fewer effects or more fixed values."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.patterns import Patterns

__all__ = ["embedded"]


def embedded(small: Record, large: Record) -> Tensor | None:
    """The estimates `(k,)` at which the `large` model is the `small` one as fitted, if there are any."""
    assert small.model.simulator is not None and large.model.simulator is not None
    if small.model.simulator.function != large.model.simulator.function or small.model.names != large.model.names:
        return None
    if len(small.theta) >= len(large.theta) or not _same_covariates(small, large):
        return None
    places = [_same_effect(small, a, large) for a in range(len(small.coordinates.spreads))]
    if None in places:
        return None
    known = [place for place in places if place is not None]
    covariance = 0 * large.coordinates.covariance(large.theta)
    rows = torch.tensor(known, dtype=torch.long, device="cpu")[:, None]
    covariance[rows, known] = small.coordinates.covariance(small.theta)

    patterns = Patterns.of(large.data, large.model.domain)
    wanted = _row_parameters(small, small.theta[small.coordinates.fixed])
    free = slice(None) if large.data.design is None else large.data.design.free
    coefficients = patterns.mapping.take(patterns.rows).nearest(wanted[:, free])
    theta = large.coordinates.join(coefficients, covariance)
    same_rows = ((_row_parameters(large, coefficients) - wanted).abs() <= 1e-6 * large.model.domain.scale).all()
    same_effects = large.coordinates.covariance(theta).equal(covariance)
    is_possible = ((large.coordinates.domain.clamp(theta) - theta).abs() <= 1e-6 * large.coordinates.domain.scale).all()
    return large.coordinates.domain.clamp(theta) if same_rows and same_effects and is_possible else None


def _row_parameters(record: Record, coefficients: Tensor) -> Tensor:
    """All the simulator's parameters `(n, d)` of the observations, without any effects."""
    patterns = Patterns.of(record.data, record.model.domain)
    theta = patterns.mapping.parameters(coefficients)[patterns.rows]
    return theta if record.data.design is None else record.data.design.complete(theta)


def _same_covariates(one: Record, other: Record) -> bool:
    """Whether the simulator reads the same values in both."""
    designs = (record.data.design for record in (one, other))
    read = [design.read_numbers[design.patterns] for design in designs if design is not None and design.read]
    return not read or (len(read) == 2 and read[0].equal(read[1]))


def _same_effect(small: Record, number: int, large: Record) -> int | None:
    """The effect of the `large` model that has the parameter, the link, the groups and the column of this one."""

    def described(record: Record, a: int) -> tuple[str, str, Tensor]:
        design = record.data.design
        effects = record.data.effects
        assert design is not None and effects is not None
        owner = int(effects.owners[a])
        rows = design.examples[design.patterns]
        values = torch.stack([effects.groups[rows, effects.varies_by[a]].double(), effects.columns[rows, a]])
        return design.free_names[owner], design.rows.links[owner], values

    *own, values = described(small, number)
    for a in range(len(large.coordinates.spreads)):
        *other, others = described(large, a)
        if own == other and values.equal(others):
            return a
    return None
