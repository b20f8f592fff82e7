"""The residual T v − v of a solution at test points, and its parts:

    T v − v = (T v − R′ v) + (R′ v − R v) + (R v − A R v) + (A R v − v)
               sampling       search         approximation   iteration

R is the solver's operator, R′ the same with a finer search, and A the approximator.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.probes import Probes
from torchfvi.accuracy.reference import Reference, Views
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.objective import taken_pairs
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices

PARTS = ("iteration", "approximation", "sampling", "search")
_RIVALS = (0, 1, 2, 4, 8, 16)
"""The ranks in the scan of the other actions that an optimal policy is allowed to prefer."""

_CENTRES = 4


@dataclass
class Residuals:
    """What was measured at B states of one period. Rows at which the value is dead are left out."""

    t: int
    x: Named
    numbers: Named
    """[B] each: the `PARTS`; "best", T v − v; "followed", the same for the policy's action; and
    "noise", by how much either may be off. "gaps" [B, K] is how far each rival trails the best."""
    actions: Named
    """[B, 2 + K]: the best action, the policy's, and the rivals."""
    disputed: int
    """The states left out because just one of v and T v is -inf."""


def measure(reference: Reference, probes: Probes, t: int, count: int, rounds: int) -> Residuals:
    """The residuals at about `count` states, some of which close in on the worst in `rounds`."""
    views = reference.views(t)
    rounds *= bool(probes.knots)
    bends = probes.at_bends(reference.record.outlooks.values_at(t), max(count // 16, _CENTRES))
    position = np.concatenate([probes.spread(count), bends])
    found = residuals_at(reference, views, probes.states(position), t)
    for _ in range(rounds):
        best = found[1]["best"].nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        order = best.argsort()
        centres = position[np.concatenate([order[:_CENTRES], order[-_CENTRES:]])]
        near = probes.around(centres, max(count // 4, 2 * _CENTRES), count)
        more = residuals_at(reference, views, probes.states(near), t)
        position, found = np.concatenate([position, near]), tuple(map(_stacked, found, more))
    x, numbers, actions = found
    nodes = probes.some_nodes(reference.record.basis.size, count)
    # In the density form v is itself a sweep, so all that is left of T v − v is called sampling.
    holder = "sampling" if reference.record.settings.density else "approximation"
    numbers["iteration"] = _iteration(reference, views, nodes, x, numbers[holder])
    numbers[holder] = numbers[holder] - numbers["iteration"]
    live, disputed = numbers["best"].isfinite().nonzero()[:, 0], int(numbers["best"].isinf().sum())
    for name in (*PARTS, "noise"):
        numbers[name] = numbers[name].nan_to_num(0.0, 0.0, 0.0)
    return Residuals(t, rows_of(x, live), rows_of(numbers, live), rows_of(actions, live), disputed)


def _stacked(first: Named, second: Named) -> Named:
    return {name: torch.cat([first[name], second[name]]) for name in first}


def residuals_at(reference: Reference, views: Views, x: Named, t: int) -> tuple[Named, ...]:
    """The states with their period, and the `numbers` and `actions` of `Residuals` there."""
    record, greedy = reference.record, reference.greedy
    x = reference.problem.with_period(x, t)
    scanned = greedy.q(views.own, x, *greedy.all_candidates())
    own = greedy.choose(views.own, x, scanned=scanned) if greedy.dimension else greedy.pick(scanned)
    finer = reference.finer.choose(views.own, x, warm=own) if greedy.dimension else own
    chosen = finer
    if views.larger is not views.own:
        chosen = _searched_again(reference, views.larger, x, finer)
    best_action = greedy.actions(x, chosen.option, chosen.best_shares())
    best = _valued(reference, views.largest, x, chosen) if chosen is not finer else finer.value
    action, followed = _followed(reference, views, x, own, t)
    noise = (best - chosen.value).abs()
    best = torch.maximum(best, followed)

    gain, density = record.gain or 0.0, record.settings.density
    value = own.value if density or record.iid else record.value(x, t) + gain
    gaps, rivals = _rivals(reference, x, scanned, finer.value)
    numbers = {
        "best": best - value,
        "followed": followed - value,
        "noise": noise + 4 * torch.finfo(value.dtype).eps * value.abs(),
        "approximation": own.value - value,
        "search": finer.value - own.value,
        "sampling": best - finer.value if reference.others else torch.zeros_like(best),
        "gaps": gaps,
    }
    if record.iid:
        _add_those_of_the_mean(reference, views, x, t, numbers)
    taken = [best_action, action, *rivals]
    return x, numbers, {name: torch.stack([a[name] for a in taken], 1) for name in action}


def _add_those_of_the_mean(
    reference: Reference, views: Views, x: Named, t: int, numbers: Named
) -> None:
    """With IID states a value is one step on their fitted mean, whose own residual counts too."""
    record, structures = reference.record, [each.structure for each in reference.others]
    own, *others = (
        mean_value(reference.greedy, views.own, x, iid=each.iid)
        for each in (record.discretisation.structure, *structures)
    )
    larger, largest = others or (own, own)
    stored = record.mean_value(x, t) + (record.gain or 0.0)
    numbers["approximation"], numbers["sampling"] = (
        own - stored,
        numbers["sampling"] + largest - own,
    )
    numbers["noise"] = numbers["noise"] + (largest - larger).abs()
    for name in ("best", "followed"):
        numbers[name] = numbers[name] + (largest - stored)


def _searched_again(reference: Reference, outlook: Outlook, x: Named, near: Choice) -> Choice:
    """The best actions under another sample, which moves the peaks only a little."""
    greedy = reference.finer
    if near.radius is not None:
        near = replace(near, radius=torch.full_like(near.radius, greedy.precision.spacing))
    return greedy.choose(outlook, x, Effort.LOCAL, warm=near)


def _valued(reference: Reference, outlook: Outlook, x: Named, choice: Choice) -> Tensor:
    """The worth [B] of a choice under another outlook."""
    greedy = reference.greedy
    if reference.problem.temperature > 0:
        return greedy.soft_maximum(greedy.q(outlook, x, *greedy.every_option(choice)))
    shares = choice.best_shares()
    return greedy.q(outlook, x, choice.option[None], None if shares is None else shares[None])[:, 0]


def _followed(
    reference: Reference, views: Views, x: Named, own: Choice, t: int
) -> tuple[Named, Tensor]:
    """The policy's actions, and T_π v [B]."""
    record, greedy, problem = reference.record, reference.greedy, reference.problem
    settings, rule = record.settings, record.rule
    is_plain = settings.lookahead == 1 and record.iterate.guide is None
    if problem.temperature > 0:
        own = own if is_plain else greedy.evaluate(rule.outlooks.at(t), x)
        chances = greedy.probabilities(own.q)  # type: ignore[arg-type]
        q = greedy.q(views.largest, x, *greedy.every_option(own))
        worth = torch.where(chances > 0, chances * q, 0)
        worth = (worth + problem.temperature * torch.special.entr(chances)).sum(1)
        a = greedy.actions(x, own.option, own.best_shares())
        return a, worth.masked_fill(own.value == -math.inf, -math.inf)
    if is_plain and not settings.interpolate_policy:
        a = greedy.actions(x, own.option, own.best_shares())
        return a, _valued(reference, views.largest, x, own)
    a = rule.act(x)
    parts = []
    for rows in slices(count_of(x), views.largest.states_at_once(1)):
        pairs = taken_pairs(rows_of(x, rows), lifted(rows_of(a, rows)))
        parts.append(views.largest.q(pairs).expand(1, pairs.count)[0])
    return a, joined(parts).masked_fill(own.value == -math.inf, -math.inf)


def _rivals(
    reference: Reference, x: Named, scanned: Tensor, best: Tensor
) -> tuple[Tensor, list[Named]]:
    """Some of the scan's better actions, and by how much [B, K] they trail the `best`."""
    greedy = reference.greedy
    ranks = list(range(greedy.candidates)) if greedy.candidates <= 8 else list(_RIVALS)
    ranks = [rank for rank in ranks if rank < greedy.candidates]
    q, index = (part[:, ranks] for part in scanned.topk(ranks[-1] + 1, 1))
    index = torch.where(q > -math.inf, index, index[:, :1])
    option, shares = greedy.all_candidates()
    rivals = [
        greedy.actions(x, option[k, 0], None if shares is None else shares[k, 0]) for k in index.T
    ]
    return (best[:, None] - q).clamp(min=0), rivals


def _iteration(
    reference: Reference, views: Views, nodes: Tensor, x: Named, total: Tensor
) -> Tensor:
    """A R v − v at the states `x`, from a sweep of the `nodes`. It is a part of `total`."""
    record, problem = reference.record, reference.problem
    if not problem.states.intervals:
        return total
    if problem.horizon is not None:
        return torch.zeros_like(total)
    swept = mean_value(reference.greedy, views.own, rows_of(record.basis.nodes, nodes))
    step = swept - record.iterate.values[nodes] - (record.gain or 0.0)
    step = step.nan_to_num(0.0, 0.0, 0.0)
    if len(nodes) < record.basis.size or record.settings.density:
        return total.clamp(step.min().clamp(max=0), step.max().clamp(min=0))
    return Fitted(record.basis, step).at_rows(problem.states.split(x))
