"""Least squares for a trend, whose ridges are turned by Levenberg and Marquardt's method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.trend import Trend, bent, coordinates, features, solved
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named

RIDGES = 32
EXACT = 2e-3
"""A share of the value's spread that is not worth fitting."""

_SHRINKING = 1e-6
"""The penalty on a ridge's height, so that no two grow large only to cancel where the data are."""

_TOLL = 4.0
"""In errors of the fit, the toll one deviation beyond the fence."""

_REFITS, _TRIES, _GAIN = 6, 5, 0.995

Successors = tuple[list[Tensor], Tensor]
"""The columns [S, B] of the next states of B states, and their discounted chances [S, B]."""


class Regression:
    """Fits one trend after another, each starting from the ridges of the last."""

    frame: Trend
    """The standardisation and the ridges, without coefficients."""

    def __init__(self, space: Space, steered: list[bool], seed: int) -> None:
        """Only the columns that the actions have `steered` can lure a policy off the data."""
        self.space, self._tolled = space, [False]
        for i, moves in enumerate(steered):
            is_circle = i in space.intervals and space.intervals[i].periodic
            self._tolled += [False, False] if is_circle else [moves]
        drawn = np.random.default_rng(seed).standard_normal((RIDGES, len(self._tolled)))
        drawn[:, 1:] *= 1.5 / len(self._tolled) ** 0.5
        self._directions = torch.from_numpy(drawn).to(space.device)

    def centre_on(self, x: Named) -> None:
        """Standardise by the states `x`."""
        raw = coordinates(self.space, self.space.split(x))
        centre, scale = raw.mean(1), raw.std(1)
        centre[0], scale = 0, scale.masked_fill(raw.amin(1) == raw.amax(1), 1)
        fence = (torch.stack(raw.aminmax(dim=1)) - centre) / scale
        directions, tolls = self._directions[None].to(raw.dtype), raw.new_tensor([self._tolled])
        self.frame = Trend(centre, scale, directions, raw[:0], fence, tolls)

    def fitted(
        self, x: Named, targets: Tensor, steps: int, successors: Successors | None = None
    ) -> Trend:
        """The trend that fits the `targets` [B] at `x`, plus its own sum over their `successors`.

        That evaluates a policy (Bradtke and Barto's least-squares temporal differences). It has
        ridges, turned in so many `steps`, only where a quadratic leaves something.
        """
        space, frame, targets = self.space, self.frame, targets.double()
        z = frame.standardised(space, space.split(x)).double()
        after, chances = successors or ([], z[:0])
        later = frame.standardised(space, after).double().unbind(1) if successors else ()

        def expected(of: Callable[[Tensor], Tensor]) -> Tensor:
            total = torch.zeros_like(of(z))
            for own, chance in zip(later, chances, strict=True):
                total.addcmul_(of(own), chance)
            return total

        plain = expected(lambda z: features(z, self._directions[:0]))

        def fit(directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            rows = features(z, directions)
            gaps = rows - torch.cat([plain, expected(lambda z: bent(directions @ z))])
            penalty = torch.full_like(rows[:, 0], 1e-11)
            penalty[len(plain) :] = _SHRINKING
            found, least = (solved(own @ gaps.T, own @ targets, penalty) for own in (rows, gaps))
            # Temporal differences can blow up, and the least residual, though biased, cannot.
            if (targets - found @ gaps).norm() > 2 * (targets - least @ gaps).norm():
                found = least
            missed = targets - found @ gaps
            return found, found @ rows + missed, missed.std()

        found, wanted, error = fit(directions := self._directions[:0])
        if steps and error > EXACT / 2 * wanted.std():
            # News travels one period at each turn, as in value iteration.
            for _ in range(turns := _REFITS if successors else 1):
                wanted = fit(self._directions)[1] if successors else targets
                self._directions = directions = _turned(z, wanted, self._directions, steps // turns)
            found, wanted, error = fit(directions)
        tolls = _TOLL * error * frame.tolls
        return replace(
            frame, directions=directions[None], coefficients=found[None], tolls=tolls
        ).to(space.device, space.dtype)


def _turned(z: Tensor, targets: Tensor, directions: Tensor, steps: int) -> Tensor:
    """Directions [H, D] that fit the `targets` [B] at z [D, B] better, after at most `steps`."""
    ridges = len(directions)
    # The quadratic is taken out once, so that each step solves for the ridges alone.
    quadratic = features(z, directions[:0])
    variances, axes = torch.linalg.eigh(quadratic @ quadratic.T)
    kept = variances > 1e-13 * variances[-1]
    span = (axes[:, kept] / variances[kept].sqrt()).T @ quadratic
    left = targets - (span @ targets) @ span
    left = left / left.norm()

    def fit(directions: Tensor) -> tuple[float, Tensor, Tensor, Tensor]:
        rows = bent(directions @ z)
        penalty, shared = _SHRINKING * rows.square().sum(1), rows @ span.T
        heights = torch.linalg.solve(
            rows @ rows.T - shared @ shared.T + penalty.diag(), rows @ left
        )
        missed = left - heights @ rows + (heights @ shared) @ span
        return (missed @ missed + penalty @ heights.square()).item(), heights, missed, penalty

    (loss, heights, missed, penalty), damping = fit(directions), 1e-2
    for _ in range(steps):
        along = directions @ z
        rows = bent(along)
        slopes = ((heights[:, None] * along / rows).float()[:, None] * z.float()).flatten(0, 1)
        jacobian = torch.cat([rows.float(), slopes])
        jacobian -= (jacobian @ span.T.float()) @ span.float()
        normal, pull = (jacobian @ jacobian.T).double(), (jacobian @ missed.float()).double()
        normal.diagonal()[:ridges] += penalty
        pull[:ridges] -= penalty * heights
        sizes = normal.diagonal().clone()
        sizes[:ridges], sizes[ridges:] = 1e-4 * sizes[:ridges], sizes[ridges:].mean() + 1e-30
        before = loss
        for _ in range(_TRIES):
            step = torch.linalg.solve(normal + (damping * sizes).diag(), pull)
            tried = directions + step[ridges:].view_as(directions)
            if (found := fit(tried))[0] < loss:
                directions, (loss, heights, missed, penalty), damping = tried, found, damping / 4
                break
            damping *= 6
        if loss > _GAIN * before:
            break
    return directions
