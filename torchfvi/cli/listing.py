"""`torchfvi list`."""

import inspect
import textwrap

import click

from torchfvi.cli.sources import ModelSource
from torchfvi.model.registry import Registration, registrations


@click.command("list")
@click.argument("model", required=False)
def list_models(model: str | None) -> None:
    """List the registered models, or describe one MODEL and its parameters."""
    if model is not None:
        _describe(ModelSource.located(model, {}).registration)
        return
    known = registrations()
    width = max(map(len, known), default=0) + 2
    for name, registration in known.items():
        click.echo(f"{name:{width}}{_documentation(registration).partition(chr(10))[0]}".rstrip())


def _documentation(registration: Registration) -> str:
    make = getattr(registration.make, "func", registration.make)
    return inspect.cleandoc(make.__doc__ or "")


def _describe(registration: Registration) -> None:
    click.echo(f"{registration.name}\n{textwrap.indent(_documentation(registration), '  ')}\n")
    parameters = inspect.signature(registration.make).parameters.values()
    click.echo("Parameters, for -p NAME=VALUE:" if parameters else "It has no parameters.")
    for entry in parameters:
        click.echo(f"  {entry.name}" + f"={entry.default!r}" * (entry.default is not entry.empty))
    if not callable(registration.settings) and registration.settings:
        click.echo("Recommended settings:")
        for name, setting in registration.settings.items():
            click.echo(f"  {name}={setting!r}")
