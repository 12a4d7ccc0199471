"""Signs, in a few simulations, that the rows of a batch are not independent draws."""

from __future__ import annotations

import numpy as np

__all__ = ["ROUNDING", "has_frozen_noise", "has_shared_noise", "is_varied"]

# Relative differences below this may be rounding: vectorised kernels treat the last rows differently.
ROUNDING = 1e-5
_FALSE_ALARM_RATE = 1e-6


def has_shared_noise(x: np.ndarray) -> bool:
    """Tell whether some column varies between calls far more than within them.

    Args:
        x: Outputs `(calls, rows, p)`, all at one parameter.
    """
    calls, rows, columns = x.shape
    within = np.ptp(x, axis=1).max(0)
    between = np.ptp(x, axis=0).max(0)
    if (within < 1e-3 * between).any():
        return True
    # Shared noise on top of each row's own: an analysis of variance on ranks, for columns without ties.
    flat = x.reshape(-1, columns)
    flat = flat[:, (np.diff(np.sort(flat, axis=0), axis=0) > 0).all(0)]
    ranks = flat.argsort(0).argsort(0).reshape(calls, rows, flat.shape[1])
    unexplained = (ranks.var(1).mean(0) / ranks.var((0, 1))).min(initial=1.0)
    if unexplained > 0.5:  # far from significant, which spares importing scipy
        return False
    from scipy.special import betainc

    return bool(betainc(calls * (rows - 1) / 2, (calls - 1) / 2, unexplained) * columns < _FALSE_ALARM_RATE)


def has_frozen_noise(x: np.ndarray) -> bool:
    """Tell whether some column varies between rows, yet is the same in every call.

    Args:
        x: Outputs `(calls, rows, p)`, all at one parameter.
    """
    varies = np.ptp(x[0], axis=0) > ROUNDING * np.abs(x[0]).max(0)
    return bool((varies & (x == x[0]).all((0, 1))).any())


def is_varied(x: np.ndarray) -> bool:
    """Tell whether outputs `(B, p)` take so many values that another call would not match them by chance."""
    return len(np.unique(x, axis=0)) == len(x) and len(np.unique(x)) > 3
