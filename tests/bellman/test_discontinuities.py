"""Best actions that lie right on an edge, which float32's rounding must not take them over."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve

UNIT = fvi.Interval(0, 1)
EDGES = {
    "the stock": lambda x, a: torch.where(a.q <= x.w, a.q, -math.inf),
    "a constant": lambda x, a: torch.where(a.q <= 0.3, a.q, -math.inf),
    "a bonus": lambda x, a: torch.where(a.q >= 0.7, 1, 0) - a.q,
    "a small rest": lambda x, a: torch.where(a.q >= (x.w - 0.5).abs() / 7, -a.q, -math.inf),
}


def selling(reward, actions=None, state=UNIT):
    return model_of(
        {"w": state},
        actions or {"q": UNIT},
        lambda x, a, u: ({"w": u.e}, reward(x, a)),
        shocks=lambda x, a: {
            "e": dist.Uniform(0.1, 1.0) if state is UNIT else fvi.Empirical(state.values)
        },
    )


def solved(model, **options):
    return solve(model, approximator=fvi.Linear(11), sampler=fvi.Sobol(4), **options)


def check_rewards(act, solution, reward, states):
    """The actions for float32 observations earn, at the true states, what the exact ones do."""

    def paid(actions):
        named = dict(zip(solution.model.actions, torch.as_tensor(actions).double().T, strict=True))
        return reward(type("x", (), {"w": states}), type("a", (), named))

    indexed = isinstance(solution.model.states["w"], fvi.Discrete)
    seen = torch.arange(len(states)) if indexed else states[:, None].float()
    expected = paid(solution.policy(states))
    assert expected.isfinite().all()
    close(paid(act(seen)), expected, 1e-4)


STATES = torch.from_numpy(np.random.default_rng(0).uniform(0.1, 1, 200))


@pytest.mark.parametrize("name", EDGES)
def test_predict_stays_on_the_good_side(name):
    solution = solved(selling(EDGES[name]))
    check_rewards(lambda seen: solution.policy.predict(seen)[0], solution, EDGES[name], STATES)


def test_predict_keeps_a_joint_limit():
    def reward(x, a):
        return torch.where(a.q + a.r <= x.w, a.q.sqrt() + a.r.sqrt(), -math.inf)

    solution = solved(selling(reward, {"q": UNIT, "r": UNIT}), tolerance=1e-2)
    actions = solution.policy.predict(STATES[:20, None].float())[0].astype(float)
    assert (actions.sum(1) <= STATES[:20].numpy()).all()


def test_a_smooth_peak_is_only_rounded():
    solution = solved(selling(lambda x, a: -((a.q - x.w / 2) ** 2)))
    seen = STATES[:, None].float()
    close(solution.policy.predict(seen)[0], solution.policy(seen).float(), 0)


@pytest.mark.parametrize("state", [UNIT, fvi.Discrete([0.1, 0.3, 0.6, 0.7])])
def test_an_export_stays_on_the_good_side(state, tmp_path):
    solution = solved(selling(EDGES["the stock"], state=state))
    fvi.export(solution, tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    check_rewards(exported, solution, EDGES["the stock"], STATES if state is UNIT else state.values)


@pytest.mark.parametrize("action", [UNIT, fvi.Discrete([0, 0.1, 0.2, 0.4, 0.8])])
def test_interpolating_gives_no_infeasible_action(action, tmp_path):
    def reward(x, a):
        return torch.where(a.q <= x.w**2, a.q, -math.inf)

    solution = solved(selling(reward, {"q": action}), interpolate_policy=True)
    assert (solution.policy(STATES)[:, 0] <= STATES**2).all()
    with pytest.raises(ValueError, match="state that limit in action_bounds"):
        fvi.export(solution, tmp_path / "policy.pt2")


def ordering_up_to():
    """Ordering nothing, which is the lower bound, is spared a fixed cost."""
    return model_of(
        {"w": UNIT},
        {"q": UNIT},
        lambda x, a, u: ({"w": 0.7 * a.q + 0.2}, -5.0 * (a.q > x.w**2)),
        action_bounds=lambda x, a: {"q": (x.w**2, 1)},
    )


@pytest.mark.parametrize("interpolate", [False, True])
def test_an_action_on_its_bound_stays_there(interpolate):
    solution = solved(ordering_up_to(), interpolate_policy=interpolate)
    close(solution.policy(STATES)[:, 0], STATES**2, 0)
    for world in (None, fvi.SDPEnv(ordering_up_to())):
        assert fvi.evaluate(solution, world, episodes=20, steps=5).mean == 0


def lumpy(actions, invested):
    def transition(x, a, u):
        i = invested(a)
        return {"k": (0.9 * x.k + i).clamp(0.5, 20)}, 0.5 * x.k**0.6 - i - 0.3 * (i != 0)

    return model_of(
        {"k": fvi.Interval(0.5, 20)},
        actions | {"i": fvi.Interval(-10, 10)},
        transition,
        action_bounds=lambda x, a: {"i": (0.5 - 0.9 * x.k, 20 - 0.9 * x.k)},
    )


def test_doing_nothing_is_found_inside_a_range(tmp_path):
    plain = solve(lumpy({}, lambda a: a.i), approximator=fvi.Linear(40))
    mixed = lumpy({"adjust": fvi.Discrete(2)}, lambda a: a.adjust * a.i)
    close(
        plain.value(plain.nodes), solve(mixed, approximator=fvi.Linear(40)).value(plain.nodes), 1e-5
    )
    fvi.export(plain, tmp_path / "policy.pt2")
    exported, states = torch.export.load(tmp_path / "policy.pt2").module(), 10 * STATES[:, None]
    idle = plain.policy(states) == 0
    assert idle.any() and torch.equal(exported(states.float()) == 0, idle)


def test_a_sliver_of_feasible_actions_is_found():
    def reward(x, a):
        return torch.where((a.q > 0.4) & (a.q <= 0.5 + x.w), a.q, -math.inf)

    solution = solved(selling(reward, {"q": fvi.Interval(0, 100)}))
    close(solution.policy(STATES)[:, 0], 0.5 + STATES, 1e-5)


@pytest.mark.parametrize(
    ("state", "action"),
    [
        (fvi.Interval(1000, 1010), fvi.Interval(0, 10)),
        (fvi.Interval(0, 100), UNIT),
        (fvi.Interval(0, 10), fvi.Interval(1e-3, 10, log=True)),
    ],
)
def test_the_margin_covers_the_rounding_of_a_large_state(state, action):
    def transition(x, a, u):
        return {"w": x.w}, torch.where(x.w + a.q <= state.high + 0.01, a.q, -math.inf)

    solution = solved(model_of({"w": state}, {"q": action}, transition, 0.5))
    states = state.high - STATES[:, None] + 0.1
    assert (states.numpy() + solution.policy.predict(states.float())[0] <= state.high + 0.01).all()


def test_a_bound_reads_the_earlier_action_as_it_was_rounded():
    model = model_of(
        {"w": UNIT},
        {"q": UNIT, "r": UNIT},
        lambda x, a, u: ({"w": x.w}, a.q.sqrt() + 0.1 * a.r.sqrt()),
        0.0,
        action_bounds=lambda x, a: {"q": (0, x.w), "r": (0, x.w - a.q)},
    )
    seen = STATES[:50].float()
    q, r = solved(model).policy.predict(seen[:, None])[0].astype(float).T
    assert (r <= seen.double().numpy() - q).all()
