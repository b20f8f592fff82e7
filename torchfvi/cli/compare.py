"""`torchfvi compare`."""

import contextlib
from pathlib import Path

import click

from torchfvi.cli.options import SolverOptions, log_dir_option, model_argument, solver_options
from torchfvi.cli.runs import new_folder, tensorboard_hint
from torchfvi.cli.sources import ModelSource
from torchfvi.files import atomic
from torchfvi.rl import compare as comparing
from torchfvi.rl.baselines import ALGORITHMS


@click.command()
@model_argument
@click.option(
    "-a",
    "--algorithm",
    "algorithms",
    multiple=True,
    type=click.Choice(ALGORITHMS, case_sensitive=False),
    help="A baseline to train. Repeat it for several. Default: the tuned one, or else PPO.",
)
@click.option(
    "--steps",
    type=int,
    help="The samples that each trains on. Default: as tuned, or else 100,000 (SAC: 20,000).",
)
@click.option("--seeds", default=1, show_default=True, help="How often to train each baseline.")
@click.option("--episodes", default=100, show_default=True, help="To evaluate each policy on.")
@click.option("--max-episode-steps", type=int, help="Default: the model's time limit or horizon.")
@solver_options()
@log_dir_option
def compare(
    source: ModelSource,
    algorithms: tuple[str, ...],
    steps: int | None,
    seeds: int,
    episodes: int,
    max_episode_steps: int | None,
    options: SolverOptions,
    log_dir: Path,
) -> None:
    """Compare our policy with Stable-Baselines3's and a random one.

    MODEL is a registered name, a Gymnasium id or FILE.py:Name. Our solver is given the model; the
    baselines only sample it. All are evaluated on the same seeds, and --seed fixes their training.
    """
    registration = source.bound()
    folder = new_folder(log_dir, f"compare-{source.name}")
    try:
        comparison = comparing.compare(
            registration,
            algorithms,
            steps=steps,
            seeds=seeds,
            episodes=episodes,
            max_episode_steps=max_episode_steps,
            log_dir=folder,
            **options.keywords(),
        )
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Succeeds only if nothing was measured.
    click.echo(comparison)
    with atomic(folder / "comparison.md") as temporary:
        temporary.write_text(f"{comparison}\n", encoding="utf-8")
    click.echo(f"\nLearning curves: {tensorboard_hint(folder)}")
