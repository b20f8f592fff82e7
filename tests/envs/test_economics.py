"""The continuous models of economics, against closed forms and their first-order conditions."""

import math

import pytest
import torch

import torchfvi as fvi
from tests.envs.recommended import between, solved
from tests.small_models import COARSE
from torchfvi_envs.economics import CakeEating, CommodityStorage, Growth, LinearQuadratic
from torchfvi_envs.economics.euler import growth_residuals, storage_residuals

OUTPUTS = between(0.05, 3, 60)


@pytest.mark.parametrize("parameters", [{}, {"alpha": 0.4, "beta": 0.96, "sigma": 0.1}])
def test_growth_matches_its_closed_form(parameters):
    solution = solved("Growth-v0", **parameters)
    model = solution.model
    assert (
        solution.policy(OUTPUTS[:, None])[:, 0] - model.exact_policy(OUTPUTS)
    ).abs().max() < 1e-4
    assert (solution.value(OUTPUTS[:, None]) - model.exact_value(OUTPUTS)).abs().max() < 1e-2
    assert growth_residuals(solution, OUTPUTS[::6]).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Growth(), {"approximator": fvi.Kernel(150)}),
        (Growth(low=0.02, high=4.0), {"sampler": fvi.Density(256)}),
    ],
    ids=["kernel", "density"],
)
def test_growth_policy_is_within_one_percent(model, options):
    policy = fvi.solve(model, **options).policy(OUTPUTS[:, None])[:, 0]
    assert (policy / (0.33 * 0.95 * OUTPUTS) - 1).abs().max() < 0.01


@COARSE
def test_euler_residuals_expose_a_coarse_solution():
    coarse = {"approximator": fvi.Linear(6), "sampler": fvi.Quadrature(3)}
    growth = fvi.solve(Growth(low=0.1, high=3.0, log=False), **coarse)
    assert growth_residuals(growth, OUTPUTS[::6]).abs().max() > 0.02
    storage = fvi.solve(CommodityStorage(), **coarse)
    assert storage_residuals(storage, between(1, 3, 10)).abs().max() > 0.02


def test_storage_prices_leave_no_arbitrage():
    solution = solved("CommodityStorage-v0")
    assert storage_residuals(solution, between(0.5, 4.5, 33)).abs().max() < 1e-3
    scarce, plenty = solution.policy([[0.7], [2.0]])[:, 0]
    assert scarce == 0
    assert plenty > 0.3


def test_cake_is_eaten_at_four_percent():
    cake = 10 ** between(-4, 0, 30)
    eaten = solved("CakeEating-v0").policy(cake[:, None])[:, 0]
    assert (eaten / (0.04 * cake) - 1).abs().max() < 0.01


@COARSE
def test_cake_on_an_even_grid_from_zero_is_finite_and_warns():
    with pytest.warns(fvi.BoxWarning, match="lower edge of cake"):
        solution = fvi.solve(CakeEating(low=0.0, log=False), approximator=fvi.Linear(100))
    assert math.isfinite(solution.value([[1.0]]).item())


def test_riccati_policy_has_the_known_coefficients():
    w, y = torch.tensor([[0.0, 1, 0], [0, 0, 1]], dtype=torch.float64)
    level, with_w, with_y = LinearQuadratic().exact_policy(w, y).tolist()
    found = [with_w - level, with_y - level, level]
    assert found == pytest.approx([0.024979, 0.470624, -14.109775], abs=1e-6)


@pytest.mark.parametrize("beta", [0.9, 0.95, 0.975])
def test_linear_quadratic_follows_the_riccati_policy(beta):
    solution = solved("LinearQuadratic-v0", beta=beta)
    states = torch.cartesian_prod(between(-0.8, -0.2, 5), between(28.8, 29.2, 5))
    exact = solution.model.exact_policy(*states.T)
    assert (solution.policy(states)[:, 0] - exact).abs().max() < 1e-4


def test_rbc_matches_the_published_check_and_the_closed_form():
    solution = solved("RBC-v0")
    k, z = solution.nodes.T
    grid = k.unique()
    assert len(grid) == 17_820
    assert solution.policy([[grid[999].item(), 1.0]]).item() == pytest.approx(0.146549, abs=5e-5)
    error = solution.policy(solution.nodes)[:, 0] - 0.95 / 3 * z * k ** (1 / 3)
    assert error.abs().max() < 5e-5
