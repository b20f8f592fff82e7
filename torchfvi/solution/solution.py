"""The result of a solve."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfvi.model.checks import prepare
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.resolving import resolve_model
from torchfvi.model.sdp import SDP, interface_of
from torchfvi.solution import queries
from torchfvi.solution.choices import Choices
from torchfvi.solution.frames import solution_frame
from torchfvi.solution.handle import Handle
from torchfvi.solution.interface import name_of
from torchfvi.solution.policy import Policy
from torchfvi.solution.population import Census, Population
from torchfvi.solution.readable import readable
from torchfvi.solution.stationary import stationary_distribution
from torchfvi.solvers.record import Record
from torchfvi.storage import records

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Handle):
    """A solved model, as `solve` and `load` return it.

    `states` is a matrix [N, d] in the order of declaration (a list, an array or a tensor), a dict
    by name, or a DataFrame or Series with the states as labels. Discrete variables are given by
    value or by name, and `t` is the period.

    Attributes:
        policy: The greedy `Policy`.
        history: For each iteration, the largest change of the fitted value over the nodes.
        converged: Whether the tolerance was met.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.policy, iterate = Policy(record), record.iterate
        self.history: list[float] = list(iterate.history)
        self.converged: bool = iterate.converged
        self._census = Census(record)

    @property
    @in_plain_mode
    def gain(self) -> Any:
        """The average reward per step, where that is the objective; else None.

        The value is then relative to that of the first node. It is a float, or after
        `solve(differentiable=True)` a tensor with its gradient.
        """
        record = self._record
        if record.gain is None or (linked := record.linked_outlooks()) is None:
            return record.gain
        return readable(self._delivered(record.linked_gain(linked)))

    @property
    def model(self) -> SDP:
        """The solution's own copy of the model, with the parameters that it was solved for."""
        return self._record.problem.model

    @property
    def iterations(self) -> int:
        """The number of iterations, not counting those on coarser levels."""
        return len(self.history)

    @property
    def nodes(self) -> Tensor:
        """The nodes [N, d]. An IID state has none of its own, and is shown at its median.

        Under the default trend of four to six states, they are a grid that only lists results.
        """
        return self._delivered(self._record.problem.states.matrix(self._record.shown.nodes))

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The two ends of each continuous state, by name. The solver chose an infinite one."""
        return self._record.problem.box

    @in_plain_mode
    def value(self, states: Any, t: Any = 0) -> Tensor:
        """The fitted value [N]. Beyond the box it is that of the nearest point of the box."""
        return self._delivered(queries.value(self._record, states, t))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """Short for `policy.predict`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    @in_plain_mode
    def q_values(self, states: Any, t: Any = 0, actions: Any = None) -> Tensor:
        """The value [N, actions] of each discrete action, or -inf where it is infeasible.

        Several discrete actions are combined with the last the fastest. Continuous ones are at
        their best for each combination. It looks one step ahead, whatever the `lookahead`.

        With `actions` [N, m] of any kind, in the forms that `states` takes, it is their values [N].
        """
        return self._delivered(queries.q_values(self._record, states, t, actions))

    @in_plain_mode
    def choices(self, states: Any, t: Any = 0) -> Choices:
        """For each discrete choice, the best continuous `actions` [N, D, m] and `values` [N, D]."""
        return Choices(self._record, states, t)

    @in_plain_mode
    def predict_values(self, observations: Any) -> Tensor:
        """`value` at an environment's observation, or at a batch, as `predict` takes them."""
        return self._delivered(queries.predict_values(self._record, observations))

    @in_plain_mode
    def predict_q_values(self, observations: Any, actions: Any = None) -> Tensor:
        """`q_values` at observations, and of `actions` as an environment takes and clips them."""
        return self._delivered(queries.predict_q_values(self._record, observations, actions))

    @in_plain_mode
    def choice_probabilities(self, states: Any, t: Any = 0) -> Tensor:
        """The chance [N, actions] of each discrete action: softmax(Q / temperature).

        Without a temperature the best action has it all. A state with no feasible one has none.
        """
        return self._delivered(queries.choice_probabilities(self._record, states, t))

    @in_plain_mode
    def stationary_distribution(self) -> Tensor:
        """The long-run share of time [N] at each of the `nodes`, under the policy.

        Those who die by the model's `survival` are born again at its `initial_state`.
        Raises ValueError if there is none, or if it depends on where the chain starts.
        """
        return readable(self._delivered(stationary_distribution(self._record)))

    @in_plain_mode
    def population(self, t: int | None = None) -> Population:
        """Many who follow the policy, pushed forward without simulating.

        Args:
            t: By default the long run, in which those who end are born again at `initial_state`;
                under a horizon that holds every age. Else the survivors of one cohort in period t.
        """
        return self._census.population(t)

    @in_plain_mode
    def to_frame(self, t: int | Sequence[int] = 0) -> Any:
        """A pandas table with a row for each node: its state, the policy's action and the value.

        Under a horizon it has the column "t", and `t` may be several periods.
        """
        return solution_frame(self._record, t)

    @in_plain_mode
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load` opens it, given the same model."""
        records.save(self._record, path)

    @in_plain_mode
    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        t: int | Sequence[int] = 0,
        *,
        axes: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """A Matplotlib figure of the value and the policy, saved too if given a `path`.

        Args:
            t: The period, or several.
            axes: The name of the state along the horizontal axis, or of those along both.
            at: By name, the value at which another state is held, or several for a slice each.
        """
        from torchfvi.solution.figures import solution_figure

        return solution_figure(self._record, path, t, axes, at)

    def _delivered(self, result: Tensor) -> Tensor:
        return result.to(self._record.problem.delivery)

    def __repr__(self) -> str:
        settings, problem = self._record.settings, self._record.problem
        parts = [name_of(problem), f"{self._record.basis.size:,} nodes"]
        if problem.states.intervals and not settings.density:
            parts.append(repr(settings.approximator))
        if settings.density or any(
            len(axis.weights) > 1
            for axis in self._record.discretisation.structure.sample.every_axis
            if axis.weights is not None
        ):
            parts.append(repr(settings.sampler))
        if problem.horizon is not None:
            parts.append(f"{self.iterations} of {problem.horizon} periods solved")
        else:
            outcome = "converged" if self.converged else "not converged"
            parts.append(f"{outcome} after {self.iterations:,} iterations")
            parts.append(f"within {self._record.iterate.bound:.2g} of the fixed point")
        if interface := interface_of(problem.model):
            parts.append(f"modelled {interface.way}")
        if self._record.gain is not None:
            parts.append(f"gain {self._record.gain:.8g}")
        return f"<Solution of {', '.join(parts)}>"


@in_plain_mode
def load(
    path: str | os.PathLike[str], model: Any, device: torch.device | str | int | None = None
) -> Solution:
    """Open a file that `Solution.save` wrote. No code from the file is run.

    Args:
        path: The file.
        model: The model that was solved, in any form that `solve` takes.
        device: Default: CUDA where there is one. The dtype is the one that was solved in.

    Raises:
        ValueError: If the file is missing, cut short, corrupted, foreign, of a newer format, or
            for a different model or different parameters. The message says which.
    """
    stored, model = records.Stored(path), resolve_model(model)[0]
    problem = prepare(model, device, stored.settings.dtype)
    try:
        return Solution(stored.record(problem))
    except ValueError:
        if former := getattr(interface_of(model), "former", None):
            with contextlib.suppress(ValueError):
                return Solution(stored.record(prepare(former(), device, stored.settings.dtype)))
        raise
