"""What the approximators share: reading `points`, and laying the nodes over a state space."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.samplers import PointSet, Sobol
from torchfvi.errors import require_count, suggestion
from torchfvi.model.labels import arranged, fields_of, is_pandas
from torchfvi.model.space import Space
from torchfvi.model.tensors import as_numbers, present
from torchfvi.model.variables import Interval

_DEFAULT_COUNTS = {1: 257, 2: 65, 3: 25, 4: 13, 5: 7, 6: 5}
MOST_GRIDDED = max(_DEFAULT_COUNTS)
_SCATTERED = 512
_NODE_STREAM = 7919
"""Added to the seed, so that scattered nodes are not the draws over again."""


@dataclass(frozen=True, eq=False, repr=False)
class Adaptive:
    """Nodes that the solver places, where the policy goes and the value bends.

    Give it as an approximator's `points`. Its own `points` is a count for every continuous axis or
    a dict of counts by name, or if the nodes are `scattered` their number in all. Nodes that are
    given in place of a count stay where they are. Under `Linear`, the weights are bent too.
    """

    points: Any = None
    scattered: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scattered, bool):
            raise ValueError(f"Adaptive's scattered must be True or False, not {self.scattered!r}.")
        if isinstance(self.points, PointSet | Adaptive):
            raise ValueError(f"Adaptive's points must be a count, not {self.points!r}.")
        if self.scattered and self.points is not None:
            require_count("The number of scattered nodes", self.points)
        object.__setattr__(self, "points", _read_points("Adaptive", self.points))

    def __repr__(self) -> str:
        shown = [] if self.points is None else [_brief(self.points)]
        return f"Adaptive({', '.join(shown + ['scattered=True'] * self.scattered)})"


class Approximator:
    """A way to extend values on nodes to the whole box. It holds settings, and no model."""

    points: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _read_points(type(self).__name__, self.points))

    def __repr__(self) -> str:
        shown = []
        for k, field in enumerate(dataclasses.fields(self)):  # type: ignore[arg-type]
            text = _brief(getattr(self, field.name))
            if text != repr(field.default):
                shown.append(f"{field.name}={text}" if k else text)
        return f"{type(self).__name__}({', '.join(shown)})"

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        raise NotImplementedError

    def on_cloud(self, space: Space, nodes: Tensor) -> Basis:
        raise ValueError(
            f"{type(self).__name__} needs a grid: give points as a count or a dict by name. "
            "Kernel, Nearest and Simplex take scattered nodes."
        )

    def scatter(self, unit: Tensor) -> Tensor:
        """The drawn points [n, dimension] of the unit cube, as this approximator wants them."""
        return unit

    def default_count(self, dimension: int) -> int:
        return _DEFAULT_COUNTS.get(dimension, 3)

    def replaced(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(frozen=True)
class Layout:
    """Where an approximator's nodes lie in one state space, before anything large is built."""

    approximator: Approximator
    space: Space
    grid: dict[str, int | Tensor] | None
    """The count or the nodes of each continuous variable, or None if the nodes are scattered."""

    @classmethod
    def of(cls, approximator: Approximator, space: Space) -> Self:
        if not isinstance(approximator, Approximator):
            raise ValueError(f"approximator must be such as Linear(100), not {approximator!r}.")
        points = approximator.points
        if isinstance(points, Adaptive) and not points.scattered:
            plain = cls.of(approximator.replaced(points=points.points), space)
            return cls(approximator, space, plain.grid)
        if isinstance(points, Adaptive):  # These stand in until the solver has placed its own.
            return cls.of(approximator.replaced(points=Sobol(points.points or _SCATTERED)), space)
        if isinstance(points, _Labelled):
            points = points.over(space)
            approximator = approximator.replaced(points=points)
        scattered = isinstance(points, PointSet) or (
            isinstance(points, Tensor) and points.ndim == 2
        )
        if scattered and space.intervals:
            return cls(approximator, space, None)
        return cls(approximator, space, _grid(approximator, space, None if scattered else points))

    @property
    def size(self) -> int:
        """N, the number of nodes."""
        if self.grid is None:
            points = self.approximator.points
            return self.space.combinations * (
                points.n if isinstance(points, PointSet) else len(points)
            )
        counts = [self.grid[self.space.columns[i].name] for i in self.space.intervals]
        return self.space.combinations * math.prod(
            c if isinstance(c, int) else len(c) for c in counts
        )

    def settled(self, seed: int) -> Approximator:
        """The approximator with every default and every random choice written out."""
        points = self._cloud(seed) if self.grid is None else self.grid
        return self.holding(points)

    @property
    def is_adaptive(self) -> bool:
        """Whether the solver places the nodes of a grid."""
        return isinstance(self.approximator.points, Adaptive) and bool(self.grid)

    def holding(self, points: Any) -> Approximator:
        """The approximator with other points, which count as the solver's if these do."""
        return self.approximator.replaced(points=Adaptive(points) if self.is_adaptive else points)

    def build(self, seed: int) -> Basis:
        space = self.space
        if self.grid is None:
            return self.approximator.on_cloud(space, self._cloud(seed))
        axes = {
            i: Axis(variable, self.grid[space.columns[i].name], space.device, space.dtype)
            for i, variable in space.intervals.items()
        }
        return self.approximator.on_grid(space, axes) if axes else Basis(space, [], axes)

    def refined(self, factor: float) -> Approximator:
        """The approximator with `factor` times as many cells along each axis."""
        points, dimension = self.approximator.points, len(self.space.intervals)
        if self.grid is None:
            if not isinstance(points, PointSet):
                raise ValueError("Scattered nodes that were given by hand cannot be refined.")
            return self.approximator.replaced(
                points=type(points)(math.ceil(points.n * factor**dimension))
            )
        grid: dict[str, int | Tensor] = {}
        for name, own in self.grid.items():
            variable = self.space.variables[name]
            assert isinstance(variable, Interval)
            axis = Axis(variable, own, torch.device("cpu"), torch.float64)
            count = math.ceil(max(axis.cells, 1) * factor) + (not axis.periodic)
            grid[name] = count if isinstance(own, int) else axis.resized(count).exact
        return self.holding(grid)

    def _cloud(self, seed: int) -> Tensor:
        points, intervals = self.approximator.points, self.space.intervals
        if isinstance(points, PointSet):
            unit = self.approximator.scatter(
                points.unit_points(len(intervals), seed + _NODE_STREAM)
            )
            return torch.stack(
                [v.from_unit(u) for v, u in zip(intervals.values(), unit.T, strict=True)], 1
            )
        labels = [self.space.labels[i] for i in intervals]
        if points.shape[1] != len(labels):
            raise ValueError(
                f"Scattered nodes must have the shape [N, {len(labels)}], one column for each of "
                f"{', '.join(labels)}, not the shape {list(points.shape)}."
            )
        columns = zip(labels, intervals.values(), points.T, strict=True)
        nodes = torch.stack([_inside(*column) for column in columns], 1)
        if len(nodes.unique(dim=0)) < len(nodes):
            raise ValueError("The scattered nodes hold the same point more than once.")
        return nodes


@dataclass(frozen=True)
class _Labelled:
    """Nodes [N, d], or counts [d], whose labels may turn out to name the states."""

    labels: list[Any]
    numbers: Tensor

    def over(self, space: Space) -> Any:
        named = dict(zip(self.labels, self.numbers.unbind(-1), strict=True))
        if not any(label in space.variables or label in space.labels for label in named):
            return self.numbers
        if self.numbers.ndim == 1:
            return {name: count.item() for name, count in named.items()}
        wanted = [space.labels[i] for i in space.intervals]
        if len(self.labels) != len(wanted) or named.keys() != {*wanted}:
            raise ValueError(f"Scattered nodes must have the columns {wanted}, not {self.labels}.")
        return torch.stack([named[label] for label in wanted], 1)


def _brief(value: Any) -> str:
    if isinstance(value, _Labelled):
        value = value.numbers
    if isinstance(value, Tensor):
        return f"<{len(value)} nodes>"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_brief(entry)}" for name, entry in value.items()) + "}"
    return repr(value)


def _read_points(owner: str, points: Any) -> Any:
    if points is None or isinstance(points, PointSet | Adaptive | _Labelled):
        return points
    if isinstance(points, Mapping):
        return {
            name: _count_or_nodes(f"{owner}'s points for {name!r}", p) for name, p in points.items()
        }
    what, labels = f"{owner}'s points", [label for label, _ in fields_of(points)]
    if not any(isinstance(label, str) for label in labels):
        return _count_or_nodes(what, points)
    table = points if is_pandas(points) else arranged(what, points, labels)
    return _Labelled(labels, torch.as_tensor(_count_or_nodes(what, table)))


def _count_or_nodes(what: str, given: Any) -> int | Tensor:
    if isinstance(given, numbers.Number):
        return require_count(what, given)
    try:
        nodes = as_numbers(present(given)).detach().cpu().clone()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a count or an array of nodes, not {given!r} ({error})."
        ) from error
    if nodes.ndim not in (1, 2) or nodes.numel() == 0 or not nodes.isfinite().all():
        raise ValueError(f"{what} must be a count or a non-empty array of finite nodes.")
    return nodes


def _grid(approximator: Approximator, space: Space, points: Any) -> dict[str, int | Tensor]:
    variables = {n: v for n, v in space.variables.items() if isinstance(v, Interval)}
    if isinstance(points, Tensor):
        if not points.is_floating_point() and len(points) == len(variables):
            points = {
                n: require_count("A count of nodes", c)
                for n, c in zip(variables, points.tolist(), strict=True)
            }
        elif len(variables) == 1:
            points = dict.fromkeys(variables, points)
        else:
            raise ValueError(f"Give the nodes as a dict by name, for {', '.join(variables)}.")
    if not isinstance(points, dict):
        points = dict.fromkeys(variables, points)
    check_names("points", points, space)
    default = approximator.default_count(len(space.intervals))
    grid = {name: default if points.get(name) is None else points[name] for name in variables}
    return {
        n: p if isinstance(p, int) else _axis_nodes(n, variables[n], p) for n, p in grid.items()
    }


def check_names(what: str, given: Mapping[str, Any], space: Space) -> None:
    """Refuse a setting by name for anything but a continuous state."""
    continuous = [
        name for name, variable in space.variables.items() if isinstance(variable, Interval)
    ]
    for name in given:
        if name in space.variables and name not in continuous:
            raise ValueError(f"{what} names {name!r}, which is discrete: each value is a node.")
        if name not in continuous:
            raise ValueError(
                f"{what} names {name!r}, which is no state. {suggestion(name, space.variables)}"
            )


def _inside(label: str, variable: Interval, nodes: Tensor) -> Tensor:
    nodes, low, high = nodes.double(), variable.low, variable.high
    slack = 1e-6 * max(abs(low), abs(high))
    if nodes.min() < low - (1e-6 * low if variable.log else slack) or nodes.max() > high + slack:
        raise ValueError(
            f"The nodes of {label} run from {nodes.min():g} to {nodes.max():g}, outside its "
            f"Interval({low:g}, {high:g}). Widen the interval, or drop those nodes."
        )
    return nodes.clamp(low, high)


def _axis_nodes(name: str, variable: Interval, given: Tensor) -> Tensor:
    if given.ndim != 1:
        raise ValueError(
            f"The nodes of {name} must be a flat list, not of shape {list(given.shape)}."
        )
    nodes = _inside(name, variable, given).sort().values
    if (nodes.diff() == 0).any():
        raise ValueError(
            f"The nodes of {name} hold {nodes[1:][nodes.diff() == 0][0]:g} more than once."
        )
    closes = variable.periodic and nodes[-1] - nodes[0] >= (variable.high - variable.low) * (
        1 - 1e-6
    )
    return nodes[:-1] if closes else nodes
