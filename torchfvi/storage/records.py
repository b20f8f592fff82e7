"""Saving a solution, and opening it again. docs/files.md describes the format."""

import dataclasses
import os
import weakref
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Adaptive
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.kernel import Kernel
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Density, MonteCarlo, Quadrature, Sobol
from torchfvi.approximation.simplex import Simplex
from torchfvi.approximation.spline import Spline
from torchfvi.approximation.stratified import Stratified
from torchfvi.approximation.trend import Trend, Trended
from torchfvi.bellman.discretisation import Discretisation
from torchfvi.bellman.expectation.sample import Sample, ShockAxis
from torchfvi.bellman.expectation.structure import Structure, probe_point
from torchfvi.bellman.reachable import Reached
from torchfvi.bellman.search.settings import Search
from torchfvi.compiled.engine import Compiled
from torchfvi.model.checks import prepare
from torchfvi.model.open_ends import Box
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings
from torchfvi.storage import container
from torchfvi.storage.fingerprint import difference, fingerprint, part

_APPROXIMATORS = (Linear, Kernel, Nearest, Simplex, Spline, Chebyshev)
_SAMPLERS = (MonteCarlo, Sobol, Stratified, Quadrature, Density)
_KINDS = {
    kind.__name__: kind
    for kind in (Settings, Search, Adaptive, Trend, Trended, *_APPROXIMATORS, *_SAMPLERS)
}
"""The only classes that a file can name."""
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_ON_NODES = ("values", "actions", "guide", "patient", "frontier", "mould")

_fingerprints: weakref.WeakKeyDictionary[Problem, dict[bool, tuple[dict[str, Any], Named]]]
_fingerprints = weakref.WeakKeyDictionary()
"""A long solve saves many checkpoints of one model, which is probed only for the first."""


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write `solution`, finished or not, to one safetensors file, atomically."""
    problem, settings, iterate = record.problem, record.settings, record.iterate
    known = _fingerprints.setdefault(problem, {})
    if settings.density not in known:
        known[settings.density] = fingerprint(problem, settings.density)
    outline, probed = known[settings.density]
    tensors = {f"model/{name}": tensor for name, tensor in probed.items()}
    tensors |= {f"nodes/{i}": nodes for i, nodes in _interval_nodes(record.basis).items()}
    tensors |= _on_nodes(iterate)
    for name in ("history", "bound", "gain"):
        if getattr(iterate, name) is not None:
            tensors[name] = torch.tensor(getattr(iterate, name), dtype=torch.float64, device="cpu")
    axes = record.discretisation.structure.sample.every_axis
    for j, axis in enumerate(axes):
        tensors |= {f"sample/{j}/scores/{name}": scores for name, scores in axis.scores.items()}
        if axis.weights is not None:
            tensors[f"sample/{j}/weights"] = axis.weights
    manifest = {
        "model": outline,
        "settings": _encoded(settings, "settings", tensors),
        "sample": [axis.names for axis in axes],
        "box": {name: problem.box[name] for name in problem.open},
        "converged": bool(iterate.converged),
        "failure": iterate.failure,
    }
    container.write(path, manifest, tensors)


class Stored:
    """A file that has been read, and waits for the model that it was solved for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, (self._manifest, self._tensors) = path, container.read(path)
        try:
            self.settings: Settings = _decoded(self._manifest["settings"], self._tensors)
            self.box: Box = dict(self._manifest.get("box", {}))
            """The ends that the solver chose."""
            self.version: int = self._manifest["version"]
        except (KeyError, TypeError, ValueError) as error:
            raise container.corrupted(path, error) from error

    def record(self, problem: Problem) -> Record:
        path, manifest, tensors, settings = self._path, self._manifest, self._tensors, self.settings
        problem = problem.with_box(self.box)
        found = difference(problem, settings.density, manifest["model"], part(tensors, "model"))
        if found:
            raise ValueError(
                f"{path} was solved for {found}. Give the {manifest['model']['name']} that it was "
                f"solved for, or solve this {problem.name} anew."
            )
        with torch.no_grad():
            structure = Structure(Sample(problem, _axes(manifest, tensors)), probe_point(problem))
            basis = _basis(problem, settings, part(tensors, "nodes"))
            if tensors["values"].shape[-1] != basis.size:
                raise container.corrupted(path, "its values do not match its nodes")
            discretisation = _discretisation(structure, basis, settings, Compiled())
            return _record(discretisation, settings, _iterate(manifest, tensors, problem.device))


@torch.no_grad()
def moved(record: Record, device: torch.device) -> Record:
    """The same solve on `device`, without its gradients, or as it is if it cannot work there."""
    before, settings = record.problem, record.settings
    if device == before.device:
        return record
    try:
        problem = prepare(before.model, device, before.dtype).with_box(before.box)
    except ValueError:
        return record
    axes = record.discretisation.structure.sample.every_axis
    nodes = {str(i): own.cpu() for i, own in _interval_nodes(record.basis).items()}
    structure = Structure(Sample(problem, axes), probe_point(problem))
    basis = _basis(problem, settings, nodes)
    engine = Compiled() if record.discretisation.engine else None
    discretisation = _discretisation(structure, basis, settings, engine)
    there: Any = {name: own.to(problem.device) for name, own in _on_nodes(record.iterate).items()}
    iterate = dataclasses.replace(record.iterate, choice=None, **there)
    return _record(discretisation, settings, iterate)


def _discretisation(
    structure: Structure, basis: Basis, settings: Settings, engine: Compiled | None
) -> Discretisation:
    net = settings.net(structure.sample.problem, basis)
    return Discretisation(structure, basis, settings.density, engine, net=net)


def _on_nodes(iterate: Iterate) -> Named:
    held = {n: iterate.table if n == "values" else getattr(iterate, n) for n in _ON_NODES}
    return {name: own for name, own in held.items() if own is not None}


def _record(discretisation: Discretisation, settings: Settings, iterate: Iterate) -> Record:
    """Nodes that the solve had no need of are solved once a query has."""
    record = Record(discretisation, settings, iterate)
    if record.problem.horizon and iterate.table.isnan().any():
        iterate.values = Reached(record.greedy, iterate.table, iterate.frontier)
    return record


def _interval_nodes(basis: Basis) -> dict[int, Tensor]:
    """For each continuous column, its axis on a grid, or else its value at each scattered node."""
    if basis.axes is not None:
        return {i: axis.nodes for i, axis in basis.axes.items()}
    own = {i: n for f in basis.factors for i, n in zip(f.columns, f.nodes, strict=True)}
    return {i: own[i] for i in basis.space.intervals}


def _basis(problem: Problem, settings: Settings, nodes: Named) -> Basis:
    if not settings.density:
        return settings.layout(problem).build(settings.seed)
    cloud = torch.stack([nodes[str(i)] for i in problem.states.intervals], 1)
    return Nearest().on_cloud(problem.states, cloud.double())


def _axes(manifest: dict[str, Any], tensors: Named) -> list[ShockAxis]:
    return [
        ShockAxis(names, part(tensors, f"sample/{j}/scores"), tensors.get(f"sample/{j}/weights"))
        for j, names in enumerate(manifest["sample"])
    ]


def _iterate(manifest: dict[str, Any], tensors: Named, device: torch.device) -> Iterate:
    fields: dict[str, Any] = {n: tensors[n].to(device) for n in _ON_NODES if n in tensors}
    fields |= {n: tensors[n].tolist() for n in ("history", "bound", "gain") if n in tensors}
    return Iterate(**fields, converged=manifest["converged"], failure=manifest["failure"])


def _encoded(setting: Any, name: str, tensors: Named) -> Any:
    """A setting as JSON. Its arrays are added to `tensors`, under `name`."""
    if isinstance(setting, Tensor):
        tensors[name] = setting
        return {"tensor": name}
    if isinstance(setting, torch.dtype):
        return {"dtype": str(setting).removeprefix("torch.")}
    if isinstance(setting, dict):
        return {"entries": {k: _encoded(v, f"{name}/{k}", tensors) for k, v in setting.items()}}
    if not dataclasses.is_dataclass(setting):
        return setting
    kind = type(setting).__name__
    if _KINDS.get(kind) is not type(setting):
        raise ValueError(f"A solution with a {kind} cannot be saved: a file holds no code.")
    fields = {field.name: getattr(setting, field.name) for field in dataclasses.fields(setting)}
    return {"kind": kind, **_encoded(fields, name, tensors)}


def _decoded(stored: Any, tensors: Named) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "tensor" in stored:
        return tensors[stored["tensor"]]
    if "dtype" in stored:
        return _DTYPES[stored["dtype"]]
    entries = {name: _decoded(entry, tensors) for name, entry in stored["entries"].items()}
    return _KINDS[stored["kind"]](**entries) if "kind" in stored else entries
