"""`torchfvi evaluate`."""

import click

from torchfvi.cli.options import SolverOptions, solver_options
from torchfvi.cli.runs import Run, run_argument
from torchfvi.cli.sources import ModelSource
from torchfvi.model.sdp import interface_of
from torchfvi.monitor.report import Rows, Trial, table
from torchfvi.rl.twins import world_name, world_of
from torchfvi.simulation.env_rollout import time_limit
from torchfvi.simulation.evaluation import evaluate as evaluate_policy
from torchfvi.simulation.steps import steps_that_count
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution

EPISODES = 100
_LONGEST = 1000
"""The steps of an episode that nothing else ends, where the discount forgets slowly."""


@click.command()
@run_argument
@click.option("--episodes", type=click.IntRange(min=1), default=EPISODES, show_default=True)
@click.option("--steps", type=click.IntRange(min=1), help="The most that an episode takes.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the first episode.")
@solver_options("device")
def evaluate(run: Run, episodes: int, steps: int | None, seed: int, options: SolverOptions) -> None:
    """Roll out the policy that is saved in the folder RUN, and print its return."""
    solution = run.solution(options.typed.get("device"))
    trial = try_out(solution, run.source, episodes, steps, seed)
    click.echo(table([*heading(solution, run.source), *trial.rows()]))


def heading(solution: Solution, source: ModelSource) -> Rows:
    """The model's name, and how it was made if it stands for an environment."""
    interface, registration = interface_of(solution.model), source.registration
    if interface is None and world_of(registration) is None:
        return [("Model", source.name)]
    way = "by its twin in torch" if interface is None else interface.way
    discount = record_of(solution).problem.discount
    return [("Model", source.name), ("Modelled", f"{way}; discount {discount:g}")]


def try_out(
    solution: Solution, source: ModelSource, episodes: int, steps: int | None = None, seed: int = 0
) -> Trial:
    """Episodes in the environment that the model stands for, or else in the model."""
    registration, problem = source.bound(), record_of(solution).problem
    longest = int(min(steps_that_count(problem.discount), _LONGEST))
    if make_env := world_of(registration):
        place = f"{world_name(registration)}, reset seeds {seed} to {seed + episodes - 1}"
        with make_env() as env:
            steps = steps or time_limit(env) or longest
            return Trial(evaluate_policy(solution, env, episodes, steps, seed), place)
    steps = steps or registration.max_episode_steps or problem.horizon or longest
    return Trial(evaluate_policy(solution, None, episodes, steps, seed), "the model")
