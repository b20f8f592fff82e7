"""Solving and acting beside other threads, and inside torch's modes."""

import contextlib
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import distributions as dist
from torch import nn
from tqdm import TMonitor, tqdm

import torchfvi as fvi
from torchfvi import threads
from torchfvi.model.modes import precision

pytestmark = pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
SMALL = {"approximator": fvi.Linear(12), "sampler": fvi.Sobol(8), "device": "cpu"}
STATES = [[0.3, 1], [0.9, 2]]


class Workshop(fvi.SDP):
    """It leans on the default dtype, on a product, on a sampled pool and on lenient shocks."""

    def __init__(self, horizon=None):
        states = {"wear": fvi.Interval(0, 1), "stock": fvi.Discrete(3)}
        super().__init__(
            states=states, actions={"make": fvi.Discrete(3)}, discount=0.8, horizon=horizon
        )
        self.price = nn.Parameter(torch.tensor([1.1, -0.7]))

    def shocks(self, x, a):
        return {"sold": dist.Binomial(x.stock, 0.3), "shake": dist.Normal(0.1, 0.07)}

    def transition(self, x, a, u):
        wear = 0.6 * x.wear + 0.1 * a.make + u.shake
        terms = torch.stack(torch.broadcast_tensors(u.sold / 3, wear), -1)
        reward = terms @ self.price - torch.where(a.make > 0, 0.01, 0.0)
        return fvi.Transition({"wear": wear, "stock": (x.stock - u.sold + a.make) % 3}, reward)


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@contextlib.contextmanager
def training():
    """A thread that fails if the default dtype, a generator or validation is changed under it."""

    def train():
        network, drawn = nn.Linear(2, 1), []
        torch.manual_seed(1)
        started.set()
        while not done.is_set():
            np.random.rand(), random.random()
            drawn.append(torch.rand(2))
            network(drawn[-1]).backward()
            with pytest.raises(ValueError, match="scale"):
                dist.Normal(0.0, -1.0)
            done.wait(2e-4)
        own = torch.Generator().manual_seed(1)
        assert all(torch.equal(batch, torch.rand(2, generator=own)) for batch in drawn)

    started, done, interval = threading.Event(), threading.Event(), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    with ThreadPoolExecutor(1) as pool:
        trained = pool.submit(train)
        started.wait()
        try:
            yield
        finally:
            done.set()
            sys.setswitchinterval(interval)
    trained.result()


def test_solves_in_a_pool_and_beside_training_give_the_same_digits():
    def values(dtype):
        return fvi.solve(Workshop(), dtype=dtype, **SMALL).value(STATES).tolist()

    dtypes = [torch.float64, torch.float32, torch.float64]
    expected = list(map(values, dtypes))
    with training(), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(values, dtypes)) == expected
    assert torch.get_default_dtype() == torch.float32
    assert dist.Distribution._validate_args is True


def test_threads_share_one_policy():
    solution = fvi.solve(Workshop(horizon=3), **SMALL)

    def answers(t):
        return solution.q_values(STATES, t).tolist(), solution.policy(STATES, t).tolist()

    expected = list(map(answers, range(3)))
    with training(), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(answers, [0, 1, 2] * 5)) == expected * 5


WHOLE, SINGLE = torch.arange(1, 4), torch.tensor([0.1, 0.2, 0.3])
EXPRESSIONS = """
    WHOLE * 0.1; 0.1 - WHOLE; 1 / WHOLE; WHOLE / WHOLE.sum(); WHOLE**0.3; 0.9**WHOLE; WHOLE.log()
    torch.exp(-WHOLE); (WHOLE > 1) * 0.1; WHOLE.clamp(min=1.1); WHOLE // 0.7; WHOLE % 0.7
    torch.where(WHOLE > 1, 0.1, 0); torch.where(WHOLE > 1, WHOLE, 0.1); WHOLE.where(WHOLE > 1, 0.1)
    torch.tensor([0.1, 2]); torch.as_tensor(0.1); torch.ones(2) / 3; torch.eye(2); torch.arange(0.3)
    torch.linspace(0, 1, 4); torch.full((2,), 0.1); torch.atan2(WHOLE, WHOLE + 1); WHOLE.sigmoid()
    torch.add(WHOLE, other=0.1); torch.special.ndtr(WHOLE); torch.xlogy(0.1, WHOLE)
    dist.Normal(0.1, 0.3).scale; dist.Normal(WHOLE * 0.1, 0.3).scale; dist.Bernoulli(0.1).logits
    WHOLE.float() / 3; WHOLE.to(torch.float32); torch.ones(2, dtype=torch.float32); SINGLE * WHOLE
    torch.stack([SINGLE]); torch.tensor(SINGLE.numpy()); SINGLE[WHOLE - 1]; WHOLE + 1
"""


@pytest.mark.parametrize(
    ("default", "dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_a_threads_own_default_dtype_gives_what_the_global_one_does(default, dtype):
    def results(globally):
        with precision(torch.device("cpu"), dtype, globally):
            assert torch.get_default_dtype() == (dtype if globally else default)
            return {text: eval(text.strip()) for text in texts}

    texts = EXPRESSIONS.strip().replace("\n", ";").split(";")
    with precision(torch.device("cpu"), default, globally=True):
        expected, found = results(True), in_a_thread(lambda: results(False))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda self: torch.rand(()),
        lambda self: torch.rand_like(self.price).sum(),
        lambda self: dist.Gamma(1.0, 1.0).sample(),
        lambda self: np.random.rand(),
        lambda self: random.random(),
    ],
)
def test_a_model_that_draws_is_refused_in_a_thread_too(draw):
    class Gambler(Workshop):
        luck = draw

        def transition(self, x, a, u):
            return fvi.Transition({"wear": x.wear, "stock": x.stock}, float(self.luck() < 1e-9))

    with pytest.raises(fvi.ModelError, match="draws its own random numbers"):
        in_a_thread(lambda: fvi.solve(Gambler(), **SMALL))


def test_a_progress_bars_thread_is_no_company(monkeypatch):
    monitor, other = TMonitor(tqdm, 10), threading.Thread(target=print)
    monitor.exit()
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    for thread, expected in ((monitor, True), (other, False)):
        monkeypatch.setattr(threading, "enumerate", [threading.main_thread(), thread].copy)
        assert threads.alone() == expected


@pytest.mark.parametrize(
    "mode", [lambda: torch.autocast("cpu"), torch.no_grad, torch.inference_mode]
)
def test_every_call_gives_the_same_inside_a_mode(mode, tmp_path):
    def answers(inside):
        model = Workshop()
        with inside():
            solution = fvi.solve(model, dtype=torch.float32, differentiable=True, **SMALL)
            solution.save(tmp_path / "saved")
            env = fvi.SDPEnv(model)
            observation = env.reset(seed=0)[0]
            found = [
                fvi.load(tmp_path / "saved", model).value(torch.tensor(STATES)).tolist(),
                solution.q_values(STATES).tolist(),
                solution.stationary_distribution().tolist(),
                env.step(solution.predict(observation)[0])[1],
                fvi.evaluate(solution, None, 2, 2).mean,
                fvi.simulate(solution, None, 2, 2).rewards.tolist(),
            ]
        solution.value(STATES).sum().backward()
        return [*found, model.price.grad.tolist(), env.step(0)[1]]

    assert answers(mode) == answers(contextlib.nullcontext)
