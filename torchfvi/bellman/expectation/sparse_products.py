"""The expected value of a linear fit over many draws, as a few sparse products.

Within a cell the fit is a polynomial in the shares: v + s·Δv along one axis. So with one row for
each state and action, and one entry for each draw, each term of the polynomial is one product.
That gathers, weighs and sums in one pass on every core, where torch's own gather uses one core.

A row's entries must lie side by side in memory. Transposing them would cost all that is gained,
so the model is called with the draws on its last axis.
"""

from functools import cache, partial

import torch
from torch import Tensor

from torchfvi.approximation.cells import Cells, blended
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.expectation.sample import Draws
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.problem import Problem, Step
from torchfvi.model.tensors import Named

_KEPT = 2**19
_FEWEST_DRAWS = 16
_MOST_AXES = 3
"""Each linear axis that the draws move along doubles the tables that are kept."""

_BLOCK = 32
"""A product adds its terms in turn. The rounding of a longer sum would keep a solve from ending."""


def row_axis(structure: Structure, reaches: list[frozenset[int]]) -> int | None:
    """The one shock axis that the next state's columns reach, if the products suit it."""
    axes = frozenset().union(*reaches)
    moving = sum(bool(reaches[i]) for i in structure.sample.problem.states.intervals)
    if len(axes) != 1 or structure.carry.shocks or not 0 < moving <= _MOST_AXES:
        return None
    (axis,) = axes
    return axis if structure.sizes[axis] >= _FEWEST_DRAWS else None


def step_by_rows(problem: Problem, x: Named, a: Named, draws: Draws, axis: int) -> Step:
    """`problem.step`, with the draws on the shock `axis` side by side in memory."""
    last = len(draws.probabilities) + 1
    front = (None,) * (last - 2)
    x, a = ({name: t.unsqueeze(2)[front] for name, t in batch.items()} for batch in (x, a))
    step = problem.step(x, a, {name: t.movedim(axis, last) for name, t in draws.u.items()})
    return step.mapped(lambda output: output.movedim(last, axis))


def expected(future: Fitted, state: list[Tensor], mass: Tensor) -> Tensor:
    """E v(state), which broadcasts to [K, B], where one shock axis with `mass` [S] moves it."""
    assert future.cells is not None
    columns = [column.flatten(0, -3).permute(1, 2, 0) for column in state]
    result = _by_products(future.cells, columns, mass)
    if future.dead is not None and (touched := result.isnan()).any():
        rows = [column.expand(*result.shape, -1)[touched] for column in columns]
        result[touched] = (future.at(rows) * mass).sum(1)
    return result


def _by_products(cells: Cells, columns: list[Tensor], mass: Tensor) -> Tensor:
    """For `columns` [K, B, S or 1]. The result is NaN where a draw touches a dead node."""
    index, shares = cells.locate(columns)
    size = len(cells.differences()) - sum(share.stride for share in shares)
    # Equal probabilities are left out of the entries, which saves a pass over them.
    equal = mass.stride() == (0,)
    terms: dict[tuple[int, ...], Tensor | None] = {(): None if equal else mass}
    for way, stride in shares:
        if way.shape[2] > 1:
            terms |= {(*key, stride): way if w is None else w * way for key, w in terms.items()}
    # A sparse product does not check its columns, and an overflow could make one of NaN.
    flat = index.clamp_(0, size - 1).reshape(-1)
    starts = _starts(len(flat) // len(mass), len(mass), flat.device)
    rows = Matrix(starts, flat, _ones(len(flat), mass), size)
    products = [
        (rows if w is None else rows.refilled(w.expand(index.shape)), cells.differences(*key))
        for key, w in terms.items()
    ]

    def corner(shift: int) -> Tensor:
        first, *rest = (matrix @ table[shift : shift + size] for matrix, table in products)
        return sum(rest, first).view(*index.shape[:2], -1).sum(2, keepdim=True)

    total = blended(corner, [share for share in shares if share.way.shape[2] == 1])[..., 0]
    return total.mul_(mass[0]) if equal else total


def _starts(count: int, draws: int, device: torch.device) -> Tensor:
    """Where the rows start, if the `draws` of each of `count` pairs are cut into `_BLOCK`s."""
    steps = partial(torch.arange, 0, dtype=torch.int32, device=device)
    inner = steps(draws, _BLOCK)
    return (steps((count + 1) * draws, draws)[:, None] + inner).view(-1)[: count * len(inner) + 1]


def _ones(count: int, like: Tensor) -> Tensor:
    return like.new_ones(count) if count > _KEPT else _kept_ones(like.dtype, like.device)[:count]


@cache
def _kept_ones(dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.ones(_KEPT, dtype=dtype, device=device)
