"""Price the Bermudan max-call by simulating our policy, beside Andersen and Broadie's intervals.

Usage: python -m scripts.max_call [PATHS]
"""

import sys
import time
from typing import Any

import torch
from scipy import special
from torch import Tensor

import torchfvi as fvi
from torchfvi.model.registry import lookup

PUBLISHED = {2: "13.902", 3: "18.661 to 18.728", 5: "26.109 to 26.292"}


def european_value(model: Any, prices: Tensor, dates_left: Tensor) -> Tensor:
    """The price [N] without early exercise, at `prices` [N, assets].

    The stocks are independent, so E(max − K)⁺ = ∫ 1 − ∏ᵢ P(Sᵢ ≤ s) ds, from K upwards.
    """
    left = dates_left.double().clamp(min=1)[:, None]
    centres, spread = prices.log() + left * model.drift, model.spread * left.sqrt()
    start = torch.tensor(model.strike, dtype=torch.float64).log()
    width = (centres.amax(1, keepdim=True) + 7 * spread - start).clamp(min=0)
    points, weights = map(torch.from_numpy, special.roots_sh_legendre(48))
    levels = start + width * points
    below = torch.ones_like(levels)
    for centre in centres.T:
        below *= torch.special.ndtr((levels - centre[:, None]) / spread)
    value = (model.discount**left * width * (1 - below) * levels.exp()) @ weights
    return torch.where(dates_left > 0, value, (prices.amax(1) - model.strike).clamp(min=0))


def simulated_price(solution: fvi.Solution, paths: int, seed: int = 0) -> tuple[float, float]:
    """The policy's mean discounted payoff, and its standard error.

    The discounted European price is a martingale. Taking its change until exercise off each
    payoff keeps the mean, and removes most of the noise.
    """
    model: Any = solution.model
    run = fvi.simulate(solution, episodes=paths, seed=seed)
    discounts = model.discount ** torch.arange(model.horizon + 1, dtype=torch.float64)
    payoffs = run.rewards @ discounts[: run.rewards.shape[1]]
    date = run.lengths - run["exercise"][:, -1]
    prices = run["prices"][torch.arange(paths), date]
    at_exercise = discounts[date] * european_value(model, prices, model.horizon - date)
    at_start = european_value(model, run["prices"][:1, 0], torch.tensor([model.horizon]))
    steadied = payoffs - at_exercise + at_start
    return steadied.mean().item(), steadied.std().item() / paths**0.5


def main(paths: int) -> None:
    registration = lookup("MaxCall-v0")
    print("| Assets | Published | Simulated policy | Fitted value | Nodes | Solve |")
    print("|---|---|---|---|---|---|")
    for assets, published in PUBLISHED.items():
        model = registration.make(assets=assets)
        started = time.perf_counter()
        solution = fvi.solve(model, **registration.settings_for(model))
        seconds = time.perf_counter() - started
        price, error = simulated_price(solution, paths)
        print(
            f"| {assets} | {published} | {price:.3f} ± {error:.3f} "
            f"| {solution.value([[100.0] * assets]).item():.3f} | {len(solution.nodes):,} "
            f"| {seconds:.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200_000)
