"""Trying a model out on a few points, to find the faults that would otherwise stay silent."""

import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import along, place, raw_bounds
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import SDP, defines
from torchfvi.model.tensors import Named, lifted

PROBES = 7


def prepare(
    model: SDP,
    device: torch.device | str | None = "cpu",
    dtype: torch.dtype = torch.float64,
    linked: bool = False,
) -> Problem:
    """A `Problem` for `model`, once it has passed the checks. `linked` keeps its gradients."""
    if not isinstance(model, SDP):
        hint = " Call it, to make an instance." if isinstance(model, type) else ""
        raise ValueError(f"The model must be an instance of an SDP, not {model!r}.{hint}")
    if dtype not in (torch.float64, torch.float32):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
    problem = Problem(model, resolve_device(device), dtype, linked)
    before = _random_states()
    with torch.no_grad():
        _try_out(problem, lambda: _refuse_randomness(problem, before))
    return problem


def resolve_device(device: torch.device | str | None) -> torch.device:
    """The device that was asked for; None is CUDA where there is one."""
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be such as 'cpu' or 'cuda:0', not {device!r}.") from error
    if chosen.type == "cpu":
        return torch.device("cpu")
    backend = getattr(torch, chosen.type, None)
    count = backend.device_count() if hasattr(backend, "device_count") else 0  # type: ignore[union-attr]
    if (chosen.index or 0) >= count:
        raise ValueError(
            f"The device {str(chosen)!r} is not available: PyTorch finds {count} "
            f"{chosen.type.upper()} devices here. Use device='cpu'."
        )
    return torch.empty(0, device=chosen).device


def spread_points(count: int, dimension: int, start: int = 0) -> Tensor:
    """Fixed, well spread points [count, dimension] inside the unit cube.

    Stored solutions hold a model's outputs at these points, so they must never change.
    """
    steps = np.sqrt(np.arange(start, start + dimension) * 3.0 + 2.1) * math.pi
    return torch.from_numpy((0.5 + np.arange(count)[:, None] * steps) % 1)


def probe_points(problem: Problem, count: int = PROBES) -> tuple[Named, list[Tensor]]:
    """Fixed states [1, B], and for `place` with `along` one wanted action [1, B] at each."""
    states, actions = problem.states, problem.actions
    width = len(states.columns)
    x = states.from_unit(spread_points(count, width))
    x = problem.with_period(x, torch.arange(count, device=problem.device) % (problem.horizon or 1))
    shares = spread_points(count, len(actions.columns), width).to(problem.device).T
    wanted = [
        actions.values[i][(share * actions.discretes[i].n).long()]
        if i in actions.discretes
        else share.to(problem.dtype)
        for i, share in enumerate(shares)
    ]
    return lifted(x), [column[None] for column in wanted]


def outputs_at(problem: Problem, x: Named, a: Named, scores: Tensor) -> dict[str, Tensor]:
    """All that the model says at a batch [K, B], for draws from `scores` [S, 1, B], by label."""
    outputs, u = {}, {}
    for k, (name, law) in enumerate(sorted(problem.laws(x, a).items())):
        turns = torch.arange(law.dimension, dtype=scores.dtype, device=scores.device) + 2.3 * k
        own = 2 * torch.sin(7 * scores[..., None] + 1.7 * turns)
        u[name] = problem.call(f"The shock {name!r} of {problem.name}", law.from_scores, own)
        drawn = [u[name]] if law.size is None else u[name].unbind(-1)
        outputs |= {f"shock {name}{[i] if i else ''}": entry for i, entry in enumerate(drawn)}
    handed = [*x.values(), *a.values(), *u.values()]
    versions = [tensor._version for tensor in handed]
    step = problem.step(x, a, u)
    labels = [f"next {label}" for label in problem.states.labels]
    outputs |= dict(zip(labels, step.state, strict=True)) | {"reward": step.reward}
    optional = {"termination": step.terminated, "discount": step.discount}
    outputs |= {label: tensor for label, tensor in optional.items() if tensor is not None}
    for i, ends in raw_bounds(problem, x, problem.actions.split(a))[0].items():
        label = problem.actions.labels[i]
        outputs |= {f"lower bound of {label}": ends[0], f"upper bound of {label}": ends[1]}
    if problem.horizon is not None and defines(problem.model, "final_value"):
        final = x | {"t": torch.full_like(x["t"], problem.horizon)}
        what = f"{problem.name}.final_value"
        outputs["final value"] = problem.value_of(what, problem.model.final_value, final)
    if versions != [tensor._version for tensor in handed]:
        raise ModelError(f"{problem.name} changes its inputs in place.")
    return outputs


def _try_out(problem: Problem, refuse_randomness: Callable[[], None]) -> None:
    """Compare one batch with a part of itself, and settle the shapes that the model is handed.

    The batch is first given at the smallest shapes, which keep the model's structure visible.
    A model that cannot take those, or writes into them, is given full copies from then on.
    """
    try:
        _compare_batches(problem, refuse_randomness)
    except ModelError:
        refuse_randomness()
        problem.full_shapes = True
        _compare_batches(problem, refuse_randomness)


def _compare_batches(problem: Problem, refuse_randomness: Callable[[], None]) -> None:
    x, wanted = probe_points(problem)
    kept = {name: tensor.clone() for name, tensor in x.items()}
    wanted = [torch.cat([column, column.roll(1, 1), column.roll(3, 1)]) for column in wanted]
    placed = place(problem, x, wanted, along)
    columns = [column.expand(3, PROBES).clone() for column in placed.columns]
    _check_bound_order(problem, x, columns, placed.reads)
    a = problem.actions.group(columns)
    scores = torch.arange(2 * PROBES, dtype=problem.dtype, device=problem.device).view(2, 1, -1)
    whole = outputs_at(problem, x, a, scores)
    if not all(torch.equal(x[name], kept[name]) for name in x):
        raise ModelError(f"{problem.name} changes its inputs in place.")
    # Other lengths on every axis, and a shared action, as the solver has for discrete ones.
    for k, rows in ((1, slice(2, 3)), (2, slice(1, 5))):
        part = outputs_at(
            problem,
            {name: tensor[:, rows] for name, tensor in x.items()},
            {name: tensor[k : k + 1, rows] for name, tensor in a.items()},
            scores[1:, :, rows],
        )
        refuse_randomness()
        for label in whole.keys() & part.keys():
            if not agree(whole[label].expand(2, 3, PROBES)[1, k, rows], part[label]):
                raise ModelError(
                    f"The {label} of {problem.name} at one state changes with the rest of the "
                    "batch, or from call to call. The model must treat each row on its own: "
                    "reduce only over the last axis of a vector variable, as in .sum(-1), and "
                    "declare random numbers in shocks."
                )


def agree(one: Tensor, other: Tensor) -> bool:
    """Whether two outputs are the same up to rounding."""
    if not (one != other).any():
        return True
    rounding = torch.finfo(one.dtype).eps ** 0.5 if one.is_floating_point() else 0
    scale = one.double().nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(one.double(), other.double(), rounding, rounding * scale, equal_nan=True)


def _check_bound_order(problem: Problem, x: Named, columns: list[Tensor], reads: set[str]) -> None:
    if not reads:
        return
    layout = problem.actions.columns
    bounds = raw_bounds(problem, x, columns)[0]
    for name in reads:
        own = [i for i, column in enumerate(layout) if column.name == name]
        other = [column.roll(1, 0) if i in own else column for i, column in enumerate(columns)]
        for i, ends in raw_bounds(problem, x, other)[0].items():
            if i <= own[-1] and not all(map(agree, ends, bounds[i])):
                raise ModelError(
                    f"In {problem.name}.action_bounds, the bounds of {layout[i].label} depend on "
                    f"a.{name}. A bound may read only the actions declared before its own."
                )


def _random_states() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return torch.get_rng_state(), legacy, random.getstate()


def _refuse_randomness(problem: Problem, before: tuple[Any, ...]) -> None:
    after = _random_states()
    same_numpy = before[1][2:] == after[1][2:] and np.array_equal(before[1][1], after[1][1])
    if torch.equal(before[0], after[0]) and same_numpy and before[2] == after[2]:
        return
    torch.set_rng_state(before[0])
    np.random.set_state(before[1])
    random.setstate(before[2])
    raise ModelError(
        f"{problem.name} draws its own random numbers, so no sample could stay fixed. Return the "
        "distribution from shocks(x, a), and read the draw from u in transition."
    )
