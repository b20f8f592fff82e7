"""States with an infinite end. A problem works on a finite box, which the solver may move."""

import math
from collections.abc import Mapping
from dataclasses import replace

from torchfvi.model.tensors import Named
from torchfvi.model.variables import Interval, Variable

Box = dict[str, tuple[float, float]]
"""The two ends of some continuous states, by name."""

_MARGIN = 32.0


def open_among(variables: Mapping[str, Variable]) -> dict[str, Interval]:
    return {
        name: own
        for name, own in variables.items()
        if isinstance(own, Interval) and math.isinf(own.high - own.low)
    }


def ended(variables: Mapping[str, Variable], box: Box) -> dict[str, Variable]:
    """The `variables`, with the ends in `box`."""
    return {
        name: replace(own, low=box[name][0], high=box[name][1])  # type: ignore[type-var]
        if name in box
        else own
        for name, own in variables.items()
    }


def around(variables: Mapping[str, Interval], points: Named | None = None) -> Box:
    """A box that reaches far past some `points`; with none, one unit from zero or a finite end."""
    box = {}
    for name, own in variables.items():
        ends = [end for end in (own.low, own.high) if math.isfinite(end)]
        centre, reach = ends[0] if ends else 0.0, max(1.0, *map(abs, ends), 0.0)
        if points is not None and len(seen := points[name][points[name].isfinite()]):
            centre = centre if ends else seen.median().item()
            reach = _MARGIN * ((seen - centre).abs().max().item() or abs(centre) or 1.0)
        low, high = (
            end if math.isfinite(end) else math.copysign(reach, end) + centre
            for end in (own.low, own.high)
        )
        box[name] = low, high
    return box
