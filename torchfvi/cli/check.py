"""`torchfvi check`."""

import time
from typing import Any

import click
import torch

from torchfvi.errors import withheld
from torchfvi.model.devices import HOST, resolve_device
from torchfvi.model.registry import lookup, registrations
from torchfvi.simulation.evaluation import evaluate
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solving import solve

_ROW = "{:28}{:>10}{:>10}{:>10}{:>10}{:>12}  {}"
_SLACK = 1e-5
"""Beyond the two solves' bounds, as a share of each value: a search may end on another peak."""


@click.command()
@click.argument("models", nargs=-1)
@click.option("--device", default="cuda", show_default=True, help="The device to check.")
def check(models: tuple[str, ...], device: str) -> None:
    """Solve registered MODELS (by default, all) on a GPU and on the CPU, compare, and time them."""
    chosen, names = resolve_device(device), [lookup(name).name for name in models]
    label = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else str(chosen)
    click.echo(f"PyTorch {torch.__version__}, {label}, {torch.get_num_threads()} CPU threads")
    click.echo("Seconds for a second solve: on the device, by torch on the CPU, by default there.")
    click.echo(_ROW.format("Model", "Nodes", "Device", "Torch", "Default", "Difference", ""))
    failed = []
    for name in names or registrations():
        try:
            with withheld():
                agrees = _compare(name, chosen)
        except Exception as error:
            agrees = False
            click.echo(f"{name:28}{type(error).__name__}: {error}")
        failed += [] if agrees else [name]
    if failed:
        raise click.ClickException(f"On {chosen}, these went wrong: {', '.join(failed)}.")
    click.echo("All agree.")


def _compare(name: str, device: torch.device) -> bool:
    there, seconds = _timed(name, device=device, engine="torch")
    here, plain = _timed(name, device=HOST, engine="torch")
    default = _timed(name, device=HOST)[1]
    evaluate(there, episodes=2, steps=5)
    nodes = here.nodes
    found, expected = there.value(nodes).cpu(), here.value(nodes)
    bounds = sum(record_of(solution).iterate.bound for solution in (there, here))
    agrees = torch.allclose(found, expected, _SLACK, _SLACK + bounds)
    difference = (found - expected).nan_to_num(0.0).abs().max().item()
    stayed = record_of(there).problem.device != device
    remark = "DIFFERS" if not agrees else "works only on the CPU" if stayed else "agrees"
    times = (f"{own:.3f}" for own in (seconds, plain, default))
    click.echo(_ROW.format(name, f"{len(nodes):,}", *times, f"{difference:.1e}", remark))
    return agrees


def _timed(name: str, **options: Any) -> tuple[Solution, float]:
    """The first solve loads kernels and compiles."""
    solve(name, progress=False, **options)
    began = time.perf_counter()
    solution = solve(name, progress=False, **options)
    solution.nodes[:1].cpu()  # This waits for all that the device has queued.
    return solution, time.perf_counter() - began
