"""How a command fails and warns: in one line, with a traceback only for the user's own code."""

import os
import signal
import traceback
import warnings
from typing import Any

import click

from torchfvi.cli.console import tolerate_any_text
from torchfvi.cli.sources import is_users
from torchfvi.errors import ConvergenceError, ModelError

_DEBUG = "TORCHFVI_DEBUG"
_EXPECTED = (ValueError, ConvergenceError, ImportError, OSError)


class _PlainUsageError(click.ClickException):
    exit_code = click.UsageError.exit_code


class PlainGroup(click.Group):
    """A group whose commands need catch nothing."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        tolerate_any_text()
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            raise _without_usage(error) from None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except click.UsageError as error:
            raise _without_usage(error) from None
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt as error:
            click.echo(_line("Interrupted.", error), err=True)
            ctx.exit(128 + signal.SIGINT)
        except Exception as error:
            if os.environ.get(_DEBUG):
                raise
            raise click.ClickException(_line(_explain(error), error)) from None


def _without_usage(error: click.UsageError) -> click.ClickException:
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return error
    return _PlainUsageError(_line(error.format_message(), error))


def _line(text: str, error: BaseException) -> str:
    """`text` and the error's notes, on one line."""
    return " ".join(" ".join([text, *getattr(error, "__notes__", [])]).split())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if os.environ.get("RANK", "0") == "0":  # Every process of a shared solve gives the same.
        click.echo(f"Warning: {' '.join(str(message).split())}", err=True)


def _explain(error: Exception) -> str:
    """The error's line. If the user's code raised it, that part of the traceback is shown first."""
    origin: BaseException = error
    while isinstance(origin, ModelError) and origin.__cause__ is not None:
        origin = origin.__cause__
    frames = _users_frames(origin)
    if frames and isinstance(origin, ModelError):
        own = [frame for frame in frames if is_users(frame.filename)][-1]
        return f"{error} ({own.filename}, line {own.lineno})"
    if frames or (isinstance(origin, SyntaxError) and is_users(origin.filename or "")):
        lines = traceback.format_list(frames) + traceback.format_exception_only(origin)
        click.echo("".join(["Traceback (most recent call last):\n", *lines]), nl=False, err=True)
        if origin is error:
            return f"The model raised {type(error).__name__}: {error}"
    if isinstance(error, _EXPECTED):
        return str(error)
    return f"{type(error).__name__}: {error} (set {_DEBUG}=1 for the traceback)"


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The traceback from where it enters the user's code."""
    frames = traceback.extract_tb(error.__traceback__)
    return next((frames[k:] for k, frame in enumerate(frames) if is_users(frame.filename)), [])
