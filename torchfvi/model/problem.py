"""A model made ready for use. Every call from the library into a user's code passes through here.

All tensors of one call have the same number of batch axes, two or more, and broadcast against
each other. The last two are [K, B]: K actions at each of B states. Shock axes come before them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError, suggestion
from torchfvi.model.calls import View, guarded, precision
from torchfvi.model.chain import MarkovChain
from torchfvi.model.copying import private_copy
from torchfvi.model.families import as_law
from torchfvi.model.laws import Law, empirical_law, scalar_law
from torchfvi.model.parameters import has_integer_parameter, invalid_parameter, leniently
from torchfvi.model.sdp import SDP, Transition, check_declaration, check_name, defines, number
from torchfvi.model.space import Space
from torchfvi.model.tensors import (
    Named,
    as_numbers,
    cast,
    common_shape,
    compact,
    tracing,
    with_rank,
)
from torchfvi.model.variables import Interval


@dataclass
class Step:
    """A `Transition` as tensors, each as small as the model left it."""

    state: list[Tensor]
    """The next state's columns, Markov chains included."""
    reward: Tensor
    terminated: Tensor | None
    discount: Tensor | None


class Problem:
    """A private copy of a model on one device and in one dtype, with guarded calls into it.

    Build one with `prepare`, which also tries the model out. A model that fails as it stands is
    `adapted`: its NumPy arrays become tensors, and a shock with one entry becomes a number.
    """

    def __init__(
        self,
        model: SDP,
        device: torch.device,
        dtype: torch.dtype,
        linked: bool = False,
        adapted: bool = False,
    ) -> None:
        check_declaration(model)
        self.name = type(model).__name__
        if not defines(model, "transition"):
            raise ModelError(f"{self.name} must define transition(self, x, a, u).")
        self.device, self.dtype = device, dtype
        self.model: SDP
        self.model, self.parameters = private_copy(model, device, dtype, linked, adapted)
        self.states = Space("state", self.model.states, device, dtype)
        self.actions = Space("action", self.model.actions, device, dtype)
        self.chains = {n: v for n, v in self.model.states.items() if isinstance(v, MarkovChain)}
        self.discount, self.temperature = number(model.discount), number(model.temperature)
        self.horizon = None if model.horizon is None else int(model.horizon)
        self.average_reward = bool(model.average_reward)
        self.bounded = defines(model, "action_bounds")
        self._shocked = defines(model, "shocks")
        self.sizes = {
            n: v.size for n, v in (self.states.variables | self.actions.variables).items()
        }
        self.shock_sizes: dict[str, int | None] = {}
        self.full_shapes = False
        """Whether the model needs its inputs at one common shape, as copies of its own."""
        self.reads_period = False
        self._alike = False
        """Whether the model needs its states at one shape, and its actions at one shape."""
        self._adapted, self._lenient = adapted, False
        self._varying: set[str] = set()

    def call(self, what: str, method: Callable[..., Any], *arguments: Any) -> Any:
        """Run some of the user's code, at the solver's precision."""
        with precision(self.device, self.dtype):
            return guarded(what, method, *arguments)

    def invoke(self, name: str, **inputs: Named) -> tuple[Any, tuple[int, ...], list[View]]:
        """Call one of the model's methods. Also gives the batch's shape and the arguments."""
        method = getattr(self.model, name)
        if self._lenient and name == "shocks":
            method = partial(leniently, method)
        result, shape, views = self._apply(f"{self.name}.{name}", method, inputs)
        self.reads_period |= "t" in views[0]._read
        return result, shape, views

    def _apply(
        self, what: str, function: Callable[..., Any], inputs: dict[str, Named]
    ) -> tuple[Any, tuple[int, ...], list[View]]:
        views, shape = self._views(inputs)
        try:
            return self.call(what, function, *views), shape, views
        except ModelError as error:
            if self._alike or not isinstance(error.__cause__, RuntimeError | IndexError):
                raise
        # torch.stack and masks do not broadcast, and two states or two actions can differ in shape.
        self._alike = True
        return self._apply(what, function, inputs)

    def _views(self, inputs: dict[str, Named]) -> tuple[list[View], tuple[int, ...]]:
        """`x`, `a` and `u` for a user's function, and the shape that they broadcast to."""
        shapes = {
            kind: [t.shape[:-1] if self._size(kind, n) else t.shape for n, t in tensors.items()]
            for kind, tensors in inputs.items()
        }
        shape = common_shape([own for listed in shapes.values() for own in listed])
        views = []
        for kind, tensors in inputs.items():
            alike = self._alike and kind != "shock" and common_shape(shapes[kind])
            handed = {}
            for (name, tensor), own in zip(tensors.items(), shapes[kind], strict=True):
                tail = tensor.shape[len(own) :]
                if self.full_shapes:
                    tensor = tensor.expand(*shape, *tail).clone(
                        memory_format=torch.contiguous_format
                    )
                elif alike:
                    tensor = tensor.expand(*alike, *tail).contiguous()
                handed[name] = with_rank(tensor, len(shape) + len(tail))
            views.append(View(kind, handed, inputs))
        return views, shape

    def _size(self, kind: str, name: str) -> int | None:
        return (self.shock_sizes if kind == "shock" else self.sizes).get(name)

    def tensor(self, what: str, given: Any, shape: tuple[int, ...]) -> Tensor:
        """Something that the model returned, as a tensor that broadcasts to `shape`."""
        if not isinstance(given, Tensor):
            try:
                given = as_numbers(given)
            except (TypeError, ValueError) as error:
                raise ModelError(f"{what} is {given!r}, not a number or a tensor.") from error
        if given.is_complex():
            raise ModelError(f"{what} is complex. Guard roots and powers with torch.clamp.")
        tensor = with_rank(cast(compact(given), self.device, self.dtype), len(shape))
        if not tracing() and (
            tensor.ndim > len(shape)
            or any(own not in (1, full) for own, full in zip(tensor.shape, shape, strict=True))
        ):
            raise ModelError(
                f"{what} has the shape {list(given.shape)}, which does not broadcast to that of "
                f"the inputs, {list(shape)}. The model must treat each row on its own: use "
                "elementwise operations, and reduce only over the last axis of a vector variable."
            )
        return tensor

    def entries(
        self, what: str, given: Any, size: int | None, shape: tuple[int, ...]
    ) -> list[Tensor]:
        """What the model returned for one variable, as that variable's columns."""
        if size is None:
            return [self.tensor(what, given, shape)]
        if isinstance(given, list | tuple):
            if len(given) != size:
                raise ModelError(f"{what} has {len(given)} entries, but its size is {size}.")
            return [self.tensor(what, entry, shape) for entry in given]
        if isinstance(given, Tensor) and given.ndim == len(shape):
            raise ModelError(f"{what} lacks the last axis, of size {size}, of a vector variable.")
        vector = self.tensor(what, given, (*shape, size))
        return list(vector.expand(*vector.shape[:-1], size).unbind(-1))

    def by_name(self, method: str, given: Any, known: Mapping[str, Any] | None, kind: str) -> Any:
        """A dict that the model returned, if it has none but the `known` names."""
        if not isinstance(given, Mapping):
            raise ModelError(
                f"{self.name}.{method} must give a dict by {kind} name, not {type(given).__name__}."
            )
        for name in given:
            if known is not None and name not in known:
                raise ModelError(
                    f"{self.name}.{method} names {name!r}, which is no {kind}. "
                    f"{suggestion(name, known)}"
                )
        return given

    def laws(self, x: Named, a: Named) -> dict[str, Law]:
        """The law of each shock, and of each Markov chain's next value, at a batch [K, B]."""
        laws = {}
        for name, given in self._shocks(x, a).items() if self._shocked else ():
            laws[name] = law = self.law(name, given)
            self.shock_sizes[name] = law.size
            # NumPy takes a batch of one for a number, so a law can look fixed when it is not.
            if law.varies:
                self._varying.add(name)
            law.varies = name in self._varying
        return laws | self.chain_laws(x)

    def law(self, name: str, given: Any) -> Law:
        """The law of one of the distributions that `shocks` returned."""
        what = f"The shock {name!r} of {self.name}"
        law = self.call(what, as_law, given, self.device, self.dtype)
        return scalar_law(law) if self._adapted and law.size == 1 else law

    def _shocks(self, x: Named, a: Named) -> Mapping[str, Any]:
        """What `shocks` returns. See `leniently` for why it may be asked twice."""
        try:
            given = self.invoke("shocks", state=x, action=a)[0]
        except ModelError as error:
            if self._lenient or not isinstance(error.__cause__, ValueError):
                raise
            self._lenient = True
            return self._shocks(x, a)
        for name, law in self.by_name("shocks", given, None, "shock").items():
            if name not in self.shock_sizes:
                self._check_shock_name(name)
                if not self._lenient and has_integer_parameter(law):
                    self._lenient = True
                    return self._shocks(x, a)
            if self._lenient and (found := invalid_parameter(law)) is not None:
                fault, wrong = found
                place = f" at {self.place(wrong, state=x, action=a)}" if wrong.ndim == 2 else ""
                raise ModelError(
                    f"The shock {name!r} of {self.name} is no distribution{place}: {fault}. "
                    "Clamp the parameter, or exclude the action in action_bounds."
                )
        return given

    def chain_laws(self, x: Named) -> dict[str, Law]:
        """The law of each Markov chain's next value."""
        return {
            name: empirical_law(
                chain.values_like(self.device, self.dtype), chain.rows(x[name], self.dtype)
            )
            for name, chain in self.chains.items()
        }

    def _check_shock_name(self, name: str) -> None:
        check_name(f"{self.name}.shocks", name)
        if name in self.chains:
            raise ModelError(f"{self.name} has both a shock and a MarkovChain called {name!r}.")

    def step(self, x: Named, a: Named, u: Named) -> Step:
        """The model's transition. The contents of the tensors are not checked here."""
        result, shape, views = self.invoke("transition", state=x, action=a, shock=u)
        where = f"{self.name}.transition"
        if not isinstance(result, Transition):
            raise ModelError(f"{where} must return a Transition, not {type(result).__name__}.")
        given = self.by_name("transition", result.state, self.states.variables, "state")
        columns = []
        for name, variable in self.states.variables.items():
            if name in self.chains:
                if name in given and given[name] is not views[2][name]:
                    raise ModelError(
                        f"{where} sets {name!r}, a MarkovChain, which the library advances. "
                        f"Leave it out; tomorrow's value is u.{name}."
                    )
                columns.append(with_rank(u[name], len(shape)))
                continue
            if name not in given:
                raise ModelError(f"{where} gives no next state for {name!r}.")
            own = self.entries(f"The next {name} from {where}", given[name], variable.size, shape)
            if isinstance(variable, Interval):
                columns += [column.to(self.dtype) for column in own]
            else:
                columns += [
                    column if column.is_floating_point() else column.long() for column in own
                ]
        reward = self.tensor(f"The reward from {where}", result.reward, shape).to(self.dtype)
        terminated = discount = None
        if result.terminated is not False:
            terminated = self.tensor(f"`terminated` from {where}", result.terminated, shape)
        if result.discount is not None:
            discount = self.tensor(f"The discount from {where}", result.discount, shape).to(
                self.dtype
            )
        return Step(columns, reward, terminated, discount)

    def value_of(self, what: str, function: Callable[[Any], Any], x: Named) -> Tensor:
        """A user's value function, such as `final_value`, at states with two or more batch axes."""
        result, shape, _ = self._apply(what, function, {"state": x})
        return self.tensor(what, result, shape).to(self.dtype)

    def with_period(self, x: Named, t: int | Tensor) -> Named:
        """A batch [B] with its period, where the model has a horizon."""
        if self.horizon is None:
            return x
        first = next(iter(x.values()))
        return x | {"t": torch.as_tensor(t, device=self.device).expand(first.shape[0])}

    def place(self, mask: Tensor, **inputs: Named) -> str:
        """The states, actions and shocks at the first true entry of `mask`, for a message."""
        index = mask.nonzero()[0].tolist()
        parts = []
        for kind, tensors in inputs.items():
            for name, tensor in tensors.items():
                tensor = with_rank(tensor, len(index) + bool(self._size(kind, name)))
                entry = tensor[
                    tuple(min(i, n - 1) for i, n in zip(index, tensor.shape, strict=False))
                ]
                shown = ", ".join(f"{value:g}" for value in entry.reshape(-1).tolist())
                parts.append(f"{name}=[{shown}]" if entry.ndim else f"{name}={shown}")
        return ", ".join(parts)
