"""Evaluating a policy: solving (I − P) x = b by whichever method suits the chain.

Sweeps are quickest on a chain that mixes fast, a sparse LU on one with little fill-in, and
BiCGSTAB lies between and runs on any device. Each solve starts with the cheapest and moves on
once that has cost as much as the next would. No choice depends on a clock, so results repeat.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfvi.bellman.chain import Chain, Transposed
from torchfvi.solvers.elimination import Elimination

_SMALL = 256
"""Up to this many nodes, a dense factorisation beats everything."""

_DENSE = 3000
_SWEEPS = 48
_MOST_PRODUCTS = 20_000
_OVERHEAD = 30_000
"""The fixed cost of one product, in units of one entry of the matrix."""


class LinearSolver:
    """Solves a run of similar systems, and remembers what worked.

    With `relative`, each row of P sums to one and x only matters up to a constant.
    """

    def __init__(self, extrapolate: bool = True, relative: bool = False) -> None:
        self.extrapolate, self.relative = extrapolate or relative, relative
        self._direct_cost: float | None = None
        """In products, once it has been estimated."""
        self._direct_won = False
        self._spent_in_vain = 0
        """The products of the rough solves that left much of their residual."""

    def solve(
        self,
        chain: Chain | Transposed,
        b: Tensor,
        target: float,
        damping: float = 1.0,
        patience: int | None = None,
    ) -> Tensor:
        """An x with ‖b − (I − damping·P) x‖ ≤ `target`, or the best of `patience` sweeps."""
        if chain.at_hand and chain.size <= _SMALL:
            return self._direct(chain, b, damping)
        if chain.at_hand and self._direct_pays(chain, patience):
            return self._direct(chain, b, damping)
        system = _System(chain, damping, self._row_sum(chain, b, damping), self.relative)
        target = max(target, 4 * torch.finfo(b.dtype).eps * b.abs().max().item())
        x, residual = system.sweeps(b, target, patience or _SWEEPS, hopeful=patience is None)
        spent, size = _SWEEPS, system.norm(residual)
        if patience is not None and size > max(target, system.norm(b) / 8):
            self._spent_in_vain += patience
        while patience is None and size > target and spent < _MOST_PRODUCTS:
            if spent > _SWEEPS and spent >= self._cost_of_direct(chain):
                self._direct_won = True
                return self._direct(chain, b, damping)
            step = system.krylov(residual, target, spent)
            after = residual - system.apply(step)
            if system.norm(after) < size:
                x, residual = x + step, after
            if not system.norm(after) < size / 10:
                step, residual = system.sweeps(residual, target, spent, hopeful=False)
                x += step
            spent, size = 3 * spent, system.norm(residual)
        return system.completed(x, residual)

    def _direct_pays(self, chain: Chain | Transposed, patience: int | None) -> bool:
        if not self._direct_won and self._spent_in_vain >= 3 * _SWEEPS:
            self._direct_won = self._cost_of_direct(chain) <= self._spent_in_vain
        return self._direct_won and (
            patience is None or self._cost_of_direct(chain) <= 4 * patience
        )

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

    def _cost_of_direct(self, chain: Chain | Transposed) -> float:
        if not chain.at_hand:
            return math.inf
        if self._direct_cost is None:
            work = chain.size**3 / 30 if chain.size <= _DENSE else math.inf
            if chain.on_host and work > 100 * chain.entries:
                work = min(work, Elimination(chain.to_scipy()).work)
            self._direct_cost = work / (chain.entries + 4 * chain.size + _OVERHEAD)
        return self._direct_cost

    def _direct(self, chain: Chain | Transposed, b: Tensor, damping: float) -> Tensor:
        filled = chain.size <= _DENSE and (not chain.on_host or chain.entries > chain.size**2 / 20)
        if chain.size <= _SMALL or filled:
            matrix = chain.dense().double() * -damping
            matrix.diagonal().add_(1)
            return torch.linalg.solve_ex(matrix, b.double()).result.to(b.dtype)
        solved = Elimination(chain.to_scipy()).solve(b.double().numpy(), damping)
        return torch.from_numpy(solved).to(b.dtype)


class _System:
    """I − damping·P. Where every row of that P sums to `row_sum`, constants need no iterating."""

    def __init__(
        self, chain: Chain | Transposed, damping: float, row_sum: float | None, relative: bool
    ) -> None:
        self.product: Callable[[Tensor], Tensor] = chain.undiscounted_product
        self.factor, self.row_sum, self.relative = chain.factor * damping, row_sum, relative

    def apply(self, x: Tensor) -> Tensor:
        return torch.add(x, self.product(x), alpha=-self.factor)

    def norm(self, residual: Tensor) -> float:
        least, most = (end.item() for end in residual.aminmax())
        return max(-least, most) if self.row_sum is None else (most - least) / 2

    def completed(self, x: Tensor, residual: Tensor) -> Tensor:
        """`x` after one more sweep, which is free, and with the constant that it still lacks."""
        if self.relative:
            return x
        if self.row_sum is None:
            return x + residual
        least, most = (end.item() for end in residual.aminmax())
        return x + residual + (least + most) / 2 * self.row_sum / (1 - self.row_sum)

    def sweeps(self, b: Tensor, target: float, count: int, hopeful: bool) -> tuple[Tensor, Tensor]:
        """The partial sum of b + P b + P² b + …, and its residual.

        If `hopeful`, it stops as soon as its rate shows that it will not get there in time.
        """
        x, term, size = torch.zeros_like(b), b, self.norm(b)
        owed = 1.0  # The factor that `term` lacks, which saves a pass over it for each product.
        # A norm costs as much as a small product, and far less than a large one.
        stride = 4 if len(b) < 10_000 else 2
        for done in range(0, count, stride):
            if size <= target:
                break
            for _ in range(stride):
                if self.relative:
                    # Half a step, so that a periodic chain settles too.
                    x.add_(term, alpha=0.5)
                    term = torch.add(term, self.product(term), alpha=self.factor).mul_(0.5)
                else:
                    x.add_(term, alpha=owed)
                    term, owed = self.product(term), owed * self.factor
            before, size = size, self.norm(term) * owed
            if (
                hopeful
                and done >= 8
                and size * (size / before) ** ((count - done) / stride) > target
            ):
                break
        return x, term * owed

    def krylov(self, b: Tensor, target: float, count: int) -> Tensor:
        """The best iterate of BiCGSTAB (van der Vorst, 1992) within `count` products."""

        def centred(vector: Tensor) -> Tensor:
            return vector if self.row_sum is None else vector - vector.mean()

        scale = self.norm(b)
        r = centred(b / scale)
        best = x = torch.zeros_like(b)
        # A fixed, irregular shadow vector: with b itself, a sparse b breaks the method down.
        shadow = (
            r
            + torch.arange(len(b), dtype=b.dtype, device=b.device).square_().sin_()
            * r.square().mean().sqrt()
        )
        p, rho, smallest = r, shadow.dot(r).item(), 1.0
        for _ in range(count // 2):
            v = centred(self.apply(p))
            alpha = rho / (shadow.dot(v).item() or math.nan)
            if not abs(alpha) < 1e30:
                break
            s = torch.add(r, v, alpha=-alpha)
            t = centred(self.apply(s))
            omega = t.dot(s).item() / (t.dot(t).item() or 1.0)
            x = torch.add(x, p, alpha=alpha).add_(s, alpha=omega)
            r = s.sub_(t, alpha=omega)
            size, before, rho = self.norm(r), rho, shadow.dot(r).item()
            if size < smallest:
                best, smallest = x, size
            if size * scale <= target / 2 or not size < 1e8 or before * omega == 0:
                break
            p = torch.add(p, v, alpha=-omega).mul_(rho / before * alpha / omega).add_(r)
        return best * scale
