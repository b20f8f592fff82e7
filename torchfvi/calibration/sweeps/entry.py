"""Solving one model at many values of its parameters."""

import contextlib
import dataclasses
import inspect
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import Any

import torch
from tqdm.auto import tqdm

from torchfvi.calibration.sweeps.folder import Folder
from torchfvi.calibration.sweeps.points import Point, coarse_to_fine, described, located
from torchfvi.calibration.sweeps.ray_workers import RayWorkers, connected
from torchfvi.calibration.sweeps.warm_starts import Outcome, solve_points
from torchfvi.calibration.sweeps.workers import FORKS, Processes, share_memory, shared_out
from torchfvi.errors import ModelError, require_count, suggestion, warn
from torchfvi.model.checks import prepare
from torchfvi.model.copying import snapshot
from torchfvi.model.devices import resolve_device
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.resolving import resolve_model
from torchfvi.model.sdp import SDP, check_declaration
from torchfvi.solution.solution import Solution
from torchfvi.solvers.fixed_point import Limits
from torchfvi.solvers.settings import Settings
from torchfvi.solving import solve
from torchfvi.storage.fingerprint import Behaviour

_SETTINGS = [field.name for field in dataclasses.fields(Settings)]
_WITNESSES = 3
"""The models that are watched, to see whether building later ones changes them."""

MOST_POINTS = 10**6
_MOST_PROCESSES = 1024
_WORTH_SHARING = 0.5
"""The seconds of work that repay starting processes."""


class Sweep(list[Solution | None]):
    """The solutions of a sweep, in order, with None for each point that failed.

    Attributes:
        parameters: The parameters of each point.
        failures: The exception of each failed point, by its position.
        folders: Where each point is kept, if the sweep has a `log_dir`.
    """

    def __init__(self, parameters: list[dict[str, Any]], folder: Folder | None) -> None:
        super().__init__([None] * len(parameters))
        self.parameters, self.folders = parameters, folder.places if folder else None
        self.failures: dict[int, Exception] = {}

    def __repr__(self) -> str:
        return f"<Sweep of {len(self):,} points, of which {len(self.failures):,} failed>"


@in_plain_mode
def sweep(
    make_model: Callable[..., Any] | Registration | str,
    parameter_dicts: Iterable[Mapping[str, Any]],
    *,
    workers: int | None = None,
    ray: bool | str = False,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **solve_options: Any,
) -> Sweep:
    """Solve `make_model(**parameters)` for each dict, with the same draws at every point.

    Each solution is within the tolerance of the fixed point that `solve` finds by itself.

    Args:
        make_model: A class or any function, which is called in this process. Or the name of a
            registered model, which brings its recommended settings.
        parameter_dicts: The keywords for each point.
        workers: The number of processes, of one thread each; 1 keeps the work in this process.
            Default: PyTorch's number of threads where that pays, or on Ray the cluster's CPUs.
        ray: True for the Ray that this process is connected to, or else a private local one.
            Or a cluster's address.
        log_dir: A folder for the solutions and a TensorBoard table. What it holds is not solved
            again, so the same call resumes an interrupted sweep.
        progress: Show a progress bar. Default: on a terminal.
        solve_options: As for `solve`.

    Warns:
        RuntimeWarning: If points failed. The warnings of the solves are given once for each kind.
    """
    _check_options(solve_options, workers, ray, log_dir)
    make, parameters = _maker(make_model), _listed(parameter_dicts)
    folder = None if log_dir is None else Folder(log_dir, parameters, solve_options)
    result, warned = Sweep(parameters, folder), dict[type[Warning], dict[int, str]]()
    hidden = None if progress is None else not progress
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(total=len(result), unit="point", disable=hidden, leave=False)
        )
        if folder is not None:
            stack.callback(folder.write_index, result, result.failures)
        outcomes = _outcomes(_points(make, parameters, solve_options), folder, workers, ray)
        for outcome in stack.enter_context(contextlib.closing(outcomes)):
            result[outcome.index] = outcome.solution
            if outcome.error is not None:
                result.failures[outcome.index] = outcome.error
            for category, text in outcome.warned:
                warned.setdefault(category, {})[outcome.index] = text
            bar.update()
    result.failures = dict(sorted(result.failures.items()))
    texts = {k: f"{type(error).__name__}: {error}" for k, error in result.failures.items()}
    _report(RuntimeWarning, "failed", texts, parameters)
    for category, texts in warned.items():
        _report(category, "gave a warning", texts, parameters)
    return result


def _check_options(options: dict[str, Any], workers: Any, ray: Any, log_dir: Any) -> None:
    """Refuse at once what would fail at every point."""
    known = [name for name in inspect.signature(solve).parameters if name != "model"]
    for name in options.keys() - known:
        raise ValueError(f"There is no option {name!r}. {suggestion(name, [*known, 'workers'])}")
    Settings.merged({}, {name: options.get(name) for name in _SETTINGS})
    Limits(**{f.name: options[f.name] for f in dataclasses.fields(Limits) if f.name in options})
    if not isinstance(ray, bool | str):
        raise ValueError(f"ray must be True, False or a cluster's address, not {ray!r}.")
    if not ray:
        resolve_device(options.get("device"))
    if workers is not None:
        require_count("workers", workers)
    if options.pop("resume", None) is False and log_dir is not None:
        raise ValueError(
            "A sweep always resumes from its log_dir. Name a new folder to start anew."
        )
    if options.get("distributed"):
        raise ValueError("A sweep shares out whole solves: use workers or ray, not distributed.")
    if options.get("differentiable") and (ray or log_dir is not None or workers not in (None, 1)):
        raise ValueError(
            "Gradients cannot pass between processes or through files, so a differentiable "
            "sweep takes no workers, ray or log_dir."
        )


def _maker(make_model: Any) -> Callable[[dict[str, Any]], tuple[Any, dict[str, Any]]]:
    """From a point's parameters to its model and the settings recommended for that."""
    named = lookup(make_model) if isinstance(make_model, str) else make_model
    if isinstance(named, Registration):
        return lambda own: (model := named.make(**own), named.settings_for(model))
    if isinstance(make_model, SDP) or not callable(make_model):
        raise ValueError(
            "make_model must be a class or a function that builds the model from its parameters, "
            f"or a registered name, not an instance of {type(make_model).__name__}."
        )
    return lambda own: resolve_model(make_model(**own))


def _listed(parameter_dicts: Any) -> list[dict[str, Any]]:
    if hasattr(parameter_dicts, "columns"):
        return parameter_dicts.to_dict("records")
    given = parameter_dicts if isinstance(parameter_dicts, Iterable) else [None]
    entries: list[Any] = list(itertools.islice(given, MOST_POINTS + 1))
    if len(entries) > MOST_POINTS:
        raise ValueError(f"parameter_dicts has more points than the limit, {MOST_POINTS:,}.")
    if not all(isinstance(entry, Mapping) for entry in entries):
        raise ValueError(
            "parameter_dicts must hold one dict of keywords for each point, such as "
            "[{'alpha': 0.3}, {'alpha': 0.4}]."
        )
    return [dict(entry) for entry in entries]


def _points(
    make: Callable[..., Any], parameters: list[dict[str, Any]], options: dict[str, Any]
) -> Iterator[Point | Outcome]:
    """Each point, or its failure if its model cannot be built."""
    places = zip(*located(parameters), strict=True) if parameters else []
    witnesses: list[Behaviour] = []
    for index, (place, family) in enumerate(places):
        try:
            model, recommended = make(parameters[index])
            if not isinstance(model, SDP):
                raise ValueError(f"make_model must return an SDP, not {type(model).__name__}.")
            check_declaration(model)
            # `make` may hand out one model, or one configuration, again and again.
            model = snapshot(model, linked=bool(options.get("differentiable")))
            settings = Settings.merged(recommended, {n: options.get(n) for n in _SETTINGS})
            own = options | {name: getattr(settings, name) for name in _SETTINGS}
            point = Point(index, model, own | {"progress": False}, place, family)
        except Exception as error:
            yield Outcome(index, error=error)
            continue
        if index >= len(witnesses) * len(parameters) / _WITNESSES:
            with contextlib.suppress(ModelError):  # The point's own solve reports that.
                witnesses.append(Behaviour(prepare(model)))
        yield point
    for witness in witnesses:
        if found := witness.change_in(witness.problem):
            raise ValueError(
                f"After make_model had built later points, an earlier one had {found}. The models "
                "share something that cannot be copied, such as a global variable. Keep each "
                "parameter in an attribute of the model."
            )


def _outcomes(
    points: Iterable[Point | Outcome], folder: Folder | None, workers: int | None, ray: bool | str
) -> Generator[Outcome, None, None]:
    """Yields the outcome of every point, and keeps the new ones in the folder."""
    unsolved, failed = list[Point](), list[Outcome]()
    for point in points:
        if isinstance(point, Outcome):
            failed.append(point)
        elif folder is not None and (stored := folder.stored(point)):
            yield stored
        else:
            unsolved.append(point)
    with contextlib.closing(_solved(coarse_to_fine(unsolved), workers, ray)) as solved:
        for outcome in itertools.chain(failed, solved):
            if folder is not None:
                folder.keep(outcome)
            yield outcome


def _solved(
    points: list[Point], workers: int | None, ray: bool | str
) -> Generator[Outcome, None, None]:
    """Yields the outcomes, from Ray, from processes or from this process."""
    if not points:
        return
    options, workers = points[0].options, workers and min(workers, max(len(points), 2))
    if workers and not isinstance(ray, str):
        require_count("workers", workers, most=_MOST_PROCESSES)
    if ray:
        with connected(ray, workers, options.get("device")) as cluster:
            tasks = RayWorkers(cluster, workers, options.get("device"))
            yield from shared_out(tasks, points, tasks.count)
        return
    device = resolve_device(options.get("device"))
    forks = FORKS and device.type == "cpu"
    if workers is None:
        began, here = time.perf_counter(), solve_points(points)
        first = next(here)
        pays = (time.perf_counter() - began) * (len(points) - 1) > _WORTH_SHARING
        yield first
        may = forks and not (
            options.get("differentiable") or multiprocessing.current_process().daemon
        )
        workers, points = torch.get_num_threads(), points[1:]
        if not (pays and may and min(workers, len(points)) > 1):
            yield from here
            return
    if workers == 1:
        yield from solve_points(points)
        return
    share_memory(points, min(workers, len(points)))
    yield from shared_out(Processes(forks), points, workers)


def _report(
    category: type[Warning], what: str, texts: dict[int, str], parameters: list[dict[str, Any]]
) -> None:
    if not texts:
        return
    first = min(texts)
    shown = ", ".join(f"{name}={described(value)}" for name, value in parameters[first].items())
    message = (
        f"{len(texts):,} of {len(parameters):,} points {what}, first point {first} ({shown}): "
        f"{texts[first]}"
    )
    try:
        warn(message, category)
    except Warning:
        # Where warnings are errors, raising this one would throw every solution away.
        print(f"{category.__name__}: {message}", file=sys.stderr)
