"""`torchfvi evaluate`."""

import click

from torchfvi.cli.options import SolverOptions, solver_options
from torchfvi.cli.runs import Run, run_argument
from torchfvi.cli.sources import ModelSource
from torchfvi.monitor.report import Trial, table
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
    click.echo(table([("Model", run.source.name), *trial.rows()]))


def try_out(
    solution: Solution, source: ModelSource, episodes: int, steps: int | None = None, seed: int = 0
) -> Trial:
    """Episodes in Gymnasium's own environment if the model mirrors it, and else in the model."""
    registration, problem = source.registration, record_of(solution).problem
    twin = registration.twin_of
    # Any other parameter may have made the model differ from the environment.
    if twin is not None and set(source.texts) <= {"discount"}:
        place = f"Gymnasium's own {twin}, reset seeds {seed} to {seed + episodes - 1}"
        return Trial(evaluate_policy(solution, twin, episodes, steps, seed), place)
    longest = int(min(steps_that_count(problem.discount), _LONGEST))
    steps = steps or registration.max_episode_steps or problem.horizon or longest
    return Trial(evaluate_policy(solution, None, episodes, steps, seed), "the model")
