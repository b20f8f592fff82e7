"""The experiments of Pál and Stachurski (2013) and of Stachurski (2006), as plain numbers."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

import torchfvi as fvi
from torchfvi_envs.economics import CommodityStorage, Growth, LinearQuadratic

ITERATES = (1, 2, 3, 5, 10, 20, 40)
TABLE_1 = {
    "Linear": (4.320550, 1.994024, 1.158638, 0.760378, 0.561770, 0.336299, 0.120558),
    "Nearest": (4.320550, 1.733695, 1.113960, 0.750628, 0.557302, 0.334070, 0.120358),
    "h = 0.25": (7.429569, 1.122005, 0.975892, 0.827461, 0.635096, 0.380245, 0.136313),
    "h = 0.5": (8.456384, 1.153222, 1.076373, 0.963558, 0.745225, 0.446194, 0.159954),
    "h = 0.75": (8.921369, 1.200513, 1.062914, 0.949328, 0.734479, 0.439760, 0.157648),
}
CHEBYSHEV = (2.476053, 2.624954, 3.449942, 7.880053, 62.249318, 3888.390044, 15171910.88)
AVERAGERS = {
    "Linear": fvi.Linear(150),
    "Nearest": fvi.Nearest(150),
    **{f"h = {h}": fvi.Kernel(150, bandwidth=h) for h in (0.25, 0.5, 0.75)},
}
TABLE_2 = {
    0.9: ((0.00294547, 0.00230056), (0.00294443, 0.00230019)),
    0.925: ((0.00294097, 0.00229881), (0.00293989, 0.00229842)),
    0.95: ((0.00293646, 0.00229704), (0.00293534, 0.00229664)),
    0.975: ((0.00293194, 0.00229528), (0.00293078, 0.00229486)),
}
"""By β: the printed Var(w) and Cov(w, y), under the exact policy and under the fitted one."""

_BURN_IN = 10


@contextlib.contextmanager
def as_printed() -> Iterator[None]:
    """The papers' set-ups leave the box and fit polynomials, and `solve` warns of both."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.BoxWarning)
        warnings.filterwarnings("ignore", "Chebyshev is not an averager")
        yield


def growth_iterate(approximator: Any, iterations: int | None, seed: int = 0) -> fvi.Solution:
    """Value iteration from ln y, in the set-up of Table 1."""
    polynomial = isinstance(approximator, fvi.Chebyshev)
    with as_printed():
        return fvi.solve(
            Growth(low=1e-5, high=1.0, log=False),
            approximator=approximator,
            sampler=fvi.Quadrature(5) if polynomial else fvi.MonteCarlo(100),
            search=fvi.Search(scan=9, tolerance=1e-2),
            method="value",
            iterations=iterations,
            initial=lambda x: x.y.log(),
            seed=seed,
            progress=False,
        )


def distances(approximator: Any, seeds: int, iterations: int = 40) -> np.ndarray:
    """The distance between successive iterates [iterations], as a mean over seeds."""
    return np.mean([growth_iterate(approximator, iterations, s).history for s in range(seeds)], 0)


def moments(beta: float, periods: int = 5000) -> tuple[np.ndarray, np.ndarray]:
    """Var(w) and Cov(w, y) under the exact policy and the fitted one, on the same shocks."""
    model = LinearQuadratic(beta)
    with as_printed():
        fitted = fvi.solve(
            model,
            approximator=fvi.Kernel(20),
            sampler=fvi.MonteCarlo(100),
            search=fvi.Search(scan=5, tolerance=1e-6),
            method="value",
            iterations=5,
        )

    def under(policy: Any) -> np.ndarray:
        paths = fvi.simulate(policy, model, episodes=periods // 50, steps=_BURN_IN + 50)
        kept = [paths[name][:, _BURN_IN + 1 :].flatten() for name in ("w", "y")]
        return torch.stack(kept).cov()[0].numpy()

    return under(lambda x: {"i": model.exact_policy(x.w, x.y)}), under(fitted)


def sampling_errors(kind: Any, draws: tuple[int, ...], seeds: int) -> np.ndarray:
    """For each number of draws, the mean over seeds of the value's largest error from sampling.

    The nodes stay the same, and a very fine quadrature stands for the exact expectation. The growth
    model would flatter `Sobol`: its value is linear in the normal shock, so mirrored pairs of
    draws make no error at all.
    """

    def values(sampler: Any, seed: int) -> Tensor:
        options = {"approximator": fvi.Linear(16), "search": fvi.Search(scan=9, tolerance=1e-4)}
        solution = fvi.solve(CommodityStorage(low=0.2), sampler=sampler, seed=seed, **options)
        return solution.value(solution.nodes)

    exact = values(fvi.Quadrature(4000), 0)
    errors = [[(values(kind(n), s) - exact).abs().max() for s in range(seeds)] for n in draws]
    return np.mean(errors, 1)


def slope(draws: tuple[int, ...], errors: np.ndarray) -> float:
    """The least-squares slope on log axes."""
    return np.polyfit(np.log(draws), np.log(errors), 1)[0]


class GrowthBounds:
    """Stachurski's bounds on the loss of a `Linear` solution of the growth model, and that loss.

    The bounds need exact expectations. So the shock is taken to be five Gauss–Hermite points,
    under which the closed form still holds and the optimal policy never leaves the box.
    """

    def __init__(self, points: int) -> None:
        self.model, self.points = Growth(low=0.1, high=2.0, log=False), points
        self.beta, self.y = self.model.discount, np.linspace(0.1, 2.0, 8 * (points - 1) + 1)
        scores, weights = special.roots_hermitenorm(5)
        self.z, self.weights = np.exp(self.model.sigma * scores), weights / weights.sum()
        self.exact = self.model.exact_value(torch.from_numpy(self.y)).numpy()
        self.solution = self.iterate(250)

    def iterate(self, iterations: int) -> fvi.Solution:
        options = {"approximator": fvi.Linear(self.points), "sampler": fvi.Quadrature(5)}
        with as_printed():  # The first iterates save nothing, and so leave the box.
            return fvi.solve(self.model, method="value", iterations=iterations, **options)

    def step(self, solution: fvi.Solution, values: np.ndarray) -> np.ndarray:
        """T_π of `values` on the test points, for the solution's policy π."""
        k = solution.policy(self.y[:, None])[:, 0].numpy()
        return np.log(self.y - k) + self.beta * self.expected(k, values)

    def expected(self, k: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(self.z * k[:, None] ** self.model.alpha, self.y, values) @ self.weights

    def misfit(self, w: np.ndarray) -> float:
        """‖w − A w‖. Every eighth test point is a node."""
        return np.abs(w - np.interp(self.y, self.y[::8], w[::8])).max()

    def bounds(self) -> tuple[float, float]:
        """The bound that needs every T vₖ, and the one that needs only V*."""
        # An iterate's shape settles at the rate αβ, and a constant does not change its misfit.
        iterates = [*map(self.iterate, range(1, 13)), self.solution]
        images = [self.step(v, v.value(self.y[:, None]).numpy()) for v in iterates]
        worst = max(map(self.misfit, [self.exact, np.log(self.y), *images]))
        last, patience = self.beta * self.solution.history[-1], 1 - self.beta
        return 2 * (last + worst) / patience, 2 * (last + self.misfit(self.exact)) / patience**2

    def loss(self) -> float:
        """max(V* − V_π): the discounted sum of what each step loses against the closed form."""
        k = self.solution.policy(self.y[:, None])[:, 0].numpy()
        s = self.model.alpha * self.beta
        regret = np.log((1 - s) * self.y / (self.y - k)) + s / (1 - s) * np.log(s * self.y / k)
        loss = regret
        for _ in range(400):
            loss = regret + self.beta * self.expected(k, loss)
        return loss.max()
