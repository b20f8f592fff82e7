"""Backward induction, for a finite horizon."""

import math

import torch

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.present_bias import foreseen
from torchfvi.bellman.search.settings import Effort
from torchfvi.errors import ModelError
from torchfvi.model.tensors import lifted
from torchfvi.solvers.differences import LOCAL, Differences
from torchfvi.solvers.frontier import find_frontier
from torchfvi.solvers.progress import Iterate, Progress, Start, Task


def backward_induction(operator: Operator, task: Task, start: Start) -> Iterate:
    """One sweep per period. The last one uses `final_value` itself, and not its fit."""
    problem, discretisation = operator.problem, operator.discretisation
    basis, horizon = discretisation.basis, problem.horizon
    assert horizon is not None
    values = torch.empty(horizon, operator.size, dtype=problem.dtype, device=problem.device)
    actions = values.new_empty(*values.shape, len(problem.actions.columns))
    history = list(start.history)
    first = horizon - len(history)
    outlook = discretisation.final_outlook()
    frontier = None
    if start.frontier is not None:
        frontier = torch.ones_like(values)
        frontier[first:] = start.frontier
    if start.values is not None:
        values[first:] = start.values
        shown = Fitted(basis, values[first]).at_nodes()
    else:
        nodes = basis.space.split(lifted(basis.nodes))
        shown = outlook.future.at(nodes).expand(1, operator.size)[0]
    before, t = None, first
    while t > 0:
        t -= 1
        last, limits = t + 1 == horizon, None
        if not last:
            limits = None if frontier is None else frontier[t + 1]
            outlook = discretisation.outlook(values[t + 1], True, limits)
        if not (last or operator.iid) and (done := operator.induct(outlook, values, actions, t)):
            t -= done - 1
            history += values[t : t + done + 1].diff(dim=0).abs_().amax(1).flip(0).tolist()
            shown = values[t]
        else:
            slack = _slack(task.tolerance, shown) / horizon if operator.greedy.refines else 0.0
            if operator.iid:
                x = problem.with_period(operator.nodes, t)
                values[t] = operator.gather(mean_value(operator.greedy, outlook, x, slack))
            else:
                choice = foreseen(operator, outlook, Effort.GLOBAL, slack, t=t)
                values[t], actions[t] = operator.gather(choice.value), operator.actions(choice, t)
            previous, shown = shown, Fitted(basis, values[t]).at_nodes()
            history.append((shown - previous).abs().nan_to_num(0.0, 0.0).max().item())
        if basis.axes and (dead := values[t].isneginf()).any():
            anywhere = outlook if last else discretisation.outlook(values[t + 1], False, limits)
            if (found := find_frontier(operator, anywhere, dead, t)) is not None:
                frontier = torch.ones_like(values) if frontier is None else frontier
                frontier[t] = found
        if task.report is not None:
            changed = (
                1.0 if before is None else (actions[t] != before).any(1).double().mean().item()
            )
            before, bound = actions[t], math.inf if t else 0.0
            iterate = Iterate(values[t:], history)
            iterate.frontier = None if frontier is None else frontier[t:]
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
                    iterate,
                )
            )
    if values[0].max() == -math.inf:
        raise ModelError(
            f"{problem.name} has the value -inf at every node: no policy stays feasible until the "
            "horizon. Check action_bounds, the rewards and final_value."
        )
    return Iterate(
        values,
        history,
        True,
        0.0,
        actions=actions if first == horizon and not operator.iid else None,
        frontier=frontier,
    )


def _slack(tolerance: float, later: torch.Tensor) -> float:
    """What the searches may leave in all. Flat `later` values give no measure, and so no slack."""
    rise, scale = Differences(later).least, later.abs().nan_to_num(posinf=0.0).max().item()
    return tolerance * min(1.0, scale, LOCAL * rise) / 4 if rise < math.inf else 0.0
