"""The matrix P of one policy: discounted transition weights from node to node."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from scipy import sparse
from torch import Tensor

from torchfvi.bellman.shard import Shard
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import joined


class Inner(Protocol):
    """A matrix M of averaging weights."""

    @property
    def width(self) -> int:
        """The entries of a row."""

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        """M v, or Mᵀ v."""

    def after(self, rows: Matrix) -> Tensor:
        """rows · M, dense."""

    def to_scipy(self) -> sparse.csr_array: ...


@dataclass
class Chain:
    """P = factor · blocks · M, where the `inner` M is, say, the average over exogenous states."""

    size: int
    blocks: list[Matrix | Callable[[], Matrix]]
    """This process's rows in order. One that did not fit the memory budget is made when needed."""
    factor: float
    inner: Inner | None
    shard: Shard
    on_host: bool
    """Whether the rows are in the CPU's memory."""
    alias: Tensor | None = None
    """[N]: the row that stands in for each, so that dead nodes behave like some live one."""
    conserves: bool = False
    """Whether every row is known to sum to `factor`."""
    series: Any = field(default=None, init=False)
    """An engine's quicker way to `System.sweeps`."""
    room: int = 0
    """The bytes that this process can spare for the other processes' rows."""

    def _matrices(self) -> Iterator[Matrix]:
        return (block if isinstance(block, Matrix) else block() for block in self.blocks)

    @property
    def at_hand(self) -> bool:
        """Whether every row is in this process's memory."""
        return self.shard.count == 1 and all(isinstance(block, Matrix) for block in self.blocks)

    @property
    def whole(self) -> "Chain | None":
        """The chain with every row at hand, if they fit. All the processes must ask together."""
        if self.shard.count == 1:  # Not cached: a cycle would keep the rows until a collection.
            return self if self.at_hand else None
        return self._gathered

    @cached_property
    def _gathered(self) -> "Chain | None":
        needs = sum(b.nbytes if isinstance(b, Matrix) else math.inf for b in self.blocks)
        sizes, rooms = zip(*self.shard.listed((needs, self.room)), strict=True)
        if 3 * sum(sizes) > min(rooms):
            return None
        own = Matrix.stacked(list(self._matrices()))
        parts = self.shard.listed(own.to(torch.device("cpu")))
        return replace(self, blocks=[part.to(own.values.device) for part in parts], shard=Shard())

    @cached_property
    def entries(self) -> int:
        return sum(len(matrix.values) for matrix in self._matrices())

    @property
    def filled(self) -> int:
        """About how many entries P has once it is multiplied out."""
        if self.inner is None:
            return self.entries
        return min(self.entries * self.inner.width, self.size**2)

    def undiscounted_product(self, values: Tensor) -> Tensor:
        """P v / factor."""
        if self.inner is not None:
            values = self.inner.average(values)
        result = self.shard.gather(
            joined([matrix @ values for matrix in self._matrices()]), self.size
        )
        return result if self.alias is None else result.index_select(0, self.alias)

    def __matmul__(self, values: Tensor) -> Tensor:
        return self.undiscounted_product(values).mul_(self.factor)

    def rescaled(self, rows: Tensor | None, columns: Tensor) -> "Chain":
        """With this process's rows and all the columns times these factors. It has no `inner`."""
        blocks: list[Any] = []
        for matrix in self._matrices():
            matrix = matrix.refilled(matrix.values * columns.index_select(0, matrix.columns))
            if rows is not None:
                matrix, rows = matrix.scaled(rows[: matrix.shape[0]]), rows[matrix.shape[0] :]
            blocks.append(matrix)
        return replace(self, blocks=blocks, conserves=False)

    def thinned(self, least: float) -> "Chain | None":
        """Without the entries below `least`, if they are at least two in five."""
        small = sum(int((matrix.values < least).count_nonzero()) for matrix in self._matrices())
        if small < 0.4 * self.entries:
            return None
        return replace(self, blocks=[matrix.thinned(least) for matrix in self._matrices()])

    def dense(self) -> Tensor:
        filled = Matrix.dense if self.inner is None else self.inner.after
        matrix = joined([filled(rows) for rows in self._matrices()]).mul_(self.factor)
        return matrix if self.alias is None else matrix[self.alias]

    def to_scipy(self) -> sparse.csr_array:
        blocks = [matrix.to_scipy() for matrix in self._matrices()]
        matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, "csr")
        matrix.data *= self.factor
        if self.inner is not None:
            matrix = matrix @ self.inner.to_scipy()
        return matrix if self.alias is None else matrix[self.alias.cpu().numpy()]


@dataclass
class Transposed:
    """Pᵀ, for a chain in one process. A dead node's row plays no part."""

    chain: Chain
    factor, conserves, series = 1.0, False, None

    def __post_init__(self) -> None:
        self.size, self.at_hand, self.on_host = (
            self.chain.size,
            self.chain.at_hand,
            self.chain.on_host,
        )

    @property
    def whole(self) -> "Transposed | None":
        return self if self.at_hand else None

    @property
    def entries(self) -> int:
        return self.chain.entries

    @property
    def filled(self) -> int:
        return self.chain.filled

    @cached_property
    def _kept(self) -> list[Matrix | None]:
        return [b.transposed() if isinstance(b, Matrix) else None for b in self.chain.blocks]

    def __matmul__(self, values: Tensor) -> Tensor:
        result, start = values.new_zeros(()), 0
        for kept, block in zip(self._kept, self.chain.blocks, strict=True):
            matrix = kept or block().transposed()  # type: ignore[operator]
            result = result + matrix @ values[start : start + matrix.shape[1]]
            start += matrix.shape[1]
        if self.chain.inner is not None:
            result = self.chain.inner.average(result, transposed=True)
        return result * self.chain.factor

    undiscounted_product = __matmul__

    def dense(self) -> Tensor:
        return self.chain.dense().T

    def to_scipy(self) -> sparse.csr_array:
        return self.chain.to_scipy().T.tocsr()
