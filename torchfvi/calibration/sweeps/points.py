"""The points of a sweep: where each lies among the others, and what names it."""

import dataclasses
import hashlib
import itertools
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchfvi.model.sdp import SDP


@dataclass
class Point:
    """One solve of a sweep."""

    index: int
    model: SDP
    options: dict[str, Any]
    """The keywords of `solve`."""
    place: np.ndarray
    """The numeric parameters that vary, each scaled to [0, 1]."""
    family: str
    """Stands for the other parameters. Only within a family do solutions vary smoothly."""


def is_number(value: Any) -> bool:
    """Whether a parameter is one finite number."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e300


def as_float(value: Any) -> float:
    """A parameter that `is_number`."""
    return float(value.item() if isinstance(value, Tensor) else value)


def located(parameters: list[dict[str, Any]]) -> tuple[np.ndarray, list[str]]:
    """The place [P, k] and the family of each point."""
    numeric = [{n: as_float(v) for n, v in own.items() if is_number(v)} for own in parameters]
    typical = {name: value for own in numeric for name, value in own.items()}
    places = np.array([list((typical | own).values()) for own in numeric])
    spread = np.ptp(places, axis=0)
    families = [digest({n: is_number(v) or [v] for n, v in own.items()}) for own in parameters]
    return (places - places.min(0))[:, spread > 0] / spread[spread > 0], families


def coarse_to_fine(points: list[Point]) -> list[Point]:
    """The points, each the farthest from those before it. So later ones lie between solved ones."""
    places = np.array([point.place for point in points])
    distance, order = np.full(len(points), np.inf), []
    for _ in points:
        order.append(int(distance.argmax()))
        distance = np.minimum(distance, ((places - places[order[-1]]) ** 2).sum(1))
        distance[order[-1]] = -1
    return [points[k] for k in order]


def dealt(points: list[Point], count: int) -> list[list[Point]]:
    """So many shares of the points, each from coarse to fine.

    Every other point of a line still predicts the rest, and evens out the work. Where several
    parameters vary it would not, so each share is a slab.
    """
    if len(points[0].place) < 2:
        return [points[k::count] for k in range(count)]
    ordered = sorted(points, key=lambda point: point.place.tolist())
    ends = [len(points) * k // count for k in range(count + 1)]
    return [coarse_to_fine(ordered[start:stop]) for start, stop in itertools.pairwise(ends)]


def digest(thing: Any) -> str:
    """A short name for some parameters or options, the same in every process."""
    return hashlib.sha256(repr(_plain(thing)).encode()).hexdigest()[:12]


def _plain(thing: Any) -> Any:
    if isinstance(thing, Tensor | np.ndarray | np.generic):
        return thing.tolist()
    if isinstance(thing, Mapping):
        return sorted((str(name), _plain(entry)) for name, entry in thing.items())
    if isinstance(thing, list | tuple):
        return [_plain(entry) for entry in thing]
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return type(thing).__name__, _plain(vars(thing))
    return thing if isinstance(thing, numbers.Real) else described(thing)


def described(thing: Any) -> str:
    """Any parameter as text, without the address that changes from run to run."""
    return thing if isinstance(thing, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing))
