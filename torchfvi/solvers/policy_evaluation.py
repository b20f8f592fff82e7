"""Evaluating a policy: solving (I − P) x = b by whichever method suits the chain.

Sweeps are quickest on a chain that mixes fast, an LU on one with little fill-in, and
BiCGSTAB lies between and runs on any device. Each solve starts with the cheapest and moves on
once that has cost as much as the next would. No choice depends on a clock, so results repeat.
The LU is done on the host, wherever the rows are, and by each process where several share them.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.bellman.transition_matrix import Chain, Transposed
from torchfvi.solvers.krylov import System
from torchfvi.solvers.sparse_lu import Elimination

_SMALL = 256
"""Up to this many nodes, a dense factorisation beats everything."""

_DENSE = 3000
_MOST_FILLED = 2**25
_SWEEPS = 48
_WIDE = 24
_MOST_PRODUCTS = 20_000
_BEFORE_GATHERING = 400
_OVERHEAD = 30_000
"""The fixed cost of one product, in units of one entry of the matrix."""

_DEVICE_SPEED = 16
"""A guess at how many entries an accelerator multiplies while the host does one."""


class LinearSolver:
    """Solves a run of similar systems, and remembers what worked.

    With `relative`, each row of P sums to one and x only matters up to a constant.
    """

    def __init__(self, extrapolate: bool = True, relative: bool = False) -> None:
        self.extrapolate, self.relative = extrapolate or relative, relative
        self._direct_cost, self._is_floor = 0.0, True
        """In products, and whether that is only a floor under it."""
        self._direct_won = self._light_won = False
        self._spent_in_vain = 0
        """The products of the rough solves that left much of their residual."""
        self.gave_up = False
        """Whether some solve without a `patience` ended far from its target."""

    def solve(
        self,
        chain: Chain | Transposed,
        b: Tensor,
        target: float,
        damping: float = 1.0,
        patience: int | None = None,
    ) -> Tensor:
        """An x with ‖b − (I − damping·P) x‖ ≤ `target`, or the best of `patience` sweeps."""
        if (chain.size <= _SMALL or self._direct_pays(chain, patience)) and chain.whole:
            return self._direct(chain.whole, b, damping)
        system = System(chain, damping, self._row_sum(chain, b, damping), self.relative)
        target = max(target, 4 * torch.finfo(b.dtype).eps * b.abs().max().item())
        count = patience or (0 if self._light_won else _SWEEPS)
        x, residual = system.sweeps(b, target, count, hopeful=patience is None)
        spent, size = _SWEEPS, system.norm(residual)
        if patience is not None:
            self._spent_in_vain += patience * (size > max(target, system.norm(b) / 8))
            return system.completed(x, residual)
        light = self._lightened(chain, b, damping) if size > target else None
        self._light_won = False
        while light is not None and size > target:
            step = self._light.solve(light, residual, max(target / 2, size / 1000), damping)
            after = residual - system.apply(step)
            self._light_won = system.norm(after) < size / 2
            if not self._light_won:
                break
            x, residual, size = x + step, after, system.norm(after)
        while size > target and spent < _MOST_PRODUCTS:
            if spent > _SWEEPS and self._direct_within(chain, spent) and chain.whole:
                self._direct_won = True
                return self._direct(chain.whole, b, damping)
            step = system.krylov(residual, target, spent)
            after = residual - system.apply(step)
            if system.norm(after) < size:
                x, residual = x + step, after
            if not system.norm(after) < size / 10:
                step, residual = system.sweeps(residual, target, spent, hopeful=False)
                x += step
            spent, size = 3 * spent, system.norm(residual)
        self.gave_up |= size > 100 * target
        return system.completed(x, residual)

    @cached_property
    def _light(self) -> "LinearSolver":
        return LinearSolver(self.extrapolate)

    def _lightened(self, chain: Chain | Transposed, like: Tensor, damping: float) -> Chain | None:
        """A stand-in without the many tiny entries of a kernel's tails, to be corrected for."""
        if not (isinstance(chain, Chain) and chain.at_hand) or self.relative:
            return None
        if chain.entries < max(_WIDE * chain.size, 30 * _OVERHEAD):
            return None
        leak = 1 - damping * (chain @ torch.ones_like(like)).max().item()
        return chain.thinned(leak / 100) if leak > 0 else None

    def _direct_pays(self, chain: Chain | Transposed, patience: int | None) -> bool:
        if not self._direct_won and self._spent_in_vain >= 3 * _SWEEPS:
            self._direct_won = self._direct_within(chain, self._spent_in_vain)
        return self._direct_won and (patience is None or self._direct_cost <= 4 * patience)

    def _row_sum(self, chain: Chain | Transposed, like: Tensor, damping: float) -> float | None:
        """The sum of every row, if they all have the same and that may be used."""
        if not self.extrapolate:
            return None
        if chain.conserves:
            return chain.factor * damping
        least, most = (end.item() * damping for end in (chain @ torch.ones_like(like)).aminmax())
        close = most - least <= max(
            1e-3 * (1 - most), 64 * torch.finfo(like.dtype).eps * self.relative
        )
        return (least + most) / 2 if close or self.relative else None

    def _direct_within(self, shared: Chain | Transposed, products: float) -> bool:
        """Whether a direct solve costs no more than so many `products`."""
        if not shared.at_hand and products < _BEFORE_GATHERING:
            return False
        if self._is_floor and self._direct_cost <= products and (chain := shared.whole):
            speed = 1 if chain.on_host else _DEVICE_SPEED
            each = (chain.entries + 4 * chain.size) / speed + _OVERHEAD
            work, self._is_floor = chain.size**3 / 30 if chain.size <= _DENSE else math.inf, False
            fits = chain.filled <= max(8 * chain.entries, _MOST_FILLED)
            if fits and work > 100 * chain.filled:
                found, is_floor = 10.0 * chain.filled, True  # What it takes to multiply P out.
                if found <= products * each:
                    sparse = Elimination(chain.to_scipy(), products * each)
                    found, is_floor = sparse.work, sparse.is_floor
                if found < work:
                    work, self._is_floor = found, is_floor
            self._direct_cost = work / each
        return self._direct_cost <= products and shared.whole is not None

    def _direct(self, chain: Chain | Transposed, b: Tensor, damping: float) -> Tensor:
        filled = chain.size <= _DENSE and chain.filled > chain.size**2 / 20
        if chain.size <= _SMALL or filled:
            matrix = chain.dense().double() * -damping
            matrix.diagonal().add_(1)
            return torch.linalg.solve_ex(matrix, b.double()).result.to(b.dtype)
        solved = Elimination(chain.to_scipy()).solve(b.cpu().double().numpy(), damping)
        return torch.from_numpy(solved).to(b.device, b.dtype)
