"""Small tensor tools that every layer uses."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import withheld
from torchfvi.memory import require_memory
from torchfvi.model.speculation import assumed, speculating

Named = dict[str, Tensor]
"""One tensor per variable. A vector variable has one more axis, the last."""

exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
"""PyTorch 2.6 does not tell exporting from compiling."""

SUSPICIONS: ContextVar[list[Tensor] | None] = ContextVar("suspicions", default=None)
"""While a model is recorded as a graph: masks of where a check that was left out would fail."""


def tracing() -> bool:
    """Whether code is being exported or recorded, when no branch may depend on a tensor."""
    return exporting() or SUSPICIONS.get() is not None


def branchless() -> bool:
    """Whether to do without a shortcut that would have to ask a tensor."""
    return tracing() or speculating()


def passes(check: Callable[[], Tensor]) -> bool:
    """Whether a mask is true throughout. A trace takes it to be, and a recording keeps the mask."""
    if exporting():
        return True
    if (suspicions := SUSPICIONS.get()) is None:
        return assumed("the checks pass", check) or bool(check().all())
    suspicions.append(~check())
    return True


def unmasked(data: Any, fill: float = np.nan) -> Any:
    """`data` with `fill` for the masked entries of a masked array, or of a list of such."""
    if isinstance(data, np.ma.MaskedArray):
        return np.where(data.mask, fill, data.data) if np.ma.is_masked(data) else data.data
    if isinstance(data, list | tuple) and any(isinstance(e, np.ma.MaskedArray) for e in data):
        return [unmasked(entry, fill) for entry in data]
    return data


def present(data: Any) -> Any:
    """The rows of a masked array in which nothing is masked. Anything else stays as it is."""
    return data.data[rows_present(data)] if np.ma.is_masked(data) and data.ndim else data


def rows_present(data: np.ma.MaskedArray) -> np.ndarray:
    """Which rows [n] of a masked array have no masked entry."""
    return np.ma.getmaskarray(data).reshape(len(data), -1).sum(1) == 0


def as_numbers(data: Any) -> Tensor:
    """`data` as int64 or float64, whichever its own type is nearer. A tensor keeps its graph.

    A masked entry becomes NaN, so that what lies under the mask is never taken for a number.
    """
    if isinstance(data, range):
        require_memory(repr(data), 64 * ((data.stop - data.start) // data.step))
    if not isinstance(data, Tensor):
        try:
            array = np.array(unmasked(data))
        except RuntimeError:
            if not has_gradient(data):
                raise
            return torch.stack([as_numbers(entry) for entry in data])
        if array.dtype.kind == "O" and all(isinstance(v, int | float) for v in array.flat):
            array = array.astype(float)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"expected numbers, got {array.dtype}")
        data = torch.from_numpy(array.astype(float if array.dtype.kind == "f" else np.int64))
    return data.double() if data.is_floating_point() else data.long()


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor` on `device`, and in `dtype` if it holds floats."""
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def compact(tensor: Tensor) -> Tensor:
    """`tensor` with each axis that `expand` stretched cut back to one entry."""
    if 0 not in tensor.stride() or tracing():
        return tensor
    return tensor[tuple(slice(0, 1) if step == 0 else slice(None) for step in tensor.stride())]


def with_rank(tensor: Tensor, rank: int) -> Tensor:
    """`tensor` with leading axes of one entry, up to `rank` axes."""
    missing = rank - tensor.ndim
    return tensor[(None,) * missing] if missing > 0 else tensor


def common_shape(shapes: list[Any]) -> tuple[int, ...]:
    """`torch.broadcast_shapes` without its checks, which take longer than a small model does."""
    rank = max(map(len, shapes))
    shape: list[Any] = [1] * rank
    for own in shapes:
        for axis, length in enumerate(own, rank - len(own)):
            if not isinstance(length, int) or length != 1:
                shape[axis] = length
    return tuple(shape)


def same(one: Tensor | None, other: Tensor | None) -> bool:
    """Whether both are None, or both are equal tensors."""
    return one is other if one is None or other is None else torch.equal(one, other)


def read(*numbers: Tensor) -> list[float]:
    """Tensors of one entry as Python's numbers, with a single wait for their device."""
    return [n.item() for n in numbers] if numbers[0].is_cpu else torch.stack(numbers).tolist()


def take(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` along the first axis, by the quickest route."""
    return table.index_select(0, index.reshape(-1)).reshape(*index.shape, *table.shape[1:])


def compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, size: int) -> Tensor:
    """A sparse matrix with `size` columns, for products. A column may repeat within a row.

    cuSPARSE refuses more entries than rows × columns, so empty rows follow where that is needed.
    """
    if (lacking := -(-len(values) // size) - (len(starts) - 1)) > 0:
        starts = torch.cat([starts, starts[-1:].expand(lacking)])
    shape = len(starts) - 1, size
    with withheld(UserWarning, ("Sparse CSR", "Sparse invariant")):
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def even_starts(rows: int, width: int, like: Tensor) -> Tensor:
    """The `starts` of rows that all have the same `width`."""
    return torch.arange(0, (rows + 1) * width, width, dtype=torch.int32, device=like.device)


def rows_of(batch: Named, rows: slice | Tensor) -> Named:
    """The chosen rows of a batch whose tensors are [B] or [B, n]."""
    if isinstance(rows, slice):
        return {name: tensor[rows] for name, tensor in batch.items()}
    return {name: tensor.index_select(0, rows) for name, tensor in batch.items()}


def count_of(batch: Named) -> int:
    """B, the number of rows of a batch."""
    return next(iter(batch.values())).shape[0]


def lifted(batch: Named) -> Named:
    """A batch with one more axis in front."""
    return {name: tensor[None] for name, tensor in batch.items()}


def slices(count: int, size: int) -> list[slice]:
    """`range(count)` in equal pieces of at most `size`. An empty range is one empty piece."""
    if tracing():
        return [slice(None)]
    pieces = max(1, -(-count // max(1, size)))
    step = max(1, -(-count // pieces))
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def packed(tensors: Sequence[Tensor]) -> np.ndarray:
    """Tensors [B] or [B, n], as one matrix [columns, B] on the host."""
    arrays = [tensor.detach().cpu().numpy() for tensor in tensors]
    arrays = [own[None] if own.ndim == 1 else own.T for own in arrays]
    return np.ascontiguousarray(np.concatenate(arrays, dtype=np.float64))


def lattice(axes: list[Tensor]) -> list[Tensor]:
    """Every combination of the axes' entries, one flat tensor per axis, the last the fastest."""
    sizes = [len(axis) for axis in axes]
    shapes = [[-1 if i == j else 1 for j in range(len(axes))] for i in range(len(axes))]
    return [a.view(shape).expand(sizes).reshape(-1) for a, shape in zip(axes, shapes, strict=True)]


def number(value: float | Tensor) -> float:
    """A model's scalar setting, which may be a parameter, as a float."""
    return float(value.detach() if isinstance(value, Tensor) else value)


def has_gradient(*given: Any) -> bool:
    """Whether any of these is a tensor that requires a gradient, or a list that holds one."""
    return any(
        has_gradient(*own) if isinstance(own, list | tuple) else getattr(own, "requires_grad", 0)
        for own in given
    )
