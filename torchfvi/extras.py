"""Optional dependencies."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A feature needs a package that is not installed."""


def require(module: str, extra: str, feature: str) -> Any:
    """The `module`, or an error that says how to install the `extra` which `feature` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs {module.partition('.')[0]}. Install it with "
            f'pip install "torchfvi[{extra}]", or pip install ".[{extra}]" in a checkout.'
        ) from error
