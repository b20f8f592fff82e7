"""Option prices, against published ones."""

import pytest
import torch

from scripts.max_call import european_value, simulated_price
from tests.envs.recommended import solved
from torchfvi_envs.finance import MaxCall


def test_put_has_longstaff_and_schwartzs_prices():
    solution = solved("AmericanPut-v0")
    prices = solution.value([[36], [38], [40], [42], [44]]).tolist()
    assert prices == pytest.approx([4.478, 3.250, 2.314, 1.617, 1.110], abs=0.002)
    assert solution.policy([[30], [36], [50]])[:, 0].tolist() == [1, 0, 0]


def test_max_call_on_two_assets_has_the_published_price():
    assert solved("MaxCall-v0").value([[100, 100]]).item() == pytest.approx(13.902, abs=0.03)


@pytest.mark.parametrize(("assets", "low", "high"), [(3, 18.661, 18.728), (5, 26.109, 26.292)])
@pytest.mark.slow
def test_max_call_policy_earns_the_published_price(assets, low, high):
    price, error = simulated_price(solved("MaxCall-v0", assets=assets), 10_000)
    assert error < 0.05
    assert low - 3 * error < price < high + 3 * error


def test_the_european_price_is_the_mean_discounted_payoff():
    prices, model = torch.tensor([[90.0, 100, 120]], dtype=torch.float64), MaxCall(assets=3)
    scores = torch.randn(1_000_000, 3, generator=torch.Generator().manual_seed(0))
    final = prices * torch.exp((0.05 - 0.1 - 0.02) * 2 + 0.2 * 2**0.5 * scores)
    expected = (final.amax(1) - 100).clamp(min=0).mean() * torch.tensor(-0.05 * 2).exp()
    found = european_value(model, prices, torch.tensor([6]))
    assert found.item() == pytest.approx(expected.item(), abs=0.08)
