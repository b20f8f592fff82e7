"""`torchfvi export`"""

from pathlib import Path

import click

from torchfvi.cli.runs import Run, run_argument


@click.command("export")
@run_argument
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
def export(run: Run, files: tuple[Path, ...]) -> None:
    """Write the policy of a saved run, for use without torchfvi.

    The ending of each FILE picks its format. With .pt2 (PyTorch) and .onnx, observations go in and
    actions come out. A .csv lists the value and the policy at the nodes.
    """
    from torchfvi.exporting import entry  # Slow to import, and no other command needs it.

    for file in files:
        entry.format_of(file)
    solution = run.solution("cpu")
    for file in files:
        entry.export(solution, file)
        click.echo(f"Wrote {file}")
