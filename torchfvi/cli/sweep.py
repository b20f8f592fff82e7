"""`torchfvi sweep`: one model at every combination of some parameters' values."""

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from torchfvi.calibration.sweeps.entry import MOST_POINTS
from torchfvi.cli.console import quoted
from torchfvi.cli.literals import read_assignments, read_value, refuse_thousands
from torchfvi.cli.options import SolverOptions, log_dir_option, model_argument, solver_options
from torchfvi.cli.runs import Run, new_folder, tensorboard_hint
from torchfvi.cli.sources import ModelSource


@click.command()
@model_argument
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="A list, such as beta=0.9,0.95, or START:STOP:COUNT. Repeat it for a grid.",
)
@solver_options()
@click.option("--workers", type=click.IntRange(1), help="Processes. Default: one per core.")
@click.option("--ray", metavar="ADDRESS", help="Run on Ray: a cluster's address, or 'local'.")
@log_dir_option
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="The sweep's own folder, in place of a new one. What it holds is not solved again.",
)
def sweep(
    source: ModelSource,
    vary: tuple[str, ...],
    options: SolverOptions,
    workers: int | None,
    ray: str | None,
    log_dir: Path,
    output: Path | None,
) -> None:
    """Solve MODEL at every combination of the values given with --vary."""
    from torchfvi.calibration.sweeps import entry

    points = _grid(source, vary)
    _check_names(source, points)
    folder = output or new_folder(log_dir, f"{source.name}-sweep")
    try:
        result = entry.sweep(
            replace(source.registration, make=source.make),
            [source.parameters | point for point in points],
            workers=workers,
            ray=ray or False,
            log_dir=folder,
            **options.keywords(),
        )
    except KeyboardInterrupt as error:
        error.add_note(f"To go on, repeat the command with --output {quoted(folder)}")
        raise
    for point, place, solution in zip(points, result.folders or [], result, strict=True):
        if solution is not None:
            texts = {**source.texts, **{name: repr(value) for name, value in point.items()}}
            Run(place, replace(source, texts=texts), options).save_settings()
    _show(points, result)
    click.echo(f"\nSaved in {folder}. To compare the points: {tensorboard_hint(folder)}")
    if result.failures:
        raise click.ClickException(f"{len(result.failures):,} of {len(result):,} points failed.")


def _grid(source: ModelSource, vary: tuple[str, ...]) -> list[dict[str, Any]]:
    axes = {
        name: _values(name, text, source.takes_text(name))
        for name, text in read_assignments(vary).items()
    }
    for name in axes.keys() & source.texts.keys():
        raise click.UsageError(f"{name} is given with both -p and --vary.")
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise click.UsageError(f"--vary makes more than {MOST_POINTS:,} points.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _values(name: str, text: str, as_text: bool) -> list[Any]:
    if not as_text and re.fullmatch(r"[-+.\deE ]*(:[-+.\deE ]*)+", text):
        match [read_value(part) for part in text.split(":")]:
            case [int() | float() as start, int() | float() as stop, int(count)] if (
                0 < count <= MOST_POINTS
            ):
                values = [float(f"{value:.14g}") for value in np.linspace(start, stop, count)]
                whole = isinstance(start + stop, int) and all(v.is_integer() for v in values)
                return [int(value) for value in values] if whole else values
        raise click.UsageError(f"--vary {name}: write a range as START:STOP:COUNT, not {text!r}.")
    if not as_text:
        refuse_thousands(name, text)
    given = read_value(text, as_text and not text.startswith(("[", "'", '"')))
    if isinstance(given, str):
        given = [read_value(part.strip(), as_text) for part in text.split(",") if part.strip()]
    values = list(given) if isinstance(given, list | tuple) else [given]
    if not values:
        raise click.UsageError(f"--vary {name} has no values.")
    return values


def _check_names(source: ModelSource, points: list[dict[str, Any]]) -> None:
    """A misspelt name fails at every point. It is then reported once, before a folder is made."""
    for k, point in enumerate(points):
        try:
            source.make(**point)
            return
        except Exception:
            if k + 1 == len(points):
                raise


def _show(points: list[dict[str, Any]], result: Any) -> None:
    from torchfvi.calibration.sweeps.folder import headline

    averages = any(solution is not None and solution.gain is not None for solution in result)
    rows = [[*points[0], "gain" if averages else "value", "folder"]]
    for k, (point, solution) in enumerate(zip(points, result, strict=True)):
        if solution is None:
            outcome = ["failed", " ".join(str(result.failures[k]).split())]
        else:
            outcome = [f"{headline(solution):.6g}", result.folders[k].name]
        rows.append([*map(str, point.values()), *outcome])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
