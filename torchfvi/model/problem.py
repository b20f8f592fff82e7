"""A model made ready for use. Every call from the library into a user's code passes through here.

All tensors of one call have the same number of batch axes, two or more, and broadcast against
each other. The last two are [K, B]: K actions at each of B states. Shock axes come before them.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchfvi.errors import ModelError, require_count
from torchfvi.model.caller import Caller
from torchfvi.model.calls import View, names_read
from torchfvi.model.copying import private_copy
from torchfvi.model.iid import IID
from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.open_ends import Box, around, ended, open_among
from torchfvi.model.preferences import PresentBias, Recursive
from torchfvi.model.sdp import (
    SDP,
    Transition,
    check_declaration,
    check_name,
    defines,
    preferences_of,
)
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.shocks.families import as_law, is_dependent
from torchfvi.model.shocks.laws import Law, empirical_law, scalar_law
from torchfvi.model.shocks.parameters import has_integer_parameter, invalid_parameter, leniently
from torchfvi.model.shocks.supports import REACHED
from torchfvi.model.space import Space
from torchfvi.model.speculation import speculating
from torchfvi.model.tensors import Named, number, with_rank
from torchfvi.model.variables import LONGEST_VECTOR, Interval, Variable


@dataclass
class Step:
    """A `Transition` as tensors, each as small as the model left it."""

    state: list[Tensor]
    """The next state's columns, Markov chains included. An IID state is at its median."""
    reward: Tensor
    terminated: Tensor | None
    discount: Tensor | None
    survival: Tensor | None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Step":
        parts = self.terminated, self.discount, self.survival
        optional = (None if part is None else function(part) for part in parts)
        return Step([function(column) for column in self.state], function(self.reward), *optional)


@dataclass(frozen=True)
class Dependence:
    """What a shock that is given as `lambda u: distribution` reads."""

    parents: list[str]
    reads_state: bool
    reads_action: bool


class Problem(Caller):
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
        super().__init__(type(model).__name__, device, dtype, {**model.states, **model.actions})
        if not defines(model, "transition"):
            raise ModelError(f"{self.name} must define transition(self, x, a, u).")
        self.model: SDP
        self.model, self.parameters = private_copy(model, device, dtype, linked, adapted)
        self.open = open_among(self.model.states)
        """The states with an infinite end, as declared. In `states` their ends are finite."""
        self.states = Space("state", ended(self.model.states, around(self.open)), device, dtype)
        self.actions = Space("action", self.model.actions, device, dtype)
        self.chains = {n: v for n, v in self.model.states.items() if isinstance(v, MarkovChain)}
        self.iid = {n: v for n, v in self.model.states.items() if isinstance(v, IID)}
        self.discount, self.temperature = number(model.discount), number(model.temperature)
        self.horizon = None if model.horizon is None else int(model.horizon)
        self.average_reward = bool(model.average_reward)
        self.total_reward = self.discount == 1 and self.horizon is None and not self.average_reward
        self.preferences = own = preferences_of(model)
        self.recursive = own if isinstance(own, Recursive) else None
        """The preferences, if their action values are not linear in the next value."""
        self.bias = own.bias if isinstance(own, PresentBias) else 1.0
        self.foresees_bias = isinstance(own, PresentBias) and not own.naive
        self.bounded = defines(model, "action_bounds")
        self._shocked = defines(model, "shocks")
        self.reads_period = False
        self.delivery = device
        """Where the user gets results, which need not be where they are worked out."""
        self.refuted: set[str] = set()
        """The claims that `speculated` has found false of this model."""
        self._adapted, self._lenient = adapted, False
        self._varying: set[str] = set()
        self.dependences: dict[str, Dependence] = {}
        """Of the shocks that depend on others, in their order, once `laws` has been called."""
        self._reached: dict[str, list[int]] = {}

    def require_expected_sum(self, feature: str, cure: str = "") -> None:
        """Refuse a `feature` that is only right for the expected sum of the rewards."""
        if self.preferences is not None:
            raise ValueError(
                f"{feature} needs the expected sum of the rewards, and {self.name} has "
                f"{self.preferences}. {cure}".strip()
            )

    def sibling(
        self, model: SDP, linked: bool, where: tuple[torch.device, torch.dtype] | None = None
    ) -> "Problem":
        """A problem for a model with the same code, which is called as this one proved to need."""
        other = Problem(model, *(where or (self.device, self.dtype)), linked, self._adapted)
        other.full_shapes, other.alike_shapes = self.full_shapes, self.alike_shapes
        other._lenient, other._varying = self._lenient, set(self._varying)
        other.delivery = self.delivery
        return other

    def with_ranges(self, states: Mapping[str, Variable], actions: Mapping[str, Variable]) -> Self:
        """The same model, unaware that its variables are given other ranges."""
        other = copy.copy(self)
        other.states = Space("state", states, self.device, self.dtype)
        other.actions = Space("action", actions, self.device, self.dtype)
        return other

    @property
    def anywhere(self) -> Space:
        """Where a state that `initial_state` leaves out starts. For an open one, see `around`."""
        if not self.open:
            return self.states
        variables = ended(self.states.variables, around(self.open))
        return Space("state", variables, self.device, self.dtype)

    @property
    def box(self) -> Box:
        """The ends of each continuous state."""
        variables = self.states.variables.items()
        return {name: (v.low, v.high) for name, v in variables if isinstance(v, Interval)}

    def with_box(self, box: Box) -> Self:
        """With the open states ending as in `box`."""
        given = {n: (box[n][0], box[n][1]) for n in self.open if n in box}
        moved = {n: ends for n, ends in given.items() if ends != self.box[n]}
        if not moved:
            return self
        return self.with_ranges(ended(self.states.variables, moved), self.actions.variables)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # torch cannot copy a result of autograd, so the copy is cut off from the user's model.
        for tensor in self.parameters:
            memo.setdefault(id(tensor), tensor.detach().clone().requires_grad_())
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def invoke(self, name: str, **inputs: Named) -> tuple[Any, tuple[int, ...], list[View]]:
        """Call one of the model's methods. Also gives the batch's shape and the arguments."""
        return self._invoke(name, getattr(self.model, name), inputs)

    def _invoke(
        self, name: str, method: Callable[..., Any], inputs: dict[str, Named]
    ) -> tuple[Any, tuple[int, ...], list[View]]:
        if name == "shocks" and (self._lenient or speculating()):
            method = partial(leniently, method)
        result, shape, views = self._apply(f"{self.name}.{name}", method, inputs)
        self.reads_period |= "t" in names_read(views[0])
        return result, shape, views

    def laws(self, x: Named, a: Named) -> dict[str, Law]:
        """The law of each shock, and of each Markov chain's next value, at a batch [K, B].

        The shocks that depend on others are left to `law_given`.
        """
        laws: dict[str, Law] = {}
        given = self._shocks(x, a)[0] if self._shocked else {}
        for name, distribution in given.items():
            if is_dependent(distribution):
                continue
            laws[name] = law = self.law(name, distribution)
            self.shock_sizes[name] = law.size
            # NumPy takes a batch of one for a number, so a law can look fixed when it is not.
            if law.varies:
                self._varying.add(name)
            law.varies = name in self._varying
        laws |= self.chain_laws(x)
        if given.keys() - laws.keys() - self.dependences.keys():
            self._with_dependent(x, a, laws, list(given))
        return laws

    def typical_laws(self, x: Named, a: Named) -> dict[str, Law]:
        """`laws`, with that of each dependent shock where those before it are at their medians."""
        laws = self.laws(x, a)
        return self._with_dependent(x, a, laws, [*laws, *self.dependences])

    def _with_dependent(
        self, x: Named, a: Named, laws: dict[str, Law], order: list[str]
    ) -> dict[str, Law]:
        laws, u = dict(laws), Named()
        for name in dict.fromkeys([*self.chains, *order]) if set(order) - laws.keys() else ():
            if name not in laws:
                laws[name] = self.law_given(name, x, a, u)
            scores = torch.zeros(
                1, 1, 1, laws[name].dimension, device=self.device, dtype=self.dtype
            )
            what = f"The shock {name!r} of {self.name}"
            u[name] = self.call(what, laws[name].from_scores, scores)[0]
        return laws

    def law_given(self, name: str, x: Named, a: Named, u: Named) -> Law:
        """The law of a dependent shock, after the draws `u` [K, B] of those that it reads."""
        given, views = self._shocks(x, a, (name, u))
        law = self.law(name, given[name])
        self.shock_sizes[name] = law.size
        if name not in self.dependences:
            by_state, by_action, parents = map(names_read, views)
            self.dependences[name] = Dependence(sorted(parents), bool(by_state), bool(by_action))
        return law

    def law(self, name: str, given: Any) -> Law:
        """The law of one of the distributions that `shocks` returned."""
        what = f"The shock {name!r} of {self.name}"
        if isinstance(given, Empirical) and given.variable is not None:
            self.coded_shocks[name] = given.variable
        token = REACHED.set(self._reached.setdefault(name, []))
        try:
            law = self.call(what, as_law, given, self.device, self.dtype)
        finally:
            REACHED.reset(token)
        require_count(
            f"The size of the shock {name!r}", law.size or 1, 1, ModelError, LONGEST_VECTOR
        )
        return scalar_law(law) if self._adapted and law.size == 1 else law

    def _shocks(
        self, x: Named, a: Named, dependent: tuple[str, Named] | None = None
    ) -> tuple[Mapping[str, Any], list[View]]:
        """What `shocks` returns, or one of its functions for some draws, and what they read.

        See `leniently` for why they may be asked twice.
        """
        method, inputs = self.model.shocks, {"state": x, "action": a}
        if dependent is not None:
            method, inputs["shock"] = partial(_called, method, dependent[0]), dependent[1]
        try:
            given, _, views = self._invoke("shocks", method, inputs)
        except ModelError as error:
            if self._lenient or not isinstance(error.__cause__, ValueError | NotImplementedError):
                raise
            self._lenient = True
            return self._shocks(x, a, dependent)
        for name, law in self.by_name("shocks", given, None, "shock").items():
            if name not in self.shock_sizes:
                self._check_shock_name(name)
                if not self._lenient and has_integer_parameter(law):
                    self._lenient = True
                    return self._shocks(x, a, dependent)
            if (self._lenient or speculating()) and (found := invalid_parameter(law)) is not None:
                fault, wrong = found
                place = f" at {self.place(wrong, **inputs)}" if wrong.ndim == 2 else ""
                raise ModelError(
                    f"The shock {name!r} of {self.name} is no distribution{place}: {fault}. "
                    "Clamp the parameter, or exclude the action in action_bounds."
                )
        return given, views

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
        if name in self.chains or name in self.iid:
            kind = "an IID state" if name in self.iid else "a MarkovChain"
            raise ModelError(f"{self.name} has both a shock and {kind} called {name!r}.")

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
            if name in self.iid:
                if name in given:
                    raise ModelError(
                        f"{where} sets {name!r}, an IID state, which the library draws afresh. "
                        "Leave it out. To remember its value, copy that into another state."
                    )
                places = range(len(columns), len(columns) + (variable.size or 1))
                columns += [with_rank(self.states.values[i], len(shape)) for i in places]
                continue
            if name not in given:
                raise ModelError(f"{where} gives no next state for {name!r}.")
            what = f"The next {name} from {where}"
            own = self.entries(what, self.numbered(what, name, given[name]), variable.size, shape)
            if isinstance(variable, Interval):
                columns += [column.to(self.dtype) for column in own]
            else:
                columns += [
                    column if column.is_floating_point() else column.long() for column in own
                ]
        reward = self.tensor(f"The reward from {where}", result.reward, shape).to(self.dtype)
        terminated = None
        if result.terminated is not False:
            terminated = self.tensor(f"`terminated` from {where}", result.terminated, shape)
        discount, survival = (
            own if own is None else self.tensor(f"{what} from {where}", own, shape).to(self.dtype)
            for what, own in (("The discount", result.discount), ("The survival", result.survival))
        )
        return Step(columns, reward, terminated, discount, survival)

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


def _called(shocks: Callable[..., Any], name: str, x: View, a: View, u: View) -> dict[str, Any]:
    try:
        return {name: shocks(x, a)[name](u)}
    except AttributeError as error:
        if not str(error).startswith("there is no shock"):
            raise
        raise AttributeError(f"{error} {name!r} may read only those named before it.") from error
