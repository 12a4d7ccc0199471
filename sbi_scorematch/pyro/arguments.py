"""Name the arrays and counts among a model's arguments, and call the model with others in their place."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.inputs.fields import row_labels, shared_labels

__all__ = ["Arguments", "entries", "has_keys", "last_key", "refuse_unaligned"]

# A longer list of arrays is one array with an axis more, such as the steps of a series.
_MAX_SEPARATE_ITEMS = 8


@dataclass(frozen=True)
class Arguments:
    """What a model is called with. Its *leaves* have names such as `X` and `data['y']`.

    Attributes:
        args: The positional arguments, by name.
        kwargs: The keyword arguments.
        converted: Whether tensors stand in for some of the user's arrays.
    """

    args: dict[str, Any]
    kwargs: dict[str, Any]
    converted: bool = False

    @classmethod
    def of(cls, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Arguments:
        """Name positional arguments as the model's signature does."""
        try:
            found = inspect.signature(getattr(model, "forward", model)).parameters.values()
            names = [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        except (TypeError, ValueError):
            names = []
        names += [f"model_args[{index}]" for index in range(len(names), len(args))]
        return cls(dict(zip(names, args, strict=False)), dict(kwargs))

    @cached_property
    def leaves(self) -> dict[str, Any]:
        """Every argument that is no container, and every such entry of a dict, DataFrame or list of arrays."""
        return entries(self.args | self.kwargs)

    @cached_property
    def arrays(self) -> dict[str, Tensor]:
        """The leaves that are arrays of real numbers, as tensors."""
        tensors = {name: _as_tensor(leaf) for name, leaf in self.leaves.items()}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def put(self, changes: Mapping[str, Any]) -> Arguments:
        """Replace leaves by tensors or counts. A tensor is turned into the kind of array that it replaces."""
        return self._map(lambda name, leaf: _like(leaf, changes[name]) if name in changes else leaf, self.converted)

    def as_tensors(self, names: Sequence[str]) -> Arguments:
        """Replace some of the arrays by equal tensors."""
        return self._map(lambda name, leaf: self.arrays[name] if name in names else leaf, True)

    def _map(self, visit: Callable[[str, Any], Any], converted: bool) -> Arguments:
        args, kwargs = ({k: _walk(v, k, visit) for k, v in part.items()} for part in (self.args, self.kwargs))
        return Arguments(args, kwargs, converted)


def entries(container: Any) -> dict[str, Any]:
    """Return the leaves of a dict or DataFrame by name."""
    found: dict[str, Any] = {}
    for key, value in container.items():
        _walk(value, str(key), found.setdefault)
    return found


def has_keys(value: Any) -> bool:
    """Tell whether `value` is a dict or a DataFrame."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


def last_key(name: str) -> str:
    """Shorten `data['y']` to `y`."""
    match = re.search(r"\['([^']*)'\]$", name)
    return match[1] if match else name


def refuse_unaligned(tables: Mapping[str, Any]) -> None:
    """Refuse pandas objects, by name and also inside dicts, whose rows are as many but are labelled otherwise."""
    shared_labels({f"`{name}`": row_labels(leaf, name) for name, leaf in entries(tables).items()})


def _walk(value: Any, name: str, visit: Callable[[str, Any], Any]) -> Any:
    """Apply `visit` to the leaves of `value`, and rebuild only the containers in which one has changed."""
    is_frame = hasattr(value, "columns") and hasattr(value, "iloc")
    if isinstance(value, Mapping) or is_frame:
        old = dict(value.items())
    elif isinstance(value, list | tuple) and len(value) <= _MAX_SEPARATE_ITEMS and not all(map(_is_number, value)):
        old = dict(enumerate(value))
    else:
        return visit(name, value)
    new = {key: _walk(item, f"{name}[{key!r}]", visit) for key, item in old.items()}
    changed = [item for key, item in new.items() if item is not old[key]]
    if not changed:
        return value
    if is_frame:
        frame = _resized(value, len(changed[0])).copy()
        for key in [key for key, item in new.items() if item is not old[key]]:
            frame[key] = np.asarray(new[key])
        return frame
    return new if isinstance(value, Mapping) else getattr(value, "_make", type(value))(new.values())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0


def _as_tensor(leaf: Any) -> Tensor | None:
    try:
        if isinstance(leaf, list | tuple):
            tensor = torch.stack([torch.as_tensor(item, device="cpu") for item in leaf])
        elif isinstance(leaf, Tensor):
            tensor = leaf.detach()
        else:
            tensor = torch.from_numpy(np.array(leaf, order="C")) if hasattr(leaf, "__array__") else torch.empty(0)
    except (TypeError, ValueError, RuntimeError):  # text, objects or ragged lists
        return None
    return tensor if tensor.ndim and tensor.numel() and not (tensor.is_complex() or tensor.is_sparse) else None


def _like(leaf: Any, value: Any) -> Any:
    if isinstance(leaf, Tensor) or not isinstance(value, Tensor):
        return value
    if isinstance(leaf, list | tuple):
        return list(value) if isinstance(leaf[0], Tensor) else value.tolist()
    array = value.cpu().numpy()
    return type(leaf)(array, _resized(leaf, len(array)).index, name=leaf.name) if hasattr(leaf, "iloc") else array


def _resized(table: Any, size: int) -> Any:
    """Cut or repeat the rows of a pandas object. Their labels stay, since pandas pairs rows by them."""
    return table.iloc[np.arange(size) % len(table)]
