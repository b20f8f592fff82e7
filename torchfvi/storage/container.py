"""The container of a stored solution: a manifest and tensors, with a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from torchfvi.files import atomic
from torchfvi.memory import require_memory
from torchfvi.model.tensors import Named

FORMAT, VERSION = "torchfvi", 2
_LONGEST_HEADER = 10**8
"""In bytes. This is safetensors' own limit."""


def write(path: str | os.PathLike[str], manifest: dict[str, Any], tensors: Named) -> None:
    """Write one file, which is either whole or as it was before."""
    text = json.dumps(manifest, allow_nan=False)
    # Copies, since safetensors refuses tensors that share memory.
    own = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "manifest": text,
        "checksum": _checksum(text, own),
    }
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(own, metadata))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Named]:
    """The manifest and the tensors, or a ValueError that says what is wrong with the file."""
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.read(9)
            metadata = _metadata(path, start, file)
            require_memory(f"Reading {path}", 2 * file.seek(0, os.SEEK_END))
            file.seek(0)
            content = file.read()
    except FileNotFoundError as error:
        raise MissingFileError(f"There is no file {path}.") from error
    except OSError as error:
        raise ValueError(f"{path} cannot be read as a file: {error.strerror}.") from error
    try:
        tensors = safetensors.torch.load(content)
        text = metadata["manifest"]
        if metadata["checksum"] != _checksum(text, tensors):
            raise ValueError("its checksum does not match its contents")
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise corrupted(path, error) from error
    return json.loads(text) | {"version": int(metadata["format_version"])}, tensors


class MissingFileError(ValueError, FileNotFoundError):
    """A bad file is a ValueError here, and a missing one is a FileNotFoundError everywhere."""


def corrupted(path: str | os.PathLike[str], reason: object) -> ValueError:
    """The error for a file whose contents have changed since they were written."""
    reason = f"it lacks {reason}" if isinstance(reason, KeyError) else reason
    return ValueError(f"{path} is corrupted: {reason}. Restore it from a copy, or solve again.")


def _metadata(path: str | os.PathLike[str], start: bytes, file: Any) -> dict[str, str]:
    """Read the header by itself, because safetensors' errors do not tell the faults apart."""
    size, length = os.fstat(file.fileno()).st_size, int.from_bytes(start[:8], "little")
    foreign = ValueError(f"{path} is not a torchfvi solution: Solution.save did not write it.")
    if start[8:] not in (b"", b"{") or length > _LONGEST_HEADER:
        raise foreign
    _require_size(path, size, 8 + max(length, 1))
    try:
        header = json.loads(start[8:] + file.read(max(length - 1, 0)))
        metadata = dict(header.pop("__metadata__", {}))
        end = max((int(entry["data_offsets"][1]) for entry in header.values()), default=0)
    except (ValueError, TypeError, LookupError) as error:
        raise corrupted(path, "its header cannot be read") from error
    if metadata.get("format") != FORMAT:
        raise foreign
    _check_version(path, str(metadata.get("format_version")))
    _require_size(path, size, 8 + length + end)
    if size > 8 + length + end:
        raise corrupted(path, f"it has {size:,} bytes, and should end after {8 + length + end:,}")
    return metadata


def _require_size(path: str | os.PathLike[str], size: int, needed: int) -> None:
    if size < needed:
        raise ValueError(
            f"{path} is cut short: it has {size:,} bytes, and needs at least {needed:,}. "
            "Copy it again, or solve again."
        )


def _check_version(path: str | os.PathLike[str], version: str) -> None:
    if not version.isdecimal() or int(version) < 1:
        raise corrupted(path, f"its format version is {version!r}")
    if int(version) > VERSION:
        raise ValueError(
            f"{path} has the format version {version}, which is newer than this torchfvi can "
            f"read (version {VERSION}). Upgrade torchfvi."
        )


def _checksum(manifest: str, tensors: Named) -> str:
    digest = hashlib.sha256(manifest.encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"\n{name} {array.dtype.name} {list(array.shape)}\n".encode())
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()
