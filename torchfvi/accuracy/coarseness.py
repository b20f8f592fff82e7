"""The check that every solve makes of its fit, for an answer that is grossly off.

Do episodes earn about what the value promises? And does a rough solve on better nodes act alike?
Both cost more than a small solve. So on a grid they are asked only if the values bend sharply
between the nodes, where the policy goes.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfvi.accuracy.adaptation import pilot_for
from torchfvi.accuracy.boundary import Boundary
from torchfvi.accuracy.box import action_changes
from torchfvi.accuracy.episodes import Episodes, episodes_of
from torchfvi.accuracy.visits import Subgrid, counted_steps, spread_over, thinned
from torchfvi.approximation.bending import cells_of
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.search.objective import pairs_at, taken_pairs
from torchfvi.errors import ModelError
from torchfvi.model.checks import probe_points
from torchfvi.model.sdp import slowness
from torchfvi.model.simulator import initial_entries
from torchfvi.model.tensors import lifted, rows_of
from torchfvi.solvers.record import Record

_SUSPECT, _GROSS, _OF_SWING = 0.05, 0.2, 0.5
"""As shares of the value's size, the error that is looked into, and the one that is gross. The
last is the share of the rewards' swing that a gross one also exceeds."""

_SEARCHES, _GLANCE = 1024, 16
"""The searches that the episodes may make, and their steps where nothing has raised suspicion."""

_OFF, _RUINED = 0.1, 0.1
"""The share by which an action is grossly off, and that of episodes which may end in ruin."""

_CHEAP = 2000
"""The look-ups of a search that whole episodes can afford at every step."""

_WARY = 2.0
"""A margin on the gap that the first steps point to."""

_FEW_CELLS = {1: 32, 2: 8}
"""By dimension, fewer cells than a pilot would put where the error is."""

_ROUGH_PAIRS = 1000
"""With two continuous states, the fewest nodes beside which a rough solve costs little."""


@torch.no_grad()
def coarseness(grid: Subgrid) -> str | None:
    """What to tell the user, if the answer is grossly off."""
    record, problem = grid.boundary.record, grid.problem
    if not (record.converged and record.basis.averages):
        return None
    try:
        if problem.foresees_bias and len(problem.states.intervals) == 1:
            return _unsteady(grid)
        if _misses_a_goal(grid):
            return (
                f"The policy of {problem.name} finds no way from the initial states to an end. If "
                "there is one, the goal lies between the nodes: give the approximator nodes "
                "around it, or use a smaller box."
            )
        if grid.count and not _is_suspect(record, grid):
            return None
        brief = not grid.count or slowness(problem.model) > 1
        found = _broken_promise(record, brief) or (None if brief else _unlike_a_pilot(grid))
    except ModelError:  # The model need not hold beyond its box and its sample.
        return None
    cure = "Use more nodes."
    if record.basis.trend is not None:
        cure = "Try other seeds, or axes on which the value is smoother, such as log=True."
    elif record.placed is None and not record.settings.density:
        cure = "Leave out the approximator, so that the solver places the nodes, or give it more."
    elif record.placed is not None:
        cure = "Use more nodes, or log=True for a state that shrinks towards zero."
    return found and f"The fit of {problem.name} is too coarse: {found}. {cure}"


def _misses_a_goal(grid: Subgrid) -> bool:
    """Whether the initial states are worth the least of all: their first reward, for ever."""
    record, problem = grid.boundary.record, grid.problem
    if problem.horizon or problem.iid or not record.discretisation.structure.carry.state:
        return False
    if not -math.inf < (least := record.iterate.values.min().item()) <= 0:
        return False
    x = rows_of(grid.starts, slice(16))
    near = max(1e-6, torch.finfo(problem.dtype).eps ** 0.5) * abs(least)
    if record.value(x, 0).max() > least + near:
        return False
    step = record.discretisation.backup.outcomes(taken_pairs(x, lifted(record.rule.act(x))))
    carry = step.carry()
    return bool(((carry > 0) & ((step.reward + (carry - 1) * least).abs() <= near)).all())


def _broken_promise(record: Record, brief: bool) -> str | None:
    """Unless `brief`, the episodes run on if there may be a gross gap."""
    problem = record.problem
    if problem.preferences is not None:
        return None
    episodes = episodes_of(record, _SEARCHES // 2, 0, _GLANCE)
    times = max(counted_steps(problem) / _GLANCE, 1.0)
    work = record.greedy.candidates * record.discretisation.backup.entries
    is_cheap = not record.greedy.refines and record.settings.lookahead == 1 and work <= _CHEAP
    # Nodes that were placed err only in a few places, such as a goal, which episodes reach late.
    if episodes and not brief and (record.placed or _is_gross(record, episodes, _WARY * times)):
        episodes = episodes_of(record, _SEARCHES * (20 if is_cheap else 1), 0)
    if episodes is None or not _is_gross(record, episodes, 1.0):
        return None
    promised, earned = episodes.promised.mean().item(), episodes.earned
    what = "gain" if problem.average_reward else "value from the initial states"
    if episodes.ruined > _RUINED:
        return f"its {what} is {promised:.3g}, but {episodes.ruined:.0%} of its episodes earn -inf"
    gap = (earned - episodes.promised)[earned.isfinite()].mean().item()
    return f"its {what} is {promised:.3g}, but its policy earns about {promised + gap:.3g}"


def _is_gross(record: Record, episodes: Episodes, times: float) -> bool:
    """Whether the episodes surely and grossly miss their promise, by so many `times` the gap."""
    luck = episodes.earned - episodes.promised
    luck, promised = luck[luck.isfinite()], episodes.promised.mean().item()
    if episodes.ruined > _RUINED or not len(luck):
        return episodes.ruined > _RUINED
    # A mean that one episode makes is no evidence, but then neither is its standard error.
    gap = luck.mean().item()
    sure = max(abs(gap) - 4 * luck.std(correction=0).item() / len(luck) ** 0.5, 0.0)
    sure = max(sure, min(luck.abs().min().item(), abs(gap)) * (luck.min() * luck.max() > 0).item())
    size = _size(record, min(abs(promised), abs(promised + gap)))
    swing = episodes.swing(record.discretisation.structure.can_end)
    return times * sure > max(_GROSS * size, _OF_SWING * swing) and sure > _noise(record)


def _has_few_cells(grid: Subgrid, errors: Tensor) -> bool:
    """Whether the `errors` are in so few cells of some axis that a pilot would have more there."""
    errors = errors.view(-1, *grid.basis.sizes)
    axes = grid.boundary.basis.axes or {}
    for k, factor in enumerate(grid.basis.factors):
        if (axis := axes.get(factor.columns[0])) is not None and not axis.periodic:
            shares = errors.movedim(k + 1, 0).flatten(1).sum(1)
            cells = torch.special.entr(shares / shares.sum()).sum().exp() * axis.count / len(shares)
            if cells < _FEW_CELLS[len(axes)]:
                return True
    return False


def _unlike_a_pilot(grid: Subgrid) -> str | None:
    """A policy that a coarse fit holds on its nodes keeps its promise, and is still wrong."""
    record, dimension = grid.boundary.record, len(grid.problem.states.intervals)
    cheap = dimension == 1 or (dimension == 2 and record.basis.size >= _ROUGH_PAIRS)
    if record.placed or not cheap:
        return None
    errors = _weighted_errors(grid)
    if not _has_few_cells(grid, errors) or (pilot := pilot_for(record)) is None:
        return None
    better, own = (Subgrid(Boundary(pilot, exact=False)) for _ in range(2))
    # A pilot has few nodes, and where the value is rough all over they are no better.
    if not better.count or 2 * _weighted_errors(better).sum() > errors.sum():
        return None
    problem = grid.problem
    own.steps = replace(own.steps, a=problem.actions.split(record.rule.act(own.steps.x)))
    times = [time / time.sum() for time in map(_where_it_matters, (own, better))]
    for i, axis in (pilot.basis.axes or {}).items():
        column = problem.states.split(better.steps.x)[i]
        ours, theirs = means = torch.stack(times) @ column
        least = max(times[1] @ (column - theirs).abs() / 2, theirs.abs() / 3)
        is_far = (ours - theirs).abs() > least and axis.position(means).diff().abs() > 1
        if is_far and not axis.periodic:
            label = problem.states.labels[i]
            return f"its mean {label} is {ours:.3g}, and on better nodes about {theirs:.3g}"
    rows, time = thinned(times[1], 256)
    x = rows_of(better.steps.x, rows)
    changes = action_changes(record, pilot, x, x, time, _OFF) if record.greedy.dimension else {}
    return f"better nodes change the action {_listed(changes)} on average" if changes else None


def _unsteady(grid: Subgrid) -> str | None:
    """Foreseen present bias can go wrong on cells that are too narrow, as on those too wide."""
    record = grid.boundary.record
    if not (grid.count and record.greedy.dimension) or (pilot := pilot_for(record)) is None:
        return None
    rows, time = thinned(_where_it_matters(grid), 256)
    x = rows_of(grid.steps.x, rows)
    if not len(rows) or not (changes := action_changes(record, pilot, x, x, time, _OFF)):
        return None
    return (
        f"The present-biased choices of {grid.problem.name} hang on the nodes: others change the "
        f"action {_listed(changes)} on average. Leave out the approximator, if you gave one. "
        "The true policy may also jump to and fro, and more noise or a temperature smooths that."
    )


def _listed(changes: dict[str, float]) -> str:
    return " and ".join(f"{label} by {change:.2g}" for label, change in changes.items())


def _where_it_matters(grid: Subgrid) -> Tensor:
    """The discounted time; where no state is given to start from, that of the long run."""
    problem, given = grid.problem, initial_entries(grid.problem)
    names = {problem.states.columns[i].name for i in problem.states.intervals}
    if problem.horizon or grid.boundary.backup.structure.can_end or names & given.keys():
        return grid.time
    return grid.time_for_good * grid.time.sum()


def _size(record: Record, level: float) -> float:
    """The `level` of the value, unless a constant in the reward has made that large."""
    values = record.iterate.table.view(-1, record.basis.size)[0]
    values = values[~values.isnan()]
    values = values[:: len(values) // 1024 + 1]
    values = values[values.isfinite()].sort().values
    if record.gain is not None or not len(values):
        return level
    spread = (values[len(values) * 9 // 10] - values[len(values) // 10]).item()
    return min(level, 4 * spread)


def _noise(record: Record) -> float:
    """What rounding and the tolerance leave of a value, by the worth of arbitrary actions."""
    problem = record.problem
    x, wanted = probe_points(problem)
    x = x | {"t": torch.zeros_like(x["t"])} if "t" in x else x
    worth = record.outlooks.at(0).q(pairs_at(problem, x, wanted)).abs()
    size = worth.masked_fill(worth.isinf(), math.nan).nanmedian().nan_to_num().item()
    rounding = 256 * torch.finfo(problem.dtype).eps * size * counted_steps(problem)
    return rounding + (record.iterate.bound or 0.0)


def _is_suspect(record: Record, grid: Subgrid) -> bool:
    """Whether the fit may be poor where the policy goes."""
    values, errors = record.iterate.values.view(-1, record.basis.size), _errors_on(grid)
    steps = counted_steps(record.problem)
    live = values[0, :: record.basis.size // 2**20 + 1]
    live = live[live.isfinite()]
    # On a wide box, those who matter may have the smallest values of all.
    crosses = live.min() * live.max() <= 0
    typical = abs(record.gain or (live.abs().quantile(0.1) if crosses else live.abs().min()).item())
    allowed = _SUSPECT * _size(record, typical)
    rough = (errors * steps > allowed).nonzero()[:, 0]
    if not len(rough) or grid.most_time(rough) * steps * errors.max().item() <= allowed:
        return False
    time = _where_it_matters(grid)
    time = time / time.sum() if record.problem.average_reward else time
    own = values[grid.periods][:, grid.nodes].reshape(-1).abs().nan_to_num(posinf=0.0)
    order = own.argsort()
    middle = own[order[(time[order].cumsum(0) < time.sum() / 2).sum().clamp(max=len(own) - 1)]]
    error = (time @ errors).item()
    suspect = error > _SUSPECT * _size(record, abs(record.gain or middle.item()))
    return suspect and error > _noise(record)


def _weighted_errors(grid: Subgrid) -> Tensor:
    return _where_it_matters(grid) * _errors_on(grid)


def _errors_on(grid: Subgrid) -> Tensor:
    """For each step, the largest of those of the nodes that it stands for."""
    basis = (record := grid.boundary.record).basis
    errors = _errors(record, record.iterate.values.view(-1, basis.size)[grid.periods])
    for column, axis in (basis.axes or {}).items():
        if axis.count > grid.per_axis:
            kept = spread_over(axis, grid.per_axis)
            own = errors.view(cells_of(basis, column, len(errors)).shape)
            after = torch.bucketize(torch.arange(axis.count, device="cpu"), kept)
            sides = kept[(after - 1).clamp(min=0)], kept[after.clamp(max=len(kept) - 1)]
            errors = own
            for side in sides:
                places = side.to(own.device)[:, None].expand(own.shape)
                errors = errors.scatter_reduce(1, places, own, "amax")
            errors = errors.view(-1, basis.size)
    return errors[:, grid.nodes].reshape(-1)


def _errors(record: Record, values: Tensor) -> Tensor:
    """A guess [periods, N] at the fit's error around each node of a grid."""
    basis, dead = record.basis, values.isneginf()
    assert basis.axes is not None
    filled = values.masked_fill(dead, 0).reshape(-1)
    errors = torch.zeros_like(filled)
    for column, axis in basis.axes.items():
        if axis.count < 4:
            continue
        cells = cells_of(basis, column, len(values))
        one, other = cells.curvatures(filled, dead.view(-1))
        bow = (one.abs() + other.abs()) * cells.squares / 8
        rise = torch.sub(*cells.ends(values)).abs().nan_to_num_(0.0, 0.0)
        if record.discretisation.net is not None:
            bow *= (4 * bow / (rise + 4 * bow)).nan_to_num_(0.0)
        errors += cells.around(bow if basis.continuous else bow + rise / 4)
        errors += cells.around(rise) * cells.around(torch.logical_xor(*cells.ends(dead)))
    if not basis.interpolates:
        shown = torch.stack([Fitted(basis, own).at_nodes() for own in values])
        errors += (shown - values).abs().nan_to_num_(0.0, 0.0).view(-1)
    return errors.view(values.shape).masked_fill_(dead, 0)
