"""The `torchfvi` command."""

import click

from torchfvi.cli.check import check
from torchfvi.cli.compare import compare
from torchfvi.cli.evaluate import evaluate
from torchfvi.cli.explain import explain
from torchfvi.cli.export import export
from torchfvi.cli.failures import PlainGroup
from torchfvi.cli.listing import list_models
from torchfvi.cli.solve import resume, solve
from torchfvi.cli.sweep import sweep


@click.group(
    cls=PlainGroup,
    commands=[list_models, explain, solve, resume, evaluate, compare, export, sweep, check],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="torchfvi")
def main() -> None:
    """Solve stochastic dynamic programs by fitted value iteration.

    Start with: torchfvi solve Pendulum-v1
    """
