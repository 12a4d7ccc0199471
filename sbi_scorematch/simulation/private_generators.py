"""Find the random generators that a simulator carries with it.

A worker gets a copy of such a generator with every task, and would repeat its noise. Once found, it is seeded
for each chunk like the global ones.
"""

from __future__ import annotations

import functools
import gc
import itertools
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch

from sbi_scorematch._seeding import global_generators

__all__ = ["find_private_generators"]

# The search is breadth first and bounded, because a simulator may refer to any amount of data.
_MAX_OBJECTS = 5000
_MAX_ITEMS = 256
_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_DATA = (str, bytes, int, float, type(None), np.ndarray, torch.Tensor, random.SystemRandom)
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pandas", "pyro", "sbi", "scipy", "torch"}


def find_private_generators(function: Callable[..., Any]) -> list[Any]:
    """List the generators in the closure, defaults, attributes and globals of `function`, in fixed order."""
    seen = {id(generator): generator for generator in global_generators().values()}
    queue: deque[Any] = deque([function])
    found = []
    while queue and len(seen) < _MAX_OBJECTS:
        item = queue.popleft()
        if isinstance(item, _DATA) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, _GENERATORS):
            found.append(item)
        else:
            queue.extend(itertools.islice(_references(item), _MAX_ITEMS))
    return found


def _references(item: Any) -> Iterable[Any]:
    if isinstance(item, np.random.Generator):
        return [item.bit_generator]
    if isinstance(item, dict):
        return item.values()
    if isinstance(item, list | tuple):
        return item
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.FunctionType):
        return _function_references(item)
    if isinstance(item, types.ModuleType):
        return []
    if isinstance(item, type):
        return [] if _is_library(item.__module__) else [*_by_name(vars(item)), *item.__bases__]
    if isinstance(item, types.MethodType | types.BuiltinMethodType | staticmethod | classmethod):
        return [getattr(item, "__self__", None), getattr(item, "__func__", None)]
    # The collector's view of an object runs none of its code, which a foreign library's attributes may.
    referents = gc.get_referents(item)
    try:
        return [*_by_name(object.__getattribute__(item, "__dict__")), *referents, type(item)]
    except AttributeError:
        return referents


def _function_references(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable is not assigned yet
            continue
    if _is_library(function.__module__):
        return
    names = sorted(_names(function.__code__))
    for value in (function.__globals__.get(name) for name in names):
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from (vars(value).get(name) for name in names)
        else:
            yield value


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*nested)


def _by_name(attributes: Any) -> list[Any]:
    """Sort attributes, because pickling need not keep their order."""
    return [attributes[name] for name in sorted(attributes, key=str)]


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
