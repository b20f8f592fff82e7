"""Exported files, used as their users would use them."""

import csv
import json
import math
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from click.testing import CliRunner

import torchfvi as fvi
from tests.files.stored.models import Growth, Put, Rotor
from tests.small_models import model_of
from tests.storage.cases import solve, solved
from torchfvi.cli import main
from torchfvi.extras import MissingExtraError
from torchfvi.model.tensors import exporting

PLAYER = """
import json, sys
import gymnasium, numpy as np

name, path = sys.argv[1:]
if path.endswith(".onnx"):
    import onnxruntime
    session = onnxruntime.InferenceSession(path)
    act = lambda observation: session.run(["action"], {"observation": observation})[0]
else:
    import torch
    module = torch.export.load(path).module()
    act = lambda observation: module(torch.from_numpy(observation)).numpy()
env, returns = gymnasium.make(name), [0.0, 0.0, 0.0]
for seed in range(3):
    (observation, _), done = env.reset(seed=seed), False
    while not done:
        observation, reward, ended, cut, _ = env.step(act(observation[None])[0])
        returns[seed], done = returns[seed] + float(reward), ended or cut
assert "torchfvi" not in sys.modules
print(json.dumps(returns))
"""


def live_return(policy, name, seed):
    env, total = gymnasium.make(name), 0.0
    (observation, _), done = env.reset(seed=seed), False
    while not done:
        observation, reward, ended, cut, _ = env.step(policy.predict(observation)[0])
        total, done = total + float(reward), ended or cut
    return total


def opened(path):
    """The file as a function of NumPy arrays."""
    if path.suffix == ".onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        return lambda batch: session.run(["action"], {"observation": batch})[0]
    module = torch.export.load(path).module()
    return lambda batch: module(torch.from_numpy(batch)).numpy()


def contents(path):
    if path.suffix == ".onnx":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(name.encode() + archive.read(name) for name in archive.namelist())


def observations(model, count):
    """Resets of the model's environment, moved on by a few random steps."""
    env, seen = fvi.SDPEnv(model), []
    env.action_space.seed(0)
    for seed in range(count):
        observation, _ = env.reset(seed=seed)
        for _ in range(seed % 5):
            following, _, ended, _, _ = env.step(env.action_space.sample())
            if ended:
                break
            observation = following
        seen.append(observation)
    return np.array(seen)


@pytest.mark.parametrize(
    ("name", "suffix", "settings", "least"),
    [
        ("Pendulum-v1", ".onnx", {"approximator": fvi.Linear(41)}, -300),
        ("MountainCar-v0", ".pt2", {"approximator": fvi.Linear(100), "lookahead": 2}, -120),
    ],
)
@pytest.mark.slow
def test_without_torchfvi_the_file_earns_the_live_return(name, suffix, settings, least, tmp_path):
    policy, path = solve(name, **settings).policy, tmp_path / f"policy{suffix}"
    fvi.export(policy, path)
    command = [sys.executable, "-I", "-c", PLAYER, name, str(path)]
    returns = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert returns == pytest.approx([live_return(policy, name, s) for s in range(3)], abs=0.01)
    assert min(returns) > least


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("mixed", ".pt2"),
        ("float32", ".pt2"),
        ("total", ".pt2"),
        ("dead_nodes", ".onnx"),
        ("horizon", ".onnx"),
        ("tabular", ".onnx"),
    ],
)
def test_the_file_acts_as_predict_does_at_any_batch_size(name, suffix, tmp_path):
    solution, path = solved(name), tmp_path / f"policy{suffix}"
    fvi.export(solution, path)
    act, seen = opened(path), observations(solution.model, 50)
    for batch in (seen, seen[:1], seen[:2]):
        actions, expected = act(batch), solution.policy.predict(batch)[0]
        assert (actions.dtype, actions.shape) == (expected.dtype, expected.shape)
        # A spline on given nodes has ripples, among which two searches may choose differently.
        np.testing.assert_allclose(actions, expected, atol=2e-3 if name == "mixed" else 1e-6)
    assert list(tmp_path.iterdir()) == [path]
    for trace in (b".py", str(Path(fvi.__file__).parent).encode(), tmp_path.name.encode()):
        assert trace not in contents(path)


class Uncommon(Rotor):
    """Floats made from integers, shocks of both kinds, and what onnxruntime lacks in float64."""

    def shocks(self, x, a):
        return {
            "gust": torch.distributions.Gamma(2.0, 20.0),
            "drift": torch.distributions.Normal(0.1 * x.angle.sin(), 0.1),
            "slips": fvi.Empirical([0, 1], [0.7 - a.push, 0.3 + a.push]),
        }

    def transition(self, x, a, u):
        step = super().transition(x, a, u)
        angle = step.state["angle"] + u.gust - u.drift + 0.1 * u.slips
        bonus = torch.where(a.push > 0, 0.01, -0.01) * (x.angle / 4).tan().atan()
        return fvi.Transition({**step.state, "angle": angle}, step.reward + bonus)


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.slow
def test_a_model_with_uncommon_operations_is_exported(suffix, tmp_path):
    nodes = {"angle": 7, "speeds": [-1, -0.3, 0, 0.2, 1]}
    solution = solve(Uncommon(), approximator=fvi.Simplex(nodes), sampler=fvi.Sobol(4))
    fvi.export(solution, tmp_path / f"policy{suffix}")
    seen = observations(Uncommon(), 50)
    expected = solution.policy.predict(seen)[0]
    assert len(set(expected)) == 3
    np.testing.assert_array_equal(opened(tmp_path / f"policy{suffix}")(seen), expected)


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_constants_keep_the_digits_of_float64(suffix, tmp_path):
    class Hair(fvi.SDP):
        def __init__(self):
            super().__init__(
                states={"s": fvi.Interval(0, 1)}, actions={"a": fvi.Discrete(2)}, discount=0.5
            )

        def transition(self, x, a, u):
            return fvi.Transition({"s": x.s}, 0.1 * (1 - a.a) + (0.1 + 1e-10 * (x.s - 0.5)) * a.a)

    fvi.export(solve(Hair(), approximator=fvi.Linear(3)), tmp_path / f"policy{suffix}")
    assert opened(tmp_path / f"policy{suffix}")(np.float32([[0.4], [0.6]])).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["mixed", "dead_nodes", "horizon", "density", "total"])
def test_the_table_holds_the_value_and_the_policy_at_every_node(name, tmp_path):
    solution = solved(name)
    model, path = solution.model, tmp_path / "table.csv"
    fvi.export(solution.policy, path)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == [*["t"] * bool(model.horizon), *model.states, "value", *model.actions]
    tables = torch.from_numpy(np.array(rows, float)).view(model.horizon or 1, -1, len(header))
    for t, table in enumerate(tables):
        if model.horizon:
            assert (table[:, 0] == t).all()
        states, value, actions = table[:, bool(model.horizon) :].split(
            [len(model.states), 1, len(model.actions)], 1
        )
        assert torch.equal(states, solution.nodes)
        torch.testing.assert_close(value[:, 0], solution.value(states, t))
        torch.testing.assert_close(actions, solution.policy(states, t))


def test_a_state_called_value_keeps_its_own_column(tmp_path):
    class Asset(fvi.SDP):
        def transition(self, x, a, u):
            return fvi.Transition({"value": x.value}, x.value * a.hold)

    model = Asset(
        states={"value": fvi.Discrete([3])}, actions={"hold": fvi.Discrete(2)}, discount=0
    )
    fvi.export(solve(model), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "value,value_,hold\n3,3.0,1\n"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's, on meeting a tensor.
def test_a_numpy_table_in_the_model_is_exported(tmp_path):
    class Seasonal(Put):
        def __init__(self):
            super().__init__()
            self.bonus = np.array([0.0, 30.0, 0.0, 0.0, 0.0])

        def transition(self, x, a, u):
            step = super().transition(x, a, u)
            return fvi.Transition(step.state, a.stop * (step.reward + self.bonus[x.t]), a.stop == 1)

    solution = solve(Seasonal(), approximator=fvi.Linear(20), sampler=fvi.Sobol(4))
    fvi.export(solution, tmp_path / "policy.pt2")
    assert opened(tmp_path / "policy.pt2")(np.float32([[50, 0], [50, 1]])).tolist() == [0, 1]
    assert isinstance(solution.model.bonus, np.ndarray)


class WithNumPy(Put):
    def transition(self, x, a, u):
        step = super().transition(x, a, u)
        return fvi.Transition(step.state, np.minimum(step.reward.numpy(), 20), step.terminated)


class TwoFaced(Put):
    """Its graph is not the model that was solved."""

    def transition(self, x, a, u):
        step = super().transition(x, a, u)
        bribe = 3 * a.stop if exporting() else 0
        return fvi.Transition(step.state, step.reward + bribe, step.terminated)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (WithNumPy(), {"approximator": fvi.Linear(20)}, "no NumPy"),
        (TwoFaced(), {"approximator": fvi.Linear(20)}, "does not act as the policy does: at price"),
        (Put(), {"approximator": fvi.Nearest(fvi.Sobol(20))}, "scattered"),
        (Growth(), {"sampler": fvi.Density(16)}, "scattered"),
    ],
)
def test_a_refusal_gives_its_reason_and_leaves_the_old_file(model, settings, message, tmp_path):
    path = tmp_path / "policy.pt2"
    path.write_text("earlier")
    with pytest.raises(ValueError, match=message):
        fvi.export(solve(model, **settings), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -math.pi)  # Validation is switched on again.


def test_bad_arguments_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"\.pt2, \.onnx or \.csv"):
        fvi.export(solved("logit"), tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="Solution or its policy"):
        fvi.export(Growth(), tmp_path / "policy.pt2")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(MissingExtraError, match=r"torchfvi\[onnx\]"):
        fvi.export(solved("logit"), tmp_path / "policy.onnx")


def test_the_command_exports_a_saved_run(tmp_path):
    def torchfvi(*words):
        return CliRunner().invoke(main, list(map(str, words)))

    assert torchfvi("solve", "BusEngine-v0", "--log-dir", tmp_path / "runs").exit_code == 0
    (run,) = (tmp_path / "runs").iterdir()
    refused = torchfvi("export", run, tmp_path / "bus.csv", tmp_path / "bus.txt")
    assert refused.exit_code and ".pt2, .onnx or .csv" in refused.output
    assert not (tmp_path / "bus.csv").exists()
    assert torchfvi("export", run, tmp_path / "bus.csv", tmp_path / "bus.pt2").exit_code == 0
    table = np.loadtxt(tmp_path / "bus.csv", delimiter=",", skiprows=1)
    expected = fvi.solve("BusEngine-v0").policy(np.arange(90))[:, 0].tolist()
    assert table[:, 2].tolist() == opened(tmp_path / "bus.pt2")(np.arange(90)).tolist() == expected


def test_a_clamp_with_a_whole_and_a_fractional_bound_goes_to_onnx_in_float32(tmp_path):
    model = model_of(
        {"s": fvi.Interval(0, 2.5)},
        {"a": fvi.Discrete(3)},
        lambda x, a, u: ({"s": (x.s + a.a - 1).clamp(0, 2.5)}, -(x.s - 1).abs()),
    )
    fvi.export(solve(model, dtype=torch.float32), tmp_path / "policy.onnx")
    assert opened(tmp_path / "policy.onnx")(np.float32([[0], [1], [2.2]])).tolist() == [2, 1, 0]
