"""Torch's functions by name: how a recording treats each, and how it refuses one."""

import traceback
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torchfvi.tracing import elementwise
from torchfvi.tracing.graph import Untraceable

_LIBRARIES = tuple(str(Path(path).parent) for path in (torch.__file__, Path(__file__).parent))


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


BLIND = _names("""
    get len size dim ndimension numel stride is_floating_point is_complex is_contiguous result_type
    zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty requires_grad
    storage_offset element_size hash
""")
"""These look at no entry, or give a view."""
MOVES = _names("""
    getitem setitem cat concat concatenate stack hstack vstack column_stack reshape reshape_as
    flatten ravel repeat tile repeat_interleave roll flip index_select gather take take_along_dim
    embedding tril triu diag diag_embed
""")
"""These move entries about, so torch itself can move the nodes' numbers."""
CASTS = _names("""
    to type type_as double float long int short bool clone contiguous tensor as_tensor asarray
    new_tensor deepcopy
""")


@cache
def name_of(function: Any) -> tuple[str, bool]:
    """The function's plain name, and whether it writes into its first argument."""
    name = getattr(function, "__name__", "").removeprefix("special_").removeprefix("linalg_")
    if name in ("__bool__", "__int__", "__float__"):
        return name, False
    if name.startswith("__"):
        name = name.strip("_")
        known = name[1:] in elementwise.RULES or name[1:] in elementwise.ON_TRUTHS
        return (name[1:], True) if name[0] == "i" and known else (name, name == "setitem")
    return name.removesuffix("_"), name.endswith("_")


def refusal(name: str, function: Any) -> Untraceable:
    if name in ("__bool__", "__int__", "__float__", "item", "tolist", "index", "equal", "allclose"):
        what = "it turns a tensor into a Python value, as `if` does"
    elif name in ("numpy", "array"):
        what = "it hands a tensor to NumPy"
    else:
        what = f"there is no rule for {name if function is None else f'this use of {name}'}"
    frames = traceback.extract_stack()
    ours = max(k for k, frame in enumerate(frames) if frame.name in ("guarded", "trace"))
    theirs = [frame for frame in frames[ours:] if not frame.filename.startswith(_LIBRARIES)]
    if not theirs:
        return Untraceable(what)
    line = theirs[-1]
    return Untraceable(f"{what}, at {Path(line.filename).name}:{line.lineno} ({line.line})")
