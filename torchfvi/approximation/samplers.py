"""Ways to place a fixed set of points: the draws of the shocks, or scattered nodes."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchfvi.errors import require_choice, require_count

_OFF_THE_ENDS = 2.0**-31


@dataclass(frozen=True)
class Sampler:
    """A rule for `n` points."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", require_count(f"{type(self).__name__}'s n", self.n))


class PointSet(Sampler):
    """A sampler whose points weigh the same, and can also serve as scattered nodes."""

    def unit_points(self, dimension: int, seed: int) -> Tensor:
        """Points [n, dimension] strictly inside the unit cube, in float64 on the host."""
        raise NotImplementedError

    def scores(self, dimension: int, seed: int) -> Tensor:
        """Standard normal scores [n, dimension]."""
        return torch.special.ndtri(self.unit_points(dimension, seed))

    def weighted(self, dimension: int, seed: int) -> tuple[Tensor, Tensor]:
        """The scores of the draws, and their weights."""
        weights = torch.full((self.n,), 1 / self.n, dtype=torch.float64, device="cpu")
        return self.scores(dimension, seed), weights


class MonteCarlo(PointSet):
    """`n` independent draws, as in the papers. The error falls like 1/√n."""

    def unit_points(self, dimension: int, seed: int) -> Tensor:
        points = np.random.default_rng(seed).random((self.n, dimension))
        return torch.from_numpy(points).clamp(min=2.0**-54)


class Sobol(PointSet):
    """`n` scrambled Sobol points; a power of two is best.

    As draws they come in mirrored pairs, which removes the error in every odd moment.
    """

    def unit_points(self, dimension: int, seed: int) -> Tensor:
        return _sobol(self.n, dimension, seed)

    def scores(self, dimension: int, seed: int) -> Tensor:
        half = torch.special.ndtri(_sobol(max(self.n // 2, 1), dimension, seed))[: self.n // 2]
        return torch.cat([half, -half, half.new_zeros(self.n % 2, dimension)])


def _sobol(count: int, dimension: int, seed: int) -> Tensor:
    require_count("The number of Sobol points", count, most=2**30)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed % 2**64)
        points = engine.draw(count, dtype=torch.float64)
    points[0] = engine.shift.double() / 2**engine.MAXBIT  # It was rounded to the default dtype.
    return points + _OFF_THE_ENDS


class Quadrature(Sampler):
    """`n` nodes per shock: Gauss–Hermite for the normal family, else Gauss–Legendre."""

    def rule(self, gaussian: bool) -> tuple[Tensor, Tensor]:
        """The standard normal scores [n] of one scalar shock, and their weights [n]."""
        if gaussian:
            scores, weights = special.roots_hermitenorm(self.n)
        else:
            levels, weights = special.roots_legendre(self.n)
            scores = special.ndtri((levels + 1) / 2)
        kept = weights > 1e-30
        return torch.from_numpy(scores[kept]), torch.from_numpy(weights[kept] / weights.sum())


@dataclass(frozen=True)
class Density(Sampler):
    """Rust's random operator on `n` nodes, weighted by the model's `log_density`.

    It brings its own nodes, "sobol" or "random", and needs no approximator.
    """

    nodes: str = "sobol"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of nodes", self.nodes, ("sobol", "random"))


def density_nodes(density: Density) -> PointSet:
    return Sobol(density.n) if density.nodes == "sobol" else MonteCarlo(density.n)
