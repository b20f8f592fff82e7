"""The model of an environment whose state can be set, and the trial that it must pass first."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.space import Space
from torchfvi.rl.attributes import Setter, fitted_setter, named_setter, numbers_in
from torchfvi.rl.replay import Stepper, Trial, global_draws
from torchfvi.rl.seeds import error_of, spread_seeds, with_seeds
from torchfvi.simulation.wrappers import interface_to, meddlers, names

_TRIAL_EPISODES = 8
_LONGEST_TRIAL = 250
_RESETS = 256
_WATCHED = 400


class SteppedModel(SDP):
    """Its transition sets the environment's state and steps it, once for each row."""

    _slowness = 256

    def __init__(
        self, stepper: Stepper, declared: SDP, seeds: dict[int, float], starts: np.ndarray
    ) -> None:
        super().__init__(
            states=declared.states, actions=declared.actions, discount=declared.discount
        )
        self.seeds, self.chances, self.starts = list(seeds), list(seeds.values()), starts
        self._unestimated = (
            error_of(len(seeds)) or "whatever is random in a step, since one seed stands for all"
        )
        way = "by setting its state and stepping it" + with_seeds(len(seeds))
        self._interface = interface_to(stepper.env, way)
        # Only its methods: a saved solution takes every number that a model holds for a parameter,
        # and the environment's change with each step.
        self.outcomes = stepper.outcomes
        self.read: Callable[[Any], Any] = stepper.read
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
        states: np.ndarray = _matrix(_space(self.states).split(x)).astype(self.state_type)
        shown = np.apply_along_axis(lambda s: np.ravel(self.show(s)).astype(float), -1, states)
        return torch.as_tensor(shown)

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        states = np.apply_along_axis(self.read, -1, observation.cpu().numpy())
        return _space(self.states).group(list(torch.as_tensor(states).unbind(-1)))


def stepped_model(
    stepper: Stepper,
    declared: SDP,
    set_state: Setter | None,
    observe: Callable[[np.ndarray], Any] | None,
    draws: int,
) -> SteppedModel:
    """A model with the variables of `declared`, once setting the state has proved to be enough."""
    states, space = _space(declared.states), stepper.env.observation_space
    one_index = stepper.width == 1 and not states.intervals
    is_index = isinstance(space, spaces.Discrete) and not space.start
    is_index = is_index and one_index and states.values[0].tolist() == list(range(space.n))
    if one_index and observe is None and not is_index:
        observe = np.asarray  # The library would otherwise show this state by its index.
    trial = _ready(stepper, declared, set_state) if set_state else _find_setter(stepper, declared)
    if observe is not None and stepper.state_from is not None:
        _require_inverse(stepper, observe, trial.states[:: len(trial.states) // 16 + 1], states)
    starts = np.stack([stepper.reset(seed) for seed in range(_RESETS)])
    seeds = spread_seeds(stepper, trial, _all_over(trial, states), draws)
    if observe is None:
        return SteppedModel(stepper, declared, seeds, starts)
    model = ObservedModel(stepper, declared, seeds, starts)
    model.show = observe
    if stepper.state_from is None:
        model.read = np.asarray
    elif stepper.observations.nested or len(space.shape) != 1:
        model.show = lambda state: stepper.observations.row(observe(state))
        model.read = lambda row: stepper.read(stepper.observations.member(row))
    return model


def _ready(stepper: Stepper, declared: SDP, setter: Setter) -> Trial:
    """A trial that `setter` has passed, in which step i had the seed i."""
    stepper.set_state = setter
    stepper.seeds_globals = _draws_globally(stepper, declared)
    trial = _episodes(stepper, _space(declared.actions))
    _require_replay(stepper, trial, _space(declared.states))
    return trial


def _find_setter(stepper: Stepper, declared: SDP) -> Trial:
    """Try the attributes with telling names, and then those that are seen to follow the state."""
    failure = None
    if named := named_setter(stepper.inner, declared.states):
        try:
            return _ready(stepper, declared, named)
        except ValueError as error:
            failure = error
    stepper.seeds_globals = True
    watched = [(state, numbers_in(stepper.inner)) for state, *_ in stepper.play(_WATCHED, 25)]
    states = np.stack([state for state, _ in watched])
    setter, others = fitted_setter(states, [numbers for _, numbers in watched])
    try:
        trial = _ready(stepper, declared, setter)
        _require_still(stepper, trial, _space(declared.states), np.ptp(states, 0) == 0)
    except ValueError as error:
        changing = ", ".join(dict.fromkeys(str(path[0]) for path in others))
        seen = f"What changes in {changing} is no linear function of the state. " * bool(others)
        around = f" inside {', '.join(names(meddlers(stepper.env)))}" * bool(meddlers(stepper.env))
        raise failure or ValueError(
            f"The state of {stepper.name}{around} cannot be set from its attributes. {seen}{error}"
        ) from None
    return trial


def _require_still(stepper: Stepper, trial: Trial, states: Space, unseen: np.ndarray) -> None:
    """No attribute was found for an entry that never moved, so it must not move elsewhere."""
    x, a = _all_over(trial, states)
    x[:, unseen] = trial.states[0, unseen]
    moved = _differs(x, stepper.outcomes(x, a, np.arange(len(x)))[:, :-2], states).any(0) & unseen
    if moved.any():
        label = states.labels[moved.argmax()]
        raise ValueError(f"Random episodes never changed {label}. Pass set_state.")


def _episodes(stepper: Stepper, actions: Space, count: int = _TRIAL_EPISODES) -> Trial:
    random, steps = np.random.default_rng(0), []  # type: ignore[var-annotated]
    for episode in range(count):
        state = stepper.reset(episode)
        for action in _uniform(actions, _LONGEST_TRIAL, random):
            outcome, ended = stepper.step(action, len(steps))
            steps.append((state, action, outcome))
            state = outcome[:-2]
            if ended:
                break
    return Trial(*map(np.stack, zip(*steps, strict=True)))


def _draws_globally(stepper: Stepper, declared: SDP) -> bool:
    stepper.seeds_globals, before = False, global_draws()
    trial = _episodes(stepper, _space(declared.actions), 2)
    stepper.reset(0)
    stepper.outcomes(*_all_over(trial, _space(declared.states)), np.zeros(_RESETS))
    return global_draws() != before


def _require_replay(stepper: Stepper, trial: Trial, states: Space) -> None:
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
    back = np.stack([stepper.read(_seen(stepper, observe, s)) for s in samples])
    wrong = _differs(samples, back, states).any(1)
    if wrong.any():
        place = states.describe(samples[wrong][0].tolist())
        raise ValueError(f"state_from is not the inverse of observe, at {place}.")


def _seen(stepper: Stepper, observe: Any, state: np.ndarray) -> Any:
    observation = observe(state.astype(stepper.dtype))
    return observation if stepper.observations.nested else np.asarray(observation)


def _differs(one: np.ndarray, other: np.ndarray, states: Space) -> np.ndarray:
    """Where two batches [B, d or more] differ by more than a float32 observation explains."""
    gap = np.where(one == other, 0, np.nan_to_num(one) - np.nan_to_num(other))
    for i, variable in states.intervals.items():
        if variable.periodic:
            period = variable.high - variable.low
            gap[:, i] -= period * np.round(gap[:, i] / period)
    scale = np.abs(np.nan_to_num(one, posinf=0, neginf=0)).max(0)
    return np.abs(gap) > 1e-4 * scale + 1e-12


def _all_over(trial: Trial, states: Space) -> tuple[np.ndarray, np.ndarray]:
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
