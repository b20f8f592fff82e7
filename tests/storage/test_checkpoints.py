import errno
import functools
import signal
from pathlib import Path

import pytest
import torch

import torchfvi as fvi
from tests.monitor import saver
from tests.monitor.fixtures import no_matplotlib  # noqa: F401
from tests.monitor.logs import Log, interrupted, needs_signals
from tests.monitor.saver import OPTIONS, Saver
from torchfvi import pacing
from torchfvi.monitor.session import Session
from torchfvi.storage import checkpoints

CHECKPOINT = "checkpoint.safetensors"
STATES = [[0.1], [0.5], [2.0]]


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """The report at the end has its own tests, and takes longer than these solves."""
    monkeypatch.setattr(Session, "conclude", lambda *_: None)
    monkeypatch.setattr(Session, "_show_failure", lambda *_: None)


@functools.cache
def unbroken(horizon):
    return fvi.solve(Saver(horizon=horizon), method="value", **OPTIONS)


def stop_at(monkeypatch, count):
    """Press Ctrl-C once, at the `count`-th iteration on a last level."""
    watch, seen = Session._watch, []

    def watch_then_stop(self, progress, partial):
        watch(self, progress, partial)
        seen.extend([progress] * (not progress.coarse))
        if len(seen) == count:
            raise KeyboardInterrupt

    monkeypatch.setattr(Session, "_watch", watch_then_stop)
    return seen


@needs_signals
@pytest.mark.parametrize(("name", "horizon"), [("SIGTERM", None), ("SIGINT", 40)])
def test_a_signalled_solve_resumes_to_the_same_answer(tmp_path, name, horizon):
    number, model = getattr(signal, name), Saver(horizon=horizon)
    status, _ = interrupted([saver.__file__, tmp_path, horizon or 0], tmp_path, number)
    assert status == -number
    whole = unbroken(horizon)
    assert 0 < fvi.load(tmp_path / CHECKPOINT, model).iterations < whole.iterations
    resumed = fvi.solve(model, method="value", log_dir=tmp_path, resume=True, **OPTIONS)
    assert resumed.history == pytest.approx(whole.history, abs=1e-5)
    for t in (0, (horizon or 1) - 1):
        assert resumed.value(STATES, t) == pytest.approx(whole.value(STATES, t), abs=1e-5)
        assert resumed.policy(STATES, t) == pytest.approx(whole.policy(STATES, t), abs=1e-3)
    steps = Log(tmp_path).steps("convergence/distance")
    assert steps == sorted(set(steps)) and steps[-1] == whole.iterations


class Walk(fvi.SDP):
    """Reach the right end, or under an average reward stay near it."""

    def __init__(self, discount, **objective):
        states, actions = {"s": fvi.Discrete(12)}, {"step": fvi.Discrete([-1, 1])}
        super().__init__(states=states, actions=actions, discount=discount, **objective)

    def shocks(self, x, a):
        return {"slip": fvi.Empirical([1, -1], [0.8, 0.2])}

    def transition(self, x, a, u):
        s = (x.s + a.step * u.slip).clamp(0, 11)
        ends = s == 11 if self.discount == 1 and not self.average_reward else False
        return fvi.Transition({"s": s}, 1.0 * (s == 11) - 1, ends)


@pytest.mark.parametrize(
    "model",
    [Walk(0.99), Walk(1.0), Walk(1.0, average_reward=True), Walk(0.9, temperature=0.3)],
    ids=["discounted", "total", "average", "logit"],
)
def test_policy_iteration_resumes_in_each_problem_class(tmp_path, monkeypatch, model):
    whole, seen = fvi.solve(model), stop_at(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        fvi.solve(model, log_dir=tmp_path)
    resumed = fvi.solve(model, log_dir=tmp_path, resume=True)
    assert seen[2].iteration == 3 and resumed.converged
    assert resumed.value(whole.nodes) == pytest.approx(whole.value(whole.nodes), abs=1e-5)
    assert torch.equal(resumed.policy(whole.nodes), whole.policy(whole.nodes))


class Drift(fvi.SDP):
    def __init__(self):
        states, actions = {"p": fvi.Interval(0, 2)}, {"push": fvi.Discrete(2)}
        super().__init__(states=states, actions=actions, discount=0.5)

    def transition(self, x, a, u):
        return fvi.Transition({"p": x.p / 2 + a.push}, -((x.p - 0.8) ** 2))


def test_a_refinement_resumes_in_its_own_round(tmp_path, monkeypatch):
    options = {"approximator": fvi.Linear(4), "target_error": 1e-3}
    seen = stop_at(monkeypatch, -1)
    whole = fvi.solve(Drift(), log_dir=tmp_path / "whole", **options)
    total = len(seen)
    assert len({progress.nodes for progress in seen}) > 1
    seen = stop_at(monkeypatch, total - 1)
    with pytest.raises(KeyboardInterrupt):
        fvi.solve(Drift(), log_dir=tmp_path, **options)
    resumed = fvi.solve(Drift(), log_dir=tmp_path, resume=True, **options)
    assert {progress.nodes for progress in seen[total - 1 :]} == {len(whole.nodes)}
    assert resumed.value(STATES) == pytest.approx(whole.value(STATES), abs=1e-5)


def test_resuming_without_a_checkpoint_starts_and_after_the_end_repeats_nothing(tmp_path):
    first = fvi.solve(Walk(0.9), log_dir=tmp_path, resume=True)
    again = fvi.solve(Walk(0.9), log_dir=tmp_path, resume=True)
    assert again.converged and again.history == first.history == fvi.solve(Walk(0.9)).history


def test_limits_on_iterations_count_from_the_first_start(tmp_path):
    solve = functools.partial(fvi.solve, Walk(0.9), method="value", log_dir=tmp_path, resume=True)
    with pytest.raises(fvi.ConvergenceError):
        solve(max_iterations=3)
    assert solve(iterations=7).history == fvi.solve(Walk(0.9), method="value", iterations=7).history
    assert solve(iterations=7).iterations == 7
    with pytest.raises(ValueError, match="already at iteration 7"):
        solve(iterations=5)


def test_a_checkpoint_of_another_solve_is_refused_and_kept(tmp_path):
    fvi.solve(Saver(), log_dir=tmp_path, **OPTIONS)
    before = (tmp_path / CHECKPOINT).read_bytes()
    for model, changes, cause in [
        (Saver(alpha=0.31), {}, "alpha"),
        (Saver(horizon=3), {}, "horizon"),
        (Saver(), {"approximator": fvi.Linear(41)}, "approximator"),
        (Saver(), {"approximator": fvi.Spline(40)}, "approximator"),
        (Saver(), {"sampler": fvi.Sobol(3)}, "sampler"),
        (Saver(), {"seed": 1}, "seed was 0, not 1"),
        (Saver(), {"dtype": torch.float32}, "dtype"),
    ]:
        with pytest.raises(ValueError, match=f"Cannot resume.*{cause}"):
            fvi.solve(model, log_dir=tmp_path, resume=True, **OPTIONS | changes)
    assert (tmp_path / CHECKPOINT).read_bytes() == before


def test_forgetting_to_resume_does_not_destroy_the_checkpoint(tmp_path):
    fvi.solve(Walk(0.9), log_dir=tmp_path)
    before = (tmp_path / CHECKPOINT).read_bytes()
    fvi.solve(Walk(0.8), log_dir=tmp_path)
    assert (tmp_path / f"previous-{CHECKPOINT}").read_bytes() == before


def test_a_full_disk_costs_neither_the_last_checkpoint_nor_the_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(pacing.Pace, "due", lambda self: self._least == checkpoints._SECONDS)
    write, writes = Path.write_bytes, []

    def fill_up(path, content):
        writes.append(path)
        write(path, content if len(writes) <= 3 else content[:100])
        if len(writes) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.warns(RuntimeWarning, match="checkpoint failed.*No space"):
        solution = fvi.solve(Walk(0.5), method="value", log_dir=tmp_path)
    assert solution.converged
    assert fvi.load(tmp_path / CHECKPOINT, Walk(0.5)).history == solution.history[:3]
    assert not list(tmp_path.glob(".*"))


def test_the_callers_handler_of_sigterm_is_left_as_it_was(tmp_path):
    for handler in (signal.SIG_DFL, lambda *_: None):
        before = signal.signal(signal.SIGTERM, handler)
        fvi.solve(Walk(0.5), log_dir=tmp_path)
        assert signal.signal(signal.SIGTERM, before) is handler


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resume": True}, "needs the log_dir"),
        ({"resume": "runs/a"}, "True or False"),
        ({"log_dir": True}, "path of a folder"),
        ({"log_dir": __file__}, "Cannot write"),
    ],
)
def test_bad_arguments_are_refused_before_the_solve(options, cause):
    with pytest.raises(ValueError, match=cause):
        fvi.solve(Walk(0.5), **options)
