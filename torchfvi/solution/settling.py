"""Where a chain's mass settles, and how that changes when the chain does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from torchfvi.model.linear_maps import linear_map
from torchfvi.solvers.ergodic import series, stationary_shares

Push = Callable[[Tensor], Tensor]
"""One step of a mass [N], with the gradient of the step."""

_LEAK = 1e-10
"""What makes I − P regular on a closed class."""


def within(
    matrix: sparse.csr_array, classes: list[np.ndarray], like: Tensor, push: Push | None
) -> Tensor:
    """The stationary distribution of each closed class, side by side in one vector [N]."""
    shares = np.zeros(matrix.shape[0])
    for nodes in classes:
        shares[nodes] = stationary_shares(matrix[nodes][:, nodes]) if len(nodes) > 1 else 1
    found = torch.from_numpy(shares).to(like)
    if push is None:
        return found
    if len(classes) == 1:
        # Mass may begin to spill onto nodes that have none, and from which it comes back.
        found = _Implied.apply(push(found), found, matrix, _reach(matrix.T, classes[0]), 1 - _LEAK)
        return found / found.sum()
    found = _Implied.apply(push(found), found, matrix, np.concatenate(classes), 1 - _LEAK)
    return found / _class_sums(found, classes).where(found > 0, 1)


def reborn(
    matrix: sparse.csr_array, classes: list[np.ndarray], born: Tensor, push: Push | None
) -> Tensor:
    """The long run [N], where whoever leaves the chain starts again as those `born` [N] do.

    If some reach a closed class then in the end all do, in the proportions of one generation.
    """
    first = born.detach().cpu().double().numpy()
    passing, is_open = np.zeros(len(first), bool), np.ones(len(first), bool)
    passing[_reach(matrix, first.nonzero()[0])] = True
    for nodes in classes:
        is_open[nodes] = False
    classes = [nodes for nodes in classes if passing[nodes[0]]]
    if len(classes) == 1:
        return within(matrix, classes, born, push)
    nodes, time = (passing & is_open).nonzero()[0], np.zeros(len(first))
    if len(nodes):
        time[nodes] = series(matrix[nodes][:, nodes].T.tocsr(), first[nodes]).clip(0)
    spent = torch.from_numpy(time).to(born)
    if push is not None and len(nodes):
        spent = _Implied.apply(born + push(spent), spent, matrix, is_open.nonzero()[0], 1.0)
    if classes:
        moved = push(spent) if push and len(nodes) else torch.from_numpy(time @ matrix).to(born)
        spent = within(matrix, classes, born, push) * _class_sums(born + moved, classes)
    return spent / spent.sum()


def _reach(matrix: Any, sources: np.ndarray) -> np.ndarray:
    """The nodes that can be reached from the `sources`."""
    steps = csgraph.dijkstra(matrix, indices=sources, unweighted=True, min_only=True)
    return np.isfinite(steps).nonzero()[0]


def _class_sums(mass: Tensor, classes: list[np.ndarray]) -> Tensor:
    """At each node [N], the mass of its whole class."""
    labels = np.zeros(len(mass), int)
    for k, nodes in enumerate(classes):
        labels[nodes] = k + 1
    index = torch.from_numpy(labels).to(mass.device)
    return mass.new_zeros(len(classes) + 1).index_add(0, index, mass)[index]


class _Implied(torch.autograd.Function):
    """The `mass` m = b + Pᵀ m on some nodes. It changes by (I − Pᵀ)⁻¹ times what `step` does."""

    @staticmethod
    def forward(context: Any, step: Tensor, mass: Tensor, *system: Any) -> Tensor:
        context.system = system
        return mass.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        matrix, nodes, damping = context.system

        def summed(own: sparse.csr_array, b: Tensor) -> Tensor:
            found, given = np.zeros(len(b)), b.cpu().double().numpy()[nodes]
            found[nodes] = series(own.tocsr(), given, damping)
            return torch.from_numpy(found).to(b)

        own = matrix[nodes][:, nodes]
        found = linear_map(gradient, partial(summed, own), partial(summed, own.T))
        return found, None, None, None, None
