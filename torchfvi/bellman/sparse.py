"""Sparse rows of transition weights."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from scipy import sparse
from torch import Tensor

from torchfvi.model.tensors import compressed_rows, even_starts, joined


class Matrix:
    """A matrix in compressed sparse rows, in which a column may repeat within a row.

    `width` is the length of every row, if they all have the same.
    """

    def __init__(
        self, starts: Tensor, columns: Tensor, values: Tensor, size: int, width: int | None = None
    ) -> None:
        self.starts, self.columns, self.values = starts, columns, values
        self.shape, self.width = (len(starts) - 1, size), width

    @classmethod
    def from_entries(cls, index: Tensor, weight: Tensor, size: int) -> Self:
        """From the columns [R, E] and the weights [R, E] of each row. Zeros go if they are many."""
        rows, width = weight.shape
        if width > 4:
            kept = weight != 0
            counts = kept.sum(1)
            if counts.sum() < 0.7 * weight.numel():
                at = kept.reshape(-1).nonzero()[:, 0]
                columns, values = (t.reshape(-1).index_select(0, at) for t in (index, weight))
                return cls(_starts(counts), columns, values, size)
        starts = even_starts(rows, width, index)
        return cls(starts, index.reshape(-1), weight.reshape(-1), size, width)

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        """The rows of all the `parts`, one part below another."""
        if len(parts) == 1:
            return parts[0]
        width = parts[0].width if all(part.width == parts[0].width for part in parts) else None
        starts = _starts(joined([part.starts.diff() for part in parts]))
        columns, values = joined([p.columns for p in parts]), joined([p.values for p in parts])
        return cls(starts, columns, values, parts[0].shape[1], width)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tensor"}

    def to(self, device: torch.device) -> "Matrix":
        starts, columns, values = (t.to(device) for t in (self.starts, self.columns, self.values))
        return Matrix(starts, columns, values, self.shape[1], self.width)

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    @cached_property
    def _tensor(self) -> Tensor:
        return compressed_rows(self.starts, self.columns, self.values, self.shape[1])

    @property
    def _rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    def __matmul__(self, other: Tensor) -> Tensor:
        if other.requires_grad or self.values.requires_grad:
            terms = self.values * other.index_select(0, self.columns)
            return other.new_zeros(self.shape[0]).index_add(0, self._rows, terms)
        product = self._tensor @ other
        return product if product.shape[0] == self.shape[0] else product[: self.shape[0]]

    def transposed(self) -> "Matrix":
        columns, order = self.columns.sort(stable=True)
        starts = _starts(columns.bincount(minlength=self.shape[1]))
        return Matrix(starts, self._rows[order].to(starts.dtype), self.values[order], self.shape[0])

    def select(self, rows: Tensor) -> "Matrix":
        """The given rows, in that order."""
        if self.width is not None:
            columns, values = (
                t.view(-1, self.width).index_select(0, rows).view(-1)
                for t in (self.columns, self.values)
            )
            starts = even_starts(len(rows), self.width, self.columns)
            return Matrix(starts, columns, values, self.shape[1], self.width)
        first = self.starts.index_select(0, rows)
        counts = self.starts.index_select(0, rows + 1) - first
        starts = _starts(counts)
        total = int(starts[-1])
        at = torch.repeat_interleave(first - starts[:-1], counts, output_size=total)
        at += torch.arange(total, dtype=at.dtype, device=at.device)
        columns = self.columns.index_select(0, at).to(starts.dtype)
        return Matrix(starts, columns, self.values.index_select(0, at), self.shape[1])

    def overwrite(self, rows: Tensor, other: "Matrix") -> None:
        """Put the rows of `other`, which has the same width, in place of the given ones."""
        assert self.width is not None
        for own, new in ((self.columns, other.columns), (self.values, other.values)):
            own.view(-1, self.width).index_copy_(0, rows, new.view(-1, self.width))

    def part(self, start: int, stop: int) -> "Matrix":
        """A range of the rows, which shares their memory."""
        first, last = int(self.starts[start]), int(self.starts[stop])
        starts = self.starts[start : stop + 1]
        entries = self.columns[first:last], self.values[first:last]
        return Matrix(starts - first if first else starts, *entries, self.shape[1], self.width)

    def _by_row(self, op: Callable[..., Tensor], entries: Tensor, per_row: Tensor) -> Tensor:
        """`op` of each of the `entries` and its row's number."""
        if self.width is not None:
            return op(entries.view(self.shape[0], self.width), per_row[:, None]).reshape(-1)
        return op(entries, per_row.index_select(0, self._rows))

    def scaled(self, factors: Tensor) -> "Matrix":
        """Each row times its factor."""
        return self.refilled(self._by_row(torch.mul, self.values, factors))

    def refilled(self, values: Tensor) -> "Matrix":
        """The same places, with other values."""
        return Matrix(self.starts, self.columns, values.reshape(-1), self.shape[1], self.width)

    def thinned(self, least: float) -> "Matrix":
        """Without the entries below `least`. Each row is scaled back to its sum."""
        at, ones = (self.values >= least).nonzero()[:, 0], self.values.new_ones(self.shape[1])
        entries = self.columns.index_select(0, at), self.values.index_select(0, at)
        thin = Matrix(torch.bucketize(self.starts.long(), at).int(), *entries, self.shape[1])
        return thin.scaled((self @ ones).div_(thin @ ones).nan_to_num_(0, 0, 0))

    def shifted(self, shifts: Tensor) -> "Matrix":
        """Each row moved to the right by its shift."""
        columns = self._by_row(torch.add, self.columns, shifts)
        return Matrix(self.starts, columns, self.values, self.shape[1], self.width)

    def summed(self, count: int) -> "Matrix":
        """The sum of every `count` consecutive rows."""
        width = None if self.width is None else self.width * count
        return Matrix(
            self.starts[::count].contiguous(), self.columns, self.values, self.shape[1], width
        )

    def merged(self) -> "Matrix":
        """With the repeats of a column within a row added up."""
        rows, size = self.shape
        if rows * size <= 8 * len(self.values):
            places = (sums := self.dense().view(-1)).nonzero()[:, 0]
            sums = sums[places]
        else:
            places, slots = (self._rows.long() * size + self.columns).unique(return_inverse=True)
            sums = self.values.new_zeros(len(places)).index_add_(0, slots, self.values)
        starts = _starts((places // size).bincount(minlength=rows))
        return Matrix(starts, (places % size).to(starts.dtype), sums, size)

    def dense(self) -> Tensor:
        flat = self._rows.long() * self.shape[1] + self.columns
        return (
            self.values.new_zeros(self.shape)
            .view(-1)
            .index_add_(0, flat, self.values)
            .view(self.shape)
        )

    def to_scipy(self) -> sparse.csr_array:
        """A copy on the host, in float64, with neither repeats nor zeros."""
        arrays = (
            t.detach().cpu().numpy() for t in (self.values.double(), self.columns, self.starts)
        )
        matrix = sparse.csr_array(tuple(arrays), self.shape, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def _starts(counts: Tensor) -> Tensor:
    return torch.nn.functional.pad(counts.cumsum(0, dtype=torch.int32), (1, 0))
