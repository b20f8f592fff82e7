"""`torchfvi solve` and `torchfvi resume`."""

import contextlib
import shutil
import signal
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from torchfvi.bellman.shard import join_processes
from torchfvi.cli.evaluate import EPISODES, heading, try_out
from torchfvi.cli.options import (
    Command,
    SolverOptions,
    log_dir_option,
    model_argument,
    solver_options,
)
from torchfvi.cli.runs import SOLUTION, Run, new_folder, run_argument, tensorboard_hint
from torchfvi.cli.sources import ModelSource
from torchfvi.errors import BoxWarning, ConvergenceError, dispensable, withheld
from torchfvi.monitor.report import Report, described, table
from torchfvi.monitor.session import Session
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solving import solve_in
from torchfvi.storage.checkpoints import checkpoint_files


def _running_options(command: Command) -> Command:
    for option in (
        click.option("--distributed", is_flag=True, help="Share it among torchrun's processes."),
        click.option("--progress/--no-progress", default=None, help="Default: on a terminal."),
        click.option(
            "--episodes",
            type=click.IntRange(min=0),
            default=EPISODES,
            show_default=True,
            help="Of the final rollout; 0 skips it.",
        ),
    ):
        command = option(command)
    return command


@click.command()
@model_argument
@solver_options()
@click.option(
    "--initial", metavar="RUN", type=click.Path(path_type=Path), help="Start from its solution."
)
@log_dir_option
@_running_options
def solve(
    source: ModelSource,
    options: SolverOptions,
    initial: Path | None,
    log_dir: Path,
    episodes: int,
    progress: bool | None,
    distributed: bool,
) -> None:
    """Solve MODEL, roll its policy out, and keep the result in a new run folder.

    MODEL is a registered name, as `torchfvi list` shows them, a Gymnasium id, or
    my_model.py:Growth. A solver option that is left out takes the model's recommended value, or
    else the default.
    """
    if initial is not None:
        options = SolverOptions({**options.typed, "initial": str(initial.absolute())})
    arguments = _arguments(source, options, distributed)
    if not _leads(arguments):
        _follow(Session(None, False, False), arguments)
        return
    run = Run(new_folder(log_dir, source.name), source, options)
    try:
        run.save_settings()
        _carry_out(run, Session(run.folder, False, progress), arguments, episodes)
    except ValueError:
        if not run.finished and not checkpoint_files(run.folder):
            shutil.rmtree(run.folder)  # It was refused before any work, so there is no run.
        raise


@click.command()
@run_argument
@solver_options("max_iterations", "device", "engine", "memory_budget")
@_running_options
def resume(
    run: Run, options: SolverOptions, episodes: int, progress: bool | None, distributed: bool
) -> None:
    """Go on with the solve in the folder RUN, from its last checkpoint."""
    if run.finished:
        click.echo(f"{run.folder} is finished, so there is nothing to resume.")
        return
    run = replace(run, options=SolverOptions({**run.options.typed, **options.typed}))
    needed = dict(run.options.typed)
    if checkpoint_files(run.folder):
        needed.pop("initial", None)  # That run may be gone by now.
    arguments = _arguments(run.source, SolverOptions(needed), distributed)
    session = Session(run.folder, True, progress)
    if _leads(arguments):
        _carry_out(run, session, arguments, episodes)
    else:
        _follow(session, arguments)


def _arguments(source: ModelSource, options: SolverOptions, distributed: bool) -> dict[str, Any]:
    model = source.make()
    arguments = options.keywords(source.recommended(model))
    if "initial" in arguments:
        earlier = Run.open(Path(arguments["initial"]))
        arguments["initial"] = earlier.solution(arguments.get("device"))
    return arguments | {"model": model, "distributed": distributed}


def _leads(arguments: dict[str, Any]) -> bool:
    """Whether this is the one process that prints and writes."""
    return not arguments["distributed"] or join_processes(arguments.get("device"))[0].rank == 0


def _follow(session: Session, arguments: dict[str, Any]) -> None:
    with withheld(BoxWarning):  # The leader gives it.
        solve_in(session, lambda _: None, **arguments)


def _carry_out(run: Run, session: Session, arguments: dict[str, Any], episodes: int) -> None:
    with _telling_how_to_go_on(run):
        solution = solve_in(session, partial(_keep, run), **arguments)
        report = Report(solution, session.seconds)
        if episodes:
            with dispensable("The evaluation"):
                report.trial = try_out(solution, run.source, episodes)
        report.add_estimate()
        assert session.board is not None
        session.board.show(report)
    places = [("Run folder", run.folder), ("TensorBoard", tensorboard_hint(run.folder.parent))]
    click.echo(f"{table(heading(solution, run.source))}\n{report}\n\n{table(places)}")


def _keep(run: Run, solution: Solution) -> None:
    solution.save(run.folder / SOLUTION)
    with dispensable("Tidying the run folder"):
        for path in checkpoint_files(run.folder):
            path.unlink()
        run.save_settings(
            solved_with=described(record_of(solution).problem, record_of(solution).settings)
        )


@contextlib.contextmanager
def _telling_how_to_go_on(run: Run) -> Iterator[None]:
    def terminate(number: int, _: Any) -> None:
        signal.signal(number, signal.SIG_IGN)  # A second one must not cut the save short.
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, terminate) if is_main else None
    try:
        yield
    except SystemExit:
        click.echo(f"Terminated. {_next_step(run)}", err=True)
        raise
    except (KeyboardInterrupt, OSError) as error:
        error.add_note(_next_step(run))
        raise
    except ConvergenceError as error:
        curable = "max_iterations" in str(error)
        cure = f"To go on: {run.resume_hint} --max-iterations N"
        error.add_note(cure if curable else f"Its log is in {run.folder}.")
        raise
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def _next_step(run: Run) -> str:
    if run.finished:
        return f"The solution is saved in {run.folder}."
    return f"To go on: {run.resume_hint}"
