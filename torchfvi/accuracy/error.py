"""How far a solution is from the truth. The result estimates a bound; it is not a proof."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.box import box_effect, is_inside
from torchfvi.accuracy.probes import Probes
from torchfvi.accuracy.propagation import Propagation
from torchfvi.accuracy.reference import Reference, is_sampled
from torchfvi.accuracy.regret import Regret, regret_of
from torchfvi.accuracy.residuals import PARTS, Residuals, measure
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.samplers import MonteCarlo
from torchfvi.errors import ModelError
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.sdp import slowness, unestimated
from torchfvi.model.tensors import count_of
from torchfvi.model.variables import Interval, text_of
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solvers.record import Record

_BUDGET = 2**25
"""Look-ups of the value for the evenly spread test points: a few tenths of a second."""

_MARGIN = 1.25
"""For what the test points miss: their largest residual is a little below the true largest."""

_REACHES = 7.0, 5.0
"""In a normal shock's deviations, how far the tails are probed: the first that a model bears."""

_GOOD = 0.001
"""A policy is good if it loses less than this share of the rewards' swing."""

_LOSES_LITTLE = "The policy loses little; for a closer value, "

_FEWEST_POINTS, _PER_NODE = 32, 8
_MOST_PERIODS = 12


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """How good a solution is on its box. Printing it gives a short report.

    The first two fields are best guesses, from where the policy goes. They are NaN where that
    cannot be measured. The next ones are estimated bounds, for the worst state.

    Attributes:
        expected_loss: The value that the policy loses from the initial states; per step, for an
            average reward. It is inf if a simulated episode earned -inf.
        action_error: By name, the mean distance from the best action, in the action's units. For
            a discrete action, the share of wrong choices.
        value_error: On the distance of `value` from the true value, in any state and period.
            It is inf where no bound applies: with discount 1 and no horizon.
        policy_loss: On the value lost by following the policy; per step, for an average reward.
        residual: The largest |T v − v| found. For an average reward it bounds the error of `gain`.
        parts: `value_error`, or else `residual`, split into "iteration", "approximation",
            "sampling" and "search".
        worst_state: Where the error is largest, by name, with the period "t" under a horizon.
        box_share: The share of its discounted time that the policy spends beyond the box, pressed
            against it, or beside a dead node. What that costs is not in the bounds. A share below
            0.001 may read as 0.
        advice: One sentence on what to increase.
        note: What the numbers are, and what they leave out.
    """

    value_error: float
    policy_loss: float
    residual: float
    parts: dict[str, float]
    worst_state: dict[str, Any]
    box_share: float
    advice: str
    note: str
    expected_loss: float = math.nan
    action_error: dict[str, float] = field(default_factory=dict)
    _leading: tuple[tuple[str, str], ...] = ()

    def __repr__(self) -> str:
        bounded = math.isfinite(self.value_error)
        total = sum(self.parts.values()) or 1.0
        place = ", ".join(
            f"{name}={value if isinstance(value, str) else format(value, '.6g')}"
            for name, value in self.worst_state.items()
        )
        head = ("Value error", self.value_error) if bounded else ("Residual", self.residual)
        rows = [
            *self._leading,
            ("Outside the box", f"{self.box_share:.1%} of the time"),
            ("At worst", f"at {place}" if place else ""),
            (head[0], f"{head[1]:.2g}"),
            *((f"  {name}", f"{p:<9.2g}{p / total:>4.0%}") for name, p in self.parts.items()),
            (
                "Policy loss",
                f"{self.policy_loss:.2g}" if self.policy_loss < math.inf else "no bound",
            ),
        ]
        return "\n".join([*(f"{name:<17}{text}" for name, text in rows), self.note, self.advice])


@in_plain_mode
@torch.no_grad()
def estimate_error(solution: Solution) -> ErrorEstimate:
    """Estimate how wrong a solution's value is, what its policy loses, and what would help.

    The Bellman residual is measured between the nodes, with a larger independent sample and a
    finer search. The same solution always gets the same estimate, and the work is bounded.
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"estimate_error takes a Solution, not {type(solution).__name__}.")
    record = record_of(solution)
    record.problem.require_expected_sum("The error estimate", "Compare with a finer solve.")
    effect = box_effect(record, exact=True)
    reference, measured = _with_tails(record)
    estimate = replace(_in_the_worst_state(reference, measured), box_share=effect.share)
    estimate = _with_regret(
        estimate, record, regret_of(reference, _BUDGET / slowness(record.problem.model))
    )
    if not effect.edges:
        return estimate
    edge, rest = effect.edges[0], estimate.advice.removeprefix(_LOSES_LITTLE)
    side, label = (
        "upper" if edge.side[1] > 0 else "lower",
        record.problem.states.labels[edge.side[0]],
    )
    first = f"Widen the box at the {side} edge of {label}"
    if is_inside(record, edge):
        place = f"where the feasible states end, near {edge.end:.3g}"
        first = f"Move the {side} edge of {label} to {place},"
    elif edge.brink is not None:
        first = f"Crowd the nodes at the {side} edge of {label}, as Adaptive does,"
    return replace(estimate, advice=f"{first} first, then {_inline(rest)}")


@torch.no_grad()
def estimate_on_box(record: Record) -> tuple[ErrorEstimate, list[Residuals]]:
    """The bounds of `estimate_error`, without regard to where the policy goes, and their source."""
    reference, measured = _with_tails(record)
    return _in_the_worst_state(reference, measured), measured


def leading_rows(estimate: ErrorEstimate) -> list[tuple[str, str]]:
    """The labelled lines with which a report begins."""
    return list(estimate._leading)


def _with_regret(estimate: ErrorEstimate, record: Record, regret: Regret | None) -> ErrorEstimate:
    problem, actions = record.problem, record.problem.actions
    if regret is None:
        why = "not measured: the initial states are infeasible, or a finer solve failed"
        unknown = dict.fromkeys(actions.variables, math.nan)
        return replace(estimate, action_error=unknown, _leading=(("Expected loss", why),))
    is_ruin, advice = regret.loss == math.inf, estimate.advice
    loss = regret.loss if is_ruin else min(regret.loss, estimate.policy_loss)
    distances = [
        f"{name} is off by {error:.2g} on average"
        if isinstance(actions.variables[name], Interval)
        else f"{name} is wrong {float(f'{100 * error:.2g}'):g}% of the time"
        if error
        else f"{name} was never found wrong"
        for name, error in regret.actions.items()
    ]
    where = "per step" if problem.average_reward else "from the initial states"
    if unestimated(problem.model):
        where += ", besides what is left out below"
    earned = "-inf" if is_ruin else f"{regret.earned:.5g} +/- {regret.standard_error:.2g}"
    leading = (
        ("Expected loss", f"{loss:.2g} {where}"),
        ("Action error", ", ".join(distances)),
        (
            "Gain" if problem.average_reward else "Value",
            f"{regret.promised:.5g} promised, {earned} earned in simulation",
        ),
    )
    if not _is_rounding(record, estimate.parts):
        if loss > _GOOD * regret.swing and not _is_rounding(record, {"loss": loss}):
            advice = _cure(record, regret.cause, "where the policy goes")
        elif not unestimated(problem.model):
            advice = _LOSES_LITTLE + _inline(advice)
    estimate = replace(estimate, advice=advice, policy_loss=max(estimate.policy_loss, loss))
    return replace(estimate, expected_loss=loss, action_error=regret.actions, _leading=leading)


def _inline(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _in_the_worst_state(reference: Reference, measured: list[Residuals]) -> ErrorEstimate:
    record, problem = reference.record, reference.problem
    count, disputed = _count(reference, len(measured)), _disputed(measured)
    if not all(count_of(found.x) for found in measured):
        note = "No bound applies: at every test point, the value or its next sweep is -inf."
        advice = "Narrow the box to the states from which some action stays feasible."
        parts = dict.fromkeys(PARTS, 0.0)
        return ErrorEstimate(math.inf, math.inf, math.inf, parts, {}, 0.0, advice, note)
    residual = _largest([found.numbers["best"].abs() for found in measured])
    bounded = problem.discount < 1 or problem.horizon is not None
    errors, loss, sizes = _bounds(reference, measured) if bounded else _local(record, measured[0])
    error = _MARGIN * _largest(errors) if bounded else math.inf
    if bounded and not problem.states.intervals and count < record.basis.size:
        # Some states went untested, but the solver's own bound covers them all.
        error = max(error, record.iterate.bound if record.converged else 0.0)
    total = error if bounded else residual
    parts = {name: total * size / (sum(sizes.values()) or 1.0) for name, size in sizes.items()}
    if not any(parts.values()):
        parts["iteration"] = total
    advice, note = _advice(record, parts, disputed), _note(reference, disputed)
    worst = _worst(record, measured, errors)
    return ErrorEstimate(error, _MARGIN * loss, residual, parts, worst, 0.0, advice, note)


def _with_tails(record: Record) -> tuple[Reference, list[Residuals]]:
    """The residuals, with draws as far out as the model gives numbers for.

    A normal income, say, turns negative somewhere, and its logarithm is then NaN or -inf.
    """
    found = []
    for reach in _REACHES if is_sampled(record) and not record.settings.density else ():
        with contextlib.suppress(ModelError):
            found.append(_measured(record, reach))
            if not _disputed(found[-1][1]):
                return found[-1]
    found.append(_measured(record, None))
    allowed = 2 * _disputed(found[-1][1])
    return next(own for own in found if _disputed(own[1]) <= allowed)


def _measured(record: Record, reach: float | None) -> tuple[Reference, list[Residuals]]:
    periods = _periods(record.problem.horizon)
    reference = Reference(record, _BUDGET / len(periods), reach)
    probes, count = Probes(record.basis, reference.seed), _count(reference, len(periods))
    rounds = 1 if record.problem.horizon else 2
    return reference, [measure(reference, probes, t, count, rounds) for t in periods]


def _disputed(measured: list[Residuals]) -> int:
    return sum(found.disputed for found in measured)


def _periods(horizon: int | None) -> list[int]:
    """The periods to test. They crowd towards the end, where the value changes fastest."""
    if horizon is None or horizon <= _MOST_PERIODS:
        return list(range(horizon or 1))
    left = np.r_[np.geomspace(1, horizon, _MOST_PERIODS // 2 + 1), np.linspace(1, horizon, 7)]
    return sorted({horizon - round(steps) for steps in left})


def _count(reference: Reference, periods: int) -> int:
    """How many test points to spread in each period."""
    dimension = len(reference.problem.states.intervals)
    most = {0: 2**17, 1: 2**11, 2: 2**13}.get(dimension, 2**14) // math.ceil(periods**0.5)
    if dimension and reference.others:
        # Beyond a few for each node, points only make finer cells: not worth it with many draws.
        most = min(most, max(256, _PER_NODE * reference.record.basis.size))
    affordable = _BUDGET / (reference.work() * periods * slowness(reference.problem.model))
    return int(max(min(most, affordable), _FEWEST_POINTS))


def _largest(numbers: list[Tensor]) -> float:
    return max(0.0, *(own.max().item() for own in numbers))


def _bounds(
    reference: Reference, measured: list[Residuals]
) -> tuple[list[Tensor], float, dict[str, float]]:
    """The value's error at each test point, the policy's loss, and the size of each part."""
    propagation = Propagation(reference, measured)
    numbers = [found.numbers for found in measured]

    def most(gains: list[Tensor], actions: str) -> list[Tensor]:
        onward = [getattr(stage, actions) for stage in propagation.stages]
        columns = [gain.view(len(gain), -1) for gain in gains]
        return propagation.most(list(zip(columns, onward, strict=True)))

    trailing = [torch.nn.functional.pad(n["gaps"], (1, 0)) for n in numbers]
    highest = [
        (n["best"] + n["noise"])[:, None] - g for n, g in zip(numbers, trailing, strict=True)
    ]
    above, below = most(highest, "any"), most([n["noise"] - n["best"] for n in numbers], "best")
    loss = math.inf
    if all(n["followed"].isfinite().all() for n in numbers):
        short = most([n["noise"] - n["followed"] for n in numbers], "followed")
        loss = _largest(list(map(torch.add, above, short)))
    sizes = {}
    for name in PARTS:
        doubt = 1.0 if name == "sampling" and reference.others else 0.0
        sizes[name] = _largest(most([n[name].abs() + doubt * n["noise"] for n in numbers], "best"))
    return list(map(torch.maximum, above, below)), loss, sizes


def _local(record: Record, found: Residuals) -> tuple[list[Tensor], float, dict[str, float]]:
    """What can be said without a discount, in the form of `_bounds`."""
    numbers, loss = found.numbers, math.inf
    if record.problem.average_reward:
        best, followed = numbers["best"] + numbers["noise"], numbers["followed"] - numbers["noise"]
        loss = (best.max() - followed.min()).item()
    return [numbers["best"].abs()], loss, {name: _largest([numbers[name].abs()]) for name in PARTS}


def _worst(record: Record, measured: list[Residuals], errors: list[Tensor]) -> dict[str, Any]:
    states = record.problem.states
    k = max(range(len(errors)), key=lambda k: errors[k].max().item())
    row = states.matrix(measured[k].x)[errors[k].argmax()].tolist()
    period = {} if record.problem.horizon is None else {"t": measured[k].t}
    named = {states.labels[i]: text_of(v, row[i]) for i, v in states.discretes.items() if v.names}
    return dict(zip(states.labels, row, strict=True)) | named | period


def _is_rounding(record: Record, parts: dict[str, float]) -> bool:
    scale = record.iterate.values.abs().nan_to_num(posinf=0.0).max().item()
    steps = record.problem.horizon or 1 / max(1 - record.problem.discount, 1e-4)
    resolution = max(32 * torch.finfo(record.problem.dtype).eps, 1e-13)
    return sum(parts.values()) <= resolution * scale * steps


def _advice(record: Record, parts: dict[str, float], disputed: int) -> str:
    settings, problem = record.settings, record.problem
    if _is_rounding(record, parts):
        if unestimated(problem.model):
            return (
                f"The solve shows only rounding, but that leaves out {unestimated(problem.model)}."
            )
        if settings.dtype == torch.float32:
            return "Use dtype=torch.float64: the error that was found is rounding."
        if is_sampled(record) or disputed or problem.states.intervals or problem.actions.intervals:
            return "The states, actions and draws that were tested show no error but rounding."
        return "Nothing needs to be increased: what is left is rounding."
    largest = max(parts, key=parts.__getitem__)
    timed = record.problem.horizon is not None and record.converged
    if largest == "iteration" and timed and parts[largest] > settings.tolerance:
        largest = "search"  # Backward induction leaves no more than that: two searches disagreed.
    return _cure(record, largest, "near the state where the error is largest")


def _cure(record: Record, largest: str, place: str) -> str:
    """What to do about the `largest` part of the error."""
    settings = record.settings
    if largest == "iteration":
        return "Lower the tolerance." if record.converged else "Run more iterations."
    if largest == "search":
        return "Search the actions more finely, with a larger scan or a lower tolerance in Search."
    if largest == "approximation":
        if record.basis.trend is not None:
            return "Try other seeds, or axes on which the value is smoother, such as log=True."
        if isinstance(settings.approximator, Chebyshev):
            return "Raise the degree, and with it the number of nodes."
        if getattr(settings.approximator, "bandwidth", None) is not None:
            return "Use more nodes and a narrower bandwidth."
        if record.placed is not None:
            most = max(axis.count for axis in (record.basis.axes or {}).values())
            kind = type(settings.approximator).__name__
            return f"Use more nodes, as with {kind}(Adaptive({2 * most - 1})), or a target_error."
        return f"Use more nodes, above all {place}."
    if settings.density:
        return f"Use more nodes than {settings.sampler}, which are also its draws."
    if isinstance(settings.sampler, MonteCarlo):
        return f"Use more draws than {settings.sampler}, or Sobol, which does more with as many."
    return f"Use more draws than {settings.sampler}."


def _note(reference: Reference, disputed: int) -> str:
    problem = reference.problem
    note = "These are estimates of bounds on the box, from test points; they are not a proof."
    if problem.average_reward:
        note = (
            "With discount 1 no bound applies to the value. The residual estimates a bound on the "
            "gain's error, and the policy's loss is per step."
        )
    elif problem.total_reward:
        note = "With discount 1 no bound applies: the residual is the error of a single step."
    if reference.reach is not None:
        chance = math.erfc(reference.reach / math.sqrt(2)) / 2
        note += f" They leave out shocks rarer than about {chance:.0e}"
        note += "." if reference.reach == _REACHES[0] else ", where the model gives NaN or -inf."
    elif reference.record.settings.density:
        note += " They leave out events too rare or narrow for a few thousand nodes to show."
    elif reference.others:
        note += " They leave out the far tails of the shocks, where the model gives NaN or -inf."
    if unestimated(problem.model):
        note += f" They leave out {unestimated(problem.model)}."
    if disputed:
        note += f" They leave out {disputed:,} test points on the border of the infeasible states."
    return note
