"""Torch's functions along an axis, and its small matrix products, on arrays of nodes."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from torchfvi.tracing.elementwise import isnan, power, truth
from torchfvi.tracing.graph import Node

Line = list[Node]


def _total(line: Line) -> Node:
    return reduce(operator.add, line)


def _most(line: Line) -> Node:
    return reduce(operator.or_, line)


def _least(line: Line) -> Node:
    return reduce(operator.and_, line)


def _first_best(line: Line, beats: Callable[[Node, Node], Node]) -> tuple[Node, Node]:
    """The extreme entry and its place. As in torch, the first NaN wins."""
    best, place = line[0], line[0].graph.constant(0)
    for k, entry in enumerate(line[1:], 1):
        wins = beats(entry, best) | (isnan(entry) & best.equals(best))
        best, place = wins.pick(entry, best), wins.pick(k, place)
    return best, place


def _logsumexp(line: Line) -> Node:
    top = _most(line)
    top = (abs(top) < math.inf).pick(top, 0)
    return _total([(entry - top).map("exp") for entry in line]).map("log") + top


def _softmax(line: Line) -> Line:
    top = _most(line)
    odds = [(entry - top).map("exp") for entry in line]
    return [entry / _total(odds) for entry in odds]


def _variance(line: Line, unbiased: bool = True, correction: float | None = None) -> Node:
    mean = _total(line) / len(line)
    lost = unbiased if correction is None else correction
    return _total([(entry - mean) * (entry - mean) for entry in line]) / (len(line) - lost)


def _norm(line: Line, order: Any) -> Node:
    if order in (None, "fro", 2):
        return _total([entry * entry for entry in line]).map("sqrt")
    sizes, constant = [abs(entry) for entry in line], line[0].graph.constant
    if abs(order) == math.inf:
        return _most(sizes) if order > 0 else _least(sizes)
    return power(_total([power(size, constant(order)) for size in sizes]), constant(1 / order))


def _sorted(line: Line, descending: bool) -> tuple[Line, Line]:
    """By exchanges of neighbours, which keep ties in order. NaN counts as the largest."""
    line, places = list(line), [line[0].graph.constant(k) for k in range(len(line))]
    for end in range(len(line) - 1, 0, -1):
        for j in range(end):
            small, large = (line[j + 1], line[j]) if descending else (line[j], line[j + 1])
            swap = (large < small) | (isnan(small) & large.equals(large))
            for own in (line, places):
                own[j], own[j + 1] = swap.pick(own[j + 1], own[j]), swap.pick(own[j], own[j + 1])
    return line, places


def _along(x: np.ndarray, dim: Any, function: Callable[[Line], Any]) -> Any:
    """`function` of each line of `x` along the axes `dim`. It gives a node, a line, or a pair."""
    x = np.atleast_1d(x)
    axes = list(range(x.ndim)) if dim is None or dim in ((), []) else np.atleast_1d(dim).tolist()
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    outer = moved.shape[: x.ndim - len(axes)]
    found = [function(list(line)) for line in moved.reshape(math.prod(outer), -1)]

    def joined(results: Any) -> np.ndarray:
        array = np.array(results, object)
        if array.ndim == 1:
            return array
        return np.moveaxis(array.reshape(*outer, -1), -1, axes[0])

    if isinstance(found[0], tuple):
        return tuple(joined(part) for part in zip(*found, strict=True))
    return joined(found)


def _over_lines(function: Callable[[Line], Any]) -> Callable[..., Any]:
    """The options left out, such as `keepdim` and `dtype`, show in the result that torch gives."""
    return lambda x, dim=None, *_, **__: _along(x, dim, function)


def _extreme(plain: Callable[[Line], Node], beats: Callable[..., Node]) -> Callable[..., Any]:
    def rule(x: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
        return _along(x, dim, plain if dim is None else lambda line: _first_best(line, beats))

    return rule


def _spread(root: bool) -> Callable[..., Any]:
    def rule(x: np.ndarray, dim: Any = None, *rest: Any, keepdim: bool = False, **how: Any) -> Any:
        def spread(line: Line) -> Node:
            variance = _variance(line, *rest[:1], **how)
            return variance.map("sqrt") if root else variance

        return _along(x, dim, spread)

    return rule


def _norms(x: np.ndarray, p: Any = None, dim: Any = None, *_: Any, **options: Any) -> Any:
    return _along(x, dim, lambda line: _norm(line, options.get("ord", p)))


def _sort(x: np.ndarray, dim: int = -1, descending: bool = False, stable: bool = True) -> Any:
    return _along(x, dim, lambda line: _sorted(line, descending))


def _topk(x: np.ndarray, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return _along(x, dim, lambda line: tuple(own[:k] for own in _sorted(line, largest)))


def _diff(x: np.ndarray, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None) -> Any:
    whole = np.concatenate([part for part in (prepend, x, append) if part is not None], dim)
    return np.diff(whole, n, dim)


def _one_hot(x: np.ndarray, num_classes: int) -> np.ndarray:
    return np.array([[entry.equals(k) for k in range(num_classes)] for entry in x.flat], object)


def _linear(x: np.ndarray, weight: np.ndarray, bias: np.ndarray | None = None) -> Any:
    return x @ weight.T if bias is None else x @ weight.T + bias


def _einsum(equation: str, *operands: Any) -> Any:
    return np.einsum(equation, *(operands[0] if isinstance(operands[0], list) else operands))


_RULES: dict[str, Callable[..., Any]] = {
    "sum": _over_lines(_total),
    "mean": _over_lines(lambda line: _total(line) / len(line)),
    "prod": _over_lines(lambda line: reduce(operator.mul, line)),
    "amax": _over_lines(_most),
    "amin": _over_lines(_least),
    "max": _extreme(_most, operator.gt),
    "min": _extreme(_least, operator.lt),
    "argmax": _over_lines(lambda line: _first_best(line, operator.gt)[1]),
    "argmin": _over_lines(lambda line: _first_best(line, operator.lt)[1]),
    "any": _over_lines(lambda line: _most([truth(entry) for entry in line])),
    "all": _over_lines(lambda line: _least([truth(entry) for entry in line])),
    "count_nonzero": _over_lines(lambda line: _total([truth(entry) for entry in line])),
    "logsumexp": _over_lines(_logsumexp),
    "softmax": _over_lines(_softmax),
    "log_softmax": _over_lines(lambda line: [entry - _logsumexp(line) for entry in line]),
    "cumsum": _over_lines(lambda line: list(accumulate(line))),
    "cumprod": _over_lines(lambda line: list(accumulate(line, operator.mul))),
    "var": _spread(root=False),
    "std": _spread(root=True),
    "norm vector_norm": _norms,
    "sort": _sort,
    "argsort": lambda *given, **options: _sort(*given, **options)[1],
    "topk": _topk,
    "diff": _diff,
    "one_hot": _one_hot,
    "isin": lambda x, among: np.array(
        [_most([entry.equals(other) for other in among.flat]) for entry in x.flat], object
    ),
    "matmul mm bmm mv dot": np.matmul,
    "rmatmul": lambda x, other: other @ x,
    "inner": np.inner,
    "outer": np.outer,
    "vecdot": lambda x, y, dim=-1: _along(x * y, dim, _total),
    "cross": lambda x, y, dim=-1: np.cross(x, y, axis=dim),
    "linear": _linear,
    "einsum": _einsum,
}
RULES = {name: rule for names, rule in _RULES.items() for name in names.split()}
