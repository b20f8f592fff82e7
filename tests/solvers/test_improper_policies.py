"""Without a discount, a policy that may wait for free still collects its value."""

import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve
from torchfvi.solution.handle import record_of
from torchfvi.solvers import improper_policies

BETWEEN_NODES = [[0.1234], [0.3777], [0.7311]]


def seller():
    """Keep an asset for free, or sell it for a price that is convex in its size."""

    def transition(x, a, u):
        return fvi.Transition({"size": x.size}, a.sell * x.size**2, terminated=a.sell == 1)

    return model_of({"size": fvi.Interval(0, 1)}, {"sell": fvi.Discrete(2)}, transition, 1.0)


def gambler():
    """Dubins and Savage's red and black, where bold play is best."""

    def transition(x, a, u):
        after = x.cash + (2 * u.win - 1) * a.stake
        won, lost = after >= 1 - 1e-12, after <= 1e-12
        return fvi.Transition({"cash": after.clamp(0, 1)}, 1.0 * won, terminated=won | lost)

    return model_of(
        {"cash": fvi.Interval(0, 1)},
        {"stake": fvi.Interval(0, 0.5)},
        transition,
        1.0,
        shocks=lambda x, a: {"win": dist.Bernoulli(0.4)},
        action_bounds=lambda x, a: {"stake": (0, torch.minimum(x.cash, 1 - x.cash))},
    )


def test_a_fit_that_is_too_high_does_not_make_the_policy_wait():
    solution = solve(seller())
    assert solution.policy(BETWEEN_NODES).tolist() == [[1]] * 3
    close(solution.value(solution.nodes), solution.nodes[:, 0] ** 2)


def test_the_cure_is_saved(tmp_path):
    solution = solve(seller())
    solution.save(tmp_path / "seller.fvi")
    loaded = fvi.load(tmp_path / "seller.fvi", seller(), device="cpu")
    assert loaded.policy(BETWEEN_NODES).tolist() == [[1]] * 3
    assert torch.equal(record_of(loaded).iterate.patient, record_of(solution).iterate.patient)


def test_waiting_that_is_not_cured_is_reported(monkeypatch):
    monkeypatch.setattr(improper_policies, "_DAMPINGS", ())
    with pytest.warns(RuntimeWarning, match="waits for ever") as caught:
        fvi.solve(seller(), device="cpu")
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:Between the nodes")
def test_a_stake_of_zero_does_not_keep_the_solve_from_converging(monkeypatch):
    monkeypatch.setattr(improper_policies, "_DAMPINGS", ())
    # The value has a cusp at each dyadic number, and these three are among the even nodes.
    for approximator, within in ((fvi.Linear(), 1e-4), (None, 0.01)):
        solution = solve(gambler(), approximator=approximator)
        assert solution.converged
        close(solution.value([0.25, 0.5, 0.75]), [0.16, 0.4, 0.64], within)
