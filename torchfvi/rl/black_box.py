"""The model of an environment whose state can be set, and the trial that it must pass first."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.space import Space
from torchfvi.rl.replay import Stepper, global_draws
from torchfvi.rl.seeds import representatives

_TRIAL_EPISODES = 8
_LONGEST_TRIAL = 250
_RESETS = 256
_TRIES = 64
_CANDIDATES = 128
"""How many seeds are tried for each one that is kept."""


class SteppedModel(SDP):
    """Its transition sets the environment's state and steps it, once for each row."""

    def __init__(
        self, stepper: Stepper, declared: SDP, seeds: dict[int, float], starts: np.ndarray
    ) -> None:
        super().__init__(
            states=declared.states, actions=declared.actions, discount=declared.discount
        )
        self.seeds, self.chances, self.starts = list(seeds), list(seeds.values()), starts
        self._unestimated = (
            f"the error of letting {len(seeds)} seeds stand for a random step, which more draws in "
            "from_env would lower"
            if len(seeds) > 1
            else "whatever is random in a step, since one seed stands for all"
        )
        # Only its methods: a saved solution takes every number that a model holds for a parameter,
        # and the environment's change with each step.
        self.outcomes, self.read = stepper.outcomes, stepper.read
        self.width, self.state_type = stepper.width, stepper.dtype

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"seed": Empirical(self.seeds, self.chances)} if len(self.seeds) > 1 else {}

    def transition(self, x: Any, a: Any, u: Any) -> Transition:
        state, width = _space(self.states).split(x), self.width
        seed = u.seed if len(self.seeds) > 1 else torch.tensor(self.seeds[0])
        rows = _matrix([*state, *_space(self.actions).split(a), seed])
        flat = rows.reshape(-1, rows.shape[-1])
        outcomes = self.outcomes(flat[:, :width], flat[:, width:-1], flat[:, -1])
        *columns, reward, ended = torch.as_tensor(outcomes).view(*rows.shape[:-1], -1).unbind(-1)
        return Transition(_space(self.states).group(columns), reward, ended > 0)

    def initial_state(self) -> dict[str, Any]:
        """What `reset` gave, for each state on its own."""
        starts = _space(self.states).group(list(torch.as_tensor(self.starts).unbind(1)))
        return {name: Empirical(values) for name, values in starts.items()}


class ObservedModel(SteppedModel):
    """A `SteppedModel` whose observations are not its states."""

    show: Callable[[np.ndarray], Any]

    def observe(self, x: Any) -> Tensor:
        states = _matrix(_space(self.states).split(x)).astype(self.state_type)
        shown = np.apply_along_axis(lambda s: np.ravel(self.show(s)).astype(float), -1, states)
        return torch.as_tensor(shown)

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        states = np.apply_along_axis(self.read, -1, observation.cpu().numpy())
        return _space(self.states).group(list(torch.as_tensor(states).unbind(-1)))


def stepped_model(
    stepper: Stepper, declared: SDP, observe: Callable[[np.ndarray], Any] | None, draws: int
) -> SteppedModel:
    """A model with the variables of `declared`, once setting the state has proved to be enough."""
    states, space = _space(declared.states), stepper.env.observation_space
    one_index = stepper.width == 1 and not states.intervals
    if isinstance(space, spaces.Discrete):
        listed = one_index and states.values[0].tolist() == list(range(space.n))
        if observe is not None or not listed or space.start:
            raise ValueError(f"With observations in {space}, the one state must be that index.")
    elif space.shape is None or len(space.shape) != 1:
        raise ValueError(f"A policy takes an index or a flat vector, not observations in {space}.")
    elif one_index and observe is None:
        observe = np.asarray  # The library would otherwise show this state by its index.
    stepper.seeds_globals = _draws_globally(stepper, declared)
    trial = _episodes(stepper, _space(declared.actions))
    _require_replay(stepper, trial, states)
    if observe is not None:
        _require_inverse(stepper, observe, trial.states[:: len(trial.states) // 16 + 1], states)
    starts = np.stack([stepper.reset(seed) for seed in range(_RESETS)])
    seeds = _spread_seeds(stepper, trial, states, draws)
    if observe is None:
        return SteppedModel(stepper, declared, seeds, starts)
    model = ObservedModel(stepper, declared, seeds, starts)
    model.show = observe
    return model


@dataclass
class _Trial:
    """B steps that the environment took by itself. Step i had the seed i."""

    states: np.ndarray
    actions: np.ndarray
    outcomes: np.ndarray


def _episodes(stepper: Stepper, actions: Space, count: int = _TRIAL_EPISODES) -> _Trial:
    random, steps = np.random.default_rng(0), []  # type: ignore[var-annotated]
    for episode in range(count):
        state = stepper.reset(episode)
        for action in _uniform(actions, _LONGEST_TRIAL, random):
            outcome, ended = stepper.step(action, len(steps))
            steps.append((state, action, outcome))
            state = outcome[:-2]
            if ended:
                break
    return _Trial(*map(np.stack, zip(*steps, strict=True)))


def _draws_globally(stepper: Stepper, declared: SDP) -> bool:
    stepper.seeds_globals, before = False, global_draws()
    trial = _episodes(stepper, _space(declared.actions), 2)
    stepper.reset(0)
    stepper.outcomes(*_all_over(trial, _space(declared.states)), np.zeros(_RESETS))
    return global_draws() != before


def _require_replay(stepper: Stepper, trial: _Trial, states: Space) -> None:
    """Take the trial's steps again in another order, by setting the state before each."""
    order = np.random.default_rng(1).permutation(len(trial.states))
    stepper.reset(_TRIAL_EPISODES)
    again = stepper.outcomes(trial.states[order], trial.actions[order], order)
    first = trial.outcomes[order]
    differs = _differs(first, again, states)
    differs[first[:, -1] > 0, :-2] = False
    if differs.any():
        row, column = np.argwhere(differs)[0]
        label = [*(f"next {label}" for label in states.labels), "reward", "termination"][column]
        raise ValueError(
            f"Setting the state of {stepper.name} does not determine its next step. From "
            f"{states.describe(trial.states[order[row]].tolist())}, the same action and seed gave "
            f"the {label} {first[row, column]:g} during an episode, and {again[row, column]:g} "
            "once the state was set. Either it keeps more than this state (a counter, a goal, a "
            "last action, an unseeded generator), or its observation is not its state. Add what "
            "is missing to the states, or pass set_state, observe and state_from."
        )


def _require_inverse(stepper: Stepper, observe: Any, samples: np.ndarray, states: Space) -> None:
    back = np.stack([stepper.read(np.asarray(observe(s.astype(stepper.dtype)))) for s in samples])
    wrong = _differs(samples, back, states).any(1)
    if wrong.any():
        place = states.describe(samples[wrong][0].tolist())
        raise ValueError(f"state_from is not the inverse of observe, at {place}.")


def _differs(one: np.ndarray, other: np.ndarray, states: Space) -> np.ndarray:
    """Where two batches [B, d or more] differ by more than a float32 observation explains."""
    gap = np.where(one == other, 0, np.nan_to_num(one) - np.nan_to_num(other))
    for i, variable in states.intervals.items():
        if variable.periodic:
            period = variable.high - variable.low
            gap[:, i] -= period * np.round(gap[:, i] / period)
    scale = np.abs(np.nan_to_num(one, posinf=0, neginf=0)).max(0)
    return np.abs(gap) > 1e-4 * scale + 1e-12


def _spread_seeds(stepper: Stepper, trial: _Trial, states: Space, draws: int) -> dict[int, float]:
    """One seed if no step is random, and else `draws` of them, with the chance that each has."""
    places = zip((trial.states, trial.actions), _all_over(trial, states), strict=True)
    x, a = map(np.concatenate, places)
    rows = np.r_[np.arange(len(x)).repeat(2), np.arange(len(x) - _RESETS, len(x)).repeat(_TRIES)]
    outcomes = stepper.outcomes(x[rows], a[rows], np.arange(len(rows)))
    outcomes = np.nan_to_num(outcomes, posinf=0, neginf=0)
    # How far each output is from the same row's first.
    surprise = np.abs(outcomes - outcomes[2 * rows])
    random_rows = np.unique(rows[surprise.any(1)])
    if not len(random_rows):
        return {0: 1.0}
    # An event may happen in a part of the box alone, so the rows where one did are probed too.
    extreme = rows[surprise.argmax(0)[surprise.any(0)][-4:]]
    seeds = np.arange(_CANDIDATES * draws)
    probes = np.union1d(random_rows[:: len(random_rows) // 4 + 1], extreme)
    repeated = (np.full(len(seeds), row) for row in probes)
    return representatives(
        np.hstack([stepper.outcomes(x[r], a[r], seeds) for r in repeated]), draws
    )


def _all_over(trial: _Trial, states: Space) -> tuple[np.ndarray, np.ndarray]:
    """States from the whole box, which episodes may not reach, with actions from the trial."""
    random = np.random.default_rng(2)
    return _uniform(states, _RESETS, random), random.choice(trial.actions, _RESETS)


def _uniform(space: Space, count: int, random: np.random.Generator) -> np.ndarray:
    unit = torch.from_numpy(random.random((count, len(space.columns))))
    return space.matrix(space.from_unit(unit)).numpy()


def _space(variables: Any) -> Space:
    return Space("state", variables, torch.device("cpu"), torch.float64)


def _matrix(columns: list[Tensor]) -> np.ndarray:
    broadcast = torch.broadcast_tensors(*(column.detach().double().cpu() for column in columns))
    return torch.stack(broadcast, -1).numpy()
