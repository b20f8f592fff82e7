"""The one rule for probabilities that a user typed."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchfvi.errors import ModelError, warn

ROUNDING = 2e-6
"""A sum this near to one is rescaled in silence: float32 arithmetic misses by as much."""

TYPING = 0.005 + 1e-9
"""A sum this near to one is rescaled with a warning: a table typed to a few digits does that."""


def sum_to_one(totals: Any) -> bool:
    """Whether all these sums are as near to one as a typed table's."""
    return bool((abs(totals - 1) <= TYPING).all())


def check_totals(totals: Tensor, row_name: Callable[[int], str], cure: str = "") -> None:
    """Refuse, or warn of, rows whose sums `totals` miss one. The caller rescales them.

    `cure` is the advice, where the caller has seen the likely cause.
    """
    miss = (totals.detach().reshape(-1) - 1).abs().nan_to_num(nan=2.0)
    if miss.numel() == 0 or miss.max() <= ROUNDING:
        return
    row = int(miss.argmax())
    found = f"The probabilities of {row_name(row)} sum to {totals.reshape(-1)[row]:.6g}, not to 1."
    if miss[row] > TYPING:
        raise ModelError(f"{found} {cure or 'Correct them, or divide them by their sum.'}")
    warn(f"{found} They are rescaled. {cure}".strip(), UserWarning)


def normalised(probabilities: Tensor, row_name: Callable[[int], str], cure: str = "") -> Tensor:
    """`probabilities` [..., n], checked and rescaled to sum to one along the last axis."""
    wrong = ~(probabilities >= 0).all(-1).reshape(-1)
    if wrong.any():
        row = row_name(int(wrong.nonzero()[0]))
        raise ModelError(f"The probabilities of {row} hold a negative number or NaN.")
    totals = probabilities.sum(-1, keepdim=True)
    check_totals(totals, row_name, cure)
    return probabilities / totals
