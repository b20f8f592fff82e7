"""`equilibrium`: the unknowns at which a model's solution clears its markets."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torchfvi.calibration import roots
from torchfvi.errors import (
    AccuracyWarning,
    ConvergenceError,
    ModelError,
    suggestion,
    warn,
    withheld,
)
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import as_numbers
from torchfvi.model.variables import Interval
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solvers.progress import Start
from torchfvi.solving import solve

_COLD = ("iterations", "max_iterations", "target_error")
"""With any of these options the start shows in the answer."""
_NEAR = 0.1
"""Within this share of the unknowns' sizes, one model's checks and nodes stand for another's."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """What `equilibrium` found.

    Attributes:
        unknowns: Floats by name.
        solution: That of the model at the unknowns.
        excess: What is left of it: a float, or floats in a list or by name, as it was returned.
    """

    unknowns: dict[str, float]
    solution: Solution
    excess: Any


def equilibrium(
    make_model: Callable[..., Any],
    excess: Callable[..., Any],
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Any,
) -> Equilibrium:
    """Find the unknowns at which `excess(solution, **unknowns)` is zero.

    One unknown is bracketed, and then interpolated for. Several are found by Newton's method, in a
    trust region. Each solve starts from an earlier one. Only the warnings at the root are shown.

    Args:
        make_model: Takes the unknowns by name, as floats, to a model.
        excess: Takes its solution and the unknowns to one number for each unknown: a number, a
            list, a tensor or a dict.
        start: A first guess at each unknown, by name.
        bounds: Inclusive (low, high) by name. Either may be None.
        options: Those of `solve`. `progress` is for the whole search.

    Raises:
        ConvergenceError: If no root was found. It shows the excess at the ends that were tried, and
            its `solution` is the one that came nearest.
    """
    if not (callable(make_model) and callable(excess)) or isinstance(make_model, torch.nn.Module):
        raise ValueError("make_model and excess must be functions that take the unknowns by name.")
    for name in ("differentiable", "resume"):
        if options.get(name):
            raise ValueError(f"equilibrium has no {name}=True. Solve again at what it finds.")
    first, low, high = _limits(start, bounds)
    hidden = None if (progress := options.pop("progress", None)) is None else not progress
    with tqdm(desc="Equilibrium", unit=" solves", disable=hidden, leave=False) as bar:
        market = _Market(make_model, excess, list(start), options, bar)
        market.near = _NEAR * roots.sizes_of(first, low, high)
        market.visit(first)  # A fault here is the user's to see, and no edge of the domain.
        try:
            root, jumps = (roots.of_one if len(first) == 1 else roots.of_several)(
                market, first, low, high
            )
        except roots.NoRootError as error:
            tried = [market.described(point) for point in error.points]
            message = f"No equilibrium was found: {error} The excess is {', and '.join(tried)}."
            if market.fault is not None:
                message += f" Further out, {market.fault}"
            nearest = min(error.points, key=lambda point: np.abs(market(point)).max())
            raise ConvergenceError(message, market.visit(nearest).solution) from None
        found = market.visit(root)
    for category, text in dict.fromkeys(market.warned):
        warn(text, category)
    if jumps:
        warn(
            f"The excess jumps across zero, and is still {market.described(root)}. A discrete "
            "choice does that on a grid: give the model a temperature, or more nodes.",
            AccuracyWarning,
        )
    return found


def _limits(start: Any, bounds: Any) -> tuple[np.ndarray, ...]:
    """The start, and the lower and upper bounds, each [n]."""
    if not isinstance(start, Mapping) or not start or not isinstance(bounds or {}, Mapping):
        raise ValueError('start and bounds must be dicts by name, as in start={"r": 0.02}.')
    for name in bounds or {}:
        if name not in start:
            raise ValueError(
                f"bounds names {name!r}, which is no unknown. {suggestion(name, start)}"
            )
    rows = []
    for name, guess in start.items():
        try:
            low, high = (bounds or {}).get(name, (None, None))
            ends = (
                float(-math.inf if low is None else low),
                float(math.inf if high is None else high),
            )
            if not isinstance(guess, numbers.Real | torch.Tensor | np.ndarray):
                raise TypeError(guess)
            rows.append((float(guess), *ends))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name!r} needs one number to start, and bounds (low, high)."
            ) from error
        if not (ends[0] <= rows[-1][0] <= ends[1] and ends[0] < ends[1] and math.isfinite(guess)):
            raise ValueError(f"The start of {name!r}, {guess}, must lie within its bounds {ends}.")
    return tuple(np.array(rows).T)


def _declared(model: Any) -> Any:
    """What must agree for two models to have the same nodes and actions."""
    if not isinstance(model, SDP):
        return model
    variables = {**model.states, **model.actions}.items()
    listed = [(n, v if isinstance(v, Interval) else (v.n, v.size)) for n, v in variables]
    return type(model), model.horizon, listed


class _Market:
    """The excess [n] as a function of the unknowns [n]. It is NaN where there is no solution."""

    def __init__(
        self, make_model: Any, excess: Any, names: list[str], options: dict[str, Any], bar: Any
    ) -> None:
        self.make_model, self.excess, self.names, self.bar = make_model, excess, names, bar
        self.options: dict[str, Any] = options | {"progress": False}
        self.known: dict[tuple[float, ...], np.ndarray] = {}
        self.last: Equilibrium | None = None
        self.warned: list[tuple[type[Warning], str]] = []
        self.fault: str | None = None
        self.near = np.zeros(len(names))

    def __call__(self, point: np.ndarray) -> np.ndarray:
        if (key := tuple(point.tolist())) not in self.known:
            try:
                self.visit(point)
            except (ModelError, ConvergenceError) as error:
                self.known[key] = np.full(len(point), math.nan)
                self.fault = f"at {self._place(point)}: {error}"
        return self.known[key]

    def visit(self, point: np.ndarray) -> Equilibrium:
        unknowns = dict(zip(self.names, point.tolist(), strict=True))
        if self.last is not None and self.last.unknowns == unknowns:
            return self.last
        with withheld() as warned, torch.no_grad():
            model = self.make_model(**unknowns)
            solution = solve(model, **self.options | self._warm_start(model, point))
            given = self.excess(solution, **unknowns)
        values = self._read(given, point)
        self.known[tuple(point.tolist())], shown = values, values.tolist()
        if isinstance(given, Mapping):
            shown = dict(zip(given, shown, strict=True))
        elif not isinstance(given, list | tuple) and np.ndim(given) == 0:
            shown = shown[0]
        self.last, self.warned = Equilibrium(unknowns, solution, shown), warned
        self.bar.set_postfix_str(f"excess {self.described(point)}", refresh=False)
        self.bar.update()
        return self.last

    def _warm_start(self, model: Any, point: np.ndarray) -> dict[str, Any]:
        if self.last is None or any(self.options.get(name) is not None for name in _COLD):
            return {}
        record = record_of(self.last.solution)
        if record.problem.total_reward:
            return {}
        is_near = (np.abs(point - [*self.last.unknowns.values()]) <= self.near).all()
        if not (is_near and _declared(model) == _declared(record.problem.model)):
            return {} if record.problem.horizon else {"initial": self.last.solution}
        start, found = Start(placed=record.placed, like=record.problem), record.iterate
        if record.problem.horizon is None:
            start.values, start.mould = found.values, found.mould
            start.choice = found.choice and found.choice.mapped(torch.clone)
        return {"initial": start}

    def _read(self, given: Any, point: np.ndarray) -> np.ndarray:
        parts = list(given.values()) if isinstance(given, Mapping) else given
        try:
            listed = parts if isinstance(parts, list | tuple) else [parts]
            values = np.concatenate([as_numbers(p).detach().cpu().reshape(-1) for p in listed])
        except (TypeError, ValueError) as error:
            raise ValueError(f"excess must return numbers, not {given!r}.") from error
        if len(values) != len(point):
            raise ValueError(
                f"excess must return one number for each of {', '.join(self.names)}, and not "
                f"{len(values)}."
            )
        if not np.isfinite(values).all():
            raise ModelError(f"The excess is {values.tolist()} at {self._place(point)}.")
        return values.astype(float)

    def _place(self, point: np.ndarray) -> str:
        return ", ".join(f"{name}={x:.8g}" for name, x in zip(self.names, point, strict=True))

    def described(self, point: np.ndarray) -> str:
        values = ", ".join(f"{value:.4g}" for value in self(point))
        return f"{values if len(point) == 1 else f'[{values}]'} at {self._place(point)}"
