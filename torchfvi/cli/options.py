"""The arguments that several commands share: the model, and the options of `solve`."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import torch

from torchfvi.approximation.approximator import Adaptive
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.kernel import Kernel
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Density, MonteCarlo, Quadrature, Sobol
from torchfvi.approximation.simplex import Simplex
from torchfvi.approximation.spline import Spline
from torchfvi.approximation.stratified import Stratified
from torchfvi.bellman.search.settings import Search
from torchfvi.cli.literals import read_assignments, read_bytes, read_call
from torchfvi.cli.sources import ModelSource
from torchfvi.solvers.settings import Settings

Command = Callable[..., Any]

_APPROXIMATORS = (Linear, Kernel, Nearest, Simplex, Spline, Chebyshev)
_READERS: dict[str, Callable[[str], Any]] = {
    "approximator": lambda text: read_call(text, _APPROXIMATORS, (Adaptive, Sobol, MonteCarlo)),
    "sampler": lambda text: read_call(text, (Stratified, Sobol, MonteCarlo, Quadrature, Density)),
    "search": lambda text: read_call(text, (Search,)),
    "dtype": {"float64": torch.float64, "float32": torch.float32}.__getitem__,
    "memory_budget": read_bytes,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "--approximator": {
        "metavar": "CALL",
        "help": "Such as 'Linear(100)', 'Spline({y: 50})' or 'Kernel(Sobol(500), bandwidth=0.1)'.",
    },
    "--sampler": {
        "metavar": "CALL",
        "help": "'Stratified(n)', 'Sobol(n)', 'MonteCarlo(n)', 'Quadrature(n)' or 'Density(n)'.",
    },
    "--search": {"metavar": "CALL", "help": "Over continuous actions, such as 'Search(scan=65)'."},
    "--method": {"type": click.Choice(["policy", "value"]), "help": "The kind of iteration."},
    "--tolerance": {"type": float, "help": "On the value's distance to the fitted fixed point."},
    "--target-error": {"type": float, "help": "Refine until the estimated error is this small."},
    "--iterations": {"type": int, "help": "Run exactly so many iterations."},
    "--max-iterations": {"type": int, "help": "Give up after so many iterations."},
    "--multigrid/--no-multigrid": {"help": "Start from coarser grids where that pays."},
    "--lookahead": {"type": int, "help": "The steps that the policy searches through the model."},
    "--interpolate-policy/--no-interpolate-policy": {
        "help": "Act by interpolating the nodes' actions."
    },
    "--seed": {"type": int, "help": "Fixes the solver's sample."},
    "--device": {"metavar": "NAME", "help": "Such as cpu or cuda:0."},
    "--engine": {"type": click.Choice(["compiled", "torch"]), "help": "Default: the quicker."},
    "--dtype": {"type": click.Choice(["float64", "float32"]), "help": "The solver's precision."},
    "--memory-budget": {"metavar": "SIZE", "help": "For the kept operator, such as 2GB."},
}


@dataclass(frozen=True)
class SolverOptions:
    """The options of `solve` that were typed, by keyword, as JSON can hold them."""

    typed: Mapping[str, Any]

    def keywords(self, recommended: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The keywords for `solve`: those that were typed, over the `recommended` settings."""
        given = {name: _read(name, entry) for name, entry in self.typed.items()}
        if not recommended:
            return given
        names = [field.name for field in fields(Settings)]
        settings = Settings.merged(recommended, {name: given.get(name) for name in names})
        return given | {name: getattr(settings, name) for name in names}


def _read(name: str, entry: Any) -> Any:
    try:
        return _READERS[name](entry) if name in _READERS else entry
    except ValueError as error:
        raise click.UsageError(f"--{name.replace('_', '-')}: {error}") from error


def model_argument(command: Command) -> Command:
    """Add MODEL and -p NAME=VALUE. The command gets `source`, a `ModelSource`."""

    @click.argument("model")
    @click.option(
        "-p",
        "--param",
        "assignments",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter of the model. Repeat it for several.",
    )
    @functools.wraps(command)
    def with_source(model: str, assignments: tuple[str, ...], **rest: Any) -> Any:
        return command(source=ModelSource.located(model, read_assignments(assignments)), **rest)

    return with_source


def solver_options(*only: str) -> Callable[[Command], Command]:
    """Add the options of `solve`, or `only` these keywords. The command gets `options`."""
    flags = {flag[2:].partition("/")[0].replace("-", "_"): flag for flag in _OPTIONS}
    chosen = only or tuple(flags)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> Any:
            typed = {name: arguments.pop(name) for name in chosen}
            options = SolverOptions({n: entry for n, entry in typed.items() if entry is not None})
            options.keywords()  # A slip is reported before any work is done.
            return command(options=options, **arguments)

        for name in reversed(chosen):
            click.option(flags[name], default=None, **_OPTIONS[flags[name]])(with_options)
        return with_options

    return decorate


log_dir_option = click.option(
    "--log-dir",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs",
    show_default=True,
    help="Where the new run folder is made.",
)
