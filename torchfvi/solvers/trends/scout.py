"""Episodes of a quick stand-in for the policy, which show where the nodes should lie."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.regression import Successors
from torchfvi.approximation.stratified import Stratified
from torchfvi.approximation.trend import Anywhere, Detrended, Trend
from torchfvi.bellman.discretisation import Discretisation, Engine, Outlook
from torchfvi.bellman.expectation.structure import Structure, draw_sample
from torchfvi.bellman.search.greedy import Choice, Greedy
from torchfvi.bellman.search.settings import Search
from torchfvi.errors import ModelError
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import advance, final_values, initial_states
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, count_of, joined, rows_of

_MOST_STEPS, _TRIALS = 100, 256
_EXPLORING, _INSIDE = 0.05, 1e-4
"""The chance of a random option, and how far shares keep from the bounds, where poles may lie."""

_LEAST_BLUR, _MOST_BLUR = 0.5, 2.0

_HABITS, _STARTS, _ELITE = 128, 8, 16
"""How many constant policies are tried at once, from how many states, and how many are kept."""


@dataclass(frozen=True)
class Actor:
    """A policy that needs no search. D is the number of options, and m that of the shares."""

    rule: Tensor
    """The shares [T, F, D·m] as a regression on the features of the `frame`, or else [B, m]."""
    noise: Tensor
    """[m]: how far exploring episodes stray from those shares."""
    frame: Trend | None = None
    ends: Tensor | None = None
    """[2, T, D·m]: the least and the largest share that the regression may give."""
    guide: Trend | None = None
    """The value by which the option is chosen."""
    option: Tensor | None = None
    """[B]: without a guide, the option to take wherever it is feasible."""


class Scout:
    """Runs an `Actor` in a model whose expectations are those of `structure`."""

    def __init__(self, structure: Structure, seed: int, engine: Engine | None) -> None:
        self.problem = problem = structure.sample.problem
        self.states, self.random = problem.states, np.random.default_rng(seed)
        basis = Basis(self.states, [Anywhere(self.states)])
        self.own = Discretisation(structure, basis, engine=engine, groups=[])
        self._nothing = Fitted(basis, self.tensor(np.zeros(basis.size)))
        self.rough = self.own.under(draw_sample(problem, Stratified(2), seed, whole=True))
        scan = 9 if len(problem.actions.intervals) == 1 else 3
        self.greedy = Greedy(self.own, Search(scan, 1e-4), sweeping=True)
        self.steps = problem.horizon or math.ceil(2 / max(1 - problem.discount, 2 / _MOST_STEPS))
        self.blur = 1.0 if problem.horizon else _MOST_BLUR
        """In deviations. Episodes from one start can lie on a thin curve, and tell little."""
        self.has_strayed = False

    def reblur(self, strayed: bool) -> None:
        """Blur more after a greedy policy has `strayed` from what the fit knew, and else less."""
        self.blur = min(max(self.blur * (2 if strayed else 0.7), _LEAST_BLUR), _MOST_BLUR)
        self.has_strayed = strayed

    def narrow(self) -> None:
        """For an actor that is good only near its own states."""
        self.blur = _LEAST_BLUR

    def outlook(self, trend: Trend | None, t: int, rough: bool = False) -> Outlook:
        """From the period `t`, on a trend alone."""
        own = self.rough if rough else self.own
        if t + 1 == self.problem.horizon:
            return own.final_outlook()
        future = self._nothing if trend is None else Detrended(self._nothing, trend.of(t + 1))
        return Outlook(own.backup, future)

    def shares(self, actor: Actor, x: Named, t: int) -> Tensor:
        """[B, D, m]"""
        shape = count_of(x), self.greedy.options, self.greedy.dimension
        if actor.frame is None or actor.ends is None:
            return actor.rule[:, None].expand(shape)
        found = actor.frame.features(self.states, x).T @ actor.rule[t]
        return found.clamp(*actor.ends[:, t]).clamp(_INSIDE, 1 - _INSIDE).view(shape)

    def followed(self, actor: Actor, x: Named, t: int, rough: bool = False) -> Choice:
        """What the actor does. A `rough` choice takes few draws, or none if there is one option."""
        greedy, shares = self.greedy, self.shares(actor, x, t)
        first = shares.new_zeros(len(shares), dtype=torch.long)
        choice = Choice(first, first, None, shares if greedy.dimension else None)
        if rough and greedy.options == 1:
            return choice
        option, columns = greedy.every_option(choice)
        q = greedy.q(self.outlook(actor.guide, t, rough), x, option, columns)
        if actor.option is not None:
            kept = (actor.option[:, None] == option.T) & q.isfinite()
            q = q.masked_fill(kept.any(1, keepdim=True) & ~kept, -math.inf)
        return replace(greedy.pick(q), q=q, shares=choice.shares)

    def episodes(
        self, actor: Actor, x: Named, seed: int, explores: bool = False
    ) -> tuple[Named, Tensor, Tensor]:
        """The states met from the E states `x`, their discounted time, and the returns [E]."""
        problem, states, random = self.problem, self.states, np.random.default_rng(seed)
        met, times = [], [self.tensor(np.ones(count_of(x)))]
        earned, weight = torch.zeros_like(times[0]), times[0]
        for t in range(self.steps):
            met.append(x := states.group(states.nearest(states.split(x))))
            x = problem.with_period(x, t)
            choice = self.followed(actor, x, t if problem.horizon else 0, rough=True)
            if explores and choice.q is not None:
                strays = self.tensor(random.random((len(weight), 1))) < _EXPLORING
                luck = self.tensor(random.random(choice.q.shape))
                strays = strays & choice.q.isfinite()
                choice.option = torch.where(strays, luck, choice.q).argmax(1)
            shares = choice.best_shares()
            if explores and shares is not None:
                shares = shares + actor.noise * self.tensor(random.standard_normal(shares.shape))
                shares = shares.clamp(_INSIDE, 1 - _INSIDE)
            move = advance(problem, x, self.greedy.actions(x, choice.option, shares), random)
            earned = earned + torch.where(weight > 0, weight * move.reward, 0)
            x, weight = move.state, weight * move.discount * ~move.terminated
            # Those who end count for something still: the value beyond decides whether to end.
            lasts = (1 - 0.3 * move.terminated) * (move.reward > -math.inf)
            times.append(times[-1] * lasts * (1 if problem.horizon else move.discount))
        if problem.horizon is not None:
            inside = states.group(states.nearest(states.split(x)))
            earned = earned + torch.where(weight > 0, weight * final_values(problem, inside), 0)
        return {n: joined([own[n] for own in met]) for n in met[0]}, joined(times[:-1]), earned

    def returns(self, actor: Actor) -> Tensor:
        """[E], from the same starts and shocks for every actor."""
        starts = initial_states(self.problem, _TRIALS, np.random.default_rng(0))
        return self.episodes(actor, starts, 1)[2]

    def habit(self) -> Actor:
        """The constant option and shares that earn most, by the cross-entropy method."""
        greedy, random, device = self.greedy, self.random, self.problem.device
        option = random.permutation(max(greedy.options, _HABITS))[:_HABITS] % greedy.options
        shares = random.random((_HABITS, greedy.dimension))
        rows = torch.arange(_HABITS * _STARTS, device=device)
        starts, each = rows_of(self.starts(_STARTS), rows % _STARTS), rows // _STARTS
        for _ in range(3 if greedy.dimension else 1):
            rule, options = self.tensor(shares), torch.from_numpy(option).to(device)
            tried = Actor(rule[each], rule[0], option=options[each])
            earned = self.episodes(tried, starts, self.seed())[2].view(-1, _STARTS).mean(1)
            best = earned.argsort(descending=True, stable=True)[:_ELITE].tolist()
            option, spread = random.choice(option[best], _HABITS), shares[best].std(0)
            shares = random.normal(shares[best].mean(0), spread, shares.shape)
            shares = shares.clip(_INSIDE, 1 - _INSIDE)
        noise = self.tensor((2 * spread).clip(1e-3, 0.05))
        return Actor(rule[best[:1]], noise, option=options[best[:1]])

    def points(self, actor: Actor, count: int) -> Named:
        """States drawn by the discounted time spent at them, and then blurred."""
        states, random = self.states, self.random
        starts = self.starts(max(64, 3 * count // self.steps))
        met, time, _ = self.episodes(actor, starts, self.seed(), explores=True)
        chances = time.double().cpu().numpy()
        unit = _unit(states, met)[random.choice(len(chances), count, p=chances / chances.sum())]
        return self._blurred(unit, random.uniform(0, self.blur, (count, 1)))

    def near_starts(self, actor: Actor, count: int, blur: float) -> Named:
        """The states of the first two periods, blurred."""
        met = self.episodes(actor, self.starts(count), self.seed(), explores=True)[0]
        early = _unit(self.states, rows_of(met, slice(2 * count)))
        return self._blurred(self.random.permutation(early)[:count], blur)

    def _blurred(self, unit: np.ndarray, deviations: np.ndarray | float) -> Named:
        spread = np.where(unit.std(0) > 1e-9, unit.std(0), 0.1)
        unit = unit + deviations * spread * self.random.standard_normal(unit.shape)
        return self.states.from_unit(torch.from_numpy(np.abs(1 - np.abs(1 - unit) % 2)))

    def starts(self, count: int) -> Named:
        return initial_states(self.problem, count, self.random)

    def seed(self) -> int:
        return int(self.random.integers(2**62))

    def tensor(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers).to(self.problem.device, self.problem.dtype)


def reward_noise(problem: Problem, x: Named, a: Named) -> float:
    """The deviation that the shocks give a reward. It is the scale of a value that is all but flat.

    An order up to a fixed level makes one so.
    """
    try:
        one, other = (advance(problem, x, a, np.random.default_rng(seed)).reward for seed in (0, 1))
    except ModelError:  # The model need not hold beyond the solve's own draws.
        return 0.0
    return ((one - other).nan_to_num(0.0, 0.0, 0.0).square().mean() / 2).sqrt().item()


def successors(greedy: Greedy, x: Named, choice: Choice) -> Successors:
    """The next states under a `choice` at the states `x`."""
    outcomes = greedy.discretisation.backup.outcomes(greedy.pairs(x, greedy.taken(choice)))
    draws = outcomes.draws
    chances = math.prod(map(draws.along, range(len(draws.probabilities))), start=outcomes.carry())
    if greedy.problem.temperature > 0:
        assert choice.q is not None
        chances = chances * greedy.probabilities(choice.q).T
    *after, chances, _ = torch.broadcast_tensors(*outcomes.state, chances, choice.value)
    return [column.flatten(0, -2) for column in after], chances.flatten(0, -2)


def _unit(states: Space, x: Named) -> np.ndarray:
    """The shares [B, d] of each column's range, as `Space.from_unit` takes them."""
    shares = []
    for i, column in enumerate(states.split(x)):
        if (variable := states.intervals.get(i)) is not None:
            start, stop = variable.span
            shares.append((variable.to_axis(column) - start) / (stop - start))
        else:
            shares.append((states.discretes[i].index(column) + 0.5) / states.discretes[i].n)
    return np.stack([own.double().cpu().numpy() for own in shares], 1)
