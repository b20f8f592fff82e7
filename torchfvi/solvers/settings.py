"""The options that shape a solution, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch

from torchfvi.approximation.approximator import Adaptive, Approximator, Layout
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.bending import Net
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Density, Sampler, density_nodes
from torchfvi.approximation.spline import Spline
from torchfvi.approximation.stratified import Stratified
from torchfvi.bellman.expectation.structure import draw_sample, probe_point
from torchfvi.bellman.search.settings import Search
from torchfvi.errors import require_choice, require_count, require_positive
from torchfvi.model.preferences import EpsteinZin
from torchfvi.model.problem import Problem
from torchfvi.model.shocks.laws import FiniteLaw


class _Unchosen(Stratified):
    """Stands in until the solver has said how many draws it can afford."""

    def __repr__(self) -> str:
        return repr(Stratified(self.n))


DEFAULT_SAMPLER = _Unchosen(256)
_AFFORDABLE, _SWEEPS, _TRIES = 3e8, 8, 12
"""The look-ups of a solve that takes about a second, its sweeps, and the tries of a line search."""

_MORE_AT_KINKS = 4
MOST_ADAPTED = 3
"""With up to so many continuous states, the solver places the nodes of a grid by default."""


@dataclass(frozen=True)
class Settings:
    """What `solve` was told, as far as it bears on the answer. See `solve` for each."""

    approximator: Approximator | None = None
    sampler: Sampler = DEFAULT_SAMPLER
    search: Search = field(default_factory=Search)
    method: str = "policy"
    tolerance: float = 1e-6
    seed: int = 0
    dtype: torch.dtype = torch.float64
    multigrid: bool = True
    lookahead: int = 1
    interpolate_policy: bool = False

    def __post_init__(self) -> None:
        _require_kind("approximator", self.approximator or Linear(), Approximator, "Linear(100)")
        _require_kind("sampler", self.sampler, Sampler, "Sobol(256)")
        _require_kind("search", self.search, Search, "Search(scan=33)")
        _require_kind("multigrid", self.multigrid, bool, "True or False")
        _require_kind("interpolate_policy", self.interpolate_policy, bool, "True or False")
        require_choice("method", self.method, ("policy", "value"))
        object.__setattr__(self, "tolerance", require_positive("tolerance", self.tolerance))
        object.__setattr__(self, "seed", require_count("seed", self.seed, 0))
        object.__setattr__(self, "lookahead", require_count("lookahead", self.lookahead))
        if isinstance(self.sampler, Density) and self.approximator is not None:
            raise ValueError(
                "The Density sampler brings its own nodes, so it takes no approximator."
            )
        if self.lookahead > 1 and self.interpolate_policy:
            raise ValueError("A policy can look ahead or interpolate stored actions, but not both.")

    @classmethod
    def merged(cls, recommended: Mapping[str, Any], given: Mapping[str, Any]) -> Self:
        """The `given` options that are not None, over the `recommended` ones that go with them."""
        chosen = {name: value for name, value in given.items() if value is not None}
        displaced = {
            "approximator": isinstance(chosen.get("sampler"), Density),
            "lookahead": chosen.get("interpolate_policy"),
            "interpolate_policy": chosen.get("lookahead", 1) != 1,
        }
        return cls(
            **{n: value for n, value in recommended.items() if not displaced.get(n)} | chosen
        )

    @property
    def density(self) -> bool:
        return isinstance(self.sampler, Density)

    def with_draws(self, problem: Problem) -> Self:
        """With the default sampler's count chosen. Only adaptive nodes change that."""
        if self.sampler != DEFAULT_SAMPLER:
            return self
        layout = self.layout(problem)
        if not layout.is_adaptive:
            return replace(self, sampler=draws_for(problem, 0))
        more = _MORE_AT_KINKS if _may_stop_at_a_draw(problem) else 1
        return replace(self, sampler=draws_for(problem, layout.size, more))

    def layout(self, problem: Problem) -> Layout:
        """Where the nodes lie, before anything large is built."""
        if isinstance(self.sampler, Density):
            if not problem.states.intervals:
                raise ValueError(
                    f"The Density sampler needs a continuous state; {problem.name} has none."
                )
            return Layout.of(Nearest(density_nodes(self.sampler)), problem.states)
        dimension = len(problem.states.intervals)
        is_few = 0 < dimension <= MOST_ADAPTED
        default: Approximator = Linear(Adaptive() if is_few else None)
        # Each self exploits the next one's kinks and narrow cells, and then they never agree.
        if problem.foresees_bias and problem.horizon is None and is_few:
            default = Spline(Adaptive() if dimension == 1 else None)
        elif problem.foresees_bias and dimension == 1:
            default = Linear(Adaptive(129))
        return Layout.of(self.approximator or default, problem.states)

    def net(self, problem: Problem, basis: Basis) -> Net | None:
        """The control points of the `basis`, if its weights are to be bent."""
        own = self.approximator
        if not (isinstance(own, Linear) and isinstance(own.points, Adaptive)):
            return None
        # Epstein and Zin's values are near straight already, and must stay positive.
        if isinstance(problem.preferences, EpsteinZin):
            return None
        # Bent weights shift a point's mean. Where steps are free, a policy rides that drift.
        if problem.total_reward:
            return None
        # Without a discount, what is added at a peak could be collected for ever.
        net = Net(basis, peaks=problem.discount < 1 or problem.horizon is not None)
        return net if net.steps else None


def draws_for(problem: Problem, nodes: int, more: int = 1) -> Stratified:
    """The default draws, halved while that saves much and they are still many for the shocks."""
    actions, dimension = problem.actions, len(problem.states.intervals)
    work = nodes * (problem.horizon or _SWEEPS) * 3**dimension
    work *= actions.combinations * _TRIES ** len(actions.intervals)
    shocks = sum(size or 1 for size in problem.shock_sizes.values()) + len(problem.states.iid)
    count, fewest = more * DEFAULT_SAMPLER.n, 64 if shocks < 4 else 128
    power = 2 if _draws_twice(problem) else 1
    while count > fewest and work * count**power > _AFFORDABLE:
        count //= 2
    return Stratified(count)


def _may_stop_at_a_draw(problem: Problem) -> bool:
    """Where the reward has a kink in a shock, as a shortage has, the best action is at a draw."""
    if not problem.actions.intervals or list(problem.shock_sizes.values()) != [None]:
        return False
    structure = draw_sample(problem, Stratified(2), 0)
    return any(structure.sample.axes[j].scores for j in structure.reward.shocks)


def _draws_twice(problem: Problem) -> bool:
    """Whether each draw of the IID states takes all the draws of the shocks."""
    if all(own.is_finite for own in problem.iid.values()):
        return False
    laws = problem.typical_laws(*probe_point(problem)).values()
    return not all(isinstance(law, FiniteLaw) for law in laws)


def _require_kind(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be such as {example}, not {value!r}.")
