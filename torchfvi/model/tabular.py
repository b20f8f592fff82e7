"""A finite problem given as arrays."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from torchfvi.errors import ModelError
from torchfvi.memory import require_memory
from torchfvi.model.copying import Frozen
from torchfvi.model.labelled_tables import by_labels, by_next_state
from torchfvi.model.labels import require_same_rows
from torchfvi.model.probabilities import check_totals, sum_to_one
from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.tensors import as_numbers, unmasked
from torchfvi.model.variables import Discrete


@dataclass
class Successors(Frozen):
    """Transition probabilities as compressed sparse rows; row s·A + a, each summing to one."""

    starts: Tensor
    columns: Tensor
    probabilities: Tensor
    width: int | None
    """The length of every row, if they all have the same."""

    def pick(self, rows: Tensor, level: Tensor) -> Tensor:
        """The successor of each row at the quantile `level`."""
        index = rows.cpu()
        first, last = self.starts[index, None], self.starts[index + 1, None] - 1
        entries = first + torch.arange(int((last - first).max()) + 1, device="cpu")
        below = (self.probabilities[entries.minimum(last)] * (entries < last)).cumsum(-1)
        passed = (below < level.cpu()[..., None]).sum(-1)
        return self.columns[(first[..., 0] + passed).minimum(last[..., 0])].to(rows.device).long()


class Tabular(SDP):
    """An SDP from arrays, with one state `state` and one action `action`, both from 0.

    Args:
        rewards: [S, A]. -inf, or a mask, marks an infeasible action, whose transitions are ignored.
        transitions: [S, A, S] dense, or [S·A, S] sparse (SciPy or torch) with the row s·A + a.
            Sparse input is never made dense. DataFrames are read by their labels.
        discount: β. It and the other keywords are those of `SDP`.
    """

    rewards: Tensor

    def __init__(
        self,
        rewards: Any,
        transitions: Any,
        discount: float | Tensor,
        *,
        horizon: int | None = None,
        temperature: float | Tensor = 0.0,
        average_reward: bool = False,
    ) -> None:
        rewards, transitions = by_labels(rewards, transitions)
        table = _rewards(rewards)
        super().__init__(
            states={"state": Discrete(table.shape[0])},
            actions={"action": Discrete(table.shape[1])},
            discount=discount,
            horizon=horizon,
            temperature=temperature,
            average_reward=average_reward,
        )
        if isinstance(rewards, nn.Parameter):
            self.rewards = rewards
        else:
            self.register_buffer("rewards", table.clone())
        self.successors = _successors(transitions, table.detach().cpu().numpy() > -math.inf)

    @classmethod
    def from_pairs(
        cls,
        rewards: Any,
        transitions: Any,
        discount: float,
        s_indices: Any,
        a_indices: Any,
        **options: Any,
    ) -> Self:
        """From L feasible state-action pairs, as QuantEcon's `DiscreteDP(R, Q, β, s, a)` has them.

        `rewards`, `s_indices` and `a_indices` are [L]; `transitions` is [L, S], dense or sparse.
        """
        require_same_rows(
            "The arguments of from_pairs", [rewards, transitions, s_indices, a_indices]
        )
        matrix = _as_csr(by_next_state(transitions)).tocoo()
        pairs, count = matrix.shape
        paid = np.asarray(unmasked(rewards, -math.inf))
        s, a = (np.asarray(unmasked(indices)) for indices in (s_indices, a_indices))
        if not paid.shape == s.shape == a.shape == (pairs,) or not pairs:
            raise ModelError(
                f"rewards, s_indices and a_indices must each have the shape [{pairs}]."
            )
        whole = s.dtype.kind in "iu" and a.dtype.kind in "iu"
        if not whole or min(s.min(), a.min()) < 0 or s.max() >= count:
            raise ModelError(
                f"The indices must be whole numbers from 0, and s_indices below {count}."
            )
        width = int(a.max()) + 1
        require_memory(f"A table of {count:,} states and {width:,} actions", 40 * count * width)
        rows = s.astype(np.int64) * width + a.astype(np.int64)
        repeated = np.flatnonzero(np.bincount(rows) > 1)
        if len(repeated):
            raise ModelError(f"{_pair(int(repeated[0]), width)} is listed more than once.")
        table = np.full(count * width, -math.inf)
        table[rows] = paid
        full = sparse.csr_array((matrix.data, (rows[matrix.row], matrix.col)), (len(table), count))
        return cls(table.reshape(count, width), full, discount, **options)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        """A quantile that picks the successor. Only simulation draws it: solvers sum exactly."""
        return {"level": torch.distributions.Uniform(0.0, 1.0)}

    def transition(self, x: Any, a: Any, u: Any) -> Transition:
        successor = self.successors.pick(x.state * self.rewards.shape[1] + a.action, u.level)
        return Transition({"state": successor}, self.rewards[x.state, a.action])


def is_tabulated(model: SDP) -> bool:
    """Whether the model's arrays are all that there is to its transitions."""
    return isinstance(model, Tabular) and type(model).transition is Tabular.transition


def _pair(row: int, width: int) -> str:
    return f"state {row // width}, action {row % width} (row {row})"


def _rewards(given: Any) -> Tensor:
    try:
        rewards = as_numbers(unmasked(given, -math.inf)).double()
    except (TypeError, ValueError) as error:
        raise ModelError("Tabular's rewards must be an array of numbers.") from error
    if rewards.ndim != 2 or rewards.numel() == 0:
        raise ModelError(
            f"Tabular's rewards must have the shape [S, A], not {list(rewards.shape)}."
        )
    wrong = ~(rewards < math.inf).reshape(-1)
    if wrong.any():
        raise ModelError(
            f"The reward of {_pair(int(wrong.nonzero()[0]), rewards.shape[1])} is NaN or +inf. "
            "Mark an infeasible action with -inf."
        )
    return rewards


def _as_csr(given: Any) -> sparse.csr_array:
    """A copy of a matrix, or of an array [S, A, S] as the matrix [S·A, S]."""
    if isinstance(given, list | tuple) and any(map(sparse.issparse, given)):
        raise ModelError(
            "Tabular's sparse transitions must be one matrix [S·A, S], with the row s·A + a. From "
            "one matrix for each action, make it as sparse.hstack(matrices).reshape(S * A, S)."
        )
    if isinstance(given, Tensor):
        if given.requires_grad:
            raise ModelError(
                "Tabular's transitions cannot carry gradients. "
                "Write an SDP with a Categorical shock."
            )
        if given.layout != torch.strided:
            entries = given.cpu().to_sparse_coo().coalesce()
            data = entries.values().double().numpy(), tuple(entries.indices().numpy())
            given = sparse.coo_array(data, tuple(given.shape))
        else:
            given = given.cpu().numpy()
    try:
        given = given if sparse.issparse(given) else np.asarray(unmasked(given, 0), dtype=float)
        if given.ndim == 3:
            given = given.reshape(-1, given.shape[-1])
        if given.ndim != 2:
            raise ValueError(f"they have {given.ndim} axes")
        return sparse.csr_array(given, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Tabular's transitions must be [S, A, S] or [S·A, S]: {error}."
        ) from error


def _other_layout(shape: tuple[int, ...], count: int, width: int) -> str:
    """Advice for transitions whose `shape` fits the rewards in another order of the axes."""
    cures = {
        (width, count, width): "the rewards, which seem to be [A, S]",
        (count * width, width): "the rewards, which seem to be [A, S]",
        (count, width, width): "the rewards, and transitions [A, S, S] by np.swapaxes(P, 0, 1)",
        (count, count * width): "the transitions",
        (count, count, width): "transitions [S, S, A] by np.swapaxes(P, 1, 2)",
        (width, count, count): "transitions [A, S, S] by np.swapaxes(P, 0, 1)",
    }
    return f" Transpose {cures[shape]}." if shape in cures else ""


def _other_sums(matrix: sparse.csr_array, count: int, width: int) -> str:
    """Advice for transitions [S, A, S] that sum to one along another axis than the last."""
    entries = matrix.tocoo()
    state, action = np.divmod(entries.row.astype(np.int64), width)
    for axis, kept in enumerate([action, state] if count == width else [action]):
        totals = np.bincount(kept * count + entries.col, entries.data)
        if len(totals) == count * width and sum_to_one(totals):
            return (
                f"They sum to 1 along axis {axis} of [S, A, S], where the next state must be the "
                f"last: transpose them by np.swapaxes(P, {axis}, 2)."
            )
    return ""


def _successors(given: Any, feasible: np.ndarray) -> Successors:
    count, width = feasible.shape
    matrix = _as_csr(given)
    shape = tuple(given.shape if hasattr(given, "shape") else np.shape(given))
    if shape not in ((count, width, count), (count * width, count)):
        raise ModelError(
            f"With rewards of shape {[count, width]}, Tabular's transitions must have the shape "
            f"{[count, width, count]} or {[count * width, count]}, not {list(shape)}."
            + _other_layout(shape, count, width)
        )
    barred, typed = np.flatnonzero(~feasible), matrix.sum(1)[feasible.reshape(-1)]
    cure = "" if sum_to_one(typed) else _other_sums(matrix, count, width)
    if len(barred):
        # An infeasible action stays where it is, so that every row is a distribution.
        matrix.data[np.repeat(~feasible.reshape(-1), np.diff(matrix.indptr))] = 0
        matrix += sparse.csr_array((np.ones(len(barred)), (barred, barred // width)), matrix.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    wrong = np.flatnonzero(~(matrix.data > 0))
    if len(wrong):
        row = int(np.searchsorted(matrix.indptr, wrong[0], side="right")) - 1
        raise ModelError(f"The probabilities of {_pair(row, width)} hold a negative number or NaN.")
    totals = matrix.sum(1)
    check_totals(torch.from_numpy(totals), lambda row: _pair(row, width), cure)
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    if matrix.nnz >= 2**31:
        raise ModelError(f"Tabular holds fewer than 2³¹ transitions, not {matrix.nnz:,}.")
    starts, columns = (
        torch.from_numpy(a.astype(np.int32)) for a in (matrix.indptr, matrix.indices)
    )
    lengths = np.unique(np.diff(matrix.indptr))
    even = int(lengths[0]) if len(lengths) == 1 else None
    return Successors(starts, columns, torch.from_numpy(matrix.data), even)
