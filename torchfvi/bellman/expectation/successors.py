"""The successors of state-action pairs among the nodes, summed over the shocks.

Parts of the next state that share no shock are independent. Each is summed on its own, with
repeated successors merged, and only then are they multiplied out.
"""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, product, steps_like, strides_of
from torchfvi.bellman.expectation.merging import flat_index, merged
from torchfvi.bellman.expectation.sample import Draws, axes_of, linked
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
    return merged(parts, sizes, entries)


def _renumbered(index: Tensor, sizes: list[int], strides: list[int]) -> Tensor:
    """From numbers among some factors' own nodes to numbers among all."""
    real = [(size, stride) for size, stride in zip(sizes, strides, strict=True) if size > 1] or [
        (1, 1)
    ]
    last = real[-1][1]
    if [stride for _, stride in real] == [last * s for s in strides_of([size for size, _ in real])]:
        return index if last == 1 else index * last
    steps = lattice([steps_like(size, index.new_zeros(())) for size, _ in real])
    return take(flat_index(steps, [stride for _, stride in real]), index)
