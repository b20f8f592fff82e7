"""Whether a solve has a trend, how large its parts are, and whether it served."""

import math
from dataclasses import replace

import torch

from torchfvi.approximation.approximator import MOST_GRIDDED, Adaptive, Layout
from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.regression import RIDGES, Regression
from torchfvi.approximation.samplers import Sobol
from torchfvi.approximation.stratified import Stratified
from torchfvi.approximation.trend import Trend, Trended, products
from torchfvi.bellman.discretisation import Engine
from torchfvi.bellman.expectation.structure import draw_sample
from torchfvi.bellman.search.settings import scan_size
from torchfvi.errors import require_count
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import slowness
from torchfvi.model.tensors import Named
from torchfvi.solvers.fixed_point import Limits
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import DEFAULT_SAMPLER, Settings
from torchfvi.solvers.trends.rounds import Found, find_trend
from torchfvi.solvers.trends.scout import Scout, reward_noise

_FEWEST_STATES, _MOST_STATES, _MOST_COMBINATIONS = 4, 64, 1024
_AT_A_KINK, _AT_KINKS = 32, 128
"""The draws for each shock, and at most in all, where the reward reads them."""

_ROUNDS_WORK, _SOLVE_WORK = 6e7, 3e7
"""The look-ups of the value that the rounds and the solve proper aim for."""

_CLOSE, _POOR, _OFF_LEVEL = 0.02, 0.12, 0.05
"""Shares of the value's spread that a trend leaves, and of its size that the averager adds."""


@torch.no_grad()
def with_trend(problem: Problem, settings: Settings, limits: Limits, is_gridded: bool) -> Settings:
    """The `settings` with a trend and its nodes, where the solver places scattered nodes.

    Up to six states the default stays a grid if that would fit better, or if the solve
    `is_gridded`, as one for a number of iterations or a target error is.
    """
    if not _wants_trend(problem, settings, is_gridded):
        return settings
    asked, drawn = settings.approximator, _with_draws(problem, settings)
    has_grid = asked is None and len(problem.states.intervals) <= MOST_GRIDDED
    try:
        approximator, found, x = trended(problem, drawn, limits)
    except (FloatingPointError, torch.linalg.LinAlgError) as error:
        if has_grid:
            return settings
        raise ValueError(
            f"No trend fits the value of {problem.name}: {error}. Keep the policy feasible with "
            "action_bounds, or name an approximator and its nodes, such as Linear(5)."
        ) from error
    if has_grid and (found.has_dead or not _beats_grid(problem, found, x)):
        return settings
    return replace(drawn, approximator=approximator)


def resuming(problem: Problem, settings: Settings, had: Trended) -> Settings:
    """The `settings` with the trend that a checkpoint `had`, if they would have found that."""
    if repr(had.averager) != repr(settings.approximator):
        return settings
    return replace(_with_draws(problem, settings), approximator=had)


def _wants_trend(problem: Problem, settings: Settings, is_gridded: bool) -> bool:
    """Whether the rounds are run. Raises ValueError if they were asked for, and cannot be."""
    asked, states = settings.approximator, problem.states
    if len(states.columns) > _MOST_STATES and asked is None:
        return False  # The grid's size is then refused.
    if asked is not None:
        if not (isinstance(asked.points, Adaptive) and asked.points.scattered and states.intervals):
            return False
        require_count("The states under a trend", len(states.columns), most=_MOST_STATES)
        problem.require_expected_sum("Adaptive(scattered=True)", "Take Sobol(n) nodes.")
        if problem.iid:
            raise ValueError(
                "Adaptive(scattered=True) cannot have IID states. Take Sobol(n) nodes."
            )
        stand_in = settings.layout(problem)
        asked.on_cloud(states, stand_in.settled(0).points)  # Only some averagers take a cloud.
        return True
    unsuited = settings.density or settings.interpolate_policy or problem.preferences or problem.iid
    if (
        unsuited
        or len(states.intervals) < _FEWEST_STATES
        or states.combinations > _MOST_COMBINATIONS
    ):
        return False
    # A grid sees every goal and every way round, where episodes may never come upon them.
    is_a_maze = not (problem.shock_sizes or problem.chains or problem.actions.intervals)
    is_a_maze |= problem.total_reward or any(v.periodic for v in states.intervals.values())
    prefers_grid = (
        is_gridded or settings.method == "value" or is_a_maze or slowness(problem.model) > 1
    )
    return len(states.intervals) > MOST_GRIDDED or not prefers_grid


def trended(problem: Problem, settings: Settings, limits: Limits) -> tuple[Trended, Found, Named]:
    """A trend under the `settings`' averager, how the rounds ended, and the nodes as states."""
    scout, points, nodes = _sized(problem, settings, limits.new_engine())
    found = find_trend(scout, points)
    x = scout.points(found.actor, nodes)
    return _placed(problem, settings, found.trend, x), found, x


def with_blank_trend(problem: Problem, settings: Settings, is_gridded: bool) -> Settings:
    """As `with_trend`, without the rounds. It is worth nothing, and costs as much."""
    if not _wants_trend(problem, settings, is_gridded):
        return settings
    settings, states = _with_draws(problem, settings), problem.states
    x = states.from_unit(Sobol(_sized(problem, settings)[2]).unit_points(len(states.columns), 0))
    regression = Regression(states, [False] * len(states.columns), 0)
    regression.centre_on(x)
    zeros = torch.zeros_like(regression.frame.features(states, x)[None, :, 0])
    return replace(
        settings,
        approximator=_placed(problem, settings, replace(regression.frame, coefficients=zeros), x),
    )


def _sized(
    problem: Problem, settings: Settings, engine: Engine | None = None
) -> tuple[Scout, int, int]:
    """The scout, the states of a fit, and the nodes for each combination of the discrete states."""
    states = problem.states
    structure = draw_sample(problem, settings.sampler, settings.seed, whole=True)
    scout = Scout(structure, settings.seed, engine)
    size = products(len(states.columns) + 1, states.device).shape[1] + RIDGES
    work = scout.own.backup.draws * scout.greedy.options * (problem.horizon or 3)
    shares = scout.greedy.dimension
    points = max(int(min(_ROUNDS_WORK / (work * (1 + 25 * shares**2)), 4096)), 2048, 16 * size)
    if settings.approximator is not None:
        return scout, points, settings.layout(problem).size // states.combinations
    tries = scan_size(settings.search, shares) ** shares + 20 * shares**3
    nodes = max(min(_SOLVE_WORK / (work * tries), 2048), 256, 2 * size)
    return scout, points, max(math.ceil(nodes / states.combinations), 16)


def _placed(problem: Problem, settings: Settings, trend: Trend, x: Named) -> Trended:
    columns, host = problem.states.split(x), torch.device("cpu")
    nodes = torch.stack([columns[i] for i in problem.states.intervals], 1).to(host).double()
    return Trended(nodes.unique(dim=0), trend.to(host, problem.dtype), settings.approximator)


def _with_draws(problem: Problem, settings: Settings) -> Settings:
    """Fewer default draws for more actions, but enough for exact variances and covariances."""
    if settings.sampler != DEFAULT_SAMPLER:
        return settings
    actions, shocks = problem.actions, sum(size or 1 for size in problem.shock_sizes.values())
    count = {0: max(512 // max(actions.combinations, 2), 32), 1: 32}.get(len(actions.intervals), 16)
    # A quadratic needs only those moments, and a kink in the reward needs far more.
    if actions.intervals and draw_sample(problem, Stratified(2), 0, whole=True).reward.shocks:
        count = min(_AT_A_KINK * shocks, _AT_KINKS)
    return replace(settings, sampler=Stratified(max(count // 2 * 2, 4 * shocks)))


def _beats_grid(problem: Problem, found: Found, x: Named) -> bool:
    """Whether the trend is close, or misses less than the default grid would miss of the trend."""
    if found.error < _CLOSE * found.spread:
        return True
    states, grid = problem.states, Layout.of(Linear(), problem.states).build(0)
    trend: Trend = found.trend.of((problem.horizon or 1) // 2)
    trend, columns = replace(trend, tolls=0 * trend.tolls), states.split(x)
    fitted = Fitted(grid, trend.at(states, states.split(grid.nodes)))
    missed = fitted.at_rows(columns) - trend.at(states, columns)
    return found.error < missed.square().mean().sqrt().item()


@torch.no_grad()
def misfit(record: Record) -> str | None:
    """What to tell the user, if the trend fits poorly at the nodes, which the rounds never saw."""
    basis, problem = record.basis, record.problem
    if basis.trend is None or not record.converged:
        return None
    values = record.iterate.values.view(-1, basis.size)
    left = torch.stack([basis.trend.taken_from(basis, own, t)[1] for t, own in enumerate(values)])
    if not values.isfinite().all():
        fault = "some states near its episodes are infeasible, which a trend cannot tell"
    else:
        error, spread = (own.var(1, correction=0).mean().sqrt().item() for own in (left, values))
        a = problem.actions.group(problem.actions.typed(list(record.node_actions().T)))
        spread = max(spread, reward_noise(problem, problem.with_period(basis.nodes, 0), a))
        shift, size = left[0].mean().abs().item(), values[0].abs().mean().item() + spread
        if spread <= 1e4 * torch.finfo(problem.dtype).eps * size:
            fault = "its value is the same wherever episodes went, so they may have missed a goal"
        elif error > _POOR * spread:
            fault = f"the trend misses {error / spread:.0%} of the value's spread where episodes go"
        elif shift > _OFF_LEVEL * size and record.gain is None:
            fault = f"the trend is {shift / size:.0%} off the value of its own policy"
        else:
            return None
    return (
        f"The answer for {problem.name} may be far off: {fault}. Compare its value with evaluate, "
        "and try another seed. A log axis for a state that acts by its ratios often helps."
    )
