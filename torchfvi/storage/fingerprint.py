"""Recognising the model that a solution was solved for, without storing any of its code.

Three things are compared: its declaration, the numbers that it holds, and its outputs at probes.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.model.bounds import along, place
from torchfvi.model.checks import outputs_at, probe_points, spread_points
from torchfvi.model.iid import IID
from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.problem import Problem
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, as_numbers, cast, lattice, lifted
from torchfvi.model.variables import Discrete, Interval, Variable

PROBES = 1024
_EVERY_PAIR = 2**13
"""Up to so many state-action pairs, a finite model is probed at all of them."""
_WHOLE, _BLOCK = 1024, 32
"""An array above `_WHOLE` entries is stored as one weighted sum for each `_BLOCK` of them."""
_ROUNDING, _SINGLE = 1e-11, 5e-7
_OUTPUT_ROUNDING = {torch.float64: 1e-8, torch.float32: 2e-4}
_DEEPEST = 6
_OPAQUE = ("builtins", "scipy", "gymnasium", "logging")
"""The libraries whose objects are not looked into."""
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}


@torch.no_grad()
def fingerprint(problem: Problem, density: bool) -> tuple[dict[str, Any], Named]:
    """What a file holds of its model: a part of the manifest, and tensors."""
    before, probes = _held(problem), _probes(problem)
    outputs = _outputs(problem, probes, density)
    # What changes when the model runs is a cache or a record, and no parameter.
    held = {
        name: after
        for name, after in _held(problem).items()
        if name in before and not _mismatch(name, before[name], after)
    }
    groups = {"declared": _declared(problem), "held": held, "probe": probes, "output": outputs}
    tensors = {f"{g}/{name}": t for g, group in groups.items() for name, t in group.items()}
    return {"name": problem.name, **_outline(problem)}, tensors


@torch.no_grad()
def difference(
    problem: Problem, density: bool, outline: Mapping[str, Any], tensors: Named
) -> str | None:
    """How `problem` differs from the model of a `fingerprint`, if it does beyond rounding."""
    for key, own in ({"preferences": None} | _outline(problem)).items():
        if own != outline.get(key):
            return f"a different model: it has the {key} {outline.get(key)}, not {own}"
    stored = part(tensors, "declared")
    for name, own in _declared(problem).items():
        if found := _mismatch(f"the {name}", stored[name], own):
            return f"a different model or different parameters: {found}"
    stored, rounding = part(tensors, "held"), _OUTPUT_ROUNDING[problem.dtype]
    for name, own in _held(problem).items():
        if name not in stored:
            continue
        if found := _mismatch(f"its {name}", stored[name], own):
            return f"different parameters: {found}"
        if _apart(stored[name], own, _ROUNDING).any():
            # Constants that were worked out in float32 pass their rounding on to the outputs.
            rounding = _OUTPUT_ROUNDING[torch.float32]
    found = _output_mismatch(problem, density, tensors, rounding)
    return found and f"a different model or different parameters: {found}"


class Behaviour:
    """What a model declares and gives at the probes, whatever records it may keep."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.outline, tensors = fingerprint(problem, density=False)
        self.tensors = {n: tensor for n, tensor in tensors.items() if not n.startswith("held/")}

    def change_in(self, problem: Problem) -> str | None:
        return difference(problem, False, self.outline, self.tensors)


def part(tensors: Named, group: str) -> Named:
    """The tensors whose names start with `group` and a slash, by the rest of the name."""
    prefix = f"{group}/"
    return {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}


def _outline(problem: Problem) -> dict[str, Any]:
    def listed(space: Space) -> str:
        return ", ".join(f"{name} ({_kind(v)})" for name, v in space.variables.items())

    return {
        "states": listed(problem.states),
        "actions": listed(problem.actions),
        "horizon": problem.horizon,
        "average_reward": problem.average_reward,
    } | ({} if problem.preferences is None else {"preferences": repr(problem.preferences)})


def _kind(variable: Variable) -> str:
    if isinstance(variable, Interval):
        kind = "log " * variable.log + "periodic " * variable.periodic + "interval"
    elif isinstance(variable, IID):
        kind = "IID"
    else:
        kind = f"{'chain' if isinstance(variable, MarkovChain) else 'discrete'} of {variable.n}"
        kind += f", named {list(variable.names)}" if variable.names else ""
    return kind if variable.size is None else f"{kind}, size {variable.size}"


def _declared(problem: Problem) -> Named:
    numbers: dict[str, Any] = {"discount": problem.discount, "temperature": problem.temperature}
    for name, variable in (problem.states.variables | problem.actions.variables).items():
        if isinstance(variable, IID):
            continue  # Its draws are among the outputs.
        if isinstance(variable, Discrete):
            levels = variable.levels
            numbers[f"list of values of {name}"] = variable.values if levels is None else levels
        else:
            numbers[f"range of {name}"] = [variable.low, variable.high]
    summaries = {name: _summary(given) for name, given in numbers.items()}
    for name, chain in problem.chains.items():
        summaries[f"matrix of {name}"] = summary = _summary(chain.matrix)
        summary[1] += 1e-13  # A chance that is found as a difference is rounded as one is.
    return summaries


def _held(problem: Problem) -> Named:
    """Every float and array in the model, by its path. Plain integers may be mere counters."""
    return {path[1:]: _summary(given) for path, given in _numbers(problem.model, "", ())}


def _numbers(thing: Any, path: str, above: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    if isinstance(thing, Tensor):
        if thing.layout == torch.strided and not thing.is_complex():
            yield path, thing
    elif isinstance(thing, float | np.floating | np.ndarray):
        if np.asarray(thing).dtype.kind in "biuf":
            yield path, thing.data if isinstance(thing, np.ma.MaskedArray) else thing
    elif isinstance(thing, list | tuple) and thing and {*map(type, thing)} <= {int, float}:
        if all(isinstance(entry, float) or abs(entry) < 1e300 for entry in thing):
            yield path, thing
    elif len(above) < _DEEPEST and id(thing) not in above:
        for step, entry in _entries(thing):
            yield from _numbers(entry, path + step, (*above, id(thing)))


def _entries(thing: Any) -> list[tuple[str, Any]]:
    if isinstance(thing, Mapping):
        return [(f"[{key!r}]", entry) for key, entry in thing.items()]
    if isinstance(thing, list | tuple):
        return [(f"[{i}]", entry) for i, entry in enumerate(thing)]
    library = type(thing).__module__.partition(".")[0]
    if isinstance(thing, Variable | type | gymnasium.Env) or library in _OPAQUE:
        return []
    named: dict[str, Any] = {}
    for owner in (*reversed(type(thing).__mro__), thing):
        named |= getattr(owner, "__dict__", {})
    if isinstance(thing, nn.Module):
        for registry in ("_parameters", "_buffers", "_modules"):
            named |= dict(named.pop(registry, {}).items())
    skipped = _MODULE_INTERNALS | {"arg_constraints"}
    return [(f".{n}", e) for n, e in named.items() if n not in skipped and not n.startswith("__")]


def _summary(given: Any) -> Tensor:
    """[2, n]: the entries, or weighted sums of them, and how far rounding could move each."""
    numbers = as_numbers(given).detach().cpu().reshape(-1)
    values = numbers.double()
    single = isinstance(given, Tensor | np.ndarray | np.float32) and numbers.is_floating_point()
    rounding = _SINGLE if single and (values.float() == values).all() else _ROUNDING
    if len(values) <= _WHOLE:
        sizes = values.nan_to_num(0, 0, 0).abs()
        floor = 1e-3 * sizes.median() if len(sizes) else 0
        return torch.stack([values, rounding * (sizes + floor)])
    # A stand-in for inf keeps the other entries of its block visible.
    blocks = nn.functional.pad(values.nan_to_num(0.37, 0.59, -0.73), (0, -len(values) % _BLOCK))
    blocks = blocks.view(-1, _BLOCK)
    weights = torch.arange(_BLOCK, 2 * _BLOCK, dtype=torch.float64, device="cpu").sqrt()
    return torch.stack([blocks @ weights, rounding * (blocks.abs() @ weights)])


def _apart(stored: Tensor, own: Tensor, share: float | None = None) -> Tensor:
    """Where two summaries differ by more than rounding, or than a `share` of their size."""
    slack = (
        stored[1].maximum(own[1]) if share is None else share * stored[0].nan_to_num(0, 0, 0).abs()
    )
    return ~_near(stored[0], own[0], slack)


def _near(one: Tensor, other: Tensor, slack: Tensor) -> Tensor:
    return (one == other) | ((one - other).abs() <= slack) | (one.isnan() & other.isnan())


def _mismatch(what: str, stored: Tensor, own: Tensor) -> str | None:
    if stored.shape != own.shape:
        return f"{what} had another size"
    if not _apart(stored, own).any():
        return None
    if own.shape[1] > 4:
        return f"{what} had other entries"
    before, now = (", ".join(f"{v:.12g}" for v in side[0].tolist()) for side in (stored, own))
    return (
        f"{what} was {before}, not {now}"
        if own.shape[1] == 1
        else f"{what} was [{before}], not [{now}]"
    )


def _probes(problem: Problem) -> Named:
    """States (with the period), actions within their bounds, and scores for the shocks."""
    states, actions = problem.states, problem.actions
    pairs = states.combinations * actions.combinations * (problem.horizon or 1)
    if states.intervals or states.iid or actions.intervals or pairs > _EVERY_PAIR:
        x, wanted = probe_points(problem, PROBES)
    else:
        periods = torch.arange(problem.horizon or 1, device=problem.device)
        repeats = torch.arange(max(PROBES // pairs, 1), device=problem.device)
        _, t, *columns = lattice(
            [repeats, periods, *states.values.values(), *actions.values.values()]
        )
        x = lifted(problem.with_period(states.group(columns), t))
        wanted = [column[None] for column in columns[len(states.columns) :]]
    count = wanted[0].shape[1]
    a = actions.group([c.expand(1, count) for c in place(problem, x, wanted, along).columns])
    scores = cast(10 * spread_points(count, 1, start=99).T[None], problem.device, problem.dtype)
    inputs = {f"state/{n}": t for n, t in x.items()} | {f"action/{n}": t for n, t in a.items()}
    return inputs | {"scores": scores}


def _outputs(problem: Problem, probes: Named, density: bool) -> Named:
    """Each output at the probes, as [B] or [1]."""
    probes = {name: tensor.to(problem.device) for name, tensor in probes.items()}
    x, a = part(probes, "state"), part(probes, "action")
    outputs = outputs_at(problem, x, a, probes["scores"])
    outputs.setdefault("termination", torch.zeros(1, device="cpu"))
    outputs.setdefault(
        "discount", torch.tensor(problem.discount, dtype=problem.dtype, device="cpu")
    )
    seen = {name: own.law(problem.device, problem.dtype) for name, own in problem.iid.items()}
    for name, law in (problem.typical_laws(x, a) | seen).items():
        if isinstance(law, FiniteLaw) and name not in problem.chains:
            outputs |= {f"{moment} of the shock {name}": m for moment, m in _moments(law).items()}
    if density:
        y = {name: x[name].roll(1, 1) for name in problem.states.variables}
        given, shape, _ = problem.invoke("log_density", state=x, action=a, **{"next state": y})
        outputs["log density"] = problem.tensor(f"{problem.name}.log_density", given, shape)
    return {label: tensor.cpu().to(problem.dtype).reshape(-1) for label, tensor in outputs.items()}


def _moments(law: FiniteLaw) -> Named:
    """Sums that move with any one probability, but not with where a long tail is cut."""
    mass = law.probabilities.permute(3, 0, 1, 2)
    picks = torch.arange(len(mass), device=mass.device).view(-1, 1, 1, 1)
    values = law.outcomes(picks.expand(-1, 1, 1, law.dimension)).to(mass.dtype)
    sizes = (values if law.size else values[..., None]).abs()
    return {
        "mean size": (mass * sizes).nansum((0, -1)),
        "concentration": mass.square().sum((0, -1)),
    }


def _output_mismatch(
    problem: Problem, density: bool, tensors: Named, rounding: float
) -> str | None:
    probes, stored = part(tensors, "probe"), part(tensors, "output")
    outputs = _outputs(problem, probes, density)
    for label in sorted(stored.keys() ^ outputs.keys()):
        return f"it had {'a' if label in stored else 'no'} {label}"
    for label, own in outputs.items():
        before, now = torch.broadcast_tensors(stored[label].double(), own.double())
        sizes = before.abs().nan_to_num(0, 0)
        typical = sizes.where(sizes > 0, math.nan).nanmedian().nan_to_num(0)
        wrong = ~_near(before, now, rounding * (sizes + typical))
        if wrong.any():
            where = problem.place(
                wrong[None], state=part(probes, "state"), action=part(probes, "action")
            )
            return f"the {label} at {where} was {before[wrong][0]:.10g}, not {now[wrong][0]:.10g}"
    return None
