"""`compile=True` changes no answer."""

import functools

import pytest
import torch

import torchfvi as fvi
from tests.small_models import close, drift, solve
from torchfvi.approximation import fitted


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From the compiler's own imports.
def test_compiled_look_ups_give_the_plain_answer(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        """Runs the traced graph as it is, which needs no C++ compiler."""
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    monkeypatch.setattr(fitted, "_compiled", functools.cache(fitted._compiled.__wrapped__))
    model = drift(actions=fvi.Interval(-0.5, 0.5))
    options = {"approximator": fvi.Linear(12), "sampler": fvi.Sobol(64), "memory_budget": 0}
    plain, compiled = solve(model, **options), solve(model, compile=True, **options)
    assert graphs
    close(compiled.value(plain.nodes), plain.value(plain.nodes), 1e-6)
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)
