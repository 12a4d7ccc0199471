"""Group the patterns into cells, and describe each within its own."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.model.design import Design

__all__ = ["condition_context", "divide", "standardised"]

MAX_CONTEXT = 24
CURVED_CELLS = 4  # A budget that affords so many cells also affords weights that are quadratic in the parameters.
MAX_GAP_COLUMNS = 12  # Beyond this, a pattern's gaps are described by their number alone.
GAP_DISTANCE = 10.0  # In windows. Other gaps change the score altogether, and so get their own cell first.
TAIL = 4.0  # In deviations. Beyond, a covariate's context grows as a logarithm.


def condition_context(design: Design, covariates: Tensor) -> Tensor:
    """The `covariates` `(P, c)` that the simulator reads, and the gaps, as numbers `(P, q)` in units of distance."""
    parts = [TAIL * (standardised(covariates, design.counts) / TAIL).asinh()]
    if design.gaps is not None:
        gaps = design.gaps.flatten(1).double()
        few = gaps.shape[1] <= MAX_GAP_COLUMNS
        parts.append(GAP_DISTANCE * (gaps if few else (1 - gaps).sum(1, keepdim=True).log()))
    return torch.cat(parts, 1)


def standardised(values: Tensor, counts: Tensor) -> Tensor:
    """The columns of `values` `(P, q)` that vary, with mean zero and variance one under the weights `counts`."""
    shares = counts / counts.sum()
    centred = values - shares @ values
    spread = (shares @ centred.square()).sqrt()
    varies = spread > 1e-9 * values.abs().amax(0)
    return centred[:, varies] / spread[varies]


def divide(frame: Frame, conditions: Tensor, simulated: Tensor, most: int, least_rows: int) -> tuple[Tensor, Tensor]:
    """Halve the most scattered cell, until there are `most` or a half would have fewer than `least_rows`.

    Args:
        frame: Where the patterns are.
        conditions: Their `condition_context`.
        simulated: The number of rows `(P,)` that each has.
        most: Of the cells.
        least_rows: Of a cell.

    Returns:
        Each pattern's cell `(P,)`, and its context `(P, L)`: a one, then its cell's principal components.
    """
    counts = frame.design.counts
    influence = simulated + counts / counts.sum()  # Patterns get rows by their influence on the estimate.
    places = torch.cat(
        [frame.centres * frame.precision.diagonal(dim1=1, dim2=2).median(0).values.sqrt(), conditions], 1
    )
    membership, closed = torch.zeros_like(frame.design.examples), set[int]()
    while len(open_cells := [cell for cell in range(int(membership.max()) + 1) if cell not in closed]):
        if membership.max() + 1 >= most:
            break
        scatters = {cell: _scatter(places[membership == cell], influence[membership == cell]) for cell in open_cells}
        cell = max(scatters, key=lambda key: float(scatters[key][1].max()))
        (mean, scatter), inside = scatters[cell], membership == cell
        upper = inside & (places[:, scatter.argmax()] > mean[scatter.argmax()])
        if min(simulated[upper].sum(), simulated[inside & ~upper].sum()) < least_rows:
            closed.add(cell)
        else:
            membership[upper] = int(membership.max()) + 1

    # The slope at a context of zero has to be the mean over the same rows as the covariance is.
    predictors, contexts = frame.design.mapping.linked(frame.theta).nan_to_num(0, 50, -50), []
    for cell in range(int(membership.max()) + 1):
        inside = membership == cell
        own = standardised(predictors[inside], influence[inside])
        curves = [own, conditions[inside], *[own.square()] * (most >= CURVED_CELLS)]
        contexts.append(_components(torch.cat(curves, 1), influence[inside])[:, : MAX_CONTEXT - 1])
    context = torch.zeros(len(counts), 1 + max(own.shape[1] for own in contexts), **HOST)
    context[:, 0] = 1
    for cell, own in enumerate(contexts):
        context[membership == cell, 1 : 1 + own.shape[1]] = own
    return membership, context


def _scatter(places: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    mean = counts @ places / counts.sum()
    return mean, counts @ (places - mean).square()


def _components(values: Tensor, counts: Tensor) -> Tensor:
    """Uncorrelated columns that stay as close to the given ones as they can, which keeps a score's weights sparse."""
    values = standardised(values, counts)
    variances, axes = torch.linalg.eigh(values.T * (counts / counts.sum()) @ values)
    kept = variances > 1e-3
    whitened = values @ axes[:, kept] / variances[kept].sqrt()
    return whitened @ axes.T if kept.all() else whitened.flip(1)
