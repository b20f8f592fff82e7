"""Comparing an exported file with the live policy, so that an export is never silently wrong."""

import math

import torch
from torch import Tensor

from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.bellman.search.discontinuities import ruled_out
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.exporting.traceable_policy import Actor
from torchfvi.model.bounds import clipped, place
from torchfvi.model.checks import probe_points
from torchfvi.model.queries import by_period, in_order
from torchfvi.model.tensors import Named, lifted, rows_of

_PROBES, _NODES = 96, 32
_NEAR = 1e-5
"""Continuous actions within this share of their range count as the same."""
_SEARCH_LOSS = 1e-3
"""The mean loss allowed to the fixed search, as a share of what is at stake in choosing."""
_BARRED = (
    ". Interpolating gives an action whose reward is -inf: state that limit in action_bounds, "
    "or solve without interpolate_policy"
)


def trial_observations(rule: DecisionRule) -> Tensor:
    """Observations from all over the box and from all periods, with some nodes among them."""
    problem, basis = rule.problem, rule.outlooks.discretisation.basis
    spread = {name: tensor[0] for name, tensor in probe_points(problem, _PROBES)[0].items()}
    rows = torch.linspace(0, basis.size - 1, _NODES, dtype=torch.float64, device=problem.device)
    x = {n: torch.cat([spread[n], t]) for n, t in rows_of(basis.nodes, rows.long()).items()}
    periods = torch.arange(_PROBES + _NODES, device=problem.device)
    if problem.horizon is not None:
        x["t"] = (
            problem.horizon - 1 - periods * max(problem.horizon // _PROBES, 1)
        ) % problem.horizon
    return rule.encoding.observation(x)


def disagreement(rule: DecisionRule, exported: Actor, observations: Tensor) -> str | None:
    """What is wrong with the `exported` policy, if it does not act as well as the live one."""
    x = rule.encoding.state(observations)
    live = rule.encoded(x).cpu()
    # Batches of one and of other sizes, none of them the size that was traced.
    batches = observations.cpu().split([1, 2, 29, 32, 32, len(observations) - 96])
    actions = torch.cat([exported(batch) for batch in batches])
    if (actions.shape, actions.dtype) != (live.shape, live.dtype):
        return f"its actions are {actions.dtype} of the shape {list(actions.shape)}"
    own, expected = map(rule.encoding.decode, (actions, live))
    loss, cure = _loss(rule, x, own, expected), ""
    if rule.stored is not None and rule.bars_actions:
        backup = rule.outlooks.discretisation.backup
        barred = ruled_out(backup, x, own) & ~ruled_out(backup, x, expected)
        if barred.any():
            loss, cure = torch.where(barred, math.inf, 0), _BARRED
    if loss.mean() <= 1:
        return None
    row, states = int(loss.argmax()), rule.problem.states
    state = states.describe(states.matrix(x)[row].tolist())
    given = f"{actions[row].tolist()}, and the live policy {live[row].tolist()}"
    return f"at {state} it gives {given}{cure}"


def _loss(rule: DecisionRule, x: Named, own: Named, live: Named) -> Tensor:
    """What the `own` actions lose [B] against the `live` ones, where 1 is the most on average."""
    problem = rule.problem
    columns, expected = (problem.actions.split(lifted(a)) for a in (own, live))
    placed = place(problem, lifted(x), columns, clipped)
    same = inside = torch.ones_like(columns[0], dtype=torch.bool)
    for i, column in enumerate(columns):
        rounding = width = torch.zeros_like(column)
        if i in placed.ranges:
            rounding, width = 2.0**-22 * column.abs(), placed.ranges[i][1] - placed.ranges[i][0]
        inside = inside & ((column - placed.columns[i]).abs() <= rounding + _NEAR * width)
        same = same & ((column - expected[i]).abs() <= rounding + _NEAR * width)
    looked_up = rule.stored is not None or not (problem.states.intervals or problem.iid)
    if looked_up or same.all():
        return torch.where(same[0], 0, math.inf)
    q, best, stake = _values(rule, x, own, live)
    # Observations, and some functions of onnxruntime, have the digits of float32.
    shortfall = (best - q - 1e-6 * stake - 64 * torch.finfo(q.dtype).eps * best.abs()).clamp(min=0)
    allowed = _SEARCH_LOSS * stake.mean() if problem.actions.intervals else 0
    loss = torch.where((q >= best) | (shortfall == 0), 0, shortfall / allowed)
    return torch.where(same[0], 0, loss.where(inside[0], math.inf)).nan_to_num(math.inf, math.inf)


def _values(rule: DecisionRule, x: Named, own: Named, live: Named) -> tuple[Tensor, Tensor, Tensor]:
    """The live policy's values [B] of both actions, and its lead over a middling action."""
    problem, greedy, parts, order = rule.problem, rule.greedy, [], []
    both = {name: torch.stack([own[name], live[name]]) for name in own}
    for t, rows in by_period(x):
        outlook, here = rule.outlooks.at(t), rows_of(x, rows)
        wanted = problem.actions.split({name: a[:, rows] for name, a in both.items()})
        pairs = pairs_inside(problem, here, wanted)
        scan = greedy.q(outlook, here, *greedy.all_candidates())
        middling = scan.where(scan.isfinite(), math.nan).nanmedian(1).values
        stake = (scan.amax(1) - middling).nan_to_num(0)
        parts.append(torch.cat([outlook.q(pairs).expand(2, len(stake)), stake[None]]).T)
        order.append(rows)
    q, best, stake = in_order(parts, order).T
    return q, best, stake
