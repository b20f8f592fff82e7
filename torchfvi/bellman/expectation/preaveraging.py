"""Averages that are taken over the nodes once per sweep, ahead of every look-up.

The values v become M v, on a basis with fewer weights per point. M is a product of small matrices,
each on its own factors: the expectation of some exogenous states, or most of a kernel's sum.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.basis import Basis, Factor
from torchfvi.approximation.bending import Shape
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import joined, slices

_DENSE, _KEPT = 256, 2**15
_MOST_NODES = 2**23
_SCRATCH = 2**22


@dataclass
class Part:
    """A matrix from the nodes of some factors to those of the ones that take their place."""

    factors: dict[int, Factor]
    """The new factors, by their places in the basis."""
    matrix: Matrix

    @cached_property
    def _forward(self) -> Tensor | Matrix:
        return self.matrix.dense() if max(self.matrix.shape) <= _DENSE else self.matrix

    @cached_property
    def _backward(self) -> Tensor | Matrix:
        forward = self._forward
        return forward.T if isinstance(forward, Tensor) else forward.transposed()

    def applied(self, grid: Tensor, sizes: list[int], transposed: bool) -> Tensor:
        """`grid` times the matrix along its factors, which then have their `sizes`."""
        matrix, places = self._backward if transposed else self._forward, list(self.factors)
        shape = [sizes[k] if k in places else size for k, size in enumerate(grid.shape)]
        if isinstance(matrix, Tensor) and places[0] >= grid.ndim - len(places):
            return (grid.reshape(-1, matrix.shape[1]) @ matrix.T).view(shape)
        front = list(range(len(places)))
        moved = grid.movedim(places, front)
        flat = matrix @ moved.reshape(matrix.shape[1], -1)
        return flat.view(*(sizes[k] for k in places), *moved.shape[len(places) :]).movedim(
            front, places
        )


def narrowing(basis: Basis, skipped: frozenset[int]) -> list[Part]:
    """The parts of the factors that can be narrowed, other than on the columns `skipped`."""
    parts, size = [], basis.size
    for k, factor in reversed(list(enumerate(basis.factors))):
        found = None if factor.columns[0] in skipped else factor.narrowed()
        if found is not None and size // factor.size * found.factor.size <= _MOST_NODES:
            size = size // factor.size * found.factor.size
            index, weight = found.index.T.contiguous(), found.weight.T.contiguous()
            parts.append(Part({k: found.factor}, Matrix.from_entries(index, weight, factor.size)))
    return parts


class Ahead:
    """The matrix M of some `parts`, which share no factor. Some are a kernel's if it `narrows`."""

    dead: Tensor | None = None
    """The dead nodes before averaging, if they are others after it."""

    def __init__(self, basis: Basis, parts: list[Part], narrows: bool = False) -> None:
        self.sizes, self.parts, self.narrows = basis.sizes, parts, narrows
        self.size = basis.size
        """That of the values before averaging."""
        new = {k: factor for part in parts for k, factor in part.factors.items()}
        factors = [new.get(k, factor) for k, factor in enumerate(basis.factors)]
        self.basis = Basis(basis.space, factors, basis.axes, basis.averages, basis.continuous)
        """Where the averaged values live."""
        self.width = math.prod(math.ceil(len(p.matrix.values) / p.matrix.shape[0]) for p in parts)

    def commutes_with(self, dead: Tensor) -> bool:
        """Whether averaging first gives the same as renormalising over the live nodes first."""
        grid = dead.view(self.sizes)
        return all(
            bool((grid == grid.narrow(k, 0, 1)).all()) for p in self.parts for k in p.factors
        )

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        """M v or Mᵀ v, for finite values [N] or [N, ...]."""
        before, after = self.sizes, self.basis.sizes
        if transposed:
            before, after = after, before
        grid = values.reshape(*before, *values.shape[1:])
        for part in self.parts:
            grid = part.applied(grid, after, transposed)
        return grid.reshape(-1, *values.shape[1:])

    def after(self, rows: Matrix) -> Tensor:
        """rows · M, dense."""
        if self.size <= _DENSE:
            ones = torch.eye(self.size, dtype=rows.values.dtype, device=rows.values.device)
            return rows.dense() @ self.average(ones)
        blocks = (
            rows.part(own.start, own.stop).dense().T.contiguous()
            for own in slices(rows.shape[0], _SCRATCH // self.basis.size)
        )
        return joined([self.average(block, transposed=True).T for block in blocks])

    def to_scipy(self) -> sparse.csr_array:
        """M. A small one is kept, since each new mould would ask for it again."""
        return self._kept if self.size <= _KEPT else self._multiplied_out()

    @cached_property
    def _kept(self) -> sparse.csr_array:
        return self._multiplied_out()

    def _multiplied_out(self) -> sparse.csr_array:
        sizes, product = list(self.sizes), []
        for part in self.parts:
            places = list(part.factors)
            columns = _in_front(sizes, places)
            for k, factor in part.factors.items():
                sizes[k] = factor.size
            rows = _in_front(sizes, places)
            rest = sparse.eye_array(len(rows) // part.matrix.shape[0])
            spread = sparse.kron(part.matrix.to_scipy(), rest, format="coo")
            entries = spread.data, (rows[spread.row], columns[spread.col])
            product.append(sparse.csr_array(entries, spread.shape))
        return reduce(sparse.csr_array.__matmul__, reversed(product))


class Bent(Ahead):
    """From the values to the control points of a `shape`, and then through what is `ahead`."""

    def __init__(self, shape: Shape, ahead: Ahead | None) -> None:
        self.shape, self.ahead, self.dead, self.size = shape, ahead, shape.dead, shape.net.size
        self.basis = shape.net.basis if ahead is None else ahead.basis
        self.width = 2 ** len(shape.net.steps) * (1 if ahead is None else ahead.width)

    @cached_property
    def _steps(self) -> list[Matrix]:
        steps, size = [], self.shape.net.size
        for index, weight in self.shape.entries():
            steps.append(Matrix.from_entries(index, weight, size))
            size = len(index)
        return steps

    @cached_property
    def _backward(self) -> list[Matrix]:
        return [step.transposed() for step in reversed(self._steps)]

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        if transposed and self.ahead is not None:
            values = self.ahead.average(values, transposed)
        for step in self._backward if transposed else self._steps:
            values = step @ values.contiguous()
        return values if transposed or self.ahead is None else self.ahead.average(values)

    def _multiplied_out(self) -> sparse.csr_array:
        steps = [own.to_scipy() for own in (*self._steps, self.ahead) if own is not None]
        return reduce(sparse.csr_array.__matmul__, reversed(steps))


def _in_front(sizes: list[int], places: list[int]) -> np.ndarray:
    """The nodes of a grid of these `sizes`, in the order that has the axes `places` first."""
    numbers = np.arange(math.prod(sizes)).reshape(sizes)
    return np.moveaxis(numbers, places, range(len(places))).reshape(-1)
