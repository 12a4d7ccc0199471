"""Check and convert what users pass in: data, simulations, parameters, seeds and counts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._checks import check_choice
from sbi_scorematch._limits import check_data_size, check_limit
from sbi_scorematch.inputs.arrays import as_real_tensor, pad_rows, stack_padded
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.fields import named_columns, read_fields
from sbi_scorematch.inputs.misreading import blank_rows_hint, counts_rows, shape_hint
from sbi_scorematch.inputs.validity import report_invalid, valid_rows
from sbi_scorematch.priors.prior import Prior

__all__ = ["as_observations", "as_parameter", "as_simulations", "positive_integer", "refuse_transposed"]


def as_observations(x_o: Any, event_shape: tuple[int, ...] | None = None, missing: str = "raise") -> Tensor:
    """Copy observed data to a CPU tensor `(n, *event_shape)`, float32 if it was and else float64.

    Args:
        x_o: n observations along the first axis, or one with exactly `event_shape`. Otherwise `(n,)` is n scalars.
        event_shape: The shape of one simulated observation, if known.
        missing: `"raise"` refuses NaN. `"outcome"` keeps it, and `"ignore"` also pads short series or sets with it.
    """
    check_choice("missing", missing, ("raise", "ignore", "outcome"))
    x = as_real_tensor(stack_padded(x_o, "x_o") if missing == "ignore" else x_o, "x_o")
    if event_shape is not None and _squeezed(x.shape) == _squeezed(event_shape):
        x = x.reshape(1, *event_shape)
    elif event_shape is not None and missing == "ignore" and x.numel():
        x = _lengthened(x, event_shape)
    x = _as_rows(x, "x_o", event_shape)
    check_data_size(x, "x_o")
    bad = (~valid_rows(x, allow_nan=missing != "raise")).nonzero()[:, 0]
    if not len(bad):
        return x
    place = f"in row {int(bad[0])} ({len(bad)} of {len(x)} rows)"
    if x[bad[0]].isinf().any():
        raise ValueError(f"x_o holds inf {place}. Mend those values, or transform the data and the simulator alike.")
    raise ValueError(
        f"x_o holds NaN {place}.{blank_rows_hint(x.numpy(), int(bad[0]))} "
        "Dropping observations with gaps can bias the estimate. If the simulator returns NaN too, as "
        'for an omitted response, pass `missing="outcome"`. If values are missing at random, pass `missing="ignore"`.'
    )


def refuse_transposed(x_o: Any, shape: tuple[int, ...], event_shape: tuple[int, ...]) -> None:
    """Refuse a table `x_o` of this `shape` whose short rows would be padded, if its columns may be the series."""
    if len(shape) != 2 or len(_squeezed(event_shape)) != 1 or isinstance(x_o, list | tuple):
        return
    rows, width = shape
    length = event_shape[0]
    named = any(isinstance(name, str) for name, _ in named_columns(x_o, "x_o") or ())
    whole = named or getattr(x_o, "ndim", None) == 2
    if whole and 1 < width < length and 1 < rows <= length and (named or rows > width):
        raise ValueError(
            f"x_o has shape {shape}, and the simulator returns {length} values. If each column is one series or set, "
            f"transpose it, as `x_o.T.to_numpy()` does. If each row is one of {width} values, pass a list of the rows."
        )


def as_simulations(
    theta: Any,
    x: Any,
    prior: Prior,
    event_shape: tuple[int, ...] | None = None,
    exclude_invalid_x: bool = False,
    nan_is_outcome: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """Copy a table of simulations to host parameters `(N, d)` and CPU observations `(N, *event_shape)`.

    Args:
        theta: One parameter a row. Columns that bear the parameters' names are matched by name.
        x: One observation a row.
        prior: The prior, in whose support theta must lie.
        event_shape: The shape of one observation, if known.
        exclude_invalid_x: Whether to drop rows of x with NaN or inf, with a warning, rather than refuse them.
        nan_is_outcome: Whether NaN in x is a valid value.

    Returns:
        The valid rows' parameters and observations, and the dropped rows' parameters.
    """
    fields = read_fields(theta, "theta")
    if set(prior.names) <= set(fields.names or ()):
        fields = fields.matched(prior.names, prior.dim)
    theta = Columns().encode(fields)
    theta = _as_rows(as_real_tensor(theta, "theta"), "theta", (prior.dim,)).double()
    x = _as_rows(as_real_tensor(x, "x"), "x", event_shape)
    check_limit("values in one observation", x[0].numel(), "x")
    if len(theta) != len(x):
        raise ValueError(
            f"theta has shape {tuple(theta.shape)} and x has shape {tuple(x.shape)}, but they need one row "
            "for each simulation. For m observations a parameter, use `theta.repeat_interleave(m, 0)`."
        )
    theta = _within_support(theta, prior)
    valid = valid_rows(x, nan_is_outcome)
    if valid.all():
        return theta, x, theta[:0]
    report_invalid(theta, valid, prior.names, exclude_invalid_x, nan_is_outcome)
    return theta[valid], x[valid], theta[~valid]


def as_parameter(theta0: Any, names: Sequence[str], argument: str = "theta0") -> dict[int, float]:
    """Map positions to values, from a full vector or a mapping or Series with some parameters by name."""
    labelled = hasattr(theta0, "items") and any(isinstance(key, str) for key, _ in theta0.items())
    if labelled or isinstance(theta0, Mapping):
        keys = [key for key, _ in theta0.items()]
        items = [value for _, value in theta0.items()]
        unknown = [key for key in keys if key not in names]
        if unknown:
            raise ValueError(f"Unknown parameter {unknown[0]!r}. The parameters are {', '.join(names)}.")
        parts = [as_real_tensor(value, argument).reshape(-1) for value in items]
        if not keys or len(set(keys)) < len(keys) or any(len(part) != 1 for part in parts):
            raise ValueError(f"{argument} must give one number each for some of {', '.join(names)}.")
        values = {list(names).index(key): float(part) for key, part in zip(keys, parts, strict=True)}
    else:
        vector = as_real_tensor(theta0, argument)
        if vector.numel() != len(names) or vector.squeeze().ndim > 1:
            raise ValueError(
                f"{argument} has shape {tuple(vector.shape)}, but the parameter has shape ({len(names)},). To "
                f"give only some parameters, use a mapping such as {{{names[0]!r}: 0.0}}."
            )
        values = dict(enumerate(vector.reshape(-1).tolist()))
    for index, value in values.items():
        if not math.isfinite(value):
            raise ValueError(f"{argument} must be finite, but {names[index]} is {value}.")
    return dict(sorted(values.items()))


def positive_integer(name: str, value: Any) -> int:
    """Return the argument called `name` as an int. Whole floats such as `1e5` are accepted."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a positive integer, but got {value!r}.")
    if not math.isfinite(value) or value < 1 or value % 1:
        raise ValueError(f"`{name}` must be a positive integer, but got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def _as_rows(rows: Tensor, what: str, event_shape: tuple[int, ...] | None) -> Tensor:
    given = tuple(rows.shape)
    if rows.numel() == 0:
        raise ValueError(f"{what} is empty: it has shape {given}.")
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1)
    if event_shape is None:
        return rows
    if _same_layout(rows.shape[1:], event_shape):
        return rows.reshape(-1, *event_shape)
    if len(rows) == 1 and _same_layout(rows.shape[2:], event_shape):  # sbi's batch of one data set
        return rows.reshape(-1, *event_shape)
    raise ValueError(
        f"{what} has shape {given}, but each row must have shape {tuple(event_shape)}. Pass an array of "
        f"shape (n, {', '.join(map(str, event_shape))}).{shape_hint(rows.numpy(), event_shape)}"
    )


def _lengthened(x: Tensor, event_shape: tuple[int, ...]) -> Tensor:
    """Pad one series or set, or several, to the simulator's length. Data of any other shape are returned."""
    length = event_shape[0]
    step = _squeezed(event_shape[1:])
    indexed = x.shape[1:] == (2,) and counts_rows(x[:, 0].numpy())  # one series beside its index, not many of two steps
    for rows in [x[None]] if indexed else [x[None], x]:
        if rows.ndim > 1 and _squeezed(rows.shape[2:]) == step and 1 < rows.shape[1] <= length:
            return torch.from_numpy(pad_rows(rows.numpy(), length))
    return x


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _same_layout(first: Sequence[int], second: Sequence[int]) -> bool:
    """Tell whether two shapes differ only by singleton axes or flattening, and not, say, by transposition."""
    first = _squeezed(first)
    second = _squeezed(second)
    return first == second or (math.prod(first) == math.prod(second) and 1 in (len(first), len(second)))


def _within_support(theta: Tensor, prior: Prior) -> Tensor:
    """Refuse parameters outside the box, except by the rounding of a bound to float32."""
    lower = prior.domain.lower
    upper = prior.domain.upper
    slack = torch.finfo(torch.float32).eps
    outside = (theta < lower - slack * lower.abs()) | (theta > upper + slack * upper.abs())
    bad = outside | ~theta.isfinite()
    if not bad.any():
        return prior.domain.clamp(theta)
    row, j = bad.nonzero()[0].tolist()
    value = float(theta[row, j])
    place = f"in row {row}: {prior.names[j]} is {value:.6g}"
    count = f"({int(bad.any(1).sum())} of {len(theta)} rows)"
    if not math.isfinite(value):
        raise ValueError(f"theta holds NaN or inf {place} {count}. Drop those simulations.")
    raise ValueError(
        f"theta lies outside the prior's support {place}, not in [{lower[j]:.6g}, {upper[j]:.6g}] {count}. "
        "Pass the prior that these parameters were drawn from."
    )
