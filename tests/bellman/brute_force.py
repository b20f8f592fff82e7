"""The fitted Bellman operator as its definition reads: loops over states, actions and draws.

It hands the model one number per variable, and shares no code with the library. Continuous
shocks are integrated as `Quadrature(NODES)` says.
"""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import torch
from scipy import special
from torch import distributions as dist

import torchfvi as fvi
from tests.approximation.plain_weights import PlainWeights

NODES = 3


def _named(variables, row):
    entries, named = iter(row), {}
    for name, variable in variables.items():
        own = [next(entries) for _ in range(variable.size or 1)]
        whole = isinstance(variable, fvi.Discrete) and not variable.values.is_floating_point()
        tensor = torch.tensor(own if variable.size else own[0], dtype=torch.float64)
        named[name] = tensor.long() if whole else tensor
    return SimpleNamespace(**named)


def _outcomes(law):
    """The (value, probability) pairs of one shock."""
    if isinstance(law, fvi.Empirical):
        return list(zip(law.values, law.probs.tolist(), strict=True))
    if law.has_enumerate_support:
        return [(value, law.log_prob(value).exp().item()) for value in law.enumerate_support()]
    scores, weights = np.polynomial.hermite_e.hermegauss(NODES)
    levels = special.ndtr(scores)
    if not isinstance(law, dist.Normal | dist.LogNormal):
        roots, weights = np.polynomial.legendre.leggauss(NODES)
        levels = (roots + 1) / 2
    return list(zip(law.icdf(torch.tensor(levels)), weights / weights.sum(), strict=True))


def _steps(model, state, action, t):
    """(probability, reward, weight of the future, next state) for each draw; none if barred."""
    x, a = _named(model.states, state), _named(model.actions, action)
    x.t = torch.tensor(t)
    for name, (low, high) in model.action_bounds(x, a).items():
        if not ((low <= getattr(a, name)) & (getattr(a, name) <= high)).all():
            return
    shocks = {name: _outcomes(law) for name, law in model.shocks(x, a).items()}
    chains = {n: v for n, v in model.states.items() if isinstance(v, fvi.MarkovChain)}
    for name, chain in chains.items():
        row = chain.matrix[(chain.values - getattr(x, name)).abs().argmin()]
        shocks[name] = list(zip(chain.values, row.tolist(), strict=True))
    for draw in itertools.product(*shocks.values()):
        chance = math.prod(probability for _, probability in draw)
        if chance > 0:
            u = {name: value for name, (value, _) in zip(shocks, draw, strict=True)}
            step = model.transition(x, a, SimpleNamespace(**u))
            after = [u[name] if name in chains else step.state[name] for name in model.states]
            discount = model.discount if step.discount is None else step.discount
            carry = 0.0 if step.terminated else float(discount)
            yield chance, float(step.reward), carry, np.hstack([np.asarray(v) for v in after])


def steps(model, state, action, t=0):
    torch.set_default_dtype(torch.float64)
    try:
        return list(_steps(model, state, action, t))
    finally:
        torch.set_default_dtype(torch.float32)


def every_action(model):
    """The combinations of a model's discrete actions, the last the fastest."""
    columns = [v.values.tolist() for v in model.actions.values() for _ in range(v.size or 1)]
    return list(itertools.product(*columns))


class BruteForce:
    """The finite problem that an approximator makes of a model, on the given nodes."""

    def __init__(self, model, approximator, nodes):
        self.model, self.nodes = model, np.asarray(nodes)
        self._weights, self._known = PlainWeights(model, approximator, nodes), {}

    def weights(self, state, dead=None):
        """The weights of a state, renormalised over the live nodes unless there are none."""
        if tuple(state) not in self._known:
            self._known[tuple(state)] = self._weights(state)
        weights = self._known[tuple(state)]
        live = weights if dead is None else weights * ~dead
        return live / live.sum() if live.sum() > 1e-12 else weights

    def rows(self, states, actions=None, t=0, dead=None):
        """Rewards [B, K] and discounted transition weights [B, K, N]. `actions` is [B, K, m]."""
        actions = [every_action(self.model)] * len(states) if actions is None else actions
        rewards = np.zeros((len(states), len(actions[0])))
        moves = np.zeros((*rewards.shape, len(self.nodes)))
        for i, state in enumerate(np.asarray(states)):
            for k, action in enumerate(actions[i]):
                draws = steps(self.model, state, action, t)
                rewards[i, k] = sum(p * reward for p, reward, _, _ in draws) if draws else -np.inf
                for chance, _, carry, after in draws:
                    if carry and rewards[i, k] > -np.inf:
                        moves[i, k] += chance * carry * self.weights(after, dead)
        return rewards, moves

    def q(self, rows, values):
        rewards, moves = rows
        dead = np.isneginf(values)
        return np.where(moves @ dead > 1e-12, -np.inf, rewards + moves @ np.where(dead, 0, values))

    def best(self, q):
        scale = self.model.temperature
        return scale * special.logsumexp(q / scale, axis=1) if scale else q.max(1)

    def fixed_point(self, actions=None):
        """The values on the nodes, by value iteration to rounding."""
        values, dead, rows = np.zeros(len(self.nodes)), None, None
        for _ in range(10_000):
            if not np.array_equal(dead, np.isneginf(values)):
                dead = np.isneginf(values)
                rows = self.rows(self.nodes, actions, dead=dead)
            before, values = values, self.best(self.q(rows, values))
            assert not np.isnan(values).any(), "A tie among nearest nodes: move the model off it."
            if np.allclose(before, values, rtol=0, atol=1e-12):
                return values
        raise AssertionError("The brute force did not converge.")

    def fit(self, values, states):
        dead = np.isneginf(values)
        weights = np.array([self.weights(state, dead) for state in np.asarray(states)])
        return np.where(weights @ dead > 1e-12, -np.inf, weights @ np.where(dead, 0, values))
