"""The public names, signatures and flags, which every later release keeps.

`public.txt` lists them. Add lines to it for what is new; never change or remove one. Running this
file prints the current list.
"""

import dataclasses
import importlib
import inspect
import pkgutil
from pathlib import Path

import click

import torchfvi as fvi
import torchfvi_envs
from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.samplers import PointSet
from torchfvi.cli import main
from torchfvi.model.registry import registrations
from torchfvi.rl import canvas

BY_PATH = (
    "torchfvi.rl.compare.compare",
    "torchfvi.rl.registration.register_environments",
    "torchfvi.rl.sb3.SDPVecEnv",
    "torchfvi.rl.sb3.RegretCallback",
)
"""What the docs name by its module, which therefore stays where it is."""

HOOKS = {*vars(Approximator), *vars(PointSet)}
"""For subclasses, and not for users."""


def signature(name, function):
    """One line for the callable, and one for each argument with its place and default."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        kind = (
            place
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            else parameter.kind.description
        )
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({kind}: {parameter.name}{default})"


def members(name, kind, hooks=HOOKS):
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    for member, thing in vars(kind).items():
        is_hidden = member.startswith("_") or member in hooks
        if not is_hidden and (inspect.isroutine(thing) or isinstance(thing, property)):
            method = getattr(kind, member)
            yield from (
                signature(f"{name}.{member}", method) if callable(method) else [f"{name}.{member}"]
            )


def ready_models():
    """What each module under torchfvi_envs defines or lists, by its whole path."""
    for found in pkgutil.walk_packages(torchfvi_envs.__path__, "torchfvi_envs."):
        module = importlib.import_module(found.name)
        yield from (f"{found.name}.{name}" for name in getattr(module, "__all__", ()))
        for name, thing in vars(module).items():
            path = f"{found.name}.{name}"
            if name.startswith("_"):
                continue
            if callable(thing) and thing.__module__ == found.name:
                yield from signature(path, thing)
                if isinstance(thing, type):
                    yield from members(path, thing, hooks=vars(fvi.SDP))
            elif name.isupper() and not callable(thing) and name not in vars(canvas):
                yield path


def surface():
    for path in BY_PATH:
        yield from signature(path, pkgutil.resolve_name(path))
    yield from ready_models()
    for name in fvi.__all__:
        thing = getattr(fvi, name)
        returned_only = name in (
            "Solution",
            "Choices",
            "Equilibrium",
            "Policy",
            "Population",
            "ErrorEstimate",
            "Evaluation",
            "Trajectories",
            "Regret",
            "Experience",
        )
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        yield from [name] if returned_only or is_error else signature(name, thing)
        if isinstance(thing, type) and not issubclass(thing, fvi.Discrete | fvi.Interval):
            yield from members(name, thing)
    yield from signature("MarkovChain.tauchen", fvi.MarkovChain.tauchen)
    yield from signature("MarkovChain.rouwenhorst", fvi.MarkovChain.rouwenhorst)
    for name, command in main.commands.items():
        for parameter in command.params:
            flags = parameter.opts + parameter.secondary_opts
            is_argument = isinstance(parameter, click.Argument)
            yield from (
                f"torchfvi {name} {flag.upper() if is_argument else flag}" for flag in flags
            )
    for name, registration in registrations().items():
        if registration.make.__module__.startswith("torchfvi_envs"):
            yield from signature(name, registration.make)


def test_the_public_surface_is_as_pinned():
    pinned = Path(__file__).with_name("public.txt").read_text().splitlines()
    assert set(surface()) == set(pinned)


if __name__ == "__main__":
    print(*dict.fromkeys(surface()), sep="\n")
