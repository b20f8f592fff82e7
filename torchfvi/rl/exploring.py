"""The table of a finite environment, found by trying every action wherever its resets can lead.

A state is an observation. To go back to it, the environment gets the attributes that it had when it
first showed it.
"""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from torchfvi.rl.attributes import Memory, Setter, Snapshot
from torchfvi.rl.enumeration import NotEnumerableError, Script
from torchfvi.rl.replay import Stepper, Trial, global_draws
from torchfvi.rl.seeds import spread_seeds
from torchfvi.simulation.wrappers import layers
from torchfvi.solution.interface import keys_of

MOST_STEPS = 2_000_000
_MOST_NUMBERS = 50_000_000
_MOST_OUTCOMES, _MOST_STARTS = 4096, 100_000
_TRIAL_STEPS, _LONGEST_TRIAL, _LONGEST_WALK = 1000, 250, 40
_RESETS = 256

Outcomes = Counter[tuple[bytes, float, bool]]
"""The chance of each next state, reward and termination."""


class TooLargeError(ValueError):
    """There are more states than can be explored."""


@dataclass
class Explored:
    """S states, in the order of their observations."""

    shown: np.ndarray
    """[S, width]"""
    table: np.ndarray
    """[S, A, entries, 4]: the chance, the next state, the reward and termination."""
    starts: np.ndarray
    """The chances [S] of a reset."""
    seeds: int
    """How many stand for a random step, or 0 where the chances are exact."""


def repeats_itself(stepper: Stepper) -> bool:
    """Whether episodes mostly show what they have shown before, as those of a finite one do."""
    shown = [_key(state) for state, *_ in stepper.play(_TRIAL_STEPS)]
    return len(set(shown)) < 0.75 * len(shown)


def explore(
    stepper: Stepper, draws: int, everywhere: tuple[np.ndarray, Setter] | None = None
) -> Explored:
    """The table of what can be reached from the resets, or from the states `everywhere` too."""
    stepper.shows_time = False
    explorer = _Explorer(stepper)
    trial = explorer.prove(stepper.play(_TRIAL_STEPS, _LONGEST_TRIAL))
    signs = np.sign(trial.outcomes[:, :-2] - trial.states)[trial.outcomes[:, -1] == 0]
    stepper.shows_time = len(signs) > 0 and bool((np.abs(signs.sum(0)) == len(signs)).any())
    starts = explorer.starts()
    if everywhere is not None:
        for state in everywhere[0]:
            stepper.reset(0)
            everywhere[1](stepper.inner, state.astype(int))
            explorer.note(state)
    try:
        found, seeds = explorer.search(None), {}
    except TooLargeError:
        raise
    except Exception:  # A fault of the environment's own comes back with the seeds.
        seeds = spread_seeds(stepper, trial, explorer.all_over(), draws)
        found = explorer.search(seeds)
    known = len(explorer.snapshots)
    explorer.prove(explorer.walks(min(10 * known * len(explorer.actions), 10 * _TRIAL_STEPS)))
    if len(explorer.snapshots) > known:  # Steps too rare for the seeds led further.
        seeds = seeds or spread_seeds(stepper, trial, explorer.all_over(), draws)
        found = explorer.search(seeds)
    return _tabulated(explorer.shown, found, starts, len(seeds))


class _Explorer:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.actions = stepper, stepper.actions.members()
        self.memory = Memory(layers(stepper.env), stepper.play(_TRIAL_STEPS))
        self.shown: dict[bytes, np.ndarray] = {}
        self.snapshots: dict[bytes, Snapshot] = {}
        """For each state at which an episode goes on."""
        self.queue: list[bytes] = []
        stepper.set_state = lambda _, state: self.memory.restore(self.snapshots[_key(state)])
        stepper.dtype = float

    def note(self, state: np.ndarray, ended: bool = False) -> bytes:
        """Keep the `state` that the environment now shows."""
        key = _key(state)
        self.shown.setdefault(key, state)
        if not ended and key not in self.snapshots:
            self.snapshots[key] = self.memory.take()
            self.queue.append(key)
            count = len(self.queue)
            if count * len(self.actions) > MOST_STEPS or count * len(state) > _MOST_NUMBERS:
                raise self._too_large()
            if count > 2 * self.stepper.observations.count + 1000:
                raise ValueError(
                    f"{self.stepper.name} keeps showing observations, such as "
                    f"{self.stepper.describe(state)}, that are not in its observation space."
                )
        return key

    def _too_large(self) -> TooLargeError:
        return TooLargeError(
            f"{self.stepper.name} is too large to explore: it has {len(self.actions):,} actions in "
            f"each of at least {len(self.queue):,} states. Give a box to interpolate on, as "
            "states={name: Interval(low, high), ...}, or write it as an SDP."
        )

    def prove(self, steps: Iterator[tuple[np.ndarray, np.ndarray, int]]) -> Trial:
        """Take the `steps` again, each from the first snapshot with the same observation."""
        stepper, taken = self.stepper, []
        for state, action, seed in steps:
            taken.append((self.note(state), self.memory.take(), action, seed))
        outcomes = []
        for key, snapshot, action, seed in taken:
            self.memory.restore(snapshot)
            outcomes.append(first := stepper.step(action, seed)[0])
            self.memory.restore(self.snapshots[key])
            again = stepper.step(action, seed)[0]
            compared = slice(-2 if first[-1] else 0, None)
            one, other = first[compared], again[compared]
            if one.tobytes() != other.tobytes() and not np.allclose(one, other, 1e-6, 1e-9):
                raise self._hidden(key, snapshot, first, again)
        states = np.stack([self.shown[key] for key, *_ in taken])
        return Trial(states, np.stack([action for *_, action, _ in taken]), np.stack(outcomes))

    def _hidden(self, key: bytes, snapshot: Snapshot, *outcomes: np.ndarray) -> ValueError:
        stepper, differing = self.stepper, self.memory.differences(snapshot, self.snapshots[key])
        cause = "It may draw from a generator that no seed reaches."
        if differing:
            cause = (
                f"It also depends on {' or '.join(differing)}, which a policy cannot see. Show "
                "that in the observation, take off a wrapper that keeps a state, or end episodes "
                "that run out of time as truncated."
            )
        one, other = (f"{stepper.describe(o[:-2])}, {o[-2]:g}, {o[-1] > 0}" for o in outcomes)
        return ValueError(
            f"The observed state of {stepper.name} does not determine its next step. From "
            f"{stepper.describe(self.shown[key])}, the same action and seed gave (observation, "
            f"reward, terminated) = ({one}) and ({other}). {cause}"
        )

    def walks(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Random steps from all over, since those from a reset may never get far."""
        random = np.random.default_rng(1)

        def start(_: int) -> np.ndarray:
            key = self.queue[random.integers(len(self.queue))]
            self.memory.restore(self.snapshots[key])
            return self.shown[key]

        return self.stepper.play(count, _LONGEST_WALK, start)

    def all_over(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(2)
        states = np.stack([self.shown[key] for key in self.queue])
        return random.choice(states, _RESETS), random.choice(self.actions, _RESETS)

    def starts(self) -> Counter[bytes]:
        """The chances of the first states: exact if they can be listed, and else as drawn."""
        drawn = Counter(self.note(self.stepper.reset(seed)) for seed in range(_RESETS))
        with contextlib.suppress(Exception):
            if (listed := self._listed_starts()).keys() >= drawn.keys():
                return listed
        seed = _RESETS
        while len(drawn) > 1 and seed < min(max(4096, 20 * len(drawn)), 2 * _MOST_STARTS):
            drawn[self.note(self.stepper.reset(seed))] += 1
            seed += 1
        return drawn

    def _listed_starts(self) -> Counter[bytes]:
        stepper, script = self.stepper, Script(_MOST_STARTS)
        listed: Counter[bytes] = Counter()

        def reset() -> bytes:
            return self.note(stepper.read(stepper.env.reset()[0]))

        before = global_draws()
        with stepper.following(script):
            for count, _ in enumerate(script.runs()):
                key = reset()
                listed[key] += script.chance  # type: ignore[assignment]
                for _ in range(16 // (count + 1)):
                    script.rewind()
                    if reset() != key or global_draws() != before:
                        raise NotEnumerableError
        return listed

    def search(self, seeds: dict[int, float] | None) -> dict[bytes, list[Outcomes]]:
        """The outcomes of each action in each state, by the `seeds` or else by every draw."""
        stepper, script = self.stepper, Script(_MOST_OUTCOMES)
        steps = functools.partial(self._seeded, seeds) if seeds else self._enumerated(script)
        found: dict[bytes, list[Outcomes]] = {}
        work, before = 0, global_draws()
        with contextlib.nullcontext() if seeds else stepper.following(script):
            for key in self.queue:  # It grows on the way.
                found[key] = [Counter() for _ in self.actions]
                for outcomes, action in zip(found[key], self.actions, strict=True):
                    for chance, outcome in steps(self.snapshots[key], action):
                        ended, work = bool(outcome[-1]), work + 1
                        outcomes[self.note(outcome[:-2], ended), outcome[-2], ended] += chance  # type: ignore[assignment]
                too_dear = work / len(found) * len(self.queue) > MOST_STEPS
                if seeds and too_dear:
                    raise self._too_large()
                if not seeds and (too_dear or global_draws() != before):
                    raise NotEnumerableError
        return found

    def _seeded(
        self, seeds: dict[int, float], snapshot: Snapshot, action: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray]]:
        for seed, chance in seeds.items():
            self.memory.restore(snapshot)
            yield chance, self.stepper.step(action, seed)[0]

    def _enumerated(self, script: Script) -> Callable[..., Iterator[tuple[float, np.ndarray]]]:
        def steps(snapshot: Snapshot, action: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
            for _ in script.runs():
                self.memory.restore(snapshot)
                outcome = self.stepper.step(action, None)[0]
                yield script.chance, outcome

        return steps


def _key(state: np.ndarray) -> bytes:
    return keys_of(state[None]).tobytes()


def _tabulated(
    shown: dict[bytes, np.ndarray],
    found: dict[bytes, list[Outcomes]],
    starts: Counter[bytes],
    seeds: int,
) -> Explored:
    """A state that is only seen as an episode ends stays as it is, and pays nothing."""
    keys = sorted(shown, key=lambda key: shown[key].tolist())
    index = {key: i for i, key in enumerate(keys)}
    widest = max(map(len, itertools.chain(*found.values())))
    table = np.zeros((len(keys), len(next(iter(found.values()))), widest, 4))
    for i, key in enumerate(keys):
        table[i, :, :, 1], table[i, :, 0, [0, 3]] = i, 1
        for row, outcomes in zip(table[i], found.get(key, ()), strict=False):
            row[: len(outcomes)] = [(p, index[k], r, end) for (k, r, end), p in outcomes.items()]
    table[..., 0] /= table[..., 0].sum(-1, keepdims=True)
    chances = np.array([starts[key] for key in keys], dtype=float)
    return Explored(np.stack([shown[key] for key in keys]), table, chances / chances.sum(), seeds)
