"""Adding up the weights that the draws of one state and action put on the same nodes."""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Weights, product, steps_like, strides_of
from torchfvi.model.tensors import common_shape, lattice


def merged(parts: list[Weights], sizes: list[int], entries: int) -> Weights:
    """The product [E, K, B] of `parts` [W, S..., K, B] on factors of these `sizes`, summed over S.

    The first part has weights. `entries` counts those of one pair, before merging.
    """
    if entries > 4 and (boxed := _boxed(parts, sizes, entries)) is not None:
        return boxed
    whole = torch.broadcast_tensors(*product(parts, strides_of(sizes)))
    index, weight = (tensor.flatten(0, -3) for tensor in whole)
    if entries <= 4:
        return index, weight
    nodes, sums = _by_sorting(index.flatten(1), weight.flatten(1))
    return nodes.unflatten(1, index.shape[1:]), sums.unflatten(1, index.shape[1:])


def flat_index(indices: list[Tensor], strides: list[int]) -> Tensor:
    """The sum of each index times its stride."""
    first, *rest = (i if s == 1 else i * s for i, s in zip(indices, strides, strict=True))
    return sum(rest, first)


def _boxed(parts: list[Weights], sizes: list[int], entries: int) -> Weights | None:
    """The weights on a box of nodes about each pair's successors; None if most of it is empty."""
    firsts, spans = [], []
    for (index, _), size in zip(parts, sizes, strict=True):
        listed = index.flatten(0, -3)
        first = listed.amin(0)
        spans.append(int((listed.amax(0) - first).max()) + 1)
        firsts.append(first.clamp_(max=size - spans[-1]))
    if math.prod(spans) > 2 * entries:
        return None
    widths = [len(index) for index, _ in parts]
    # The box is cut in two where the fewest weights are left to place.
    placed = {k: math.prod(widths[:k]) + math.prod(widths[k:]) for k in range(1, len(parts))}
    cut = min(placed, key=placed.__getitem__, default=0)
    if cut and 3 * placed[cut] + math.prod(spans) / 32 <= math.prod(widths):
        sums = _by_product(parts, firsts, spans, cut)
    else:
        sums = _by_scattering(parts, firsts, spans)
    strides = strides_of(sizes)
    box = flat_index(lattice([steps_like(n, firsts[0].new_zeros(())) for n in spans]), strides)
    return (flat_index(firsts, strides)[..., None] + box).movedim(-1, 0), sums.movedim(-1, 0)


def _by_scattering(parts: list[Weights], firsts: list[Tensor], spans: list[int]) -> Tensor:
    """The sums [K, B, box]."""
    slots, weight = product(parts, strides_of(spans))
    assert weight is not None
    batch, volume = common_shape([slots.shape[-2:], weight.shape[-2:]]), math.prod(spans)
    starts = steps_like(math.prod(batch), slots.new_zeros(())).view(batch) * volume
    slots = slots + (starts - flat_index(firsts, strides_of(spans)))
    slots, weight = torch.broadcast_tensors(slots, weight)
    sums = weight.new_zeros(*batch, volume)
    sums.view(-1).index_add_(0, slots.reshape(-1), weight.reshape(-1))
    return sums


def _by_product(parts: list[Weights], firsts: list[Tensor], spans: list[int], cut: int) -> Tensor:
    """The same as a matrix product over the draws, which never multiplies wide factors out."""
    shape = common_shape([t.shape[1:] for part in parts for t in part if t is not None])
    sides = []
    for own in (slice(cut), slice(cut, None)):
        slots, weight = product(parts[own], strides_of(spans[own]))
        assert weight is not None
        slots = (slots - flat_index(firsts[own], strides_of(spans[own]))).long()
        slots, weight = (
            t.expand(-1, *shape).flatten(1, -3).permute(2, 3, 1, 0) for t in (slots, weight)
        )
        side = weight.new_zeros(*weight.shape[:3], math.prod(spans[own]))
        sides.append(side.scatter_add_(3, slots, weight))
    return (sides[0].mT @ sides[1]).flatten(2)


def _by_sorting(index: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Entries [E, R] with each repeated node of a column merged into one, and padded with zeros."""
    ordered, order = index.T.contiguous().sort(1)
    slots = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
    width = int(slots[:, -1].max()) + 1
    nodes = ordered[:, -1:].repeat(1, width).scatter_(1, slots, ordered)
    sums = weight.new_zeros(len(slots), width).scatter_add_(1, slots, weight.T.gather(1, order))
    return nodes.T, sums.T
