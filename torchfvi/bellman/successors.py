"""The successors of state-action pairs among the nodes, summed over the shocks.

Parts of the next state that share no shock are independent. Each is summed on its own, with
repeated successors merged, and only then are they multiplied out.
"""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, product, steps_like, strides_of
from torchfvi.bellman.sample import Draws, axes_of, linked
from torchfvi.model.tensors import common_shape, lattice, take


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
        index, weight = _summed([parts[k] for k in members], own, draws, axes)
        summed.append((_renumbered(index, own, [strides[k] for k in members]), weight))
    return summed


def multiplied(parts: list[Weights], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The nodes [E, K, B] and the weights [E, K, B] of the product of the parts."""
    index, weight = product(parts, [1] * len(parts))
    if weight is None:
        weight = torch.ones_like(index, dtype=dtype)
    index, weight = torch.broadcast_tensors(index, weight)
    return index, weight


def _summed(parts: list[Weights], sizes: list[int], draws: Draws, axes: frozenset[int]) -> Weights:
    """The product of the `parts`, on factors of these `sizes`, summed over the shock `axes`."""
    strides, count = strides_of(sizes), len(draws.probabilities)
    if not any(axes_of(index, count) for index, _ in parts):
        index, weight = product(parts, strides)
        if weight is not None:
            weight = draws.expect(weight.movedim(0, -3)) if axes else weight.flatten(0, -3)
        return index.flatten(0, -3), weight
    masses = [draws.along(j) for j in sorted(axes)]
    mass = math.prod(masses[1:], start=masses[0])
    index, weight = parts[0]
    parts = [(index, mass[None] if weight is None else weight * mass), *parts[1:]]
    entries = math.prod(len(index) for index, _ in parts) * math.prod(mass.shape[:-2])
    if entries > 4 and (boxed := _boxed(parts, sizes, entries)) is not None:
        return boxed
    index, weight = (t.flatten(0, -3) for t in torch.broadcast_tensors(*product(parts, strides)))
    if entries <= 4:
        return index, weight
    nodes, merged = _merged(index.flatten(1), weight.flatten(1))
    return nodes.unflatten(1, index.shape[1:]), merged.unflatten(1, index.shape[1:])


def _boxed(parts: list[Weights], sizes: list[int], entries: int) -> Weights | None:
    """The weights on a box of nodes about each pair's successors; None if most of it is empty."""
    firsts, spans = [], []
    for (index, _), size in zip(parts, sizes, strict=True):
        listed = index.flatten(0, -3)
        first = listed.amin(0)
        spans.append(int((listed.amax(0) - first).max()) + 1)
        firsts.append(first.clamp_(max=size - spans[-1]))
    volume, strides, inner = math.prod(spans), strides_of(sizes), strides_of(spans)
    if volume > 2 * entries:
        return None
    slots, weight = product(parts, inner)
    assert weight is not None
    batch = common_shape([slots.shape[-2:], weight.shape[-2:]])
    starts = steps_like(math.prod(batch), slots.new_zeros(())).view(batch) * volume
    slots, weight = torch.broadcast_tensors(slots + (starts - _dot(firsts, inner)), weight)
    merged = weight.new_zeros(*batch, volume)
    merged.view(-1).index_add_(0, slots.reshape(-1), weight.reshape(-1))
    box = _dot(lattice([steps_like(span, slots.new_zeros(())) for span in spans]), strides)
    return (_dot(firsts, strides)[..., None] + box).movedim(-1, 0), merged.movedim(-1, 0)


def _dot(indices: list[Tensor], strides: list[int]) -> Tensor:
    first, *rest = (i if s == 1 else i * s for i, s in zip(indices, strides, strict=True))
    return sum(rest, first)


def _merged(index: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Entries [E, R] with each repeated node of a column merged into one, and padded with zeros."""
    rows = index.shape[1]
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
    steps = lattice([steps_like(size, index.new_zeros(())) for size, _ in real])
    return take(_dot(steps, [stride for _, stride in real]), index)
