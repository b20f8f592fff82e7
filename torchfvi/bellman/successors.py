"""The successors of state-action pairs among the nodes, summed over the shocks.

Parts of the next state that share no shock are independent. Each is summed on its own, with
repeated successors merged, and only then are they multiplied out.
"""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, product, steps_like, strides_of
from torchfvi.bellman.sample import Draws, axes_of, linked
from torchfvi.model.tensors import lattice, take


def successor_parts(
    basis: Basis,
    state: list[Tensor],
    draws: Draws,
    carry: Tensor | None = None,
    dead: Tensor | None = None,
    only: list[int] | None = None,
) -> list[Weights]:
    """Independent parts [E, K, B], whose `product` with strides of one is the whole.

    `carry` [S..., K, B] weighs each draw. With `only`, just those factors are covered, and their
    nodes are numbered among themselves.
    """
    count = len(draws.probabilities)
    if dead is not None and basis.space.intervals:
        parts, sizes, strides = [basis.weights(state, dead)], [basis.size], [1]
    else:
        chosen = range(len(basis.factors)) if only is None else only
        parts = [basis.factors[k].weights(state) for k in chosen]
        sizes = [basis.sizes[k] for k in chosen]
        strides = strides_of(sizes)
    if carry is not None:
        parts.append((parts[0][0].new_zeros([1] * (count + 3)), carry[None]))
        sizes, strides = [*sizes, 1], [*strides, 1]
    summed = []
    for members, axes in linked([axes_of(i, count) | axes_of(w, count) for i, w in parts]):
        own = [sizes[k] for k in members]
        index, weight = _summed(
            product([parts[k] for k in members], strides_of(own)), draws, axes, math.prod(own)
        )
        summed.append((_renumbered(index, own, [strides[k] for k in members]), weight))
    return summed


def multiplied(parts: list[Weights], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The nodes [E, K, B] and the weights [E, K, B] of the product of the parts."""
    index, weight = product(parts, [1] * len(parts))
    if weight is None:
        weight = torch.ones_like(index, dtype=dtype)
    index, weight = torch.broadcast_tensors(index, weight)
    return index, weight


def _summed(part: Weights, draws: Draws, axes: frozenset[int], size: int) -> Weights:
    index, weight = part
    if not axes:
        return index.flatten(0, -3), None if weight is None else weight.flatten(0, -3)
    if weight is not None and not axes_of(index, len(draws.probabilities)):
        return index.flatten(0, -3), draws.expect(weight.movedim(0, -3))
    for j in axes:
        weight = draws.along(j) if weight is None else weight * draws.along(j)
    assert weight is not None
    index, weight = torch.broadcast_tensors(index, weight)
    batch = index.shape[-2:]
    index, weight = _merged(
        index.reshape(-1, math.prod(batch)), weight.reshape(-1, math.prod(batch)), size
    )
    return index.unflatten(1, batch), weight.unflatten(1, batch)


def _merged(index: Tensor, weight: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Entries [E, R] with each repeated node of a column merged into one, and padded with zeros."""
    entries, rows = index.shape
    if entries <= 4:
        return index, weight
    first = index.amin(0)
    span = int((index.amax(0) - first).max()) + 1
    if span <= 2 * entries:
        first = first.clamp(max=size - span)
        slots = index + (steps_like(rows, first[0]) * span - first)
        merged = weight.new_zeros(rows * span).index_add_(0, slots.view(-1), weight.reshape(-1))
        return (first[:, None] + steps_like(span, first[0])).T, merged.view(rows, span).T
    ordered, order = index.T.contiguous().sort(1)
    slots = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
    width = int(slots[:, -1].max()) + 1
    nodes = ordered[:, -1:].repeat(1, width).scatter_(1, slots, ordered)
    return nodes.T, weight.new_zeros(rows, width).scatter_add_(
        1, slots, weight.T.gather(1, order)
    ).T


def _renumbered(index: Tensor, sizes: list[int], strides: list[int]) -> Tensor:
    """From numbers among some factors' own nodes to numbers among all."""
    real = [(size, stride) for size, stride in zip(sizes, strides, strict=True) if size > 1] or [
        (1, 1)
    ]
    last = real[-1][1]
    if [stride for _, stride in real] == [last * s for s in strides_of([size for size, _ in real])]:
        return index if last == 1 else index * last
    offsets = lattice([steps_like(size, index.new_zeros(())) * stride for size, stride in real])
    return take(sum(offsets[1:], offsets[0]), index)
