"""Solving (I − P) x = b by products with P alone, which works on any device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfvi.bellman.transition_matrix import Chain, Transposed
from torchfvi.model.tensors import read


class System:
    """I − damping·P. Where every row of that P sums to `row_sum`, constants need no iterating."""

    def __init__(
        self, chain: Chain | Transposed, damping: float, row_sum: float | None, relative: bool
    ) -> None:
        self.product: Callable[[Tensor], Tensor] = chain.undiscounted_product
        self.factor, self.row_sum, self.relative = chain.factor * damping, row_sum, relative
        self.series = chain.series

    def apply(self, x: Tensor) -> Tensor:
        return torch.add(x, self.product(x), alpha=-self.factor)

    def norm(self, residual: Tensor) -> float:
        return self._spread(*read(*residual.aminmax()))

    def _spread(self, least: float, most: float) -> float:
        return max(-least, most) if self.row_sum is None else (most - least) / 2

    def completed(self, x: Tensor, residual: Tensor) -> Tensor:
        """`x` after one more sweep, which is free, and with the constant that it still lacks."""
        if self.relative:
            return x
        if self.row_sum is None:
            return x + residual
        least, most = residual.aminmax()
        return x + residual + (least + most) / 2 * self.row_sum / (1 - self.row_sum)

    def sweeps(self, b: Tensor, target: float, count: int, hopeful: bool) -> tuple[Tensor, Tensor]:
        """The partial sum of b + P b + P² b + …, and its residual.

        If `hopeful`, it stops as soon as its rate shows that it will not get there in time.
        """
        if self.series is not None and not self.relative:
            return self.series(b, self.factor, target, count, hopeful, self.row_sum is not None)
        x, term, size = torch.zeros_like(b), b, self.norm(b)
        owed = 1.0  # The factor that `term` lacks, which saves a pass over it for each product.
        # A norm costs as much as a small product, and far less than a large one.
        # Off the host it is a wait.
        stride = 16 if not b.is_cpu else 4 if len(b) < 10_000 else 2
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
            along, square = read(t.dot(s), t.dot(t))
            omega = along / (square or 1.0)
            x = torch.add(x, p, alpha=alpha).add_(s, alpha=omega)
            r = s.sub_(t, alpha=omega)
            before, (least, most, rho) = rho, read(*r.aminmax(), shadow.dot(r))
            size = self._spread(least, most)
            if size < smallest:
                best, smallest = x, size
            if size * scale <= target / 2 or not size < 1e8 or before * omega == 0:
                break
            p = torch.add(p, v, alpha=-omega).mul_(rho / before * alpha / omega).add_(r)
        return best * scale
