"""Refusing episodes that are too many for memory, or too long ever to end."""

import math
from typing import Any

from torchfvi.errors import in_digits, require_count
from torchfvi.memory import require_memory
from torchfvi.model.bounds import along, place
from torchfvi.model.checks import outputs_at, probe_points
from torchfvi.model.problem import Problem
from torchfvi.simulation.steps import MOST_STEPS, Request, steps_that_count

_MOST = 10**9
_CURE = "Ask for fewer episodes or steps."


def require_room(problem: Problem, episodes: int, kept_steps: int = 0) -> None:
    """Refuse so many `episodes` side by side, of which so many steps are kept."""
    require_count("The number of episodes", episodes, most=_MOST)
    numbers = 4 + len(problem.states.columns) + len(problem.actions.columns)
    needed = episodes * numbers * (4 + 2 * kept_steps) * problem.dtype.itemsize
    what = f"Running {episodes:,} episodes" + f" of {in_digits(kept_steps)} steps" * bool(
        kept_steps
    )
    require_memory(what, needed, _CURE, problem.device)


def check_request(world: Any, request: Request) -> None:
    """Where episodes can end by themselves, any number of steps is only a bound."""
    episodes = require_count("episodes", request.episodes, most=_MOST)
    if not isinstance(world, Problem):
        require_memory(f"Running {episodes:,} episodes", 40 * episodes, _CURE)
        return
    require_room(world, episodes)
    usual = min(steps_that_count(world.discount), 1000 if world.average_reward else MOST_STEPS)
    steps = int(min(request.steps or world.horizon or usual, world.horizon or math.inf))
    try:
        require_count("The number of steps", steps, most=_MOST)
        require_room(world, episodes, steps * (request.records or request.exchanges))
    except ValueError:
        if not _terminates(world):
            raise


def _terminates(problem: Problem) -> bool:
    x, wanted = probe_points(problem)
    a = problem.actions.group(place(problem, x, wanted, along).columns)
    scores = wanted[0].new_zeros(1, *wanted[0].shape, dtype=problem.dtype)
    return not {"termination", "survival"}.isdisjoint(outputs_at(problem, x, a, scores))
