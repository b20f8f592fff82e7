"""Exogenous Markov chains, and two ways to build one from an autoregression."""

import contextlib
import math
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse, special

from torchfvi.errors import ModelError, require_count
from torchfvi.memory import require_memory
from torchfvi.model.labels import (
    as_frame,
    counted,
    is_pandas,
    labels_of,
    order_beside,
    order_of,
    taken,
)
from torchfvi.model.probabilities import normalised, sum_to_one
from torchfvi.model.tensors import as_numbers, has_gradient, number, unmasked
from torchfvi.model.variables import Discrete

_TRANSPOSE = "Its columns sum to 1, so transpose it: a row is today's value, a column tomorrow's."
_MOST_VALUES = 2**14


class MarkovChain(Discrete):
    """An exogenous state that the library advances: `x.z` is today's value, `u.z` tomorrow's.

    `matrix[i][j]` is the probability of moving from `values[i]` to `values[j]`. Rows that miss
    one by up to 0.005 are rescaled with a warning. The matrix may be sparse, or a DataFrame, which
    is read by its labels.

    The values may be names, or a dict by name. If they are vectors [n, d], or repeat, then only the
    model sees them, and they are kept in `levels`; elsewhere the state is its position, from 0.
    """

    def __init__(self, values: Any, matrix: Any) -> None:
        super().__init__(values)
        if sparse.issparse(matrix) or (torch.is_tensor(matrix) and matrix.layout != torch.strided):
            require_memory(f"A MarkovChain of {self.n:,} values", 40 * math.prod(matrix.shape))
            matrix = matrix.toarray() if sparse.issparse(matrix) else matrix.to_dense()
        try:
            listed = list(self.names or self.values.tolist())
            table = as_numbers(_by_labels(as_frame(unmasked(matrix, 0)), values, listed)).double()
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError("A MarkovChain's matrix must be a square table of numbers.") from error
        if table.shape != (self.n, self.n):
            raise ModelError(
                f"A MarkovChain with {self.n} values needs a matrix of shape "
                f"{[self.n, self.n]}, not {list(table.shape)}."
            )
        misses = [(table.detach().sum(axis) - 1).abs().max() for axis in (0, 1)]
        cure = _TRANSPOSE if misses[0] < misses[1] and sum_to_one(table.sum(0)) else ""
        self.matrix = normalised(table, lambda row: f"row {row} of the MarkovChain's matrix", cure)

    def _values_from(self, given: Any) -> torch.Tensor:
        with contextlib.suppress(TypeError, ValueError):  # A Discrete says what is wrong.
            levels = as_numbers(given).detach().cpu().clone()
            repeats = levels.ndim == 1 and len(levels.unique()) < len(levels)
            if (repeats or (levels.ndim == 2 and levels.numel())) and levels.isfinite().all():
                self.levels, given = levels, len(levels)
        return super()._values_from(given)

    def read(self, given: Any) -> Any:
        """A user's values as numbers. Rows [N, d] of a chain of vectors become their positions."""
        given = super().read(given)
        if self.levels is None or self.levels.ndim == 1 or as_numbers(given).ndim != 2:
            return given
        rows = as_numbers(given).detach().cpu().double()
        if rows.shape[1] != self.levels.shape[1]:
            raise ModelError(f"Its vectors have {self.levels.shape[1]} entries.")
        rows, back = rows.unique(dim=0, return_inverse=True)
        matches = rows[:, None].isclose(self.levels.double(), 1e-6, 1e-12).all(-1)
        for row, count in zip(rows.tolist(), matches.sum(1).tolist(), strict=True):
            if count != 1:
                raise ModelError(f"{row} is {count} of its vectors. Give a position, from 0.")
        return matches.int().argmax(1)[back]

    @classmethod
    def tauchen(cls, n: int, rho: float, sigma: float, mu: float = 0.0, n_std: float = 3.0) -> Self:
        """Tauchen's chain for z′ = mu + rho z + sigma ε, over ± `n_std` standard deviations."""
        given = rho, sigma, mu
        rho, sigma, mu = map(number, given)
        mean, deviation = _stationary_moments(n, rho, sigma, mu)
        if not n_std > 0:
            raise ModelError(f"n_std must be positive, not {n_std!r}.")
        offsets = np.linspace(-1, 1, n) * n_std * deviation * (n > 1)
        edges = np.concatenate([[-np.inf], (offsets[1:] + offsets[:-1]) / 2, [np.inf]])
        scores = (edges - rho * offsets[:, None]) / sigma
        # Each tail from its own side: near one, the rare moves up would be lost to rounding.
        below, above = np.diff(special.ndtr(scores)), -np.diff(special.ndtr(-scores))
        matrix = np.where(scores[:, :-1] > 0, above, below)
        return cls(mean + offsets, matrix)._made_from(given)

    @classmethod
    def rouwenhorst(cls, n: int, rho: float, sigma: float, mu: float = 0.0) -> Self:
        """Rouwenhorst's chain for z′ = mu + rho z + sigma ε, with its variance and persistence.

        The state counts which of n − 1 switches are on; each stays with chance (1 + rho)/2.
        """
        given = rho, sigma, mu
        rho, sigma, mu = map(number, given)
        mean, deviation = _stationary_moments(n, rho, sigma, mu)
        stay = (1 + rho) / 2
        staying = [np.ones(1)]
        for _ in range(n - 1):
            staying.append(np.convolve(staying[-1], [1 - stay, stay]))
        matrix = [np.convolve(staying[on], staying[n - 1 - on][::-1]) for on in range(n)]
        values = mean + np.linspace(-1, 1, n) * deviation * math.sqrt(n - 1)
        return cls(values, matrix)._made_from(given)

    def _made_from(self, parameters: tuple[float, ...]) -> Self:
        self.drops_gradient = has_gradient(parameters)
        return self

    def rows(self, today: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        """The probabilities [..., n] of tomorrow's values, given today's values [...]."""
        return self.matrix.to(today.device, dtype)[self.index(today)]


def _by_labels(matrix: Any, values: Any, listed: list[Any]) -> Any:
    """A DataFrame with its columns in the order of its rows, and both in that of the values."""
    if not is_pandas(matrix) or matrix.ndim != 2:
        return matrix
    rows, columns = (labels_of(matrix, axis) for axis in (0, 1))
    count, given = len(matrix), rows or columns
    if rows is None or columns is None:
        if given is None or given == listed or matrix.shape[1] != count:
            return matrix
        # An axis without labels follows the other, unless that one holds its numbers shuffled.
        names = counted(given, count)
        matrix = matrix.set_axis(names, axis=int(columns is None))
        rows, columns = rows or names, columns or names
    table = taken(matrix, order_of("the columns of the MarkovChain's matrix", columns, rows), 1)
    order = order_beside("the rows of the MarkovChain's matrix", matrix, values, listed)
    return taken(taken(table, order), order, 1) if np.shape(table) == (count, count) else table


def _stationary_moments(n: int, rho: float, sigma: float, mu: float) -> tuple[float, float]:
    n = require_count("The number of values n", n, 1, ModelError, _MOST_VALUES)
    require_memory(f"A MarkovChain of {n:,} values", 40 * n**2)
    if not abs(rho) < 1:
        raise ModelError(f"rho must lie strictly between -1 and 1, not {rho!r}.")
    if not sigma > 0:
        raise ModelError(f"sigma must be positive, not {sigma!r}.")
    return mu / (1 - rho), sigma / math.sqrt(1 - rho**2)
