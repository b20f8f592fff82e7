"""A search over continuous actions whose steps are the same whatever it finds, so it can be traced.

It makes the live policy's scan, and then a fixed number of ever closer looks around the best peaks.
D is the number of options, P of peaks, K of points, B of states and m of continuous actions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfvi.approximation.samplers import Sobol
from torchfvi.bellman.search.line_search import PEAKS, Precision, rescue_points
from torchfvi.model.tensors import lattice, take

Values = Callable[[Tensor], Tensor]
"""From shares [D, K, B, m] to their values [D, K, B]."""

_ZOOMS = (8, 8, 16, 16, 16)
"""For one action: the factor by which each round narrows the bracket."""
_ROUNDS, _ELITE, _POINTS, _SHRINK = 12, 8, 64, 0.4
"""For several actions. There are `_POINTS` for each action in a round."""
_RIVALS = 2
"""After so many rounds only the best peak goes on."""


class Peaks(NamedTuple):
    shares: Tensor
    """[D, P, B, m]"""
    values: Tensor
    """[D, P, B]"""


def pick(tensor: Tensor, at: Tensor) -> Tensor:
    """The entries `at` [D, P, B] along the second axis of `tensor` [D, K, B] or [D, K, B, m]."""
    return tensor.gather(
        1, at if tensor.ndim == 3 else at[..., None].expand(-1, -1, -1, tensor.shape[3])
    )


class FixedSearch:
    """With `rescues`, it also looks for a feasible stretch that the scan steps over."""

    def __init__(self, dimension: int, precision: Precision, rescues: bool) -> None:
        self.dimension, self.precision = dimension, precision
        axis = precision.steps(0, 1, precision.scan)[:, 0]
        self.points = torch.stack(lattice([axis] * dimension), 1)
        """[K, m]: the scan, and after it the points of the rescue."""
        self.scanned = len(self.points)
        self.radii = torch.full_like(self.points[:, 0], precision.spacing)
        self.refines = precision.spacing > precision.tolerance
        if rescues and dimension == 1:
            points, radii = rescue_points(precision)
            self.points = torch.cat([self.points, points])
            self.radii = torch.cat([self.radii, radii[:, 0]])
        self.numbers = torch.arange(len(self.points), device=precision.device)[:, None]
        self.neighbours = self._neighbours()
        self.edge = torch.finfo(precision.dtype).eps ** 0.75
        """Only the scan visits the ends, so only it has to beware of a pole there."""
        self.looks = self._looks() if self.refines else []

    def _neighbours(self) -> tuple[Tensor, Tensor]:
        """The points [K, 2m] before and after each one of the scan, and where they come before."""
        scan, own = self.precision.scan, self.numbers[: self.scanned]
        strides = scan ** torch.arange(self.dimension, device=own.device)
        place = own // strides % scan
        others = torch.cat([own - strides * (place > 0), own + strides * (place < scan - 1)], 1)
        return others, (others < own)[..., None]

    def _looks(self) -> list[Tensor]:
        """For each round, even offsets [K, 1] of one action, or normal scores [K, m + elite]."""
        precision = self.precision
        if self.dimension > 1:
            scores = (
                Sobol(_POINTS * self.dimension).scores(self.dimension + _ELITE, k)
                for k in range(_ROUNDS)
            )
            return [own.to(precision.device, precision.dtype) for own in scores]
        looks, radius = [], 1.0
        for zoom in _ZOOMS:
            if radius * precision.spacing > precision.tolerance:
                looks.append(radius * precision.steps(1 / zoom - 1, 1 - 1 / zoom, 2 * zoom - 1))
            radius /= zoom
        return looks

    def maximise(self, f: Values, scanned: Tensor) -> Peaks:
        """The best point of each option (P is 1), from the values [D, K, B] of `points`."""
        heights, starts, values = self._heights(scanned), [], []
        others = scanned.masked_fill(self.numbers >= self.scanned, -math.inf)
        for _ in range(PEAKS if self.refines else 1):
            # Once the peaks run out, the highest other points follow: a peak may hide beside one.
            left = torch.where(heights.amax(1, keepdim=True) > -math.inf, heights, others)
            starts.append(left.argmax(1, keepdim=True))
            values.append(pick(left, starts[-1]))
            taken = self.numbers == starts[-1]
            heights, others = (own.masked_fill(taken, -math.inf) for own in (heights, others))
        at = torch.cat(starts, 1)
        peaks = Peaks(take(self.points, at), torch.cat(values, 1))
        if self.dimension == 1:
            return self._zoom(f, peaks, take(self.radii, at)[..., None])
        return self._close_in(f, peaks)

    def _heights(self, values: Tensor) -> Tensor:
        """The `values`, with -inf at each point that is no peak. A plateau's is its first."""
        scan, rescue = values[:, : self.scanned], values[:, self.scanned :]
        others, before = self.neighbours
        beside, own = scan[:, others], scan[:, :, None]
        beaten = ((beside > own) | ((beside == own) & before)).any(2)
        heights = scan.masked_fill(beaten, -math.inf)
        if len(self.points) == self.scanned:
            return heights
        found = scan.amax(1, keepdim=True) > -math.inf
        return torch.cat([heights, rescue.masked_fill(found, -math.inf)], 1)

    def _look(self, f: Values, peaks: Peaks, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The `peaks`, and after each its `offsets` [D, P, K, B, m]: shares, and their values."""
        shares = (peaks.shares[:, :, None] + offsets).clamp(self.edge, 1 - self.edge)
        values = f(shares.flatten(1, 2)).unflatten(1, shares.shape[1:3])
        return (
            torch.cat([peaks.shares[:, :, None], shares], 2),
            torch.cat([peaks.values[:, :, None], values], 2),
        )

    def _zoom(self, f: Values, peaks: Peaks, radius: Tensor) -> Peaks:
        for k, look in enumerate(self.looks):
            shares, values = self._look(f, peaks, radius[:, :, None] * look[:, None])
            peaks = Peaks(*(t[:, :, 0] for t in _ranked(shares, values, values.argmax(2, True))))
            if k + 1 == min(_RIVALS, len(self.looks)):
                peaks, radius = _only_the_best(peaks, radius)
        return peaks

    def _close_in(self, f: Values, peaks: Peaks) -> Peaks:
        """Spread each round's points as the last round's best lay, which follows a ridge."""
        dimension, spread = self.dimension, None
        for k, look in enumerate(self.looks):
            offsets = look[:, None, :dimension] * (self.precision.spacing * _SHRINK**k)
            if spread is not None:
                mixed = (look[:, dimension:] * (1.5 / _ELITE**0.5)) @ spread.flatten(3)
                offsets = offsets + mixed.unflatten(3, (-1, dimension))
            shares, values = self._look(f, peaks, offsets)
            peaks = Peaks(*(t[:, :, 0] for t in _ranked(shares, values, values.argmax(2, True))))
            spread = (
                _ranked(shares, values, values.topk(_ELITE, 2).indices)[0]
                - peaks.shares[:, :, None]
            )
            if k + 1 == 2 * _RIVALS:
                peaks, spread = _only_the_best(peaks, spread.transpose(2, 3).flatten(3))
                spread = spread.unflatten(3, (_ELITE, dimension)).transpose(2, 3)
        return peaks


def _ranked(shares: Tensor, values: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The points `at` [D, P, n, B] of a look."""
    return shares.gather(2, at[..., None].expand(-1, -1, -1, -1, shares.shape[4])), values.gather(
        2, at
    )


def _only_the_best(peaks: Peaks, notes: Tensor) -> tuple[Peaks, Tensor]:
    """The highest peak, and its part of `notes` [D, P, B, n]."""
    at = peaks.values.argmax(1, keepdim=True)
    return Peaks(pick(peaks.shares, at), pick(peaks.values, at)), pick(notes, at)
