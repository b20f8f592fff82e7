"""Steps with discounts of their own, which may exceed the model's, and 1.

What counts is how they compound. A policy with the matrix P has a value if its *duration*,
m = 1 + P 1 + P² 1 + …, is finite, and a residual d then moves that value by at most ‖d‖ max m.
So 1 − 1 / max m takes the place of β in every bound. Any m > 0 with m − P m ≥ c > 0 proves that
the duration is at most m / c, however roughly m was found.
"""

import math

import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.run import Run, Sweep

_PATIENCE = 10
"""The iterations in a row that one policy without a value is given, to make way for another."""
_GROWTH = 100.0


def effective_discount(chain: Chain, like: Tensor, enough: float, damping: float = 1.0) -> float:
    """The one discount that lasts as long as the chain's do; inf if they never fade.

    Where no row sums to more than `enough`, that is the answer.
    """
    ones = torch.ones_like(like)
    heaviest = damping * (chain @ ones).max().item()
    if heaviest <= enough + (1 - enough) / 64:
        return max(heaviest, enough)
    known = heaviest if heaviest < 1 - 64 * torch.finfo(like.dtype).eps else math.inf
    try:
        duration = LinearSolver(extrapolate=False).solve(chain, ones, 0.01, damping)
    except (RuntimeError, LinAlgError):  # I − P is singular.
        return known
    margin, longest = (duration - damping * (chain @ duration)).min(), duration.max()
    if not (duration.min() > 0 and margin > 8 * torch.finfo(like.dtype).eps * longest):
        return known
    return max(min(known, 1 - (margin / longest).item()), enough)


class Compounding:
    """Follows the discounts of a run's policies, each times `damping`."""

    def __init__(self, run: Run, damping: float = 1.0) -> None:
        self.run, self.damping = run, damping
        self.applies = run.operator.discretisation.structure.discounts and run.basis.averages
        self.discount = run.problem.discount * damping
        """The effective discount of the last policy that had one."""
        self.endless = False
        """Whether the last policy's discounts never fade."""
        self.chain: Chain | None = None
        self._stays = 0

    def follow(self, sweep: Sweep) -> None:
        """Take in the policy of the last sweep."""
        run, self.chain = self.run, None
        if not (self.applies and sweep.comparable):
            return
        self.chain, least = run.chain(), run.problem.discount * self.damping
        found = effective_discount(self.chain, sweep.new, least, self.damping)
        self.endless = found == math.inf
        self.discount = self.discount if self.endless else found
        self._stays = self._stays + 1 if self.endless and not run.changed else 0

    def advance(self, sweep: Sweep) -> bool:
        """Follow a policy without a value for a while, in the hope that a better one then shows.

        Returns whether there is still hope.
        """
        assert self.chain is not None
        step = term = sweep.residual
        for _ in range(16 * 2**self._stays):
            term = self.damping * (self.chain @ term)
            step = step + term
            if not 0 < term.abs().max().item() < _GROWTH * sweep.size:
                break
        room = torch.finfo(step.dtype).max ** 0.8
        hopeful = self._stays < _PATIENCE and step.abs().max().item() < room
        self.run.move_to(self.run.values + step if hopeful else self.run.values)
        return hopeful

    @property
    def failure(self) -> str:
        run = self.run
        assert self.chain is not None
        weights = torch.ones_like(run.values)
        for _ in range(64):
            weights = self.chain @ (weights / weights.max())
        return (
            f"{run.problem.name} has no finite value: from "
            f"{run.basis.describe(int(weights.argmax()))}, the discounts of the best policy's "
            "steps compound without end. A step's discount may exceed 1, but their expected "
            "product must fade. Lower the discount or the growth, or give the model a horizon."
        )
