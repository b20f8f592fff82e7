"""Speculation: on an accelerator, go on as if each check had passed, and wait once for them all."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_OPEN: ContextVar[tuple[set[str], dict[str, list[Tensor]]] | None] = ContextVar(
    "speculation", default=None
)


def speculating() -> bool:
    """Whether needless work is to be preferred to a wait."""
    return _OPEN.get() is not None


def assumed(claim: str, check: Callable[[], Tensor]) -> bool:
    """Whether to go on as if a mask were true throughout. That must be harmless where it is not."""
    if (state := _OPEN.get()) is None or claim in state[0]:
        return False
    state[1].setdefault(claim, []).append(check().all())
    return True


def speculated(work: Callable[[], T], refuted: set[str]) -> T:
    """The result of `work`, which is done again without any claim that proves false.

    Such a claim joins those `refuted`, so that it wastes a model's work only once.
    """
    while True:
        checks: dict[str, list[Tensor]] = {}
        token = _OPEN.set((refuted, checks))
        try:
            result = work()
        except Exception:
            # It may come of a false claim, whose own check tells the user more.
            if (claim := _first_false(checks)) is None:
                raise
        else:
            if (claim := _first_false(checks)) is None:
                return result
        finally:
            _OPEN.reset(token)
        refuted.add(claim)


def _first_false(checks: dict[str, list[Tensor]]) -> str | None:
    """The later claims may have failed only through it."""
    held = [torch.stack(own).all() for own in checks.values()]
    truths = torch.stack(held).tolist() if held else []
    return next((claim for claim, truth in zip(checks, truths, strict=True) if not truth), None)
