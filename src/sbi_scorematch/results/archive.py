"""The file format: a tree of plain values and tensors in one safetensors file, with no pickled code."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

__all__ = ["FORMAT_VERSION", "PathLike", "read_archive", "write_archive"]

PathLike = str | os.PathLike[str]
FORMAT_NAME = "sbi_scorematch"
FORMAT_VERSION = 1


def write_archive(path: PathLike, kind: str, tree: Any) -> None:
    """Write `tree` so that `path` holds either its old content or all of the new, whatever happens."""
    tensors: dict[str, Tensor] = {}
    metadata = {
        "format": FORMAT_NAME,
        "version": str(FORMAT_VERSION),
        "kind": kind,
        "tree": json.dumps(_flatten(tree, tensors)),
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(serialise(tensors, metadata))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: PathLike, kind: str) -> Any:
    """Read back the tree of an archive of this `kind`, with its tensors on the CPU."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    foreign = f"{path} was not saved by sbi_scorematch, or it is truncated or damaged."
    try:
        with safe_open(source, framework="np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT_NAME:
                raise ValueError(foreign)
            if metadata["version"] != str(FORMAT_VERSION):
                raise ValueError(
                    f"{path} has format version {metadata['version']}, and this release reads version "
                    f"{FORMAT_VERSION}. Upgrade sbi-scorematch."
                )
            if metadata["kind"] != kind:
                raise ValueError(f"{path} holds a saved {metadata['kind']}. Open it with {metadata['kind']}.load.")
            return _inflate(json.loads(metadata["tree"]), file)
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(foreign) from error


def _flatten(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": {key: _flatten(item, tensors) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_flatten(item, tensors) for item in value]}
    return value


def _inflate(node: Any, file: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return torch.from_numpy(file.get_tensor(node["tensor"]).copy())
    if "dict" in node:
        return {key: _inflate(item, file) for key, item in node["dict"].items()}
    if "list" in node:
        return [_inflate(item, file) for item in node["list"]]
    return tuple(_inflate(item, file) for item in node["tuple"])
