"""A Gymnasium space as a row of numbers: each array in it flattened, in the space's own order."""

import keyword
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

Path = tuple[Any, ...]
_ARRAYS = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class Layout:
    """Converts between the members of a space and rows [width], or batches and [N, width].

    Attributes:
        leaves: The spaces of arrays, by the keys that lead to each.
        low, high, whole: [width], the ends of each entry and whether it is a whole number.
    """

    def __init__(self, space: spaces.Space[Any], kind: str) -> None:
        self.space, self.kind = space, kind
        self.leaves = dict(_leaves(space, (), kind))
        self.nested = () not in self.leaves
        ends = [_ends(leaf) for leaf in self.leaves.values()]
        self.low, self.high, self.whole = map(np.concatenate, zip(*ends, strict=True))
        self.width = len(self.low)
        stops = np.cumsum([len(low) for low, _, _ in ends]).tolist()
        self.entries = dict(zip(self.leaves, map(slice, [0, *stops], stops), strict=False))

    @property
    def count(self) -> float:
        """How many members the space has."""
        return math.prod((self.high - self.low + 1).tolist()) if self.whole.all() else math.inf

    def members(self) -> np.ndarray:
        """The rows [count, width] of a finite space, with the last entry the fastest."""
        counts = (self.high - self.low + 1).astype(int)
        return np.indices(counts).reshape(self.width, -1).T + self.low

    def labels(self, stem: str) -> list[str]:
        """A name for each entry: its keys, or else the `stem`, and its place among several."""
        labels = []
        for path, entries in self.entries.items():
            name = re.sub(r"\W", "_", "_".join(map(str, path))).strip("_")
            if not name.isidentifier() or keyword.iskeyword(name) or name == "t":
                name = f"{stem}_{name}".rstrip("_")
            count = entries.stop - entries.start
            labels += [name] if count == 1 else [f"{name}_{i}" for i in range(count)]
        distinct = len(set(labels)) == self.width
        return labels if distinct else [f"{stem}_{i}" for i in range(self.width)]

    def matches(self, space: spaces.Space[Any]) -> bool:
        """Whether `space` has the same keys and shapes, and the same indices."""
        try:
            theirs = {path: _form(leaf) for path, leaf in _leaves(space, (), self.kind)}
        except ValueError:
            return False
        return theirs == {path: _form(leaf) for path, leaf in self.leaves.items()}

    def row(self, member: Any) -> np.ndarray:
        """The numbers of one member, unchecked."""
        if not self.nested:
            return np.array(member, dtype=float).reshape(-1)
        parts = [_at(member, path) for path in self.leaves]
        return np.concatenate(parts, axis=None, dtype=float)

    def rows(self, given: Any) -> tuple[np.ndarray, bool]:
        """The numbers of a member, a batch or a list of members, and whether it was one member."""
        try:
            if self.nested and isinstance(given, list) and isinstance(given[0], Mapping | tuple):
                return np.concatenate([self.rows(member)[0] for member in given]), False
            parts = [(np.asarray(_at(given, p), float), s.shape) for p, s in self.leaves.items()]
            single = all(part.shape == shape for part, shape in parts)
            if not single and any(not part.ndim or part.shape[1:] != s for part, s in parts):
                raise ValueError(f"it has the shapes {[list(part.shape) for part, _ in parts]}")
            rows = np.hstack([part.reshape(-1, math.prod(shape)) for part, shape in parts])
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"An {self.kind} must be from {self.space}, or a batch of such "
                f"({type(error).__name__}: {error})."
            ) from error
        return rows, single

    def batch(self, rows: np.ndarray) -> Any:
        """Rows [N, width] as a vector environment would have them."""
        return self._built(self.space, (), rows)

    def member(self, row: np.ndarray) -> Any:
        """The member of the space that a row stands for."""
        return self._built(self.space, (), row)

    def _built(self, space: Any, path: Path, rows: np.ndarray) -> Any:
        if path in self.leaves:
            own = rows[..., self.entries[path]]
            return own.reshape((*rows.shape[:-1], *space.shape)).astype(space.dtype)[()]
        parts = {key: self._built(part, (*path, key), rows) for key, part in _parts(space)}
        return parts if isinstance(space, spaces.Dict) else tuple(parts.values())


def _form(leaf: Any) -> Any:
    return (leaf.start, leaf.n) if isinstance(leaf, spaces.Discrete) else leaf.shape


def _parts(space: Any) -> Any:
    return space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)


def _leaves(space: Any, path: Path, kind: str) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, _ARRAYS):
        yield path, space
    elif isinstance(space, spaces.Dict | spaces.Tuple) and len(space):
        for key, part in _parts(space):
            yield from _leaves(part, (*path, key), kind)
    else:
        raise ValueError(
            f"A model cannot take {kind}s from {space}. It needs a Box, Discrete, MultiDiscrete or "
            "MultiBinary, or a Dict or Tuple of those."
        )


def _ends(leaf: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(leaf, spaces.Box):
        low, high = leaf.low, leaf.high
    elif isinstance(leaf, spaces.MultiBinary):
        low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
    else:
        counts = leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
        low, high = leaf.start, leaf.start + counts - 1
    low, high = (np.ravel(end).astype(float) for end in (low, high))
    return low, high, np.full(len(low), leaf.dtype.kind in "biu")


def _at(member: Any, path: Path) -> Any:
    for key in path:
        member = member[key]
    return member
