"""Every way that a function's random draws can fall, each with its exact probability.

The function is run once for each way, with stand-ins for its generators that follow a script of
choices, and note the choices that it passed over.
"""

import contextlib
import functools
import heapq
import itertools
import math
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

_NEGLIGIBLE = 1e-12
_MOST_LEFT_OUT = 1e-6


class NotEnumerableError(Exception):
    """The draws are continuous, or have too many outcomes."""


class Script:
    """Makes the choices of one run after another, the likeliest first."""

    def __init__(self, most: int) -> None:
        self.most, self._order = most, itertools.count()
        self._random = random.Random(0)
        self._made: list[int] = []
        self._waiting: list[tuple[float, int, tuple[int, ...]]] = []

    def runs(self) -> Iterator[None]:
        """Run the function at each yield. `chance` is then the probability of that run."""
        self._waiting, left = [(-1.0, 0, ())], 1.0
        for _ in range(self.most):
            self._given, self._made, self.chance = heapq.heappop(self._waiting)[2], [], 1.0
            yield
            left -= self.chance
            if not self._waiting or left < _NEGLIGIBLE:
                return
        if left > _MOST_LEFT_OUT:
            raise NotEnumerableError

    def rewind(self) -> None:
        """Make the same choices once more."""
        self._given, self._made, self.chance = tuple(self._made), [], 1.0

    def choose(self, chances: Sequence[float]) -> int:
        """One of some alternatives, whose `chances` sum to 1."""
        made = self._made
        if len(made) < len(self._given):
            chosen = self._given[len(made)]
        else:
            # At random, since a loop that draws until it is content might refuse a fixed choice.
            (chosen,) = self._random.choices(range(len(chances)), chances)
            for k, chance in enumerate(chances):
                if k != chosen and chance > 0:
                    entry = -self.chance * chance, next(self._order), (*made, k)
                    heapq.heappush(self._waiting, entry)
        made.append(chosen)
        self.chance *= chances[chosen]
        if len(made) > 1000 or len(self._waiting) > 8 * self.most:
            raise NotEnumerableError
        return chosen

    def one_of(self, count: int) -> int:
        if count > self.most:
            raise NotEnumerableError
        return self.choose([1 / count] * count)


class Level:
    """A uniform draw that can only be compared. Each comparison narrows its range."""

    __array_ufunc__ = None

    def __init__(self, script: Script, low: float, high: float) -> None:
        self.script, self.low, self.high = script, float(low), float(high)

    def __lt__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.array([self < entry for entry in other.flat]).reshape(other.shape)
        edge = float(other)
        if self.low < edge < self.high:
            below = (edge - self.low) / (self.high - self.low)
            if self.script.choose([below, 1 - below]):
                self.low = edge
            else:
                self.high = edge
        return self.high <= edge

    def __gt__(self, other: Any) -> Any:
        return (self < other) ^ True

    def __deepcopy__(self, _: Any) -> None:
        raise NotEnumerableError  # It would be part of the state.

    __le__, __ge__ = __lt__, __gt__


class ScriptedGenerator:
    """Those methods of NumPy's `Generator` whose outcomes can be listed."""

    def __init__(self, script: Script) -> None:
        self._script = script

    def random(self, size: Any = None) -> Any:
        return self.uniform(size=size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _each(lambda *ends: Level(self._script, *ends), size, low, high)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        def draw(start: int, stop: int) -> Any:
            count = int(stop) + endpoint - int(start)
            return np.dtype(dtype).type(int(start) + self._script.one_of(count))

        return _each(draw, size, *((0, low) if high is None else (low, high)))

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        count = len(a) if np.ndim(a) else int(a)
        if count > self._script.most:
            raise NotEnumerableError
        weights = np.ones(count) if p is None else np.array(p, dtype=float)

        def draw() -> int:
            chosen = self._script.choose((weights / weights.sum()).tolist())
            weights[chosen] *= replace
            return chosen

        return np.asarray(a)[_each(draw, size)] if np.ndim(a) else _each(draw, size)

    def permutation(self, x: Any) -> Any:
        return self.choice(x, len(x) if np.ndim(x) else x, replace=False)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def draw(n: int, p: float) -> int:
            chances = [math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)]
            return self._script.choose(chances)

        return _each(draw, size, n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        def draw(mean: float) -> int:
            if not 0 <= mean < 500:
                raise NotEnumerableError
            chances = [math.exp(-mean)]
            while len(chances) <= mean or chances[-1] > 1e-3 * _NEGLIGIBLE:
                chances.append(chances[-1] * mean / len(chances))
            return self._script.choose(chances)

        return _each(draw, size, lam)


class ScriptedRandomState(ScriptedGenerator):
    """The same for NumPy's `RandomState`, and the functions of `numpy.random`."""

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        return self.integers(low, high, size, dtype)

    random_sample = ScriptedGenerator.random


class ScriptedRandom:
    """The same for Python's `Random`, and the functions of `random`."""

    def __init__(self, script: Script) -> None:
        self._script = script

    def random(self) -> Level:
        return Level(self._script, 0, 1)

    def uniform(self, a: float, b: float) -> Level:
        return Level(self._script, *sorted((a, b)))

    def choice(self, seq: Any) -> Any:
        return seq[self._script.one_of(len(seq))]

    def randrange(self, *ends: int) -> int:
        return self.choice(range(*ends))

    def randint(self, a: int, b: int) -> int:
        return self.randrange(a, b + 1)

    def choices(self, population: Any, weights: Any = None, *, k: int = 1) -> list[Any]:
        picks = ScriptedGenerator(self._script).choice(len(population), k, p=weights)
        return [population[pick] for pick in picks]


def stand_in(generator: Any, script: Script) -> Any:
    """For a generator, or for one of the two modules that draw from a global one."""
    if isinstance(generator, np.random.Generator):
        return ScriptedGenerator(script)
    is_pythons = generator is random or isinstance(generator, random.Random)
    return ScriptedRandom(script) if is_pythons else ScriptedRandomState(script)


@contextlib.contextmanager
def scripted_module(module: Any, script: Script) -> Iterator[None]:
    """Let the functions of `random` or `numpy.random` follow the script, in this thread alone."""
    scripted, thread = stand_in(module, script), threading.get_ident()
    real = {n: getattr(module, n) for n in dir(scripted) if n[0] != "_" and hasattr(module, n)}

    def draw(name: str, *arguments: Any, **options: Any) -> Any:
        is_ours = threading.get_ident() == thread
        return (getattr(scripted, name) if is_ours else real[name])(*arguments, **options)

    vars(module).update({name: functools.partial(draw, name) for name in real})
    try:
        yield
    finally:
        thread = -1  # Someone may have kept one of the functions.
        vars(module).update(real)


def _each(draw: Callable[..., Any], size: Any, *parameters: Any) -> Any:
    """One draw for each entry, where the parameters and `size` broadcast as in NumPy."""
    if size is None and all(isinstance(p, int | float | np.generic) for p in parameters):
        return draw(*parameters)
    shape = np.broadcast_shapes(() if size is None else size, *map(np.shape, parameters))
    spread = [np.broadcast_to(parameter, shape) for parameter in parameters]
    drawn = [draw(*(own[place].item() for own in spread)) for place in np.ndindex(shape)]
    return np.array(drawn).reshape(shape)[()]
