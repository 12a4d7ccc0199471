"""The file format: a tree of plain values and tensors in one safetensors file, with no pickled code."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors import SafetensorError
from safetensors.numpy import load as deserialise
from safetensors.torch import save as serialise
from torch import Tensor

__all__ = ["FORMAT_VERSION", "PathLike", "append_archive", "check_folder", "read_archives", "write_archive"]

PathLike = str | os.PathLike[str]
FORMAT_NAME = "sbi_scorematch"
FORMAT_VERSION = 7
RELEASED_VERSIONS = (1, 5, 6, FORMAT_VERSION)
LENGTH_BYTES = 8  # A safetensors file is its header's length, the header, and data.
HEADER_START = b'{"__metadata__"'
UNREADABLE = (SafetensorError, EOFError, LookupError, TypeError, UnicodeError, json.JSONDecodeError)


def check_folder(path: PathLike) -> Path:
    """The file that `path` stands for, if its folder exists."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    return target


def write_archive(path: PathLike, kind: str, tree: Any) -> None:
    """Write `tree` so that `path` holds either its old content or all of the new, whatever happens."""
    target = check_folder(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():  # before the data go in, which the old file may have kept private
                shutil.copymode(target, temporary)
            _write(file, kind, tree)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    # Until the folder is on the disk, a power cut can undo the renaming, and so lose whatever is appended.
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def append_archive(path: PathLike, kind: str, tree: Any) -> None:
    """Add `tree` after the archives in `path`. If that is left unfinished, reading passes over it."""
    with open(check_folder(path), "ab") as file:
        _write(file, kind, tree)


def read_archives(path: PathLike, kind: str) -> list[tuple[int, str, Any]]:
    """The format version, kind and tree of the archive of this `kind` in `path`, and of any that were appended."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    archives: list[tuple[int, str, Any]] = []
    with open(source, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        while (start := file.tell()) < size or not archives:
            try:
                archives.append(_checked(path, *_next_part(file, size)))
            except (*UNREADABLE, ValueError) as error:
                # A kill cuts the last one short, and a power cut leaves zeros in it. Any other damage is refused.
                file.seek(start + LENGTH_BYTES + 1)
                if archives and HEADER_START not in file.read():
                    break
                if not isinstance(error, UNREADABLE):
                    raise
                raise ValueError(f"{path} was not saved by sbi_scorematch, or it is truncated or damaged.") from error
    if (found := archives[0][1]) != kind:
        raise ValueError(f"{path} holds a saved {found}. Open it with {found}.load.")
    return archives


def _write(file: BinaryIO, kind: str, tree: Any) -> None:
    tensors: dict[str, Tensor] = {}
    metadata = {
        "format": FORMAT_NAME,
        "version": str(FORMAT_VERSION),
        "kind": kind,
        "tree": json.dumps(_flatten(tree, tensors)),
    }
    metadata["sha256"] = _checksum(metadata, tensors)
    file.write(serialise(tensors, metadata))
    file.flush()
    os.fsync(file.fileno())


def _next_part(file: BinaryIO, size: int) -> tuple[dict[str, str], dict[str, Tensor]]:
    """Read the metadata and the tensors of the next of the safetensors files that `file` strings together."""
    start = file.tell()
    length = int.from_bytes(file.read(LENGTH_BYTES), "little")
    if start + LENGTH_BYTES + length > size:
        raise EOFError
    header = json.loads(file.read(length))
    metadata = header["__metadata__"]
    data = max((entry["data_offsets"][1] for entry in header.values() if entry is not metadata), default=0)
    file.seek(start)
    arrays = deserialise(file.read(min(LENGTH_BYTES + length + data, size)))
    return metadata, {name: torch.from_numpy(array) for name, array in arrays.items()}


def _checked(path: PathLike, metadata: dict[str, str], tensors: dict[str, Tensor]) -> tuple[int, str, Any]:
    if metadata["format"] != FORMAT_NAME or not metadata["version"].isdecimal():
        raise LookupError(metadata["format"])
    if (version := int(metadata["version"])) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version {FORMAT_VERSION}. "
            "Upgrade sbi-scorematch."
        )
    if version not in RELEASED_VERSIONS:
        raise ValueError(f"{path} has format version {version}, which no release has written, or it is damaged.")
    if (version != 1 or "sha256" in metadata) and metadata["sha256"] != _checksum(metadata, tensors):
        raise ValueError(f"{path} is damaged: its content does not match its checksum. Restore it from a copy.")
    return version, metadata["kind"], _inflate(json.loads(metadata["tree"]), tensors)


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
