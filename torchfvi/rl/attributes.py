"""The attributes in which an environment keeps its state: copying them, and setting them."""

import copy
import enum
import functools
import random
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from torchfvi.model.variables import Variable

Setter = Callable[[Any, np.ndarray], None]
Path = tuple[Any, ...]
Snapshot = list[dict[str, Any]]
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

_ATOMS = (int, float, str, bytes, np.generic, enum.Enum, type(None))
_MACHINERY = (
    *GENERATORS,
    gymnasium.Env,
    gymnasium.Space,
    gymnasium.envs.registration.EnvSpec,
    types.FunctionType,
    types.MethodType,
    types.ModuleType,
    type,
)
_DEEPEST, _SMALL = 5, 256


class Memory:
    """Takes and restores snapshots of some layers of an environment.

    Attributes too large to copy at every step are left out, unless `play` is seen to change them.
    """

    def __init__(self, layers: list[Any], play: Iterator[Any]) -> None:
        self.layers = layers
        self._fixed: list[set[str]] = []
        large = []
        for k, layer in enumerate(layers):
            own = {n: v for n, v in vars(layer).items() if isinstance(v, _MACHINERY)}
            for name, value in vars(layer).items():
                if name not in own and not (_can_copy(value) and _is_small(value)):
                    own[name] = value
                    large += [(k, name, _digest(value))] if _can_copy(value) else []
            self._fixed.append({*own, "_np_random_seed", "_saved_kwargs", "metadata"})
        for step, _ in enumerate(play if large else ()):
            if (step & (step - 1)) == 0 or step % 499 == 0:
                for k, name, digest in large:
                    if name in self._fixed[k] and _digest(vars(layers[k])[name]) != digest:
                        self._fixed[k].remove(name)
        self._shared = {id(layer): layer for layer in layers} | {
            id(value): value
            for layer, fixed in zip(layers, self._fixed, strict=True)
            for name, value in vars(layer).items()
            if name in fixed
        }

    def take(self) -> Snapshot:
        return self._copied(
            [
                {name: value for name, value in vars(layer).items() if name not in fixed}
                for layer, fixed in zip(self.layers, self._fixed, strict=True)
            ]
        )

    def restore(self, snapshot: Snapshot) -> None:
        for layer, own in zip(self.layers, self._copied(snapshot), strict=True):
            vars(layer).update(own)

    def _copied(self, snapshot: Snapshot) -> Snapshot:
        memo = dict(self._shared)
        return [
            {n: v if isinstance(v, _ATOMS) else copy.deepcopy(v, memo) for n, v in own.items()}
            for own in snapshot
        ]

    def differences(self, one: Snapshot, other: Snapshot) -> list[str]:
        """The attributes that are not the same in both."""
        return [
            name if layer is self.layers[-1] else f"{type(layer).__name__}.{name}"
            for layer, first, second in zip(self.layers, one, other, strict=True)
            for name in first
            if _digest(first[name]) != _digest(second.get(name))
        ]


def _can_copy(value: Any) -> bool:
    try:
        copy.deepcopy(value)
    except Exception:
        return False
    return True


def _is_small(value: Any) -> bool:
    """An array is quick to copy, whatever it holds."""
    return all(count < _SMALL for count, _ in enumerate(_leaves(value, ())))


def _digest(value: Any) -> list[Any]:
    return [
        (path, leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf))
        for path, leaf in _leaves(value, ())
    ]


def _leaves(thing: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """The arrays and single values inside `thing`, each with the keys that lead to it."""
    if isinstance(thing, (*_ATOMS, np.ndarray)):
        yield path, thing
    elif len(path) < _DEEPEST and not isinstance(thing, _MACHINERY):
        if isinstance(thing, set | frozenset):
            thing = sorted(map(repr, thing))
        thing = dict(enumerate(thing)) if isinstance(thing, Sequence) else thing
        parts = thing if isinstance(thing, Mapping) else getattr(thing, "__dict__", {})
        for key, part in parts.items():
            yield from _leaves(part, (*path, key))


def numbers_in(env: Any) -> dict[Path, float]:
    """Each number that `env` holds, but for those in large attributes."""
    found: dict[Path, float] = {}
    for name, value in vars(env).items():
        if name == "_np_random_seed" or not _is_small(value):
            continue
        for path, leaf in _leaves(value, (name,)):
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf" and leaf.size <= _SMALL:
                found |= {(*path, i): float(entry) for i, entry in enumerate(leaf.flat)}
            elif isinstance(leaf, int | float | np.number | np.bool_):
                found[path] = float(leaf)
    return found


def fitted_setter(states: np.ndarray, held: list[dict[Path, float]]) -> tuple[Setter, list[Path]]:
    """A setter for what followed the `states` [B, d] linearly, and what else was seen to change."""
    rules, others = [], []
    for path in held[0]:
        seen = np.array([numbers.get(path, np.nan) for numbers in held])
        if np.isfinite(seen).all() and np.ptp(seen) > 0:
            weights = _linear(states, seen)
            others += [path] if weights is None else []
            rules += [] if weights is None else [(path, weights)]
    return functools.partial(_follow, rules), others


def _linear(states: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """The weights [d + 1] of the states and a constant that give `seen`: the plainest that do."""
    width, slack = states.shape[1], 1e-6 * np.abs(seen).max()
    terms = np.c_[states, np.ones(len(states))]
    candidates = list(np.eye(width + 1)[:width])
    for columns in [*([i, width] for i in range(width)), list(range(width + 1))]:
        candidates.append(np.zeros(width + 1))
        candidates[-1][columns] = np.linalg.lstsq(terms[:, columns], seen, rcond=None)[0]
    return next((w for w in candidates if np.abs(terms @ w - seen).max() <= slack), None)


def _follow(rules: list[tuple[Path, np.ndarray]], env: Any, state: np.ndarray) -> None:
    for path, weights in rules:
        _put(env, path, float(state @ weights[:-1] + weights[-1]))


def _put(thing: Any, path: Path, value: float) -> Any:
    """`thing` with `value` at the end of `path`. An array is replaced, as another may share it."""
    if not path:
        is_whole = isinstance(thing, int | np.integer | np.bool_) and _near_whole(value)
        return round(value) if is_whole else value
    key, rest = path[0], path[1:]
    if isinstance(thing, np.ndarray):
        thing = thing.astype(thing.dtype if _near_whole(value) else np.result_type(thing, 1.0))
        thing.flat[key] = value if thing.dtype.kind == "f" else round(value)
    elif isinstance(thing, tuple):
        parts = [_put(part, rest, value) if k == key else part for k, part in enumerate(thing)]
        return getattr(thing, "_make", tuple)(parts)
    else:
        own: Any = thing if isinstance(thing, Mapping | Sequence) else vars(thing)
        own[key] = _put(own[key], rest, value)
    return thing


def _near_whole(value: float) -> bool:
    return abs(value - round(value)) < 1e-5


def named_setter(env: Any, states: Mapping[str, Variable]) -> Setter | None:
    """For an attribute with a usual name that holds the whole state, or one for each variable."""
    width = sum(variable.size or 1 for variable in states.values())
    for name in ("state", "s", "_state"):
        example = getattr(env, name, None)
        if _holds(example, width):
            return functools.partial(_assign, [(name, slice(None), example)])
    parts, start = [], 0
    for name, variable in states.items():
        size, example = variable.size or 1, getattr(env, name, None)
        if not _holds(example, size):
            return None
        parts.append((name, slice(start, start + size), example))
        start += size
    return functools.partial(_assign, parts)


def _assign(parts: list[tuple[str, slice, Any]], env: Any, state: np.ndarray) -> None:
    """Set each attribute to its entries of `state`, in the form of the example."""
    for name, entries, example in parts:
        own = state[entries]
        if isinstance(example, np.ndarray):
            setattr(env, name, own.reshape(example.shape))
        elif isinstance(example, list | tuple):
            build = getattr(example, "_make", type(example))
            setattr(env, name, build(map(_like, own.tolist(), example)))
        else:
            setattr(env, name, _like(own.item(), example))


def _like(value: float, example: Any) -> float:
    """A whole number as an int where the environment keeps one, since it may index with it."""
    return int(value) if isinstance(example, int | np.integer) and value % 1 == 0 else value


def _holds(value: Any, count: int) -> bool:
    """Whether `value` is so many numbers."""
    try:
        return np.asarray(value).dtype.kind in "biuf" and np.size(value) == count
    except ValueError:
        return False
