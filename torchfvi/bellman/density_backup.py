"""Rust's density form: wⱼ(x, a) = p(yⱼ | x, a) / Σₖ p(yₖ | x, a), on nodes yⱼ drawn once."""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, steps_like
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.backup import Backup, Future, Outcomes, Pairs
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.expectation.successors import multiplied, successor_parts
from torchfvi.errors import ModelError
from torchfvi.model.sdp import defines


class DensityBackup(Backup):
    """Of `basis`, only the nodes are used, unless the density vanishes on all of them."""

    def __init__(self, structure: Structure, basis: Basis) -> None:
        super().__init__(structure, basis)
        problem = self.problem
        problem.require_expected_sum("The Density sampler", "Use another.")
        if problem.iid:
            raise ValueError(f"The Density sampler cannot draw the IID states of {problem.name}.")
        if not defines(problem.model, "log_density"):
            raise ModelError(f"The Density sampler needs {problem.name}.log_density(x, a, y).")
        if structure.carry.shocks:
            raise ModelError(
                f"The survival, discount or termination of {problem.name} depends on a shock, "
                "which a density of the next state cannot express. Use another sampler."
            )
        self.entries = self.merged = basis.size
        self.draws = self.table_work = self.draws + basis.size
        self.y = {name: values[:, None, None] for name, values in basis.nodes.items()}
        columns = problem.states.split(self.y)
        # Nodes that are even in the logarithm each stand for a length in proportion to y.
        self.log_volume = sum(
            columns[i].log() for i, v in problem.states.intervals.items() if v.log
        )

    def q(self, pairs: Pairs, future: Future) -> Tensor:
        outcomes = self.outcomes(pairs)
        weight, carry = self._weights(pairs, outcomes), outcomes.carry().flatten(0, -2)
        if not isinstance(future, Fitted):
            nodes = self.problem.states.split({name: y[:, 0].T for name, y in self.y.items()})
            future = Fitted(self.basis, future.at(nodes).expand(1, self.basis.size)[0])
        q = outcomes.reward + carry * torch.tensordot(future.filled, weight, 1)
        if future.dead is None:
            return q
        return torch.where(carry * weight[future.dead].sum(0) > 0, -math.inf, q)

    def successors(
        self, pairs: Pairs, outcomes: Outcomes, dead: Tensor | None, discounted: bool = True
    ) -> tuple[list[Weights], Tensor]:
        weight = self._weights(pairs, outcomes)
        return [(steps_like(len(weight), weight[0]), weight)], outcomes.carry(discounted).flatten(
            0, -2
        )

    def _weights(self, pairs: Pairs, outcomes: Outcomes) -> Tensor:
        """[N, K, B]"""
        problem, what = self.problem, f"{self.problem.name}.log_density"
        inputs = {"state": pairs.x, "action": pairs.a, "next state": self.y}
        given, shape, _ = problem.invoke("log_density", **inputs)
        logits = problem.tensor(what, given, shape).to(problem.dtype) + self.log_volume
        for name, chain in problem.chains.items():
            rows = chain.rows(pairs.x[name], problem.dtype).permute(2, 0, 1)
            logits = logits + rows[chain.index(self.y[name])[:, 0, 0]].log()
        logits = logits.expand(self.basis.size, -1, -1)
        top = logits.detach().amax(0)
        if top.isfinite().all():
            weight = (logits - top).exp()
            return weight / weight.sum(0)
        matters = (outcomes.reward > -math.inf) & (outcomes.carry().flatten(0, -2) > 0)
        wrong = top.isnan() & matters & (True if pairs.on_bound is None else ~pairs.on_bound())
        if wrong.any():
            place = problem.place(wrong, state=pairs.x, action=pairs.a)
            raise ModelError(
                f"{what} returned NaN, first at {place}. "
                "Where the next state is impossible, return -inf."
            )
        usable = top.isfinite()
        weight = torch.where(usable, logits, 0).softmax(0)
        return torch.where(usable, weight, self._nearest(outcomes))

    def _nearest(self, outcomes: Outcomes) -> Tensor:
        """The weights [N, K, B] of the nodes nearest to the model's own draws."""
        parts = successor_parts(self.basis, outcomes.state, outcomes.draws)
        index, weight = multiplied(parts, self.problem.dtype)
        return weight.new_zeros(self.basis.size, *weight.shape[1:]).scatter_add(
            0, index.long(), weight
        )
