"""A check that parameters come from the proposal that score matching will assume."""

from __future__ import annotations

import numpy as np
import torch

from sbi_scorematch._common import thinned
from sbi_scorematch.features.standardize import robust_scale
from sbi_scorematch.score_network.losses import boundary_weight
from sbi_scorematch.simulation.table import TrainingTable, group_labels

__all__ = ["mismatched_parameters"]

CHECKED_ROWS = 20_000
ALARM_Z = 6.0


def mismatched_parameters(table: TrainingTable) -> list[int]:
    """The parameters that break Stein's identity `E[(w f)' + w f (log p)'] = 0`, for f = 1 and f = tanh."""
    theta = thinned(table.theta, CHECKED_ROWS)
    gradient = thinned(table.gradient, CHECKED_ROWS)
    distinct = torch.from_numpy(np.unique(group_labels(theta).numpy(), return_index=True)[1])
    if len(distinct) < 100:
        return []
    theta = theta[distinct]
    gradient = gradient[distinct]
    median, scale = robust_scale(theta)
    weight, slope = boundary_weight(theta, table.support, 0.5 * scale)
    drift = (weight[:, None] * gradient + slope) * scale
    squashed = torch.tanh((theta - median) / scale)
    terms = torch.stack([drift, drift * squashed + weight[:, None] * (1 - squashed.square())])
    excess = terms.mean(1).abs() - 1e-6 - ALARM_Z * terms.std(1) / len(theta) ** 0.5
    return (excess > 0).any(0).nonzero()[:, 0].tolist()
