"""How the best continuous actions move with whatever their values depend on.

Inside its bounds an optimum has ∇Q = 0, so it moves by −H⁻¹ d∇Q, and on a bound it moves with the
bound. Slopes and curvatures are differences, since a solve has first derivatives only.
"""

import torch
from torch import Tensor

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.envelope import TwoOutlooks
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.bellman.search.objective import pairs_at
from torchfvi.model.bounds import stretch_of
from torchfvi.model.refusals import without_gradient
from torchfvi.model.tensors import Named, count_of, lifted, rows_of

_STEP, _LONGEST = 0.015, 2e-3
"""A difference's step, as a share of the way to the nearer bound, and at most of the range. It is
long enough to pass over the tiny kinks that a fit or a single draw leaves."""
_KINK = 1.5
"""At a smooth peak the curvature is the same over a step twice as long. At a kink it is half."""


def differentiable_actions(
    greedy: Greedy, outlooks: TwoOutlooks, x: Named, option: Tensor, shares: Tensor | None
) -> Named:
    """The batch of actions for the best `shares` [B, m] of an option [B] at each state."""
    problem, count, basis = greedy.problem, count_of(x), greedy.discretisation.basis
    doubtful, reason = None, ""
    is_kinked = basis.interpolates and greedy.discretisation.net is None
    if shares is not None and problem.states.intervals and is_kinked:
        doubtful = torch.ones_like(option, dtype=torch.bool)
        reason = "the fitted value has a kink at every node. Solve with approximator=fvi.Spline()"
    elif shares is not None:
        shares, doubtful = _linked(greedy, outlooks, x, option, shares)
        reason = (
            "some lie at a kink or a jump of the action's value, or where that is too flat to "
            "resolve. State a constraint in action_bounds, smooth the kink, or take differences"
        )
    wanted = greedy.wanted(option[None], None if shares is None else shares[None])
    a = pairs_at(problem, lifted(x), wanted).a
    a = {name: tensor[0].expand(count, *tensor.shape[2:]) for name, tensor in a.items()}
    if doubtful is not None and doubtful.any():
        for name in {problem.actions.columns[i].name for i in problem.actions.intervals}:
            message = f"The best actions of {problem.name} have no gradient: {reason}."
            a[name] = without_gradient(a[name], problem.parameters, message, doubtful)
    return a


def _linked(
    greedy: Greedy, outlooks: TwoOutlooks, x: Named, option: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor]:
    """The `shares` with their gradients, and the rows [B] at which those are not known."""
    eps, edge = torch.finfo(shares.dtype).eps, stretch_of(shares.dtype)
    room = torch.minimum(shares, 1 - shares)
    free, step = room > edge, (_STEP * room).clamp(max=_LONGEST).clamp(min=eps**0.28)
    centre = torch.where(free, shares.clamp(4 * step, 1 - 4 * step), shares)
    # [m, B, m]: a step along each action, or none where it is on a bound.
    moves = torch.diag_embed(step * free).transpose(0, 1)

    def values(outlook: Outlook, rows: Tensor, points: Tensor) -> Tensor:
        return greedy.q(outlook, rows_of(x, rows), option[rows].expand(len(points), -1), points)

    def slopes(outlook: Outlook, rows: Tensor, at: Tensor, size: int) -> Tensor:
        """[B, m], per step."""
        points = torch.cat([at + size * moves[:, rows], at - size * moves[:, rows]])
        return torch.sub(*values(outlook, rows, points).chunk(2, 1)) / (2 * size)

    def bends(size: int) -> Tensor:
        """Minus the Hessians [B, m, m], per step squared."""
        left, right = (
            torch.stack([slopes(fixed, every, centre + side * move, size) for move in moves], -1)
            for side in (-size, size)
        )
        return (left - right) / (2 * size)

    (linked, fixed), every = outlooks, torch.arange(len(shares), device=shares.device)
    with torch.no_grad():
        bend, noise = bends(1), 64 * eps * values(fixed, every, centre[None]).abs()
        near, far = bend.diagonal(0, 1, 2), bends(2).diagonal(0, 1, 2)
        # An action that changes nothing, like the mix of an empty portfolio, stays where it is.
        free &= (near != 0) | (far != 0)
        smooth = (~free | ((near > noise) & (near < _KINK * far) & far.isfinite())).all(1)
        bend = bend.where(free[:, :, None] & free[:, None], torch.diag_embed(~free).to(bend.dtype))
        factor, fault = torch.linalg.cholesky_ex(bend.nan_to_num(0, 0, 0))
        smooth &= bend.isfinite().all((1, 2)) & (fault == 0)
        rows = (smooth & free.any(1)).nonzero()[:, 0]
    if len(rows):
        slope = slopes(linked, rows, centre[rows], 1) * free[rows]
        shift = torch.cholesky_solve((slope - slope.detach())[..., None], factor[rows])
        shares = shares.index_add(0, rows, shift[..., 0] * step[rows])
    return shares, ~smooth
