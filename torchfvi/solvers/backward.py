"""Backward induction, for a finite horizon."""

import math
from dataclasses import replace

import torch

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.frontier import Frontiers
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.present_bias import foreseen
from torchfvi.bellman.reachable import Reached, reachable, solve_nodes
from torchfvi.bellman.search.settings import Effort
from torchfvi.errors import ModelError
from torchfvi.model.tensors import lifted, rows_of
from torchfvi.solvers.differences import LOCAL, Differences
from torchfvi.solvers.progress import Iterate, Progress, Start, Task


def backward_induction(operator: Operator, task: Task, start: Start) -> Iterate:
    """One sweep per period. The last one uses `final_value` itself, and not its fit."""
    problem, discretisation = operator.problem, operator.discretisation
    basis, horizon = discretisation.basis, problem.horizon
    assert horizon is not None
    values = torch.empty(horizon, operator.size, dtype=problem.dtype, device=problem.device)
    wanted = reachable(operator)
    if start.values is not None and start.values.isnan().any():
        start = replace(start, values=_resumed(operator, start, wanted))
    has_actions = wanted is None and not operator.iid
    actions = values.new_empty(horizon, operator.size * has_actions, len(problem.actions.columns))
    history = list(start.history)
    first = horizon - len(history)
    outlook = discretisation.final_outlook()
    has_frontier = start.frontier is not None or (wanted is not None and basis.axes)
    frontier = torch.ones_like(values) if has_frontier else None
    if frontier is not None and start.frontier is not None:
        frontier[first:] = start.frontier
    if start.values is not None:
        values[first:] = start.values
        shown = Fitted(basis, values[first]).at_nodes()
    else:
        nodes = basis.space.split(lifted(basis.nodes))
        shown = outlook.future.at(nodes).expand(1, operator.size)[0]

    def since(t: int) -> Iterate:
        limits = None if frontier is None else frontier[t:]
        known = values[t:] if wanted is None else Reached(operator.greedy, values[t:], limits)
        return Iterate(known, history, frontier=limits)

    before, t, frontiers = None, first, Frontiers(operator.greedy)
    while t > 0:
        t -= 1
        last, limits = t + 1 == horizon, None
        if not last and wanted is None:
            limits = None if frontier is None else frontier[t + 1]
            outlook = discretisation.outlook(values[t + 1], True, limits, t + 1)
        if has_actions and not last and (done := operator.induct(outlook, values, actions, t)):
            t -= done - 1
            history += values[t : t + done + 1].diff(dim=0).abs_().amax(1).flip(0).tolist()
            shown = values[t]
        else:
            slack = _slack(task.tolerance, shown) / horizon if operator.greedy.refines else 0.0
            if wanted is not None:
                values[t] = math.nan
                solve_nodes(operator.greedy, values, frontier, t, wanted[t], slack)
            elif operator.iid:
                x = problem.with_period(operator.nodes, t)
                values[t] = operator.gather(mean_value(operator.greedy, outlook, x, slack))
            else:
                choice = foreseen(operator, outlook, Effort.GLOBAL, slack, t=t)
                values[t], actions[t] = operator.gather(choice.value), operator.actions(choice, t)
            previous, shown = shown, Fitted(basis, values[t]).at_nodes()
            history.append((shown - previous).abs().nan_to_num(0.0, 0.0).max().item())
        if wanted is None and basis.axes and (dead := values[t].isneginf()).any():
            if outlook.backup.held & basis.axes.keys():  # That one serves the nodes alone.
                outlook = discretisation.outlook(values[t + 1], False, limits)
            if (found := frontiers.find(outlook, dead, t)) is not None:
                frontier = torch.ones_like(values) if frontier is None else frontier
                frontier[t] = found
        if task.report is not None:
            changed = 1.0
            if before is not None and has_actions:
                changed = (actions[t] != before).any(1).double().mean().item()
            before, bound = actions[t], math.inf if t else 0.0
            task.report(
                Progress(
                    len(history),
                    history[-1],
                    bound,
                    task.tolerance,
                    changed,
                    operator.size,
                    horizon,
                    False,
                    since(t),
                )
            )
    if values[0].max() == -math.inf:
        raise ModelError(
            f"{problem.name} has the value -inf at every node: no policy stays feasible until the "
            "horizon. Check action_bounds, the rewards and final_value."
        )
    result = since(0)
    result.converged, result.bound = True, 0.0
    result.actions = actions if first == horizon and has_actions else None
    return result


def _resumed(operator: Operator, start: Start, wanted: list[torch.Tensor] | None) -> torch.Tensor:
    """A checkpoint's values, with whatever it left unsolved and the periods before it now need."""
    assert start.values is not None
    reached, problem = Reached(operator.greedy, start.values, start.frontier), operator.problem
    if wanted is None:
        return reached.whole()
    t = len(wanted) - len(start.values)
    return reached.covering(problem.with_period(rows_of(operator.nodes, wanted[t]), t), t)


def _slack(tolerance: float, later: torch.Tensor) -> float:
    """What the searches may leave in all. Flat `later` values give no measure, and so no slack."""
    later = later[~later.isnan()]
    rise, scale = Differences(later).least, later.abs().nan_to_num(posinf=0.0).max().item()
    return tolerance * min(1.0, scale, LOCAL * rise) / 4 if rise < math.inf else 0.0
