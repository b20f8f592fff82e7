"""Trying a model out on a few points, to find the faults that would otherwise stay silent."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import along, place, raw_bounds
from torchfvi.model.dependence import Conditional
from torchfvi.model.devices import HOST, Device, resolve_device
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.open_ends import around
from torchfvi.model.problem import Problem, Step
from torchfvi.model.randomness import RandomWatch
from torchfvi.model.sdp import SDP, defines
from torchfvi.model.shocks.laws import FiniteLaw, Law
from torchfvi.model.simulator import initial_states
from torchfvi.model.tabular import Tabular
from torchfvi.model.tensors import Named, lifted

PROBES = 7
_SHOCK_AXES = 8
_INSET = 1e-3
_LARGEST_SUPPORT = 4096


@in_plain_mode
def prepare(
    model: SDP,
    device: Device = "cpu",
    dtype: torch.dtype = torch.float64,
    linked: bool = False,
    like: Problem | None = None,
    initial: Any = None,
    suits_host: Callable[[Problem], bool] | None = None,
) -> Problem:
    """A `Problem` for `model`, once it has passed the checks. `linked` keeps its gradients.

    The checks of a problem that it is `like`, in all but some numbers, stand for its own.
    A model that fails on `device` and works on the host runs there, and only delivers on `device`.
    So does one whose `initial` value is such a function, and with no device named one that
    `suits_host`.
    """
    if not isinstance(model, SDP):
        hint = " Call it, to make an instance." if isinstance(model, type) else ""
        raise ValueError(f"The model must be an instance of an SDP, not {model!r}.{hint}")
    if dtype not in (torch.float64, torch.float32):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
    is_named, device = device is not None, resolve_device(device)
    if like is not None and (is_named or like.device != HOST or device == HOST):
        return _checked(model, device, dtype, linked, like)
    if device == HOST:
        return _checked(model, device, dtype, linked)
    if suits_host is not None and not is_named:
        with contextlib.suppress(ModelError):  # It may hold tensors that are on the device.
            problem = _checked(model, HOST, dtype, linked, like)
            if suits_host(problem):
                problem.delivery = device
                return problem
    try:
        problem = _checked(model, device, dtype, linked)
        _try_the_rest(problem, initial)
    except ModelError:
        problem = _checked(model, HOST, dtype, linked)
        problem.delivery = device
    return problem


@torch.no_grad()
def _try_the_rest(problem: Problem, initial: Any) -> None:
    """Call the methods that only some uses of a model need."""
    model, x = problem.model, probe_points(problem)[0]
    problem.call("initial_state", model.initial_state)
    if callable(initial):
        problem.value_of("initial", initial, x)
    if defines(model, "log_density"):
        a = problem.actions.group(place(problem, *probe_points(problem), along).columns)
        y = {name: x[name].transpose(0, 1)[:, None] for name in problem.states.variables}
        problem.invoke("log_density", **{"state": x, "action": a, "next state": y})
    if defines(model, "observe"):
        problem.invoke("observe", state={name: values.clone() for name, values in x.items()})


def _checked(
    model: SDP, device: torch.device, dtype: torch.dtype, linked: bool, like: Problem | None = None
) -> Problem:
    if type(model) is Tabular:
        # It holds no code of the user's, and its arrays are already checked.
        return Problem(model, device, dtype, linked)
    with torch.no_grad():
        if like is not None:
            return like.sibling(model, linked)
        try:
            return _tried_out(_scaled(Problem(model, device, dtype, linked)))
        except ModelError as error:
            fault = error
        try:
            return _tried_out(_scaled(Problem(model, device, dtype, linked, adapted=True)))
        except ModelError:
            # What is left once NumPy's arrays are out of the way is the fault worth hearing of.
            if "numpy" in str(fault).lower():
                raise
    raise fault


def _scaled(problem: Problem) -> Problem:
    """With its open ends in the units of its initial states."""
    if not problem.open:
        return problem
    starts = initial_states(problem, 64, np.random.default_rng(0))
    return problem.with_box(around(problem.open, starts))


def spread_points(count: int, dimension: int, start: int = 0) -> Tensor:
    """Fixed, well spread points [count, dimension] inside the unit cube.

    Stored solutions hold a model's outputs at these points, so they must never change.
    """
    steps = np.sqrt(np.arange(start, start + dimension) * 3.0 + 2.1) * math.pi
    return torch.from_numpy((0.5 + np.arange(count)[:, None] * steps) % 1)


def probe_points(problem: Problem, count: int = PROBES) -> tuple[Named, list[Tensor]]:
    """Fixed states [1, B], and for `place` with `along` one wanted action [1, B] at each."""
    width = len(problem.states.columns) + len(problem.actions.columns)
    return _points_at(problem, spread_points(count, width))


def _points_at(problem: Problem, unit: Tensor) -> tuple[Named, list[Tensor]]:
    states, actions = problem.states, problem.actions
    width, periods = len(states.columns), torch.arange(len(unit), device=problem.device)
    x = problem.with_period(states.from_unit(unit[:, :width]), periods % (problem.horizon or 1))
    shares = unit[:, width:].to(problem.device).T
    wanted = [
        actions.values[i][(share * actions.discretes[i].n).long()]
        if i in actions.discretes
        else share.to(problem.dtype)
        for i, share in enumerate(shares)
    ]
    return lifted(x), [column[None] for column in wanted]


def outputs_at(problem: Problem, x: Named, a: Named, scores: Tensor) -> dict[str, Tensor]:
    """All that the model says at a batch [K, B], for draws from `scores` [S, 1, B], by label."""
    laws = {name: own.law(problem.device, problem.dtype) for name, own in problem.iid.items()}
    drawn = {f"draw of {name}": own for name, own in _draws(problem, laws, scores).items()}
    drawn = {label: own.cumsum(3).sum(3) if own.ndim > 3 else own for label, own in drawn.items()}
    return _outputs(problem, x, a, _shocks(problem, x, a, problem.laws(x, a), scores)) | drawn


def _varied(scores: Tensor, dimension: int, k: int) -> Tensor:
    turns = torch.arange(dimension, dtype=scores.dtype, device=scores.device) + 2.3 * k
    return 2 * torch.sin(7 * scores[..., None] + 1.7 * turns)


def _draws(problem: Problem, laws: dict[str, Law], scores: Tensor) -> Named:
    u = {}
    for k, (name, law) in enumerate(sorted(laws.items())):
        own = _varied(scores, law.dimension, k)
        u[name] = problem.call(f"The shock {name!r} of {problem.name}", law.from_scores, own)
    return u


def _shocks(problem: Problem, x: Named, a: Named, laws: dict[str, Law], scores: Tensor) -> Named:
    u = _draws(problem, laws, scores)
    for name in problem.dependences:
        given = Conditional(problem, name, x, a, u, len(scores))
        u[name] = given.from_scores(_varied(scores, given.law.dimension, len(u)))
    return u


def _labelled(problem: Problem, step: Step) -> Named:
    labels = [f"next {label}" for label in problem.states.labels]
    outputs = dict(zip(labels, step.state, strict=True)) | {"reward": step.reward}
    optional = {
        "termination": step.terminated,
        "discount": step.discount,
        "survival": step.survival,
    }
    return outputs | {label: tensor for label, tensor in optional.items() if tensor is not None}


def _outputs(problem: Problem, x: Named, a: Named, u: Named) -> dict[str, Tensor]:
    outputs: dict[str, Tensor] = {}
    for name, draws in u.items():
        drawn = draws.unbind(-1) if problem.shock_sizes.get(name) else [draws]
        outputs |= {f"shock {name}{[i] if i else ''}": entry for i, entry in enumerate(drawn)}
    outputs |= _labelled(problem, problem.step(x, a, u))
    for i, ends in raw_bounds(problem, x, problem.actions.split(a))[0].items():
        label = problem.actions.labels[i]
        outputs |= {f"lower bound of {label}": ends[0], f"upper bound of {label}": ends[1]}
    if problem.horizon is not None and defines(problem.model, "final_value"):
        final = x | {"t": torch.full_like(x["t"], problem.horizon)}
        what = f"{problem.name}.final_value"
        outputs["final value"] = problem.value_of(what, problem.model.final_value, final)
    return outputs


def _tried_out(problem: Problem) -> Problem:
    """Compare one batch with parts of itself, and settle the shapes that the model is handed.

    The batch is first given at the smallest shapes, which keep the model's structure visible.
    A model that cannot take those, or writes into them, is given full copies from then on.
    """
    with RandomWatch(problem.model) as watch:
        try:
            _compare_batches(problem, watch)
        except ModelError:
            watch.check()
            problem.full_shapes = True
            _compare_batches(problem, watch)
    return problem


def _compare_batches(problem: Problem, watch: RandomWatch) -> None:
    # The first two rows, which are compared, lie near the middle and further out. The last two lie
    # beside the corners, so they hold the batch's most and least, and cross most thresholds.
    unit = spread_points(PROBES, len(problem.states.columns) + len(problem.actions.columns))
    unit[0], unit[-2], unit[-1] = 0.6 - 0.2 * unit[1], _INSET, 1 - _INSET
    x, wanted = _points_at(problem, unit)
    wanted = [torch.cat([column, column.roll(1, 1), column.roll(3, 1)]) for column in wanted]
    states = {name: tensor.clone() for name, tensor in x.items()}
    placed = place(problem, x, wanted, along)
    columns = [column.expand(3, PROBES).clone() for column in placed.columns]
    _check_bound_order(problem, x, columns, placed.reads)
    a = problem.actions.group(columns)
    scores = torch.arange(2 * PROBES, dtype=problem.dtype, device=problem.device).view(2, 1, -1)
    whole, u = _survey(problem, x, a, scores, apart=False)
    if not all(torch.equal(x[name], states[name]) for name in x):
        raise ModelError(f"{problem.name} changes its inputs in place.")
    for row, apart in ((0, False), (1, True)):
        point = [{n: t[:1, row : row + 1] for n, t in batch.items()} for batch in (x, a)]
        part = _survey(problem, point[0], point[1], scores[1:, :, row : row + 1], apart)[0]
        watch.check()
        _require_same(problem, whole, part, row)
    # The states once more, along the first axis, which a sum(0) would run over.
    x, a = ({n: t[0, :, None, None] if u else t[0, :, None] for n, t in b.items()} for b in (x, a))
    u = {n: t[-1, 0].expand(PROBES, *t.shape[3:])[:, None, None] for n, t in u.items()}
    turned = _labelled(problem, problem.step(x, a, u))
    _require_same(problem, whole, {n: t.reshape(-1) for n, t in turned.items()}, slice(None))


def _require_same(problem: Problem, whole: Named, part: Named, rows: int | slice) -> None:
    for label, output in part.items():
        known = whole[label].expand(2, 3, PROBES)[1, 0] if label in whole else None
        if known is not None and not agree(known[rows], output, known):
            raise ModelError(
                f"The {label} of {problem.name} at one state changes with the rest of the "
                "batch, or from call to call. The model must treat each row on its own: "
                "reduce only over the last axis of a vector variable, as in .sum(-1), and "
                "declare random numbers in shocks."
            )


def _survey(
    problem: Problem, x: Named, a: Named, scores: Tensor, apart: bool
) -> tuple[Named, Named]:
    """`outputs_at` and its draws. A finite shock's say little of its chances, so it adds a moment.

    With `apart`, one point is repeated so that the states, the actions and each shock vary along
    axes of their own, as they do in a solve.
    """
    if apart:
        x = {name: tensor.repeat_interleave(4, 1) for name, tensor in x.items()}
        a = {name: tensor.repeat_interleave(5, 0) for name, tensor in a.items()}
    versions = [(tensor, tensor._version) for tensor in (*x.values(), *a.values())]
    laws = problem.laws(x, a)
    u = _shocks(problem, x, a, laws, scores)
    axes = min(len(u), _SHOCK_AXES) if apart else 0
    for k, name in enumerate(u if apart else ()):
        own = (*[None] * (k % axes), slice(None), *[None] * (axes - k % axes - 1))
        u[name] = u[name].repeat_interleave(2, 0)[own]
    versions += [(tensor, tensor._version) for tensor in u.values()]
    outputs = _outputs(problem, x, a, u)
    if any(tensor._version != version for tensor, version in versions):
        raise ModelError(f"{problem.name} changes its inputs in place.")
    for name, law in laws.items():
        scalar = not law.size and name not in problem.chains
        if scalar and isinstance(law, FiniteLaw) and law.count <= _LARGEST_SUPPORT:
            values, mass = law.support()
            outputs[f"mean square of the shock {name}"] = (values**2 * mass).sum(0)
    return outputs, u


def agree(one: Tensor, other: Tensor, typical: Tensor | None = None) -> bool:
    """Whether two outputs are the same up to rounding, which may be that of a part in float32."""
    same = not (one != other).any()
    if same or not one.is_floating_point():
        return same
    rounding = max(torch.finfo(one.dtype).eps ** 0.5, 2e-6)
    if ((one - other).abs() < rounding * other.abs()).all():
        return True
    sizes = (one if typical is None else typical).double().nan_to_num(0, 0, 0).abs()
    floor = rounding * sizes.where(sizes > 0, math.nan).nanquantile(0.25).nan_to_num(0).item()
    one, other = torch.broadcast_tensors(one.double(), other.double())
    return torch.allclose(one, other, rounding, floor, equal_nan=True)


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
