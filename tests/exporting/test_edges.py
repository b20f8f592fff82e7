"""A state on an edge of the box, which float32 shows as a little beyond it or short of it."""

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.small_models import close, model_of, solve


def tank(low, high, **rest):
    return model_of(
        {"s": fvi.Interval(low, high)},
        {"add": fvi.Interval(0, high - low), "drain": fvi.Discrete([0, high - low])},
        lambda x, a, u: ({"s": x.s + a.add - a.drain}, (high - x.s).sqrt() + 9 * a.drain),
        action_bounds=lambda x, a: {"add": (0, high - x.s), "drain": (0, x.s - low)},
        **rest,
    )


@pytest.mark.parametrize(("low", "high"), [(0.7, 1.1), (0.1, 0.7), (-0.3, 0), (0, 123456.7)])
@pytest.mark.parametrize("scaled", [False, True])
def test_an_observation_of_the_edge_is_the_edge(low, high, scaled):
    views = {
        "observe": lambda x: x.s / 3 + 0.1 * high,
        "state_from": lambda o: {"s": (o[..., 0] - 0.1 * high) * 3},
    }
    solution = solve(tank(low, high, **(views if scaled else {})), approximator=fvi.Linear(9))
    env, edges = fvi.SDPEnv(solution.model), [[low], [high]]
    for edge, expected in zip(edges, solution.policy(edges).numpy(), strict=True):
        add, drain = solution.predict(env.reset(options={"state": edge})[0])[0]
        close([add, drain * (high - low)], expected, 1e-5 * (high - low))
    close(solution.policy(np.float32(edges)), solution.policy(edges), 0)


def test_a_state_beyond_the_edge_stays_where_it_is():
    solution = solve(tank(0, 0.3), approximator=fvi.Linear(9))
    with pytest.raises(fvi.ModelError, match="crossed"):
        solution.predict(np.float32([0.3001]))


@pytest.mark.parametrize("suffix", [".pt2", pytest.param(".onnx", marks=pytest.mark.slow)])
def test_an_exported_policy_acts_on_the_edge(suffix, tmp_path):
    solution = solve(tank(0.7, 1.1), approximator=fvi.Linear(9), interpolate_policy=True)
    path = tmp_path / f"policy{suffix}"
    fvi.export(solution, path)
    edges = np.float32([[0.7], [1.1]])
    if suffix == ".onnx":
        import onnxruntime

        actions = onnxruntime.InferenceSession(path).run(None, {"observation": edges})[0]
    else:
        actions = torch.export.load(path).module()(torch.from_numpy(edges))
    close(actions, solution.predict(edges)[0], 1e-5)
    assert actions[1].tolist() == [0, 1]
