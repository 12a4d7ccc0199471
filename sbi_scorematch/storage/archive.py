"""The file format: a tree of plain values and tensors in one safetensors file, with no pickled code."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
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
FORMAT_VERSION = 5


def write_archive(path: PathLike, kind: str, tree: Any) -> None:
    """Write `tree` so that `path` holds either its old content or all of the new, whatever happens."""
    tensors: dict[str, Tensor] = {}
    metadata = {
        "format": FORMAT_NAME,
        "version": str(FORMAT_VERSION),
        "kind": kind,
        "tree": json.dumps(_flatten(tree, tensors)),
    }
    metadata["sha256"] = _checksum(metadata, tensors)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():  # before the data go in, which the old file may have kept private
                shutil.copymode(target, temporary)
            file.write(serialise(tensors, metadata))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: PathLike, kind: str) -> tuple[int, Any]:
    """Read back the format version and the tree of an archive of this `kind`, with its tensors on the CPU."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    foreign = f"{path} was not saved by sbi_scorematch, or it is truncated or damaged."
    try:
        with safe_open(source, framework="np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT_NAME or not metadata["version"].isdecimal():
                raise ValueError(foreign)
            tensors = {name: torch.from_numpy(file.get_tensor(name).copy()) for name in file.keys()}  # noqa: SIM118
        version = int(metadata["version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to version {FORMAT_VERSION}. "
                "Upgrade sbi-scorematch."
            )
        if (version != 1 or "sha256" in metadata) and metadata["sha256"] != _checksum(metadata, tensors):
            raise ValueError(f"{path} is damaged: its content does not match its checksum. Restore it from a copy.")
        if metadata["kind"] != kind:
            raise ValueError(f"{path} holds a saved {metadata['kind']}. Open it with {metadata['kind']}.load.")
        return version, _inflate(json.loads(metadata["tree"]), tensors)
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(foreign) from error


def _checksum(metadata: dict[str, str], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256("\n".join(metadata[key] for key in ("version", "kind", "tree")).encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"\n{name} {array.dtype.name} {list(array.shape)}\n".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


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


def _inflate(node: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return tensors[node["tensor"]]
    if "dict" in node:
        return {key: _inflate(item, tensors) for key, item in node["dict"].items()}
    if "list" in node:
        return [_inflate(item, tensors) for item in node["list"]]
    return tuple(_inflate(item, tensors) for item in node["tuple"])
