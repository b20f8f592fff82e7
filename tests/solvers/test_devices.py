"""Readiness for a GPU, as far as a CPU can show it, and the comparison where there is one."""

import sys
import warnings

import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchfvi as fvi
from tests.bellman.test_fast_paths import STRUCTURES
from tests.small_models import (
    GRID_AVERAGERS,
    Growth,
    cake,
    close,
    drift,
    model_of,
    one_shot,
    random_table,
    solve,
)
from tests.solvers.test_undiscounted import corridor
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers import fixed_point

FEW = {"approximator": fvi.Linear(5), "sampler": fvi.Sobol(4)}


def many_shocks(x, a):
    return {
        "e": dist.Gamma(2.0, 1.0),
        "f": stats.norm(0, 1),
        "g": dist.Poisson(0.1 + x.s),
        "h": fvi.Empirical([0, 1]),
        "i": dist.MultivariateNormal(torch.zeros(2), torch.eye(2)),
    }


ON_GRIDS = {
    **{name: (drift(), {"approximator": make(14)}) for name, make in GRID_AVERAGERS.items()},
    "given nodes": (drift(), {"approximator": fvi.Spline({"p": [-1, -0.2, 0, 1.0], "q": 50})}),
    "monte carlo": (drift(), {"sampler": fvi.MonteCarlo(4)}),
    "quadrature": (drift(), {"sampler": fvi.Quadrature(3)}),
    "value iteration": (drift(0.3), {"method": "value"}),
    "initial": (drift(), {"initial": lambda x: x.p}),
    "lookahead": (drift(), {"lookahead": 2}),
    "streamed": (drift(), {"memory_budget": 0, "approximator": fvi.Linear(14)}),
    "multigrid": (Growth(), {"approximator": fvi.Linear(450), "interpolate_policy": True}),
    "dead nodes": (cake(fvi.Interval(0, 1)), {"approximator": fvi.Kernel(20)}),
    "horizon": (drift(horizon=2, final_value=lambda x: x.p), {}),
    "average reward": (drift(1.0, average_reward=True), {"approximator": fvi.Linear(14)}),
    "total reward": (corridor(170, lambda x, a, end: -1, 0.3), {}),
    "slow mixing": (corridor(3100, lambda x, a, end: 1.0 * (x.s % 7 == 0), 0.3, False), {}),
    "table": (fvi.Tabular(*random_table(0, 170, 2), 0.99), {}),
    **{
        f"{n} actions": (
            one_shot(lambda x, a: -(a.v - 0.3).square().sum(-1), {"v": fvi.Interval(0, 1, size=n)}),
            {},
        )
        for n in (2, 3)
    },
    **{
        name: (STRUCTURES[name], {"approximator": fvi.Linear(60 if name == "logit" else 14)})
        for name in (
            "logit",
            "autoregression",
            "log and periodic axes",
            "ends and discounts that vary",
            "repeated successors",
            "independent groups of shocks",
            "vectors",
        )
    },
}
ON_GRIDS["slow mixing"][0].discount = 0.999
ELSEWHERE = {
    **{
        f"scattered {kind.__name__}": (drift(), {"approximator": kind(fvi.Sobol(12))})
        for kind in (fvi.Kernel, fvi.Nearest, fvi.Simplex)
    },
    "chebyshev": (drift(0.3), {"approximator": fvi.Chebyshev(2)}),
    "density": (Growth(discount=0.5), {"approximator": None, "sampler": fvi.Density(16)}),
    "shocks": (
        model_of(
            {"s": fvi.Interval(0, 1)},
            {"c": fvi.Discrete(2)},
            lambda x, a, u: ({"s": x.s * u.h}, u.e + u.f + u.g + u.i[..., 0]),
            shocks=many_shocks,
        ),
        {},
    ),
}
CASES = ON_GRIDS | ELSEWHERE


def answers(name, device):
    model, options = CASES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chebyshev is not an averager")
        solution = solve(model, device=device, **FEW | options)
    states = solution.nodes[-3:]
    return solution.value(states), solution.policy(states)


class NoStrays(TorchFunctionMode):
    """With "meta" as the default device, a tensor made without `device=` shows when it is used."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        for leaf in tree_leaves((arguments, keywords)):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                raise AssertionError(f"A tensor without a device reached {function}.")
        return function(*arguments, **keywords or {})


def test_the_check_catches_a_stray_tensor():
    with torch.device("meta"), NoStrays(), pytest.raises(AssertionError):
        torch.ones(2, device="cpu") + torch.ones(2)


@pytest.mark.parametrize("name", [name for name in CASES if name != "slow mixing"])
@pytest.mark.slow
def test_every_tensor_is_made_on_the_solvers_device(name):
    with torch.device("meta"), NoStrays():
        found = answers(name, "cpu")
    assert all(part.isfinite().all() for part in found)


@pytest.mark.parametrize("name", ON_GRIDS)
def test_iterating_needs_neither_scipy_nor_the_host(monkeypatch, name):
    """The chain is made to believe that it is on a GPU. Single numbers may still be read."""
    expected, trips, iterate = answers(name, "cpu")[0], set(), fixed_point.iterate

    def note(frame, event, argument):
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith("scipy"):
            trips.add(f"{module}.{frame.f_code.co_name}")
        elif event == "c_call" and argument.__name__ in ("cpu", "numpy", "tolist"):
            tensor = argument.__self__
            if isinstance(tensor, torch.Tensor) and tensor.numel() > 16:
                trips.add(f"{argument.__name__} in {module}.{frame.f_code.co_name}")

    def watched(*arguments, **keywords):
        sys.setprofile(note)
        try:
            return iterate(*arguments, **keywords)
        finally:
            sys.setprofile(None)

    monkeypatch.setattr(fixed_point, "iterate", watched)
    monkeypatch.setattr(Chain, "on_host", property(lambda _: False, lambda *_: None), raising=False)
    close(answers(name, "cpu")[0], expected, 1e-5)
    assert not trips


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    for found, expected in zip(answers(name, "cuda"), answers(name, "cpu"), strict=True):
        assert found.is_cuda
        close(found, expected, 1e-4)
