"""The memory budget changes where the operator is kept, and never the answer."""

import subprocess
import sys

import pytest
import torch

import torchfvi as fvi
from tests.small_models import FAMILIES, Growth, close, drift, random_table, solve
from torchfvi import memory
from torchfvi.bellman import discretisation, operator


def solve_within(monkeypatch, budget, model, **options):
    """A solution in small chunks, and the most bytes of the operator that it kept."""
    kept, sweep = [0], operator.Operator.sweep

    def watched(self, *arguments, **keywords):
        result = sweep(self, *arguments, **keywords)
        kept.append(self.nbytes)
        return result

    with monkeypatch.context() as patch:
        patch.setattr(operator.Operator, "sweep", watched)
        patch.setattr(discretisation, "CHUNK", 2**10)
        return solve(model, memory_budget=budget, sampler=fvi.Quadrature(3), **options), max(kept)


NINE = fvi.Discrete(torch.linspace(-0.41, 0.43, 9))


@pytest.mark.parametrize(
    ("averager", "settings"),
    [(name, {"discount": 0.5}) for name in FAMILIES]
    + [
        ("linear", {"temperature": 0.2}),
        ("linear", {"horizon": 3}),
        ("linear", {"discount": 1.0, "average_reward": True}),
    ],
)
def test_cached_partly_cached_and_streamed_agree(monkeypatch, averager, settings):
    model, options = drift(actions=NINE, **settings), {"approximator": FAMILIES[averager](20)}
    cached, whole = solve_within(monkeypatch, None, model, tolerance=1e-9, **options)
    partly, part = solve_within(monkeypatch, 80_000 + whole // 2, model, tolerance=1e-9, **options)
    streamed, none = solve_within(monkeypatch, 0, model, tolerance=1e-9, **options)
    assert 0 == none < part < whole
    for other in (partly, streamed):
        close(other.value(cached.nodes), cached.value(cached.nodes), 1e-8)
        close(other.policy(cached.nodes), cached.policy(cached.nodes), 0)


@pytest.mark.parametrize(
    "model", [drift(actions=NINE), Growth(), fvi.Tabular(*random_table(0, 200, 3), 0.9)]
)
def test_even_the_policys_own_rows_can_be_streamed(monkeypatch, model):
    options = {"approximator": fvi.Linear(200 if isinstance(model, Growth) else 14)}
    cached, _ = solve_within(monkeypatch, None, model, **options)
    monkeypatch.setattr(operator, "WORKING", 0)
    streamed, _ = solve_within(monkeypatch, 0, model, **options)
    close(streamed.value(cached.nodes), cached.value(cached.nodes), 2e-6)


@pytest.mark.parametrize("averager", FAMILIES)
def test_what_cannot_fit_is_refused(averager):
    with pytest.raises(ValueError, match=r"1,000,000,000,000 nodes needs at least .* TiB"):
        solve(drift(), approximator=FAMILIES[averager](10**6))
    with pytest.raises(ValueError, match=r"4,000,000 nodes.*MiB is the memory_budget"):
        solve(drift(), approximator=FAMILIES[averager](2000), memory_budget=2**27)


CAPPED = """
import resource, torchfvi as fvi

class Wide(fvi.SDP):
    def transition(self, x, a, u):
        return fvi.Transition({"s": x.s}, a.i)

def attempt(states, actions=fvi.Discrete(2), **options):
    try:
        model = Wide(states={"s": states}, actions={"i": actions}, discount=0.5)
        print(fvi.solve(model, device="cpu", **options).value([[0] * (states.size or 1)]).item())
    except ValueError as error:
        print(error)

cube = fvi.Interval(0, 1, size=3)
attempt(cube, approximator=fvi.Linear(3))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
attempt(cube, approximator=fvi.Linear(300))
attempt(cube, approximator=fvi.Kernel(fvi.Sobol(10**8)))
attempt(fvi.Interval(0, 1), approximator=fvi.Spline(10**9))
attempt(fvi.Discrete(100, size=4))
attempt(fvi.Interval(0, 1, size=2), fvi.Discrete(150), approximator=fvi.Linear(300))
"""


WIDE_KERNEL = """
import resource, torch, torchfvi as fvi

class Noisy(fvi.SDP):
    def shocks(self, x, a):
        return {"e": torch.distributions.Normal(torch.zeros(2), 0.1)}

    def transition(self, x, a, u):
        return fvi.Transition({"s": 0.5 * x.s + 0.2 * a.i[..., None] + u.e}, 1)

square = fvi.Interval(-2, 2, size=2)
model = Noisy(states={"s": square}, actions={"i": fvi.Discrete(3)}, discount=0.5)
fvi.solve(model, fvi.Linear(3), device="cpu")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(fvi.solve(model, fvi.Kernel(33, bandwidth=0.6), device="cpu").value([[0, 0]]).item())
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="The cap is read from /proc.")


@on_linux
@pytest.mark.slow
def test_small_rows_from_large_scratch_leave_no_holes_in_the_heap():
    child = subprocess.run([sys.executable, "-c", WIDE_KERNEL], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    close(float(child.stdout), 2)


@on_linux
def test_under_a_cap_on_memory():
    child = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    small, *refusals, streamed = child.stdout.splitlines()
    close([float(small), float(streamed)], [2, 298])
    counts = ["27,000,000", "100,000,000", "1,000,000,000", "100,000,000"]
    for count, refusal in zip(counts, refusals, strict=True):
        assert f"{count} nodes needs at least" in refusal
        assert "MiB is free" in refusal


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({}, []),
        ({"memory.max": "max\n", "memory.current": "5\n"}, []),
        ({"memory.max": "1000\n", "memory.current": "700\n"}, [300]),
        (
            {
                "memory.max": "1000",
                "memory.current": "700",
                "memory.stat": "anon 9\ninactive_file 50\n",
            },
            [350],
        ),
        ({"memory/memory.limit_in_bytes": "1000", "memory/memory.usage_in_bytes": "400"}, [600]),
    ],
)
def test_container_limits(tmp_path, files, free):
    (tmp_path / "memory").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert memory.container_free(tmp_path) == free


def test_a_containers_limit_counts(monkeypatch):
    monkeypatch.setattr(memory, "container_free", lambda root: [2**20])
    with pytest.raises(ValueError, match="1 MiB is free"):
        solve(drift(), approximator=fvi.Linear(200))
