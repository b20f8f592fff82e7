"""Telling the user where rounding has swallowed what the choices hang on."""

import torch
from torch import Tensor

from torchfvi.bellman.search.objective import pairs_at
from torchfvi.errors import AccuracyWarning, warn
from torchfvi.model.checks import probe_points
from torchfvi.solvers.record import Record

_PROBES = 256
_FEWEST_ROUNDINGS = 1000
"""Differences of n roundings place a smooth maximum to about 1/√n of its range."""


def warn_of_rounding(record: Record) -> None:
    """Warn if the values hardly differ beyond their rounding, and neither do the rewards."""
    problem = record.problem
    values = record.iterate.table.view(-1, record.basis.size)[0]
    values = values[values.isfinite()]
    size = values.abs().median().item() + abs(record.gain or 0.0)
    rounding = torch.finfo(problem.dtype).eps * size
    blur = rounding * (_FEWEST_ROUNDINGS if problem.actions.intervals else 16)
    if _spread(values) < blur and 0 < (spread := _reward_spread(record)) < blur:
        wider = ", or solve in float64" if problem.dtype != torch.float64 else ""
        warn(
            f"Rounding has swallowed the differences that the policy of {problem.name} hangs on: "
            f"its rewards vary by about {spread:.1g}, and its values of about {size:.3g} are "
            f"rounded to {rounding:.1g}. Take any constant out of the reward, and rescale the "
            f"states and actions so that their typical sizes are near 1{wider}.",
            AccuracyWarning,
        )


def _spread(numbers: Tensor) -> float:
    """The width of the middle half, in which no far corner has a say."""
    count = len(numbers)
    return (numbers.kthvalue(count - count // 4)[0] - numbers.kthvalue(count // 4 + 1)[0]).item()


@torch.enable_grad()
def _reward_spread(record: Record) -> float:
    """How far the rewards typically vary. Where they round to one number, their slopes tell."""
    problem, backup = record.problem, record.discretisation.backup
    x, wanted = probe_points(problem, _PROBES)
    with torch.no_grad():
        rewards = backup.outcomes(pairs_at(problem, x, wanted)).reward.expand(1, _PROBES)
    feasible = rewards.isfinite()
    if not feasible.any():
        return 0.0
    spread, size = _spread(rewards[feasible]), rewards[feasible].abs().median().item()
    if spread > 4 * torch.finfo(problem.dtype).eps * size:
        return spread
    # Each continuous variable is stretched by a factor, in which the slope has the reward's units.
    stretch = torch.ones_like(rewards, requires_grad=True)
    columns = problem.states.split(x)
    for i in problem.states.intervals:
        columns[i] = columns[i] * stretch
    for i in problem.actions.intervals:
        wanted[i] = wanted[i] * stretch
    try:
        pairs = pairs_at(problem, x | problem.states.group(columns), wanted)
        (slopes,) = torch.autograd.grad(backup.outcomes(pairs).reward.sum(), stretch)
    except (RuntimeError, ValueError):
        return 0.0  # The reward is a constant, or is worked out in NumPy.
    return slopes[feasible].nan_to_num(0.0, 0.0, 0.0).abs().median().item()
