"""Keeping the global generators out of a solve, and noticing a model that draws from them."""

import inspect
import random
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfvi.errors import ModelError
from torchfvi.threads import alone

_DRAWING = frozenset(
    """rand randn randint randperm normal bernoulli poisson multinomial binomial _standard_gamma
    _sample_dirichlet uniform_ normal_ bernoulli_ exponential_ cauchy_ log_normal_ geometric_
    random_""".split()  # noqa: SIM905
)
_LIKE = {"rand_like": "uniform_", "randn_like": "normal_", "randint_like": "random_"}


class OwnGenerator(TorchFunctionMode):
    """Gives this thread's draws in torch a generator with the seed 0, for the global one."""

    def __init__(self) -> None:
        super().__init__()
        self.generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options, name = options or {}, getattr(function, "__name__", "")
        if options.get("generator") is not None or not (name in _DRAWING or name in _LIKE):
            return function(*arguments, **options)
        if name in _LIKE:
            blank = torch.empty_like(arguments[0], **options)
            function, arguments, options = getattr(blank, _LIKE[name]), arguments[1:], {}
            device = blank.device
        else:
            given = (own.device for own in arguments if isinstance(own, Tensor))
            device = torch.device(options.get("device") or next(given, torch.get_default_device()))
        if device not in self.generators:
            self.generators[device] = torch.Generator(device).manual_seed(0)
        return function(*arguments, **options | {"generator": self.generators[device]})


class RandomWatch:
    """Watches the global generators of torch, NumPy and Python while a model is tried out.

    Another thread may move them too. Then the model's draws in torch are caught as they are made,
    and the other two generators count only against a model whose code names a `random`.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.mode = model, None if alone() else OwnGenerator()
        self.torch, self.python = torch.get_rng_state(), random.getstate()
        self.numpy: Any = np.random.get_state()

    def __enter__(self) -> Self:
        if self.mode is not None:
            self.mode.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        if self.mode is not None:
            self.mode.__exit__(*error)

    def check(self) -> None:
        """If the model has drawn, refuse it, and put back the generators that nobody shares."""
        now: Any = np.random.get_state()
        moved = not (
            self.numpy[2:] == now[2:]
            and np.array_equal(self.numpy[1], now[1])
            and self.python == random.getstate()
        )
        if self.mode is not None:
            if not (self.mode.generators or (moved and _names_random(self.model))):
                return
        elif not moved and torch.equal(self.torch, torch.get_rng_state()):
            return
        else:
            torch.set_rng_state(self.torch)
            np.random.set_state(self.numpy)
            random.setstate(self.python)
        raise ModelError(
            f"{type(self.model).__name__} draws its own random numbers, so no sample could stay "
            "fixed. Return the distribution from shocks(x, a), and read the draw from u in "
            "transition."
        )


def _names_random(model: Any) -> bool:
    classes = (kind for kind in type(model).__mro__ if not kind.__module__.startswith("torch."))
    return any(
        inspect.isfunction(own) and not {"random", "rvs"}.isdisjoint(own.__code__.co_names)
        for holder in (model, *classes)
        for name, own in vars(holder).items()
        if name not in ("__init__", "initial_state")
    )
