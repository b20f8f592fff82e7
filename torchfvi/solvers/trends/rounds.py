"""The rounds that find a trend: simulate, fit the value where the episodes went, and improve.

They need not converge, and promise nothing. The solve proper comes after, with the trend fixed.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfvi.approximation.regression import EXACT, Regression
from torchfvi.approximation.trend import Trend, projection
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of
from torchfvi.pacing import advanced
from torchfvi.solvers.trends.scout import Actor, Scout, reward_noise, successors

_ROUNDS, _ROUGH, _PATIENCE = 16, 3, 3
"""The most rounds, the first few that fit a quadratic alone, and how many may gain nothing."""

_FINE, _FAIR = 0.015, 0.05
"""Errors as shares of the value's spread. Above the first, the rounds go on to the last, since a
few without a gain are then only chance. Above the second, they try another start."""

_REACHES = 0.5, 2.0, 8.0
"""In deviations of the first states, how far around them a steadying policy is looked for."""

_SLACK = 1e-3
"""The share of the value's spread that the searches of all the steps may leave."""

_STRAYED = 0.05
"""A greedy actor has strayed if it earns less than a shorter step does by this share."""

_PASSES, _SETTLED = 4, 0.3
"""The most passes through a horizon, and in deviations the shift of the states that ends them."""

_FEW, _HELD_OUT = 4, 16
"""One in so many states serves a rough fit or the actor, and one in so many only tests a fit."""

_TURNS, _FIRST_TURNS, _ALL_TURNS = 18, 40, 128
"""The steps that turn the ridges: in a round, in the last period, and in the others together."""


@dataclass
class Found:
    """A trend, and an actor that follows it."""

    trend: Trend
    actor: Actor
    error: float
    """The root mean square of T φ − φ, at states that the fit has not seen."""
    spread: float
    """That of T φ about its mean, or the noise of a reward if that is more."""
    has_dead: bool
    """Whether some of the states had no feasible action."""


Rounds = list[tuple[Found, Tensor]]
"""What each round found, and what its greedy actor earned."""


def find_trend(scout: Scout, count: int) -> Found:
    """By fits at `count` states. Raises FloatingPointError if too few of them have a value."""
    steered = [reach.action for reach in scout.own.structure.columns]
    regression, habit = Regression(scout.states, steered, scout.seed()), scout.habit()
    improve = _backward_passes if scout.problem.horizon else _policy_iteration
    rounds = improve(scout, regression, habit, count)
    if (found := _best(rounds)).error > _FAIR * found.spread or scout.has_strayed:
        with contextlib.suppress(FloatingPointError, torch.linalg.LinAlgError):
            steady = _steadying(scout, regression, habit, count)
            if scout.returns(steady).mean() > max(returns.mean().item() for _, returns in rounds):
                scout.narrow()
                rounds += improve(scout, regression, steady, count)
    return _best(rounds)


def _best(rounds: Rounds) -> Found:
    errors = _errors(rounds)
    return rounds[errors.index(min(errors))][0]


def _steadying(scout: Scout, regression: Regression, habit: Actor, count: int) -> Actor:
    """By value iteration near the initial states, which needs no policy that stays near them.

    In an unstable system no habit does, and then its value tells nothing of a good policy's.
    """
    actors = []
    for reach in _REACHES:
        regression.centre_on(x := scout.near_starts(habit, count // _FEW, reach))
        trend, best = _backwards(scout, regression, habit, x, count // _FEW, is_rough=True)
        if scout.problem.horizon is None:
            trend, best = trend.of(0), best[:1]
        actors.append(_improved(scout, habit, trend, regression.frame, x, best)[0])
    return max(actors, key=lambda actor: scout.returns(actor).mean().item())


def _policy_iteration(scout: Scout, regression: Regression, actor: Actor, count: int) -> Rounds:
    """Each round evaluates the actor, at its own states. Any other policy's value can diverge."""
    rounds: Rounds = []
    for k in range(_ROUNDS):
        advanced(k / _ROUNDS)
        x = scout.points(actor, count // _FEW if k < _ROUGH else count)
        regression.centre_on(x)
        choice = scout.followed(actor, x, 0)
        rows = _usable(choice.value, count)
        own, choice = rows_of(x, rows), choice.mapped(lambda part, rows=rows: part[rows])  # type: ignore[misc]
        after, chances = successors(scout.greedy, own, choice)
        rewards = choice.value - (chances * scout.outlook(actor.guide, 0).future.at(after)).sum(0)
        if scout.problem.discount == 1:  # The actor may never end.
            chances, rewards = (
                0.999 * chances,
                rewards - scout.problem.average_reward * rewards.mean(),
            )
        trend = regression.fitted(own, rewards, _TURNS * (k >= _ROUGH), (after, chances))
        few = rows_of(x, slice(count // _FEW))
        best = [_sweep(scout, actor, trend, few, 0)]
        actor, returns, strayed = _improved(scout, actor, trend, regression.frame, few, best)
        scout.reblur(strayed)
        rounds.append((found := _judged(scout, trend, actor, few, best, count), returns))
        errors = _errors(rounds)
        recent, earlier = min(errors[-_PATIENCE:]), min(errors[_ROUGH:-_PATIENCE], default=math.inf)
        rests = recent > 0.85 * earlier and earlier < _FINE * found.spread
        if found.error <= EXACT * found.spread or rests:
            break
    return rounds


def _errors(rounds: Rounds) -> list[float]:
    """Each fit's error, or inf if its greedy actor earned clearly less than another's."""
    top = max((returns for _, returns in rounds), key=lambda returns: returns.mean().item())

    def trails(returns: Tensor) -> bool:
        gap = top - returns
        luck = 3 * gap.std() / len(gap) ** 0.5 + EXACT * top.mean().abs()
        return bool(gap.mean() > luck.nan_to_num())

    return [math.inf if trails(returns) else own.error for own, returns in rounds]


def _backward_passes(scout: Scout, regression: Regression, actor: Actor, count: int) -> Rounds:
    """Rough backward inductions until the episodes go where they went before, then a close one."""
    x = scout.points(actor, count)
    for k in range(_PASSES - 1):
        regression.centre_on(x)
        few = rows_of(x, slice(count // _FEW))
        trend, best = _backwards(scout, regression, actor, few, count, is_rough=not k)
        actor, _, scout.has_strayed = _improved(scout, actor, trend, regression.frame, few, best)
        x = scout.points(actor, count)
        z = trend.standardised(scout.states, scout.states.split(x))[1:]
        if z.mean(1).abs().maximum(z.std(1).log().abs().nan_to_num(posinf=0.0)).max() < _SETTLED:
            break
    regression.centre_on(x)
    trend, best = _backwards(scout, regression, actor, x, count, is_rough=False)
    returns = _improved(scout, actor, trend, regression.frame, x, best)[1]
    return [(_judged(scout, trend, actor, x, best, count), returns)]


def _backwards(
    scout: Scout, regression: Regression, actor: Actor, x: Named, count: int, is_rough: bool
) -> tuple[Trend, list[Choice]]:
    """The trend of all the periods, and the best actions at `x` in each."""
    horizon, trends, best = scout.steps, list[Trend](), list[Choice]()
    for t in reversed(range(horizon)):
        advanced(1 - t / horizon)
        best.insert(0, choice := _sweep(scout, actor, trends[0] if trends else None, x, t))
        turns = 0 if is_rough else max(2, _ALL_TURNS // horizon) if trends else _FIRST_TURNS
        rows = _usable(choice.value, count)
        trends.insert(0, regression.fitted(rows_of(x, rows), choice.value[rows], turns))
    # The periods that needed no ridges get some of no height.
    most, pad = max(own.directions.shape[1] for own in trends), torch.nn.functional.pad
    lacking = [(own, most - own.directions.shape[1]) for own in trends]
    return replace(
        trends[0],
        directions=joined([pad(own.directions, (0, 0, 0, n)) for own, n in lacking]),
        coefficients=joined([pad(own.coefficients, (0, n)) for own, n in lacking]),
        tolls=joined([own.tolls for own in trends]),
    ), best


def _usable(values: Tensor, count: int) -> Tensor:
    """The rows to fit: those that have a value, and are not held out."""
    rows = values.isfinite().nonzero()[:, 0]
    if len(rows) < len(values) / 4:
        raise FloatingPointError("most of the states that episodes meet have no feasible action")
    return rows[rows >= count // _HELD_OUT]


def _sweep(scout: Scout, actor: Actor, trend: Trend | None, x: Named, t: int) -> Choice:
    """The best actions. Several continuous ones climb from the actor's."""
    greedy, outlook, x = scout.greedy, scout.outlook(trend, t), scout.problem.with_period(x, t)
    if greedy.dimension < 2:
        return greedy.choose(outlook, x)
    later = outlook.future.at(scout.states.split(lifted(x))).nan_to_num(0.0, 0.0, 0.0)
    slack = _SLACK * later.std(correction=0).item() / scout.steps
    shares = scout.shares(actor, x, t)
    radius = actor.noise.max().expand(shares.shape[:2])
    warm = Choice(radius[:, 0], radius[:, 0].long(), None, shares, radius)
    return greedy.choose(outlook, x, Effort.LOCAL, slack, warm)


def _improved(
    scout: Scout, actor: Actor, trend: Trend, frame: Trend, x: Named, best: list[Choice]
) -> tuple[Actor, Tensor, bool]:
    """The actor after the step towards the greedy one that earns most, and the latter's returns.

    A full step can leave the states that the fit knows, and the rounds then swing to and fro. The
    last result says whether it did.
    """
    states, before = scout.states, trend.coefficients
    old = torch.stack([scout.shares(actor, x, t) for t in range(len(best))])
    new = old.clone()
    for t, choice in enumerate(best):
        if choice.shares is not None and choice.q is not None:
            new[t] = choice.shares.where(choice.q.isfinite()[..., None], old[t])
    if actor.guide is not None and scout.problem.horizon is None:
        before = projection(trend.features(states, x)) @ actor.guide.at(states, states.split(x))
    fit, tried = projection(frame.features(states, x)), list[tuple[Actor, Tensor]]()
    for step in (1, 0.5, 0.25, 0.1):
        shares = old.lerp(new, step)
        spread = (shares - shares.mean(1, keepdim=True)).square().mean((0, 1, 2)).sqrt()
        moved = Actor(
            fit @ shares.flatten(2),
            (spread.maximum(actor.noise) / 2).clamp(1e-3, 0.1),
            frame,
            torch.stack(shares.flatten(2).aminmax(dim=1)),
            replace(trend, coefficients=before.lerp(trend.coefficients, step)),
        )
        returns = scout.returns(moved)
        if tried and returns.mean() <= tried[-1][1].mean() > -math.inf:
            break
        tried.append((moved, returns))
    (actor, most), greedy = tried[-1], tried[0][1]
    return actor, greedy, bool(most.mean() - greedy.mean() > _STRAYED * most.mean().abs())


def _judged(
    scout: Scout, trend: Trend, actor: Actor, x: Named, best: list[Choice], count: int
) -> Found:
    values = torch.stack([choice.value for choice in best])
    alive, columns = values.isfinite().all(0), scout.states.split(x)
    missed = values - torch.stack([trend.at(scout.states, columns, t) for t in range(len(best))])
    held = alive & (torch.arange(count_of(x), device=alive.device) < count // _HELD_OUT)
    missed = missed[:, held]
    if not scout.own.structure.can_end:  # The averager mends the level.
        missed = missed - missed.mean(1, keepdim=True)
    error, spread = missed.square().mean().sqrt(), values[:, alive].var(1).mean().sqrt()
    x = scout.problem.with_period(x, 0)
    a = scout.greedy.actions(x, best[0].option, best[0].best_shares())
    scale = max(spread.item(), reward_noise(scout.problem, x, a))
    return Found(trend, actor, error.nan_to_num(math.inf).item(), scale, not alive.all())
