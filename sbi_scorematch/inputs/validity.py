"""Find simulations that hold NaN or inf, and say where in parameter space they arise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import warn

__all__ = ["report_invalid", "valid_rows"]

# A parameter is blamed when failures this confined would arise by chance less often than this.
_CHANCE = 1e-3


def valid_rows(values: Tensor, allow_nan: bool = False) -> Tensor:
    """Tell which rows of the CPU tensor `values` `(N, ...)` hold no inf, and no NaN unless it is allowed."""
    finite = ~np.isinf(values.numpy()) if allow_nan else np.isfinite(values.numpy())
    if finite.all():  # far quicker than reducing along short rows
        return torch.ones(len(values), dtype=torch.bool, device="cpu")
    return torch.from_numpy(finite.reshape(len(values), -1).all(1))


def report_invalid(
    theta: Tensor, valid: Tensor, names: Sequence[str], exclude: bool, nan_is_outcome: bool, quiet: bool = False
) -> None:
    """Refuse invalid simulations, or warn that they are excluded.

    Args:
        theta: The parameters `(N, d)` of all simulations.
        valid: Which simulations are valid, `(N,)`. At least one is not.
        names: The parameters' names.
        exclude: Whether invalid simulations may be dropped.
        nan_is_outcome: Whether only inf is invalid.
        quiet: Whether the warning was given before.
    """
    kind = "inf" if nan_is_outcome else "NaN or inf"
    found = f"{int((~valid).sum())} of {len(valid)} simulations hold {kind}, {_region(theta, valid, names)}."
    outcome = "" if nan_is_outcome else ' If NaN stands for an omitted response, pass `missing="outcome"`.'
    if not valid.any():
        raise ValueError(f"{found} Nothing is left to learn from: mend the simulator or move the prior.{outcome}")
    if not exclude:
        raise ValueError(
            f"{found} Mend the simulator or narrow the prior. Or pass `exclude_invalid_x=True` to drop them, "
            f"which makes the model conditional on validity.{outcome}"
        )
    if not quiet:
        warn(
            f"{found} They are dropped, so the model is now conditional on validity: the estimate is right "
            "only if invalid observations were also left out of the data."
        )


def _region(theta: Tensor, valid: Tensor, names: Sequence[str]) -> str:
    failed = theta[~valid]
    low, high = failed.aminmax(dim=0)
    share = ((theta >= low) & (theta <= high)).double().mean(0)
    count = len(failed.unique(dim=0))
    chance = count * share ** (count - 1)
    blamed = (chance < _CHANCE).nonzero()[:, 0].tolist() or range(len(names))
    return "where " + " and ".join(f"{names[j]} is in [{low[j]:.4g}, {high[j]:.4g}]" for j in blamed)
