"""A random step of a model for a batch of episodes: compiled where it traces, and else in torch.

Both ways use the same random numbers, so they agree up to rounding.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.compiled.engine import unsuited
from torchfvi.compiled.function import Function, unpacked
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import Move, advance
from torchfvi.model.tensors import Named, packed
from torchfvi.tracing.graph import Untraceable, or_untraceable

Step = Callable[[Named, Tensor, Iterator[Tensor]], list[Tensor]]
"""From states [B], actions [B, m] and each law's scores to tensors [B] or [B, n]."""


class _Scores:
    """Stands in for a generator in the first step, to learn what each law asks of it."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random, self.drawn = random, list[Tensor]()

    def standard_normal(self, shape: tuple[int, int]) -> np.ndarray:
        self.drawn.append(torch.from_numpy(self.random.standard_normal(shape)))
        return self.drawn[-1].numpy()


class Stepper:
    """The first step is also taken in torch, and the compiled one must give the same."""

    def __init__(self, problem: Problem, step: Step) -> None:
        self.problem, self.step = problem, step
        self.width = len(problem.states.columns) + (problem.horizon is not None)
        """The rows that the states take, with their period."""
        self._names = [*problem.states.variables, *["t"] * (problem.horizon is not None)]
        self._like: list[Tensor] = []
        self._dimensions: list[int] | None = None
        self._function: Function | None = None
        self.results: list[Tensor] = []
        """Tensors of the kinds that `step` gives."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None, "_dimensions": None}

    def columns(self, x: Named) -> np.ndarray:
        self._like = self._like or [x[name][:1].clone() for name in self._names]
        return packed([x[name] for name in self._names])

    def states(self, matrix: np.ndarray) -> Named:
        return dict(zip(self._names, unpacked(matrix, self._like), strict=True))

    def packed(self, x: np.ndarray, a: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The results [columns, B] for the states that begin `x`, and the actions [m, B]."""
        if self._dimensions is None:
            scores = self._prepare(x, a, random)
        else:
            scores = [random.standard_normal((a.shape[1], own)).T for own in self._dimensions]
        tensors = (torch.from_numpy(own.T) for own in scores)
        if self._function is None:
            return self._in_torch(x, a, tensors)
        ours = self._function.program(
            np.ascontiguousarray(np.concatenate([x[: self.width], a, *scores]))
        )
        if (ours[-1, 0] if a.shape[1] == 1 else ours[-1].min()) == 1:
            return ours[:-1]
        return np.where(ours[-1] == 1, ours[:-1], self._in_torch(x, a, tensors))

    @in_plain_mode
    @torch.no_grad()
    def _in_torch(self, x: np.ndarray, a: np.ndarray, scores: Any) -> np.ndarray:
        results = self.step(self.states(x), torch.tensor(a.T, device=self.problem.device), scores)
        self.results = self.results or [own[:1].clone() for own in results]
        return packed(results)

    @in_plain_mode
    def _prepare(self, x: np.ndarray, a: np.ndarray, random: np.random.Generator) -> list[Any]:
        """Trace the step, and give the scores that it drew."""
        theirs, count = self._in_torch(x, a, scores := _Scores(random)), len(self._names)
        self._dimensions = [own.shape[1] for own in scores.drawn]

        def step(*given: Tensor) -> list[Tensor]:
            named = dict(zip(self._names, given, strict=False))
            return self.step(named, given[count], iter(given[count + 1 :]))

        if unsuited(self.problem) is None:
            examples = [*self.states(x).values(), torch.tensor(a.T), *scores.drawn]
            with contextlib.suppress(Untraceable), or_untraceable():
                function = Function(step, examples)
                ours = function(packed(examples))
                if ours is None or np.allclose(ours, theirs, 1e-6, 1e-9, equal_nan=True):
                    self._function = function
        return [own.numpy().T for own in scores.drawn]


def stepping(
    problem: Problem, compiles: bool
) -> Callable[[Named, Named, np.random.Generator], Move]:
    """`advance`, for many steps of one problem."""
    if not compiles or unsuited(problem) is not None:
        return partial(advance, problem)
    actions, names = problem.actions, list[list[str]]()

    def step(x: Named, a: Tensor, scores: Iterator[Tensor]) -> list[Tensor]:
        move = advance(problem, x, actions.group(actions.typed(list(a.unbind(1)))), scores)
        batches = move.action, move.shock, move.state
        names[:] = map(list, batches)
        listed = [tensor for batch in batches for tensor in batch.values()]
        return [*listed, move.reward, move.terminated, move.discount]

    def moved(x: Named, a: Named, random: np.random.Generator) -> Move:
        matrix = stepper.packed(stepper.columns(x), packed(actions.split(a)), random)
        results = iter(unpacked(matrix, stepper.results))
        action, shock, state = ({name: next(results) for name in own} for own in names)
        return Move(action, shock, state, *results)

    stepper = Stepper(problem, step)
    return moved
