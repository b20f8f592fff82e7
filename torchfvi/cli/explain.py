"""`torchfvi explain`."""

import click

from torchfvi import explaining
from torchfvi.cli.options import SolverOptions, model_argument, solver_options
from torchfvi.cli.sources import ModelSource


@click.command()
@model_argument
@solver_options()
def explain(source: ModelSource, options: SolverOptions) -> None:
    """Say how MODEL would be solved and what that would take, without solving it."""
    model = source.make()
    click.echo(explaining.explain(model, **options.keywords(source.recommended(model))))
