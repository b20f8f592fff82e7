"""Every size that a user can give is refused at once when it is absurd.

The cases run in one child, whose memory is capped, and which is ended if one takes long.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import torchfvi as fvi
from tests.small_models import model_of, solve

REFUSED = {
    "solve(drift(), lookahead=10**9)": "limit is 64",
    "solve(drift(), lookahead=30)": "limit is 16,777,216",
    "solve(Growth(), Chebyshev(10**5))": "limit is 1,000",
    "solve(Growth(), Chebyshev(1000, 10**6))": "iB of memory",
    "solve(Growth(), Chebyshev(3, 10**6))": "limit is 68,719,476,736",
    "solve(Growth(), Spline(10**4, degree=10**4))": "limit is 1,000",
    "solve(Growth(), Kernel(10**6, bandwidth=10))": "limit is 68,719,476,736",
    "solve(Growth(), sampler=Density(10**6))": "limit is 68,719,476,736",
    "solve(drift(), Kernel(Sobol(10**6)))": "limit is 68,719,476,736",
    "solve(drift(), Nearest(1000, k=10**5))": "limit is 68,719,476,736",
    "solve(drift(), Simplex(Sobol(2**30)))": "iB of memory",
    "solve(Growth(), Linear(10**400))": "1.00e+400 nodes",
    "solve(Growth(), Linear(range(10**10)))": "iB of memory",
    "solve(Growth(), sampler=Sobol(2**30))": "limit is 16,777,216",
    "solve(Growth(), sampler=MonteCarlo(10**10))": "limit is 16,777,216",
    "solve(Growth(), sampler=Quadrature(10**6))": "limit is 65,536",
    "solve(Growth(), search=Search(10**10))": "limit is 16,777,216",
    "solve(Growth(), iterations=10**12)": "limit is 1,000,000,000",
    "solve(Growth(), memory_budget=10**400)": "positive number",
    "solve(Growth(horizon=10**8))": "iB of memory",
    "Growth(horizon=10**400)": "limit is 1,000,000,000",
    "Interval(0, 1, size=10**7)": "limit is 10,000",
    "Discrete(2, size=10**7)": "limit is 10,000",
    "solve(toy(states=Interval(0, 1, size=100)))": "5.15e+47 nodes",
    "solve(toy(actions=Interval(0, 1, size=100)))": "5.15e+47 actions",
    "solve(toy(shock=Normal(torch.zeros(10**6), 1.0)))": "limit is 10,000",
    "solve(toy(shock=Normal(torch.zeros(100), 1.0)), sampler=Sobol(2**24))": "iB of memory",
    "solve(toy(shock=Poisson(1e12)))": "more than 4,194,304",
    "Discrete(10**10)": "limit is 2,147,483,647",
    "Discrete(10**9)": "iB of memory",
    "Discrete(range(10**10))": "iB of memory",
    "Empirical(range(10**10))": "iB of memory",
    "MarkovChain.rouwenhorst(10**5, 0.9, 0.1)": "limit is 16,384",
    "MarkovChain.tauchen(10**5, 0.9, 0.1)": "limit is 16,384",
    "MarkovChain.tauchen(10**4, 0.9, 0.1)": "iB of memory",
    "Tabular.from_pairs([1, 1], torch.eye(2), 0.9, [0, 1], [0, 10**10])": "iB of memory",
    "simulate(solution, episodes=10**10)": "limit is 1,000,000,000",
    "simulate(solution, episodes=10**6)": "iB of memory",
    "simulate(solution, steps=10**8)": "iB of memory",
    "evaluate(solution, episodes=10**9)": "iB of memory",
    "evaluate(solution, steps=10**12)": "limit is 1,000,000,000",
    "evaluate(lambda o: 0, 'CartPole-v1', 10**10)": "limit is 1,000,000,000",
    "evaluate(lambda o: 0, 'CartPole-v1', 10**9)": "iB of memory",
    "SDPVectorEnv(drift(), 10**8)": "iB of memory",
    "save_animation(solution, None, 'never.gif', steps=10**9)": "limit is 100,000",
    "from_env('CartPole-v1', 0.9, draws=10**10)": "limit is 65,536",
    "sweep(Growth, itertools.repeat({}))": "1,000,000",
    "sweep(Growth, [{}] * 1025, workers=10**6)": "limit is 1,024",
    "load(padded(), drift())": "should end after",
}

CHILD = """
import itertools, json, os, resource, signal, sys, warnings
import torch
from torch.distributions import Normal, Poisson
from torchfvi import *
from tests.small_models import Growth, drift, model_of

def toy(states=Interval(0, 1), actions=Discrete(2), shock=Normal(0.0, 1.0)):
    step = lambda x, a, u: ({"s": x.s}, 1.0)
    return model_of({"s": states}, {"a": actions}, step, shocks=lambda x, a: {"e": shock})

def padded():
    solution.save("padded")
    os.truncate("padded", 2**33)
    return "padded"

torch.cuda.is_available = bool
torch.set_num_threads(1)
warnings.simplefilter("ignore")
solution = solve(drift(), Linear(3), Sobol(4))
os.chdir(sys.argv[1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
for case in sys.argv[2:]:
    signal.setitimer(signal.ITIMER_VIRTUAL, 5)
    try:
        said = repr(eval(case))
    except Exception as error:
        said = str(error) if isinstance(error, ValueError) else type(error).__name__
    print(json.dumps(said), flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap is read from /proc.")
def test_an_absurd_size_is_refused_with_its_limit_or_the_memory_that_it_needs(tmp_path):
    command = [sys.executable, "-c", CHILD, tmp_path, *REFUSED]
    child = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    said = dict(zip(REFUSED, map(json.loads, child.stdout.splitlines()), strict=False))
    assert child.returncode == 0, (list(REFUSED)[len(said) :][:1], child.stderr)
    assert {case: text for case, text in said.items() if REFUSED[case] not in text} == {}


def test_a_vast_bound_is_no_size():
    countdown = model_of(
        {"left": fvi.Discrete(4)},
        {"a": fvi.Discrete(1)},
        lambda x, a, u: ({"left": (x.left - 1).clamp(min=0)}, 1.0, x.left == 1),
        initial_state=lambda: {"left": 3},
    )
    solution = solve(countdown, max_iterations=10**30, lookahead=10**9, seed=10**30)
    assert fvi.simulate(solution, steps=10**12, seed=10**30).lengths.unique().tolist() == [3]
